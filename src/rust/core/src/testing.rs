//! Tools that the tests of all modules share. They use none of the core's own numerics.

use crate::patterns::Codes;
use crate::random::{Purpose, Seed, Stream};

pub fn stream(seed: u64) -> Stream {
    Seed(seed).stream(Purpose::Resample, 0)
}

/// Wraps codes whose largest value is the number of levels.
pub fn codes(codes: &[i32]) -> Codes<'_> {
    Codes { codes, levels: codes.iter().copied().fold(0, i32::max) as usize }
}

/// The tolerance is absolute for small numbers and relative for large ones. NaN always fails.
#[track_caller]
pub fn assert_close(actual: &[f64], expected: &[f64], tolerance: f64) {
    assert_eq!(actual.len(), expected.len());
    for (index, (a, b)) in actual.iter().zip(expected).enumerate() {
        assert!((a - b).abs() <= tolerance * (1.0 + b.abs()), "entry {index} is {a}, not {b}");
    }
}

/// Fails if a binomial count is more than 4.5 standard deviations from its mean.
#[track_caller]
pub fn assert_binomial(count: f64, size: f64, probability: f64) {
    let (mean, deviation) = (size * probability, (size * probability * (1.0 - probability)).sqrt());
    assert!((count - mean).abs() <= 4.5 * deviation + 1e-9, "{count} is far from {mean}");
}

pub fn on_threads<T: Send>(threads: usize, work: impl FnOnce() -> T + Send) -> T {
    rayon::ThreadPoolBuilder::new().num_threads(threads).build().unwrap().install(work)
}

/// The central difference of a vector-valued function in one coordinate of `point`.
pub fn derivative(
    point: &[f64],
    coordinate: usize,
    function: impl Fn(&[f64]) -> Vec<f64>,
) -> Vec<f64> {
    const STEP: f64 = 1e-5;
    let [above, below] = [STEP, -STEP].map(|step| {
        let mut moved = point.to_vec();
        moved[coordinate] += step;
        function(&moved)
    });
    above.iter().zip(below).map(|(above, below)| (above - below) / (2.0 * STEP)).collect()
}

pub fn mean_and_variance(values: &[f64]) -> (f64, f64) {
    let count = values.len() as f64;
    let mean = values.iter().sum::<f64>() / count;
    (mean, values.iter().map(|value| (value - mean).powi(2)).sum::<f64>() / (count - 1.0))
}

pub fn normalised(weights: &[f64]) -> Vec<f64> {
    weights.iter().map(|weight| weight / weights.iter().sum::<f64>()).collect()
}
