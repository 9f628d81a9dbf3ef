//! Drawing the imputations.

use rand::RngExt;
use rayon::prelude::*;

use super::model::{PRELOADED, Prediction};
use super::{Model, Population};
use crate::memory::filled;
use crate::patterns::{BLOCK, Codes, MISSING};
use crate::random::{Purpose, Seed, category_at, multinomial};
use crate::{Monitor, Result};

/// With at most this many patterns, all probabilities are computed before the draws.
const TABLED_PATTERNS: usize = 1 << 18;

/// These are the probabilities of the categories in each pattern.
#[derive(Clone, Copy)]
pub enum Chances<'a> {
    Model(Model<'a>),
    /// The probabilities are listed, pattern after pattern.
    Listed {
        probabilities: &'a [f64],
        categories: usize,
    },
}

impl<'a> Chances<'a> {
    pub(super) fn categories(self) -> usize {
        match self {
            Self::Model(model) => model.specification.categories,
            Self::Listed { categories, .. } => categories,
        }
    }

    pub(super) fn preload(self, patterns: impl Iterator<Item = usize> + Clone) {
        if let Self::Model(model) = self {
            model.specification.preload(patterns);
        }
    }

    pub(super) fn reader(self) -> ChanceReader<'a> {
        match self {
            Self::Model(model) => ChanceReader::Model(Prediction::new(model)),
            Self::Listed { probabilities, categories } => {
                ChanceReader::Listed(probabilities, categories)
            }
        }
    }
}

/// A reader gives the [`Chances`] of one pattern at a time.
pub(super) enum ChanceReader<'a> {
    Model(Prediction<'a>),
    Listed(&'a [f64], usize),
}

impl ChanceReader<'_> {
    #[inline]
    pub fn at(&mut self, pattern: usize) -> &[f64] {
        match self {
            Self::Model(prediction) => &prediction.at(pattern).categories,
            Self::Listed(all, categories) => &all[pattern * *categories..][..*categories],
        }
    }
}

/// Gives each row a uniform random number, and lets a function from `drawer` make a code of it. The
/// number follows from the row's `rank`, so the order of the rows does not matter.
fn draw_by_rank<Draw: FnMut(usize, f64) -> i32>(
    rank: &[i32],
    (seed, purpose): (Seed, Purpose),
    monitor: &Monitor,
    drawer: impl Fn() -> Draw + Sync,
) -> Result<Vec<i32>> {
    let mut words = vec![0_u32; rank.len()];
    words.par_chunks_mut(BLOCK).enumerate().for_each(|(block, words)| {
        seed.stream(purpose, block).fill(words);
    });
    let mut codes = vec![0; rank.len()];
    monitor.expect(rank.len().div_ceil(BLOCK));
    codes.par_chunks_mut(BLOCK).enumerate().try_for_each(|(block, codes)| {
        let rows = block * BLOCK..block * BLOCK + codes.len();
        // A loop of its own lets the processor overlap these scattered reads.
        let own_words: Vec<u32> =
            rank[rows.clone()].iter().map(|&rank| words[rank as usize]).collect();
        let mut draw = drawer();
        for ((row, code), word) in rows.zip(codes).zip(own_words) {
            *code = draw(row, (f64::from(word) + 0.5) / (f64::from(u32::MAX) + 1.0));
        }
        monitor.step()
    })?;
    Ok(codes)
}

/// Returns the category of every row, known or drawn.
pub fn draw_units(
    chances: Chances,
    population: &Population,
    rank: &[i32],
    seed: Seed,
    monitor: &Monitor,
) -> Result<Vec<i32>> {
    let listed;
    let chances = match chances {
        Chances::Model(model) if model.specification.patterns <= TABLED_PATTERNS => {
            listed = model.probabilities(monitor)?;
            Chances::Listed { probabilities: &listed, categories: chances.categories() }
        }
        other => other,
    };
    draw_by_rank(rank, (seed, Purpose::Imputation), monitor, || {
        let mut reader = chances.reader();
        move |row, uniform| {
            if row % PRELOADED == 0 {
                chances.preload(
                    (row..rank.len()).take(PRELOADED).map(|row| population.pattern.at(row)),
                );
            }
            match population.known.codes[row] {
                MISSING => category_at(reader.at(population.pattern.at(row)), uniform) as i32 + 1,
                known => known,
            }
        }
    })
}

/// These donors are listed group after group, and each is drawn in proportion to its weight.
pub struct Donors<'a> {
    /// Each group begins at this donor, and a last number says where the last group ends.
    pub starts: &'a [i32],
    pub weights: &'a [f64],
    /// Each donor gives this code.
    pub codes: &'a [i32],
}

impl Donors<'_> {
    /// Returns each row's `known` code, or else that of a donor from its `group`, which must not be
    /// empty.
    pub fn draw(
        &self,
        (group, known): (Codes, &[i32]),
        rank: &[i32],
        seed: Seed,
        monitor: &Monitor,
    ) -> Result<Vec<i32>> {
        let span = |group: usize| self.starts[group] as usize..self.starts[group + 1] as usize;
        let mut sums = self.weights.to_vec();
        for group in 0..group.levels {
            span(group).skip(1).for_each(|donor| sums[donor] += sums[donor - 1]);
        }
        let draw = |row: usize, uniform: f64| {
            if known[row] != MISSING {
                return known[row];
            }
            let span = span(group.at(row));
            self.codes[span.start + place_in(&sums[span], uniform)]
        };
        draw_by_rank(rank, (seed, Purpose::Donor), monitor, || draw)
    }
}

/// Returns the place in which `uniform` falls, given the cumulative `sums` of the places' weights.
/// It first tries the place that equal weights would give, which saves a search through memory.
fn place_in(sums: &[f64], uniform: f64) -> usize {
    let passed = uniform * sums[sums.len() - 1];
    let guess = (uniform * sums.len() as f64) as usize;
    if passed < sums[guess] && (guess == 0 || sums[guess - 1] <= passed) {
        return guess;
    }
    sums.partition_point(|&sum| sum <= passed)
}

/// Draws for rows that each stand for many units. Returns how many units fall in each category, row
/// after row.
pub fn draw_counts(
    chances: Chances,
    pattern: Codes,
    sizes: &[f64],
    seed: Seed,
    monitor: &Monitor,
) -> Result<Vec<f64>> {
    let categories = chances.categories();
    let mut counts = filled(0.0, sizes.len() * categories)?;
    counts.par_chunks_mut(BLOCK * categories).enumerate().try_for_each(|(block, counts)| {
        let mut stream = seed.stream(Purpose::Imputation, block);
        let mut reader = chances.reader();
        for (counts, row) in counts.chunks_mut(categories).zip(block * BLOCK..) {
            multinomial(sizes[row] as u64, reader.at(pattern.at(row)), &mut stream, counts);
        }
        monitor.check()
    })?;
    Ok(counts)
}
