//! Balanced draws, which bring the cells of some margins near their expected counts.

use rand::seq::SliceRandom;
use rayon::prelude::*;

use super::{Chances, Population};
use crate::lanes::vectorized;
use crate::memory::filled;
use crate::patterns::{BLOCK, Codes, Margins};
use crate::random::{Purpose, Seed};
use crate::rounding::Balancer;
use crate::{Monitor, Result};

/// Patterns are read into the cache this many at a time.
const PRELOADED: usize = 128;
/// A batch of rows holds about this many probabilities and cells.
const BATCH_NUMBERS: usize = 32 * BLOCK;

/// The draws are balanced on some margins, whose variables are given by pattern.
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

/// A batch holds, for each of some rows, its probabilities and its cell in every margin.
struct Batch {
    probabilities: Vec<f64>,
    cells: Vec<u32>,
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
                        for (&row, (probabilities, cells)) in rows.iter().zip(inputs) {
                            let size = self.sizes.map_or(1.0, |sizes| sizes[row as usize]);
                            for (category, count) in
                                (0..).zip(balancer.round(cells, size, probabilities, &mut stream))
                            {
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

    fn prepare(&self, rows: &[u32]) -> Batch {
        let (categories, margins) = (self.chances.categories(), self.balance.margins.count());
        let mut probabilities = vec![0.0; rows.len() * categories];
        let mut cells = vec![0; rows.len() * margins];
        let parts = probabilities
            .par_chunks_mut(PRELOADED * categories)
            .zip(cells.par_chunks_mut(PRELOADED * margins))
            .zip(rows.par_chunks(PRELOADED));
        parts.for_each(|((probabilities, cells), rows)| {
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
        });
        Batch { probabilities, cells }
    }
}
