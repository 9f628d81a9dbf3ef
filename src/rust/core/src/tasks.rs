//! Sums over rows on several threads, in an order that does not depend on the threads.

use std::ops::Range;

use rayon::prelude::*;

use crate::linalg::add_scaled;

const MIN_ROWS: usize = 1024;
const MAX_TASKS: usize = 16;
/// The numbers that the tasks' partial sums may hold together.
const MAX_PARTIAL_SUMS: usize = 1 << 25;

/// Lets `add` add ranges of the rows to `size` sums. Also returns the sum of what it returns.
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
