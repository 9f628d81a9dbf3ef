//! The distinct combinations of several columns.

use rayon::prelude::*;

use super::sorting::{real_key, sorted_by_key};
use super::{BLOCK, Codes, MISSING};

/// Combinations are numbered through a table while it has at most this many slots.
const TABLE_SLOTS: u64 = 1 << 22;

#[derive(Clone, Copy)]
pub enum Column<'a> {
    Whole(&'a [i32]),
    Real(&'a [f64]),
}

/// Patterns are the distinct rows of some columns, numbered by their values with the first column
/// the most significant. The numbering does not depend on the order of the rows. A missing value is
/// a value like any other.
pub struct Patterns {
    /// Each row has this pattern, counted from one.
    pub codes: Vec<i32>,
    /// Each pattern first occurs in this row.
    pub first: Vec<u32>,
}

impl Patterns {
    pub fn of(columns: &[Column], rows: usize) -> Self {
        let mut keys = Keys { values: vec![0; rows], size: 1 };
        for column in columns {
            match *column {
                Column::Whole(values) => keys.extend_by_whole(values),
                Column::Real(values) => keys.extend_by_real(values),
            }
        }
        keys.compact();
        let mut first = vec![0; keys.size as usize];
        for (row, key) in keys.values.iter_mut().enumerate().rev() {
            first[*key as usize] = row as u32;
            *key += 1;
        }
        Self { codes: keys.values, first }
    }

    pub fn count(&self) -> usize {
        self.first.len()
    }

    pub fn as_codes(&self) -> Codes<'_> {
        Codes { codes: &self.codes, levels: self.count() }
    }
}

/// Each row has a key in `0..size`. Two keys are equal if the rows agree on the columns read so
/// far.
struct Keys {
    values: Vec<i32>,
    size: u64,
}

impl Keys {
    fn extend_by_whole(&mut self, column: &[i32]) {
        let (low, high) = column
            .par_chunks(BLOCK)
            .map(|block| {
                let known = |&value: &i32| if value == MISSING { i32::MAX } else { value };
                let low = block.iter().map(known).fold(i32::MAX, i32::min);
                (low, block.iter().copied().fold(MISSING, i32::max))
            })
            .reduce(|| (i32::MAX, MISSING), |a, b| (a.0.min(b.0), a.1.max(b.1)));
        let below = low - 1;
        let radix = u64::from(high.max(below).abs_diff(below)) + 1;
        self.extend(column, radix, |value| value.max(below).abs_diff(below));
    }

    fn extend_by_real(&mut self, column: &[f64]) {
        let is_whole = |&value: &f64| f64::from(value as i32) == value && value as i32 != MISSING;
        if column.par_iter().all(is_whole) {
            let whole: Vec<i32> = column.par_iter().map(|&value| value as i32).collect();
            return self.extend_by_whole(&whole);
        }
        let ranks = Self::ranks(column.len(), |row| real_key(column[row]));
        self.extend(&ranks.values, ranks.size, |rank| rank as u32);
    }

    /// Appends a digit in `0..radix` to every key.
    fn extend(&mut self, column: &[i32], radix: u64, digit: impl Fn(i32) -> u32 + Sync) {
        if self.size * radix > TABLE_SLOTS {
            self.compact();
        }
        if self.size * radix > TABLE_SLOTS {
            let wide = |row: usize| self.values[row] as u64 * radix + u64::from(digit(column[row]));
            *self = Self::ranks(column.len(), wide);
            return;
        }
        self.values.par_chunks_mut(BLOCK).zip(column.par_chunks(BLOCK)).for_each(
            |(keys, block)| {
                for (key, &value) in keys.iter_mut().zip(block) {
                    *key = *key * radix as i32 + digit(value) as i32;
                }
            },
        );
        self.size *= radix;
    }

    /// Renumbers the keys so that none is unused.
    fn compact(&mut self) {
        let mut table = vec![0; self.size as usize];
        self.values.iter().for_each(|&key| table[key as usize] = 1);
        let mut used = 0;
        for slot in &mut table {
            used += std::mem::replace(slot, used);
        }
        self.values.par_iter_mut().with_min_len(BLOCK).for_each(|key| *key = table[*key as usize]);
        self.size = used as u64;
    }

    fn ranks(rows: usize, key: impl Fn(usize) -> u64 + Sync) -> Self {
        let mut ranks = Self { values: vec![0; rows], size: 0 };
        for equal in sorted_by_key(rows, key).chunk_by(|a, b| a.key == b.key) {
            equal.iter().for_each(|keyed| ranks.values[keyed.row as usize] = ranks.size as i32);
            ranks.size += 1;
        }
        ranks
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use rand::RngExt;

    use super::*;
    use crate::random::{Purpose, Seed};

    #[test]
    fn patterns_are_the_sorted_distinct_rows() {
        let mut stream = Seed(1).stream(Purpose::Resample, 0);
        for (rows, range) in [(0, 1), (1, 1), (500, 3), (3000, 2000), (3000, i32::MAX)] {
            let mut draw = || match stream.random_range(0..20) {
                0 => MISSING,
                _ => stream.random_range(-range..=range),
            };
            let a: Vec<i32> = (0..rows).map(|_| draw()).collect();
            let b: Vec<i32> = (0..rows).map(|_| draw()).collect();
            let halves: Vec<f64> = b.iter().map(|&value| f64::from(value) / 2.0).collect();
            let patterns = Patterns::of(&[Column::Whole(&a), Column::Real(&halves)], rows);

            let distinct: BTreeSet<_> = a.iter().zip(&b).collect();
            let distinct: Vec<_> = distinct.into_iter().collect();
            assert_eq!(patterns.count(), distinct.len());
            for row in 0..rows {
                let pattern = patterns.codes[row] as usize - 1;
                assert_eq!(distinct[pattern], (&a[row], &b[row]));
                assert!(patterns.first[pattern] as usize <= row);
            }
        }
    }
}
