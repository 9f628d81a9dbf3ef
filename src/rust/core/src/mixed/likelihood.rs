//! The likelihood of the rows, as a function of their linear predictors.

use crate::lanes::{Lanes, Value};
use crate::regression::softmax;

pub(super) struct Likelihood {
    /// This is the number of predictors.
    width: usize,
    counts: Vec<f64>,
    allowed: Option<Vec<bool>>,
    /// Each row has the sum of its counts.
    pub sizes: Vec<f64>,
    /// Each row has its linear predictors, and the chances of the outcomes that have a predictor.
    predictors: Vec<f64>,
    chances: Vec<f64>,
    /// This is the log-likelihood at those predictors.
    pub value: f64,
}

impl Likelihood {
    pub fn new(
        width: usize,
        counts: Vec<f64>,
        allowed: Option<Vec<bool>>,
        predictors: Vec<f64>,
    ) -> Self {
        let sizes = counts.chunks(width.max(2)).map(|own| own.iter().sum()).collect();
        let chances = vec![0.0; predictors.len()];
        let mut likelihood =
            Self { width, counts, allowed, sizes, predictors, chances, value: 0.0 };
        likelihood.evaluate();
        likelihood
    }

    /// Adds `length` times the `changes` to the linear predictors.
    pub fn shift(&mut self, changes: &[f64], length: f64) {
        crate::linalg::add_scaled(&mut self.predictors, length, changes);
        self.evaluate();
    }

    fn evaluate(&mut self) {
        let (width, outcomes) = (self.width, self.width.max(2));
        let mut scores = vec![0.0; outcomes];
        self.value = 0.0;
        for (row, counts) in self.counts.chunks(outcomes).enumerate() {
            scores[0] = 0.0;
            scores[outcomes - width..].copy_from_slice(&self.predictors[row * width..][..width]);
            let allowed = self.allowed.as_ref().map(|all| &all[row * outcomes..][..outcomes]);
            self.value += crate::linalg::dot(counts, &scores);
            self.value -= self.sizes[row] * softmax(&mut scores, allowed);
            self.chances[row * width..][..width].copy_from_slice(&scores[outcomes - width..]);
        }
    }

    /// Returns the outcome that a predictor is about.
    pub fn outcome(&self, predictor: usize) -> usize {
        predictor + usize::from(self.width == 1)
    }

    #[inline(always)]
    pub fn chance(&self, row: usize, predictor: usize) -> f64 {
        self.chances[row * self.width + predictor]
    }

    /// Returns the variance of the indicator of a predictor's outcome.
    #[inline(always)]
    pub fn variance(&self, row: usize, predictor: usize) -> f64 {
        self.chance(row, predictor) * (1.0 - self.chance(row, predictor))
    }

    /// Returns one unit's information on a predictor, where several predictors count as independent.
    pub fn curvature(&self, row: usize, predictor: usize) -> f64 {
        if self.width == 1 { self.variance(row, predictor) } else { self.chance(row, predictor) }
    }

    /// Returns a row's count of a predictor's outcome, less the expected one.
    pub fn residual(&self, row: usize, predictor: usize) -> f64 {
        self.counts[row * self.width.max(2) + self.outcome(predictor)]
            - self.sizes[row] * self.chance(row, predictor)
    }

    /// Multiplies a row's `values` by `factor` times the covariance matrix of one unit's outcomes,
    /// which is diag(p) - p p'.
    #[inline(always)]
    pub fn times_covariance(&self, row: usize, factor: f64, values: &mut [Lanes]) {
        let chances = &self.chances[row * values.len()..][..values.len()];
        if let ([value], [p]) = (&mut *values, chances) {
            *value = value.times(factor * p * (1.0 - p));
            return;
        }
        let mut mean = Lanes::default();
        for (value, &p) in values.iter().zip(chances) {
            mean += value.times(p);
        }
        for (value, &p) in values.iter_mut().zip(chances) {
            *value = (*value - mean).times(factor * p);
        }
    }

    /// Multiplies a row's `values` by a square root of that covariance matrix.
    #[inline(always)]
    pub fn times_root(&self, row: usize, values: &mut [Lanes]) {
        let chances = &self.chances[row * values.len()..][..values.len()];
        if let ([value], [p]) = (&mut *values, chances) {
            *value = value.times((p * (1.0 - p)).sqrt());
            return;
        }
        let mut sum = Lanes::default();
        for (value, &p) in values.iter_mut().zip(chances) {
            *value = value.times(p.sqrt());
            sum += *value;
        }
        for (value, &p) in values.iter_mut().zip(chances) {
            *value = *value - sum.times(p);
        }
    }
}
