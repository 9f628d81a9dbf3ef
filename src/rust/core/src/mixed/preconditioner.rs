//! An approximate inverse of the negative Hessian.
//!
//! Conjugate gradients are slowed by coefficients that the data determine well, because those of
//! different terms can stand in for each other. So the fixed columns and the cells with the most
//! information beside their precision get a dense Cholesky factor, and the rest their diagonal.
//!
//! With a predictor for every outcome, each has factors of its own that take its counts as
//! independent. That overlooks one direction: the same change in all predictors of a cell alters no
//! chance, so only the priors resist it. The inverse for that direction is added.

use faer::Mat;

use super::Mixed;
use crate::lanes::{LANES, Lanes, Value, vectorized};
use crate::linalg::{Cholesky, add_scaled};
use crate::sparse::Row;
use crate::{Monitor, Result};

/// At most this many cells get a place in the dense factor.
const MAX_DENSE_CELLS: usize = 1500;
/// With more fixed columns than this, each of their groups gets a factor of its own.
const MAX_JOINT_FIXED: usize = 2000;
/// A pivot below this share of its diagonal entry is rounding error.
const LEAST_PIVOT: f64 = 1e-13;
/// Interrupts are noticed after this many rows.
const CHECKED_ROWS: usize = 4096;

/// This is the part of X'WX that a preconditioner needs. It is the costly part, and stays good
/// enough while the precisions change.
pub(super) struct Information {
    width: usize,
    /// Each cell has this diagonal entry in every predictor. The fixed columns' entries are not used.
    pub diagonal: Vec<f64>,
    blocks: Vec<Block>,
}

struct Block {
    columns: Vec<usize>,
    /// Each pair of columns has an entry for every predictor. It is split between the two orders of the pair.
    products: Vec<f64>,
}

pub(super) struct Preconditioner {
    width: usize,
    /// This is zero for the columns that are in a block.
    inverse_diagonal: Vec<f32>,
    /// Each block has its columns, and a factor for every predictor.
    factors: Vec<(Vec<usize>, Vec<Cholesky>)>,
    /// With several predictors, each column has the inverse of the sum of its precisions.
    common: Vec<f32>,
}

impl Information {
    pub fn new(mixed: &Mixed, precisions: &[f64], monitor: &Monitor) -> Result<Self> {
        let (matrix, likelihood, width) = (&mixed.matrix, &mixed.likelihood, mixed.keys.len());
        let weight = |row: usize, k: usize| likelihood.sizes[row] * likelihood.curvature(row, k);
        let diagonal = matrix.diagonal(weight, monitor)?;
        let block = |columns: Vec<usize>| Block {
            products: vec![0.0; columns.len().pow(2) * width],
            columns,
        };
        let mut blocks: Vec<Block> =
            dense_columns(mixed, &diagonal, precisions).into_iter().map(block).collect();

        // Each column in a block gets the number of the block and its position there.
        let mut seats = vec![None; matrix.columns()];
        for (number, block) in blocks.iter().enumerate() {
            for (position, &column) in block.columns.iter().enumerate() {
                seats[column] = Some((number as u32, position as u32));
            }
        }
        let (fixed_seats, cell_seats) = seats.split_at(matrix.fixed.width);
        let mut around: Vec<Vec<(u32, u32)>> =
            cell_seats.iter().map(|seat| Vec::from_iter(*seat)).collect();
        for term in &matrix.nesting.terms {
            matrix.nesting.for_each_link(term, |cell, within| {
                let (earlier, later) = around.split_at_mut(within);
                later[0].extend(&earlier[cell]);
            });
        }

        let (mut entries, mut weights) = (Vec::new(), vec![0.0; width]);
        let mut positions = vec![None; blocks.last().map_or(0, |block| block.columns.len())];
        for row in 0..matrix.rows() {
            if row % CHECKED_ROWS == 0 {
                monitor.check()?;
            }
            entries.clear();
            for &place in matrix.places(row) {
                match (place as usize).checked_sub(around.len()) {
                    None => entries.extend(around[place as usize].iter().map(|&seat| (seat, 1.0))),
                    Some(run) => entries.extend(
                        matrix
                            .fixed
                            .row(run)
                            .entries()
                            .filter_map(|(j, x)| Some((fixed_seats[j]?, x))),
                    ),
                }
            }
            if let Some(shares) = matrix.shares() {
                add_members(&mut entries, shares.row(row), &around, &mut positions);
            }
            weights.iter_mut().enumerate().for_each(|(k, own)| *own = weight(row, k));
            // The cells come first and the fixed columns last, so the entries of a block stand together.
            for own in entries.chunk_by(|a, b| a.0.0 == b.0.0) {
                blocks[own[0].0.0 as usize].add_row(own, &weights);
            }
        }
        Ok(Self { width, diagonal, blocks })
    }

    /// Coefficients that are not `free` are left out, so that they stay zero in every solution.
    pub fn preconditioner(
        &self,
        precisions: &[f64],
        free: &[bool],
        monitor: &Monitor,
    ) -> Result<Preconditioner> {
        let width = self.width;
        let is_free = |index: usize| free.get(index).copied().unwrap_or(true);
        let factor = |block: &Block, k: usize| {
            let (size, index) = (block.columns.len(), |j: usize| block.columns[j] * width + k);
            let entry = |j: usize, l: usize| {
                if j < l || !is_free(index(j)) || !is_free(index(l)) {
                    return 0.0;
                }
                let product = |j: usize, l: usize| block.products[(j * size + l) * width + k];
                product(j, l) + if j == l { precisions[index(j)] } else { product(l, j) }
            };
            monitor.check().map(|()| Cholesky::new(Mat::from_fn(size, size, entry), LEAST_PIVOT))
        };
        let factors = self.blocks.iter().map(|block| {
            let own = (0..width).map(|k| factor(block, k)).collect::<Result<_>>()?;
            Ok((block.columns.clone(), own))
        });
        let inverse = |x: f64| if x > 0.0 { x.recip() as f32 } else { 0.0 };
        let columns = precisions.chunks(width).filter(|_| width > 1);
        let mut inverse_diagonal: Vec<f32> =
            self.diagonal.iter().zip(precisions).map(|(a, b)| inverse(a + b)).collect();
        for column in self.blocks.iter().flat_map(|block| &block.columns) {
            inverse_diagonal[column * width..][..width].fill(0.0);
        }
        Ok(Preconditioner {
            width,
            inverse_diagonal,
            factors: factors.collect::<Result<_>>()?,
            common: columns.map(|own| inverse(own.iter().sum())).collect(),
        })
    }
}

/// Puts the entries for a row's `shares` before its other `entries`. Each cell lies in the seats that are
/// `around` it, and members in the same seat get one entry. `positions` is a workspace with a `None` for
/// every position in the block of the cells.
fn add_members(
    entries: &mut Vec<((u32, u32), f64)>,
    shares: Row,
    around: &[Vec<(u32, u32)>],
    positions: &mut [Option<usize>],
) {
    let others = entries.len();
    for (cell, share) in shares.entries() {
        for &seat in &around[cell] {
            let position = *positions[seat.1 as usize].get_or_insert_with(|| {
                entries.push((seat, 0.0));
                entries.len() - 1
            });
            entries[position].1 += share;
        }
    }
    entries[others..].iter().for_each(|(seat, _)| positions[seat.1 as usize] = None);
    entries.rotate_left(others);
}

/// Lists the columns of each dense block. The number of cells is chosen so that a solution with the
/// factor costs less than a product with the Hessian.
fn dense_columns(mixed: &Mixed, diagonal: &[f64], precisions: &[f64]) -> Vec<Vec<usize>> {
    let (matrix, width) = (&mixed.matrix, mixed.keys.len());
    let strength = |column: usize| {
        (column * width..(column + 1) * width).map(|j| diagonal[j] / precisions[j]).sum::<f64>()
            as f32
    };
    let mut cells: Vec<(f32, usize)> =
        (matrix.fixed.width..matrix.columns()).map(|column| (-strength(column), column)).collect();
    cells.sort_unstable_by(|a, b| a.0.total_cmp(&b.0).then(a.1.cmp(&b.1)));
    let affordable = ((matrix.lookups() + 10 * matrix.columns()) / 4).isqrt();
    let cells = cells.iter().take(affordable.clamp(50, MAX_DENSE_CELLS)).map(|cell| cell.1);
    let fixed: Vec<usize> = (0..matrix.fixed.width).collect();
    if fixed.len() <= MAX_JOINT_FIXED {
        return vec![fixed.into_iter().chain(cells).collect()];
    }
    fixed.chunks(fixed.len() / mixed.groups).map(Vec::from).chain([cells.collect()]).collect()
}

impl Block {
    /// Adds x x' times each predictor's weight.
    fn add_row(&mut self, entries: &[((u32, u32), f64)], weights: &[f64]) {
        let (size, width) = (self.columns.len(), weights.len());
        for (index, &((_, j), x_j)) in entries.iter().enumerate() {
            let products = &mut self.products[j as usize * size * width..][..size * width];
            let earlier = entries[..=index].iter().map(|&((_, l), x_l)| (l as usize, x_j * x_l));
            match *weights {
                [weight] => earlier.for_each(|(l, product)| products[l] += product * weight),
                _ => earlier.for_each(|(l, product)| {
                    add_scaled(&mut products[l * width..], product, weights)
                }),
            }
        }
    }
}

impl Preconditioner {
    /// Takes `length` times `result` off the `residual`. Then overwrites `result` with the approximate
    /// inverse times the residual, and returns the inner product of the two. Long vectors are slow to
    /// read, so one loop does all this.
    pub fn apply(&self, residual: &mut [Lanes], result: &mut [Lanes], length: Lanes) -> Lanes<f64> {
        let mut squares = Lanes::default();
        vectorized(
            #[inline(always)]
            || {
                for ((result, value), &inverse) in
                    result.iter_mut().zip(&mut *residual).zip(&self.inverse_diagonal)
                {
                    *value = *value - *result * length;
                    *result = *value * Lanes([inverse; LANES]);
                    squares += (*result * *value).widened();
                }
            },
        );
        for (columns, factors) in &self.factors {
            let mut sides = vec![0.0; columns.len() * LANES];
            for (k, factor) in factors.iter().enumerate() {
                let indices = || columns.iter().map(|column| column * self.width + k).enumerate();
                for (position, j) in indices() {
                    let targets = sides[position..].iter_mut().step_by(columns.len());
                    targets.zip(residual[j].0).for_each(|(side, x)| *side = x.into());
                }
                factor.solve(&mut sides);
                for (position, j) in indices() {
                    let solved =
                        Lanes(std::array::from_fn(|lane| sides[lane * columns.len() + position]));
                    result[j] = solved.map(|x| x as f32);
                    squares += solved * residual[j].widened();
                }
            }
        }
        let columns = result.chunks_mut(self.width).zip(residual.chunks(self.width));
        for ((results, values), &inverse) in columns.zip(&self.common) {
            let sum = values.iter().fold(Lanes::default(), |sum, value| sum + *value);
            let change = sum.times(inverse.into());
            results.iter_mut().for_each(|result| *result += change);
            squares += (change * sum).widened();
        }
        squares
    }
}
