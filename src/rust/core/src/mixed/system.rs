//! Solves systems with the negative Hessian by preconditioned conjugate gradients. Each lane has a
//! system of its own.

use super::Mixed;
use super::preconditioner::Preconditioner;
use crate::lanes::{LANES, Lanes, Value, vectorized};
use crate::{Error, Monitor, Result};

/// A solution usually takes under 30 iterations.
const MAX_ITERATIONS: usize = 2000;
/// A squared residual below this is no error at all. Its unit is the variance of the solution.
const SOLVED: f64 = 1e-14;

pub(super) struct System<'a> {
    pub mixed: &'a Mixed<'a>,
    /// Each coefficient has this precision.
    pub precisions: &'a [f64],
    pub preconditioner: &'a Preconditioner,
}

/// These vectors are too long to make anew for every solution.
pub(super) struct Workspace {
    sums: Vec<Lanes>,
    /// These sums are zero between uses.
    pub row_sums: Vec<Lanes>,
    /// This is the right side at the start, and the residual afterwards.
    pub residual: Vec<Lanes>,
    direction: Vec<Lanes>,
    product: Vec<Lanes>,
}

impl Workspace {
    pub fn new(mixed: &Mixed) -> Self {
        let zeros = || vec![Lanes::default(); mixed.matrix.columns() * mixed.keys.len()];
        Self {
            sums: mixed.matrix.zero_sums(),
            row_sums: mixed.matrix.zero_sums(),
            residual: zeros(),
            direction: zeros(),
            product: zeros(),
        }
    }

    /// Sets the right side to X' times what was added to the row sums.
    pub fn set_side_from_rows(&mut self, mixed: &Mixed) {
        mixed.matrix.to_columns(&mut self.row_sums, &mut self.residual, mixed.keys.len());
    }
}

impl System<'_> {
    /// Adds H^-1 times the right side to `solution`. In every lane the residual ends below
    /// `tolerance` times the right side, both measured in the preconditioner's norm.
    pub fn solve(
        &self,
        work: &mut Workspace,
        solution: &mut [Lanes],
        tolerance: f64,
        monitor: &Monitor,
    ) -> Result<()> {
        self.remove_common_scores(&mut work.residual);
        let mut squares =
            self.preconditioner.apply(&mut work.residual, &mut work.direction, Lanes::default());
        let goal = squares.map(|start| (start * tolerance * tolerance).max(SOLVED));
        for _ in 0..MAX_ITERATIONS {
            let is_open: [bool; LANES] = std::array::from_fn(|j| squares.0[j] > goal.0[j]);
            if !is_open.contains(&true) {
                return Ok(());
            }
            monitor.check()?;
            self.mixed.add_information_times(&work.direction, &mut work.sums, &mut work.row_sums);
            let curvature = self.finish_product(work);
            let length = ratios(squares, curvature, is_open);
            let before = squares;
            squares = self.preconditioner.apply(&mut work.residual, &mut work.product, length);
            let memory = ratios(squares, before, is_open);
            vectorized(
                #[inline(always)]
                || {
                    let entries = solution.iter_mut().zip(&mut work.direction).zip(&work.product);
                    for ((x, direction), downhill) in entries {
                        *x += *direction * length;
                        *direction = *downhill + *direction * memory;
                    }
                },
            );
        }
        Err(Error::NoConvergence)
    }

    /// Where a fixed column is free in a predictor for every outcome, H is singular, and a system has a
    /// solution only if that column's entries of the right `side` add up to zero. They do but for rounding
    /// errors, which this removes.
    fn remove_common_scores(&self, side: &mut [Lanes]) {
        let width = self.mixed.keys.len();
        for (scores, free) in side.chunks_mut(width).zip(self.mixed.free.chunks(width)) {
            if width > 1 && !free.contains(&false) {
                let sum = scores.iter().fold(Lanes::default(), |sum, score| sum + *score);
                scores.iter_mut().for_each(|score| *score += sum.times(-1.0 / width as f64));
            }
        }
    }

    /// Completes the product of H and the direction d from the row sums, and returns d'Hd.
    fn finish_product(&self, work: &mut Workspace) -> Lanes<f64> {
        let matrix = &self.mixed.matrix;
        vectorized(
            #[inline(always)]
            || {
                match matrix.predictors {
                    1 => matrix.to_columns(&mut work.row_sums, &mut work.product, 1),
                    width => matrix.to_columns(&mut work.row_sums, &mut work.product, width),
                }
                let mut curvature = Lanes::default();
                let entries = work.product.iter_mut().zip(&work.direction).zip(self.precisions);
                for ((product, direction), &precision) in entries {
                    *product += direction.times(precision);
                    curvature += product.widened() * direction.widened();
                }
                curvature
            },
        )
    }
}

impl Mixed<'_> {
    /// Adds WX times the `coefficients` to the row sums of a workspace.
    pub(super) fn add_information(&self, coefficients: &[Lanes], work: &mut Workspace) {
        self.add_information_times(coefficients, &mut work.sums, &mut work.row_sums);
    }

    fn add_information_times(
        &self,
        coefficients: &[Lanes],
        sums: &mut [Lanes],
        row_sums: &mut [Lanes],
    ) {
        vectorized(
            #[inline(always)]
            || match self.keys.len() {
                1 => self.pass_over_rows(coefficients, (sums, row_sums), &mut [Lanes::default()]),
                width => {
                    let values = &mut vec![Lanes::default(); width];
                    self.pass_over_rows(coefficients, (sums, row_sums), values)
                }
            },
        )
    }

    /// `values` has room for the predictors of one row.
    #[inline(always)]
    fn pass_over_rows(
        &self,
        coefficients: &[Lanes],
        (sums, row_sums): (&mut [Lanes], &mut [Lanes]),
        values: &mut [Lanes],
    ) {
        let width = values.len();
        self.matrix.to_sums(coefficients, sums, width);
        for (row, &size) in self.likelihood.sizes.iter().enumerate() {
            for (predictor, value) in values.iter_mut().enumerate() {
                *value = self.matrix.at_row(sums, row, predictor, width);
            }
            self.likelihood.times_covariance(row, size, values);
            for (predictor, &value) in values.iter().enumerate() {
                self.matrix.add_row(row_sums, row, (predictor, value), width);
            }
        }
    }
}

/// Divides lane by lane. A lane that has converged gets zero, and so stands still.
fn ratios(above: Lanes<f64>, below: Lanes<f64>, is_open: [bool; LANES]) -> Lanes {
    let ratio =
        |j: usize| if is_open[j] && below.0[j] > 0.0 { above.0[j] / below.0[j] } else { 0.0 };
    Lanes(std::array::from_fn(|j| ratio(j) as f32))
}
