//! Units that must stay in the file are restored, and like ones are removed in their place.

use rand::seq::SliceRandom;

use super::{Cells, Units};
use crate::random::{Purpose, Seed};
use crate::{Monitor, Result};

/// A restored unit is compared with at most so many compositions for each type of its members.
const MAX_CANDIDATES: usize = 500;
/// Removing a unit's last record counts as this much of a squared miss, so that a copy wins a tie.
const LAST_RECORD_COST: f64 = 0.5;

/// Returns the `multiplicities` with at least one for each unit that is `kept`. For each unit that comes
/// back, others go for as long as that brings the `cells` nearer to the counts that they had.
pub fn keep_units(
    units: Units,
    multiplicities: &[i32],
    kept: &[bool],
    cells: &Cells,
    seed: Seed,
    monitor: &Monitor,
) -> Result<Vec<i32>> {
    let mut spare = spare_records(units, multiplicities, kept, seed);
    let mut multiplicities = multiplicities.to_vec();
    let by_type = units.by_type();
    let mut surplus = Surplus { units, cells, persons: vec![0.0; cells.count] };
    for unit in (0..kept.len()).filter(|&unit| kept[unit]) {
        if multiplicities[unit] > 0 {
            continue;
        }
        monitor.check()?;
        let restored = units.composition.at(unit);
        multiplicities[unit] = 1;
        surplus.change(restored, 1.0);
        loop {
            let sharing = units.members.entries(restored).flat_map(|(own, _)| {
                let compositions = by_type.row(own).entries().map(|entry| entry.0);
                compositions.filter(|&other| !spare[other].is_empty()).take(MAX_CANDIDATES)
            });
            let mut best = (0.0, None);
            for other in std::iter::once(restored).chain(sharing) {
                let Some(&candidate) = spare[other].last() else { continue };
                let is_last = multiplicities[candidate as usize] == 1;
                let cost = surplus.cost_of_removing(other) + LAST_RECORD_COST * f64::from(is_last);
                if cost < best.0 {
                    best = (cost, Some(other));
                }
            }
            let Some(removed) = best.1.and_then(|other| spare[other].pop()) else { break };
            multiplicities[removed as usize] -= 1;
            surplus.change(units.composition.at(removed as usize), -1.0);
        }
    }
    Ok(multiplicities)
}

/// Lists each composition's units in a random order, once for every time that they may be removed. The
/// copies come last, and so are taken first.
fn spare_records(units: Units, multiplicities: &[i32], kept: &[bool], seed: Seed) -> Vec<Vec<u32>> {
    let mut order: Vec<u32> = (0..kept.len() as u32).collect();
    order.shuffle(&mut seed.stream(Purpose::Copies, 1));
    let mut spare = vec![Vec::new(); units.composition.levels];
    for &unit in &order {
        if !kept[unit as usize] && multiplicities[unit as usize] > 0 {
            spare[units.composition.at(unit as usize)].push(unit);
        }
    }
    for &unit in &order {
        for _ in 1..multiplicities[unit as usize] {
            spare[units.composition.at(unit as usize)].push(unit);
        }
    }
    spare
}

/// Each cell has so many `persons` more than before any unit was restored.
struct Surplus<'a> {
    units: Units<'a>,
    cells: &'a Cells,
    persons: Vec<f64>,
}

impl Surplus<'_> {
    /// Adds a unit of a composition so many `times`, and returns the growth in the sum of squared surpluses.
    fn change(&mut self, composition: usize, times: f64) -> f64 {
        let mut growth = 0.0;
        for (own, count) in self.units.members.entries(composition) {
            for cell in self.cells.of(own) {
                growth += times * count * (2.0 * self.persons[cell] + times * count);
                self.persons[cell] += times * count;
            }
        }
        growth
    }

    fn cost_of_removing(&mut self, composition: usize) -> f64 {
        let growth = self.change(composition, -1.0);
        self.change(composition, 1.0);
        growth
    }
}
