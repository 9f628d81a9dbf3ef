//! Fits the coefficients and the variances of the effects, in rounds.
//!
//! A round takes one Newton step in the coefficients, refines the fits to simulated data, and from
//! those updates the variances and the correlations. Units in clusters give less information than their
//! number says, so the precision of a term's effects is its design effect over their variance.

use super::preconditioner::{Information, Preconditioner};
use super::probes::Probes;
use super::search::Search;
use super::system::{System, Workspace};
use super::{Dependence, Mixed};
use crate::lanes::{LANES, Lanes};
use crate::linalg::{add_scaled, dot};
use crate::{Error, Monitor, Result};

/// A fit usually takes at most this many rounds. The number serves only to show progress.
pub const USUAL_ROUNDS: usize = 16;
const MAX_ROUNDS: usize = 200;
/// The variances are final when each is within this many standard errors of its fixed point.
const SETTLED: f64 = 0.2;
/// The correlations are final when no design effect changes by more than this share.
const SETTLED_EFFECT: f64 = 0.01;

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
    /// Each term and predictor has this effective number of parameters. An effect that follows its own data
    /// counts as one, and an effect that is shrunk to zero as none.
    pub degrees: Vec<f64>,
}

impl Mixed<'_> {
    pub fn fit(&mut self, monitor: &Monitor) -> Result<Solution> {
        let (width, pairs) = (self.keys.len(), self.pair_ratios(monitor)?);
        let orders = || self.nesting.terms.iter().map(|term| term.variables);
        let search =
            |order: usize| Search::new(order, orders().filter(|&other| other == order).count());
        let mut searches: Vec<Search> =
            orders().flat_map(|order| vec![search(order); width]).collect();
        let mut estimates =
            Estimates::independent(width, searches.iter().map(Search::start).collect());
        let mut coefficients = vec![0.0; self.matrix.columns() * width];
        let (mut probes, mut work) = (Probes::new(self), Workspace::new(self));
        self.update_dependence(
            || vec![Lanes::default(); coefficients.len()],
            &mut estimates.dependence,
        );
        estimates.update_precisions(&pairs);
        let mut information =
            Information::new(self, &self.precisions(&estimates.precisions), monitor)?;
        for round in 0..MAX_ROUNDS {
            let precisions = self.precisions(&estimates.precisions);
            // The chances settle long before the variances, so their information is seldom renewed.
            if [2, 10, 30].contains(&round) {
                information = Information::new(self, &precisions, monitor)?;
            }
            let preconditioner = information.preconditioner(&precisions, &self.free, monitor)?;
            let system =
                System { mixed: self, precisions: &precisions, preconditioner: &preconditioner };
            let gradient = self.gradient(&coefficients, &precisions);
            let step = probes.refine((&system, &estimates), &gradient, &mut work, monitor)?;
            self.climb(&mut coefficients, &step, &precisions);

            let sums =
                probes.component_sums((self, &estimates), &coefficients, &information.diagonal);
            let steps = searches.iter_mut().zip(&estimates.variances).zip(&sums);
            let (factors, distances): (Vec<f64>, Vec<f64>) =
                steps.map(|((search, &variance), &sums)| search.step(variance, sums)).unzip();
            let mut next = estimates.clone();
            next.variances
                .iter_mut()
                .zip(&factors)
                .for_each(|(variance, factor)| *variance *= factor);
            self.update_dependence(
                || probes.errors(self, &estimates.variances),
                &mut next.dependence,
            );
            next.update_precisions(&pairs);

            // Terms that can stand in for each other trade variance slowly, which alters no table. So
            // the demands are eased as the rounds go on.
            let slack = 1.0 + (round as f64 / 10.0).powi(2);
            let is_settled = distances.iter().all(|&distance| distance < slack * SETTLED)
                && next.change_in_design_effects(&estimates) < slack * SETTLED_EFFECT;
            if round > 1 && is_settled {
                (round..USUAL_ROUNDS).try_for_each(|_| monitor.step())?;
                self.maximise(&mut coefficients, &precisions, &preconditioner, &mut work, monitor)?;
                let shifts = self.leave_out_shifts(
                    &probes.errors(self, &estimates.variances),
                    &estimates.dependence,
                );
                let degrees = sums.iter().map(|own| own.degrees).collect();
                return Ok(self.solution((&coefficients, &shifts), estimates, degrees));
            }
            if round < USUAL_ROUNDS {
                monitor.step()?;
            }
            probes.rescale(self, &factors, &sums);
            estimates = next;
        }
        Err(Error::NoConvergence)
    }

    /// Completes the estimates of a model that was fitted with these `variances` as if its units were
    /// independent, and whose linear predictors are those of the observations.
    pub fn with_dependence(&self, variances: Vec<f64>, monitor: &Monitor) -> Result<Estimates> {
        const ROUNDS: usize = 6;
        let mut estimates = Estimates::independent(self.keys.len(), variances);
        if !self.has_groups() && self.has_equal_weights() {
            return Ok(estimates);
        }
        let precisions = self.precisions(&estimates.precisions);
        let information = Information::new(self, &precisions, monitor)?;
        let preconditioner = information.preconditioner(&precisions, &self.free, monitor)?;
        let system =
            System { mixed: self, precisions: &precisions, preconditioner: &preconditioner };
        let (mut probes, mut work) = (Probes::new(self), Workspace::new(self));
        for _ in 0..ROUNDS {
            probes.refine(
                (&system, &estimates),
                &vec![0.0; precisions.len()],
                &mut work,
                monitor,
            )?;
            self.update_dependence(
                || probes.errors(self, &estimates.variances),
                &mut estimates.dependence,
            );
        }
        Ok(estimates)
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
        precisions: &[f64],
        preconditioner: &Preconditioner,
        work: &mut Workspace,
        monitor: &Monitor,
    ) -> Result<()> {
        let least_gain = (2e-6 * self.matrix.lookups() as f64).powi(4).clamp(1e-10, 1.0);
        for _ in 0..MAX_ROUNDS {
            let gradient = self.gradient(coefficients, precisions);
            for (side, &slope) in work.residual.iter_mut().zip(&gradient) {
                *side = Lanes([slope as f32; LANES]);
            }
            let mut solved = vec![Lanes::default(); gradient.len()];
            let system = System { mixed: self, precisions, preconditioner };
            system.solve(work, &mut solved, 0.02, monitor)?;
            let step: Vec<f64> = solved.iter().map(|step| step.0[0].into()).collect();
            self.climb(coefficients, &step, precisions);
            if dot(&step, &gradient) < least_gain {
                return Ok(());
            }
        }
        Err(Error::NoConvergence)
    }

    /// Every row's entries in the first table add up to one, so its cells take the predictors' `shifts`.
    fn solution(
        &self,
        (coefficients, shifts): (&[f64], &[f64]),
        estimates: Estimates,
        degrees: Vec<f64>,
    ) -> Solution {
        let (fixed, effects) = coefficients.split_at(self.free.len());
        let mut all = vec![0.0; self.nesting.cells() * self.keys.len()];
        self.matrix.place_effects(effects, &mut all);
        let mut cells = self.nesting.table_sums(all, self.keys.len());
        let first_table = self.nesting.tables().next().map_or(0, |(_, table)| table.cells.len());
        cells
            .chunks_mut(shifts.len())
            .take(first_table)
            .for_each(|cell| add_scaled(cell, 1.0, shifts));
        Solution { fixed: self.matrix.unscaled(fixed), cells, estimates, degrees }
    }
}

impl Estimates {
    fn independent(predictors: usize, variances: Vec<f64>) -> Self {
        Self {
            precisions: variances.iter().map(|variance| variance.recip()).collect(),
            variances,
            dependence: vec![Dependence { dispersion: 1.0, shares: [0.0; 2] }; predictors],
        }
    }

    fn update_precisions(&mut self, pairs: &[[f64; 2]]) {
        let effects = pairs
            .iter()
            .flat_map(|&pairs| self.dependence.iter().map(move |x| x.design_effect(pairs)));
        self.precisions =
            effects.zip(&self.variances).map(|(effect, variance)| effect / variance).collect();
    }

    fn change_in_design_effects(&self, before: &Self) -> f64 {
        let effect =
            |of: &Self, component: usize| of.precisions[component] * of.variances[component];
        let change = |component| (effect(self, component) / effect(before, component)).ln().abs();
        (0..self.variances.len()).map(change).fold(0.0, f64::max)
    }
}
