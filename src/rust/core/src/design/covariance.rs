//! Covariances of linearised statistics.

use faer::Mat;
use rayon::prelude::*;

use super::{Basis, Moments};
use crate::linalg::{COLLINEAR, Cholesky, add_scaled, dot};
use crate::patterns::Members;
use crate::sparse::{Accumulator, Row, SparseRows, UnitRows};
use crate::{Monitor, Result};

/// A variance below this share of the terms that cancelled in it is zero.
const CANCELLATION: f64 = 1e-12;

/// Linearised totals. Statistics are linear combinations of them.
pub struct Linearized {
    /// Per total, its loadings on the shared rows.
    pub loadings: SparseRows,
    /// Per unit, its direct weighted contribution to each total.
    pub direct: UnitRows,
    /// Covariance between the totals that does not come from the design.
    pub extra: SparseRows,
}

impl Linearized {
    /// The weighted contribution of every unit to each statistic, one statistic after another.
    pub fn contributions(&self, shared: &UnitRows, statistics: &SparseRows) -> Vec<f64> {
        let units = shared.units();
        let loadings = statistics.times(&self.loadings);
        let mut contributions = vec![0.0; units * statistics.height()];
        contributions.par_chunks_mut(units.max(1)).enumerate().for_each(|(statistic, column)| {
            for (block, weights) in [(shared, &loadings), (&self.direct, statistics)] {
                let mut dense = vec![0.0; weights.width];
                weights.row(statistic).add_to(&mut dense, 1.0);
                for (unit, contribution) in column.iter_mut().enumerate().take(block.units()) {
                    let (scale, row) = block.unit(unit);
                    *contribution += scale * row.dot(&dense);
                }
            }
        });
        contributions
    }
}

pub struct Covariances<'a> {
    basis: &'a Basis<'a>,
    moments: &'a Moments,
    totals: &'a Linearized,
    /// Per total, its direct entry in each class of units.
    direct_classes: SparseRows,
    class_members: Members,
    /// The factored A'B of each calibration.
    calibrations: Vec<Cholesky>,
}

/// A statistic in the form in which a covariance with any other is a few inner products.
struct Prepared<'s> {
    weights: Row<'s>,
    /// Loadings on the whole basis, after calibration.
    loadings: Vec<f64>,
    /// Per partition a row with the groups' direct totals, then a row with the extra covariances.
    sums: SparseRows,
    /// The covariance of the direct part with the basis.
    cross: Vec<f64>,
    /// The covariance of the whole statistic with the basis.
    image: Vec<f64>,
}

impl<'a> Covariances<'a> {
    pub fn new(basis: &'a Basis<'a>, moments: &'a Moments, totals: &'a Linearized) -> Self {
        let direct = &totals.direct;
        let class_members = Members::new(direct.rows.height(), direct.units(), |unit| {
            (direct.scale[unit] != 0.0).then(|| direct.class[unit] as usize)
        });
        let direct_classes = direct.rows.transposed();
        let mut this = Self {
            basis,
            moments,
            totals,
            direct_classes,
            class_members,
            calibrations: Vec::new(),
        };
        for &(offset, block) in &basis.blocks[1..] {
            let size = block.rows.width;
            let product = Mat::from_fn(size, size, |j, l| this.projection(offset + j)[offset + l]);
            this.calibrations.push(Cholesky::new(product, COLLINEAR * 1e-2));
        }
        this
    }

    /// The covariance of each pair of statistics. Neighbours with the same second member share work.
    pub fn of_pairs(
        &self,
        statistics: &SparseRows,
        pairs: &[(usize, usize)],
        monitor: &Monitor,
    ) -> Result<Vec<f64>> {
        monitor.expect(pairs.len());
        let workspace = Workspaces::default();
        let runs: Vec<Vec<f64>> = pairs
            .par_chunk_by(|a, b| a.1 == b.1)
            .map(|run| {
                let anchor = workspace.prepare(self, statistics.row(run[0].1));
                let with_anchor = |&(first, second): &(usize, usize)| {
                    monitor.step()?;
                    if first == second {
                        return Ok(self.variance(&anchor));
                    }
                    Ok(self.covariance(&workspace.prepare(self, statistics.row(first)), &anchor))
                };
                run.par_iter().map(with_anchor).collect()
            })
            .collect::<Result<_>>()?;
        Ok(runs.concat())
    }

    /// The whole covariance matrix of the statistics.
    pub fn matrix(&self, statistics: &SparseRows, monitor: &Monitor) -> Result<Vec<f64>> {
        let count = statistics.height();
        monitor.expect(2 * count);
        let workspace = Workspaces::default();
        let prepared: Vec<Prepared> = (0..count)
            .into_par_iter()
            .map(|index| monitor.step().map(|()| workspace.prepare(self, statistics.row(index))))
            .collect::<Result<_>>()?;
        let mut matrix = vec![0.0; count * count];
        matrix.par_chunks_mut(count.max(1)).enumerate().try_for_each(|(a, row)| {
            row[a] = self.variance(&prepared[a]);
            (0..a).for_each(|b| row[b] = self.covariance(&prepared[b], &prepared[a]));
            monitor.step()
        })?;
        for a in 0..count {
            for b in 0..a {
                let constant = matrix[a * count + a] == 0.0 || matrix[b * count + b] == 0.0;
                if constant {
                    matrix[a * count + b] = 0.0;
                }
                matrix[b * count + a] = matrix[a * count + b];
            }
        }
        Ok(matrix)
    }

    fn projection(&self, column: usize) -> &[f64] {
        let row = column - self.basis.blocks[0].1.rows.width;
        &self.moments.projections[row * self.basis.width..][..self.basis.width]
    }

    fn prepare<'s>(&self, weights: Row<'s>, sum: &mut Accumulator) -> Prepared<'s> {
        let width = self.basis.width;
        let mut loadings = vec![0.0; width];
        for (total, weight) in weights.entries() {
            self.totals.loadings.row(total).add_to(&mut loadings, weight);
        }
        let direct = self.direct_entries(weights, sum);
        self.calibrate(&direct, &mut loadings);

        let mut sums = SparseRows::new(0);
        let mut cross = vec![0.0; width];
        for (index, partition) in self.basis.design.partitions.iter().enumerate() {
            for &(unit, value) in &direct {
                sum.add(partition.groups.map_or(unit, |groups| groups.at(unit)), value);
            }
            sum.finish_row(&mut sums);
            for (group, total) in sums.row(index).entries() {
                let scale = partition.factors[group] * total;
                self.basis.visit_total(index, group, |j, value| cross[j] += scale * value);
            }
        }
        sum.add_combination(weights, &self.totals.extra);
        sum.finish_row(&mut sums);

        let mut image = cross.clone();
        for (j, &loading) in loadings.iter().enumerate().filter(|(_, loading)| **loading != 0.0) {
            add_scaled(&mut image, loading, &self.moments.gram[j * width..]);
        }
        Prepared { weights, loadings, sums, cross, image }
    }

    /// The units that contribute directly, with their contributions.
    fn direct_entries(&self, weights: Row, sum: &mut Accumulator) -> Vec<(usize, f64)> {
        let mut classes = SparseRows::new(0);
        sum.add_combination(weights, &self.direct_classes);
        sum.finish_row(&mut classes);
        let mut entries = Vec::new();
        for (class, value) in classes.row(0).entries() {
            let members = self.class_members.of(class);
            entries.extend(members.map(|unit| (unit, value * self.totals.direct.scale[unit])));
        }
        entries
    }

    /// Takes each calibration's residuals, by giving its columns loadings.
    fn calibrate(&self, direct: &[(usize, f64)], loadings: &mut [f64]) {
        let adjustments = &self.basis.design.adjustments;
        let mut projected = vec![0.0; loadings.len()];
        for (step, (offset, _)) in adjustments.steps.iter().zip(&self.basis.blocks[1..]) {
            for &(unit, value) in direct {
                step.outer.unit(unit).1.add_to(&mut projected[*offset..], step.inner[unit] * value);
            }
        }
        for &step in &adjustments.order {
            let (offset, block) = self.basis.blocks[step + 1];
            let mut coefficients: Vec<f64> = (offset..offset + block.rows.width)
                .map(|j| projected[j] + dot(self.projection(j), loadings))
                .collect();
            self.calibrations[step].solve(&mut coefficients);
            add_scaled(&mut loadings[offset..], -1.0, &coefficients);
        }
    }

    fn covariance(&self, a: &Prepared, b: &Prepared) -> f64 {
        let partitions = &self.basis.design.partitions;
        let direct: f64 = (0..partitions.len())
            .map(|p| a.sums.row(p).weighted_product(b.sums.row(p), |g| partitions[p].factors[g]))
            .sum();
        let extra = a.weights.weighted_product(b.sums.row(partitions.len()), |_| 1.0);
        direct + extra + dot(&a.loadings, &b.image) + dot(&b.loadings, &a.cross)
    }

    fn variance(&self, a: &Prepared) -> f64 {
        let mut magnitude = 0.0;
        for (partition, sums) in self.basis.design.partitions.iter().zip(a.sums.rows()) {
            magnitude += sums.weighted_product(sums, |group| partition.factors[group].abs());
        }
        for (j, loading) in a.loadings.iter().enumerate() {
            magnitude += loading * loading * self.moments.gram[j * (self.basis.width + 1)].abs();
        }
        for (total, weight) in a.weights.entries() {
            let largest = self.totals.extra.row(total).values.iter().fold(0.0, |m, &v| v.max(m));
            magnitude += weight * weight * largest;
        }
        let variance = self.covariance(a, a);
        if variance <= CANCELLATION * magnitude { 0.0 } else { variance }
    }
}

/// Accumulators as long as the sample are too large to make for every statistic.
#[derive(Default)]
struct Workspaces(std::sync::Mutex<Vec<Accumulator>>);

impl Workspaces {
    fn prepare<'s>(&self, covariances: &Covariances, weights: Row<'s>) -> Prepared<'s> {
        let idle = self.0.lock().ok().and_then(|mut idle| idle.pop());
        let mut sum = idle.unwrap_or_else(|| {
            let Linearized { direct, extra, .. } = covariances.totals;
            Accumulator::new(direct.units().max(direct.rows.height()).max(extra.width))
        });
        let prepared = covariances.prepare(weights, &mut sum);
        if let Ok(mut idle) = self.0.lock() {
            idle.push(sum);
        }
        prepared
    }
}

#[cfg(test)]
mod tests {
    use super::super::{Design, Partition};
    use super::*;
    use crate::patterns::Codes;

    fn unit_rows(dense: &[f64], width: usize) -> UnitRows {
        let rows = SparseRows::from_dense(dense, width);
        let units = rows.height();
        UnitRows { rows, class: (0..units as u32).collect(), scale: vec![1.0; units] }
    }

    #[test]
    fn a_simple_random_sample_gives_the_textbook_covariance() {
        let scale = 4.0 / 3.0;
        let (units, stratum) = ([scale; 4], [-scale / 4.0]);
        let design = Design {
            partitions: vec![
                Partition { groups: None, factors: &units },
                Partition { groups: Some(Codes { codes: &[1; 4], levels: 1 }), factors: &stratum },
            ],
            ..Default::default()
        };
        let shared = unit_rows(&[1.0, 2.0, 3.0, 6.0], 1);
        let totals = Linearized {
            loadings: SparseRows::from_dense(&[2.0, 0.0], 1),
            direct: unit_rows(&[1.0, 0.0, 0.0, 4.0, 0.0, 0.0, -1.0, 0.0], 2),
            extra: SparseRows::from_dense(&[5.0, 0.0, 0.0, 0.0], 2),
        };
        let statistics = SparseRows::from_dense(&[1.0, 0.0, 0.0, 1.0], 2);
        let contributions = totals.contributions(&shared, &statistics);
        assert_eq!(contributions, [3.0, 4.0, 6.0, 11.0, 0.0, 4.0, 0.0, 0.0]);

        let (basis, monitor) = (Basis::new(&design, &shared), Monitor::default());
        let moments = basis.moments(&monitor).unwrap();
        let found =
            Covariances::new(&basis, &moments, &totals).matrix(&statistics, &monitor).unwrap();
        let expected = [38.0 * scale + 5.0, -8.0 * scale, -8.0 * scale, 12.0 * scale];
        assert!(found.iter().zip(expected).all(|(a, b)| (a - b).abs() < 1e-10));
    }
}
