//! Sums over rows on several threads, in an order that does not depend on the threads.

use std::ops::Range;

use rayon::prelude::*;

use crate::linalg::add_scaled;

const MIN_ROWS: usize = 1024;
const MAX_TASKS: usize = 16;
/// The partial sums of all tasks together may hold at most this many numbers.
const MAX_PARTIAL_SUMS: usize = 1 << 25;

/// Splits the rows into ranges, and calls `add` on each range with `size` sums that start at zero.
/// Returns those sums, and the numbers that `add` returned, added up over the ranges.
pub fn sum_rows(
    rows: usize,
    size: usize,
    add: impl Fn(Range<usize>, &mut [f64]) -> f64 + Sync,
) -> (Vec<f64>, f64) {
    let tasks = (rows / MIN_ROWS).min(MAX_PARTIAL_SUMS / size.max(1)).clamp(1, MAX_TASKS);
    let task = |task: usize| {
        let mut sums = vec![0.0; size];
        let value = add(task * rows / tasks..(task + 1) * rows / tasks, &mut sums);
        (sums, value)
    };
    let mut parts: Vec<_> = (0..tasks).into_par_iter().map(task).collect();
    let (mut sums, mut value) = parts.remove(0);
    for part in parts {
        add_scaled(&mut sums, 1.0, &part.0);
        value += part.1;
    }
    (sums, value)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_row_is_added_once() {
        for rows in [0, 1, 2 * MIN_ROWS + 1, 40_001] {
            let (visits, total) = sum_rows(rows, rows, |range, visits| {
                range.clone().for_each(|row| visits[row] += 1.0);
                range.len() as f64
            });
            assert!(visits == vec![1.0; rows] && total == rows as f64);
        }
    }

    #[test]
    fn the_number_of_threads_does_not_change_the_rounding() {
        let add = |range: Range<usize>, sums: &mut [f64]| {
            range.for_each(|row| sums[row % 8] += (row as f64).tan());
            sums[0]
        };
        let sum = |threads| crate::testing::on_threads(threads, || sum_rows(50_000, 8, add));
        assert!([2, 3, 7].into_iter().all(|threads| sum(threads) == sum(1)));
    }
}
