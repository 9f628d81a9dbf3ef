//! Multinomial regressions that are refitted many times and serve only to predict.
//!
//! Every category has coefficients, held finite by a weak ridge. The curvature treats the categories
//! as independent, so that its cost is linear in their number.

use std::sync::Arc;

use faer::Mat;
use rayon::prelude::*;

use super::{linear_predictors, softmax, triangle};
use crate::ascent::{Ascent, Curvature, Limits, Objective, Slope};
use crate::linalg::{Cholesky, add_scaled, dot};
use crate::sparse::SparseRows;
use crate::tasks::sum_rows;
use crate::{Monitor, Result};

/// The ridge: a normal prior with standard deviation 5 on every coefficient.
const PRECISION: f64 = 0.04;
/// The log-likelihood left to gain per coefficient, at about 3% of a standard error.
const GAIN_PER_COEFFICIENT: f64 = 5e-4;
/// Categories are handled this many at a time, in registers.
const LANES: usize = 4;

/// Rows of a model with the category that was observed at each.
pub struct Observations {
    pub rows: SparseRows,
    categories: usize,
    outcomes: Vec<u32>,
    counts: Vec<f64>,
    /// For each row and padded category, whether it can occur.
    allowed: Vec<bool>,
}

impl Observations {
    pub fn new(width: usize, categories: usize) -> Self {
        Self {
            rows: SparseRows::new(width),
            categories,
            outcomes: Vec::new(),
            counts: Vec::new(),
            allowed: Vec::new(),
        }
    }

    pub fn push(&mut self, row: &[(usize, f64)], outcome: usize, count: f64, allowed: &[bool]) {
        self.rows.push_row(row.iter().copied());
        self.outcomes.push(outcome as u32);
        self.counts.push(count);
        self.allowed.extend_from_slice(allowed);
        self.allowed.resize(self.counts.len() * self.stride(), false);
    }

    /// Whether some column never goes with a category that it allows, so that only the ridge keeps
    /// their coefficient finite.
    pub fn has_empty_cells(&self) -> bool {
        let mut open = vec![false; self.rows.width * self.stride()];
        let mut seen = open.clone();
        for (index, allowed) in self.allowed.chunks(self.stride()).enumerate() {
            for (column, _) in self.rows.row(index).entries() {
                let start = column * self.stride();
                open[start..].iter_mut().zip(allowed).for_each(|(open, allowed)| *open |= allowed);
                seen[start + self.outcomes[index] as usize] = true;
            }
        }
        open != seen
    }

    fn stride(&self) -> usize {
        self.categories.next_multiple_of(LANES)
    }
}

/// A fitted regression, which starts each fit from the last.
pub struct Ridge {
    ascent: Ascent,
    stride: usize,
}

impl Ridge {
    pub fn new(width: usize, categories: usize) -> Self {
        let stride = categories.next_multiple_of(LANES);
        Self { ascent: Ascent::from(vec![0.0; width * stride]), stride }
    }

    /// Returns whether the fit converged.
    pub fn fit(&mut self, observations: &Observations, monitor: &Monitor) -> Result<bool> {
        let coefficients = observations.rows.width * observations.categories;
        let gain = GAIN_PER_COEFFICIENT * coefficients as f64;
        let limits = Limits { gain, steps: 500, steps_per_curvature: 6 };
        self.ascent.climb(&Likelihood::new(observations), limits, monitor)?;
        Ok(self.ascent.converged)
    }

    /// Overwrites `probabilities` with those of the categories at a row.
    pub fn predict(&self, row: &[(usize, f64)], allowed: &[bool], probabilities: &mut [f64]) {
        probabilities.fill(0.0);
        for &(column, value) in row {
            add_scaled(probabilities, value, &self.ascent.point[column * self.stride..]);
        }
        softmax(probabilities, Some(allowed));
    }
}

struct Likelihood<'a> {
    data: &'a Observations,
    /// X'y
    observed: Vec<f64>,
    indicators_only: bool,
}

impl<'a> Likelihood<'a> {
    fn new(data: &'a Observations) -> Self {
        let mut observed = vec![0.0; data.rows.width * data.stride()];
        for ((row, &outcome), count) in data.rows.rows().zip(&data.outcomes).zip(&data.counts) {
            for (column, value) in row.entries() {
                observed[column * data.stride() + outcome as usize] += count * value;
            }
        }
        Self { data, observed, indicators_only: data.rows.values.iter().all(|&value| value == 1.0) }
    }

    /// Lets `add(row, p, sums)` add to `size` sums, and also returns the sum of n log(normaliser).
    fn sum_rows(
        &self,
        coefficients: &[f64],
        size: usize,
        add: impl Fn(usize, &mut [f64], &mut [f64]) + Sync,
    ) -> (Vec<f64>, f64) {
        let factors: Vec<f64> = coefficients.iter().map(|coefficient| coefficient.exp()).collect();
        sum_rows(self.data.counts.len(), size, |rows, sums| {
            let (mut p, mut logs) = (vec![0.0; self.data.stride()], 0.0);
            for row in rows {
                logs +=
                    self.data.counts[row] * self.probabilities(row, coefficients, &factors, &mut p);
                add(row, &mut p, sums);
            }
            logs
        })
    }

    /// With indicator columns the odds are products of the coefficients' `factors`, which spares the
    /// exponentials. Returns the logarithm of the normalising sum.
    #[inline]
    fn probabilities(
        &self,
        index: usize,
        coefficients: &[f64],
        factors: &[f64],
        p: &mut [f64],
    ) -> f64 {
        let (row, stride) = (self.data.rows.row(index), p.len());
        let allowed = &self.data.allowed[index * stride..][..stride];
        if !self.indicators_only {
            linear_predictors(row.entries(), coefficients, p);
            return softmax(p, Some(allowed));
        }
        let mut sums = [0.0; LANES];
        for start in (0..stride).step_by(LANES) {
            let mut odds = lanes(allowed, start).map(f64::from);
            for &column in row.columns {
                let factor = lanes(factors, column as usize * stride + start);
                odds = std::array::from_fn(|lane| odds[lane] * factor[lane]);
            }
            sums = std::array::from_fn(|lane| sums[lane] + odds[lane]);
            p[start..start + LANES].copy_from_slice(&odds);
        }
        let sum: f64 = sums.iter().sum();
        let inverse = sum.recip();
        p.iter_mut().for_each(|odds| *odds *= inverse);
        sum.ln()
    }
}

#[inline]
fn lanes<T: Copy>(values: &[T], start: usize) -> [T; LANES] {
    let part = &values[start..start + LANES];
    std::array::from_fn(|lane| part[lane])
}

#[inline]
fn add_lanes(sums: &mut [f64], start: usize, factor: f64, values: [f64; LANES]) {
    add_scaled(&mut sums[start..start + LANES], factor, &values);
}

impl Objective for Likelihood<'_> {
    /// The gradient is X'y - sum of n x p - ridge.
    fn slope(&self, point: &[f64]) -> Slope {
        let stride = self.data.stride();
        let (mut gradient, logs) = self.sum_rows(point, point.len(), |index, p, sums| {
            for start in (0..stride).step_by(LANES) {
                let expected = lanes(p, start).map(|p| -self.data.counts[index] * p);
                for (column, value) in self.data.rows.row(index).entries() {
                    add_lanes(sums, column * stride + start, value, expected);
                }
            }
        });
        add_scaled(&mut gradient, 1.0, &self.observed);
        add_scaled(&mut gradient, -PRECISION, point);
        Slope {
            value: dot(&self.observed, point) - logs - 0.5 * PRECISION * dot(point, point),
            gradient,
        }
    }

    /// For each category, the sum of n p (1 - p) x x'. With K categories this is (K - 1) / K of the
    /// true curvature at even probabilities, so it is scaled up.
    fn curvature(&self, point: &[f64]) -> Curvature {
        let (width, stride, categories) =
            (self.data.rows.width, self.data.stride(), self.data.categories);
        let scale = categories as f64 / (categories.max(2) - 1) as f64;
        let (packed, _) = self.sum_rows(point, triangle(width) * stride, |index, p, sums| {
            let row = self.data.rows.row(index);
            for start in (0..stride).step_by(LANES) {
                let spread =
                    lanes(p, start).map(|p| scale * self.data.counts[index] * p * (1.0 - p));
                for (position, (j, x_j)) in row.entries().enumerate() {
                    let pairs = &mut sums[triangle(j) * stride + start..];
                    for (l, x_l) in row.entries().take(position + 1) {
                        add_lanes(pairs, l * stride, x_j * x_l, spread);
                    }
                }
            }
        });
        let block = |category: usize| {
            let entry = |j: usize, l: usize| {
                packed[(triangle(j.max(l)) + j.min(l)) * stride + category]
                    + PRECISION * f64::from(j == l)
            };
            Cholesky::new(Mat::from_fn(width, width, entry), 1e-14)
        };
        let blocks: Vec<Cholesky> = (0..categories).into_par_iter().map(block).collect();
        Arc::new(move |vector| {
            for (category, block) in blocks.iter().enumerate() {
                let mut own: Vec<f64> =
                    vector.iter().skip(category).step_by(stride).copied().collect();
                block.solve(&mut own);
                vector
                    .iter_mut()
                    .skip(category)
                    .step_by(stride)
                    .zip(own)
                    .for_each(|(entry, solved)| *entry = solved);
            }
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::regression::{Logit, Outcomes};

    #[test]
    fn many_observations_give_the_maximum_likelihood_probabilities() {
        let counts =
            [5.0, 3.0, 2.0, 0.0, 4.0, 1.0, 1.0, 1.0, 6.0, 2.0, 7.0, 3.0].map(|count| 1e4 * count);
        let allowed = counts.map(|count| count > 0.0);
        for x in [1.0, 0.3] {
            let rows = SparseRows::from_dense(
                &[1.0, 0.0, 0.0, 1.0, x, 0.0, 1.0, 0.0, 1.0, 1.0, 1.0, 1.0],
                3,
            );
            let mut observations = Observations::new(3, 3);
            for cell in (0..12).filter(|&cell| allowed[cell]) {
                let row: Vec<_> = rows.row(cell / 3).entries().collect();
                observations.push(&row, cell % 3, counts[cell], &allowed[cell / 3 * 3..][..3]);
            }
            let (mut ridge, monitor) = (Ridge::new(3, 3), Monitor::default());
            assert!(ridge.fit(&observations, &monitor).unwrap() && !observations.has_empty_cells());

            let logit = Logit::new(&rows, 3, Some(allowed.to_vec()), &[1.0; 4]);
            let exact = logit
                .fit(Outcomes { counts: &counts, unit_weight: 1.0 }, &[0.0; 6], &monitor)
                .unwrap();
            for (row, allowed) in rows.rows().zip(allowed.chunks(3)) {
                let (mut found, mut expected) = ([0.0; 3], [0.0; 3]);
                ridge.predict(&row.entries().collect::<Vec<_>>(), allowed, &mut found);
                linear_predictors(row.entries(), &exact.coefficients, &mut expected[1..]);
                softmax(&mut expected, Some(allowed));
                assert!(found.iter().zip(expected).all(|(a, b)| (a - b).abs() < 5e-4));
            }
        }
    }
}
