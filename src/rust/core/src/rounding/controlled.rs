//! Cox's (1987) unbiased controlled rounding.
//!
//! The fractional entries are the edges of a graph on rows and columns. They arrive one by one, and
//! each cycle is cancelled as it closes, so the graph stays a forest with fewer branching rows than
//! there are columns.

use rand::RngExt;

use crate::random::Stream;
use crate::{Monitor, Result};

/// Entries this close to zero or one count as whole.
const WHOLE: f64 = 1e-12;

/// Rounds entries between zero and one, whose rows and columns have whole sums, keeping those sums.
pub fn round_controlled(
    x: &mut [f64],
    columns: usize,
    stream: &mut Stream,
    monitor: &Monitor,
) -> Result<()> {
    let mut forest = Forest { parents: vec![None; columns + x.len() / columns], path: Vec::new() };
    for entry in 0..x.len() {
        if entry % (1 << 16) == 0 {
            monitor.check()?;
        }
        if is_fractional(x[entry]) {
            forest.add(columns + entry / columns, entry % columns, entry, x, stream);
        }
    }
    // With whole margins the forest has no edges left, other than rounding error.
    x.iter_mut().for_each(|value| *value = value.round().abs());
    Ok(())
}

fn is_fractional(value: f64) -> bool {
    value > WHOLE && value < 1.0 - WHOLE
}

struct Forest {
    /// The nodes are the columns and then the rows. Each holds its parent and the entry that joins
    /// them.
    parents: Vec<Option<(usize, usize)>>,
    /// The path lists the nodes from a column up to its root, each with the entry that joins it to
    /// its parent.
    path: Vec<(usize, usize)>,
}

impl Forest {
    fn add(&mut self, row: usize, column: usize, entry: usize, x: &mut [f64], stream: &mut Stream) {
        self.make_root(row);
        self.path.clear();
        let mut top = column;
        while let Some((parent, above)) = self.parents[top] {
            self.path.push((top, above));
            top = parent;
        }
        if top == row {
            shift(self.path.iter().map(|step| step.1).chain([entry]), x, stream);
            for &(node, _) in self.path.iter().filter(|step| !is_fractional(x[step.1])) {
                self.parents[node] = None;
            }
        }
        if is_fractional(x[entry]) {
            self.parents[row] = Some((column, entry));
        }
    }

    fn make_root(&mut self, mut node: usize) {
        let mut below = None;
        while let Some((parent, entry)) = std::mem::replace(&mut self.parents[node], below) {
            (below, node) = (Some((node, entry)), parent);
        }
    }
}

/// Raises and lowers the entries of a cycle in turn until one is whole. The direction is drawn so
/// that the expected change is zero.
fn shift(cycle: impl Iterator<Item = usize> + Clone, x: &mut [f64], stream: &mut Stream) {
    let mut room = [1.0_f64; 2];
    for (position, entry) in cycle.clone().enumerate() {
        room[position % 2] = room[position % 2].min(1.0 - x[entry]);
        room[1 - position % 2] = room[1 - position % 2].min(x[entry]);
    }
    let mut change =
        if stream.random::<f64>() * (room[0] + room[1]) < room[1] { room[0] } else { -room[1] };
    for entry in cycle {
        x[entry] += change;
        change = -change;
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{assert_binomial, stream};

    fn margins(x: &[f64], columns: usize) -> Vec<f64> {
        let by_column = (0..columns).map(|column| x[column..].iter().step_by(columns).sum());
        x.chunks(columns).map(|row| row.iter().sum()).chain(by_column).collect()
    }

    #[test]
    fn margins_and_whole_entries_are_kept() {
        let mut stream = stream(1);
        for _ in 0..300 {
            let (rows, columns) = (stream.random_range(1..30), stream.random_range(1..7));
            // A mixture of tables with the same margins has those whole margins too.
            let mut chosen: Vec<usize> =
                (0..rows).map(|_| stream.random_range(0..columns)).collect();
            let mut x = vec![0.0; rows * columns];
            for share in [0.13, 0.2, 0.3, 0.37] {
                rand::seq::SliceRandom::shuffle(&mut chosen[..], &mut stream);
                (0..rows).for_each(|row| x[row * columns + chosen[row]] += share);
            }
            let mut rounded = x.clone();
            round_controlled(&mut rounded, columns, &mut stream, &Monitor::default()).unwrap();
            crate::testing::assert_close(&margins(&rounded, columns), &margins(&x, columns), 1e-9);
            assert!(
                rounded
                    .iter()
                    .zip(&x)
                    .all(|(new, old)| [0.0, 1.0].contains(new) && (new - old).abs() < 0.99)
            );
        }
    }

    #[test]
    fn every_entry_is_rounded_up_with_its_own_probability() {
        let x = [0.1, 0.6, 0.3, 0.7, 0.0, 0.3, 0.45, 0.15, 0.4, 0.75, 0.25, 0.0];
        let (mut stream, mut sums) = (stream(2), [0.0; 12]);
        for _ in 0..20_000 {
            let mut rounded = x;
            round_controlled(&mut rounded, 3, &mut stream, &Monitor::default()).unwrap();
            sums.iter_mut().zip(rounded).for_each(|(sum, value)| *sum += value);
        }
        sums.into_iter().zip(x).for_each(|(sum, p)| assert_binomial(sum, 20_000.0, p));
    }
}
