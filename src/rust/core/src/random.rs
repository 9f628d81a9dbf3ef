//! Reproducible random streams, and draws from categorical distributions.

use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;
use rand_distr::{Binomial, Distribution};

pub type Stream = ChaCha8Rng;

/// The purpose is part of a stream's key, so that one seed given to two steps does not make their
/// draws related.
#[derive(Clone, Copy)]
pub enum Purpose {
    Imputation = 1,
    PseudoPopulation = 2,
    Resample = 3,
    Reimputation = 4,
    Start = 5,
    Balance = 6,
    Shrinkage = 7,
    Donor = 8,
    Scatter = 9,
    Completion = 10,
    Multiplier = 11,
    HouseholdScatter = 12,
    HouseholdCompletion = 13,
    Copies = 20,
    Missed = 21,
}

#[derive(Clone, Copy)]
pub struct Seed(pub u64);

impl Seed {
    /// Returns the stream of one replicate or one block of rows.
    pub fn stream(self, purpose: Purpose, index: usize) -> Stream {
        let mut key = [0; 32];
        key[..8].copy_from_slice(&self.0.to_le_bytes());
        key[8] = purpose as u8;
        let mut stream = Stream::from_seed(key);
        stream.set_stream(index as u64);
        stream
    }
}

/// Returns the category in which `uniform`, from [0, 1), falls. That is never a category of
/// probability zero.
pub fn category_at(probabilities: &[f64], uniform: f64) -> usize {
    let mut cumulative = 0.0;
    let mut passed = 0;
    for probability in probabilities {
        cumulative += probability;
        passed += usize::from(cumulative <= uniform);
    }
    if passed < probabilities.len() {
        return passed;
    }
    // Rounding left the sum just short of one.
    probabilities.iter().rposition(|&p| p > 0.0).unwrap_or(0)
}

/// Spreads `size` units over the categories, overwriting `counts`.
pub fn multinomial(size: u64, probabilities: &[f64], stream: &mut Stream, counts: &mut [f64]) {
    counts.fill(0.0);
    if probabilities.len() <= 64 && size <= 4 * probabilities.len() as u64 {
        for _ in 0..size {
            counts[category_at(probabilities, stream.random())] += 1.0;
        }
        return;
    }
    // Until its draw, each count holds the probability of its category and all later ones.
    let mut rest = 0.0;
    for (count, probability) in counts.iter_mut().zip(probabilities).rev() {
        rest += probability;
        *count = rest;
    }
    let mut left = size;
    for (count, &probability) in counts.iter_mut().zip(probabilities) {
        let share = probability / std::mem::take(count);
        if left > 0 && probability > 0.0 {
            let drawn = Binomial::new(left, share).map_or(left, |law| law.sample(stream));
            *count = drawn as f64;
            left -= drawn;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn impossible_categories_are_never_drawn() {
        assert_eq!(category_at(&[0.0, 0.5, 0.5, 0.0], 0.0), 1);
        assert_eq!(category_at(&[0.0, 0.5, 0.499_999, 0.0], 0.999_999_9), 2);
    }

    #[test]
    fn multinomial_draws_have_the_right_moments() {
        let probabilities = [0.2, 0.0, 0.5, 0.3, 0.0];
        let mut stream = Seed(1).stream(Purpose::Imputation, 0);
        for size in [7, 5_000_000_000] {
            let (mut counts, mut squares) = ([0.0; 5], 0.0);
            for _ in 0..20_000 {
                multinomial(size, &probabilities, &mut stream, &mut counts);
                assert_eq!(counts.iter().sum::<f64>(), size as f64);
                assert_eq!(counts[1] + counts[4], 0.0);
                squares += (counts[3] - 0.3 * size as f64).powi(2) / 20_000.0;
            }
            assert!((squares / (0.21 * size as f64) - 1.0).abs() < 0.04);
        }
    }
}
