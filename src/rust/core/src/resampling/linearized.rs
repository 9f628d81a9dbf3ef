//! Replicates of linearised statistics.

use rayon::prelude::*;

use super::Multipliers;
use crate::lanes::{LANES, Lanes};
use crate::linalg::transposed;
use crate::sparse::{BorrowedRows, UnitRows};
use crate::{Monitor, Result};

/// A unit contributes to a total its `shared` row times the total's `loadings`, and its `direct` entry.
pub struct LinearizedRows<'a> {
    pub shared: UnitRows,
    /// If there is a transform, the first loadings refer to its combinations of the shared columns.
    pub transform: Option<BorrowedRows<'a>>,
    pub loadings: BorrowedRows<'a>,
    pub direct: UnitRows,
    /// Each statistic is a sum of totals.
    pub statistics: BorrowedRows<'a>,
}

impl LinearizedRows<'_> {
    /// Returns the errors of all statistics, one replicate after another, in so many `blocks`.
    pub fn errors(
        &self,
        multipliers: &Multipliers,
        blocks: usize,
        monitor: &Monitor,
    ) -> Result<Vec<f64>> {
        monitor.expect(blocks);
        let of_block = |changes: &mut Vec<Lanes>, block: usize| {
            multipliers.changes(block, changes);
            let mut shared = self.shared.column_sums(changes);
            if let Some(transform) = self.transform {
                let combinations = transform.times_lanes(&shared);
                shared[..combinations.len()].copy_from_slice(&combinations);
            }
            let mut totals = self.loadings.times_lanes(&shared);
            totals
                .iter_mut()
                .zip(self.direct.column_sums(changes))
                .for_each(|(total, own)| *total += own);
            let errors: Vec<f64> =
                self.statistics.times_lanes(&totals).iter().flat_map(|own| own.0).collect();
            monitor.step().map(|()| transposed(&errors, LANES))
        };
        let tasks = (0..blocks)
            .into_par_iter()
            .with_min_len(blocks.div_ceil(rayon::current_num_threads()) / 2);
        Ok(tasks.map_init(Vec::new, of_block).collect::<Result<Vec<_>>>()?.concat())
    }
}
