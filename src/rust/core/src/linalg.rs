//! Dense linear algebra on slices.

use faer::dyn_stack::{MemBuffer, MemStack};
use faer::linalg::cholesky::ldlt::{factor, solve};
use faer::{Mat, MatMut, Par};

/// A column whose squared distance from the earlier columns is below this share of its squared
/// length counts as their linear combination.
pub const COLLINEAR: f64 = 1e-10;

/// A dropped column gets this pivot, which is so large that the column takes no part in a solution.
const DROPPED_PIVOT: f64 = 1e100;

/// Adds `factor` times `source` to `target`.
#[inline(always)]
pub fn add_scaled(target: &mut [f64], factor: f64, source: &[f64]) {
    for (target, source) in target.iter_mut().zip(source) {
        *target += factor * source;
    }
}

pub fn dot(left: &[f64], right: &[f64]) -> f64 {
    left.iter().zip(right).map(|(a, b)| a * b).sum()
}

/// An inner product that is quicker for long vectors, because it keeps several sums side by side.
pub fn long_dot(left: &[f64], right: &[f64]) -> f64 {
    let (left, right) = (left.chunks_exact(8), right.chunks_exact(8));
    let rest = dot(left.remainder(), right.remainder());
    let add =
        |sums: [f64; 8], (a, b): (&[f64], &[f64])| std::array::from_fn(|j| sums[j] + a[j] * b[j]);
    left.zip(right).fold([0.0; 8], add).iter().sum::<f64>() + rest
}

/// These are the Cholesky factors L D L' of a positive semi-definite matrix. Columns that depend on
/// earlier ones are dropped: solutions are zero there, as with aliased coefficients.
pub struct Cholesky {
    /// This matrix holds L below its diagonal and D on it.
    lower: Mat<f64>,
    /// These factors scale the matrix to a unit diagonal. They are zero for dropped columns.
    scale: Vec<f64>,
}

impl Cholesky {
    /// Factors the lower triangle of `matrix`.
    pub fn new(mut matrix: Mat<f64>, tolerance: f64) -> Self {
        let size = matrix.nrows();
        let mut scale: Vec<f64> = (0..size)
            .map(|j| matrix[(j, j)])
            .map(
                |square| {
                    if square.is_normal() && square > 0.0 { square.sqrt().recip() } else { 0.0 }
                },
            )
            .collect();
        for j in 0..size {
            let column = &mut matrix.col_as_slice_mut(j)[j..];
            for (entry, row_scale) in column.iter_mut().zip(&scale[j..]) {
                *entry = *entry * row_scale * scale[j];
            }
        }
        let dropping = factor::LdltRegularization {
            dynamic_regularization_signs: Some(&vec![1; size]),
            dynamic_regularization_delta: DROPPED_PIVOT,
            dynamic_regularization_epsilon: tolerance,
        };
        let scratch = factor::cholesky_in_place_scratch::<f64>(size, Par::Seq, Default::default());
        let mut buffer = MemBuffer::new(scratch);
        let stack = MemStack::new(&mut buffer);
        let factored = factor::cholesky_in_place(
            matrix.as_mut(),
            dropping,
            Par::Seq,
            stack,
            Default::default(),
        );
        for j in 0..size {
            // A factorisation fails only on entries that are not finite: nothing is kept then.
            if factored.is_err() || !(tolerance..2.0).contains(&matrix[(j, j)]) {
                scale[j] = 0.0;
                matrix.col_as_slice_mut(j).fill(0.0);
                matrix[(j, j)] = DROPPED_PIVOT;
            }
        }
        Self { lower: matrix, scale }
    }

    /// Says for each column whether it was kept.
    pub fn kept(&self) -> Vec<bool> {
        self.scale.iter().map(|&scale| scale > 0.0).collect()
    }

    /// Replaces right-hand sides, stored one after another, by their solutions.
    pub fn solve(&self, sides: &mut [f64]) {
        let size = self.scale.len();
        if size == 0 {
            return;
        }
        self.rescale(sides);
        let count = sides.len() / size;
        let view = MatMut::from_column_major_slice_mut(sides, size, count);
        solve::solve_in_place(
            self.lower.as_ref(),
            self.lower.diagonal(),
            view,
            Par::Seq,
            MemStack::new(&mut []),
        );
        self.rescale(sides);
    }

    /// Returns the inverse, with zero rows and columns where columns were dropped.
    pub fn inverse(&self) -> Vec<f64> {
        let size = self.scale.len();
        let mut inverse = vec![0.0; size * size];
        inverse.iter_mut().step_by(size + 1).for_each(|one| *one = 1.0);
        self.solve(&mut inverse);
        inverse
    }

    fn rescale(&self, sides: &mut [f64]) {
        for (value, scale) in sides.iter_mut().zip(self.scale.iter().cycle()) {
            *value *= scale;
        }
    }
}

/// Transposes a matrix that is stored row after row.
pub fn transposed(matrix: &[f64], width: usize) -> Vec<f64> {
    (0..width).flat_map(|column| matrix.iter().skip(column).step_by(width).copied()).collect()
}

#[cfg(test)]
mod tests {
    use rand::RngExt;

    use super::*;
    use crate::random::{Purpose, Seed};

    #[test]
    fn dependent_columns_are_dropped_in_order_and_the_rest_is_solved() {
        let mut stream = Seed(1).stream(Purpose::Resample, 0);
        for size in [4, 9, 70, 300] {
            let mut x =
                Mat::from_fn(2 * size, size, |_, j| stream.random::<f64>() * (1 + j * j) as f64);
            for i in 0..2 * size {
                x[(i, 1)] = 0.0;
                x[(i, size - 1)] = 3.0 * x[(i, 0)] - x[(i, 2)];
            }
            let gram = x.transpose() * &x;
            let factor = Cholesky::new(gram.clone(), COLLINEAR);
            let kept = factor.kept();
            assert!((0..size).all(|j| kept[j] == (j != 1 && j != size - 1)));

            let mut solution = gram.col_as_slice(2).to_vec();
            factor.solve(&mut solution);
            assert!((0..size).all(|j| (solution[j] - f64::from(j == 2)).abs() < 1e-8));
        }
    }
}
