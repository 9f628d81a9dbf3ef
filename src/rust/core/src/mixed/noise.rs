//! The variances and correlations of the weighted residuals, and noise that has the same.
//!
//! A unit with weight w, outcome y and chance p has the residual r = w (y - p), whose standard
//! deviation under the model is a = w sqrt(p (1 - p)). Its variance is split into a share that its
//! cluster has in common, a share that its household has in common, and its own.

use super::Mixed;
use super::system::Workspace;
use crate::lanes::{LANES, Lanes, Value, vectorized};
use crate::linalg::add_scaled;
use crate::random::Stream;

/// Units are grouped at two levels: in clusters, and within those in households.
const LEVELS: usize = 2;
/// An estimated correlation can exceed one, as where large households are poorer than the model says.
const MAX_CORRELATION: f64 = 1.5;
/// The own noise of more rows than this adds up to normal noise, even if each row gets only a sign.
const MANY_ROWS: usize = 2000;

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
        self.dispersion * (1.0 + crate::linalg::dot(&self.shares, &pairs))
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

    /// Estimates a predictor's dispersion by the sum of r^2 over that of a^2. The same ratio with one
    /// factor w less is divided out, so equal weights give exactly one.
    pub(super) fn dispersion(&self, predictor: usize) -> f64 {
        let variance = |unit: &Unit| self.likelihood.variance(unit.row as usize, predictor);
        let square = |unit: &Unit| self.deviation(unit, predictor).powi(2);
        let sum = |of: &dyn Fn(&Unit) -> f64| {
            self.units.iter().map(|unit| unit.weight * of(unit)).sum::<f64>()
        };
        let (information, expected) = (sum(&variance), sum(&|unit| unit.weight * variance(unit)));
        let (misfit, mean_weight) = (sum(&square) / information, expected / information);
        let excess = |unit: &Unit| {
            (unit.weight - mean_weight) * (square(unit) - misfit * variance(unit))
                / (misfit * expected)
        };
        let (estimate, error) = (sum(&excess), sum(&|unit| unit.weight * excess(unit).powi(2)));
        (1.0 + beyond_chance(estimate, error)).max(0.01)
    }

    /// Returns the change in each predictor that makes the model unbiased for units outside the sample.
    ///
    /// The fit gives the weighted sample its own counts. But a unit's fitted chance has moved towards
    /// its outcome, by V h r with the covariance V of its outcomes and its leverage h, and no other
    /// unit's has. Those moves cancel unless the weights depend on the outcome. The leverages are the
    /// variances of the simulated `errors` in all lanes but the first.
    pub(super) fn leave_out_shifts(&self, errors: &[Lanes], dependence: &[Dependence]) -> Vec<f64> {
        let width = self.keys.len();
        let mut sums = self.matrix.zero_sums();
        self.matrix.to_sums(errors, &mut sums, width);
        let total = |power: i32| self.units.iter().map(|unit| unit.weight.powi(power)).sum::<f64>();
        let mean_weight = total(2) / total(1);
        let (mut moves, mut changes) = (vec![[0.0; 3]; width], vec![Lanes::default(); width]);
        for unit in &self.units {
            let (row, mut pull) = (unit.row as usize, Lanes::default());
            for (k, change) in changes.iter_mut().enumerate() {
                *change = self.matrix.at_row(&sums, row, k, width);
                pull += change.times((unit.weight - mean_weight) * self.deviation(unit, k));
            }
            self.likelihood.times_covariance(row, unit.weight, &mut changes);
            for (k, (own, change)) in moves.iter_mut().zip(&changes).enumerate() {
                let moved = simulated_mean((*change * pull).widened()) / dependence[k].dispersion;
                add_scaled(
                    own,
                    1.0,
                    &[moved, moved * moved, unit.weight * self.likelihood.curvature(row, k)],
                );
            }
        }
        let shift = |[sum, variance, information]: [f64; 3]| {
            beyond_chance(sum, variance) / information.max(1.0)
        };
        moves.into_iter().map(shift).collect()
    }

    /// For each term and level, sums w_i w_j over the ordered pairs of units that share both a group
    /// and a cell, and divides that by the sum of w^2.
    pub(super) fn pair_ratios(&self) -> Vec<[f64; LEVELS]> {
        let nesting = &self.matrix.nesting;
        let mut ratios = vec![[0.0; LEVELS]; nesting.terms.len()];
        if !self.has_groups() {
            return ratios;
        }
        let squares: f64 = self.units.iter().map(|unit| unit.weight.powi(2)).sum();
        let mut weights = vec![0.0; nesting.cells()];
        let tables = nesting.tables().enumerate().map(|(position, (term, _))| {
            let cell = |unit: &Unit| self.matrix.places(unit.row as usize)[position];
            (term, self.units.iter().map(cell).collect::<Vec<u32>>())
        });
        let ends: [Vec<usize>; LEVELS] =
            std::array::from_fn(|level| self.groups(level).map(<[Unit]>::len).collect());
        for table in tables {
            // Each pending term comes with every unit's cell in it.
            let mut pending = vec![table];
            while let Some((term, cells)) = pending.pop() {
                for (ratio, sizes) in ratios[term].iter_mut().zip(&ends) {
                    let mut first = 0;
                    for &size in sizes {
                        for (unit, &cell) in self.units[first..][..size].iter().zip(&cells[first..])
                        {
                            *ratio += 2.0 * unit.weight * weights[cell as usize];
                            weights[cell as usize] += unit.weight;
                        }
                        cells[first..][..size]
                            .iter()
                            .for_each(|&cell| weights[cell as usize] = 0.0);
                        first += size;
                    }
                    *ratio /= squares;
                }
                let start = nesting.terms[term].cells.start;
                for (number, margin) in
                    nesting.terms.iter().enumerate().filter(|x| x.1.wider == Some(term))
                {
                    let around = cells.iter().map(|&cell| margin.enclosing[cell as usize - start]);
                    pending.push((number, around.collect()));
                }
            }
        }
        ratios
    }

    /// Estimates each predictor's shares. A correlation is the sum of r_i r_j over pairs of units,
    /// divided by that of a_i a_j. The fitted effects have absorbed some of the former, namely the
    /// sum of m_i m_j, where m is the change in r from an error in the coefficients. All lanes but
    /// the first have a simulated draw of those `errors`.
    pub(super) fn update_shares(
        &self,
        errors: impl FnOnce() -> Vec<Lanes>,
        dependence: &mut [Dependence],
    ) {
        if !self.has_groups() {
            return;
        }
        let width = self.keys.len();
        let mut sums = self.matrix.zero_sums();
        self.matrix.to_sums(&errors(), &mut sums, width);
        // Each predictor has the sums over the units of the current cluster and household.
        let mut current = vec![[PairSums::default(); LEVELS]; width];
        let mut changes = vec![Lanes::default(); width];
        for (index, unit) in self.units.iter().enumerate() {
            let row = unit.row as usize;
            for (predictor, change) in changes.iter_mut().enumerate() {
                *change = self.matrix.at_row(&sums, row, predictor, width);
            }
            self.likelihood.times_covariance(row, unit.weight, &mut changes);
            for level in (0..LEVELS).filter(|&level| unit.groups[level].is_some()) {
                let is_first =
                    index == 0 || self.units[index - 1].groups[..=level] != unit.groups[..=level];
                for (predictor, own) in current.iter_mut().enumerate() {
                    let residual = unit.weight * self.deviation(unit, predictor);
                    let deviation = unit.weight * self.likelihood.variance(row, predictor).sqrt();
                    own[level].add(is_first, residual, deviation, changes[predictor]);
                }
            }
        }
        for (own, [cluster, household]) in dependence.iter_mut().zip(current) {
            let correlation = |products: f64, most: f64| {
                if most > 1e-9 * cluster.most {
                    (products / (own.dispersion * most)).clamp(0.0, MAX_CORRELATION)
                } else {
                    0.0
                }
            };
            let (products, most) =
                (cluster.products() - household.products(), cluster.most - household.most);
            let between = correlation(products, most);
            own.shares =
                [between, (correlation(household.products(), household.most) - between).max(0.0)];
        }
    }

    /// Adds simulated residuals to the row sums. Each predictor draws from its own of the `streams`.
    pub(super) fn add_noise(
        &self,
        dependence: &[Dependence],
        streams: &mut [Stream],
        work: &mut Workspace,
    ) {
        // A pseudo-observation counts as units of weight one.
        let mut squares = self.likelihood.sizes.clone();
        for unit in &self.units {
            squares[unit.row as usize] += unit.weight * (unit.weight - 1.0);
        }
        let width = self.keys.len();
        let deviations = |share: &dyn Fn([f64; LEVELS]) -> f64| -> Vec<f64> {
            dependence
                .iter()
                .map(|own| (own.dispersion * share(own.shares)).max(0.0).sqrt())
                .collect()
        };
        let own = deviations(&|shares| 1.0 - shares.iter().sum::<f64>());
        let shared: [Vec<f64>; LEVELS] =
            std::array::from_fn(|level| deviations(&|shares| shares[level]));
        let mut values = vec![Lanes::default(); width];
        let mut draws = vec![[Lanes::default(); LEVELS]; width];
        vectorized(
            #[inline(always)]
            || {
                for (row, square) in squares.iter().enumerate() {
                    for ((value, stream), deviation) in
                        values.iter_mut().zip(&mut *streams).zip(&own)
                    {
                        let draw = if squares.len() > MANY_ROWS {
                            Lanes::signs(stream)
                        } else {
                            Lanes::normals(stream)
                        };
                        *value = draw.times(deviation * square.max(0.0).sqrt());
                    }
                    self.add_outcome_noise(row, &mut values, work);
                }
                let mut last = [None; LEVELS];
                for unit in self.units.iter().filter(|_| self.has_groups()) {
                    for level in
                        (0..LEVELS).filter(|&level| last[..=level] != unit.groups[..=level])
                    {
                        for ((draw, stream), deviation) in
                            draws.iter_mut().zip(&mut *streams).zip(&shared[level])
                        {
                            draw[level] = Lanes::signs(stream).times(*deviation);
                        }
                    }
                    last = unit.groups;
                    for (value, [cluster, household]) in values.iter_mut().zip(&draws) {
                        *value = (*cluster + *household).times(unit.weight);
                    }
                    self.add_outcome_noise(unit.row as usize, &mut values, work);
                }
            },
        );
    }

    /// Gives uncorrelated `values` the covariances of a row's outcomes, and adds them to the row sums.
    #[inline(always)]
    fn add_outcome_noise(&self, row: usize, values: &mut [Lanes], work: &mut Workspace) {
        self.likelihood.times_root(row, values);
        for (predictor, &value) in values.iter().enumerate() {
            self.matrix.add_row(&mut work.row_sums, row, (predictor, value), values.len());
        }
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
    fn add(&mut self, is_first: bool, residual: f64, deviation: f64, change: Lanes) {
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
