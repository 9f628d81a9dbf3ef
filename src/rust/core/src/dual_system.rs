//! Coverage ratios from a census, a coverage survey and their matches.

use crate::patterns::{Amounts, Codes};

/// Each row holds the counts of one group of persons in one sampled area.
pub struct Captures<'a> {
    pub class: Codes<'a>,
    pub weight: &'a [f64],
    pub census: &'a [f64],
    pub survey: &'a [f64],
    pub matched: &'a [f64],
}

impl Captures<'_> {
    /// Estimates a row's population by Chapman's formula (a + 1)(b + 1) / (m + 1) - 1, for a census
    /// count a, a survey count b and m matches.
    fn population(&self, row: usize) -> f64 {
        (self.census[row] + 1.0) * (self.survey[row] + 1.0) / (self.matched[row] + 1.0) - 1.0
    }

    /// Returns for each class the estimated population over the estimated census count, or NaN
    /// where that count is zero.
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

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{assert_close, codes};

    #[test]
    fn ratios_weigh_areas_and_are_nan_without_a_census_count() {
        // Chapman's estimates for the three areas are 15, 5 and 7.
        let captures = Captures {
            class: codes(&[1, 1, 2]),
            weight: &[2.0, 3.0, 1.0],
            census: &[9.0, 5.0, 0.0],
            survey: &[7.0, 3.0, 7.0],
            matched: &[4.0, 3.0, 0.0],
        };
        let ratios = captures.ratios(Amounts(None));
        assert!(ratios[0] == 45.0 / 33.0 && ratios[1].is_nan());
        assert_eq!(captures.ratios(Amounts(Some(&[2.0, 0.0, 1.0])))[0], 15.0 / 9.0);
    }

    #[test]
    fn the_estimate_is_unbiased_when_the_lists_must_overlap() {
        // Lists of 8 and 6 out of 12 persons have a hypergeometric number of matches.
        let choose =
            |n: i32, k: i32| (0..k).map(|j| f64::from(n - j) / f64::from(j + 1)).product::<f64>();
        let weight = [2, 3, 4, 5, 6].map(|matched| choose(8, matched) * choose(4, 6 - matched));
        let captures = Captures {
            class: codes(&[1; 5]),
            weight: &weight,
            census: &[8.0; 5],
            survey: &[6.0; 5],
            matched: &[2.0, 3.0, 4.0, 5.0, 6.0],
        };
        assert_close(&captures.ratios(Amounts(None)), &[12.0 / 8.0], 1e-12);
    }
}
