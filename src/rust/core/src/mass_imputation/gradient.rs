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
    #[inline(always)]
    pub fn add(&mut self, prediction: &Prediction, amounts: PerValue) {
        // The compiler unrolls the loops where it knows the numbers of values and categories.
        match (self.values, self.modelled) {
            (1, 3) => self.add_sized(prediction, &amounts[..1], 3),
            (1, 4) => self.add_sized(prediction, &amounts[..1], 4),
            (1, 5) => self.add_sized(prediction, &amounts[..1], 5),
            (1, 6) => self.add_sized(prediction, &amounts[..1], 6),
            (values, modelled) => self.add_sized(prediction, &amounts[..values], modelled),
        }
    }

    #[inline(always)]
    fn add_sized(&mut self, prediction: &Prediction, amounts: &[f64], modelled: usize) {
        let stages = modelled - 1;
        let block = &mut self.block[..amounts.len() * modelled * stages];
        for (value, amount) in amounts.iter().enumerate() {
            for (category, probability) in prediction.categories[..modelled].iter().enumerate() {
                let target = &mut block[(value * modelled + category) * stages..][..stages];
                prediction.scaled_scores(category, amount * probability, target);
            }
        }
        for &(column, x) in &prediction.row {
            if !std::mem::replace(&mut self.touched[column], true) {
                self.columns.push(column);
            }
            add_scaled(&mut self.sums[column * block.len()..][..block.len()], x, block);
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
