//! Simulates the errors of a fitted model's coefficients, as H^-1 (X'e - Pu).

use super::preconditioner::{Information, Preconditioner};
use super::system::{System, Workspace};
use super::{Estimates, Mixed};
use crate::lanes::{Lanes, Value};
use crate::random::{Purpose, Seed, Stream};
use crate::{Monitor, Result};

/// The residuals of a replicate's system are reduced to this share.
const TOLERANCE: f64 = 0.01;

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
}

impl<'a> Simulation<'a> {
    /// The linear predictors of the observations must be the fitted ones.
    pub fn new(mixed: &'a Mixed<'a>, estimates: &'a Estimates, monitor: &Monitor) -> Result<Self> {
        let precisions = mixed.precisions(&estimates.precisions);
        let information = Information::new(mixed, &precisions, monitor)?;
        let preconditioner = information.preconditioner(&precisions, &mixed.free, monitor)?;
        Ok(Self { mixed, estimates, precisions, preconditioner })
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

    fn draw(&self, streams: &mut [Stream], work: &mut Workspace, monitor: &Monitor) -> Result<Errors> {
        let Self { mixed, precisions, preconditioner, .. } = self;
        let (matrix, width, first) = (&mixed.matrix, streams.len(), mixed.free.len());
        // A cell without rows is fitted as zero, so its error is all of -u.
        let mut all = Vec::with_capacity(mixed.nesting.cells() * width);
        for (term, variances) in mixed.nesting.terms.iter().zip(self.estimates.variances.chunks(width)) {
            for _ in term.cells.clone() {
                let own = streams.iter_mut().zip(variances);
                all.extend(own.map(|(stream, variance)| Lanes::normals(stream).times(variance.sqrt())));
            }
            monitor.check()?;
        }
        mixed.add_noise(&self.estimates.dependence, streams, work);
        let mut residuals = vec![Lanes::default(); width];
        for run in work.row_sums[matrix.nesting.cells() * width..].chunks(width) {
            residuals.iter_mut().zip(run).for_each(|(sum, value)| *sum += value.widened());
        }
        work.set_side_from_rows(mixed);
        for (cell, &origin) in matrix.origins.iter().enumerate() {
            for (j, draw) in (first + cell * width..).zip(&all[origin as usize * width..][..width]) {
                work.residual[j] += draw.times(precisions[j]);
            }
        }
        let mut errors = vec![Lanes::default(); precisions.len()];
        System { mixed, precisions, preconditioner }.solve(work, &mut errors, TOLERANCE, monitor)?;
        matrix.place_effects(&errors[first..], &mut all);
        let fixed: Vec<Lanes<f64>> = errors[..first].iter().map(|error| error.widened()).collect();
        Ok(Errors { fixed: matrix.unscaled(&fixed), cells: mixed.nesting.table_sums(all, width), residuals })
    }
}
