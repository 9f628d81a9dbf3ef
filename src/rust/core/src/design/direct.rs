//! The direct contributions, summed once over each class of alike units. A statistic then costs time
//! in proportion to its classes, not to its units.

use rayon::prelude::*;

use super::Basis;
use crate::patterns::Members;
use crate::sparse::{Accumulator, SparseRows, UnitRows};

/// What a partition needs of each class. Below, s is a unit's scale and f its factor.
pub(super) enum PartitionSums {
    /// The sum of s in each group.
    Groups(SparseRows),
    /// Where units are groups of their own: the sum of f s^2, and for each block of the basis the
    /// sum of f s times its rows, as a combination of its classes.
    Units { squares: Vec<f64>, crosses: Vec<SparseRows> },
}

pub(super) struct DirectSums {
    /// Per total, its entry in each class.
    pub classes: SparseRows,
    pub partitions: Vec<PartitionSums>,
    /// For each calibration, A's as a combination of its classes.
    pub projections: Vec<SparseRows>,
}

impl DirectSums {
    pub fn new(basis: &Basis, direct: &UnitRows) -> Self {
        let members = Members::new(direct.rows.height(), direct.units(), |unit| {
            (direct.scale[unit] != 0.0).then(|| direct.class[unit] as usize)
        });
        let on_block = |block: &UnitRows, factor: &(dyn Fn(usize) -> f64 + Sync)| {
            by_class(&members, block.rows.height(), |unit| {
                let value = if block.scale[unit] == 0.0 { 0.0 } else { factor(unit) };
                (block.class[unit] as usize, direct.scale[unit] * value)
            })
        };
        let partitions = basis.design.partitions.par_iter().map(|partition| {
            let factors = partition.factors;
            let cross = |(_, block): &(usize, &UnitRows)| {
                on_block(block, &|unit| factors[unit] * block.scale[unit])
            };
            match partition.groups {
                Some(groups) => PartitionSums::Groups(by_class(&members, groups.levels, |unit| {
                    (groups.at(unit), direct.scale[unit])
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
            steps.map(|step| on_block(&step.outer, &|unit| step.inner[unit])).collect();
        Self { classes, partitions, projections }
    }
}

/// A row per class that sums its units' entries.
fn by_class(members: &Members, width: usize, entry: impl Fn(usize) -> (usize, f64)) -> SparseRows {
    let (mut rows, mut sum) = (SparseRows::new(width), Accumulator::new(width));
    for class in 0..members.groups() {
        for (column, value) in members.of(class).map(&entry).filter(|entry| entry.1 != 0.0) {
            sum.add(column, value);
        }
        sum.finish_row(&mut rows);
    }
    rows
}
