//! The direct contributions, summed once over the units of each pattern. A statistic then costs time
//! in proportion to its patterns, not to its units. Where many statistics draw on the same patterns, the
//! sums are carried further, to each total.

use rayon::prelude::*;

use super::Basis;
use crate::sparse::{Accumulator, Row, SparseRows, UnitRows};

/// The sums are carried to the totals if the statistics would read every pattern this often.
const REREADS: usize = 16;
/// That takes the products of a pattern's entries, so its row may have at most this many on average.
const SHORT_ROW: usize = 16;
/// Rows are read into the cache this many at a time.
const PRELOADED: usize = 32;

/// These sums have a row or an entry for each pattern of units. Below, s is a unit's scale and f is
/// its factor in the partition.
pub(super) enum PartitionSums {
    /// Each pattern has the sum of s in each group.
    Groups(SparseRows),
    /// Where units are groups of their own, each pattern has the sum of f s^2. For each block of the
    /// basis it also has the sum of f s times the units' rows, as weights on that block's distinct
    /// rows.
    Units { squares: Squares, crosses: Vec<SparseRows> },
}

pub(super) enum Squares {
    OfPatterns(Vec<f64>),
    /// Different totals share units, so they have a matrix of products. This is its upper triangle,
    /// with half its diagonal.
    OfTotals(SparseRows),
}

pub(super) struct DirectSums {
    /// Each total has a row with its direct entry in each pattern.
    pub patterns: SparseRows,
    pub partitions: Vec<PartitionSums>,
    /// For each calibration, a pattern has the sum of s times its units' rows of A, as weights on the
    /// calibration's distinct rows.
    pub projections: Vec<SparseRows>,
    /// Where the sums were carried to the totals, each total is a pattern. The crosses and projections
    /// are then sums of rows, and no weights on them.
    by_total: bool,
}

impl DirectSums {
    /// Sums the `direct` contributions in the way that suits these `statistics`.
    pub fn new(basis: &Basis, direct: &UnitRows, statistics: &SparseRows) -> Self {
        let sums = Self::by_pattern(basis, direct);
        let entries = direct.rows.values.len();
        let reads =
            statistics.columns.iter().map(|&total| sums.patterns.row(total as usize).values.len());
        let pays =
            reads.sum::<usize>() > REREADS * entries && entries <= SHORT_ROW * direct.rows.height();
        if pays { sums.carried_to_totals(basis, &direct.rows) } else { sums }
    }

    fn by_pattern(basis: &Basis, direct: &UnitRows) -> Self {
        let partitions = basis.design.partitions.par_iter().map(|partition| {
            let factors = partition.factors;
            let cross = |(_, block): &(usize, &UnitRows)| {
                on_block(direct, block, |unit| factors[unit] * block.scale[unit])
            };
            match partition.groups {
                Some(groups) => PartitionSums::Groups(by_pattern(direct, groups.levels, |unit| {
                    (groups.at(unit), 1.0)
                })),
                None => PartitionSums::Units {
                    squares: Squares::OfPatterns(
                        direct.pattern_sums(|unit| factors[unit] * direct.scale[unit].powi(2)),
                    ),
                    crosses: basis.blocks.iter().map(cross).collect(),
                },
            }
        });
        let steps = basis.design.adjustments.steps.iter();
        let (patterns, partitions) =
            rayon::join(|| direct.rows.transposed(), || partitions.collect());
        let projections =
            steps.map(|step| on_block(direct, &step.outer, |unit| step.inner[unit])).collect();
        Self { patterns, partitions, projections, by_total: false }
    }

    /// `rows` has each pattern's entries in the totals.
    fn carried_to_totals(self, basis: &Basis, rows: &SparseRows) -> Self {
        let patterns = &self.patterns;
        let expand = |weights: &[SparseRows], blocks: &[(usize, &UnitRows)]| -> Vec<SparseRows> {
            let pairs = weights.iter().zip(blocks);
            pairs.map(|(weights, (_, block))| patterns.times(weights).times(&block.rows)).collect()
        };
        let carry = |partition: &PartitionSums| match partition {
            PartitionSums::Groups(totals) => PartitionSums::Groups(patterns.times(totals)),
            PartitionSums::Units { squares, crosses } => {
                let (squares, crosses) = rayon::join(
                    || squares.of_totals(patterns, rows),
                    || expand(crosses, &basis.blocks),
                );
                PartitionSums::Units { squares, crosses }
            }
        };
        let mut identity = SparseRows::new(patterns.height());
        (0..patterns.height()).for_each(|total| identity.push_row([(total, 1.0)]));
        Self {
            partitions: self.partitions.par_iter().map(carry).collect(),
            projections: expand(&self.projections, &basis.blocks[1..]),
            patterns: identity,
            by_total: true,
        }
    }

    /// Adds each block's rows to `target`, in the combination that `weights * combinations` gives.
    pub fn add_blocks(
        &self,
        weights: Row,
        combinations: &[SparseRows],
        blocks: &[(usize, &UnitRows)],
        target: &mut [f64],
    ) {
        for (combination, (offset, block)) in combinations.iter().zip(blocks) {
            // Finding the scattered rows in a loop of its own lets the processor overlap those reads.
            let mut rows = Vec::new();
            for (pattern, weight) in weights.entries() {
                if self.by_total {
                    rows.push((combination.row(pattern), weight));
                } else {
                    let entries = combination.row(pattern).entries();
                    rows.extend(
                        entries.map(|(row, factor)| (block.rows.row(row), weight * factor)),
                    );
                }
            }
            for batch in rows.chunks(PRELOADED) {
                batch.iter().for_each(|(row, _)| row.preload());
                batch.iter().for_each(|(row, factor)| row.add_to(&mut target[*offset..], *factor));
            }
        }
    }
}

impl Squares {
    fn of_totals(&self, patterns: &SparseRows, rows: &SparseRows) -> Self {
        let Self::OfPatterns(squares) = self else {
            unreachable!("the sums are carried only once")
        };
        let (mut upper, mut sum) = (SparseRows::new(rows.width), Accumulator::new(rows.width));
        for (total, own) in patterns.rows().enumerate() {
            for (pattern, entry) in own.entries() {
                for (other, x) in rows.row(pattern).entries().filter(|other| other.0 >= total) {
                    sum.add(
                        other,
                        squares[pattern] * entry * if other == total { x / 2.0 } else { x },
                    );
                }
            }
            sum.finish_row(&mut upper);
        }
        Self::OfTotals(upper)
    }
}

/// Builds a row per pattern. `entry(unit)` gives a column and a value, which is added there times the
/// unit's scale.
fn by_pattern(
    direct: &UnitRows,
    width: usize,
    entry: impl Fn(usize) -> (usize, f64),
) -> SparseRows {
    let entries = (0..direct.units()).filter(|&unit| direct.scale[unit] != 0.0).map(|unit| {
        let (column, value) = entry(unit);
        (direct.pattern[unit] as usize, column, direct.scale[unit] * value)
    });
    SparseRows::from_entries(direct.rows.height(), width, entries)
}

/// Builds a row per pattern, in which each unit adds its scale times `factor(unit)` at the number of
/// its own row in `block`.
fn on_block(direct: &UnitRows, block: &UnitRows, factor: impl Fn(usize) -> f64) -> SparseRows {
    by_pattern(direct, block.rows.height(), |unit| {
        (block.pattern[unit] as usize, if block.scale[unit] == 0.0 { 0.0 } else { factor(unit) })
    })
}
