//! How far a domain's totals scatter around their expectations.
//!
//! A unit with values h and probabilities p has the covariance h h' V, where V = diag(p) - p p'.
//! Independent draws add it once. Balanced draws fix the domain's counts, up to rounding, so only
//! the spread of the values around their mean is left.

use super::table::Sums;
use crate::linalg::add_scaled;
use crate::patterns::Codes;
use crate::sparse::SparseRows;

/// This describes the moments of a domain, from which its scatter follows. They can be added up
/// over domains.
///
/// They start with the sum of V times each product of two values. For balanced draws the sum of V
/// times each value follows, then the sum of V, and last the sum of each value and of the units.
#[derive(Clone, Copy)]
pub struct Scatter {
    pub values: usize,
    pub categories: usize,
    pub balanced: bool,
}

impl Scatter {
    fn matrices(self) -> usize {
        self.values * self.values + if self.balanced { self.values + 1 } else { 0 }
    }

    /// Returns the number of moments of one domain.
    pub(super) fn size(self) -> usize {
        self.matrices() * self.categories.pow(2) + if self.balanced { self.values + 1 } else { 0 }
    }

    /// Adds to a domain's `moments` the units that have these `sums` and share the `probabilities`.
    #[inline(always)]
    pub(super) fn add(self, probabilities: &[f64], sums: &Sums, moments: &mut [f64]) {
        let (values, size) = (self.values, self.categories.pow(2));
        // The sum of each value is followed by that of the units.
        let plain = |index: usize| if index < values { sums.values[index] } else { sums.units };
        for matrix in 0..self.matrices() {
            let weight = match matrix.checked_sub(values * values) {
                None => sums.products[matrix >> 1][matrix & 1],
                Some(index) => plain(index),
            };
            for (c, p) in probabilities.iter().enumerate() {
                let row =
                    &mut moments[matrix * size + c * self.categories..][..probabilities.len()];
                add_scaled(row, -weight * p, probabilities);
                row[c] += weight * p;
            }
        }
        for (index, total) in moments[self.matrices() * size..].iter_mut().enumerate() {
            *total += plain(index);
        }
    }

    /// Returns the covariance matrix of the totals in some groups of domains. `rounding` is the
    /// variance of a balanced count, and `None` for independent draws.
    pub fn covariance(self, moments: &[f64], group: Codes, rounding: Option<f64>) -> SparseRows {
        let (size, block) = (self.size(), self.values * self.categories);
        let mut sums = vec![0.0; group.levels * size];
        for (domain, own) in moments.chunks(size).enumerate() {
            add_scaled(&mut sums[group.at(domain) * size..], 1.0, own);
        }
        let mut covariance = SparseRows::new(group.levels * block);
        for (group, own) in sums.chunks(size).enumerate() {
            for a in 0..block {
                covariance.push_row(
                    (0..block).map(|b| (group * block + b, self.entry(own, [a, b], rounding))),
                );
            }
        }
        covariance
    }

    #[inline]
    pub(super) fn entry(self, moments: &[f64], totals: [usize; 2], rounding: Option<f64>) -> f64 {
        let Self { values, categories, .. } = self;
        let [(v, c), (w, d)] = totals.map(|total| (total / categories, total % categories));
        let moment =
            |matrix: usize, c: usize, d: usize| moments[(matrix * categories + c) * categories + d];
        let independent = moment(v * values + w, c, d);
        let sums = &moments[self.matrices() * categories * categories..];
        let Some(rounding) = rounding.filter(|_| sums[values] > 0.0) else { return independent };

        let (of_value, of_units) = (values * values, values * values + values);
        // Rounding cannot add more than independent draws would, which matters in tiny domains.
        let of_count = (0..categories).map(|c| moment(of_units, c, c)).sum::<f64>();
        let share = rounding / (rounding + of_count / categories as f64);
        let (mean_v, mean_w) = (sums[v] / sums[values], sums[w] / sums[values]);
        independent - mean_v * moment(of_value + w, c, d) - mean_w * moment(of_value + v, c, d)
            + (1.0 + share) * mean_v * mean_w * moment(of_units, c, d)
    }
}
