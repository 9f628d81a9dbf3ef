//! The solver for models that are refitted many times and serve only to predict.
//!
//! Every category has coefficients, held finite by a weak ridge. The curvature treats the categories
//! as independent, so that its cost is linear in their number.

use std::sync::Arc;

use faer::Mat;
use rayon::prelude::*;

use super::logit::{LANES, add_lanes, lanes};
use super::{Coding, Logit, Observed, softmax, triangle};
use crate::ascent::{Ascent, Curvature, Limits, Objective, Slope};
use crate::linalg::{Cholesky, add_scaled};
use crate::sparse::{Row, SparseRows};
use crate::{Monitor, Result};

/// The ridge: a normal prior with standard deviation 5 on every coefficient.
const PRECISION: f64 = 0.04;
/// The log-likelihood left to gain per coefficient, at about 3% of a standard error.
const GAIN_PER_COEFFICIENT: f64 = 5e-4;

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
#[derive(Clone)]
pub struct Ridge {
    ascent: Ascent,
    stride: usize,
}

impl Ridge {
    pub fn new(width: usize, categories: usize) -> Self {
        let stride = categories.next_multiple_of(LANES);
        Self { ascent: Ascent::from(vec![0.0; width * stride]), stride }
    }

    /// Makes a model from the [`Ridge::coefficients`] of another.
    pub fn from_coefficients(coefficients: &[f64], width: usize, categories: usize) -> Self {
        let mut model = Self::new(width, categories);
        let columns = model.ascent.point.chunks_mut(model.stride);
        for (own, given) in columns.zip(coefficients.chunks(categories)) {
            own[..categories].copy_from_slice(given);
        }
        model
    }

    /// Returns the coefficients of so many `categories`, column after column.
    pub fn coefficients(&self, categories: usize) -> Vec<f64> {
        self.ascent.point.chunks(self.stride).flat_map(|own| &own[..categories]).copied().collect()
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

/// The model has `categories` real categories, and forbidden ones that pad them to whole lanes.
struct Likelihood<'a> {
    model: Logit<'a>,
    observed: Observed<'a>,
    categories: usize,
}

impl<'a> Likelihood<'a> {
    fn new(data: &'a Observations) -> Self {
        let allowed = Some(data.allowed[..].into());
        let mut model = Logit::new(&data.rows, data.stride(), Coding::Symmetric, allowed);
        model.precisions.fill(PRECISION);
        let observed = Observed::Single(&data.outcomes, &data.counts);
        Self { model, observed, categories: data.categories }
    }
}

impl Objective for Likelihood<'_> {
    fn slope(&self, point: &[f64]) -> Slope {
        self.model.slope(self.observed, point)
    }

    /// For each category, the sum of n p (1 - p) x x'. With K categories this is (K - 1) / K of the
    /// true curvature at even probabilities, so it is scaled up.
    fn curvature(&self, point: &[f64]) -> Curvature {
        let (width, stride, categories) =
            (self.model.rows.width, self.model.categories, self.categories);
        let scale = categories as f64 / (categories.max(2) - 1) as f64;
        let add = |row: Row, n: f64, p: &[f64], sums: &mut [f64]| {
            for start in (0..stride).step_by(LANES) {
                let spread = lanes(p, start).map(|p| scale * n * p * (1.0 - p));
                for (position, (j, x_j)) in row.entries().enumerate() {
                    let pairs = &mut sums[triangle(j) * stride + start..];
                    for (l, x_l) in row.entries().take(position + 1) {
                        add_lanes(pairs, l * stride, x_j * x_l, spread);
                    }
                }
            }
        };
        let (_, packed) = self.model.sweep(self.observed, point, triangle(width) * stride, add);
        let block = |category: usize| {
            let entry = |j: usize, l: usize| {
                packed[(triangle(j.max(l)) + j.min(l)) * stride + category]
                    + self.model.precisions[j * stride + category] * f64::from(j == l)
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
    use crate::regression::{Newton, Outcomes, linear_predictors};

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

            let logit = Newton::new(&rows, 3, Some(allowed.to_vec()), &[1.0; 4]);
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
