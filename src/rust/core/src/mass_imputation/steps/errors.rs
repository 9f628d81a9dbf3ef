//! The errors of tables in the replicates of a fit.
//!
//! A replicate changes the weights of the sampled units. That gives every step's parameters an error,
//! which `changes.rs` takes to the totals. It also changes what the units' own residuals add to them.

use rand::RngExt;
use rayon::prelude::*;

use super::changes::{Block, Buffers, Profile, in_run};
use super::completions::check_evidence;
use super::outcomes::Outcomes;
use super::parameters::{Parameters, StepErrors};
use super::tables::{Population, Table, Tables};
use crate::lanes::{LANES, Lanes, Value, vectorized};
use crate::mass_imputation::{CellErrors, CellSums};
use crate::memory::filled;
use crate::patterns::{Amounts, Codes};
use crate::random::{Purpose, Seed};
use crate::resampling::Multipliers;
use crate::sparse::BorrowedRows;
use crate::{Monitor, Result};

/// The blocks of replicates that one thread works on together may hold about this many bytes.
const WORKING_BYTES: usize = 1 << 29;
/// A population with more profiles than this is thinned, and the blocks of replicates form so many runs.
///
/// Each profile of at most `SMALL_PROFILE` units then counts in only one run, and there for all of them. That
/// adds to a cell's mean square a few times the sum of the squared errors of single units' chances, which
/// is about a hundredth of its scatter. Each household's scatter likewise enters only one run.
const MANY_PROFILES: usize = 200_000;
const RUNS: usize = 4;
const SMALL_PROFILE: f64 = 4.0;

/// This says how the sampled units change the records of the sample directly.
pub struct Residuals<'a> {
    /// Each entry lets the change in one `unit`'s weight count so many `times` in one `record`, with these
    /// factors of the summed values.
    pub unit: Codes<'a>,
    pub record: Codes<'a>,
    pub times: &'a [f64],
    pub amounts: Vec<Amounts<'a>>,
    /// Each row of `means` is a weighted mean of all changes. Each record and summed value has a row of
    /// `through_means`, with the times that those count in it.
    pub means: BorrowedRows<'a>,
    pub through_means: BorrowedRows<'a>,
}

impl Residuals<'_> {
    /// Returns how much more each record counts in each summed value.
    #[inline(always)]
    fn sums(&self, changes: &[Lanes]) -> Vec<Lanes<f64>> {
        let mut means = vec![Lanes::default(); self.means.height()];
        for (row, mean) in means.iter_mut().enumerate() {
            for (unit, weight) in self.means.entries(row) {
                *mean += changes[unit].widened().times(weight);
            }
        }
        let (mut sums, values) = (self.through_means.times_lanes(&means), self.amounts.len());
        for (entry, &times) in self.times.iter().enumerate() {
            let change = changes[self.unit.at(entry)].widened();
            for (sum, amounts) in
                sums[self.record.at(entry) * values..].iter_mut().zip(&self.amounts)
            {
                *sum += change.times(times * amounts.at(entry));
            }
        }
        sums
    }
}

/// An estimand is a sum over the records of the population, of the sample, or of both.
pub struct Estimand<'a> {
    pub population: Option<Population<'a>>,
    pub sample: Option<(Population<'a>, Residuals<'a>)>,
    /// Says whether it was computed from completions, and so has the error of drawing those.
    pub is_simulated: bool,
    /// Each unit of the population also varies as so many independent draws would.
    pub scatter: f64,
    /// If each record of the population has the code of its household here, the errors are instead the
    /// scatter of the households' own draws.
    pub households: Option<Codes<'a>>,
    /// Each table has these cells.
    pub cells: Vec<CellSums<'a>>,
}

impl Estimand<'_> {
    fn parts(&self) -> impl Iterator<Item = (&Population<'_>, bool)> {
        let sample = self.sample.iter().map(|own| (&own.0, true));
        self.population.iter().map(|own| (own, false)).chain(sample)
    }
}

pub struct Replication<'a> {
    pub tables: &'a Tables<'a>,
    pub multipliers: &'a Multipliers<'a>,
    pub steps: &'a [StepErrors<'a>],
    pub estimands: &'a [Estimand<'a>],
    pub replicates: usize,
    pub seed: Seed,
}

#[derive(Default)]
pub struct Replicated {
    /// Each estimand has the errors of every table.
    pub errors: Vec<Vec<CellErrors>>,
    /// The resamples with these numbers could not be calibrated.
    pub failed: Vec<usize>,
}

impl Replication<'_> {
    pub fn run(&self, monitor: &Monitor) -> Result<Replicated> {
        let (steps, mut profiles) = (self.tables.steps, 0);
        for (population, _) in self.estimands.iter().flat_map(Estimand::parts) {
            check_evidence(steps, &population.profiles, &vec![true; steps.len()])?;
            profiles += population.profiles.count();
        }
        let totals: usize =
            self.tables.tables.iter().map(|table| table.domains * table.block()).sum();
        let residuals = self.estimands.iter().flat_map(|own| &own.sample);
        let residuals: usize = residuals.map(|own| own.1.through_means.height()).sum();
        let bytes = size_of::<Lanes<f64>>() * (totals + residuals + Parameters::count(self.tables));
        let (blocks, threads): (Vec<usize>, _) =
            ((0..self.replicates.div_ceil(LANES)).collect(), rayon::current_num_threads());
        let together = blocks.len().div_ceil(threads).min(WORKING_BYTES / bytes).max(1);
        monitor.expect(blocks.len().div_ceil(together) * profiles);

        let empty = |estimand: &Estimand| estimand.cells.iter().map(CellErrors::new).collect();
        let mut all = Replicated {
            errors: self.estimands.iter().map(empty).collect::<Result<_>>()?,
            failed: Vec::new(),
        };
        for batch in blocks.chunks(together * threads) {
            let parts = batch.par_chunks(together).map(|numbers| self.run_blocks(numbers, monitor));
            for part in parts.collect::<Result<Vec<_>>>()?.into_iter().flatten() {
                for (whole, own) in
                    all.errors.iter_mut().flatten().zip(part.errors.into_iter().flatten())
                {
                    whole.append(own);
                }
                all.failed.extend(part.failed);
            }
        }
        Ok(all)
    }

    /// Returns the errors in the blocks with these `numbers`, which share one listing of the completions.
    fn run_blocks(&self, numbers: &[usize], monitor: &Monitor) -> Result<Vec<Replicated>> {
        let (mut all, mut parameters, mut residuals, mut changes) =
            (Vec::new(), Vec::new(), Vec::new(), Vec::new());
        for &number in numbers {
            all.push(Replicated {
                errors: Vec::new(),
                failed: self.multipliers.changes(number, &mut changes),
            });
            let of_step =
                |(step, source)| Parameters::new(self.tables, step, source, (number, &changes));
            parameters
                .push(self.steps.iter().enumerate().map(of_step).collect::<Result<Vec<_>>>()?);
            let sums = |estimand: &Estimand| {
                estimand.sample.as_ref().map_or(Vec::new(), |own| {
                    vectorized(
                        #[inline(always)]
                        || own.1.sums(&changes),
                    )
                })
            };
            residuals.push(self.estimands.iter().map(sums).collect::<Vec<_>>());
            monitor.check()?;
        }
        for (index, estimand) in self.estimands.iter().enumerate() {
            let empty = |table: &Table| filled(Lanes::default(), table.domains * table.block());
            let (count, runs) = (self.replicates.div_ceil(LANES), self.runs(estimand));
            let start = |(place, &number): (usize, &usize)| {
                let run = number * runs / count;
                let alike = (0..count).filter(|other| other * runs / count == run).count();
                Ok(Block {
                    run,
                    share: alike as f64 / count as f64,
                    parameters: &parameters[place],
                    residuals: &residuals[place][index],
                    totals: self.tables.tables.iter().map(empty).collect::<Result<_>>()?,
                    streams: [0, 1].map(|own| self.seed.stream(Purpose::Scatter, 2 * number + own)),
                    key: self.seed.stream(Purpose::HouseholdScatter, number).random(),
                })
            };
            let mut blocks: Vec<Block> =
                numbers.iter().enumerate().map(start).collect::<Result<_>>()?;
            self.add_profiles(estimand, &mut blocks, monitor)?;
            for ((block, number), own) in blocks.into_iter().zip(numbers).zip(&mut all) {
                let of_table = |(cells, totals): (&CellSums, &Vec<_>)| {
                    cells.errors(totals, number * LANES..self.replicates)
                };
                own.errors.push(estimand.cells.iter().zip(&block.totals).map(of_table).collect());
            }
        }
        Ok(all)
    }

    fn runs(&self, estimand: &Estimand) -> usize {
        let is_large =
            estimand.population.as_ref().is_some_and(|own| own.profiles.count() > MANY_PROFILES);
        if is_large && estimand.scatter == 0.0 && self.replicates >= 3 * RUNS * LANES {
            RUNS
        } else {
            1
        }
    }

    fn add_profiles(
        &self,
        estimand: &Estimand,
        blocks: &mut [Block],
        monitor: &Monitor,
    ) -> Result<()> {
        let (mut outcomes, mut buffers) = (Outcomes::new(self.tables)?, Buffers::default());
        let (present, runs) = (blocks[0].run..=blocks[blocks.len() - 1].run, self.runs(estimand));
        for (population, is_sample) in estimand.parts() {
            for number in 0..population.profiles.count() {
                monitor.step_every(number)?;
                let records = || population.records.of(number);
                let is_known =
                    population.profiles.kinds.iter().all(|kinds| kinds.get(number).is_some());
                let is_small =
                    || records().map(|own| population.units.at(own)).sum::<f64>() <= SMALL_PROFILE;
                let run = (runs > 1 && !is_sample && is_small()).then_some(number % runs);
                let is_present = match estimand.households {
                    Some(households) => {
                        records().any(|own| present.contains(&(households.at(own) % runs)))
                    }
                    None => records().len() > 0 && run.is_none_or(|run| present.contains(&run)),
                };
                if !is_present || is_known && !is_sample {
                    continue;
                }
                outcomes.list(population, number)?;
                let profile =
                    Profile { estimand, tables: self.tables, population, outcomes: &outcomes };
                vectorized(
                    #[inline(always)]
                    || {
                        match (estimand.households, run) {
                            (Some(own), _) => {
                                profile.add_household_scatter((own, runs), blocks, &mut buffers)
                            }
                            (None, Some(run)) => {
                                profile.add_changes(in_run(blocks, run), runs as f64, &mut buffers)
                            }
                            (None, None) => profile.add_changes(blocks, 1.0, &mut buffers),
                        }
                        if is_sample {
                            profile.add_residuals(blocks, &mut buffers);
                        }
                    },
                );
            }
        }
        Ok(())
    }
}
