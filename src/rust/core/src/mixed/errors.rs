//! Simulates the errors of a fitted model's coefficients, as H^-1 (X'e - Pu).

use super::preconditioner::{Information, Preconditioner};
use super::search::posterior_factor;
use super::system::{System, Workspace};
use super::{Estimates, Mixed};
use crate::lanes::{Lanes, Value};
use crate::random::{Purpose, Seed, Stream};
use crate::{Monitor, Result};

/// The residuals of a replicate's system are reduced to this share.
const TOLERANCE: f64 = 0.01;

/// A term of one variable with this many sampled cells is simulated with the posterior mean of its variance.
/// With fewer cells that mean would follow the prior's long tail.
const MANY_CELLS: usize = 30;

/// These are the errors in one block of replicates. Each column has a value for every predictor.
pub struct Errors {
    pub fixed: Vec<Lanes<f64>>,
    /// Each cell of the tables has the error in its sum of effects.
    pub cells: Vec<Lanes>,
    /// Each predictor has this sum of its simulated residuals.
    pub residuals: Vec<Lanes<f64>>,
}

/// A simulation holds what all blocks of replicates share.
pub struct Simulation<'a> {
    mixed: &'a Mixed<'a>,
    estimates: &'a Estimates,
    precisions: Vec<f64>,
    preconditioner: Preconditioner,
    /// The effect of each cell, with or without rows, has this standard deviation in every predictor.
    deviations: Vec<f32>,
}

impl<'a> Simulation<'a> {
    /// The linear predictors of the observations must be the fitted ones.
    pub fn new(mixed: &'a Mixed<'a>, estimates: &'a Estimates, monitor: &Monitor) -> Result<Self> {
        let precisions = mixed.precisions(&estimates.precisions);
        let information = Information::new(mixed, &precisions, monitor)?;
        let preconditioner = information.preconditioner(&precisions, &mixed.free, monitor)?;
        let deviations =
            effect_deviations(mixed, estimates, &information.diagonal[mixed.free.len()..]);
        Ok(Self { mixed, estimates, precisions, preconditioner, deviations })
    }

    /// Returns a function that simulates the block of replicates with a given number.
    pub fn drawer(&self, seed: Seed, monitor: &Monitor) -> impl FnMut(usize) -> Result<Errors> {
        let mut work = Workspace::new(self.mixed);
        move |block| {
            let stream = |&key: &usize| seed.stream(Purpose::Shrinkage, ((block + 1) << 16) + key);
            let mut streams: Vec<Stream> = self.mixed.keys.iter().map(stream).collect();
            self.draw(&mut streams, &mut work, monitor)
        }
    }

    fn draw(
        &self,
        streams: &mut [Stream],
        work: &mut Workspace,
        monitor: &Monitor,
    ) -> Result<Errors> {
        let Self { mixed, precisions, preconditioner, .. } = self;
        let (matrix, width, first) = (&mixed.matrix, streams.len(), mixed.free.len());
        // A cell without rows is fitted as zero, so its error is all of -u.
        let mut all = Vec::with_capacity(self.deviations.len());
        for deviations in self.deviations.chunks(width) {
            let own = streams.iter_mut().zip(deviations);
            all.extend(
                own.map(|(stream, &deviation)| Lanes::normals(stream).times(deviation.into())),
            );
        }
        monitor.check()?;
        mixed.add_noise(&self.estimates.dependence, streams, work);
        let mut residuals = vec![Lanes::default(); width];
        for run in work.row_sums[matrix.nesting.cells() * width..].chunks(width) {
            residuals.iter_mut().zip(run).for_each(|(sum, value)| *sum += value.widened());
        }
        work.set_side_from_rows(mixed);
        for (cell, &origin) in matrix.origins.iter().enumerate() {
            for (j, draw) in (first + cell * width..).zip(&all[origin as usize * width..][..width])
            {
                work.residual[j] += draw.times(precisions[j]);
            }
        }
        let mut errors = vec![Lanes::default(); precisions.len()];
        System { mixed, precisions, preconditioner }.solve(
            work,
            &mut errors,
            TOLERANCE,
            monitor,
        )?;
        matrix.place_effects(&errors[first..], &mut all);
        let fixed: Vec<Lanes<f64>> = errors[..first].iter().map(|error| error.widened()).collect();
        Ok(Errors {
            fixed: matrix.unscaled(&fixed),
            cells: mixed.nesting.table_sums(all, width),
            residuals,
        })
    }
}

/// Returns the standard deviation of every effect. `information` has that of each cell with rows.
///
/// A term's variance is learnt from its large cells. Where alike units live together, a small cell has
/// fewer such neighbourhoods to average over, and so differs more from the rest (Smith, 1938). The
/// sample cannot show by how much. For a cell that is r times smaller than those large ones, the
/// variance lies between the same and r times as much, so it gets the mean of r^b over the powers b
/// from 0 to 1. Those powers are scaled by 1 - 1 / (design effect)^2, so that nothing changes where the
/// sample shows no sign of alike units.
fn effect_deviations(mixed: &Mixed, estimates: &Estimates, information: &[f64]) -> Vec<f32> {
    let (matrix, width) = (&mixed.matrix, mixed.keys.len());
    let sizes =
        matrix.transposed_times(|row, _| mixed.likelihood.sizes[row]).split_off(mixed.free.len());
    let mut deviations = vec![0.0; mixed.nesting.cells() * width];
    for (number, (all, sampled)) in
        mixed.nesting.terms.iter().zip(&matrix.nesting.terms).enumerate()
    {
        for k in 0..width {
            let (variance, precision) =
                (estimates.variances[number * width + k], estimates.precisions[number * width + k]);
            let effect = (precision * variance / estimates.dependence[k].dispersion).max(1.0);
            // A cell without rows counts as the size of one independent unit.
            let log_size = |cell: usize| (sizes[cell * width + k] + effect).ln();
            let share = |cell: usize| (1.0 + precision / information[cell * width + k]).recip();
            let variance = if all.variables == 1 && sampled.cells.len() >= MANY_CELLS {
                let alike = mixed.nesting.terms.iter().filter(|term| term.variables == 1).count();
                let shares: Vec<f64> = sampled.cells.clone().map(share).collect();
                variance * posterior_factor(variance, alike, &shares)
            } else {
                variance
            };
            let weight = |cell: usize| share(cell).powi(2);
            let weights: f64 = sampled.cells.clone().map(weight).sum();
            let learnt =
                sampled.cells.clone().map(|cell| weight(cell) * log_size(cell)).sum::<f64>()
                    / weights;
            let deviation = |log_size: f64| {
                let growth = (1.0 - effect.powi(-2)) * (learnt - log_size).max(0.0);
                (variance * if growth > 0.0 { growth.exp_m1() / growth } else { 1.0 }).sqrt() as f32
            };
            let unsampled = deviation(effect.ln());
            all.cells.clone().for_each(|cell| deviations[cell * width + k] = unsampled);
            for cell in sampled.cells.clone() {
                deviations[matrix.origins[cell] as usize * width + k] = deviation(log_size(cell));
            }
        }
    }
    deviations
}
