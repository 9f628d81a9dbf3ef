//! The variances and correlations of the weighted residuals.
//!
//! A unit with weight w, outcome y and chance p has the residual r = w (y - p), whose standard
//! deviation under the model is a = w sqrt(p (1 - p)). Its variance is split into a share that its
//! cluster has in common, a share that its household has in common, and its own.
//!
//! Fitted effects absorb some of the residuals. On average, a product of two true residuals is that of
//! the fitted ones plus m_i m_j, where m is the change in r from an error in the coefficients. The
//! `errors` below have a simulated one in every lane but the first.

use super::Mixed;
use super::terms::TermRows;
use crate::lanes::{LANES, Lanes, Value, vectorized};
use crate::linalg::{add_scaled, dot};
use crate::sparse::Row;
use crate::{Monitor, Result};

/// Units are grouped at two levels: in clusters, and within those in households.
pub(super) const LEVELS: usize = 2;
/// An estimated correlation can exceed one, as where large households are poorer than the model says.
const MAX_CORRELATION: f64 = 1.5;

#[derive(Clone, Copy)]
pub struct Unit {
    pub row: u32,
    pub outcome: u32,
    pub weight: f64,
    /// The unit has this cluster and this household, if the design has such groups.
    pub groups: [Option<u32>; LEVELS],
}

/// This describes the residuals of one predictor.
#[derive(Clone, Copy)]
pub struct Dependence {
    /// The residuals' variances are this multiple of the model's. It differs from one where the
    /// weights depend on the outcome.
    pub dispersion: f64,
    /// A cluster and a household have these shares of the variance in common.
    pub shares: [f64; LEVELS],
}

impl Dependence {
    /// Returns the variance of a term's sums of residuals over that for independent units, from the
    /// term's entry in [`Mixed::pair_ratios`].
    pub(super) fn design_effect(&self, pairs: [f64; LEVELS]) -> f64 {
        self.dispersion * (1.0 + dot(&self.shares, &pairs))
    }
}

impl Mixed<'_> {
    /// Lists the groups of units at one level.
    fn groups(&self, level: usize) -> impl Iterator<Item = &[Unit]> {
        let all = self.units.chunk_by(move |a, b| a.groups[..=level] == b.groups[..=level]);
        all.filter(move |group| group[0].groups[level].is_some())
    }

    pub(super) fn has_groups(&self) -> bool {
        self.units.first().is_some_and(|unit| unit.groups != [None; LEVELS])
    }

    fn deviation(&self, unit: &Unit, predictor: usize) -> f64 {
        f64::from(unit.outcome as usize == self.likelihood.outcome(predictor))
            - self.likelihood.chance(unit.row as usize, predictor)
    }

    pub(super) fn has_equal_weights(&self) -> bool {
        self.units.iter().all(|unit| (unit.weight / self.units[0].weight - 1.0).abs() < 1e-9)
    }

    /// Calls `visit(index, unit, errors, changes)` for every unit. It gets the errors in the unit's linear
    /// predictors, and the changes in its chances that follow.
    fn for_each_error(
        &self,
        errors: &[Lanes],
        mut visit: impl FnMut(usize, &Unit, &[Lanes], &[Lanes]),
    ) {
        let width = self.keys.len();
        let mut sums = self.matrix.zero_sums();
        let (mut own, mut changes) = (vec![Lanes::default(); width], vec![Lanes::default(); width]);
        vectorized(
            #[inline(always)]
            || {
                self.matrix.to_sums(errors, &mut sums, width);
                for (index, unit) in self.units.iter().enumerate() {
                    for (predictor, (own, change)) in own.iter_mut().zip(&mut changes).enumerate() {
                        *own = self.matrix.at_row(&sums, unit.row as usize, predictor, width);
                        *change = *own;
                    }
                    self.likelihood.times_covariance(unit.row as usize, 1.0, &mut changes);
                    visit(index, unit, &own, &changes);
                }
            },
        );
    }

    /// Estimates each predictor's dependence anew.
    pub(super) fn update_dependence(
        &self,
        errors: impl FnOnce() -> Vec<Lanes>,
        dependence: &mut [Dependence],
    ) {
        if !self.has_groups() && self.has_equal_weights() {
            return;
        }
        let mut sums =
            vec![(SquareSums::default(), [PairSums::default(); LEVELS]); dependence.len()];
        self.for_each_error(&errors(), |index, unit, _, changes| {
            for (predictor, ((squares, pairs), &change)) in sums.iter_mut().zip(changes).enumerate()
            {
                let residual = self.deviation(unit, predictor);
                let variance = self.likelihood.variance(unit.row as usize, predictor);
                squares.add(
                    unit.weight,
                    residual.powi(2) + simulated_mean((change * change).widened()),
                    variance,
                );
                for level in (0..LEVELS).filter(|&level| unit.groups[level].is_some()) {
                    let is_first = index == 0
                        || self.units[index - 1].groups[..=level] != unit.groups[..=level];
                    pairs[level].add(is_first, unit.weight, (residual, variance.sqrt(), change));
                }
            }
        });
        for (own, (squares, [cluster, household])) in dependence.iter_mut().zip(sums) {
            own.dispersion = squares.dispersion();
            // A correlation is the sum of r_i r_j over pairs of units, divided by that of a_i a_j.
            let correlation = |products: f64, most: f64| {
                let has_pairs = most > 1e-9 * cluster.most;
                if has_pairs {
                    (products / (own.dispersion * most)).clamp(0.0, MAX_CORRELATION)
                } else {
                    0.0
                }
            };
            let between = correlation(
                cluster.products() - household.products(),
                cluster.most - household.most,
            );
            own.shares =
                [between, (correlation(household.products(), household.most) - between).max(0.0)];
        }
    }

    /// Returns the change in each predictor that makes the model unbiased for units outside the sample.
    ///
    /// The fit gives the weighted sample its own counts. But a unit's fitted chance has moved towards its
    /// outcome, by V h r with the covariance V of its outcomes and its leverage h, and no other unit's has.
    /// Those moves cancel unless the weights depend on the outcome. The leverages follow from the
    /// variances of the `errors`.
    pub(super) fn leave_out_shifts(&self, errors: &[Lanes], dependence: &[Dependence]) -> Vec<f64> {
        let total = |power: i32| self.units.iter().map(|unit| unit.weight.powi(power)).sum::<f64>();
        let (mean_weight, mut moves) = (total(2) / total(1), vec![[0.0; 3]; dependence.len()]);
        self.for_each_error(errors, |_, unit, errors, changes| {
            let mut pull = Lanes::default();
            for (k, error) in errors.iter().enumerate() {
                pull += error
                    .times(unit.weight * (unit.weight - mean_weight) * self.deviation(unit, k));
            }
            for (k, (own, change)) in moves.iter_mut().zip(changes).enumerate() {
                let moved = simulated_mean((*change * pull).widened()) / dependence[k].dispersion;
                let information = unit.weight * self.likelihood.curvature(unit.row as usize, k);
                add_scaled(own, 1.0, &[moved, moved * moved, information]);
            }
        });
        let shift = |[sum, variance, information]: [f64; 3]| {
            beyond_chance(sum, variance) / information.max(1.0)
        };
        moves.into_iter().map(shift).collect()
    }

    /// For each term and level, sums w_i w_j x_i'x_j over the ordered pairs of units that share a group,
    /// and divides that by the sum of w^2 x'x. Here x has a unit's entries in the term's cells. Without
    /// members, x_i'x_j is one if the two units share a cell, and else zero.
    pub(super) fn pair_ratios(&self, monitor: &Monitor) -> Result<Vec<[f64; LEVELS]>> {
        let nesting = &self.matrix.nesting;
        let mut ratios = vec![[0.0; LEVELS]; nesting.terms.len()];
        if !self.has_groups() {
            return Ok(ratios);
        }
        let squares: f64 = self.units.iter().map(|unit| unit.weight.powi(2)).sum();
        let mut sums = vec![0.0; nesting.cells()];
        let group_sizes: [Vec<usize>; LEVELS] =
            std::array::from_fn(|level| self.groups(level).map(<[Unit]>::len).collect());
        let rows = self.units.iter().map(|unit| unit.row as usize);
        self.matrix.for_each_term(rows, monitor, |term, entries| {
            ratios[term] = group_sizes.each_ref().map(|sizes| match entries {
                TermRows::Whole(cells) => {
                    let of_unit = |unit: usize| [(cells[unit] as usize, 1.0)].into_iter();
                    self.pair_sum(sizes, of_unit, &mut sums) / squares
                }
                TermRows::Shared(rows) => {
                    let square = |(unit, row): (&Unit, Row)| {
                        unit.weight.powi(2) * dot(row.values, row.values)
                    };
                    let squares: f64 = self.units.iter().zip(rows.rows()).map(square).sum();
                    self.pair_sum(sizes, |unit| rows.row(unit).entries(), &mut sums) / squares
                }
            });
        })?;
        Ok(ratios)
    }

    /// Returns the sum over pairs for successive groups of these `sizes`. `sums` is a workspace with a zero
    /// for every cell.
    fn pair_sum<Entries: Iterator<Item = (usize, f64)>>(
        &self,
        sizes: &[usize],
        entries: impl Fn(usize) -> Entries,
        sums: &mut [f64],
    ) -> f64 {
        let (mut total, mut first) = (0.0, 0);
        for &size in sizes {
            for (index, unit) in (first..).zip(&self.units[first..][..size]) {
                for (cell, x) in entries(index) {
                    total += 2.0 * unit.weight * x * sums[cell];
                    sums[cell] += unit.weight * x;
                }
            }
            (first..first + size).flat_map(&entries).for_each(|(cell, _)| sums[cell] = 0.0);
            first += size;
        }
        total
    }
}

/// Returns the mean of all lanes but the first, which in a fit belongs to the real data.
pub(super) fn simulated_mean(values: Lanes<f64>) -> f64 {
    values.0[1..].iter().sum::<f64>() / (LANES - 1) as f64
}

/// Shrinks an `estimate` with this `variance` towards zero, and all the way if it is within two
/// standard errors. The further out it lies, the less it is changed.
fn beyond_chance(estimate: f64, variance: f64) -> f64 {
    let doubt = 4.0 * variance / estimate.powi(2);
    if doubt < 1.0 && estimate.abs() > 1e-6 { estimate * (1.0 - doubt * doubt) } else { 0.0 }
}

/// These sums compare the units' squared deviations d with their variances v under the model. Each is
/// taken with the weights to the powers one to four.
#[derive(Clone, Copy, Default)]
struct SquareSums {
    squares: [f64; 4],
    variances: [f64; 4],
    /// These are the sums of (d - v)^2.
    gaps: [f64; 4],
}

impl SquareSums {
    #[inline]
    fn add(&mut self, weight: f64, square: f64, variance: f64) {
        let powers = [weight, weight.powi(2), weight.powi(3), weight.powi(4)];
        add_scaled(&mut self.squares, square, &powers);
        add_scaled(&mut self.variances, variance, &powers);
        add_scaled(&mut self.gaps, (square - variance).powi(2), &powers);
    }

    /// Returns the sum of r^2 over that of a^2. The same ratio with one factor w less is divided out, so
    /// equal weights give exactly one.
    fn dispersion(&self) -> f64 {
        let expected = self.variances[1] * self.squares[0] / self.variances[0];
        let mean = self.variances[1] / self.variances[0];
        let variance = self.gaps[3] - 2.0 * mean * self.gaps[2] + mean * mean * self.gaps[1];
        (1.0 + beyond_chance(self.squares[1] / expected - 1.0, variance / expected.powi(2)))
            .max(0.01)
    }
}

/// These are sums of products over the pairs of units in the same group. They are built from the
/// sums over the units that came before in the current group.
#[derive(Clone, Copy, Default)]
struct PairSums {
    before: (f64, f64, Lanes),
    observed: f64,
    absorbed: Lanes<f64>,
    /// This is the sum of a_i a_j, which a correlation of one would give.
    most: f64,
}

impl PairSums {
    #[inline]
    fn add(
        &mut self,
        is_first: bool,
        weight: f64,
        (residual, deviation, change): (f64, f64, Lanes),
    ) {
        let (residual, deviation, change) =
            (weight * residual, weight * deviation, change.times(weight));
        let (residuals, deviations, changes) =
            if is_first { Default::default() } else { self.before };
        self.observed += residual * residuals;
        self.most += deviation * deviations;
        self.absorbed += (change * changes).widened();
        self.before = (residuals + residual, deviations + deviation, changes + change);
    }

    fn products(&self) -> f64 {
        self.observed + simulated_mean(self.absorbed)
    }
}
