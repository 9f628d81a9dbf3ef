//! Derivatives of a domain's expected totals by the coefficients.

use super::Specification;
use super::model::Prediction;
use super::table::PerValue;
use crate::linalg::add_scaled;
use crate::patterns::Table;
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
}

impl Gradient {
    /// Tables from a model with random effects need no gradients, so it gets no sums.
    pub fn new(specification: &Specification, table: &Table) -> Self {
        let columns = if specification.effects.is_some() { 0 } else { specification.columns() };
        let block = table.values.len() * specification.categories * specification.stages();
        Self {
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
        for &(column, x) in &prediction.row {
            if !std::mem::replace(&mut self.touched[column], true) {
                self.columns.push(column);
            }
            add_scaled(&mut self.sums[column * self.block.len()..], x, &self.block);
        }
    }

    /// Appends a row for each of the domain's totals to `target`, and resets the sums to zero. A
    /// row ends with the entry that `last` gives for its total.
    pub fn finish(
        &mut self,
        target: &mut SparseRows,
        last: impl Fn(usize) -> Option<(usize, f64)>,
    ) {
        let (stages, size) = (self.modelled - 1, self.block.len());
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
