//! Balanced draws, which bring the cells of some margins near their expected counts.

use std::cmp::Reverse;

use rand::seq::SliceRandom;
use rayon::prelude::*;

use super::{Chances, Population};
use crate::lanes::vectorized;
use crate::memory::filled;
use crate::patterns::{BLOCK, Codes, Composition, Margins};
use crate::random::{Purpose, Seed};
use crate::rounding::{Balancer, Presence};
use crate::{Monitor, Result};

/// Patterns are read into the cache this many at a time.
const PRELOADED: usize = 128;
/// A batch of rows holds about this many probabilities and cells.
const BATCH_NUMBERS: usize = 32 * BLOCK;

/// The draws are balanced on some margins, whose variables are given by pattern. In a margin with
/// members, a unit counts once for each of them.
pub struct Balance<'a> {
    pub margins: Margins<'a>,
    /// A margin with a higher weight stays nearer to its expected counts.
    pub weights: Vec<i16>,
    /// The units take their turns pattern by pattern, which keeps the cells at work in the cache.
    pub by_pattern: bool,
}

/// Returns the category of every row, known or drawn. The units take their turns in an order that
/// follows from their `rank`, so the order of the rows does not matter.
pub fn balance_units(
    chances: Chances,
    balance: &Balance,
    population: &Population,
    rank: &[i32],
    seed: Seed,
    monitor: &Monitor,
) -> Result<Vec<i32>> {
    let mut open = vec![None; rank.len()];
    for (row, &rank) in rank.iter().enumerate() {
        open[rank as usize] = population.known.get(row).is_none().then_some(row as u32);
    }
    let mut completed = population.known.codes.to_vec();
    let draws = Draws { chances, balance, pattern: population.pattern, sizes: None };
    let keep = |row: usize, category: usize, _| completed[row] = category as i32 + 1;
    draws.run(open.into_iter().flatten().collect(), seed, monitor, keep)?;
    Ok(completed)
}

/// Draws for rows that each stand for many units. Returns how many units fall in each category, row
/// after row.
pub fn balance_counts(
    chances: Chances,
    balance: &Balance,
    pattern: Codes,
    sizes: &[f64],
    seed: Seed,
    monitor: &Monitor,
) -> Result<Vec<f64>> {
    let categories = chances.categories();
    let mut counts = filled(0.0, sizes.len() * categories)?;
    let draws = Draws { chances, balance, pattern, sizes: Some(sizes) };
    let keep =
        |row: usize, category: usize, count| counts[row * categories + category] = count as f64;
    draws.run((0..sizes.len() as u32).collect(), seed, monitor, keep)?;
    Ok(counts)
}

struct Draws<'a> {
    chances: Chances<'a>,
    balance: &'a Balance<'a>,
    pattern: Codes<'a>,
    sizes: Option<&'a [f64]>,
}

/// A batch holds, for each of some rows, its probabilities and its cell in every margin. Rows with
/// members also have their presences, which come in parts of [`PRELOADED`] rows.
struct Batch {
    probabilities: Vec<f64>,
    cells: Vec<u32>,
    presences: Vec<Presences>,
}

#[derive(Default)]
struct Presences {
    listed: Vec<Presence>,
    /// Each row's presences end at this place in the list.
    ends: Vec<usize>,
}

impl Presences {
    /// Adds a row with these `members`, which has one of the `cells` in each margin.
    fn push_row<'a>(&mut self, margins: &Margins<'a>, cells: &[u32], members: Composition<'a>) {
        for (margin, &first) in cells.iter().enumerate() {
            let start = self.listed.len();
            let mut add = |(cell, count): (usize, f64)| {
                let (cell, times) = (cell as u32, count as i16);
                match self.listed[start..].last_mut() {
                    Some(last) if last.cell == cell => {
                        last.times = last.times.saturating_add(times)
                    }
                    _ => self.listed.push(Presence { cell, margin: margin as u16, times }),
                }
            };
            if margins.has_members(margin) {
                margins.member_cells(margin, first as usize, members).for_each(add);
            } else {
                add((first as usize, 1.0));
            }
        }
        self.ends.push(self.listed.len());
    }

    #[inline(always)]
    fn of(&self, row: usize) -> &[Presence] {
        &self.listed[row.checked_sub(1).map_or(0, |before| self.ends[before])..self.ends[row]]
    }
}

impl Draws<'_> {
    /// Calls `keep(row, category, count)` for each category that a row's units drew. The rounding
    /// cannot be split over threads, so the others keep the last batch and prepare the next meanwhile.
    fn run(
        &self,
        mut rows: Vec<u32>,
        seed: Seed,
        monitor: &Monitor,
        mut keep: impl FnMut(usize, usize, u64) + Send,
    ) -> Result<()> {
        let (categories, margins) = (self.chances.categories(), self.balance.margins.count());
        let mut stream = seed.stream(Purpose::Balance, 0);
        // Successive rows offset each other's draws, so a shuffle keeps the order of the ids out of
        // the tables that are not balanced.
        rows.shuffle(&mut stream);
        if self.balance.by_pattern {
            let mut turns: Vec<(i32, u32)> =
                rows.par_iter().map(|&row| (self.pattern.codes[row as usize], row)).collect();
            turns.par_sort_by_key(|turn| turn.0);
            rows = turns.into_iter().map(|turn| turn.1).collect();
        }
        if (0..margins).any(|margin| self.balance.margins.has_members(margin)) {
            rows = self.largest_first(&rows);
        }
        let mut balancer =
            Balancer::new(self.balance.margins.cells(), self.balance.weights.clone(), categories);
        let mut batches = rows.chunks(BATCH_NUMBERS.div_ceil(categories + margins));
        monitor.expect(batches.len());
        let mut current = batches.next().map(|rows| (rows, self.prepare(rows)));
        let mut drawn: Vec<(u32, u32, u64)> = Vec::new();
        loop {
            let earlier = std::mem::take(&mut drawn);
            let round = || {
                let Some((rows, batch)) = &current else { return };
                let inputs =
                    batch.probabilities.chunks(categories).zip(batch.cells.chunks(margins));
                vectorized(
                    #[inline(always)]
                    || {
                        for (index, (&row, (probabilities, cells))) in
                            rows.iter().zip(inputs).enumerate()
                        {
                            let size = self.sizes.map_or(1.0, |sizes| sizes[row as usize]);
                            let counts = match batch.presences.get(index / PRELOADED) {
                                Some(part) => balancer.round(
                                    part.of(index % PRELOADED),
                                    size,
                                    probabilities,
                                    &mut stream,
                                ),
                                None => balancer.round(cells, size, probabilities, &mut stream),
                            };
                            for (category, &count) in (0..).zip(counts) {
                                if count > 0 {
                                    drawn.push((row, category, count));
                                }
                            }
                        }
                    },
                );
            };
            let meanwhile = || {
                earlier.into_iter().for_each(|(row, category, count)| {
                    keep(row as usize, category as usize, count)
                });
                batches.next().map(|rows| (rows, self.prepare(rows)))
            };
            let next = rayon::join(round, meanwhile).1;
            if std::mem::replace(&mut current, next).is_none() {
                return Ok(());
            }
            monitor.step()?;
        }
    }

    /// Sorts `rows` by their numbers of members, and keeps the order of those with the same number.
    fn largest_first(&self, rows: &[u32]) -> Vec<u32> {
        let members = |row: u32| self.balance.margins.members_of(self.pattern.at(row as usize));
        let size = |row: u32| members(row).map_or(1, |own| own.size() as u32);
        let mut turns: Vec<(u32, u32)> = rows.par_iter().map(|&row| (size(row), row)).collect();
        turns.par_sort_by_key(|turn| Reverse(turn.0));
        turns.into_iter().map(|turn| turn.1).collect()
    }

    fn prepare(&self, rows: &[u32]) -> Batch {
        let (categories, margins) = (self.chances.categories(), self.balance.margins.count());
        let mut probabilities = vec![0.0; rows.len() * categories];
        let mut cells = vec![0; rows.len() * margins];
        let parts = probabilities
            .par_chunks_mut(PRELOADED * categories)
            .zip(cells.par_chunks_mut(PRELOADED * margins))
            .zip(rows.par_chunks(PRELOADED));
        let presences = parts.filter_map(|((probabilities, cells), rows)| {
            let patterns: Vec<usize> =
                rows.iter().map(|&row| self.pattern.at(row as usize)).collect();
            self.chances.preload(patterns.iter().copied());
            let mut reader = self.chances.reader();
            for (&pattern, probabilities) in
                patterns.iter().zip(probabilities.chunks_mut(categories))
            {
                probabilities.copy_from_slice(reader.at(pattern));
            }
            self.balance.margins.fill_scattered(&patterns, cells);
            let mut presences = Presences::default();
            for (&pattern, cells) in patterns.iter().zip(cells.chunks(margins)) {
                let members = self.balance.margins.members_of(pattern)?;
                presences.push_row(&self.balance.margins, cells, members);
            }
            Some(presences)
        });
        Batch { presences: presences.collect(), probabilities, cells }
    }
}
