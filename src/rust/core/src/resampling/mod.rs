//! The pseudo-population bootstrap (Kuijvenhoven and Scholtus, 2010), the jackknife, and multipliers
//! that have the variance of any design.
//!
//! A pseudo-population is a number of copies of each primary sampling unit (PSU), and a resample is
//! the number of those copies that were drawn. No unit is ever copied.

mod jackknife;
mod linearized;
mod multipliers;
mod pseudo_population;
mod scheme;
mod stratum;

pub use linearized::LinearizedRows;
pub use multipliers::{Multipliers, Stage, standard_normals};
pub use pseudo_population::{PseudoPopulation, Resample};
pub use scheme::{Replicated, Scheme};

use rand::RngExt;
use rayon::prelude::*;

use crate::calibration::{Method, Problem};
use crate::design::Adjustments;
use crate::patterns::Codes;
use crate::random::{Seed, Stream};
use crate::{Monitor, Result};

/// A frame describes the sample as the bootstrap and the jackknife need it.
pub struct Frame<'a> {
    /// Each unit belongs to this PSU.
    pub psu: Codes<'a>,
    /// Each PSU belongs to this stratum. The PSUs must be sorted by it.
    pub stratum: Codes<'a>,
    /// A PSU's expected number of copies is the inverse of its inclusion probability.
    pub copies: &'a [f64],
    /// Each PSU belongs to this part of the population. Rounding keeps the total copies of every
    /// part.
    pub part: Codes<'a>,
    /// Every resample repeats these calibrations of the design.
    pub adjustments: Adjustments<'a>,
    pub response: Option<Response<'a>>,
}

/// The copies of a cluster all have the same respondents, so resampling clusters without
/// replacement misses some of the variance of nonresponse. Random factors on the respondents'
/// weights put it back.
#[derive(Clone, Copy)]
pub struct Response<'a> {
    /// Each respondent is this unit of the sample.
    pub unit: Codes<'a>,
    /// Each respondent's factor is one plus or minus this, with equal chances.
    pub deviation: &'a [f64],
}

impl Response<'_> {
    /// Overwrites `factors` with a draw for each of so many `units`.
    fn draw(&self, units: usize, stream: &mut Stream, factors: &mut Vec<f64>) {
        factors.clear();
        factors.resize(units, 1.0);
        for (respondent, deviation) in self.deviation.iter().enumerate() {
            factors[self.unit.at(respondent)] +=
                if stream.random() { *deviation } else { -deviation };
        }
    }
}

#[derive(Clone, Copy)]
pub struct Plan {
    pub populations: usize,
    /// This many resamples are drawn from each pseudo-population.
    pub replicates: usize,
    pub seed: Seed,
}

impl Frame<'_> {
    /// Evaluates a statistic on every resample, one pseudo-population after another. `prepare` makes
    /// what the resamples of a pseudo-population share. A failed replicate is `None`.
    pub fn replicate<Shared: Sync, Value: Send>(
        &self,
        plan: Plan,
        monitor: &Monitor,
        prepare: impl Fn(&PseudoPopulation) -> Shared,
        statistic: impl Fn(&Shared, &Resample) -> Result<Option<Value>> + Sync,
    ) -> Result<Vec<Option<Value>>> {
        monitor.expect(plan.populations * plan.replicates);
        let mut values = Vec::new();
        for index in 0..plan.populations {
            let population = PseudoPopulation::new(self, plan.seed, index);
            let shared = prepare(&population);
            let replicates = index * plan.replicates..(index + 1) * plan.replicates;
            let batch: Result<Vec<_>> = replicates
                .into_par_iter()
                .map_init(Resample::default, |resample, replicate| {
                    monitor.step()?;
                    if !population.draw(replicate, resample) {
                        return Ok(None);
                    }
                    statistic(&shared, resample)
                })
                .collect();
            values.extend(batch?);
        }
        Ok(values)
    }

    /// Says whether all units of a PSU get the same multiplier in every replicate.
    pub fn is_uniform_in_psus(&self) -> bool {
        self.adjustments.steps.is_empty() && self.response.is_none()
    }

    /// Repeats the design's calibrations by raking, so that the final weights times `multipliers`
    /// meet the same margins as the final weights. Returns whether that succeeded.
    pub fn recalibrate(&self, multipliers: &mut [f64]) -> bool {
        for &step in &self.adjustments.order {
            let outer = &self.adjustments.steps[step].outer;
            let mut margins = vec![0.0; outer.rows.width];
            for (row, total) in outer.rows.rows().zip(outer.pattern_sums(|unit| outer.scale[unit]))
            {
                row.add_to(&mut margins, total);
            }
            let weights = &outer.pattern_sums(|unit| outer.scale[unit] * multipliers[unit]);
            let problem =
                Problem { rows: &outer.rows, weights, margins: &margins, method: Method::RAKING };
            let calibration = problem.solve();
            if !calibration.missed.is_empty() {
                return false;
            }
            for (unit, multiplier) in multipliers.iter_mut().enumerate() {
                if outer.scale[unit] != 0.0 {
                    *multiplier *= calibration.factors[outer.pattern[unit] as usize];
                }
            }
        }
        true
    }
}

#[cfg(test)]
mod tests;
