//! How the cells of margins lie within each other.
//!
//! A margin that lies within no other is a table. Every other margin is tied to its smallest wider
//! one, so that the margins form a tree under each table. Summing the effects along those trees
//! leaves a row with one value to look up in each table, however many margins there are.

use std::ops::{AddAssign, Range};

use crate::patterns::Margins;
use crate::sparse::SparseRows;

/// A term is a margin whose cells have random effects.
pub struct Term {
    pub cells: Range<usize>,
    pub variables: usize,
    /// A row is spread over the cells of such a term as its members are, and lies in one cell of any other.
    pub has_members: bool,
    /// This is the number of the wider term, or `None` for a table.
    pub wider: Option<usize>,
    /// Each cell of the wider term lies in this cell.
    pub enclosing: Vec<u32>,
}

/// The cells are numbered term after term, and a term comes before its wider one.
pub struct Nesting {
    pub terms: Vec<Term>,
}

impl Nesting {
    /// The `margins` must be sorted by their number of variables.
    pub fn new(margins: &Margins) -> Self {
        let term = |(margin, cells): (usize, Range<usize>)| {
            let wider = margins.smallest_wider(margin);
            let enclosing = wider.map_or_else(Vec::new, |wider| margins.enclosing(wider, margin));
            let (variables, has_members) =
                (margins.variables_of(margin).count(), margins.has_members(margin));
            Term { cells, variables, has_members, wider, enclosing }
        };
        Self { terms: margins.ranges().enumerate().map(term).collect() }
    }

    pub fn cells(&self) -> usize {
        self.terms.last().map_or(0, |term| term.cells.end)
    }

    /// Lists the terms that are tables, with their numbers.
    pub fn tables(&self) -> impl Iterator<Item = (usize, &Term)> {
        self.terms.iter().enumerate().filter(|(_, term)| term.wider.is_none())
    }

    /// Lists the numbers of the tables with members, or of those without.
    pub fn tables_by_members(&self, has_members: bool) -> Vec<usize> {
        self.tables().filter(|own| own.1.has_members == has_members).map(|own| own.0).collect()
    }

    /// Keeps only the cells in which some rows lie. `cells` and `shares` are those of the observations, and
    /// are renumbered. The second result has the former number of each kept cell. Cells are numbered
    /// as the rows reach them, which keeps those of successive rows close together in memory.
    pub(super) fn restricted(
        &self,
        cells: &mut [u32],
        shares: Option<&mut SparseRows>,
    ) -> (Self, Vec<u32>) {
        const UNUSED: u32 = u32::MAX;
        let mut place = vec![UNUSED; self.cells()];
        let mut kept = vec![Vec::new(); self.terms.len()];
        let mut keep = |own: &mut Vec<u32>, cell: u32| {
            if place[cell as usize] == UNUSED {
                place[cell as usize] = own.len() as u32;
                own.push(cell);
            }
        };
        let tables = self.tables_by_members(false);
        for (&cell, &table) in cells.iter().zip(tables.iter().cycle()) {
            keep(&mut kept[table], cell);
        }
        for &cell in shares.iter().flat_map(|shares| &shares.columns) {
            let table = self.terms.partition_point(|term| term.cells.end <= cell as usize);
            keep(&mut kept[table], cell);
        }
        let mut enclosing = vec![Vec::new(); self.terms.len()];
        for (number, term) in self.terms.iter().enumerate().rev() {
            if let Some(wider) = term.wider {
                let first = self.terms[wider].cells.start;
                let around = |&cell: &u32| term.enclosing[cell as usize - first];
                enclosing[number] = kept[wider].iter().map(around).collect();
                enclosing[number].iter().for_each(|&cell| keep(&mut kept[number], cell));
            }
        }
        let (mut terms, mut next) = (Vec::new(), 0);
        for ((term, own), mut enclosing) in self.terms.iter().zip(&kept).zip(enclosing) {
            own.iter().for_each(|&cell| place[cell as usize] += next as u32);
            enclosing.iter_mut().for_each(|cell| *cell = place[*cell as usize]);
            terms.push(Term { cells: next..next + own.len(), enclosing, ..*term });
            next += own.len();
        }
        cells.iter_mut().for_each(|cell| *cell = place[*cell as usize]);
        if let Some(shares) = shares {
            *shares = shares.renumbered(next, |cell| place[cell] as usize);
        }
        (Self { terms }, kept.concat())
    }

    /// Calls `visit(cell, wider cell)` for each cell of a term's wider one.
    #[inline(always)]
    pub(super) fn for_each_link(&self, term: &Term, mut visit: impl FnMut(usize, usize)) {
        if let Some(wider) = term.wider {
            for (&cell, within) in term.enclosing.iter().zip(self.terms[wider].cells.clone()) {
                visit(cell as usize, within);
            }
        }
    }

    /// Adds each cell's `width` values to the cells within it. The tables' cells then have the sums
    /// of all terms between them.
    #[inline(always)]
    pub(super) fn sum_into_tables<T: Copy + AddAssign>(&self, values: &mut [T], width: usize) {
        for term in &self.terms {
            self.for_each_link(
                term,
                #[inline(always)]
                |cell, within| add_within(values, within * width, cell * width, width),
            );
        }
    }

    /// Adds the values of the tables' cells to the cells around them, which must start at zero.
    #[inline(always)]
    pub fn sum_into_margins<T: Copy + AddAssign>(&self, values: &mut [T], width: usize) {
        for term in self.terms.iter().rev() {
            self.for_each_link(
                term,
                #[inline(always)]
                |cell, within| add_within(values, cell * width, within * width, width),
            );
        }
    }

    /// Sums `values` into the tables, and returns those of the tables' cells alone.
    pub(super) fn table_sums<T: Copy + AddAssign>(
        &self,
        mut values: Vec<T>,
        width: usize,
    ) -> Vec<T> {
        self.sum_into_tables(&mut values, width);
        let own =
            |(_, table): (_, &Term)| &values[table.cells.start * width..table.cells.end * width];
        self.tables().map(own).collect::<Vec<_>>().concat()
    }
}

#[inline(always)]
fn add_within<T: Copy + AddAssign>(values: &mut [T], target: usize, source: usize, count: usize) {
    for offset in 0..count {
        let value = values[source + offset];
        values[target + offset] += value;
    }
}
