//! The sparse information matrix of a model with many indicator columns.

use std::sync::Arc;

use super::logit::packed_spread;
use super::{Logit, triangle};
use crate::linalg::add_scaled;
use crate::sparse::SparseRows;
use crate::sparse_cholesky::{MAX_ENTRIES, SparseCholesky, Structure};
use crate::{Error, Monitor, Result};

/// The sparsity says which pairs of columns occur together in a row. All models on the same rows,
/// with the same number of predictors, share it.
pub struct Sparsity {
    /// Each column lists its rows, with its values there.
    columns: SparseRows,
    /// Each column lists itself and the later columns that share a row with it.
    partners: Vec<Vec<u32>>,
    structure: Arc<Structure>,
}

impl Sparsity {
    pub fn new(rows: &SparseRows, predictors: usize, monitor: &Monitor) -> Result<Self> {
        let columns = rows.transposed();
        let (mut partners, mut last_seen_by) = (Vec::new(), vec![usize::MAX; rows.width]);
        let (mut starts, mut entries) = (vec![0], Vec::new());
        for (j, column) in columns.rows().enumerate() {
            monitor.check()?;
            let mut own = vec![j as u32];
            for &row in column.columns {
                let later = rows.row(row as usize).columns.iter().rev();
                for &l in later.take_while(|&&l| l as usize > j) {
                    if std::mem::replace(&mut last_seen_by[l as usize], j) != j {
                        own.push(l);
                    }
                }
            }
            own.sort_unstable();
            if entries.len() + own.len() * predictors * predictors > MAX_ENTRIES / 2 {
                return Err(Error::TooManyEffects);
            }
            for b in 0..predictors {
                entries
                    .extend(below_diagonal(&own, b, predictors).map(|(l, a)| l * predictors + a));
                starts.push(entries.len());
            }
            partners.push(own);
        }
        Ok(Self { columns, partners, structure: Structure::new(starts, entries)? })
    }

    /// Factors the negative Hessian of a model whose rows have the weighted `counts` by category.
    /// A coefficient that is not `free` gets the row and column of the identity matrix.
    pub fn factor(
        &self,
        model: &Logit,
        counts: &[f64],
        coefficients: &[f64],
        free: &[bool],
        monitor: &Monitor,
    ) -> Result<SparseCholesky> {
        let (predictors, block) = (model.predictors(), triangle(model.predictors()));
        let spreads = row_spreads(model, counts, coefficients);
        let (mut sums, mut entries) = (vec![0.0; model.rows.width * block], Vec::new());
        for (j, partners) in self.partners.iter().enumerate() {
            monitor.check()?;
            self.add_products(model.rows, j, &spreads, block, &mut sums);
            for b in 0..predictors {
                let column = j * predictors + b;
                let diagonal = entries.len();
                entries.extend(below_diagonal(partners, b, predictors).map(|(l, a)| {
                    let counts = free[column] && free[l * predictors + a];
                    if counts { sums[l * block + triangle(a.max(b)) + a.min(b)] } else { 0.0 }
                }));
                entries[diagonal] += if free[column] { model.precisions[column] } else { 1.0 };
            }
            partners.iter().for_each(|&l| sums[l as usize * block..][..block].fill(0.0));
        }
        self.structure.factor(&entries)
    }

    /// Adds x_j x_l times each row's block of `spreads` to the block of `sums` for column l >= j.
    fn add_products(
        &self,
        rows: &SparseRows,
        j: usize,
        spreads: &[f64],
        block: usize,
        sums: &mut [f64],
    ) {
        for (row, x_j) in self.columns.row(j).entries() {
            let (x, spread) = (rows.row(row), &spreads[row * block..][..block]);
            let later = x.columns.iter().zip(x.values).rev().take_while(|(l, _)| **l as usize >= j);
            match *spread {
                [0.0] => {}
                [spread] => later.for_each(|(&l, x_l)| sums[l as usize] += x_j * spread * x_l),
                _ => later.for_each(|(&l, x_l)| {
                    add_scaled(&mut sums[l as usize * block..], x_j * x_l, spread)
                }),
            }
        }
    }
}

/// Lists the pairs of column and predictor that lie on or below the diagonal in the matrix column
/// of predictor `b`. The first of the `partners` is that column itself.
fn below_diagonal(
    partners: &[u32],
    b: usize,
    predictors: usize,
) -> impl Iterator<Item = (usize, usize)> {
    partners.iter().flat_map(move |&l| (0..predictors).map(move |a| (l as usize, a))).skip(b)
}

/// Returns the packed covariance matrix of each row's counts.
fn row_spreads(model: &Logit, counts: &[f64], coefficients: &[f64]) -> Vec<f64> {
    let block = triangle(model.predictors());
    let (mut spreads, mut p) =
        (vec![0.0; model.rows.height() * block], vec![0.0; model.categories]);
    for (row, (y, packed)) in
        counts.chunks(model.categories).zip(spreads.chunks_mut(block)).enumerate()
    {
        let n: f64 = y.iter().sum();
        if n != 0.0 {
            packed_spread(n, model.probabilities(row, coefficients, &mut p), packed);
        }
    }
    spreads
}
