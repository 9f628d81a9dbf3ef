//! The linear equations that say how multiplicities must change to change the counts of some cells.
//!
//! Let a composition have the weight w, and a members in each cell. If every cell has an effect x, and
//! the composition changes by w a'x, the cells change by H x, where H is the sum of w a a'. Margins
//! overlap, and some cells hold only the same households, so H is singular and gets a ridge.

use std::array::from_fn;

use super::{Cells, Units, add};
use crate::sparse::{Accumulator, SparseRows};
use crate::{Monitor, Result};

/// A cell with the effect x misses its count by this multiple of x.
pub const RIDGE: f64 = 0.01;
/// The iterations stop once the residuals have shrunk by this factor.
const TOLERANCE: f64 = 1e-4;
const MAX_ITERATIONS: usize = 500;

pub struct Equations<'a> {
    cells: &'a Cells,
    /// This is H as it would be if every type were a cell.
    products: SparseRows,
    diagonal: Vec<f64>,
}

impl<'a> Equations<'a> {
    /// `by_type` comes from [`Units::by_type`], and each composition has a `weight`.
    pub fn new(
        units: Units,
        by_type: &SparseRows,
        cells: &'a Cells,
        weight: impl Fn(usize) -> f64,
    ) -> Self {
        let (mut products, mut sums) =
            (SparseRows::new(units.types()), Accumulator::new(units.types()));
        let mut diagonal = vec![RIDGE; cells.count];
        for (own, compositions) in by_type.rows().enumerate() {
            for (composition, count) in compositions.entries() {
                let factor = weight(composition) * count;
                units
                    .members
                    .entries(composition)
                    .for_each(|(other, n)| sums.add(other, factor * n));
            }
            sums.finish_row(&mut products);
            for (other, product) in products.row(own).entries() {
                let shared = cells.of(own).zip(cells.of(other)).filter(|pair| pair.0 == pair.1);
                shared.for_each(|(cell, _)| diagonal[cell] += product);
            }
        }
        Self { cells, products, diagonal }
    }

    fn times<const N: usize>(&self, effects: &[[f64; N]]) -> Vec<[f64; N]> {
        let by_type = self.cells.by_type(effects);
        let mut changes = vec![[0.0; N]; by_type.len()];
        for (change, row) in changes.iter_mut().zip(self.products.rows()) {
            row.entries().for_each(|(other, product)| add(change, product, &by_type[other]));
        }
        let mut sums = self.cells.sums(&changes);
        sums.iter_mut().zip(effects).for_each(|(sum, effect)| add(sum, RIDGE, effect));
        sums
    }

    /// Returns the effects that give the cells these `changes`, for N sets of changes at once. The method is
    /// that of conjugate gradients, with the diagonal as the preconditioner.
    pub fn solve<const N: usize>(
        &self,
        changes: Vec<[f64; N]>,
        monitor: &Monitor,
    ) -> Result<Vec<[f64; N]>> {
        let scale = |residuals: &[[f64; N]]| -> Vec<[f64; N]> {
            residuals.iter().zip(&self.diagonal).map(|(own, by)| own.map(|x| x / by)).collect()
        };
        let mut residuals = changes;
        let mut effects = vec![[0.0; N]; residuals.len()];
        let mut direction = scale(&residuals);
        let first = dots(&residuals, &direction);
        let mut norm = first;
        for _ in 0..MAX_ITERATIONS {
            if (0..N).all(|set| norm[set] <= TOLERANCE.powi(2) * first[set]) {
                break;
            }
            monitor.check()?;
            let image = self.times(&direction);
            let step = ratios(norm, dots(&direction, &image));
            for cell in 0..effects.len() {
                effects[cell] =
                    from_fn(|set| effects[cell][set] + step[set] * direction[cell][set]);
                residuals[cell] =
                    from_fn(|set| residuals[cell][set] - step[set] * image[cell][set]);
            }
            let scaled = scale(&residuals);
            let next = dots(&residuals, &scaled);
            let kept = ratios(next, norm);
            for (direction, scaled) in direction.iter_mut().zip(scaled) {
                *direction = from_fn(|set| scaled[set] + kept[set] * direction[set]);
            }
            norm = next;
        }
        Ok(effects)
    }
}

fn dots<const N: usize>(left: &[[f64; N]], right: &[[f64; N]]) -> [f64; N] {
    let pairs = left.iter().zip(right);
    pairs.fold([0.0; N], |sums, (left, right)| from_fn(|set| sums[set] + left[set] * right[set]))
}

/// A set of equations that is solved exactly has zeros here, and takes no further step.
fn ratios<const N: usize>(above: [f64; N], below: [f64; N]) -> [f64; N] {
    from_fn(|set| if below[set] > 0.0 { above[set] / below[set] } else { 0.0 })
}
