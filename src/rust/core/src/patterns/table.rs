//! The totals behind a table of which some variables are drawn.

use super::{Amounts, Codes};

/// A table has one total per domain, summed value and category, in that order of nesting. A domain
/// is a combination of the table's variables other than the drawn ones.
pub struct Table<'a> {
    pub domain: Codes<'a>,
    /// A table sums one value, or the two values of a ratio.
    pub values: Vec<Amounts<'a>>,
    pub categories: usize,
}

impl Table<'_> {
    /// Returns the number of totals in a domain.
    pub fn block(&self) -> usize {
        self.values.len() * self.categories
    }

    pub fn totals(&self) -> usize {
        self.domain.levels * self.block()
    }

    /// Returns a row's two values. The second is zero if the table sums only one.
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn totals_are_nested_by_domain_value_and_category() {
        let values = vec![Amounts(None), Amounts(Some(&[10.0, 20.0]))];
        let mut table = Table { domain: crate::testing::codes(&[2, 1]), values, categories: 2 };
        let mut totals = vec![0.0; table.totals()];
        table.add(&mut totals, 0, 0, 3.0);
        table.add(&mut totals, 1, 1, 2.0);
        assert_eq!(totals, [0.0, 2.0, 0.0, 40.0, 3.0, 0.0, 30.0, 0.0]);
        table.values.remove(0);
        assert_eq!(table.values_at(1), [20.0, 0.0]);
    }
}
