//! The totals behind a table of which some variables are drawn.

use super::{Amounts, Codes};

/// One total per domain, summed value and category, in that order of nesting. A domain is a
/// combination of the table's variables other than the drawn ones.
pub struct Table<'a> {
    pub domain: Codes<'a>,
    /// One summed value, or the two of a ratio.
    pub values: Vec<Amounts<'a>>,
    pub categories: usize,
}

impl Table<'_> {
    /// The number of totals in a domain.
    pub fn block(&self) -> usize {
        self.values.len() * self.categories
    }

    pub fn totals(&self) -> usize {
        self.domain.levels * self.block()
    }

    /// A row's values; zero for a second value that the table lacks.
    #[inline]
    pub fn values_at(&self, row: usize) -> [f64; 2] {
        [self.values[0].at(row), self.values.get(1).map_or(0.0, |value| value.at(row))]
    }

    /// Adds `count` units of a row to a category.
    #[inline]
    pub fn add(&self, totals: &mut [f64], row: usize, category: usize, count: f64) {
        let first = self.domain.at(row) * self.block() + category;
        for (index, value) in self.values.iter().enumerate() {
            totals[first + index * self.categories] += count * value.at(row);
        }
    }
}
