//! Totals in linearised form.

use rayon::prelude::*;

use super::Transform;
use crate::sparse::{SparseRows, UnitRows};

/// A statistic is a linear combination of these totals.
pub struct Linearized {
    /// Each total has a row with its loadings on the shared rows, or on their transform.
    pub loadings: SparseRows,
    /// Each unit has a row with its direct weighted contribution to each total.
    pub direct: UnitRows,
    /// This covariance between the totals does not come from the design, and is added as it is.
    pub extra: SparseRows,
}

impl Linearized {
    /// Returns the weighted contribution of every unit to each statistic, one statistic after
    /// another.
    pub fn contributions(
        &self,
        (shared, transform): (&UnitRows, Option<&Transform>),
        statistics: &SparseRows,
    ) -> Vec<f64> {
        let units = shared.units();
        let loadings = statistics.times(&self.loadings);
        let mut contributions = vec![0.0; units * statistics.height()];
        contributions.par_chunks_mut(units.max(1)).enumerate().for_each(|(statistic, column)| {
            let parts = [(shared, &loadings, transform), (&self.direct, statistics, None)];
            for (block, weights, transform) in parts {
                let mut dense = vec![0.0; weights.width];
                weights.row(statistic).add_to(&mut dense, 1.0);
                if let Some(transform) = transform {
                    dense = transform.undo(&[&dense]).remove(0);
                }
                for (unit, contribution) in column.iter_mut().enumerate().take(block.units()) {
                    let (scale, row) = block.unit(unit);
                    *contribution += scale * row.dot(&dense);
                }
            }
        });
        contributions
    }
}
