//! Fits a model with random effects, and estimates their variances.
//! Each term has a variance in each predictor.

use std::ops::Range;
use std::sync::Arc;

use super::{Logit, MAX_STEPS, Observed, Sparsity, VarianceSearch};
use crate::ascent::{Ascent, Curvature, Limits, Objective, Slope};
use crate::linalg::add_scaled;
use crate::sparse_cholesky::SparseCholesky;
use crate::{Error, Monitor, Result};

/// A fit usually takes this many rounds. The number serves only to show progress.
pub const USUAL_ROUNDS: usize = 6;

pub struct Mixed<'a> {
    pub model: Logit<'a>,
    pub sparsity: &'a Sparsity,
    /// Coefficients that are not free stay at zero.
    pub free: Vec<bool>,
    /// Each random term is a range of columns.
    pub terms: Vec<Range<usize>>,
}

/// The variances and degrees are those of [`VarianceSearch`]. They come by term, and then by predictor.
pub struct MixedSolution {
    pub coefficients: Vec<f64>,
    pub variances: Vec<f64>,
    pub degrees: Vec<f64>,
}

impl Mixed<'_> {
    fn components(&self) -> Vec<Vec<usize>> {
        let predictors = self.model.predictors();
        let pairs = self.terms.iter().flat_map(|term| (0..predictors).map(move |k| (term, k)));
        pairs.map(|(term, k)| self.model.of_term(term.clone(), k).collect()).collect()
    }

    pub fn set_variances(&mut self, variances: &[f64]) {
        for (term, variances) in self.terms.iter().zip(variances.chunks(self.model.predictors())) {
            for (predictor, variance) in variances.iter().enumerate() {
                self.model.set_precision(term.clone(), predictor, variance.recip());
            }
        }
    }

    fn information(
        &self,
        counts: &[f64],
        coefficients: &[f64],
        monitor: &Monitor,
    ) -> Result<Vec<f64>> {
        self.sparsity.information(&self.model, counts, coefficients, &self.free, monitor)
    }

    /// Factors the negative Hessian.
    pub fn factor(
        &self,
        counts: &[f64],
        coefficients: &[f64],
        monitor: &Monitor,
    ) -> Result<SparseCholesky> {
        self.sparsity.factor(&self.model, &self.information(counts, coefficients, monitor)?)
    }

    /// Fits the coefficients and the variances to the weighted `counts` by row and category.
    pub fn fit(
        &mut self,
        counts: &[f64],
        start: Vec<f64>,
        monitor: &Monitor,
    ) -> Result<MixedSolution> {
        let mut search = VarianceSearch::new(self.components());
        self.set_variances(&search.variances);
        let mut information = self.information(counts, &start, monitor)?;
        let mut factor = Arc::new(self.sparsity.factor(&self.model, &information)?);
        let mut coefficients = start;
        for round in 0..MAX_STEPS {
            coefficients = self.maximise(counts, coefficients, &factor, 1e-3, monitor)?;
            // The probabilities settle long before the variances, so their information is renewed
            // ever more rarely.
            if round.is_power_of_two() {
                information = self.information(counts, &coefficients, monitor)?;
            }
            if round > 0 {
                factor = Arc::new(self.sparsity.factor(&self.model, &information)?);
            }
            let inverse = factor.inverse_diagonal(monitor)?;
            let settled = search.step(&coefficients, &inverse, |sides| factor.solve(sides));
            self.set_variances(&search.variances);
            if settled {
                (round.min(USUAL_ROUNDS - 1)..USUAL_ROUNDS).try_for_each(|_| monitor.step())?;
                let coefficients = self.polish(counts, coefficients, &factor, monitor)?;
                return Ok(MixedSolution {
                    coefficients,
                    variances: search.variances,
                    degrees: search.degrees,
                });
            }
            monitor.expect(usize::from(round + 1 >= USUAL_ROUNDS));
            monitor.step()?;
        }
        Err(Error::NoConvergence)
    }

    /// Maximises over the coefficients until a step promises less than `gain`. The `factor` may be
    /// that of nearby coefficients and variances, because it only guides the steps.
    fn maximise(
        &self,
        counts: &[f64],
        start: Vec<f64>,
        factor: &Arc<SparseCholesky>,
        gain: f64,
        monitor: &Monitor,
    ) -> Result<Vec<f64>> {
        let mut ascent = Ascent::from(start);
        let limits = Limits { gain, steps: 200, steps_per_curvature: usize::MAX };
        ascent.climb(&Guided { mixed: self, counts, factor }, limits, monitor)?;
        Ok(ascent.point)
    }

    /// Climbs until rounding errors hide the gains in the likelihood, and then follows the gradient
    /// alone for two more steps.
    fn polish(
        &self,
        counts: &[f64],
        start: Vec<f64>,
        factor: &Arc<SparseCholesky>,
        monitor: &Monitor,
    ) -> Result<Vec<f64>> {
        let visible_gain = 1e-13 * counts.iter().sum::<f64>();
        let mut coefficients = self.maximise(counts, start, factor, visible_gain, monitor)?;
        for _ in 0..2 {
            let mut step = Guided { mixed: self, counts, factor }.slope(&coefficients).gradient;
            factor.solve(&mut step);
            add_scaled(&mut coefficients, 1.0, &step);
        }
        Ok(coefficients)
    }
}

/// The penalised likelihood, with a given factor as its curvature.
struct Guided<'a> {
    mixed: &'a Mixed<'a>,
    counts: &'a [f64],
    factor: &'a Arc<SparseCholesky>,
}

impl Objective for Guided<'_> {
    fn slope(&self, point: &[f64]) -> Slope {
        let mut slope = self.mixed.model.slope(Observed::Counts(self.counts), point);
        let free = self.mixed.free.iter();
        slope.gradient.iter_mut().zip(free).for_each(|(entry, &free)| *entry *= f64::from(free));
        slope
    }

    fn curvature(&self, _: &[f64]) -> Curvature {
        let factor = Arc::clone(self.factor);
        Arc::new(move |vector| factor.solve(vector))
    }
}
