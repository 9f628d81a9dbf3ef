//! Coverage ratios from a census, a coverage survey and their matches.

use crate::patterns::{Amounts, Codes};

/// The counts of each sampled area and group.
pub struct Captures<'a> {
    pub class: Codes<'a>,
    pub weight: &'a [f64],
    pub census: &'a [f64],
    pub survey: &'a [f64],
    pub matched: &'a [f64],
}

impl Captures<'_> {
    /// Chapman's estimate: (a + 1)(b + 1) / (m + 1) - 1.
    fn population(&self, row: usize) -> f64 {
        (self.census[row] + 1.0) * (self.survey[row] + 1.0) / (self.matched[row] + 1.0) - 1.0
    }

    /// Per class, the estimated population over the estimated census count. NaN where that is zero.
    pub fn ratios(&self, multipliers: Amounts) -> Vec<f64> {
        let weight = |row: usize| self.weight[row] * multipliers.at(row);
        let populations = self.class.sums(|row| weight(row) * self.population(row));
        let counted = self.class.sums(|row| weight(row) * self.census[row]);
        let ratio = |(population, counted): (&f64, f64)| {
            if counted > 0.0 { population / counted } else { f64::NAN }
        };
        populations.iter().zip(counted).map(ratio).collect()
    }
}
