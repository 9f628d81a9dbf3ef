//! Sparse rows: the form in which model matrices, scores and loadings are held.

use rayon::prelude::*;

use crate::lanes::{Lanes, Value, vectorized};
use crate::patterns::Codes;
use crate::patterns::Members;

/// This sparse matrix is stored row after row. Columns ascend within a row.
#[derive(Clone, Debug, PartialEq)]
pub struct SparseRows {
    /// Each row begins at this entry, and a last number says where the last row ends.
    pub starts: Vec<usize>,
    pub columns: Vec<u32>,
    pub values: Vec<f64>,
    pub width: usize,
}

#[derive(Clone, Copy, PartialEq)]
pub struct Row<'a> {
    pub columns: &'a [u32],
    pub values: &'a [f64],
}

impl SparseRows {
    pub fn new(width: usize) -> Self {
        Self { starts: vec![0], columns: Vec::new(), values: Vec::new(), width }
    }

    /// Takes the entries of a dense matrix that is stored row after row.
    pub fn from_dense(values: &[f64], width: usize) -> Self {
        let mut rows = Self::new(width);
        for row in values.chunks(width.max(1)) {
            rows.push_row(row.iter().copied().enumerate());
        }
        rows
    }

    /// Sums entries `(row, column, value)` that come in any order. It is quickest where successive
    /// entries of a row have the same column.
    pub fn from_entries(
        height: usize,
        width: usize,
        entries: impl Iterator<Item = (usize, usize, f64)>,
    ) -> Self {
        let mut latest = vec![(0, 0.0); height];
        let mut earlier = Vec::new();
        for (row, column, value) in entries.filter(|entry| entry.2 != 0.0) {
            let (last_column, sum) = &mut latest[row];
            if *last_column != column as u32 && *sum != 0.0 {
                earlier.push((row as u32, *last_column, std::mem::take(sum)));
            }
            *last_column = column as u32;
            *sum += value;
        }
        let members = Members::new(height, earlier.len(), |entry| Some(earlier[entry].0 as usize));
        let (mut rows, mut sum) = (Self::new(width), Accumulator::new(width));
        for (row, last) in latest.into_iter().enumerate() {
            let before = members.of(row).map(|entry| (earlier[entry].1, earlier[entry].2));
            for (column, value) in before.chain([last]).filter(|entry| entry.1 != 0.0) {
                sum.add(column as usize, value);
            }
            sum.finish_row(&mut rows);
        }
        rows
    }

    pub fn height(&self) -> usize {
        self.starts.len() - 1
    }

    #[inline]
    pub fn row(&self, index: usize) -> Row<'_> {
        let span = self.starts[index]..self.starts[index + 1];
        Row { columns: &self.columns[span.clone()], values: &self.values[span] }
    }

    pub fn rows(&self) -> impl Iterator<Item = Row<'_>> {
        (0..self.height()).map(|index| self.row(index))
    }

    /// Adds a row, leaving out zeros.
    pub fn push_row(&mut self, entries: impl IntoIterator<Item = (usize, f64)>) {
        entries.into_iter().for_each(|(column, value)| {
            if value != 0.0 {
                self.columns.push(column as u32);
                self.values.push(value);
            }
        });
        self.starts.push(self.values.len());
    }

    /// Removes all rows.
    pub fn clear(&mut self) {
        self.starts.truncate(1);
        self.columns.clear();
        self.values.clear();
    }

    /// Makes room for exactly this many more entries.
    pub fn reserve(&mut self, entries: usize) {
        self.columns.reserve_exact(entries);
        self.values.reserve_exact(entries);
    }

    pub fn append(&mut self, other: &Self) {
        let offset = self.values.len();
        self.starts.extend(other.starts[1..].iter().map(|start| start + offset));
        self.columns.extend_from_slice(&other.columns);
        self.values.extend_from_slice(&other.values);
    }

    /// Moves each column to a new `place` in a matrix of some `width`. Columns that meet are added up.
    pub fn renumbered(&self, width: usize, place: impl Fn(usize) -> usize) -> Self {
        let (mut moved, mut sum) = (Self::new(width), Accumulator::new(width));
        for row in self.rows() {
            row.entries().for_each(|(column, value)| sum.add(place(column), value));
            sum.finish_row(&mut moved);
        }
        moved
    }

    pub fn transposed(&self) -> Self {
        let mut starts = vec![0; self.width + 1];
        for &column in &self.columns {
            starts[column as usize + 1] += 1;
        }
        for column in 0..self.width {
            starts[column + 1] += starts[column];
        }
        let mut next = starts.clone();
        let mut columns = vec![0; self.values.len()];
        let mut values = vec![0.0; self.values.len()];
        for (index, row) in self.rows().enumerate() {
            for (column, value) in row.entries() {
                columns[next[column]] = index as u32;
                values[next[column]] = value;
                next[column] += 1;
            }
        }
        Self { starts, columns, values, width: self.height() }
    }

    /// Returns the matrix product with `right`.
    pub fn times(&self, right: &Self) -> Self {
        let size = self.height().div_ceil(8 * rayon::current_num_threads()).max(256);
        let of_rows = |first: usize| {
            let (mut part, mut sum) = (Self::new(right.width), Accumulator::new(right.width));
            for row in first..self.height().min(first + size) {
                sum.add_combination(self.row(row), right);
                sum.finish_row(&mut part);
            }
            part
        };
        let parts: Vec<Self> =
            (0..self.height()).into_par_iter().step_by(size).map(of_rows).collect();
        let mut product = Self::new(right.width);
        product.reserve(parts.iter().map(|part| part.values.len()).sum());
        parts.into_iter().for_each(|part| product.append(&part));
        product
    }
}

/// These sparse rows are borrowed from the caller, whose columns count from one.
#[derive(Clone, Copy)]
pub struct BorrowedRows<'a> {
    pub starts: &'a [i32],
    pub columns: &'a [i32],
    pub values: &'a [f64],
    pub width: usize,
}

impl<'a> BorrowedRows<'a> {
    #[inline]
    pub fn entries(self, row: usize) -> impl Iterator<Item = (usize, f64)> + 'a {
        let span = self.starts[row] as usize..self.starts[row + 1] as usize;
        self.columns[span.clone()]
            .iter()
            .zip(&self.values[span])
            .map(|(&column, &value)| (column as usize - 1, value))
    }

    /// Lists those of a row's entries that lie in some `columns`. The row's columns must ascend.
    #[inline]
    pub fn entries_within(
        self,
        row: usize,
        columns: std::ops::Range<usize>,
    ) -> impl Iterator<Item = (usize, f64)> + 'a {
        let span = self.starts[row] as usize..self.starts[row + 1] as usize;
        let first = span.start
            + self.columns[span.clone()].partition_point(|&j| j as usize <= columns.start);
        let entries = self.columns[first..span.end].iter().zip(&self.values[first..span.end]);
        entries
            .map(|(&column, &value)| (column as usize - 1, value))
            .take_while(move |x| x.0 < columns.end)
    }

    /// Returns the `selected` rows. A missing one is empty.
    pub fn select(self, selected: Codes) -> SparseRows {
        let mut rows = SparseRows::new(self.width);
        let size = |row: usize| (self.starts[row + 1] - self.starts[row]) as usize;
        rows.reserve((0..selected.rows()).filter_map(|index| selected.get(index)).map(size).sum());
        for index in 0..selected.rows() {
            rows.push_row(selected.get(index).into_iter().flat_map(|row| self.entries(row)));
        }
        rows
    }

    /// Puts some matrices side by side. On the `diagonal`, each also gets rows of its own.
    pub fn join(matrices: &[Self], diagonal: bool) -> SparseRows {
        let mut joined = SparseRows::new(0);
        let mut place = |matrix: &Self| {
            joined.width += matrix.width;
            (joined.width - matrix.width, *matrix)
        };
        let placed: Vec<(usize, Self)> = matrices.iter().map(&mut place).collect();
        joined.reserve(matrices.iter().map(|matrix| matrix.values.len()).sum());
        for beside in placed.chunks(if diagonal { 1 } else { placed.len().max(1) }) {
            for row in 0..beside[0].1.height() {
                let shifted = |&(first, matrix): &(usize, Self)| {
                    matrix.entries(row).map(move |(j, x)| (first + j, x))
                };
                joined.push_row(beside.iter().flat_map(shifted));
            }
        }
        joined
    }

    pub fn height(self) -> usize {
        self.starts.len() - 1
    }

    /// Returns the product with a vector for each lane.
    pub fn times_lanes(self, vectors: &[Lanes<f64>]) -> Vec<Lanes<f64>> {
        let mut product = Vec::with_capacity(self.height());
        vectorized(
            #[inline(always)]
            || {
                for row in 0..self.height() {
                    let mut sum = Lanes::default();
                    for (column, value) in self.entries(row) {
                        sum += vectors[column].times(value);
                    }
                    product.push(sum);
                }
            },
        );
        product
    }

    /// Returns the product with a dense matrix. Both that and the result are stored column after
    /// column.
    pub fn times_dense(self, dense: &[f64], columns: usize) -> Vec<f64> {
        let (height, depth) = (self.height(), dense.len() / columns.max(1));
        let mut product = vec![0.0; height * columns];
        product.par_chunks_mut(height.max(1)).enumerate().for_each(|(column, target)| {
            let own = &dense[column * depth..][..depth];
            for (row, sum) in target.iter_mut().enumerate() {
                *sum = self.entries(row).fold(0.0, |sum, (j, value)| sum + value * own[j]);
            }
        });
        product
    }
}

impl<'a> Row<'a> {
    #[inline]
    pub fn entries(self) -> impl Iterator<Item = (usize, f64)> + Clone + 'a {
        self.columns.iter().zip(self.values).map(|(&column, &value)| (column as usize, value))
    }

    #[inline]
    pub fn dot(self, dense: &[f64]) -> f64 {
        self.entries().map(|(column, value)| value * dense[column]).sum()
    }

    /// Reads both ends of the row into the cache.
    #[inline]
    pub fn preload(self) {
        let Self { columns, values } = self;
        std::hint::black_box((columns.first().copied(), columns.last().copied()));
        std::hint::black_box((values.first().copied(), values.last().copied()));
    }

    /// Adds `factor` times this row to `dense`.
    #[inline]
    pub fn add_to(self, dense: &mut [f64], factor: f64) {
        for (column, value) in self.entries() {
            dense[column] += factor * value;
        }
    }

    /// Sums `term(column, self * other)` over the columns that both rows have.
    pub fn sum_products(self, other: Row, term: impl Fn(usize, f64) -> f64) -> f64 {
        if self.columns.len() > other.columns.len() {
            return other.sum_products(self, term);
        }
        let (mut sum, mut position) = (0.0, 0);
        for (&column, value) in self.columns.iter().zip(self.values) {
            if other.columns.get(position).is_some_and(|&next| next < column) {
                position += other.columns[position..].partition_point(|&next| next < column);
            }
            if other.columns.get(position) == Some(&column) {
                sum += term(column as usize, value * other.values[position]);
                position += 1;
            }
        }
        sum
    }
}

/// Builds one sparse row after another from entries that come in any order.
pub struct Accumulator {
    sums: Vec<f64>,
    seen: Vec<bool>,
    touched: Vec<u32>,
}

impl Accumulator {
    pub fn new(width: usize) -> Self {
        Self { sums: vec![0.0; width], seen: vec![false; width], touched: Vec::new() }
    }

    #[inline]
    pub fn add(&mut self, column: usize, value: f64) {
        if !self.seen[column] {
            self.seen[column] = true;
            self.touched.push(column as u32);
        }
        self.sums[column] += value;
    }

    /// Adds the rows of `matrix`, each times its entry in `weights`.
    pub fn add_combination(&mut self, weights: Row, matrix: &SparseRows) {
        for (index, weight) in weights.entries() {
            for (column, value) in matrix.row(index).entries() {
                self.add(column, weight * value);
            }
        }
    }

    /// Appends the sums to `target` as a new row, and resets them to zero.
    pub fn finish_row(&mut self, target: &mut SparseRows) {
        if 16 * self.touched.len() > self.seen.len() {
            self.touched.clear();
            self.touched.extend((0..self.seen.len() as u32).filter(|&j| self.seen[j as usize]));
        } else {
            self.touched.sort_unstable();
        }
        target.push_row(self.touched.drain(..).map(|column| {
            let column = column as usize;
            self.seen[column] = false;
            (column, std::mem::take(&mut self.sums[column]))
        }));
    }
}

/// This matrix has a row per sampled unit. Units whose rows are equal up to a factor form a pattern,
/// and share one stored row.
#[derive(Clone, Debug)]
pub struct UnitRows {
    /// Each pattern has one row here.
    pub rows: SparseRows,
    pub pattern: Vec<u32>,
    /// A unit's row is that of its pattern times this factor. A unit with factor zero has an empty
    /// row, whatever its pattern.
    pub scale: Vec<f64>,
}

impl UnitRows {
    pub fn units(&self) -> usize {
        self.scale.len()
    }

    /// Returns a unit's factor and the row of its pattern.
    #[inline]
    pub fn unit(&self, unit: usize) -> (f64, Row<'_>) {
        let scale = self.scale[unit];
        if scale == 0.0 {
            return (0.0, Row { columns: &[], values: &[] });
        }
        (scale, self.rows.row(self.pattern[unit] as usize))
    }

    /// Sums `value(unit)` by pattern, over the units whose factor is not zero.
    pub fn pattern_sums(&self, value: impl Fn(usize) -> f64) -> Vec<f64> {
        let mut sums = vec![0.0; self.rows.height()];
        for unit in (0..self.units()).filter(|&unit| self.scale[unit] != 0.0) {
            sums[self.pattern[unit] as usize] += value(unit);
        }
        sums
    }

    /// Sums each column over the units, whose rows count with these `factors`.
    pub fn column_sums(&self, factors: &[Lanes]) -> Vec<Lanes<f64>> {
        let mut sums: Vec<Lanes> = vec![Lanes::default(); self.rows.width];
        vectorized(
            #[inline(always)]
            || {
                let mut patterns: Vec<Lanes> = vec![Lanes::default(); self.rows.height()];
                for (unit, &scale) in self.scale.iter().enumerate().filter(|own| *own.1 != 0.0) {
                    patterns[self.pattern[unit] as usize] += factors[unit].times(scale);
                }
                for (row, pattern) in self.rows.rows().zip(&patterns) {
                    for (column, value) in row.entries() {
                        sums[column] += pattern.times(value);
                    }
                }
            },
        );
        sums.into_iter().map(Lanes::widened).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn products_and_transposes_equal_the_dense_ones() {
        let a = SparseRows::from_dense(&[1.0, 0.0, 2.0, 0.0, 0.0, 0.0, 0.0, 3.0, 4.0], 3);
        let expected = [5.0, 0.0, 8.0, 0.0, 0.0, 0.0, 8.0, 0.0, 25.0];
        assert_eq!(a.times(&a.transposed()), SparseRows::from_dense(&expected, 3));
        assert_eq!(a.row(0).sum_products(a.row(2), |column, x| column as f64 * x), 16.0);
    }
}
