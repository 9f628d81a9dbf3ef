//! Coverage ratios from a census, a coverage survey and their matches.

use crate::patterns::{Amounts, Codes};

/// Each row holds the counts of one group of persons in one sampled area.
pub struct Captures<'a> {
    pub post_stratum: Codes<'a>,
    pub weight: &'a [f64],
    pub census: &'a [f64],
    /// This is the row's estimated population.
    pub population: &'a [f64],
}

impl Captures<'_> {
    /// Returns for each post-stratum the estimated population over the estimated census count, or NaN
    /// where that count is zero.
    pub fn ratios(&self, multipliers: Amounts) -> Vec<f64> {
        let weight = |row: usize| self.weight[row] * multipliers.at(row);
        let populations = self.post_stratum.sums(|row| weight(row) * self.population[row]);
        let counted = self.post_stratum.sums(|row| weight(row) * self.census[row]);
        let ratio = |(population, counted): (&f64, f64)| {
            if counted > 0.0 { population / counted } else { f64::NAN }
        };
        populations.iter().zip(counted).map(ratio).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::codes;

    #[test]
    fn ratios_weigh_areas_and_are_nan_without_a_census_count() {
        let captures = Captures {
            post_stratum: codes(&[1, 1, 2]),
            weight: &[2.0, 3.0, 1.0],
            census: &[9.0, 5.0, 0.0],
            population: &[15.0, 5.0, 7.0],
        };
        let ratios = captures.ratios(Amounts(None));
        assert!(ratios[0] == 45.0 / 33.0 && ratios[1].is_nan());
        assert_eq!(captures.ratios(Amounts(Some(&[2.0, 0.0, 1.0])))[0], 15.0 / 9.0);
    }
}
