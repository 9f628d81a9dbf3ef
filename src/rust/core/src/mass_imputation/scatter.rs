//! How far a domain's totals scatter around their expectations.
//!
//! A unit with values h and probabilities p has the covariance h h' V, where V = diag(p) - p p'.
//! Independent draws add it once. Balanced draws fix the domain's counts, up to rounding, so only
//! the spread of the values around their mean is left. A model with random effects is judged against
//! the true values, whose own scatter adds it once more.

use super::table::Sums;
use crate::linalg::add_scaled;
use crate::patterns::Table;

pub(super) struct Scatter {
    values: usize,
    categories: usize,
    includes_truth: bool,
    /// This is the variance of a balanced count, and `None` for independent draws.
    rounding: Option<f64>,
    /// These are the sums of V times each product of two values. With balanced draws, the sums of V
    /// times each value follow, and last the sum of V.
    moments: Vec<f64>,
    totals: Sums,
    covariance: Vec<f64>,
}

impl Scatter {
    pub fn new(table: &Table, includes_truth: bool, rounding: Option<f64>) -> Self {
        let (values, categories) = (table.values.len(), table.categories);
        let matrices = values * values + rounding.map_or(0, |_| values + 1);
        Self {
            values,
            categories,
            includes_truth,
            rounding,
            moments: vec![0.0; matrices * categories * categories],
            totals: Sums::default(),
            covariance: vec![0.0; categories * categories],
        }
    }

    /// Adds the units that have these `sums` and share the `probabilities`.
    pub fn add(&mut self, probabilities: &[f64], sums: &Sums) {
        let rows = self.covariance.chunks_mut(self.categories);
        for (c, (row, p)) in rows.zip(probabilities).enumerate() {
            row.iter_mut().zip(probabilities).for_each(|(entry, other)| *entry = -p * other);
            row[c] += p;
        }
        let products = sums.products[..self.values].iter().flat_map(|row| &row[..self.values]);
        let weights = products.chain(&sums.values[..self.values]).chain([&sums.units]);
        for (moment, &weight) in self.moments.chunks_mut(self.covariance.len()).zip(weights) {
            add_scaled(moment, weight, &self.covariance);
        }
        self.totals.units += sums.units;
        add_scaled(&mut self.totals.values, 1.0, &sums.values);
    }

    /// Adds the covariance matrix of the domain's totals to `target`, and resets the sums to zero.
    pub fn finish(&mut self, target: &mut [f64]) {
        let (values, categories) = (self.values, self.categories);
        let Sums { units, values: totals, .. } = std::mem::take(&mut self.totals);
        if units == 0.0 {
            return;
        }
        let moment = |index: usize, c: usize, d: usize| {
            self.moments[(index * categories + c) * categories + d]
        };
        let (of_value, of_units) = (values * values, values * values + values);
        // Rounding cannot add more than independent draws would, which matters in tiny domains.
        let rounding_share = self.rounding.map(|variance| {
            let independent = (0..categories).map(|c| moment(of_units, c, c)).sum::<f64>();
            variance / (variance + independent / categories as f64)
        });
        let block = values * categories;
        for (index, entry) in target.iter_mut().enumerate() {
            let [(v, c), (w, d)] =
                [index / block, index % block].map(|t| (t / categories, t % categories));
            let independent = moment(v * values + w, c, d);
            let fixed_by_balance = rounding_share.map_or(0.0, |share| {
                let (mean_v, mean_w) = (totals[v] / units, totals[w] / units);
                mean_v * moment(of_value + w, c, d) + mean_w * moment(of_value + v, c, d)
                    - (1.0 + share) * mean_v * mean_w * moment(of_units, c, d)
            });
            *entry += independent * (1.0 + f64::from(self.includes_truth)) - fixed_by_balance;
        }
        self.moments.fill(0.0);
    }
}
