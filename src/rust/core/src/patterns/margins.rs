//! The cells of several cross-classifications of the same variables.
//!
//! A row may be a group, such as a household, whose members differ in some of the variables. In a
//! margin with such a variable, the row lies in the cells of all its members.

use std::ops::Range;

use super::Codes;
use crate::lanes::vectorized;
use crate::sparse::BorrowedRows;

/// A margin is the full grid of some variables, the first of which changes fastest. Those of the rows
/// come before those of their members. The cells of all margins are numbered one margin after another.
pub struct Margins<'a> {
    variables: Vec<Codes<'a>>,
    membership: Option<Membership<'a>>,
    margins: Vec<Margin>,
}

/// This describes the members of the rows, in the terms of [`super::Compositions`].
pub struct Membership<'a> {
    /// The rows' variable with this number is their composition.
    pub composition: usize,
    /// Each composition has this many members of every type.
    pub counts: BorrowedRows<'a>,
    /// The members' variables have a code for each type. They are numbered after those of the rows.
    pub variables: Vec<Codes<'a>>,
}

/// These are the members of one row.
#[derive(Clone, Copy)]
pub struct Composition<'a> {
    counts: BorrowedRows<'a>,
    number: usize,
}

impl Composition<'_> {
    /// Lists the types that occur, each with its number of members.
    #[inline]
    fn types(self) -> impl Iterator<Item = (usize, f64)> {
        self.counts.entries(self.number)
    }

    #[inline]
    pub fn size(self) -> f64 {
        self.types().map(|own| own.1).sum()
    }
}

struct Margin {
    cells: Range<usize>,
    /// Each of the margin's variables comes with the distance between its successive levels.
    strides: Vec<(usize, usize)>,
    member_strides: Vec<(usize, usize)>,
    /// The cell of a member of each type lies this far beyond its row's first cell. There are no offsets
    /// in a margin without variables of the members.
    offsets: Vec<u32>,
}

impl<'a> Margins<'a> {
    pub const NONE: Self = Self { variables: Vec::new(), membership: None, margins: Vec::new() };

    /// Each of the `subsets` lists the variables of one margin.
    pub fn new(variables: Vec<Codes<'a>>, subsets: &[Vec<usize>]) -> Self {
        Self::with_members(variables, None, subsets)
    }

    pub fn with_members(
        variables: Vec<Codes<'a>>,
        membership: Option<Membership<'a>>,
        subsets: &[Vec<usize>],
    ) -> Self {
        let mut all = Self { variables, membership, margins: Vec::new() };
        for subset in subsets {
            let (mut strides, mut member_strides, mut size) = (Vec::new(), Vec::new(), 1);
            for &variable in subset.iter().filter(|&&own| own < all.variables.len()) {
                strides.push((variable, size));
                size *= all.variables[variable].levels;
            }
            let mut offsets = Vec::new();
            for &variable in subset.iter().filter(|&&own| own >= all.variables.len()) {
                let by_type = all.variable(variable);
                offsets.resize(by_type.rows(), 0);
                for (own, offset) in offsets.iter_mut().enumerate() {
                    *offset += (by_type.at(own) * size) as u32;
                }
                member_strides.push((variable, size));
                size *= by_type.levels;
            }
            let cells = all.cells()..all.cells() + size;
            all.margins.push(Margin { cells, strides, member_strides, offsets });
        }
        all
    }

    fn variable(&self, number: usize) -> Codes<'a> {
        match (number.checked_sub(self.variables.len()), &self.membership) {
            (Some(own), Some(membership)) => membership.variables[own],
            _ => self.variables[number],
        }
    }

    pub fn count(&self) -> usize {
        self.margins.len()
    }

    pub fn cells(&self) -> usize {
        self.margins.last().map_or(0, |margin| margin.cells.end)
    }

    /// Lists the cells of each margin.
    pub fn ranges(&self) -> impl Iterator<Item = Range<usize>> {
        self.margins.iter().map(|margin| margin.cells.clone())
    }

    /// Returns the variables of the rows.
    pub fn variables(&self) -> &[Codes<'a>] {
        &self.variables
    }

    /// Lists the variables of a margin.
    pub fn variables_of(&self, margin: usize) -> impl Iterator<Item = usize> {
        let Margin { strides, member_strides, .. } = &self.margins[margin];
        strides.iter().chain(member_strides).map(|own| own.0)
    }

    /// Says whether a margin has a variable of the members.
    pub fn has_members(&self, margin: usize) -> bool {
        !self.margins[margin].member_strides.is_empty()
    }

    /// Returns the members of a row, or `None` if the rows have no members.
    #[inline]
    pub fn members_of(&self, row: usize) -> Option<Composition<'a>> {
        self.members_at(|_| row)
    }

    /// Does the same where each variable is read in a `row` of its own.
    #[inline]
    pub fn members_at(&self, row: impl Fn(usize) -> usize) -> Option<Composition<'a>> {
        let Membership { composition, counts, .. } = *self.membership.as_ref()?;
        Some(Composition { counts, number: self.variables[composition].at(row(composition)) })
    }

    /// Lists the cells of a row's `members` in a margin that has members, each with their number. `first`
    /// is the row's [`Self::cell`]. A cell comes once for each type of member in it.
    #[inline]
    pub fn member_cells(
        &self,
        margin: usize,
        first: usize,
        members: Composition<'a>,
    ) -> impl Iterator<Item = (usize, f64)> {
        let offsets = &self.margins[margin].offsets;
        members.types().map(move |(own, count)| (first + offsets[own] as usize, count))
    }

    /// Adds a row's entries to those of a model matrix, in which the cells are the columns from
    /// `first_column` on. The row has one of the `cells` in each margin, and a row with `members` gets
    /// the mean of their entries.
    #[inline]
    pub fn push_entries(
        &self,
        cells: impl Iterator<Item = usize>,
        members: Option<Composition<'a>>,
        first_column: usize,
        entries: &mut Vec<(usize, f64)>,
    ) {
        let Some(members) = members else {
            return entries.extend(cells.map(|cell| (first_column + cell, 1.0)));
        };
        let share = members.size().recip();
        for (margin, cell) in cells.enumerate() {
            if self.has_members(margin) {
                let own = self.member_cells(margin, cell, members);
                entries.extend(own.map(|(cell, count)| (first_column + cell, count * share)));
            } else {
                entries.push((first_column + cell, 1.0));
            }
        }
    }

    /// Finds the later margin with the fewest cells that has all variables of this one.
    pub fn smallest_wider(&self, margin: usize) -> Option<usize> {
        let holds = |&other: &usize| {
            self.variables_of(margin).all(|own| self.variables_of(other).any(|v| v == own))
        };
        (margin + 1..self.count())
            .filter(holds)
            .min_by_key(|&other| self.margins[other].cells.len())
    }

    /// Returns for each cell of a `wider` margin the cell of `margin` in which it lies.
    pub fn enclosing(&self, wider: usize, margin: usize) -> Vec<u32> {
        let Margin { cells, strides, member_strides, .. } = &self.margins[margin];
        let mut enclosing = vec![cells.start as u32];
        for variable in self.variables_of(wider) {
            let found = strides.iter().chain(member_strides).find(|own| own.0 == variable);
            let stride = found.map_or(0, |own| own.1);
            let shifted =
                |level: usize| enclosing.iter().map(move |cell| cell + (level * stride) as u32);
            enclosing = (0..self.variable(variable).levels).flat_map(shifted).collect();
        }
        enclosing
    }

    /// Overwrites `cells` with the cell of some successive `rows` in every margin, row after row. There
    /// must be at least one row.
    #[inline(always)]
    pub fn fill_cells(&self, rows: Range<usize>, cells: &mut [u32]) {
        self.fill_from(|variable| &self.variables[variable].codes[rows.clone()], cells);
    }

    /// Does the same for scattered rows.
    pub fn fill_scattered(&self, rows: &[usize], cells: &mut [u32]) {
        let gathered = |variable: &Codes| rows.iter().map(|&row| variable.codes[row]).collect();
        let codes: Vec<Vec<i32>> = self.variables.iter().map(gathered).collect();
        vectorized(
            #[inline(always)]
            || self.fill_from(|variable| &codes[variable], cells),
        );
    }

    #[inline(always)]
    fn fill_from<'c>(&self, codes: impl Fn(usize) -> &'c [i32], cells: &mut [u32]) {
        // In sorted rows most variables do not change, and those need no loop.
        let mut is_constant = Vec::new();
        for codes in (0..self.variables.len()).map(&codes) {
            let mut differences = 0;
            for code in codes {
                differences |= code ^ codes[0];
            }
            is_constant.push(differences == 0);
        }
        let mut own = vec![0; cells.len() / self.count().max(1)];
        for (number, margin) in self.margins.iter().enumerate() {
            let constant = margin.strides.iter().filter(|own| is_constant[own.0]);
            let first: usize =
                constant.map(|&(v, stride)| (codes(v)[0] - 1) as usize * stride).sum();
            own.fill((margin.cells.start + first) as u32);
            for &(variable, stride) in margin.strides.iter().filter(|own| !is_constant[own.0]) {
                for (cell, &code) in own.iter_mut().zip(codes(variable)) {
                    *cell += (code - 1) as u32 * stride as u32;
                }
            }
            for (row, &cell) in cells.chunks_exact_mut(self.count()).zip(&own) {
                row[number] = cell;
            }
        }
    }

    /// Returns a row's cell in one margin. In a margin with members it is the row's first cell, which has
    /// the first level of each of their variables.
    #[inline]
    pub fn cell(&self, margin: usize, row: usize) -> usize {
        self.cell_at(margin, |_| row)
    }

    /// Does the same where each variable is read in a `row` of its own.
    #[inline]
    pub fn cell_at(&self, margin: usize, row: impl Fn(usize) -> usize) -> usize {
        let Margin { cells, strides, .. } = &self.margins[margin];
        let offset = |&(v, stride): &(usize, usize)| self.variables[v].at(row(v)) * stride;
        cells.start + strides.iter().map(offset).sum::<usize>()
    }

    pub fn first_cell(&self, margin: usize) -> usize {
        self.margins[margin].cells.start
    }

    /// Lists a row's cell in each margin.
    #[inline]
    pub fn cells_of(&self, row: usize) -> impl Iterator<Item = usize> {
        (0..self.count()).map(move |margin| self.cell(margin, row))
    }

    /// Reads scattered rows into the cache.
    pub fn preload(&self, rows: impl Iterator<Item = usize> + Clone) {
        self.variables.iter().for_each(|variable| variable.preload(rows.clone()));
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::codes;

    #[test]
    fn cells_are_numbered_margin_after_margin() {
        let variables = vec![codes(&[1, 2, 2]), codes(&[3, 1, 3])];
        let margins = Margins::new(variables, &[vec![], vec![1], vec![0, 1]]);
        assert_eq!(margins.ranges().collect::<Vec<_>>(), [0..1, 1..4, 4..10]);
        assert_eq!(
            [0, 1, 2].map(|margin| margins.smallest_wider(margin)),
            [Some(1), Some(2), None]
        );
        assert_eq!(margins.enclosing(2, 1), [1, 1, 2, 2, 3, 3]);
        let cells: Vec<Vec<usize>> = (0..3).map(|row| margins.cells_of(row).collect()).collect();
        assert_eq!(cells, [[0, 3, 8], [0, 1, 5], [0, 3, 9]]);
    }

    #[test]
    fn a_row_with_members_has_the_mean_of_their_entries() {
        // The second row has three members of the first type, and one of the third.
        let counts = BorrowedRows {
            starts: &[0, 1, 3],
            columns: &[2, 1, 3],
            values: &[1.0, 3.0, 1.0],
            width: 3,
        };
        let membership = Membership { composition: 1, counts, variables: vec![codes(&[1, 1, 2])] };
        let variables = vec![codes(&[1, 3]), codes(&[1, 2])];
        let margins =
            Margins::with_members(variables, Some(membership), &[vec![0], vec![2], vec![2, 0]]);
        assert_eq!(margins.enclosing(2, 1), [3, 3, 3, 4, 4, 4]);
        let mut entries = Vec::new();
        margins.push_entries(margins.cells_of(1), margins.members_of(1), 100, &mut entries);
        assert_eq!(entries, [(102, 1.0), (103, 0.75), (104, 0.25), (107, 0.75), (110, 0.25)]);
    }
}
