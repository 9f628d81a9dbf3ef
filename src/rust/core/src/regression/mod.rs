//! The regression engine. [`Logit`] is the one model and likelihood, with a precision for each term.
//! Two solvers maximise it, and differ in the curvature that they can afford:
//!
//! - [`Newton`] has the exact, dense information, and detects aliasing and separation.
//! - [`Ridge`] has an approximation that stays cheap with hundreds of categories.

mod logit;
mod model_matrix;
mod newton;
mod ridge;
mod variances;

pub use logit::{Coding, Logit, Observed, linear_predictors, softmax};
pub use model_matrix::{ModelMatrix, Term, TermFactor};
pub use newton::{Newton, Outcomes, Solution};
pub use ridge::{Observations, Ridge};
pub use variances::{MAX_STEPS, VarianceSearch};

use faer::Mat;

use crate::linalg::{COLLINEAR, Cholesky};
use crate::sparse::SparseRows;
use crate::{Monitor, Result};

/// The number of entries in the lower triangle of a square matrix.
fn triangle(size: usize) -> usize {
    size * (size + 1) / 2
}

/// Fits a binomial model, and gives each row's probability of the second category.
pub fn binomial_probabilities(
    rows: &SparseRows,
    outcomes: Outcomes,
    monitor: &Monitor,
) -> Result<Vec<f64>> {
    let sizes: Vec<f64> = outcomes.counts.chunks(2).map(|counts| counts.iter().sum()).collect();
    let solution =
        Newton::new(rows, 2, None, &sizes).fit(outcomes, &vec![0.0; rows.width], monitor)?;
    Ok(rows.rows().map(|row| (1.0 + (-row.dot(&solution.coefficients)).exp()).recip()).collect())
}

/// For each column, whether it is independent of the earlier ones.
pub fn independent_columns(rows: &SparseRows, weight: impl Fn(usize) -> f64) -> Vec<bool> {
    Cholesky::new(weighted_gram(rows, weight), COLLINEAR).kept()
}

/// The lower triangle of the sum of `weight(row) * x x'` over the rows x.
pub fn weighted_gram(rows: &SparseRows, weight: impl Fn(usize) -> f64) -> Mat<f64> {
    let mut gram = Mat::zeros(rows.width, rows.width);
    for (index, row) in rows.rows().enumerate() {
        let weight = weight(index);
        for (position, (column, value)) in row.entries().enumerate() {
            let target = gram.col_as_slice_mut(column);
            for (other, other_value) in row.entries().skip(position) {
                target[other] += weight * value * other_value;
            }
        }
    }
    gram
}
