//! Maximum likelihood for a model with few columns and no prior, by Newton's method.

use faer::Mat;

use super::logit::spread;
use super::{Coding, Logit, Observed, linear_predictors, triangle};
use crate::ascent::Slope;
use crate::linalg::{COLLINEAR, Cholesky, add_scaled, dot};
use crate::sparse::{Row, SparseRows};
use crate::{Error, Monitor, Result};

const MAX_ITERATIONS: usize = 200;
const MAX_HALVINGS: usize = 60;
/// A step that moves no linear predictor by more than this is the last. Convergence is quadratic,
/// so the error after it is about the square of this.
const LAST_STEP: f64 = 1e-5;
/// Separation shows as steps that stay long while they gain next to nothing.
const LONG_STEP: f64 = 0.1;
const NO_GAIN: f64 = 1e-7;
/// Pivots below this are rounding error.
const NO_INFORMATION: f64 = 1e-14;

/// What was observed at the rows of a model.
#[derive(Clone, Copy)]
pub struct Outcomes<'a> {
    /// Weighted counts, one per category for each row.
    pub counts: &'a [f64],
    /// The weight of a typical observation.
    pub unit_weight: f64,
}

pub struct Solution {
    pub coefficients: Vec<f64>,
    /// The likelihood had no maximum, so a pseudo-observation was added.
    pub penalised: bool,
}

/// The solver holds a model on fixed rows, and can fit it to any outcomes.
pub struct Newton<'a> {
    model: Logit<'a>,
    /// How the pseudo-observation is spread over the rows; adds up to one.
    prior_shares: Vec<f64>,
    /// Coefficients that are not aliased. The others stay at zero.
    free: Vec<bool>,
}

/// The log-likelihood with its first two derivatives.
struct Evaluation {
    log_likelihood: f64,
    gradient: Vec<f64>,
    /// For each pair of columns, the triangle of pairs of predictors.
    packed_information: Vec<f64>,
}

impl<'a> Newton<'a> {
    /// `sizes` says how many units each row stands for, and must be positive.
    pub fn new(
        rows: &'a SparseRows,
        categories: usize,
        allowed: Option<Vec<bool>>,
        sizes: &[f64],
    ) -> Self {
        let total: f64 = sizes.iter().sum();
        let prior_shares = sizes.iter().map(|size| size / total).collect();
        let model = Logit::new(rows, categories, Coding::Reference, allowed.map(Into::into));
        let mut solver = Self { free: vec![true; model.coefficients()], model, prior_shares };
        let even = solver.spread(&vec![1.0; categories], |_| 1.0);
        let evaluation = solver.evaluate(&even, &vec![0.0; solver.free.len()]);
        solver.free = solver.factor(&evaluation, COLLINEAR).kept();
        solver
    }

    pub fn allowed(&self) -> Option<&[bool]> {
        self.model.allowed.as_deref()
    }

    pub fn free(&self) -> &[bool] {
        &self.free
    }

    /// Maximum likelihood where it exists, and else the penalised fit.
    pub fn fit(&self, outcomes: Outcomes, start: &[f64], monitor: &Monitor) -> Result<Solution> {
        match self.maximise(outcomes.counts, start, Some(outcomes.unit_weight), monitor)? {
            Some(coefficients) => Ok(Solution { coefficients, penalised: false }),
            None => self.fit_penalised(outcomes, start, monitor),
        }
    }

    /// Fits after adding one typical observation, spread over all rows in the categories' overall
    /// proportions. Unlike a ridge, this does not depend on reference levels or on units of measure.
    pub fn fit_penalised(
        &self,
        outcomes: Outcomes,
        start: &[f64],
        monitor: &Monitor,
    ) -> Result<Solution> {
        let coefficients = self.maximise(&self.augmented(outcomes), start, None, monitor)?;
        Ok(Solution { coefficients: coefficients.ok_or(Error::NoConvergence)?, penalised: true })
    }

    /// The inverse of the negative Hessian of what `solution` maximised.
    pub fn inverse_information(&self, outcomes: Outcomes, solution: &Solution) -> Vec<f64> {
        let evaluation = if solution.penalised {
            self.evaluate(&self.augmented(outcomes), &solution.coefficients)
        } else {
            self.evaluate(outcomes.counts, &solution.coefficients)
        };
        self.factor(&evaluation, NO_INFORMATION).inverse()
    }

    /// Counts that give each row `size(row)`, in the given proportions among its allowed categories.
    fn spread(&self, proportions: &[f64], size: impl Fn(usize) -> f64) -> Vec<f64> {
        let mut counts = proportions.repeat(self.model.rows.height());
        for (count, &allowed) in counts.iter_mut().zip(self.allowed().unwrap_or_default()) {
            *count *= f64::from(allowed);
        }
        for (row, counts) in counts.chunks_mut(self.model.categories).enumerate() {
            let factor = size(row) / counts.iter().sum::<f64>();
            counts.iter_mut().for_each(|count| *count *= factor);
        }
        counts
    }

    /// Returns the counts with the pseudo-observation of the penalised fit added.
    pub fn augmented(&self, outcomes: Outcomes) -> Vec<f64> {
        let mut overall = vec![0.5 * outcomes.unit_weight; self.model.categories];
        outcomes
            .counts
            .chunks(self.model.categories)
            .for_each(|row| add_scaled(&mut overall, 1.0, row));
        let mut counts = self.spread(&overall, |row| outcomes.unit_weight * self.prior_shares[row]);
        add_scaled(&mut counts, 1.0, outcomes.counts);
        counts
    }

    /// Newton's method with step halving. Given the weight of a unit, it watches for signs that no
    /// maximum exists.
    fn maximise(
        &self,
        counts: &[f64],
        start: &[f64],
        watch: Option<f64>,
        monitor: &Monitor,
    ) -> Result<Option<Vec<f64>>> {
        let mut coefficients = start.to_vec();
        let mut current = self.evaluate(counts, &coefficients);
        let rounding = 1e-14 * counts.iter().sum::<f64>();
        for _ in 0..MAX_ITERATIONS {
            monitor.check()?;
            let factor =
                self.factor(&current, if watch.is_some() { 1e-12 } else { NO_INFORMATION });
            let mut step = current.gradient.clone();
            factor.solve(&mut step);
            let (length, gain) = (self.longest_move(&step), dot(&step, &current.gradient));
            if let Some(unit_weight) = watch {
                let separated = length > LONG_STEP && gain < NO_GAIN * unit_weight;
                if separated || factor.kept() != self.free {
                    return Ok(None);
                }
            }
            if length < LAST_STEP || gain < rounding * 1e-8 {
                add_scaled(&mut coefficients, 1.0, &step);
                return Ok(Some(coefficients));
            }
            let floor = current.log_likelihood * (1.0 + 1e-11) - rounding;
            match self.climb(counts, &coefficients, &step, floor) {
                Some(higher) => (coefficients, current) = higher,
                None => break,
            }
        }
        Ok(None)
    }

    /// The first of the whole, half, quarter, ... step that keeps the log-likelihood above `floor`.
    fn climb(
        &self,
        counts: &[f64],
        from: &[f64],
        step: &[f64],
        floor: f64,
    ) -> Option<(Vec<f64>, Evaluation)> {
        (0..MAX_HALVINGS).find_map(|halvings| {
            let mut trial = from.to_vec();
            add_scaled(&mut trial, 0.5_f64.powi(halvings as i32), step);
            let evaluation = self.evaluate(counts, &trial);
            (evaluation.log_likelihood >= floor).then_some((trial, evaluation))
        })
    }

    fn longest_move(&self, step: &[f64]) -> f64 {
        let mut moves = vec![0.0; self.model.categories - 1];
        self.model.rows.rows().fold(0.0, |longest, row| {
            linear_predictors(row.entries(), step, &mut moves);
            moves.iter().fold(longest, |longest, change| change.abs().max(longest))
        })
    }

    /// A row with n units at x adds n x x' (diag(p) - p p') to the information.
    fn evaluate(&self, counts: &[f64], coefficients: &[f64]) -> Evaluation {
        let block = triangle(self.model.predictors());
        let size = triangle(self.model.rows.width) * block;
        let add = |x: Row, n: f64, p: &[f64], sums: &mut [f64]| {
            for (a, b) in (0..p.len()).flat_map(|a| (0..=a).map(move |b| (a, b))) {
                let (weight, sums) = (spread(n, p, a, b), &mut sums[triangle(a) + b..]);
                for (position, (j, x_j)) in x.entries().enumerate() {
                    for (l, x_l) in x.entries().take(position + 1) {
                        sums[(triangle(j) + l) * block] += x_j * x_l * weight;
                    }
                }
            }
        };
        let (Slope { value, gradient }, packed_information) =
            self.model.sweep(Observed::Counts(counts), coefficients, size, add);
        Evaluation { log_likelihood: value, gradient, packed_information }
    }

    fn factor(&self, evaluation: &Evaluation, tolerance: f64) -> Cholesky {
        let predictors = self.model.categories - 1;
        let mut information = Mat::zeros(self.free.len(), self.free.len());
        for column in (0..self.free.len()).filter(|&column| self.free[column]) {
            let (l, b) = (column / predictors, column % predictors);
            let target = information.col_as_slice_mut(column);
            for j in l..self.model.rows.width {
                let pair =
                    &evaluation.packed_information[(triangle(j) + l) * triangle(predictors)..];
                for a in (0..predictors).filter(|a| self.free[j * predictors + a]) {
                    target[j * predictors + a] = pair[triangle(a.max(b)) + a.min(b)];
                }
            }
        }
        Cholesky::new(information, tolerance)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn fit(dense: &[f64], width: usize, counts: &[f64], allowed: Option<Vec<bool>>) -> Solution {
        let rows = SparseRows::from_dense(dense, width);
        let categories = counts.len() / rows.height();
        let model = Newton::new(&rows, categories, allowed, &vec![1.0; rows.height()]);
        let start = vec![0.0; model.free().len()];
        model.fit(Outcomes { counts, unit_weight: 1.0 }, &start, &Monitor::default()).unwrap()
    }

    fn assert_close(found: &[f64], expected: &[f64]) {
        assert!(found.iter().zip(expected).all(|(a, b)| (a - b).abs() < 1e-8), "{found:?}");
    }

    #[test]
    fn a_saturated_model_gives_the_log_odds() {
        let solution = fit(&[1.0, 0.0, 1.0, 1.0], 2, &[10.0, 20.0, 5.0, 4.0, 4.0, 12.0], None);
        assert!(!solution.penalised);
        assert_close(&solution.coefficients, &[2.0, 0.5, 0.5, 6.0].map(f64::ln));
    }

    #[test]
    fn aliased_columns_stay_at_zero() {
        let solution = fit(&[1.0, 2.0, 1.0, 2.0], 2, &[10.0, 20.0, 5.0, 10.0], None);
        assert!(!solution.penalised);
        assert_close(&solution.coefficients, &[2.0_f64.ln(), 0.0]);
    }

    #[test]
    fn separation_adds_one_observation() {
        let solution = fit(&[1.0, 0.0, 0.0, 1.0], 2, &[10.0, 9.0, 20.0, 0.0], None);
        assert!(solution.penalised);
        let added = 0.5 * 9.5 / 40.0;
        assert_close(&solution.coefficients[1..], &[f64::ln(added / (20.5 - added))]);
    }

    #[test]
    fn forbidden_categories_are_not_separation() {
        let allowed = Some(vec![true, true, true, false, true, true]);
        let solution = fit(&[1.0, 0.0, 0.0, 1.0], 2, &[2.0, 4.0, 6.0, 0.0, 3.0, 1.0], allowed);
        assert!(!solution.penalised);
        assert_close(&solution.coefficients, &[2.0, 3.0, 3.0, 1.0].map(f64::ln));
    }
}
