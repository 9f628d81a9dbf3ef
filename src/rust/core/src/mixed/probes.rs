//! Fits to simulated data, which show how much of the effects and of the residuals a fit takes up.
//!
//! The simulated effects u and noise e are the same in every round of the fit, apart from their scale.
//! So each round need only refine the fits of the last, and the rounds converge. The first lane of a
//! block is kept free for a Newton step on the real data, which then costs nothing.

use super::dependence::simulated_mean;
use super::search::ComponentSums;
use super::system::{System, Workspace};
use super::{Estimates, Mixed};
use crate::lanes::{Lanes, Value};
use crate::random::{Purpose, Seed, Stream};
use crate::{Monitor, Result};

/// A round reduces the residuals of its systems to this share.
const TOLERANCE: f64 = 0.1;
/// One block of probes leaves a variance with a simulation error of a quarter of its standard error. A
/// small model gets more blocks, as long as a product with the Hessian takes this many lookups in all.
const CHEAP_LOOKUPS: usize = 200_000;
const MAX_BLOCKS: usize = 8;

/// Each block has an approximation of H^-1 X'(WXu + e).
pub(super) struct Probes {
    blocks: Vec<Vec<Lanes>>,
}

impl Probes {
    pub fn new(mixed: &Mixed) -> Self {
        let (matrix, width) = (&mixed.matrix, mixed.keys.len());
        let cost = (matrix.lookups() + 10 * matrix.columns()) * width.max(2);
        let count = (CHEAP_LOOKUPS / cost.max(1)).clamp(1, MAX_BLOCKS);
        Self { blocks: vec![vec![Lanes::default(); matrix.columns() * width]; count] }
    }

    /// Brings the fits nearer to those of this `system`, and returns H^-1 times the `gradient`.
    pub fn refine(
        &mut self,
        (system, estimates): (&System, &Estimates),
        gradient: &[f64],
        work: &mut Workspace,
        monitor: &Monitor,
    ) -> Result<Vec<f64>> {
        let (mixed, mut step) = (system.mixed, Vec::new());
        for block in 0..self.blocks.len() {
            let mut shortfall = self.errors_in(block, mixed, &estimates.variances);
            shortfall.iter_mut().for_each(|error| *error = error.times(-1.0));
            mixed.add_information(&shortfall, work);
            mixed.add_noise(&estimates.dependence, &mut streams(mixed, 2 * block + 1), work);
            work.set_side_from_rows(mixed);
            let fits = &mut self.blocks[block];
            for (j, side) in work.residual.iter_mut().enumerate() {
                *side += fits[j].times(-system.precisions[j]);
                side.0[0] = gradient[j] as f32;
            }
            system.solve(work, fits, TOLERANCE, monitor)?;
            step = fits.iter_mut().map(|fit| std::mem::take(&mut fit.0[0]).into()).collect();
        }
        Ok(step)
    }

    /// Returns the fits of the first block, less the effects behind their data.
    pub fn errors(&self, mixed: &Mixed, variances: &[f64]) -> Vec<Lanes> {
        self.errors_in(0, mixed, variances)
    }

    fn errors_in(&self, block: usize, mixed: &Mixed, variances: &[f64]) -> Vec<Lanes> {
        let (mut errors, mut streams) = (self.blocks[block].clone(), streams(mixed, 2 * block));
        let deviations: Vec<f64> = variances.iter().map(|variance| -variance.sqrt()).collect();
        for_each_effect(mixed, |j, component, predictor| {
            errors[j] += Lanes::signs(&mut streams[predictor]).times(deviations[component]);
        });
        errors
    }

    /// Returns each component's sums, for the real `coefficients`. `diagonal` is that of X'WX.
    pub fn component_sums(
        &self,
        (mixed, estimates): (&Mixed, &Estimates),
        coefficients: &[f64],
        diagonal: &[f64],
    ) -> Vec<ComponentSums> {
        let mut all = vec![ComponentSums::default(); estimates.variances.len()];
        let mut squares = vec![Lanes::<f64>::default(); all.len()];
        for_each_effect(mixed, |j, component, _| {
            let weight = diagonal[j] / (diagonal[j] + estimates.precisions[component]);
            let sums = &mut all[component];
            sums.squares += coefficients[j].powi(2);
            sums.weights += weight;
            sums.squared_weights += weight * weight;
            self.blocks.iter().for_each(|fits| squares[component] += (fits[j] * fits[j]).widened());
        });
        for ((sums, squares), variance) in all.iter_mut().zip(squares).zip(&estimates.variances) {
            sums.degrees = simulated_mean(squares) / self.blocks.len() as f64 / variance;
        }
        all
    }

    /// Carries the fits over to variances that are so many `times` as large. A fitted effect is in
    /// proportion to its variance if it is weak, and to the root of that if it is strong.
    pub fn rescale(&mut self, mixed: &Mixed, times: &[f64], sums: &[ComponentSums]) {
        let factor = |(times, sums): (&f64, &ComponentSums)| {
            times.powf(1.0 - (sums.degrees / sums.weights).min(1.0) / 2.0)
        };
        let factors: Vec<f64> = times.iter().zip(sums).map(factor).collect();
        for fits in &mut self.blocks {
            for_each_effect(mixed, |j, component, _| fits[j] = fits[j].times(factors[component]));
        }
    }
}

/// Returns a stream for each predictor. They do not depend on the user's seed, so neither does the fit.
fn streams(mixed: &Mixed, number: usize) -> Vec<Stream> {
    mixed.keys.iter().map(|&key| Seed(number as u64).stream(Purpose::Shrinkage, key)).collect()
}

/// Calls `visit(coefficient, component, predictor)` for every effect.
fn for_each_effect(mixed: &Mixed, mut visit: impl FnMut(usize, usize, usize)) {
    let (first, width) = (mixed.free.len(), mixed.keys.len());
    for (number, term) in mixed.matrix.nesting.terms.iter().enumerate() {
        for cell in term.cells.clone() {
            (0..width).for_each(|k| visit(first + cell * width + k, number * width + k, k));
        }
    }
}
