//! The model matrix X, held so that a product costs one lookup for each row and table.
//!
//! Coefficients are stored column by column, with the linear predictors of a column side by side.
//! The fixed columns come first, and then the cells that have rows. A product goes through *sums*,
//! which have a place for every cell and then one for each run of rows with the same fixed entries.
//! A row's linear predictor adds up the sums at its places. In a table with members, such as persons
//! by age where the rows are households, it takes the mean of the sums in its members' cells.

use super::Nesting;
use crate::lanes::Value;
use crate::sparse::SparseRows;

pub(super) struct Matrix {
    pub nesting: Nesting,
    /// Each cell has this number among all cells, with or without rows.
    pub origins: Vec<u32>,
    /// Each run has a row here. The columns are divided by their `scales`, to suit single precision.
    pub fixed: SparseRows,
    pub scales: Vec<f64>,
    /// Each row has `stride` places: one in every table without members, and last that of its run.
    places: Vec<u32>,
    stride: usize,
    shares: Option<SparseRows>,
    pub predictors: usize,
}

impl Matrix {
    pub fn new(
        all: &Nesting,
        rows: &SparseRows,
        mut cells: Vec<u32>,
        mut shares: Option<SparseRows>,
        predictors: usize,
    ) -> Self {
        let (nesting, origins) = all.restricted(&mut cells, shares.as_mut());
        let tables = nesting.tables_by_members(false).len();
        let mut scales = vec![f64::MIN_POSITIVE; rows.width];
        for (&column, value) in rows.columns.iter().zip(&rows.values) {
            scales[column as usize] = scales[column as usize].max(value.abs());
        }
        let (mut fixed, mut places) = (SparseRows::new(rows.width), Vec::new());
        for (index, row) in rows.rows().enumerate() {
            if index == 0 || row != rows.row(index - 1) {
                fixed.push_row(row.entries().map(|(column, x)| (column, x / scales[column])));
            }
            places.extend(&cells[index * tables..][..tables]);
            places.push((nesting.cells() + fixed.height() - 1) as u32);
        }
        Self { nesting, origins, fixed, scales, places, stride: tables + 1, shares, predictors }
    }

    pub fn rows(&self) -> usize {
        self.places.len() / self.stride
    }

    pub fn columns(&self) -> usize {
        self.fixed.width + self.nesting.cells()
    }

    /// Returns the number of lookups in one product.
    pub fn lookups(&self) -> usize {
        self.places.len() + self.shares().map_or(0, |shares| shares.columns.len())
    }

    /// Returns each row's entries in the cells of the tables with members, if there are such tables.
    #[inline(always)]
    pub fn shares(&self) -> Option<&SparseRows> {
        self.shares.as_ref()
    }

    #[inline(always)]
    pub fn places(&self, row: usize) -> &[u32] {
        &self.places[row * self.stride..][..self.stride]
    }

    pub fn zero_sums<T: Value>(&self) -> Vec<T> {
        vec![T::default(); (self.nesting.cells() + self.fixed.height()) * self.predictors]
    }

    /// Overwrites `sums` with those of the `coefficients`. Here and below, `width` is the number of
    /// predictors. It is an argument so that the compiler can simplify the loops where it is one.
    #[inline(always)]
    pub fn to_sums<T: Value>(&self, coefficients: &[T], sums: &mut [T], width: usize) {
        let (fixed, effects) = coefficients.split_at(self.fixed.width * width);
        let (cells, runs) = sums.split_at_mut(effects.len());
        cells.copy_from_slice(effects);
        self.nesting.sum_into_tables(cells, width);
        for (run, targets) in runs.chunks_exact_mut(width).enumerate() {
            for (predictor, target) in targets.iter_mut().enumerate() {
                let mut sum = T::default();
                for (column, x) in self.fixed.row(run).entries() {
                    sum += fixed[column * width + predictor].times(x);
                }
                *target = sum;
            }
        }
    }

    /// Returns one linear predictor of a row.
    #[inline(always)]
    pub fn at_row<T: Value>(&self, sums: &[T], row: usize, predictor: usize, width: usize) -> T {
        let mut sum = T::default();
        for &place in self.places(row) {
            sum += sums[place as usize * width + predictor];
        }
        if let Some(shares) = self.shares() {
            for (cell, share) in shares.row(row).entries() {
                sum += sums[cell * width + predictor].times(share);
            }
        }
        sum
    }

    /// Adds a `value` to the sums at all places of a row, and its shares to those of the row's members.
    #[inline(always)]
    pub fn add_row<T: Value>(
        &self,
        sums: &mut [T],
        row: usize,
        (predictor, value): (usize, T),
        width: usize,
    ) {
        for &place in self.places(row) {
            sums[place as usize * width + predictor] += value;
        }
        if let Some(shares) = self.shares() {
            for (cell, share) in shares.row(row).entries() {
                sums[cell * width + predictor] += value.times(share);
            }
        }
    }

    /// Overwrites `product` with X' times the values that were added to the `sums`, and resets those
    /// to zero.
    #[inline(always)]
    pub fn to_columns<T: Value>(&self, sums: &mut [T], product: &mut [T], width: usize) {
        let (fixed, effects) = product.split_at_mut(self.fixed.width * width);
        let (cells, runs) = sums.split_at_mut(effects.len());
        self.nesting.sum_into_margins(cells, width);
        for (effect, cell) in effects.iter_mut().zip(cells) {
            *effect = std::mem::take(cell);
        }
        fixed.fill(T::default());
        for (run, values) in runs.chunks_exact_mut(width).enumerate() {
            for (predictor, value) in values.iter_mut().map(std::mem::take).enumerate() {
                for (column, x) in self.fixed.row(run).entries() {
                    fixed[column * width + predictor] += value.times(x);
                }
            }
        }
    }

    /// Returns X times the `coefficients`, by row and predictor.
    pub fn times(&self, coefficients: &[f64]) -> Vec<f64> {
        let (mut sums, width) = (self.zero_sums(), self.predictors);
        self.to_sums(coefficients, &mut sums, width);
        let sums = &sums;
        let of_row = |row| (0..width).map(move |k| self.at_row(sums, row, k, width));
        (0..self.rows()).flat_map(of_row).collect()
    }

    /// Returns X' times a `value(row, predictor)`.
    pub fn transposed_times(&self, value: impl Fn(usize, usize) -> f64) -> Vec<f64> {
        let (mut sums, width) = (self.zero_sums(), self.predictors);
        for row in 0..self.rows() {
            (0..width).for_each(|k| self.add_row(&mut sums, row, (k, value(row, k)), width));
        }
        let mut product = vec![0.0; self.columns() * width];
        self.to_columns(&mut sums, &mut product, width);
        product
    }

    /// Takes coefficients of the scaled columns to those of the original fixed ones.
    pub fn unscaled<T: Value>(&self, fixed: &[T]) -> Vec<T> {
        let columns = fixed.chunks(self.predictors).zip(&self.scales);
        columns.flat_map(|(own, scale)| own.iter().map(|x| x.times(scale.recip()))).collect()
    }

    /// Puts the `effects` of the cells with rows in their places among `all` cells.
    pub fn place_effects<T: Copy>(&self, effects: &[T], all: &mut [T]) {
        for (own, &origin) in effects.chunks(self.predictors).zip(&self.origins) {
            all[origin as usize * self.predictors..][..self.predictors].copy_from_slice(own);
        }
    }
}
