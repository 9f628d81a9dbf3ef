//! The expected totals of tables, the covariances of independent draws, and the numbers of units that
//! are imputed from a doubtful model. The covariances take the draws of a household's steps as given.

use rayon::prelude::*;

use super::chances::{THIN, UNSUPPORTED};
use super::completions::check_evidence;
use super::outcomes::{Outcomes, View};
use super::pools::Share;
use super::tables::{PerPair, PerValue, Placed, Population, Table, Tables, pairs, per_value};
use crate::linalg::add_scaled;
use crate::memory::filled;
use crate::patterns::Amounts;
use crate::{Monitor, Result};

/// The profiles are split into at most this many tasks, whose sums hold at most this many numbers.
const MOST_TASKS: usize = 8;
const MOST_NUMBERS: usize = 1 << 25;

pub struct TableSums {
    pub totals: Vec<f64>,
    /// Each domain and category has expected numbers of units. First come those that lack a step of the
    /// table, and then those of them on which there is evidence. Each step follows with the units that it
    /// imputes from a thin model, and those that it imputes without a like donor.
    pub units: Vec<f64>,
    /// Each domain has the covariance matrix of its totals under independent draws, if that is wanted.
    pub covariances: Vec<f64>,
}

pub fn table_sums(
    tables: &Tables,
    population: &Population,
    with_covariances: bool,
    monitor: &Monitor,
) -> Result<Vec<TableSums>> {
    check_evidence(tables.steps, &population.profiles, &vec![true; tables.steps.len()])?;
    let columns = 2 + 2 * tables.steps.len();
    let sizes = |table: &Table| {
        let squares = if with_covariances { table.block().pow(2) } else { 0 };
        [table.block(), table.category.levels * columns, squares].map(|size| size * table.domains)
    };
    let empty = |table: &Table| {
        let [totals, units, covariances] = sizes(table).map(|size| filled(0.0, size));
        Ok(TableSums { totals: totals?, units: units?, covariances: covariances? })
    };
    let profiles = population.profiles.count();
    let numbers: usize = tables.tables.iter().flat_map(sizes).sum();
    let tasks = (profiles / 16).min(MOST_NUMBERS / numbers.max(1)).clamp(1, MOST_TASKS);
    monitor.expect(profiles);
    let of_task = |task: usize| {
        let mut sums: Vec<TableSums> = tables.tables.iter().map(empty).collect::<Result<_>>()?;
        let (mut outcomes, mut adder) =
            (Outcomes::new(tables)?, Adder { columns, ..Adder::default() });
        for profile in task * profiles / tasks..(task + 1) * profiles / tasks {
            monitor.step_every(profile)?;
            if population.records.of(profile).len() == 0 {
                continue;
            }
            outcomes.list(population, profile)?;
            for ((table, view), sums) in tables.tables.iter().zip(&outcomes.views).zip(&mut sums) {
                for (shared, members) in outcomes.by_shared() {
                    adder.sum_slots(&outcomes, view, (shared.chance, members));
                    for placed in view.placed.chunk_by(Placed::is_alike) {
                        adder.add(population, (table, view), placed, sums);
                    }
                }
            }
        }
        Ok(sums)
    };
    let mut parts = (0..tasks).into_par_iter().map(of_task).collect::<Result<Vec<_>>>()?;
    let mut all = parts.remove(0);
    for (whole, part) in parts.iter().flat_map(|part| part.iter().enumerate()) {
        add_scaled(&mut all[whole].totals, 1.0, &part.totals);
        add_scaled(&mut all[whole].units, 1.0, &part.units);
        add_scaled(&mut all[whole].covariances, 1.0, &part.covariances);
    }
    Ok(all)
}

#[derive(Default)]
struct Adder {
    columns: usize,
    inflation: f64,
    /// The outcomes in the slots have this chance together.
    chance: f64,
    /// Each slot of a view has the moments of its outcomes, and their chances in all columns of
    /// [`TableSums::units`] but the first. Those are empty if they are all zero.
    slots: Vec<Share>,
    doubts: Vec<f64>,
    /// These are the categories that one unit can reach, each with the moments of its values.
    reached: Vec<(usize, PerValue, PerPair)>,
}

impl Adder {
    fn sum_slots(&mut self, outcomes: &Outcomes, view: &View, (chance, members): (f64, &[u32])) {
        let (completions, width) = (&outcomes.completions, self.columns - 1);
        let evaluations = &completions.chances.evaluations;
        (self.inflation, self.chance) = (completions.inflation(), chance);
        self.slots.clear();
        self.slots.resize(view.offsets.len(), Share::default());
        self.doubts.clear();
        if completions.has_evidence() || evaluations.iter().any(|own| own.doubts != 0) {
            self.doubts.resize(view.offsets.len() * width, 0.0);
        }
        for outcome in members.iter().map(|&own| own as usize) {
            let slot = view.slots[outcome];
            let (own, sums) = (outcomes.moments(outcome), &mut self.slots[slot as usize]);
            sums.chance += own.chance;
            add_scaled(&mut sums.means, 1.0, &own.means);
            add_scaled(&mut sums.products, 1.0, &own.products);
            let Some(doubts) = self.doubts.chunks_exact_mut(width).nth(slot as usize) else {
                continue;
            };
            doubts[0] += own.chance * f64::from(completions.has_evidence());
            for pick in completions.picks(outcomes.completion[outcome] as usize) {
                let evaluation =
                    &evaluations[completions.chances.choices[pick].evaluation as usize];
                for (column, doubt) in [(1, THIN), (2, UNSUPPORTED)] {
                    if evaluation.doubts & doubt != 0
                        && completions.known[evaluation.step].is_none()
                    {
                        doubts[2 * evaluation.step + column] += own.chance;
                    }
                }
            }
        }
    }

    /// Adds some records that are `placed` alike.
    fn add(
        &mut self,
        population: &Population,
        (table, view): (&Table, &View),
        placed: &[Placed],
        sums: &mut TableSums,
    ) {
        let total =
            |amounts: &Amounts| placed.iter().map(|own| amounts.at(own.record)).sum::<f64>();
        let (Placed { domain, offset: known, .. }, categories) = (placed[0], table.category.levels);
        let units = total(&population.units);
        self.reached.clear();
        for (number, (slot, offset)) in self.slots.iter().zip(&view.offsets).enumerate() {
            if slot.chance == 0.0 {
                continue;
            }
            let (category, factors) =
                (table.category.at(known + offset), per_value(&table.amounts, known + offset));
            let means = std::array::from_fn(|v| slot.means[v] * factors[v]);
            let products = std::array::from_fn(|pair| slot.products[pair] * pairs(factors)[pair]);
            self.reached.push((category, means, products));
            if view.is_imputed {
                let own = &mut sums.units[(domain * categories + category) * self.columns..]
                    [..self.columns];
                own[0] += units * slot.chance;
                if let Some(doubts) = self.doubts.chunks_exact(self.columns - 1).nth(number) {
                    add_scaled(&mut own[1..], units, doubts);
                }
            }
        }
        for (v, amount) in population.sums.iter().map(total).enumerate() {
            let totals = &mut sums.totals[domain * table.block() + v * categories..];
            self.reached.iter().for_each(|own| totals[own.0] += amount * own.1[v]);
        }
        if sums.covariances.is_empty() || !view.is_imputed {
            return;
        }
        self.reached.sort_unstable_by_key(|own| own.0);
        self.reached.dedup_by(|later, first| {
            if later.0 == first.0 {
                add_scaled(&mut first.1, 1.0, &later.1);
                add_scaled(&mut first.2, 1.0, &later.2);
            }
            later.0 == first.0
        });
        let (block, values) = (table.block(), table.amounts.len());
        for (v, w) in (0..values * values).map(|pair| (pair / values, pair % values)) {
            let factor = self.inflation * total(&population.products[v + w]);
            for (category, means, products) in &self.reached {
                let row = domain * block + v * categories + category;
                let row = &mut sums.covariances[row * block + w * categories..][..categories];
                row[*category] += factor * products[v + w];
                self.reached
                    .iter()
                    .for_each(|other| row[other.0] -= factor * means[v] * other.1[w] / self.chance);
            }
        }
    }
}
