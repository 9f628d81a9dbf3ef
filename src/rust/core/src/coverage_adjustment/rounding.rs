//! Whole multiplicities, which keep their expectations and stay near the counts of all cells.

use std::cmp::Reverse;

use rand::seq::SliceRandom;
use rayon::prelude::*;

use super::{Cells, Units};
use crate::lanes::vectorized;
use crate::random::{Purpose, Seed};
use crate::rounding::{Balancer, Presence};
use crate::{Monitor, Result};

/// The cells of so many units are looked up together, which lets the reads from memory overlap.
const BATCH: usize = 256;

/// Rounds the `raked` multiplicity of each unit's composition up or down. Each margin of the `cells` has
/// one of the `weights`, and stays the nearer to its counts the higher that is.
pub fn round_multiplicities(
    units: Units,
    raked: &[f64],
    cells: &Cells,
    weights: Vec<i16>,
    seed: Seed,
    monitor: &Monitor,
) -> Result<Vec<i32>> {
    let mut stream = seed.stream(Purpose::Copies, 0);
    let sizes: Vec<u32> = (0..raked.len()).map(|own| units.size(own) as u32).collect();
    let turn = |unit: usize| {
        let composition = units.composition.at(unit);
        (sizes[composition], unit as u32, composition as u32)
    };
    let mut turns: Vec<_> = (0..units.composition.rows()).map(turn).collect();
    // Successive units offset each other, so a shuffle keeps the order of the ids out of the result. Large
    // households go first, and the small ones make up for them.
    turns.shuffle(&mut stream);
    turns.par_sort_by_key(|turn| Reverse(turn.0));

    let mut balancer = Balancer::new(cells.count, weights, 2);
    let mut multiplicities = vec![0; turns.len()];
    let (mut presences, mut batch) = (Vec::new(), Vec::new());
    monitor.expect(turns.len().div_ceil(BATCH));
    for turns in turns.chunks(BATCH) {
        presences.clear();
        batch.clear();
        for &(_, unit, composition) in turns {
            let first = presences.len();
            for (own, count) in units.members.entries(composition as usize) {
                let times = count as i16;
                let presence = |(cell, margin)| Presence { cell: cell as u32, margin, times };
                presences.extend(cells.of(own).zip(0..).map(presence));
            }
            batch.push((unit as usize, raked[composition as usize], first..presences.len()));
        }
        vectorized(
            #[inline(always)]
            || {
                for (unit, expected, own) in &batch {
                    let whole = *expected as i32;
                    let up = expected - f64::from(whole);
                    let drawn =
                        balancer.round(&presences[own.clone()], 1.0, &[up, 1.0 - up], &mut stream);
                    multiplicities[*unit] = whole + drawn[0] as i32;
                }
            },
        );
        monitor.step()?;
    }
    Ok(multiplicities)
}
