//! A linear transform of the shared columns, such as the inverse information.

use std::collections::BTreeMap;

use faer::linalg::matmul::matmul;
use faer::{Accum, Mat, MatRef, Par};
use rayon::prelude::*;

use crate::sparse::SparseRows;

/// The Gram matrix is transformed this many rows at a time.
const PANEL: usize = 128;

/// Each row of a transform is one combination of the shared columns, and the columns beyond its rows
/// stay as they are. Rows that combine the same columns form a dense block.
pub struct Transform {
    height: usize,
    blocks: Vec<Block>,
}

struct Block {
    rows: Vec<usize>,
    columns: Vec<usize>,
    /// The block's rows are stored one after another.
    values: Vec<f64>,
}

impl Block {
    fn row(&self, index: usize) -> &[f64] {
        &self.values[index * self.columns.len()..][..self.columns.len()]
    }
}

fn product(left: MatRef<f64>, right: MatRef<f64>) -> Mat<f64> {
    let mut product = Mat::zeros(left.nrows(), right.ncols());
    matmul(&mut product, Accum::Replace, left, right, 1.0, Par::Seq);
    product
}

impl Transform {
    pub fn new(matrix: &SparseRows) -> Self {
        let mut alike: BTreeMap<&[u32], Vec<usize>> = BTreeMap::new();
        for (index, row) in matrix.rows().enumerate() {
            alike.entry(row.columns).or_default().push(index);
        }
        let block = |(columns, rows): (&[u32], Vec<usize>)| Block {
            columns: columns.iter().map(|&column| column as usize).collect(),
            values: rows.iter().flat_map(|&row| matrix.row(row).values).copied().collect(),
            rows,
        };
        Self { height: matrix.height(), blocks: alike.into_iter().map(block).collect() }
    }

    /// Turns loadings on the combinations into loadings on the columns that they combine.
    pub fn undo(&self, batch: &[&[f64]]) -> Vec<Vec<f64>> {
        let mut undone: Vec<Vec<f64>> = batch.iter().map(|loadings| loadings.to_vec()).collect();
        undone.iter_mut().for_each(|loadings| loadings[..self.height].fill(0.0));
        for block in &self.blocks {
            let is_loaded = |&index: &usize| batch.iter().any(|own| own[block.rows[index]] != 0.0);
            let loaded: Vec<usize> = (0..block.rows.len()).filter(is_loaded).collect();
            if loaded.is_empty() {
                continue;
            }
            let rows = loaded.iter().map(|&index| block.row(index)).collect::<Vec<_>>().concat();
            let sums = product(
                MatRef::from_column_major_slice(&rows, block.columns.len(), loaded.len()),
                Mat::from_fn(loaded.len(), batch.len(), |j, k| batch[k][block.rows[loaded[j]]])
                    .as_ref(),
            );
            for (member, own) in undone.iter_mut().enumerate() {
                let sums = block.columns.iter().zip(sums.col_as_slice(member));
                sums.for_each(|(&column, sum)| own[column] += sum);
            }
        }
        undone
    }

    /// Returns the Gram matrix of the combinations, from that of the columns.
    pub fn of_gram(&self, gram: &[f64]) -> Vec<f64> {
        let width = gram.len().isqrt();
        self.of_rows(&crate::linalg::transposed(&self.of_rows(gram, width), width), width)
    }

    /// Combines the entries within each row of a `matrix`.
    fn of_rows(&self, matrix: &[f64], width: usize) -> Vec<f64> {
        let mut result = matrix.to_vec();
        let size = PANEL * width.max(1);
        result.par_chunks_mut(size).zip(matrix.par_chunks(size)).for_each(|(result, panel)| {
            for block in &self.blocks {
                let entry = |j: usize, row: usize| panel[row * width + block.columns[j]];
                let (height, used) = (block.rows.len(), block.columns.len());
                let sums = product(
                    MatRef::from_row_major_slice(&block.values, height, used),
                    Mat::from_fn(used, panel.len() / width, entry).as_ref(),
                );
                for (row, target) in result.chunks_mut(width).enumerate() {
                    let sums = block.rows.iter().zip(sums.col_as_slice(row));
                    sums.for_each(|(&position, &sum)| target[position] = sum);
                }
            }
        });
        result
    }
}
