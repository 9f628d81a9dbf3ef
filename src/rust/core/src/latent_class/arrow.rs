//! Symmetric block-arrow matrices over the parameters of a latent class model.
//!
//! Indicators that never occur in the same context, as those of different groups of error rates,
//! meet only through the effects. So an information matrix has a block A for the logits of each
//! group, a border B between that block and the effects, and a corner C for the effects. Eliminating
//! the blocks leaves the Schur complement C - sum of B' A^-1 B, at a cost that is linear in the groups.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::{Index, IndexMut};

use faer::linalg::matmul::matmul;
use faer::{Accum, Mat, MatRef, Par};

use super::Responses;
use super::model::Model;
use crate::linalg::{Cholesky, add_scaled, dot};

/// A layout says where the lower triangle is stored: first the corner, and then each block with its
/// border, all row after row.
pub struct Layout {
    /// The corner has this many of the first parameters. It has all of them if the indicators form
    /// only one block.
    corner: usize,
    blocks: Vec<Block>,
    /// Each parameter after the corner has this block, and its row starts at this position.
    rows: Vec<(usize, usize)>,
    pub length: usize,
}

#[derive(Clone, Default)]
struct Block {
    /// The border has a column for each of these effects, which occur in the block's contexts.
    effects: Vec<usize>,
    logits: Vec<usize>,
}

/// Labels the indicators so that any two inexact ones that occur in one context have the same label.
fn label_blocks(model: &Model, responses: &Responses) -> Vec<usize> {
    let (mut labels, mut indicators) = (Vec::from_iter(0..model.logits.len()), Vec::new());
    for run in responses.runs(0..responses.count()) {
        responses.fill_inexact(model, run, &mut indicators);
        for pair in indicators.windows(2) {
            let (kept, merged) = (labels[pair[0]], labels[pair[1]]);
            if kept != merged {
                labels.iter_mut().filter(|label| **label == merged).for_each(|label| *label = kept);
            }
        }
    }
    labels
}

fn find_blocks(model: &Model, responses: &Responses) -> Vec<Block> {
    let labels = label_blocks(model, responses);
    let mut blocks: BTreeMap<usize, Block> = BTreeMap::new();
    for (&label, logits) in labels.iter().zip(&model.logits).filter(|(_, own)| !own.is_empty()) {
        blocks.entry(label).or_default().logits.extend(logits.clone());
    }
    if blocks.len() < 2 {
        return Vec::new();
    }
    let mut effects = vec![BTreeSet::new(); labels.len()];
    let (mut indicators, mut entries) = (Vec::new(), Vec::new());
    for run in responses.runs(0..responses.count()) {
        model.fill_entries(responses.contexts[run.start], &mut entries);
        responses.fill_inexact(model, run, &mut indicators);
        if let Some(&first) = indicators.first() {
            effects[labels[first]].extend(entries.iter().map(|entry| entry.parameter));
        }
    }
    let with_border = |(label, block): (usize, Block)| Block {
        effects: effects[label].iter().copied().collect(),
        ..block
    };
    blocks.into_iter().map(with_border).collect()
}

impl Layout {
    pub fn new(model: &Model, responses: &Responses) -> Self {
        let blocks = find_blocks(model, responses);
        let corner = if blocks.is_empty() { model.parameters() } else { model.effects() };
        let (mut rows, mut length) = (vec![(0, 0); model.parameters() - corner], corner * corner);
        for (index, block) in blocks.iter().enumerate() {
            for logit in &block.logits {
                rows[logit - corner] = (index, length);
                length += block.effects.len() + block.logits.len();
            }
        }
        Self { corner, blocks, rows, length }
    }

    /// Returns the position at which the row of a parameter starts.
    pub fn row_start(&self, row: usize) -> usize {
        row.checked_sub(self.corner).map_or(row * self.corner, |later| self.rows[later].1)
    }

    /// Returns the place of a column in a row that has it. All rows of a block have the same places,
    /// and so have all rows of the corner.
    pub fn place(&self, row: usize, column: usize) -> usize {
        let Some(later) = row.checked_sub(self.corner) else {
            return column;
        };
        let Block { effects, logits } = &self.blocks[self.rows[later].0];
        effects.partition_point(|&effect| effect < column)
            + logits.partition_point(|&logit| logit < column)
    }

    pub fn is_in_corner(&self, parameter: usize) -> bool {
        parameter < self.corner
    }
}

#[derive(Clone)]
pub struct ArrowMatrix<'a> {
    pub layout: &'a Layout,
    pub entries: Vec<f64>,
}

/// Only the entries that the layout stores may be indexed.
impl Index<(usize, usize)> for ArrowMatrix<'_> {
    type Output = f64;

    fn index(&self, (row, column): (usize, usize)) -> &f64 {
        &self.entries[self.layout.row_start(row) + self.layout.place(row, column)]
    }
}

impl IndexMut<(usize, usize)> for ArrowMatrix<'_> {
    fn index_mut(&mut self, (row, column): (usize, usize)) -> &mut f64 {
        &mut self.entries[self.layout.row_start(row) + self.layout.place(row, column)]
    }
}

impl ArrowMatrix<'_> {
    /// Returns this matrix less a share of another with the same layout.
    pub fn less(&self, share: f64, other: &Self) -> Self {
        let mut difference = self.clone();
        add_scaled(&mut difference.entries, -share, &other.entries);
        difference
    }

    /// Factors the matrix. Columns are dropped as in [`Cholesky`], but the blocks come first.
    pub fn factor(&self, tolerance: f64) -> ArrowFactors {
        let (blocks, complement) = self.eliminate_blocks(tolerance);
        let size = self.layout.corner + self.layout.rows.len();
        ArrowFactors { blocks, corner: Cholesky::new(complement, tolerance), size }
    }

    /// Flags a largest set of independent columns.
    pub fn independent_columns(&self, tolerance: f64) -> Vec<bool> {
        let (blocks, mut complement) = self.eliminate_blocks(tolerance);
        // The tolerance is a share of a column's squared length before the elimination. Otherwise
        // the rounding error of a column that the blocks explain would pass for a column.
        for j in 0..self.layout.corner {
            complement[(j, j)] -= tolerance * (self[(j, j)] - complement[(j, j)]);
        }
        let size = self.layout.corner + self.layout.rows.len();
        ArrowFactors { blocks, corner: Cholesky::new(complement, tolerance), size }.kept()
    }

    /// Returns the factors of the blocks, and the Schur complement.
    fn eliminate_blocks(&self, tolerance: f64) -> (Vec<BlockFactors>, Mat<f64>) {
        let corner = self.layout.corner;
        let mut complement = Mat::from_fn(corner, corner, |j, l| self.entries[j * corner + l]);
        let eliminate = |block: &Block| {
            let (size, width) = (block.logits.len(), block.effects.len());
            let stored = &self.entries[self.layout.row_start(block.logits[0])..];
            let at = |row: usize, place: usize| stored[row * (width + size) + place];
            let factor =
                Cholesky::new(Mat::from_fn(size, size, |j, l| at(j, width + l)), tolerance);
            let border: Vec<f64> = (0..size * width).map(|k| at(k % size, k / size)).collect();
            let mut solved = border.clone();
            factor.solve(&mut solved);
            let mut explained = Mat::zeros(width, width);
            matmul(
                explained.as_mut(),
                Accum::Replace,
                MatRef::from_row_major_slice(&border, width, size),
                MatRef::from_column_major_slice(&solved, size, width),
                1.0,
                Par::Seq,
            );
            for (l, &column) in block.effects.iter().enumerate() {
                for (j, &row) in block.effects.iter().enumerate().skip(l) {
                    complement[(row, column)] -= explained[(j, l)];
                }
            }
            BlockFactors { block: block.clone(), factor, solved }
        };
        (self.layout.blocks.iter().map(eliminate).collect(), complement)
    }
}

struct BlockFactors {
    block: Block,
    factor: Cholesky,
    /// This is A^-1 B, column after column.
    solved: Vec<f64>,
}

impl BlockFactors {
    /// Pairs each effect of the border with its column of A^-1 B.
    fn columns(&self) -> impl Iterator<Item = (usize, &[f64])> {
        self.block.effects.iter().copied().zip(self.solved.chunks(self.block.logits.len()))
    }

    fn part_of(&self, side: &[f64]) -> Vec<f64> {
        self.block.logits.iter().map(|&logit| side[logit]).collect()
    }
}

pub struct ArrowFactors {
    blocks: Vec<BlockFactors>,
    /// These are the factors of the Schur complement.
    corner: Cholesky,
    size: usize,
}

impl ArrowFactors {
    /// Says for each column whether it was kept.
    pub fn kept(&self) -> Vec<bool> {
        let mut kept = self.corner.kept();
        kept.resize(self.size, false);
        for BlockFactors { block, factor, .. } in &self.blocks {
            block.logits.iter().zip(factor.kept()).for_each(|(&logit, flag)| kept[logit] = flag);
        }
        kept
    }

    /// Replaces right-hand sides, stored one after another, by their solutions. With r the part of a
    /// side in a block and s that in the corner, the corner's solution x solves the Schur complement
    /// for s - sum of B' A^-1 r, and a block's is A^-1 r - A^-1 B x.
    pub fn solve(&self, sides: &mut [f64]) {
        if self.blocks.is_empty() {
            return self.corner.solve(sides);
        }
        let logits: usize = self.blocks.iter().map(|own| own.block.logits.len()).sum();
        for side in sides.chunks_mut(self.size) {
            for own in &self.blocks {
                let part = own.part_of(side);
                own.columns().for_each(|(effect, column)| side[effect] -= dot(column, &part));
            }
            self.corner.solve(&mut side[..self.size - logits]);
            for own in &self.blocks {
                let mut part = own.part_of(side);
                own.factor.solve(&mut part);
                own.columns()
                    .for_each(|(effect, column)| add_scaled(&mut part, -side[effect], column));
                own.block.logits.iter().zip(part).for_each(|(&logit, value)| side[logit] = value);
            }
        }
    }
}
