//! Fits the coefficients, and the variances of the effects.
//!
//! A component is the effects u of one term in one predictor, which share the prior variance s. For
//! a term of m variables, s is the fixed point of Fellner and Schall's update with a weak prior:
//!
//! s = (sum of u^2 + PRIOR_SQUARES / PRIOR_DECAY^(m - 1)) / (degrees + PRIOR_DEGREES).
//!
//! The degrees of freedom are the expected sum of u^2 over s, and come from fits to simulated data.
//! Each round solves one system: its first lane has a Newton step for the real data, and the other
//! lanes refine those fits. The simulated draws are the same in every round, so the rounds converge.
//!
//! Units in clusters give less information than their number says. So a component's precision is its
//! design effect over s.

use super::noise::simulated_mean;
use super::preconditioner::Information;
use super::system::{System, Workspace};
use super::{Dependence, Mixed};
use crate::lanes::{LANES, Lanes, Value};
use crate::linalg::{add_scaled, dot};
use crate::random::{Purpose, Seed, Stream};
use crate::{Error, Monitor, Result};

/// These constants keep a variance off zero, where its effects could never move again. A large
/// programme has hundreds of terms of many variables, so their priors must be the smaller ones.
const PRIOR_SQUARES: f64 = 0.02;
const PRIOR_DECAY: f64 = 6.0;
const PRIOR_DEGREES: f64 = 0.5;
/// A fit usually takes at most this many rounds. The number serves only to show progress.
pub const USUAL_ROUNDS: usize = 16;
const MAX_ROUNDS: usize = 200;
/// The variances are final when each is within this many standard errors of its fixed point.
const SETTLED: f64 = 0.2;
/// The correlations are final when no design effect changes by more than this share.
const SETTLED_EFFECT: f64 = 0.01;
/// A round reduces the residuals of its system to this share.
const ROUND_TOLERANCE: f64 = 0.1;

/// The variances and precisions come by term, and then by predictor.
#[derive(Clone)]
pub struct Estimates {
    pub variances: Vec<f64>,
    pub precisions: Vec<f64>,
    /// Each predictor has one of these.
    pub dependence: Vec<Dependence>,
}

pub struct Solution {
    /// These are the changes in the fixed coefficients since the start.
    pub fixed: Vec<f64>,
    /// Each cell of the tables has its sum of effects in every predictor.
    pub cells: Vec<f64>,
    pub estimates: Estimates,
    /// Each component has this effective number of parameters. An effect that follows its own data
    /// counts as one, and an effect that is shrunk to zero as none.
    pub degrees: Vec<f64>,
}

/// This is the state of the search for one component's variance.
#[derive(Clone, Copy)]
struct Search {
    prior_squares: f64,
    last_step: f64,
    /// Fellner and Schall's update creeps for weak effects, so its step is multiplied by this.
    boost: f64,
}

/// These sums run over the cells of one component.
#[derive(Clone, Copy, Default)]
struct ComponentSums {
    squares: f64,
    degrees: f64,
    /// A cell's weight is the share of its own data in its effect, if there were no other terms.
    weights: f64,
    squared_weights: f64,
}

impl Search {
    /// Returns the factor by which the `variance` changes, and its distance from the fixed point in
    /// standard errors.
    fn step(&mut self, variance: f64, sums: ComponentSums) -> (f64, f64) {
        let wanted = (sums.squares + self.prior_squares) / variance;
        let degrees = sums.degrees + PRIOR_DEGREES;
        let cells = (sums.weights.powi(2) / sums.squared_weights).max(1.0);
        let information = (sums.degrees.powi(2) / cells + PRIOR_DEGREES).min(degrees);
        let step = (wanted / degrees).ln();
        self.boost *= if step * self.last_step > 0.0 { 2.0 } else { 0.25 };
        self.boost = self.boost.clamp(1.0, degrees / information);
        self.last_step = step;
        let longest = step.abs().clamp(1.0, 3.0);
        let distance = (wanted - degrees).abs() / (2.0 * information).sqrt();
        ((self.boost * step).clamp(-longest, longest).exp(), distance)
    }
}

impl Mixed<'_> {
    pub fn fit(&mut self, monitor: &Monitor) -> Result<Solution> {
        let width = self.keys.len();
        let search = |variables: usize| {
            let prior_squares = PRIOR_SQUARES / PRIOR_DECAY.powi(variables as i32 - 1);
            vec![Search { prior_squares, last_step: 0.0, boost: 1.0 }; width]
        };
        let mut searches: Vec<Search> = self.nesting.terms.iter().flat_map(|term| search(term.variables)).collect();
        let mut estimates = self.independent(searches.iter().map(|x| x.prior_squares / PRIOR_DEGREES).collect());
        let pairs = self.pair_ratios();
        let mut coefficients = vec![0.0; self.matrix.columns() * width];
        let mut fits = vec![Lanes::default(); coefficients.len()];
        let mut work = Workspace::new(self);
        if self.has_groups() {
            self.update_shares(&fits, &mut estimates.dependence);
        }
        estimates.update_precisions(&pairs);
        let mut information = Information::new(self, &self.precisions(&estimates.precisions), monitor)?;
        for round in 0..MAX_ROUNDS {
            let precisions = self.precisions(&estimates.precisions);
            // The chances settle long before the variances, so their information is seldom renewed.
            if [2, 6, 20].contains(&round) {
                information = Information::new(self, &precisions, monitor)?;
            }
            let preconditioner = information.preconditioner(&precisions, &self.free, monitor)?;
            let gradient = self.gradient(&coefficients, &precisions);
            let system = System { mixed: self, precisions: &precisions, preconditioner: &preconditioner };
            system.refine(&estimates, &gradient, &mut fits, &mut work, monitor)?;
            let step: Vec<f64> = fits.iter_mut().map(|fit| std::mem::take(&mut fit.0[0]).into()).collect();
            self.climb(&mut coefficients, &step, &precisions);

            let sums = self.component_sums(&coefficients, &fits, &information.diagonal, &estimates);
            let before = estimates.clone();
            if self.has_groups() {
                self.update_shares(&self.errors_of(&fits, &estimates.variances), &mut estimates.dependence);
            }
            let mut farthest = 0.0_f64;
            for ((search, variance), &sums) in searches.iter_mut().zip(&mut estimates.variances).zip(&sums) {
                let (factor, distance) = search.step(*variance, sums);
                *variance *= factor;
                farthest = farthest.max(distance / SETTLED);
            }
            estimates.update_precisions(&pairs);
            farthest = farthest.max(estimates.change_in_design_effects(&before) / SETTLED_EFFECT);
            // Terms that can stand in for each other trade variance slowly, which alters no table. So
            // the demands are eased as the rounds go on.
            if round > 1 && farthest < 1.0 + (round as f64 / 10.0).powi(2) {
                (round.min(USUAL_ROUNDS)..USUAL_ROUNDS).try_for_each(|_| monitor.step())?;
                self.maximise(&mut coefficients, (&before, &information), &mut work, monitor)?;
                let shifts = self.leave_out_shifts(&self.errors_of(&fits, &before.variances), &before.dependence);
                let degrees = sums.iter().map(|own| own.degrees).collect();
                return Ok(self.solution((&coefficients, &shifts), before, degrees));
            }
            if round < USUAL_ROUNDS {
                monitor.step()?;
            }
            self.rescale_fits(&mut fits, &before.variances, &estimates.variances, &sums);
        }
        Err(Error::NoConvergence)
    }

    /// Completes the estimates of a model that was fitted with these `variances` as if its units were
    /// independent, and whose linear predictors are those of the observations.
    pub fn with_dependence(&self, variances: Vec<f64>, monitor: &Monitor) -> Result<Estimates> {
        const ROUNDS: usize = 6;
        let mut estimates = self.independent(variances);
        if !self.has_groups() {
            return Ok(estimates);
        }
        let precisions = self.precisions(&estimates.precisions);
        let information = Information::new(self, &precisions, monitor)?;
        let preconditioner = information.preconditioner(&precisions, &self.free, monitor)?;
        let system = System { mixed: self, precisions: &precisions, preconditioner: &preconditioner };
        let (mut fits, mut work) = (vec![Lanes::default(); precisions.len()], Workspace::new(self));
        for _ in 0..ROUNDS {
            system.refine(&estimates, &vec![0.0; fits.len()], &mut fits, &mut work, monitor)?;
            self.update_shares(&self.errors_of(&fits, &estimates.variances), &mut estimates.dependence);
        }
        Ok(estimates)
    }

    fn independent(&self, variances: Vec<f64>) -> Estimates {
        let dependence = |k| Dependence { dispersion: self.dispersion(k), shares: Default::default() };
        Estimates {
            precisions: variances.iter().map(|variance| variance.recip()).collect(),
            variances,
            dependence: (0..self.keys.len()).map(dependence).collect(),
        }
    }

    /// Returns each predictor's stream for the simulated effects or the simulated noise. They do not
    /// depend on the user's seed, so neither does the fit.
    fn fixed_streams(&self, number: u64) -> Vec<Stream> {
        self.keys.iter().map(|&key| Seed(number).stream(Purpose::Shrinkage, key)).collect()
    }

    /// Calls `visit(coefficient, component)` for every effect.
    fn for_each_effect(&self, mut visit: impl FnMut(usize, usize)) {
        let width = self.keys.len();
        for (number, term) in self.matrix.nesting.terms.iter().enumerate() {
            for cell in term.cells.clone() {
                (0..width).for_each(|k| visit(self.free.len() + cell * width + k, number * width + k));
            }
        }
    }

    /// Returns the `fits` to the simulated data, less the effects behind those data.
    fn errors_of(&self, fits: &[Lanes], variances: &[f64]) -> Vec<Lanes> {
        let (mut errors, mut streams) = (fits.to_vec(), self.fixed_streams(0));
        let deviations: Vec<f64> = variances.iter().map(|variance| -variance.sqrt()).collect();
        let keys: Vec<usize> = (0..variances.len()).map(|component| component % streams.len()).collect();
        self.for_each_effect(|j, component| {
            errors[j] += Lanes::signs(&mut streams[keys[component]]).times(deviations[component]);
        });
        errors
    }

    fn component_sums(
        &self,
        coefficients: &[f64],
        fits: &[Lanes],
        diagonal: &[f64],
        estimates: &Estimates,
    ) -> Vec<ComponentSums> {
        let mut all = vec![ComponentSums::default(); estimates.variances.len()];
        let mut squares = vec![Lanes::<f64>::default(); all.len()];
        self.for_each_effect(|j, component| {
            let weight = diagonal[j] / (diagonal[j] + estimates.precisions[component]);
            let sums = &mut all[component];
            sums.squares += coefficients[j].powi(2);
            sums.weights += weight;
            sums.squared_weights += weight * weight;
            squares[component] += (fits[j] * fits[j]).widened();
        });
        for ((sums, squares), variance) in all.iter_mut().zip(squares).zip(&estimates.variances) {
            sums.degrees = simulated_mean(squares) / variance;
        }
        all
    }

    /// Carries the `fits` over to new variances, as a start for the next round. A fitted effect is in
    /// proportion to its variance if it is weak, and to the root of that if it is strong.
    fn rescale_fits(&self, fits: &mut [Lanes], before: &[f64], after: &[f64], sums: &[ComponentSums]) {
        let factor = |component: usize| {
            let strength = (sums[component].degrees / sums[component].weights).min(1.0);
            (after[component] / before[component]).powf(1.0 - strength / 2.0)
        };
        let factors: Vec<f64> = (0..sums.len()).map(factor).collect();
        self.for_each_effect(|j, component| fits[j] = fits[j].times(factors[component]));
    }

    fn gradient(&self, coefficients: &[f64], precisions: &[f64]) -> Vec<f64> {
        let mut gradient = self.matrix.transposed_times(|row, k| self.likelihood.residual(row, k));
        for ((slope, precision), x) in gradient.iter_mut().zip(precisions).zip(coefficients) {
            *slope -= precision * x;
        }
        gradient
    }

    /// Takes the first of the whole, half, quarter, ... `step` that does not lower the penalised
    /// likelihood.
    fn climb(&mut self, coefficients: &mut [f64], step: &[f64], precisions: &[f64]) {
        const MAX_HALVINGS: usize = 30;
        let penalty = |length: f64| {
            let moved = coefficients.iter().zip(step).map(|(x, step)| x + length * step);
            moved.zip(precisions).map(|(x, precision)| 0.5 * precision * x * x).sum::<f64>()
        };
        let floor = (self.likelihood.value - penalty(0.0)) * (1.0 + 1e-11);
        let (changes, mut length) = (self.matrix.times(step), 1.0);
        self.likelihood.shift(&changes, length);
        for _ in 0..MAX_HALVINGS {
            if self.likelihood.value - penalty(length) >= floor {
                break;
            }
            length /= 2.0;
            self.likelihood.shift(&changes, -length);
        }
        add_scaled(coefficients, length, step);
    }

    /// Takes Newton steps with the final variances. A small model is solved almost to the last digit,
    /// and the largest to a small share of a standard error.
    fn maximise(
        &mut self,
        coefficients: &mut [f64],
        (estimates, information): (&Estimates, &Information),
        work: &mut Workspace,
        monitor: &Monitor,
    ) -> Result<()> {
        let precisions = self.precisions(&estimates.precisions);
        let preconditioner = information.preconditioner(&precisions, &self.free, monitor)?;
        let least_gain = (1e-5 * self.matrix.lookups() as f64).powi(4).clamp(1e-10, 1.0);
        for _ in 0..MAX_ROUNDS {
            let gradient = self.gradient(coefficients, &precisions);
            for (side, &slope) in work.residual.iter_mut().zip(&gradient) {
                *side = Lanes([slope as f32; LANES]);
            }
            let mut solved = vec![Lanes::default(); gradient.len()];
            let system = System { mixed: self, precisions: &precisions, preconditioner: &preconditioner };
            system.solve(work, &mut solved, 0.02, monitor)?;
            let step: Vec<f64> = solved.iter().map(|step| step.0[0].into()).collect();
            self.climb(coefficients, &step, &precisions);
            if dot(&step, &gradient) < least_gain {
                return Ok(());
            }
        }
        Err(Error::NoConvergence)
    }

    /// Every row lies in one cell of the first table, so those cells take the predictors' `shifts`.
    fn solution(&self, (coefficients, shifts): (&[f64], &[f64]), estimates: Estimates, degrees: Vec<f64>) -> Solution {
        let (fixed, effects) = coefficients.split_at(self.free.len());
        let mut all = vec![0.0; self.nesting.cells() * self.keys.len()];
        self.matrix.place_effects(effects, &mut all);
        let mut cells = self.nesting.table_sums(all, self.keys.len());
        let first_table = self.nesting.tables().next().map_or(0, |(_, table)| table.cells.len());
        cells.chunks_mut(shifts.len()).take(first_table).for_each(|cell| add_scaled(cell, 1.0, shifts));
        Solution { fixed: self.matrix.unscaled(fixed), cells, estimates, degrees }
    }
}

impl System<'_> {
    /// Brings the `fits` nearer to H^-1 X'(WXu + e) for the simulated effects u and noise e. The first
    /// lane must be zero, and becomes H^-1 times the `gradient`.
    fn refine(
        &self,
        estimates: &Estimates,
        gradient: &[f64],
        fits: &mut [Lanes],
        work: &mut Workspace,
        monitor: &Monitor,
    ) -> Result<()> {
        let mixed = self.mixed;
        let mut shortfall = mixed.errors_of(fits, &estimates.variances);
        shortfall.iter_mut().for_each(|error| *error = error.times(-1.0));
        mixed.add_information(&shortfall, work);
        mixed.add_noise(&estimates.dependence, &mut mixed.fixed_streams(1), work);
        work.set_side_from_rows(mixed);
        for (j, side) in work.residual.iter_mut().enumerate() {
            *side += fits[j].times(-self.precisions[j]);
            side.0[0] = gradient[j] as f32;
        }
        self.solve(work, fits, ROUND_TOLERANCE, monitor)
    }
}

impl Estimates {
    fn update_precisions(&mut self, pairs: &[[f64; 2]]) {
        let effects = pairs.iter().flat_map(|&pairs| self.dependence.iter().map(move |x| x.design_effect(pairs)));
        self.precisions = effects.zip(&self.variances).map(|(effect, variance)| effect / variance).collect();
    }

    fn change_in_design_effects(&self, before: &Self) -> f64 {
        let effect = |of: &Self, component: usize| of.precisions[component] * of.variances[component];
        let change = |component| (effect(self, component) / effect(before, component)).ln().abs();
        (0..self.variances.len()).map(change).fold(0.0, f64::max)
    }
}
