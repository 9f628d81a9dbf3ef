//! Derivatives of a domain's expected totals by the coefficients.

use super::Specification;
use super::model::Prediction;
use super::table::PerValue;
use crate::linalg::add_scaled;
use crate::patterns::{Margins, Table};
use crate::sparse::SparseRows;

pub(super) struct Gradient {
    values: usize,
    /// The model has `modelled` categories. The table has `categories`, which also counts those
    /// that no respondent has.
    modelled: usize,
    categories: usize,
    /// Each column of the model matrix has a block of derivatives by value, category and stage.
    sums: Vec<f64>,
    /// These flags mark the columns whose sums are in use, and `columns` lists them.
    touched: Vec<bool>,
    columns: Vec<usize>,
    block: Vec<f64>,
    /// Only the `finest` margins with random effects get each pattern's block. Every other margin
    /// lies within a `wider` one of those, and gets its sums at the end: `pending` has the pairs of
    /// a finest cell's column and a column that it must be added to.
    finest: Vec<usize>,
    wider: Vec<Option<usize>>,
    pending: Vec<(usize, usize)>,
}

impl Gradient {
    pub fn new(specification: &Specification, table: &Table) -> Self {
        let columns = specification.columns();
        let block = table.values.len() * specification.categories * specification.stages();
        let wider = specification.effects.as_ref().map_or_else(Vec::new, Margins::widest);
        Self {
            finest: (0..wider.len()).filter(|&margin| wider[margin].is_none()).collect(),
            wider,
            pending: Vec::new(),
            values: table.values.len(),
            modelled: specification.categories,
            categories: table.categories,
            sums: vec![0.0; columns * block],
            touched: vec![false; columns],
            columns: Vec::new(),
            block: vec![0.0; block],
        }
    }

    /// Adds the derivative of `amounts * p`, which is `amounts * p * score * x`.
    pub fn add(&mut self, prediction: &Prediction, amounts: PerValue) {
        let stages = self.modelled - 1;
        for (value, amount) in amounts.iter().enumerate().take(self.values) {
            for (category, probability) in prediction.categories.iter().enumerate() {
                let target =
                    &mut self.block[(value * self.modelled + category) * stages..][..stages];
                prediction.scaled_scores(category, amount * probability, target);
            }
        }
        let (fixed, effects) = prediction.row.split_at(prediction.row.len() - self.wider.len());
        for &(column, x) in fixed {
            self.touch(column);
            add_scaled(&mut self.sums[column * self.block.len()..], x, &self.block);
        }
        for index in 0..self.finest.len() {
            let (margin, size) = (self.finest[index], self.block.len());
            let column = effects[margin].0;
            if self.touch(column) {
                let coarser =
                    self.wider.iter().zip(effects).filter(|(wider, _)| **wider == Some(margin));
                self.pending.extend(coarser.map(|(_, entry)| (column, entry.0)));
            }
            add_scaled(&mut self.sums[column * size..], 1.0, &self.block);
        }
    }

    /// Marks a column as in use, and returns whether it was not before.
    #[inline]
    fn touch(&mut self, column: usize) -> bool {
        let is_new = !std::mem::replace(&mut self.touched[column], true);
        if is_new {
            self.columns.push(column);
        }
        is_new
    }

    /// Appends a row for each of the domain's totals to `target`, and resets the sums to zero. A
    /// row ends with the entry that `last` gives for its total.
    pub fn finish(
        &mut self,
        target: &mut SparseRows,
        last: impl Fn(usize) -> Option<(usize, f64)>,
    ) {
        let (stages, size) = (self.modelled - 1, self.block.len());
        for (finest, column) in std::mem::take(&mut self.pending) {
            self.touch(column);
            self.block.copy_from_slice(&self.sums[finest * size..][..size]);
            add_scaled(&mut self.sums[column * size..], 1.0, &self.block);
        }
        let mut columns = std::mem::take(&mut self.columns);
        columns.sort_unstable();
        for total in 0..self.values * self.categories {
            let (value, category) = (total / self.categories, total % self.categories);
            let offset = (value * self.modelled + category) * stages;
            let stages_here = if category < self.modelled { stages } else { 0 };
            let sums = &self.sums;
            let slopes = columns.iter().flat_map(|&column| {
                (0..stages_here)
                    .map(move |k| (column * stages + k, sums[column * size + offset + k]))
            });
            target.push_row(slopes.chain(last(total)));
        }
        for column in columns {
            self.touched[column] = false;
            self.sums[column * size..][..size].fill(0.0);
        }
    }
}
