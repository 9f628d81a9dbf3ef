//! The cells in which rows lie, term by term. The matrix itself holds only those of the tables.

use super::matrix::Matrix;
use super::nesting::Term;
use crate::sparse::SparseRows;
use crate::{Monitor, Result};

/// These are the entries of some rows in the columns of one term.
pub(super) enum TermRows {
    /// Each row lies in one cell.
    Whole(Vec<u32>),
    /// Each row has the share of its members in every cell.
    Shared(SparseRows),
}

impl TermRows {
    /// Returns the entries in a `margin` of their term, whose cells begin at `start`.
    fn in_margin(&self, margin: &Term, start: usize) -> Self {
        let around = |cell: u32| margin.enclosing[cell as usize - start];
        match self {
            Self::Whole(cells) => Self::Whole(cells.iter().map(|&cell| around(cell)).collect()),
            Self::Shared(rows) if margin.has_members => {
                Self::Shared(rows.renumbered(margin.cells.end, |cell| around(cell as u32) as usize))
            }
            Self::Shared(rows) => {
                Self::Whole(rows.rows().map(|row| around(row.columns[0])).collect())
            }
        }
    }
}

impl Matrix {
    /// Calls `visit(term, entries)` for every term, with the entries of some `rows`.
    pub fn for_each_term(
        &self,
        rows: impl Iterator<Item = usize> + Clone,
        monitor: &Monitor,
        mut visit: impl FnMut(usize, &TermRows),
    ) -> Result<()> {
        let (terms, mut position) = (&self.nesting.terms, 0);
        for (number, table) in self.nesting.tables() {
            let entries = if let Some(shares) = self.shares().filter(|_| table.has_members) {
                let mut own = SparseRows::new(shares.width);
                for row in rows.clone() {
                    own.push_row(shares.row(row).entries().filter(|x| table.cells.contains(&x.0)));
                }
                TermRows::Shared(own)
            } else {
                position += 1;
                TermRows::Whole(rows.clone().map(|row| self.places(row)[position - 1]).collect())
            };
            let mut pending = vec![(number, entries)];
            while let Some((term, entries)) = pending.pop() {
                monitor.check()?;
                visit(term, &entries);
                let margins = terms.iter().enumerate().filter(|x| x.1.wider == Some(term));
                let start = terms[term].cells.start;
                pending
                    .extend(margins.map(|(own, margin)| (own, entries.in_margin(margin, start))));
            }
        }
        Ok(())
    }

    /// Returns the sums of x^2 times a `weight(row, predictor)` in the columns of all cells. The entries
    /// for the fixed columns have no meaning.
    pub fn diagonal(
        &self,
        weight: impl Fn(usize, usize) -> f64,
        monitor: &Monitor,
    ) -> Result<Vec<f64>> {
        // Where a row lies in one cell, x^2 equals x.
        let (mut diagonal, width) = (self.transposed_times(&weight), self.predictors);
        if self.shares().is_some() {
            let effects = &mut diagonal[self.fixed.width * width..];
            self.for_each_term(0..self.rows(), monitor, |term, entries| {
                let TermRows::Shared(rows) = entries else { return };
                let cells = &self.nesting.terms[term].cells;
                effects[cells.start * width..cells.end * width].fill(0.0);
                for (index, row) in rows.rows().enumerate() {
                    for k in 0..width {
                        let weight = weight(index, k);
                        row.entries().for_each(|(j, x)| effects[j * width + k] += weight * x * x);
                    }
                }
            })?;
        }
        Ok(diagonal)
    }
}
