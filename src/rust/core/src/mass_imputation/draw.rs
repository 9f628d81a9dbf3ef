//! Drawing the imputations.

use rand::RngExt;
use rayon::prelude::*;

use super::model::Prediction;
use super::{Model, Population};
use crate::patterns::{BLOCK, Codes, MISSING};
use crate::random::{Purpose, Seed, category_at, multinomial};
use crate::{Monitor, Result};

/// With at most this many patterns, all probabilities are computed before the draws.
const TABLED_PATTERNS: usize = 1 << 18;

/// Returns the category of every row, known or drawn. A unit's random number follows from its
/// `rank`, so the order of the rows does not matter.
pub fn draw_units(
    model: Model,
    population: &Population,
    rank: &[i32],
    seed: Seed,
    monitor: &Monitor,
) -> Result<Vec<i32>> {
    let mut words = vec![0_u32; rank.len()];
    words.par_chunks_mut(BLOCK).enumerate().for_each(|(block, words)| {
        seed.stream(Purpose::Imputation, block).fill(words);
    });
    let categories = model.specification.categories;
    let table = (model.specification.patterns <= TABLED_PATTERNS).then(|| model.probabilities());

    let mut completed = vec![0; rank.len()];
    monitor.expect(rank.len().div_ceil(BLOCK));
    completed.par_chunks_mut(BLOCK).enumerate().try_for_each(|(block, completed)| {
        let rows = block * BLOCK..block * BLOCK + completed.len();
        // A loop of its own lets the processor overlap these scattered reads.
        let own_words: Vec<u32> =
            rank[rows.clone()].iter().map(|&rank| words[rank as usize]).collect();
        let mut prediction = Prediction::new(model);
        for ((row, category), word) in rows.zip(completed).zip(own_words) {
            *category = population.known.codes[row];
            if *category == MISSING {
                let pattern = population.pattern.at(row);
                let probabilities = match &table {
                    Some(table) => &table[pattern * categories..][..categories],
                    None => &prediction.at(pattern).categories,
                };
                let uniform = (f64::from(word) + 0.5) / (f64::from(u32::MAX) + 1.0);
                *category = category_at(probabilities, uniform) as i32 + 1;
            }
        }
        monitor.step()
    })?;
    Ok(completed)
}

/// Draws for rows that each stand for many units. Returns how many units fall in each category, row
/// after row.
pub fn draw_counts(
    model: Model,
    pattern: Codes,
    sizes: &[f64],
    seed: Seed,
    monitor: &Monitor,
) -> Result<Vec<f64>> {
    let categories = model.specification.categories;
    let mut counts = vec![0.0; sizes.len() * categories];
    counts.par_chunks_mut(BLOCK * categories).enumerate().try_for_each(|(block, counts)| {
        let mut stream = seed.stream(Purpose::Imputation, block);
        let mut prediction = Prediction::new(model);
        for (counts, row) in counts.chunks_mut(categories).zip(block * BLOCK..) {
            multinomial(
                sizes[row] as u64,
                &prediction.at(pattern.at(row)).categories,
                &mut stream,
                counts,
            );
        }
        monitor.check()
    })?;
    Ok(counts)
}
