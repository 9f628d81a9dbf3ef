//! The sample outside a register, weighted to the population outside it (Kuijvenhoven and Scholtus,
//! 2010).

use crate::calibration::{Calibration, Method, Problem};
use crate::patterns::{Amounts, Codes};
use crate::sparse::SparseRows;

pub struct Weighting<'a> {
    /// The weighting model's row for each class of respondents.
    pub rows: SparseRows,
    /// For each respondent: its class, its place in the whole sample and its starting weight.
    pub class: Codes<'a>,
    pub unit: Codes<'a>,
    pub start: &'a [f64],
    pub margins: &'a [f64],
    pub method: Method,
}

/// Each respondent's cell, and the one or two values that are summed.
pub struct Table<'a> {
    pub cell: Codes<'a>,
    pub values: Vec<Amounts<'a>>,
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

    /// The respondents' weights in a replicate, if they can meet the margins.
    pub fn replicate_weights(&self, multipliers: &[f64]) -> Option<Vec<f64>> {
        let (weights, calibration) = self.calibrate(Amounts(Some(multipliers)));
        calibration.missed.is_empty().then_some(weights)
    }
}

/// The weighted totals of all tables: table after table, and within each value after value.
pub fn totals(tables: &[Table], weights: &[f64]) -> Vec<f64> {
    let mut totals = Vec::new();
    for table in tables {
        for value in &table.values {
            totals.extend(table.cell.sums(|respondent| weights[respondent] * value.at(respondent)));
        }
    }
    totals
}
