//! Covariances of linearised statistics.

use faer::linalg::matmul::matmul;
use faer::{Accum, Mat, MatRef, Par};
use rayon::prelude::*;

use super::direct::{DirectSums, PartitionSums, Squares};
use super::{Basis, Linearized, Moments};
use crate::linalg::{COLLINEAR, Cholesky, add_scaled, dot, long_dot};
use crate::sparse::{Accumulator, Row, SparseRows};
use crate::{Monitor, Result};

/// A variance counts as zero if it is below this share of the terms that cancelled in it.
const CANCELLATION: f64 = 1e-12;
/// Statistics are prepared this many at a time, so that they share one pass over the Gram matrix.
const BATCH: usize = 128;
/// The pass over the Gram matrix takes this many columns at a time.
const PANEL: usize = 64;

pub struct Covariances<'a> {
    basis: &'a Basis<'a>,
    moments: &'a Moments<'a>,
    totals: &'a Linearized,
    statistics: &'a SparseRows,
    direct: DirectSums,
    /// Each calibration has the Cholesky factors of its matrix A'B.
    calibrations: Vec<Cholesky>,
    /// These are the absolute values on the Gram matrix's diagonal.
    diagonal: Vec<f64>,
}

/// A statistic is prepared so that its covariance with any other takes only a few inner products.
struct Prepared<'s> {
    weights: Row<'s>,
    /// These loadings refer to the whole basis, and allow for the calibrations.
    loadings: Vec<f64>,
    /// These are the same loadings on the basis' own columns, where it has a transform.
    own_loadings: Vec<f64>,
    /// Each partition has a row with the statistic's direct total in each group or, where units are
    /// groups of their own, its direct entry in each pattern. With [`Squares::OfTotals`] it is the
    /// weights times that triangle instead. A last row holds the extra covariance
    /// with each total.
    sums: SparseRows,
    /// This is the covariance of the statistic's direct part with each column of the basis.
    direct_covariance: Vec<f64>,
    /// This is the Gram matrix times the loadings, as far as the `reach` goes.
    gram_product: Vec<f64>,
    reach: Reach,
}

/// A statistic is prepared for its covariances with those of its own batch, or with any other. The
/// first needs only the columns on which the batch loads, and only the lower half L of the
/// symmetric Gram matrix L + L'.
#[derive(Clone, Copy, PartialEq)]
enum Reach {
    Batch,
    Any,
}

impl<'a> Covariances<'a> {
    /// Each of the `statistics` is a linear combination of the `totals`.
    pub fn new(
        basis: &'a Basis<'a>,
        moments: &'a Moments<'a>,
        totals: &'a Linearized,
        statistics: &'a SparseRows,
    ) -> Self {
        let direct = DirectSums::new(basis, &totals.direct, statistics);
        let diagonal = moments.gram.iter().step_by(basis.width + 1).map(|x| x.abs()).collect();
        let mut this =
            Self { basis, moments, totals, statistics, direct, diagonal, calibrations: Vec::new() };
        for &(offset, block) in &basis.blocks[1..] {
            let size = block.rows.width;
            let product = Mat::from_fn(size, size, |j, l| this.projection(offset + j)[offset + l]);
            this.calibrations.push(Cholesky::new(product, COLLINEAR * 1e-2));
        }
        this
    }

    /// Returns the covariance of each pair of statistics.
    ///
    /// A batch costs the square of the number of columns on which it loads. So the pairs are sorted by
    /// the columns of their second statistic, which also brings together those that share it.
    pub fn of_pairs(&self, pairs: &[(usize, usize)], monitor: &Monitor) -> Result<Vec<f64>> {
        let key = |&index: &usize| {
            let first_total = self.statistics.row(pairs[index].1).columns.first();
            (
                first_total.map(|&total| self.totals.loadings.row(total as usize).columns),
                pairs[index].1,
            )
        };
        let mut order: Vec<usize> = (0..pairs.len()).collect();
        order.par_sort_by_key(key);
        let sorted: Vec<(usize, usize)> = order.iter().map(|&index| pairs[index]).collect();
        let mut covariances = vec![0.0; pairs.len()];
        for (index, covariance) in order.into_iter().zip(self.of_sorted_pairs(&sorted, monitor)?) {
            covariances[index] = covariance;
        }
        Ok(covariances)
    }

    fn of_sorted_pairs(&self, pairs: &[(usize, usize)], monitor: &Monitor) -> Result<Vec<f64>> {
        monitor.expect(pairs.len());
        let workspaces = Workspaces::default();
        let prepare = |needed: &[usize], reach| {
            workspaces.prepare(self, needed.iter().map(|&s| self.statistics.row(s)), reach)
        };
        let of_batch = |pairs: &[(usize, usize)], shared: Option<(usize, &Prepared)>| {
            let shared_as = |statistic| shared.filter(|shared| shared.0 == statistic);
            let mut needed: Vec<usize> = pairs.iter().flat_map(|pair| [pair.0, pair.1]).collect();
            needed.retain(|&statistic| shared_as(statistic).is_none());
            needed.sort_unstable();
            needed.dedup();
            let prepared = prepare(&needed, Reach::Batch);
            let find = |statistic| match shared_as(statistic) {
                Some((_, shared)) => shared,
                None => &prepared[needed.partition_point(|&other| other < statistic)],
            };
            let of_pair = |&(a, b): &(usize, usize)| {
                monitor.step()?;
                Ok(if a == b { self.variance(find(a)) } else { self.covariance(find(a), find(b)) })
            };
            pairs.iter().map(of_pair).collect::<Result<Vec<f64>>>()
        };
        let of_run = |run: &[(usize, usize)]| {
            if run.len() <= BATCH {
                return of_batch(run, None);
            }
            let shared = prepare(&[run[0].1], Reach::Any);
            let batches = run.par_chunks(BATCH).map(|b| of_batch(b, Some((run[0].1, &shared[0]))));
            Ok(batches.collect::<Result<Vec<_>>>()?.concat())
        };
        Ok(runs(pairs).into_par_iter().map(of_run).collect::<Result<Vec<_>>>()?.concat())
    }

    /// Returns the whole covariance matrix of the statistics.
    pub fn matrix(&self, monitor: &Monitor) -> Result<Vec<f64>> {
        let count = self.statistics.height();
        monitor.expect(count);
        let workspaces = Workspaces::default();
        let rows: Vec<Row> = self.statistics.rows().collect();
        let batches: Vec<Vec<Prepared>> = rows
            .par_chunks(BATCH)
            .map(|rows| {
                monitor.check().map(|()| workspaces.prepare(self, rows.iter().copied(), Reach::Any))
            })
            .collect::<Result<_>>()?;
        let prepared: Vec<Prepared> = batches.into_iter().flatten().collect();
        let mut matrix = vec![0.0; count * count];
        // The inner products of `covariance()` are here one matrix product for each batch.
        let depth = 3 * self.basis.width;
        let right = joined(&prepared, |b| [&b.gram_product, &b.direct_covariance, &b.own_loadings]);
        matrix.par_chunks_mut(BATCH * count.max(1)).enumerate().try_for_each(|(index, rows)| {
            let (start, size) = (index * BATCH, rows.len() / count);
            let batch = &prepared[start..start + size];
            let left = joined(batch, |a| [&a.loadings, &a.own_loadings, &a.direct_covariance]);
            let left = MatRef::from_column_major_slice(&left, depth, size);
            let earlier = MatRef::from_column_major_slice(&right, depth, count);
            let earlier = earlier.subcols(0, start + size).transpose();
            let mut products = Mat::<f64>::zeros(start + size, size);
            matmul(&mut products, Accum::Replace, earlier, left, 1.0, Par::Seq);
            rows.chunks_mut(count).enumerate().try_for_each(|(member, row)| {
                let (a, products) = (&batch[member], products.col_as_slice(member));
                for b in 0..start + member {
                    row[b] = products[b] + self.direct_and_extra(&prepared[b], a);
                }
                row[start + member] = self.variance(a);
                monitor.step()
            })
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

    /// Returns a statistic's loadings before calibration.
    fn loadings(&self, weights: Row) -> Vec<f64> {
        let mut loadings = vec![0.0; self.basis.width];
        for (total, weight) in weights.entries() {
            self.totals.loadings.row(total).add_to(&mut loadings, weight);
        }
        loadings
    }

    fn prepare<'s>(
        &self,
        weights: Row<'s>,
        (mut loadings, mut own_loadings): (Vec<f64>, Vec<f64>),
        reach: Reach,
        sum: &mut Accumulator,
    ) -> Prepared<'s> {
        let width = self.basis.width;
        let mut patterns = SparseRows::new(0);
        sum.add_combination(weights, &self.direct.patterns);
        sum.finish_row(&mut patterns);
        self.calibrate(patterns.row(0), &mut own_loadings);
        let shared = self.basis.blocks[0].1.rows.width;
        loadings[shared..].copy_from_slice(&own_loadings[shared..]);

        let mut sums = SparseRows::new(0);
        let mut direct_covariance = vec![0.0; width];
        for (index, partition) in self.direct.partitions.iter().enumerate() {
            match partition {
                PartitionSums::Groups(totals) => {
                    sum.add_combination(patterns.row(0), totals);
                    sum.finish_row(&mut sums);
                    for (group, total) in sums.row(index).entries() {
                        let scale = self.basis.design.partitions[index].factors[group] * total;
                        self.basis.visit_total(index, group, |j, value| {
                            direct_covariance[j] += scale * value
                        });
                    }
                }
                PartitionSums::Units { squares, crosses } => {
                    if let Squares::OfTotals(upper) = squares {
                        sum.add_combination(weights, upper);
                        sum.finish_row(&mut sums);
                    } else {
                        sums.append(&patterns);
                    }
                    self.direct.add_blocks(
                        patterns.row(0),
                        crosses,
                        &self.basis.blocks,
                        &mut direct_covariance,
                    );
                }
            }
        }
        sum.add_combination(weights, &self.totals.extra);
        sum.finish_row(&mut sums);
        let gram_product = vec![0.0; width];
        Prepared { weights, loadings, own_loadings, sums, direct_covariance, gram_product, reach }
    }

    /// Multiplies each statistic's loadings by the Gram matrix.
    fn multiply_by_gram(&self, batch: &mut [Prepared], reach: Reach) {
        let width = self.basis.width;
        let mut is_loaded = vec![false; width];
        for member in batch.iter() {
            is_loaded.iter_mut().zip(&member.loadings).for_each(|(flag, x)| *flag |= *x != 0.0);
        }
        let loaded: Vec<usize> = (0..width).filter(|&j| is_loaded[j]).collect();
        let rows = if reach == Reach::Any { (0..width).collect() } else { loaded.clone() };
        let mut products = Mat::<f64>::zeros(rows.len(), batch.len());
        let mut gathered = Vec::new();
        for (index, panel) in loaded.chunks(PANEL).enumerate() {
            let (top, halved) =
                if reach == Reach::Any { (0, 0) } else { (index * PANEL, panel.len()) };
            let height = rows.len() - top;
            gathered.clear();
            for column in panel.iter().map(|&j| &self.moments.gram[j * width..][..width]) {
                gathered.extend(rows[top..][..halved].iter().map(|&row| column[row] / 2.0));
                gathered.extend(rows[top + halved..].iter().map(|&row| column[row]));
            }
            let gram = MatRef::from_column_major_slice(&gathered, height, panel.len());
            let loadings =
                Mat::from_fn(panel.len(), batch.len(), |j, k| batch[k].loadings[panel[j]]);
            let target = products.as_mut().subrows_mut(top, height);
            matmul(target, Accum::Add, gram, &loadings, 1.0, Par::Seq);
        }
        for (member, prepared) in batch.iter_mut().enumerate() {
            for (&row, &product) in rows.iter().zip(products.col_as_slice(member)) {
                prepared.gram_product[row] = product;
            }
        }
    }

    /// Returns a partition's sum of products of two statistics' direct parts, after applying `size`
    /// to each term.
    fn direct_product(
        &self,
        partition: usize,
        [a, b]: [&Prepared; 2],
        size: fn(f64) -> f64,
    ) -> f64 {
        let factors = match &self.direct.partitions[partition] {
            PartitionSums::Groups(_) => self.basis.design.partitions[partition].factors,
            PartitionSums::Units { squares: Squares::OfPatterns(squares), .. } => squares,
            PartitionSums::Units { .. } => {
                let half = |a: &Prepared, b: &Prepared| {
                    a.weights.sum_products(b.sums.row(partition), |_, product| size(product))
                };
                return half(a, b) + half(b, a);
            }
        };
        let term = |group: usize, product: f64| size(factors[group] * product);
        a.sums.row(partition).sum_products(b.sums.row(partition), term)
    }

    /// Replaces a statistic by its residual from each calibration in turn. The calibration's
    /// columns are in the basis, so it is enough to subtract the regression coefficients from their
    /// loadings.
    fn calibrate(&self, patterns: Row, loadings: &mut [f64]) {
        let adjustments = &self.basis.design.adjustments;
        let mut projected = vec![0.0; loadings.len()];
        self.direct.add_blocks(
            patterns,
            &self.direct.projections,
            &self.basis.blocks[1..],
            &mut projected,
        );
        for &step in &adjustments.order {
            let (offset, block) = self.basis.blocks[step + 1];
            let mut coefficients: Vec<f64> = (offset..offset + block.rows.width)
                .map(|j| projected[j] + dot(self.projection(j), loadings))
                .collect();
            self.calibrations[step].solve(&mut coefficients);
            add_scaled(&mut loadings[offset..], -1.0, &coefficients);
        }
    }

    /// Returns the part of a covariance that does not involve the basis.
    fn direct_and_extra(&self, a: &Prepared, b: &Prepared) -> f64 {
        let partitions = self.basis.design.partitions.len();
        let direct: f64 = (0..partitions).map(|p| self.direct_product(p, [a, b], |x| x)).sum();
        direct + a.weights.sum_products(b.sums.row(partitions), |_, product| product)
    }

    /// Unless `b` reaches any statistic, both must be from one batch.
    fn covariance(&self, a: &Prepared, b: &Prepared) -> f64 {
        let other_half =
            if b.reach == Reach::Batch { long_dot(&b.loadings, &a.gram_product) } else { 0.0 };
        self.direct_and_extra(a, b)
            + long_dot(&a.loadings, &b.gram_product)
            + other_half
            + long_dot(&a.own_loadings, &b.direct_covariance)
            + long_dot(&b.own_loadings, &a.direct_covariance)
    }

    fn variance(&self, a: &Prepared) -> f64 {
        let partitions = 0..self.direct.partitions.len();
        let mut magnitude: f64 = partitions.map(|p| self.direct_product(p, [a, a], f64::abs)).sum();
        for (loading, square) in a.loadings.iter().zip(&self.diagonal).filter(|x| *x.0 != 0.0) {
            magnitude += loading * loading * square;
        }
        for (total, weight) in a.weights.entries() {
            let largest = self.totals.extra.row(total).values.iter().fold(0.0, |m, &v| v.max(m));
            magnitude += weight * weight * largest;
        }
        let variance = self.covariance(a, a);
        if variance <= CANCELLATION * magnitude { 0.0 } else { variance }
    }
}

/// Returns three `parts` of each statistic, one after another.
fn joined<'p>(
    prepared: &'p [Prepared],
    parts: impl Fn(&'p Prepared) -> [&'p [f64]; 3],
) -> Vec<f64> {
    prepared.iter().flat_map(parts).collect::<Vec<_>>().concat()
}

/// Splits pairs into runs. A run is at most one batch, unless all its pairs share their second
/// statistic.
fn runs(pairs: &[(usize, usize)]) -> Vec<&[(usize, usize)]> {
    let (mut runs, mut start, mut end) = (Vec::new(), 0, 0);
    for sharing in pairs.chunk_by(|a, b| a.1 == b.1) {
        if end > start && end - start + sharing.len() > BATCH {
            runs.push(&pairs[start..end]);
            start = end;
        }
        end += sharing.len();
    }
    runs.push(&pairs[start..end]);
    runs
}

/// An accumulator as long as the sample is too costly to make for every statistic, so idle ones
/// wait here to be used again.
#[derive(Default)]
struct Workspaces(std::sync::Mutex<Vec<Accumulator>>);

impl Workspaces {
    fn prepare<'s>(
        &self,
        covariances: &Covariances,
        rows: impl Iterator<Item = Row<'s>>,
        reach: Reach,
    ) -> Vec<Prepared<'s>> {
        let idle = self.0.lock().ok().and_then(|mut idle| idle.pop());
        let mut sum = idle.unwrap_or_else(|| {
            let Linearized { direct, extra, .. } = covariances.totals;
            Accumulator::new(direct.units().max(direct.rows.height()).max(extra.width))
        });
        let rows: Vec<Row> = rows.collect();
        let loadings: Vec<Vec<f64>> = rows.iter().map(|&row| covariances.loadings(row)).collect();
        let own_loadings = match &covariances.moments.transform {
            Some(transform) => transform.undo(&loadings.iter().map(|x| &x[..]).collect::<Vec<_>>()),
            None => loadings.clone(),
        };
        let members = rows.into_iter().zip(loadings.into_iter().zip(own_loadings));
        let mut prepared: Vec<_> = members
            .map(|(row, loadings)| covariances.prepare(row, loadings, reach, &mut sum))
            .collect();
        covariances.multiply_by_gram(&mut prepared, reach);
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
    use crate::sparse::UnitRows;

    fn unit_rows(dense: &[f64], width: usize) -> UnitRows {
        let rows = SparseRows::from_dense(dense, width);
        let units = rows.height();
        UnitRows { rows, pattern: (0..units as u32).collect(), scale: vec![1.0; units] }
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
        let contributions = totals.contributions((&shared, None), &statistics);
        assert_eq!(contributions, [3.0, 4.0, 6.0, 11.0, 0.0, 4.0, 0.0, 0.0]);

        let (basis, monitor) = (Basis::new(&design, &shared), Monitor::default());
        let moments = basis.moments(&monitor).unwrap();
        let actual =
            Covariances::new(&basis, &moments, &totals, &statistics).matrix(&monitor).unwrap();
        let expected = [38.0 * scale + 5.0, -8.0 * scale, -8.0 * scale, 12.0 * scale];
        assert!(actual.iter().zip(expected).all(|(a, b)| (a - b).abs() < 1e-10));
    }
}
