//! What a block of replicates does to the totals of one profile.
//!
//! A replicate gives every step's parameters a small error d. Let s be the derivative of a completion's
//! log probability p by those parameters, and h its contribution to a total. The expected total of a
//! unit then changes by the sum over its completions of p h (s - mean s)'d. For two random completions,
//! that is (h' - h'') (s' - s'')'d / 2.
//!
//! Scores are in single precision. All that depends on the table is in double precision, so that a total
//! has the same error in whichever table it stands.

use super::Method;
use super::errors::Estimand;
use super::outcomes::{Outcomes, View};
use super::parameters::Parameters;
use super::tables::{Placed, Population, Table, Tables, per_value};
use crate::lanes::{Lanes, Value};
use crate::linalg::add_scaled;
use crate::mass_imputation::Family;
use crate::random::Stream;

type Errors = Lanes<f64>;

/// This holds one block of replicates on its way through the profiles.
pub(super) struct Block<'a> {
    pub parameters: &'a [Parameters],
    /// Each record of the sample counts this much more in each summed value.
    pub residuals: &'a [Errors],
    pub totals: Vec<Vec<Errors>>,
    /// The first stream gives the error of drawing completions, and the second the scatter.
    pub streams: [Stream; 2],
    /// The scatter of each household follows from this key.
    pub key: u64,
    /// The block lies in this run of blocks, which has this share of them all.
    pub run: usize,
    pub share: f64,
}

#[inline(always)]
pub(super) fn in_run<'a, 'b>(blocks: &'b mut [Block<'a>], run: usize) -> &'b mut [Block<'a>] {
    let [start, end] = [run, run + 1].map(|own| blocks.partition_point(|block| block.run < own));
    &mut blocks[start..end]
}

#[derive(Default)]
pub(super) struct Buffers {
    predictors: Vec<Lanes>,
    /// Each evaluation of a matching step has the error of its prediction, beside that of its donors.
    shifts: Vec<Lanes>,
    /// Each choice, and each completion, has the change in its log probability.
    scores: Vec<Lanes>,
    pub completions: Vec<Lanes>,
    /// Each outcome, and each slot of one view, has the errors of its summed values.
    pub outcomes: Vec<Errors>,
    slots: Vec<Errors>,
    means: Vec<[f64; 2]>,
}

/// This is the profile whose `outcomes` were listed last.
pub(super) struct Profile<'a> {
    pub estimand: &'a Estimand<'a>,
    pub tables: &'a Tables<'a>,
    pub population: &'a Population<'a>,
    pub outcomes: &'a Outcomes<'a>,
}

impl Profile<'_> {
    fn views(&self) -> impl Iterator<Item = (usize, (&Table<'_>, &View))> {
        self.tables.tables.iter().zip(&self.outcomes.views).enumerate()
    }

    /// Adds the changes in the profile's expected totals, so many `times`.
    #[inline(always)]
    pub fn add_changes(&self, blocks: &mut [Block], times: f64, buffers: &mut Buffers) {
        if self.population.sums.is_empty()
            || !self.outcomes.views.iter().any(|view| view.is_imputed)
        {
            return;
        }
        let values = self.tables.value_count();
        for block in blocks {
            self.find_scores(block, buffers);
            self.find_changes(block, buffers);
            for (number, (table, view)) in self.views().filter(|own| own.1.1.is_imputed) {
                self.sum_slots(view, buffers);
                for placed in view.placed.chunk_by(Placed::is_alike) {
                    let mut amounts = [0.0; 2];
                    for own in placed {
                        add_scaled(
                            &mut amounts,
                            times,
                            &per_value(&self.population.sums, own.record),
                        );
                    }
                    let change =
                        |slot: usize, v: usize| buffers.slots[slot * values + v].times(amounts[v]);
                    add_slots((table, view), placed[0], &mut block.totals[number], change);
                }
            }
            if self.estimand.scatter > 0.0 {
                self.add_scatter(block, buffers);
            }
        }
    }

    /// Adds the expected totals of the records of the sample, times the changes in their own weights.
    #[inline(always)]
    pub fn add_residuals(&self, blocks: &mut [Block], buffers: &mut Buffers) {
        let values = self.tables.value_count();
        for (number, (table, view)) in self.views() {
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
                        for (amount, &residual) in amounts
                            .iter_mut()
                            .zip(&block.residuals[own.record * values..][..values])
                        {
                            *amount += residual;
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
                (&chances.choices[evaluation.choices.clone()], Lanes::default());
            match &self.tables.steps[evaluation.step].method {
                _ if choices.is_empty() => {}
                _ if evaluation.is_absent => buffers.scores.push(Lanes::default()),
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
        let completions = &outcomes.completions;
        let mut mean = Errors::default();
        buffers.completions.clear();
        for (completion, &weight) in completions.weights.iter().enumerate() {
            let mut score = Lanes::default();
            for pick in completions.picks(completion) {
                score += buffers.scores[pick];
            }
            if let Some(draws) = completions.draws.filter(|_| self.estimand.is_simulated) {
                score += Lanes::signs(&mut block.streams[0]).times((weight * draws).sqrt().recip());
            }
            mean += score.widened().times(weight);
            buffers.completions.push(score);
        }
        buffers.outcomes.clear();
        for (outcome, &completion) in outcomes.completion.iter().enumerate() {
            let (completion, weight) =
                (completion as usize, completions.weights[completion as usize]);
            let change = (buffers.completions[completion].widened() - mean)
                .times(weight * completions.inflation());
            for v in 0..values {
                // The product rule brings in each donating step's mean and the error of that mean.
                let (mut change, mut product) = (change, weight);
                for (place, &step) in outcomes.donating.iter().enumerate() {
                    let (number, share) = outcomes.share(outcome, place);
                    let shift =
                        buffers.shifts[completions.choice(completion, step).evaluation as usize];
                    let own = block.parameters[step].pools.means[number * values + v]
                        + shift.widened().times(share.slopes[v]);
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

    /// Adds normal noise to each record, with about the covariances of independent draws given the
    /// household's. All tables get the same noise, so a margin that two of them share has the same
    /// replicates in both.
    fn add_scatter(&self, block: &mut Block, buffers: &mut Buffers) {
        let (outcomes, values) = (self.outcomes, self.tables.value_count());
        let all = 0..outcomes.completion.len();
        for placed in &outcomes.views[0].placed {
            let mut normals = || Lanes::normals(&mut block.streams[1]);
            let noise = |outcome: usize| normals().times(outcomes.moments(outcome).chance.sqrt());
            buffers.completions.clear();
            buffers.completions.extend(all.clone().map(noise));
            buffers.outcomes.clear();
            buffers.outcomes.resize(all.len() * values, Errors::default());
            for (shared, members) in outcomes.by_shared() {
                let add =
                    |sum: Errors, &own: &u32| sum + buffers.completions[own as usize].widened();
                let sum = members.iter().fold(Errors::default(), add).times(shared.chance.recip());
                for outcome in members.iter().map(|&own| own as usize) {
                    let own = outcomes.moments(outcome);
                    let count = buffers.completions[outcome].widened() - sum.times(own.chance);
                    let spread = if outcomes.donating.is_empty() {
                        Errors::default()
                    } else {
                        normals().widened()
                    };
                    for v in 0..values {
                        let mean = own.means[v] / own.chance;
                        let deviation = (own.products[2 * v] - mean * own.means[v]).max(0.0).sqrt();
                        let squares = self.estimand.scatter
                            * self.population.products[2 * v].at(placed.record);
                        buffers.outcomes[outcome * values + v] =
                            (count.times(mean) + spread.times(deviation)).times(squares.sqrt());
                    }
                }
            }
            self.add_to_record(placed.record, block, buffers);
        }
    }

    /// Adds the errors of the outcomes in the `buffers` to the totals of one record.
    #[inline(always)]
    pub fn add_to_record(&self, record: usize, block: &mut Block, buffers: &mut Buffers) {
        let values = self.tables.value_count();
        for (number, (table, view)) in self.views().filter(|own| own.1.1.is_imputed) {
            self.sum_slots(view, buffers);
            let own = self.population.place_record(record, (number, table));
            add_slots((table, view), own, &mut block.totals[number], |slot, v| {
                buffers.slots[slot * values + v]
            });
        }
    }
}

/// Appends the change in the log chance of each of some ascending `kinds`, from the probabilities of the
/// `stages` and the changes in their `predictors`.
#[inline(always)]
fn push_scores(
    family: Family,
    (stages, predictors): (&[f64], &[Lanes]),
    kinds: impl Iterator<Item = usize>,
    scores: &mut Vec<Lanes>,
) {
    let (mut loss, mut passed) = (Lanes::default(), 0);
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
