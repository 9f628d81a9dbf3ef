//! Replicates of a statistic that depends on the weights alone.

use rayon::prelude::*;

use super::jackknife::Jackknife;
use super::{Frame, Plan, PseudoPopulation, Resample};
use crate::patterns::Codes;
use crate::random::{Purpose, Seed};
use crate::{Monitor, Result};

#[derive(Clone, Copy)]
pub enum Scheme<'a> {
    Bootstrap(Plan),
    /// The codes give, for each PSU, the replicate that deletes it.
    Jackknife(Codes<'a>),
    /// Each replicate keeps all PSUs, and draws only the factors of the frame's `response`.
    Response(Seed),
}

/// These are a statistic's values. A value is `None` where the statistic or a calibration failed.
pub struct Replicated<T> {
    pub replicates: Vec<Option<T>>,
    /// The bootstrap also evaluates the statistic on each pseudo-population that the replicates
    /// came from.
    pub populations: Vec<Option<T>>,
}

impl Frame<'_> {
    /// Evaluates a function of the weights' multipliers on the `wanted` replicates, whose numbers
    /// must ascend.
    pub fn reweigh<T: Send>(
        &self,
        scheme: Scheme,
        wanted: &[usize],
        monitor: &Monitor,
        statistic: impl Fn(&[f64]) -> Option<T> + Sync,
    ) -> Result<Replicated<T>> {
        monitor.expect(wanted.len());
        let evaluate = |wanted: &[usize], draw: &(dyn Fn(usize, &mut Resample) -> bool + Sync)| {
            let one = |resample: &mut Resample, &replicate: &usize| {
                monitor.step()?;
                Ok(draw(replicate, resample).then(|| statistic(&resample.multipliers)).flatten())
            };
            wanted.par_iter().map_init(Resample::default, one).collect::<Result<Vec<_>>>()
        };
        let mut replicated = Replicated { replicates: Vec::new(), populations: Vec::new() };
        match scheme {
            Scheme::Jackknife(group) => {
                let jackknife = Jackknife::new(self, group);
                replicated.replicates = evaluate(wanted, &|index, resample| {
                    jackknife.delete(index, &mut resample.multipliers)
                })?;
            }
            Scheme::Response(seed) => {
                replicated.replicates = evaluate(wanted, &|index, resample| {
                    let (mut stream, factors) =
                        (seed.stream(Purpose::Resample, index), &mut resample.multipliers);
                    self.response
                        .inspect(|response| response.draw(self.psu.rows(), &mut stream, factors));
                    self.response.is_some() && self.recalibrate(factors)
                })?;
            }
            Scheme::Bootstrap(plan) => {
                for wanted in wanted.chunk_by(|a, b| a / plan.replicates == b / plan.replicates) {
                    let population =
                        PseudoPopulation::new(self, plan.seed, wanted[0] / plan.replicates);
                    let mut whole = population.multipliers();
                    replicated
                        .populations
                        .push(self.recalibrate(&mut whole).then(|| statistic(&whole)).flatten());
                    replicated.replicates.extend(evaluate(wanted, &|index, resample| {
                        population.draw(index, resample)
                    })?);
                }
            }
        }
        Ok(replicated)
    }
}
