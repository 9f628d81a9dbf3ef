//! The direct contributions, summed once over each class of alike units. A statistic then costs time
//! in proportion to its classes, not to its units.

use rayon::prelude::*;

use super::Basis;
use crate::sparse::{SparseRows, UnitRows};

/// These sums have a row or an entry for each class of units. Below, s is a unit's scale and f is
/// its factor in the partition.
pub(super) enum PartitionSums {
    /// Each class has the sum of s in each group.
    Groups(SparseRows),
    /// Where units are groups of their own, each class has the sum of f s^2. For each block of the
    /// basis it also has the sum of f s times the units' rows, as weights on that block's distinct
    /// rows.
    Units { squares: Vec<f64>, crosses: Vec<SparseRows> },
}

pub(super) struct DirectSums {
    /// Each total has a row with its direct entry in each class.
    pub classes: SparseRows,
    pub partitions: Vec<PartitionSums>,
    /// For each calibration, a class has the sum of s times its units' rows of A, as weights on the
    /// calibration's distinct rows.
    pub projections: Vec<SparseRows>,
}

impl DirectSums {
    pub fn new(basis: &Basis, direct: &UnitRows) -> Self {
        let partitions = basis.design.partitions.par_iter().map(|partition| {
            let factors = partition.factors;
            let cross = |(_, block): &(usize, &UnitRows)| {
                on_block(direct, block, |unit| factors[unit] * block.scale[unit])
            };
            match partition.groups {
                Some(groups) => PartitionSums::Groups(by_class(direct, groups.levels, |unit| {
                    (groups.at(unit), 1.0)
                })),
                None => PartitionSums::Units {
                    squares: direct.class_sums(|unit| factors[unit] * direct.scale[unit].powi(2)),
                    crosses: basis.blocks.iter().map(cross).collect(),
                },
            }
        });
        let steps = basis.design.adjustments.steps.iter();
        let (classes, partitions) =
            rayon::join(|| direct.rows.transposed(), || partitions.collect());
        let projections =
            steps.map(|step| on_block(direct, &step.outer, |unit| step.inner[unit])).collect();
        Self { classes, partitions, projections }
    }
}

/// Builds a row per class. `entry(unit)` gives a column and a value, which is added there times the
/// unit's scale.
fn by_class(direct: &UnitRows, width: usize, entry: impl Fn(usize) -> (usize, f64)) -> SparseRows {
    let entries = (0..direct.units()).filter(|&unit| direct.scale[unit] != 0.0).map(|unit| {
        let (column, value) = entry(unit);
        (direct.class[unit] as usize, column, direct.scale[unit] * value)
    });
    SparseRows::from_entries(direct.rows.height(), width, entries)
}

/// Builds a row per class, in which each unit adds its scale times `factor(unit)` at the number of
/// its own row in `block`.
fn on_block(direct: &UnitRows, block: &UnitRows, factor: impl Fn(usize) -> f64) -> SparseRows {
    by_class(direct, block.rows.height(), |unit| {
        (block.class[unit] as usize, if block.scale[unit] == 0.0 { 0.0 } else { factor(unit) })
    })
}
