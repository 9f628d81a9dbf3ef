//! The part of the paper's double sum that does not factor.
//!
//! The covariance of two predicted probabilities is a polynomial in the covariances of the stages.
//! Summed over pairs, its linear terms give a quadratic form in the gradient, at linear cost. The
//! products of two or more covariances remain, and follow the recursion of the paper's appendix.

use super::Model;
use super::model::Prediction;
use super::table::PerValue;
use crate::linalg::add_scaled;
use crate::patterns::Table;
use crate::regression::linear_predictors;

/// The products are summed for domains with at most this many distinct patterns.
pub const MAX_PATTERNS: usize = 1000;

/// Adds the products to `block`, the covariance matrix of a domain's totals. `covariance` is the
/// covariance matrix of the coefficients, with zeros between stages. Its last row and column belong
/// to the sum of the weights, and are not read here.
pub(super) fn add_products(
    model: Model,
    covariance: &[f64],
    table: &Table,
    members: &[(usize, PerValue)],
    block: &mut [f64],
) {
    let (stages, count) = (model.specification.stages(), model.coefficients.len());
    let categories = stages + 1;
    let mut prediction = Prediction::new(model);
    let predictions: Vec<Prediction> = members.iter().map(|m| prediction.at(m.0).clone()).collect();
    let mut predictor_covariances = vec![0.0; stages];
    let mut pair = vec![0.0; categories * categories];
    for (i, (_, amounts_i)) in predictions.iter().zip(members) {
        let mut image = vec![0.0; count];
        for &(column, x) in &i.row {
            for position in column * stages..(column + 1) * stages {
                add_scaled(&mut image, x, &covariance[position * (count + 1)..]);
            }
        }
        let mut sums = vec![vec![0.0; pair.len()]; table.values.len()];
        for (j, (_, amounts_j)) in predictions.iter().zip(members) {
            linear_predictors(j.row.iter().copied(), &image, &mut predictor_covariances);
            pair_products(&i.stages, &j.stages, &predictor_covariances, &mut pair);
            sums.iter_mut()
                .zip(amounts_j)
                .for_each(|(sum, &amount)| add_scaled(sum, amount, &pair));
        }
        for (v, w) in (0..sums.len()).flat_map(|v| (0..sums.len()).map(move |w| (v, w))) {
            for (c, d) in (0..categories).flat_map(|c| (c..categories).map(move |d| (c, d))) {
                let (a, b) = (v * table.categories + c, w * table.categories + d);
                let term = amounts_i[v] * sums[w][c * categories + d];
                block[a * table.block() + b] += term;
                if c < d {
                    block[b * table.block() + a] += term;
                }
            }
        }
    }
}

/// Writes the products in cov(p_ci, p_dj) for c <= d. With C_k = cov(q_ki, q_kj), r the chance of
/// reaching a stage, T the paper's T = cov(r_i, r_j) and R the products in T:
///
/// ```text
/// T <- (C_k + (1 - q_ki)(1 - q_kj)) T + r_i r_j C_k
/// R <- C_k T + (1 - q_ki)(1 - q_kj) R
/// ```
fn pair_products(q_i: &[f64], q_j: &[f64], predictor_covariances: &[f64], pair: &mut [f64]) {
    let stages = q_i.len();
    let (mut t, mut r, mut reaching) = (0.0, 0.0, 1.0);
    for k in 0..stages {
        let going_on = (1.0 - q_i[k]) * (1.0 - q_j[k]);
        let c_k = q_i[k] * q_j[k] * going_on * predictor_covariances[k];
        let row = &mut pair[k * (stages + 1)..][..=stages];
        row[k] = c_k * t + q_i[k] * q_j[k] * r;
        let mut later = q_i[k] * (1.0 - q_j[k]) * r - c_k * t;
        for d in k + 1..stages {
            row[d] = later * q_j[d];
            later *= 1.0 - q_j[d];
        }
        row[stages] = later;
        (t, r) = ((c_k + going_on) * t + reaching * c_k, c_k * t + going_on * r);
        reaching *= going_on;
    }
    pair[stages * (stages + 2)] = r;
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn products_are_the_moments_of_independent_stages_less_their_linear_terms() {
        let (q_i, q_j, predictors) = ([0.2, 0.5, 0.7], [0.4, 0.1, 0.6], [0.9, -0.5, 0.3]);
        let mut pair = [0.0; 16];
        pair_products(&q_i, &q_j, &predictors, &mut pair);
        // A category's factor at a stage, and the sign with which it depends on q.
        let factor = |q: f64, category: usize, k: usize| match k.cmp(&category) {
            std::cmp::Ordering::Less => (1.0 - q, -1.0),
            std::cmp::Ordering::Equal => (q, 1.0),
            std::cmp::Ordering::Greater => (1.0, 0.0),
        };
        for (c, d) in (0..4).flat_map(|c| (c..4).map(move |d| (c, d))) {
            let [(m0, c0), (m1, c1), (m2, c2)] = [0, 1, 2].map(|k| {
                let (a, b) = (factor(q_i[k], c, k), factor(q_j[k], d, k));
                let slopes = q_i[k] * (1.0 - q_i[k]) * q_j[k] * (1.0 - q_j[k]);
                (a.0 * b.0, a.1 * b.1 * slopes * predictors[k])
            });
            let expected = c0 * c1 * m2 + c0 * m1 * c2 + m0 * c1 * c2 + c0 * c1 * c2;
            assert!((pair[c * 4 + d] - expected).abs() < 1e-15);
        }
    }
}
