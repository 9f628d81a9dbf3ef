//! The errors of tables in the replicates of a fit.
//!
//! A replicate gives every step's parameters a small error d. Let s be the derivative of a completion's
//! log probability p by those parameters, and h its contribution to a total. The expected total of a
//! unit then changes by the sum over its completions of p h (s - mean s)'d. For two random completions,
//! that is (h' - h'') (s' - s'')'d / 2.

use std::ops::Range;

use rayon::prelude::*;

use super::Method;
use super::completions::{Completions, check_evidence};
use super::outcomes::{Outcomes, View};
use super::parameters::{Parameters, StepErrors};
use super::tables::{Placed, Population, Table, Tables, per_value};
use crate::lanes::{LANES, Lanes, Value, vectorized};
use crate::linalg::add_scaled;
use crate::mass_imputation::{CellErrors, CellSums, Family};
use crate::memory::filled;
use crate::patterns::Amounts;
use crate::random::{Purpose, Seed, Stream};
use crate::resampling::Multipliers;
use crate::sparse::BorrowedRows;
use crate::{Monitor, Result};

/// The blocks of replicates that one thread works on together may hold about this many bytes.
const WORKING_BYTES: usize = 1 << 29;

type Errors = Lanes<f64>;

/// The sampled units also change a total directly, through their own residuals.
pub struct Residuals<'a> {
    /// Each row gives one weighted mean of the changes in the units' weights.
    pub means: BorrowedRows<'a>,
    /// Each record of the sample counts this much more, by those changes and then by their means.
    pub rows: BorrowedRows<'a>,
    /// Each record has these factors of the summed values.
    pub amounts: Vec<Amounts<'a>>,
}

/// This says what varies from one replicate to the next.
pub struct Variation<'a> {
    pub multipliers: &'a Multipliers<'a>,
    pub steps: &'a [StepErrors<'a>],
    /// The expected totals of these units follow the errors of the steps.
    pub population: Option<&'a Population<'a>>,
    pub sample: Option<(&'a Population<'a>, &'a Residuals<'a>)>,
    /// Says whether the totals were computed from completions, and so have the error of drawing those.
    pub is_simulated: bool,
    /// If there is a scatter, each unit also varies as so many independent draws would.
    pub scatter: f64,
    pub seed: Seed,
}

/// This holds one block of replicates on its way through the classes.
struct Block {
    parameters: Vec<Parameters>,
    /// Each record of the sample counts this much more.
    residuals: Vec<Errors>,
    totals: Vec<Vec<Errors>>,
    /// The first stream gives the error of drawing completions, and the second the scatter.
    streams: [Stream; 2],
}

#[derive(Default)]
struct Buffers {
    predictors: Vec<Errors>,
    /// Each evaluation of a matching step has the error of its prediction, beside that of its donors.
    shifts: Vec<Errors>,
    scores: Vec<Errors>,
    completions: Vec<Errors>,
    /// Each outcome, and each slot of one view, has the errors of its summed values.
    outcomes: Vec<Errors>,
    slots: Vec<Errors>,
    means: Vec<[f64; 2]>,
}

impl Variation<'_> {
    /// Returns each table's errors in so many `replicates`, and the numbers of those that failed.
    pub fn run(
        &self,
        (tables, cells): (&Tables, &[CellSums]),
        replicates: usize,
        monitor: &Monitor,
    ) -> Result<(Vec<CellErrors>, Vec<usize>)> {
        let populations = || self.population.into_iter().chain(self.sample.map(|own| own.0));
        for population in populations() {
            check_evidence(tables.steps, &population.classes, &vec![true; tables.steps.len()])?;
        }
        let blocks: Vec<usize> = (0..replicates.div_ceil(LANES)).collect();
        let totals: usize = tables.tables.iter().map(|table| table.domains * table.block()).sum();
        let held =
            totals + Parameters::count(tables) + self.sample.map_or(0, |own| own.1.rows.height());
        let together = blocks.len().div_ceil(rayon::current_num_threads());
        let together = together.min(WORKING_BYTES / size_of::<Errors>() / held).max(1);
        let classes: usize = populations().map(|population| population.classes.count()).sum();
        monitor.expect(blocks.len().div_ceil(together) * classes);

        let (mut all, mut failed): (Vec<CellErrors>, _) =
            (cells.iter().map(CellErrors::new).collect::<Result<_>>()?, Vec::new());
        for batch in blocks.chunks(together * rayon::current_num_threads()) {
            let of_task = |numbers: &[usize]| {
                self.run_blocks((tables, cells), (numbers, replicates), monitor)
            };
            for (blocks, own) in
                batch.par_chunks(together).map(of_task).collect::<Result<Vec<_>>>()?
            {
                blocks.into_iter().for_each(|parts| {
                    all.iter_mut().zip(parts).for_each(|(whole, part)| whole.append(part))
                });
                failed.extend(own.into_iter().filter(|&replicate| replicate < replicates));
            }
        }
        Ok((all, failed))
    }

    fn run_blocks(
        &self,
        (tables, cells): (&Tables, &[CellSums]),
        (numbers, replicates): (&[usize], usize),
        monitor: &Monitor,
    ) -> Result<(Vec<Vec<CellErrors>>, Vec<usize>)> {
        let (mut blocks, mut failed, mut changes) = (Vec::new(), Vec::new(), Vec::new());
        for &number in numbers {
            failed.extend(self.multipliers.changes(number, &mut changes));
            blocks.push(self.start_block(tables, number, &mut changes)?);
            monitor.check()?;
        }
        let (mut outcomes, mut buffers) = (Outcomes::new(tables)?, Buffers::default());
        let parts = self
            .population
            .map(|own| (own, None))
            .into_iter()
            .chain(self.sample.map(|own| (own.0, Some(own.1))));
        for (population, residuals) in parts {
            for class in 0..population.classes.count() {
                let is_known =
                    population.classes.kinds.iter().all(|kinds| kinds.get(class).is_some());
                if !is_known || residuals.is_some() {
                    outcomes.list(population, class)?;
                    let class = Class { variation: self, tables, population, outcomes: &outcomes };
                    vectorized(
                        #[inline(always)]
                        || class.add_to(&mut blocks, residuals, &mut buffers),
                    );
                }
                monitor.step_every(class)?;
            }
        }
        let of_block = |(block, &number): (Block, &usize)| {
            let own = cells.iter().zip(&block.totals);
            own.map(|(cells, totals)| cells.errors(totals, number * LANES..replicates)).collect()
        };
        Ok((blocks.into_iter().zip(numbers).map(of_block).collect(), failed))
    }

    /// `changes` has the relative change in each sampled unit's weight.
    fn start_block(
        &self,
        tables: &Tables,
        number: usize,
        changes: &mut Vec<Errors>,
    ) -> Result<Block> {
        let of_step =
            |step: usize| Parameters::new(tables, step, &self.steps[step], (number, changes));
        let parameters = (0..self.steps.len()).map(of_step).collect::<Result<_>>()?;
        let residuals = self.sample.map_or(Vec::new(), |(_, residuals)| {
            changes.extend(residuals.means.times_lanes(changes));
            residuals.rows.times_lanes(changes)
        });
        let empty = |table: &Table| filled(Errors::default(), table.domains * table.block());
        Ok(Block {
            parameters,
            residuals,
            totals: tables.tables.iter().map(empty).collect::<Result<_>>()?,
            streams: [0, 1].map(|own| self.seed.stream(Purpose::Scatter, 2 * number + own)),
        })
    }
}

/// This is the class whose `outcomes` were listed last.
struct Class<'a> {
    variation: &'a Variation<'a>,
    tables: &'a Tables<'a>,
    population: &'a Population<'a>,
    outcomes: &'a Outcomes<'a>,
}

impl Class<'_> {
    #[inline(always)]
    fn add_to(&self, blocks: &mut [Block], residuals: Option<&Residuals>, buffers: &mut Buffers) {
        let views = || self.tables.tables.iter().zip(&self.outcomes.views).enumerate();
        if self.outcomes.views.iter().any(|view| view.is_imputed) {
            for block in blocks.iter_mut() {
                self.find_scores(block, buffers);
                self.find_changes(block, buffers);
                for (number, (table, view)) in views().filter(|own| own.1.1.is_imputed) {
                    self.sum_slots(view, buffers);
                    for placed in view.placed.chunk_by(Placed::is_alike) {
                        let mut amounts = [0.0; 2];
                        for own in placed {
                            add_scaled(
                                &mut amounts,
                                1.0,
                                &per_value(&self.population.sums, own.record),
                            );
                        }
                        let change = |slot: usize, v: usize| {
                            buffers.slots[slot * table.amounts.len() + v].times(amounts[v])
                        };
                        add_slots((table, view), placed[0], &mut block.totals[number], change);
                    }
                }
                if self.variation.scatter > 0.0 && residuals.is_none() {
                    self.add_scatter(block, buffers);
                }
            }
        }
        let Some(residuals) = residuals else { return };
        for (number, (table, view)) in views() {
            buffers.means.clear();
            buffers.means.resize(view.offsets.len(), [0.0; 2]);
            for (outcome, &slot) in view.slots.iter().enumerate() {
                add_scaled(
                    &mut buffers.means[slot as usize],
                    1.0,
                    &self.outcomes.moments(outcome).means,
                );
            }
            for block in blocks.iter_mut() {
                for placed in view.placed.chunk_by(Placed::is_alike) {
                    let mut amounts = [Errors::default(); 2];
                    for own in placed {
                        for (amount, factors) in amounts.iter_mut().zip(&residuals.amounts) {
                            *amount += block.residuals[own.record].times(factors.at(own.record));
                        }
                    }
                    let change = |slot: usize, v: usize| amounts[v].times(buffers.means[slot][v]);
                    add_slots((table, view), placed[0], &mut block.totals[number], change);
                }
            }
        }
    }

    /// Finds the change in the log chance of every choice.
    #[inline(always)]
    fn find_scores(&self, block: &Block, buffers: &mut Buffers) {
        let chances = &self.outcomes.completions.chances;
        buffers.scores.clear();
        buffers.shifts.clear();
        for evaluation in &chances.evaluations {
            let (parameters, row) =
                (&block.parameters[evaluation.step], &chances.entries[evaluation.row.clone()]);
            let (choices, mut shift) =
                (&chances.choices[evaluation.choices.clone()], Errors::default());
            match &self.tables.steps[evaluation.step].method {
                _ if choices.is_empty() => {}
                Method::Regression(regression) => {
                    let stages = &chances.stages[evaluation.first_stage..]
                        [..regression.specification.stages()];
                    parameters.predictors(row, stages.len(), &mut buffers.predictors);
                    let kinds = choices.iter().map(|choice| choice.kind as usize);
                    push_scores(
                        regression.specification.family,
                        (stages, &buffers.predictors),
                        kinds,
                        &mut buffers.scores,
                    );
                }
                Method::Donors(pools) => {
                    if pools.matching.is_some() {
                        parameters.predictors(row, 1, &mut buffers.predictors);
                        shift = buffers.predictors[0]
                            - parameters.mean_predictions[pools.donors.pool.at(evaluation.bin)];
                    }
                    for group in choices.iter().map(|choice| choice.group as usize) {
                        buffers.scores.push(
                            parameters.pools.groups[group] + shift.times(pools.groups[group].slope),
                        );
                    }
                }
            }
            buffers.shifts.push(shift);
        }
    }

    /// Finds the change in each outcome's part of the summed values of one unit.
    #[inline(always)]
    fn find_changes(&self, block: &mut Block, buffers: &mut Buffers) {
        let (outcomes, values) = (self.outcomes, self.tables.value_count());
        let completions: &Completions = &outcomes.completions;
        let mut mean = Errors::default();
        buffers.completions.clear();
        for (completion, &weight) in completions.weights.iter().enumerate() {
            let mut score = Errors::default();
            for pick in completions.picks(completion) {
                score += buffers.scores[pick];
            }
            if let Some(draws) = completions.draws.filter(|_| self.variation.is_simulated) {
                score += Lanes::signs(&mut block.streams[0])
                    .widened()
                    .times((weight * draws).sqrt().recip());
            }
            mean += score.times(weight);
            buffers.completions.push(score);
        }
        buffers.outcomes.clear();
        for (outcome, &completion) in outcomes.completion.iter().enumerate() {
            let (completion, weight) =
                (completion as usize, completions.weights[completion as usize]);
            let change =
                (buffers.completions[completion] - mean).times(weight * completions.inflation());
            for v in 0..values {
                // The product rule brings in each donating step's mean and the error of that mean.
                let (mut change, mut product) = (change, weight);
                for (place, &step) in outcomes.donating.iter().enumerate() {
                    let (number, share) = outcomes.share(outcome, place);
                    let shift =
                        buffers.shifts[completions.choice(completion, step).evaluation as usize];
                    let own = block.parameters[step].pools.means[number * values + v]
                        + shift.times(share.slopes[v]);
                    change = change.times(share.means[v]) + own.times(product);
                    product *= share.means[v];
                }
                buffers.outcomes.push(change);
            }
        }
    }

    #[inline(always)]
    fn sum_slots(&self, view: &View, buffers: &mut Buffers) {
        let values = self.tables.value_count();
        buffers.slots.clear();
        buffers.slots.resize(view.offsets.len() * values, Errors::default());
        for (changes, &slot) in buffers.outcomes.chunks_exact(values).zip(&view.slots) {
            for (sum, &change) in buffers.slots[slot as usize * values..].iter_mut().zip(changes) {
                *sum += change;
            }
        }
    }

    /// Adds normal noise to each record, with about the covariances of independent draws. All tables get
    /// the same noise, so a margin that two of them share has the same replicates in both.
    fn add_scatter(&self, block: &mut Block, buffers: &mut Buffers) {
        let (outcomes, values) = (self.outcomes, self.tables.value_count());
        let all: Range<usize> = 0..outcomes.completion.len();
        for placed in &outcomes.views[0].placed {
            let mut normals = || Lanes::normals(&mut block.streams[1]).widened();
            buffers.completions.clear();
            buffers.completions.extend(
                all.clone().map(|outcome| normals().times(outcomes.moments(outcome).chance.sqrt())),
            );
            let sum = buffers.completions.iter().fold(Errors::default(), |sum, &own| sum + own);
            buffers.outcomes.clear();
            for outcome in all.clone() {
                let own = outcomes.moments(outcome);
                let count = buffers.completions[outcome] - sum.times(own.chance);
                let spread =
                    if outcomes.donating.is_empty() { Errors::default() } else { normals() };
                for v in 0..values {
                    let mean = own.means[v] / own.chance;
                    let deviation = (own.products[2 * v] - mean * own.means[v]).max(0.0).sqrt();
                    let squares =
                        self.variation.scatter * self.population.products[2 * v].at(placed.record);
                    buffers
                        .outcomes
                        .push((count.times(mean) + spread.times(deviation)).times(squares.sqrt()));
                }
            }
            for (number, (table, view)) in
                self.tables.tables.iter().zip(&outcomes.views).enumerate()
            {
                self.sum_slots(view, buffers);
                let own = self.population.place_record(placed.record, (number, table));
                add_slots((table, view), own, &mut block.totals[number], |slot, v| {
                    buffers.slots[slot * values + v]
                });
            }
        }
    }
}

/// Appends the change in the log chance of each of some ascending `kinds`, from the probabilities of the
/// `stages` and the changes in their `predictors`.
#[inline(always)]
fn push_scores(
    family: Family,
    (stages, predictors): (&[f64], &[Errors]),
    kinds: impl Iterator<Item = usize>,
    scores: &mut Vec<Errors>,
) {
    let (mut loss, mut passed) = (Errors::default(), 0);
    for kind in kinds {
        let (reached, own) = match family {
            Family::ContinuationRatio => (stages.len().min(kind + 1), Some(kind)),
            Family::Multinomial => (stages.len(), kind.checked_sub(1)),
        };
        for stage in passed..reached {
            loss += predictors[stage].times(stages[stage]);
        }
        passed = reached;
        scores
            .push(own.and_then(|stage| predictors.get(stage)).copied().unwrap_or_default() - loss);
    }
}

/// Adds the `change` of each slot and summed value to the totals of a record that is so `placed`.
#[inline(always)]
fn add_slots(
    (table, view): (&Table, &View),
    placed: Placed,
    totals: &mut [Errors],
    change: impl Fn(usize, usize) -> Errors,
) {
    for (v, amounts) in table.amounts.iter().enumerate() {
        let totals = &mut totals[placed.domain * table.block() + v * table.category.levels..];
        for (slot, offset) in view.offsets.iter().enumerate() {
            let place = placed.offset + offset;
            totals[table.category.at(place)] += change(slot, v).times(amounts.at(place));
        }
    }
}
