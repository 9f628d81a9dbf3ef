//! The sample outside a register, weighted to the population outside it (Kuijvenhoven and Scholtus,
//! 2010).

use crate::calibration::{Calibration, Method, Problem};
use crate::patterns::{Amounts, Codes, Table};
use crate::sparse::SparseRows;

pub struct Weighting<'a> {
    /// Each class of respondents has a row of the weighting model.
    pub rows: SparseRows,
    /// Each respondent has a class, a place in the whole sample and a starting weight.
    pub class: Codes<'a>,
    pub unit: Codes<'a>,
    pub start: &'a [f64],
    pub margins: &'a [f64],
    pub method: Method,
}

impl Weighting<'_> {
    /// Calibrates the starting weights times the whole sample's `multipliers`.
    pub fn calibrate(&self, multipliers: Amounts) -> (Vec<f64>, Calibration) {
        let start = self.start.iter().enumerate();
        let mut weights: Vec<f64> =
            start.map(|(r, start)| start * multipliers.at(self.unit.at(r))).collect();
        let sums = self.class.sums(|respondent| weights[respondent]);
        let calibration = Problem {
            rows: &self.rows,
            weights: &sums,
            margins: self.margins,
            method: self.method,
        }
        .solve();
        for (respondent, weight) in weights.iter_mut().enumerate() {
            *weight *= calibration.factors[self.class.at(respondent)];
        }
        (weights, calibration)
    }

    /// Returns the respondents' weights in a replicate, or `None` if they cannot meet the margins.
    pub fn replicate_weights(&self, multipliers: &[f64]) -> Option<Vec<f64>> {
        let (weights, calibration) = self.calibrate(Amounts(Some(multipliers)));
        calibration.missed.is_empty().then_some(weights)
    }
}

/// Returns the respondents' weighted totals, one table after another. No table has drawn variables.
pub fn totals(tables: &[Table], weights: &[f64]) -> Vec<f64> {
    let mut totals = Vec::new();
    for table in tables {
        let by_domain = |value: &Amounts| table.domain.sums(|row| weights[row] * value.at(row));
        let sums: Vec<Vec<f64>> = table.values.iter().map(by_domain).collect();
        for domain in 0..table.domain.levels {
            totals.extend(sums.iter().map(|sums| sums[domain]));
        }
    }
    totals
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::calibration::Distance;
    use crate::testing::{assert_close, codes};

    /// Four respondents, in two classes, out of a sample of five.
    fn weighting(rows: &[f64], margins: &'static [f64], distance: Distance) -> Weighting<'static> {
        Weighting {
            rows: SparseRows::from_dense(rows, margins.len()),
            class: codes(&[1, 2, 1, 2]),
            unit: codes(&[1, 2, 4, 5]),
            start: &[1.0, 2.0, 3.0, 4.0],
            margins,
            method: Method { distance, lower: 0.0, upper: f64::INFINITY },
        }
    }

    #[test]
    fn linear_weights_are_those_of_the_regression_estimator() {
        // The factor is 1 + x (T - sum of d x) / (sum of d x^2), which is 1 + x (30 - 16) / 28.
        let (weights, _) =
            weighting(&[1.0, 2.0], &[30.0], Distance::Linear).calibrate(Amounts(None));
        assert_close(&weights, &[1.5, 4.0, 4.5, 8.0], 1e-10);
    }

    #[test]
    fn a_replicate_is_post_stratified_unless_it_empties_a_class() {
        let weighting = weighting(&[1.0, 0.0, 0.0, 1.0], &[10.0, 30.0], Distance::Raking);
        let weights = weighting.replicate_weights(&[2.0, 0.0, 9.0, 1.0, 1.0]).unwrap();
        assert_close(&weights, &[4.0, 0.0, 6.0, 30.0], 1e-9);
        assert_eq!(weighting.replicate_weights(&[1.0, 0.0, 1.0, 1.0, 0.0]), None);
    }

    #[test]
    fn totals_come_by_table_then_domain_then_value() {
        let values = vec![Amounts(None), Amounts(Some(&[10.0, 20.0, 30.0]))];
        let tables = [
            Table { domain: codes(&[2, 1, 2]), values, categories: 1 },
            Table { domain: codes(&[1, 1, 1]), values: vec![Amounts(None)], categories: 1 },
        ];
        assert_eq!(totals(&tables, &[1.0, 2.0, 4.0]), [2.0, 40.0, 5.0, 130.0, 7.0]);
    }
}
