//! The sparse information matrix of a model with many indicator columns.

use std::sync::Arc;

use rayon::prelude::*;

use super::logit::packed_spread;
use super::{Logit, triangle};
use crate::linalg::add_scaled;
use crate::sparse::{Row, SparseRows};
use crate::sparse_cholesky::{MAX_ENTRIES, SparseCholesky, Structure};
use crate::{Error, Monitor, Result};

/// Rows are read into the cache this many at a time.
const PRELOADED: usize = 64;

/// The sparsity says which pairs of columns occur together in a row. All models on the same rows,
/// with the same number of predictors, share it.
pub struct Sparsity {
    /// Each column lists its rows, with its values there.
    columns: SparseRows,
    /// Each entry of `columns` is this entry of the rows.
    first_entries: Vec<u32>,
    indicators_only: bool,
    /// Each column lists itself and the later columns that share a row with it.
    partners: Vec<Vec<u32>>,
    structure: Arc<Structure>,
}

impl Sparsity {
    pub fn new(rows: &SparseRows, predictors: usize, monitor: &Monitor) -> Result<Self> {
        let columns = rows.transposed();
        let (mut first_entries, mut next) = (vec![0; rows.columns.len()], columns.starts.clone());
        for (entry, &column) in rows.columns.iter().enumerate() {
            first_entries[next[column as usize]] =
                u32::try_from(entry).or(Err(Error::TooManyEffects))?;
            next[column as usize] += 1;
        }
        let (mut partners, mut last_seen_by) = (Vec::new(), vec![usize::MAX; rows.width]);
        let (mut starts, mut entries) = (vec![0], Vec::new());
        for (j, column) in columns.rows().enumerate() {
            monitor.check()?;
            let mut own = vec![j as u32];
            for batch in column.columns.chunks(PRELOADED) {
                batch.iter().for_each(|&row| {
                    _ = std::hint::black_box(rows.row(row as usize).columns.last().copied())
                });
                let later = |&row: &u32| {
                    rows.row(row as usize).columns.iter().rev().take_while(|&&l| l as usize > j)
                };
                let is_new = |&&l: &&u32| std::mem::replace(&mut last_seen_by[l as usize], j) != j;
                own.extend(batch.iter().flat_map(later).filter(is_new));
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
        let indicators_only = rows.values.iter().all(|&value| value == 1.0);
        Ok(Self {
            columns,
            first_entries,
            indicators_only,
            partners,
            structure: Structure::new(starts, entries)?,
        })
    }

    /// Returns the entries of the information that the weighted `counts` by row and category hold.
    /// A coefficient that is not `free` gets the row and column of the identity matrix.
    pub fn information(
        &self,
        model: &Logit,
        counts: &[f64],
        coefficients: &[f64],
        free: &[bool],
        monitor: &Monitor,
    ) -> Result<Vec<f64>> {
        let (predictors, block) = (model.predictors(), triangle(model.predictors()));
        let spreads = row_spreads(model, counts, coefficients);
        let of_column = |sums: &mut Vec<f64>, (j, partners): (usize, &Vec<u32>)| {
            monitor.check()?;
            self.add_products(model.rows, j, &spreads, block, sums);
            let mut entries = Vec::with_capacity(partners.len() * predictors * predictors);
            for b in 0..predictors {
                let column = j * predictors + b;
                entries.extend(below_diagonal(partners, b, predictors).map(|(l, a)| {
                    match free[column] && free[l * predictors + a] {
                        true => sums[l * block + triangle(a.max(b)) + a.min(b)],
                        false => f64::from(l * predictors + a == column),
                    }
                }));
            }
            partners.iter().for_each(|&l| sums[l as usize * block..][..block].fill(0.0));
            Ok(entries)
        };
        let sums = || vec![0.0; model.rows.width * block];
        let columns = self.partners.par_iter().enumerate().map_init(sums, of_column);
        Ok(columns.collect::<Result<Vec<_>>>()?.concat())
    }

    /// Factors the negative Hessian, which is the `information` plus the model's precisions.
    pub fn factor(&self, model: &Logit, information: &[f64]) -> Result<SparseCholesky> {
        self.structure.factor(information, model.precisions())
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
        let column = self.columns.row(j);
        let first = &self.first_entries[self.columns.starts[j]..];
        let mut entries = column.entries().zip(first).peekable();
        let mut batch = Vec::with_capacity(PRELOADED);
        while entries.peek().is_some() {
            batch.clear();
            for ((row, x_j), &first) in entries.by_ref().take(PRELOADED) {
                let (later, spread) =
                    (first as usize..rows.starts[row + 1], &spreads[row * block..][..block]);
                batch.push((
                    Row { columns: &rows.columns[later.clone()], values: &rows.values[later] },
                    x_j,
                    spread,
                ));
            }
            // In a loop of their own, the processor overlaps the reads of these scattered rows.
            for (later, _, spread) in &batch {
                std::hint::black_box((
                    later.columns[0],
                    later.columns[later.columns.len() - 1],
                    spread[0],
                ));
            }
            for &(later, x_j, spread) in &batch {
                match *spread {
                    [0.0] => {}
                    [spread] if self.indicators_only => {
                        later.columns.iter().for_each(|&l| sums[l as usize] += spread)
                    }
                    [spread] => later.add_to(sums, x_j * spread),
                    _ => later
                        .entries()
                        .for_each(|(l, x_l)| add_scaled(&mut sums[l * block..], x_j * x_l, spread)),
                }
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
