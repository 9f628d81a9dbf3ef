//! The one regression model: a weighted multinomial logit on sparse rows, whose coefficients may
//! have normal priors. Two categories give the binomial.
//!
//! Coefficients are stored column by column, with the linear predictors of a column side by side.

use std::borrow::Cow;
use std::ops::Range;

use crate::ascent::Slope;
use crate::linalg::{add_scaled, dot};
use crate::sparse::{Row, SparseRows};
use crate::tasks::sum_rows;

/// Where the number of predictors allows it, they are handled this many at a time, in registers.
pub(super) const LANES: usize = 4;

/// Overwrites `predictors` with the linear predictors of a row.
#[inline]
pub fn linear_predictors(
    row: impl Iterator<Item = (usize, f64)>,
    coefficients: &[f64],
    predictors: &mut [f64],
) {
    if let [predictor] = predictors {
        *predictor = row.fold(0.0, |sum, (column, value)| sum + value * coefficients[column]);
        return;
    }
    // The compiler keeps the sums in registers where it knows their number.
    match predictors.len() {
        2 => predictors.copy_from_slice(&add_columns(row, coefficients, [0.0; 2])),
        3 => predictors.copy_from_slice(&add_columns(row, coefficients, [0.0; 3])),
        4 => predictors.copy_from_slice(&add_columns(row, coefficients, [0.0; 4])),
        5 => predictors.copy_from_slice(&add_columns(row, coefficients, [0.0; 5])),
        _ => {
            predictors.fill(0.0);
            add_columns(row, coefficients, predictors);
        }
    }
}

/// Adds to `sums` the coefficients of a row's columns, times its values.
#[inline(always)]
fn add_columns<S: AsMut<[f64]>>(
    row: impl Iterator<Item = (usize, f64)>,
    coefficients: &[f64],
    mut sums: S,
) -> S {
    let count = sums.as_mut().len();
    for (column, value) in row {
        add_scaled(sums.as_mut(), value, &coefficients[column * count..][..count]);
    }
    sums
}

/// Turns scores into probabilities, zero where a category is not allowed. Returns the logarithm of
/// the normalising sum.
#[inline]
pub fn softmax(scores: &mut [f64], allowed: Option<&[bool]>) -> f64 {
    for (score, &allowed) in scores.iter_mut().zip(allowed.unwrap_or_default()) {
        if !allowed {
            *score = f64::NEG_INFINITY;
        }
    }
    let largest = scores.iter().copied().fold(f64::NEG_INFINITY, f64::max);
    let mut sum = 0.0;
    for score in scores.iter_mut() {
        *score = if *score == largest { 1.0 } else { (*score - largest).exp() };
        sum += *score;
    }
    scores.iter_mut().for_each(|score| *score /= sum);
    largest + sum.ln()
}

#[derive(Clone, Copy, PartialEq)]
pub enum Coding {
    /// The first category is the reference, and every other has a linear predictor.
    Reference,
    /// Every category has a linear predictor, so that priors treat them all alike.
    Symmetric,
}

/// What was observed at the rows of a model.
#[derive(Clone, Copy)]
pub enum Observed<'a> {
    /// Each row has a weighted count for every category.
    Counts(&'a [f64]),
    /// Each row has one category, and one count.
    Single(&'a [u32], &'a [f64]),
}

pub struct Logit<'a> {
    pub(super) rows: &'a SparseRows,
    pub(super) categories: usize,
    /// The categories from this one on have linear predictors.
    first: usize,
    /// A flag says for each row and category whether it can occur.
    pub(super) allowed: Option<Cow<'a, [bool]>>,
    /// Each coefficient has a normal prior around zero with this precision, which may be zero.
    pub(super) precisions: Vec<f64>,
    /// With indicator columns the odds are products, which spares the exponentials.
    multiplies: bool,
}

impl<'a> Logit<'a> {
    pub fn new(
        rows: &'a SparseRows,
        categories: usize,
        coding: Coding,
        allowed: Option<Cow<'a, [bool]>>,
    ) -> Self {
        let first = usize::from(coding == Coding::Reference);
        let multiplies = first == 0
            && categories % LANES == 0
            && allowed.is_some()
            && rows.values.iter().all(|&value| value == 1.0);
        let precisions = vec![0.0; rows.width * (categories - first)];
        Self { rows, categories, first, allowed, precisions, multiplies }
    }

    pub fn predictors(&self) -> usize {
        self.categories - self.first
    }

    pub fn coefficients(&self) -> usize {
        self.precisions.len()
    }

    pub fn precisions(&self) -> &[f64] {
        &self.precisions
    }

    /// Lists the coefficients that a term, which is a range of columns, has in one predictor.
    pub fn of_term(
        &self,
        columns: Range<usize>,
        predictor: usize,
    ) -> impl Iterator<Item = usize> + Clone + use<> {
        let predictors = self.predictors();
        columns.map(move |column| column * predictors + predictor)
    }

    /// Gives a term's coefficients in one predictor their precision.
    pub fn set_precision(&mut self, columns: Range<usize>, predictor: usize, precision: f64) {
        self.of_term(columns, predictor).for_each(|index| self.precisions[index] = precision);
    }

    fn allowed_at(&self, row: usize) -> Option<&[bool]> {
        Some(&self.allowed.as_ref()?[row * self.categories..][..self.categories])
    }

    /// Overwrites `p` with the linear predictors of all categories at a row.
    #[inline]
    fn scores(&self, row: usize, coefficients: &[f64], p: &mut [f64]) {
        p[0] = 0.0;
        linear_predictors(self.rows.row(row).entries(), coefficients, &mut p[self.first..]);
    }

    /// Overwrites `p` with the probabilities at a row, and returns those that have a predictor.
    pub fn probabilities<'p>(
        &self,
        row: usize,
        coefficients: &[f64],
        p: &'p mut [f64],
    ) -> &'p [f64] {
        self.scores(row, coefficients, p);
        softmax(p, self.allowed_at(row));
        &p[self.first..]
    }

    /// Overwrites `p` with the probabilities at a row, from the exponentials of the coefficients.
    #[inline]
    fn multiplied_probabilities(&self, row: usize, factors: &[f64], p: &mut [f64]) {
        let (allowed, stride) = (self.allowed_at(row).unwrap_or_default(), p.len());
        let mut sums = [0.0; LANES];
        for start in (0..stride).step_by(LANES) {
            let mut odds = lanes(allowed, start).map(f64::from);
            for &column in self.rows.row(row).columns {
                let factor = lanes(factors, column as usize * stride + start);
                odds = std::array::from_fn(|lane| odds[lane] * factor[lane]);
            }
            sums = std::array::from_fn(|lane| sums[lane] + odds[lane]);
            p[start..start + LANES].copy_from_slice(&odds);
        }
        let inverse = sums.iter().sum::<f64>().recip();
        p.iter_mut().for_each(|odds| *odds *= inverse);
    }

    /// Returns the penalised log-likelihood and its gradient.
    pub fn slope(&self, observed: Observed, coefficients: &[f64]) -> Slope {
        self.sweep(observed, coefficients, 0, |_, _, _, _| {}).0
    }

    /// Passes over the rows. One with n units at x adds x (y - n p) to the gradient. The solvers
    /// collect their curvature in the same pass: `add(x, n, p, sums)` adds to `size` further sums,
    /// where p has the probabilities of the categories that have a predictor.
    pub(super) fn sweep(
        &self,
        observed: Observed,
        coefficients: &[f64],
        size: usize,
        add: impl Fn(Row, f64, &[f64], &mut [f64]) + Sync,
    ) -> (Slope, Vec<f64>) {
        let factors: Option<Vec<f64>> =
            self.multiplies.then(|| coefficients.iter().map(|x| x.exp()).collect());
        let add_rows = |rows: Range<usize>, sums: &mut [f64]| {
            let (sums, gradient) = sums.split_at_mut(size);
            let (mut p, mut value) = (vec![0.0; self.categories], 0.0);
            for row in rows {
                let x = self.rows.row(row);
                match observed {
                    Observed::Counts(counts) => {
                        let y = &counts[row * self.categories..][..self.categories];
                        let n: f64 = y.iter().sum();
                        if n == 0.0 {
                            continue;
                        }
                        self.scores(row, coefficients, &mut p);
                        value += dot(y, &p) - n * softmax(&mut p, self.allowed_at(row));
                        add(x, n, &p[self.first..], sums);
                        p.iter_mut().zip(y).for_each(|(p, y)| *p = y - n * *p);
                    }
                    Observed::Single(categories, counts) => {
                        let (category, n) = (categories[row] as usize, counts[row]);
                        match &factors {
                            Some(factors) => self.multiplied_probabilities(row, factors, &mut p),
                            None => _ = self.probabilities(row, coefficients, &mut p),
                        }
                        value += n * p[category].ln();
                        add(x, n, &p[self.first..], sums);
                        p.iter_mut().for_each(|p| *p *= -n);
                        p[category] += n;
                    }
                }
                add_outer_product(gradient, x, &p[self.first..]);
            }
            value
        };
        let (mut sums, mut value) =
            sum_rows(self.rows.height(), size + coefficients.len(), add_rows);
        let mut gradient = sums.split_off(size);
        for ((slope, precision), x) in gradient.iter_mut().zip(&self.precisions).zip(coefficients) {
            *slope -= precision * x;
            value -= 0.5 * precision * x * x;
        }
        (Slope { value, gradient }, sums)
    }
}

/// Returns an entry of the covariance matrix n (diag(p) - p p') of a row's counts.
#[inline]
pub(super) fn spread(n: f64, p: &[f64], a: usize, b: usize) -> f64 {
    n * p[a] * (f64::from(a == b) - p[b])
}

/// Adds x times the `residuals` of the predictors to a `gradient`.
#[inline]
fn add_outer_product(gradient: &mut [f64], x: Row, residuals: &[f64]) {
    let stride = residuals.len();
    if stride == 1 {
        x.add_to(gradient, residuals[0]);
    } else if stride % LANES == 0 {
        for start in (0..stride).step_by(LANES) {
            let part = lanes(residuals, start);
            x.entries().for_each(|(j, x_j)| add_lanes(gradient, j * stride + start, x_j, part));
        }
    } else {
        x.entries().for_each(|(j, x_j)| add_scaled(&mut gradient[j * stride..], x_j, residuals));
    }
}

#[inline]
pub(super) fn lanes<T: Copy>(values: &[T], start: usize) -> [T; LANES] {
    let part = &values[start..start + LANES];
    std::array::from_fn(|lane| part[lane])
}

#[inline]
pub(super) fn add_lanes(sums: &mut [f64], start: usize, factor: f64, values: [f64; LANES]) {
    add_scaled(&mut sums[start..start + LANES], factor, &values);
}
