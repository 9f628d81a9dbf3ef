//! Rows become patterns: coding, grouping and counting rows, and linking them by id.

mod coding;
mod compositions;
mod ids;
mod margins;
mod records;
mod sorting;
mod table;

use rayon::prelude::*;

pub use coding::{Column, Patterns};
pub use compositions::Compositions;
pub use ids::{Faults, IdColumn, Link, link};
pub use margins::{Composition, Margins, Membership};
pub use records::{Records, UNKNOWN};
pub use table::Table;

/// This code stands for a missing category. It equals R's missing integer.
pub const MISSING: i32 = i32::MIN;

/// A parallel task takes this many rows, and has a random stream of its own.
pub const BLOCK: usize = 1 << 16;

/// These are the codes of a categorical variable. They count from one, so that a caller's data
/// needs no copy; the levels that the methods return count from zero.
#[derive(Clone, Copy)]
pub struct Codes<'a> {
    pub codes: &'a [i32],
    pub levels: usize,
}

impl Codes<'_> {
    pub fn rows(&self) -> usize {
        self.codes.len()
    }

    #[inline]
    pub fn at(&self, row: usize) -> usize {
        (self.codes[row] - 1) as usize
    }

    #[inline]
    pub fn get(&self, row: usize) -> Option<usize> {
        (self.codes[row] != MISSING).then(|| self.at(row))
    }

    /// Reads scattered rows into the cache.
    pub fn preload(&self, rows: impl Iterator<Item = usize>) {
        std::hint::black_box(rows.map(|row| self.codes[row]).max());
    }

    /// Returns the codes in some `rows`.
    pub fn taken(&self, rows: Codes) -> Vec<i32> {
        rows.codes
            .par_iter()
            .with_min_len(BLOCK)
            .map(|&row| self.codes[(row - 1) as usize])
            .collect()
    }

    /// Lists the rows of each level.
    pub fn members(&self) -> Members {
        Members::new(self.levels, self.rows(), |row| self.get(row))
    }

    /// Sums `value(row)` by level, leaving out rows whose code is missing.
    pub fn sums(&self, value: impl Fn(usize) -> f64) -> Vec<f64> {
        let mut sums = vec![0.0; self.levels];
        for row in 0..self.rows() {
            if let Some(level) = self.get(row) {
                sums[level] += value(row);
            }
        }
        sums
    }
}

/// Amounts give a number for each row. Without a slice, every row has the number one.
#[derive(Clone, Copy, Default)]
pub struct Amounts<'a>(pub Option<&'a [f64]>);

impl Amounts<'_> {
    #[inline]
    pub fn at(&self, row: usize) -> f64 {
        self.0.map_or(1.0, |amounts| amounts[row])
    }
}

/// Writes each row's cell in the full grid of `variables`, the first of which changes fastest.
pub fn grid_cells(variables: &[Codes], cells: &mut [i32]) {
    cells.par_chunks_mut(BLOCK).enumerate().for_each(|(block, cells)| {
        cells.fill(1);
        let mut stride = 1_i32;
        for variable in variables {
            for (cell, &code) in cells.iter_mut().zip(&variable.codes[block * BLOCK..]) {
                // The loop has no branch, so that it vectorises. Only a missing code is negative,
                // so the shifted sign bit masks the missing cells.
                let missing = (code | *cell) >> 31;
                let sum = cell.wrapping_add(code.wrapping_sub(1).wrapping_mul(stride));
                *cell = sum & !missing | MISSING & missing;
            }
            stride *= variable.levels as i32;
        }
    });
}

/// The members of each group are its rows, in ascending order.
pub struct Members {
    starts: Vec<usize>,
    rows: Vec<u32>,
}

impl Members {
    pub fn new(groups: usize, rows: usize, group_of: impl Fn(usize) -> Option<usize>) -> Self {
        let mut starts = vec![0; groups + 1];
        (0..rows).filter_map(&group_of).for_each(|group| starts[group + 1] += 1);
        for group in 0..groups {
            starts[group + 1] += starts[group];
        }
        let mut next = starts.clone();
        let mut listed = vec![0; starts[groups]];
        for row in 0..rows {
            if let Some(group) = group_of(row) {
                listed[next[group]] = row as u32;
                next[group] += 1;
            }
        }
        Self { starts, rows: listed }
    }

    pub fn groups(&self) -> usize {
        self.starts.len() - 1
    }

    #[inline]
    pub fn of(&self, group: usize) -> impl ExactSizeIterator<Item = usize> + Clone + '_ {
        self.rows[self.starts[group]..self.starts[group + 1]].iter().map(|&row| row as usize)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_first_variable_changes_fastest_and_missing_stays_missing() {
        let first = Codes { codes: &[1, 2, 1, MISSING], levels: 2 };
        let second = Codes { codes: &[1, 1, 3, 2], levels: 3 };
        let mut cells = [0; 4];
        grid_cells(&[first, second], &mut cells);
        assert_eq!(cells, [1, 2, 5, MISSING]);
        assert_eq!(first.members().of(0).collect::<Vec<_>>(), [0, 2]);
        assert_eq!(first.sums(|row| row as f64), [2.0, 1.0]);
    }
}
