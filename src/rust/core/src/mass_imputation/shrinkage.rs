//! The errors that a model with random effects passes on to tables.
//!
//! A cell with gradient g has the mean squared error g' H^-1 (P + B) H^-1 g. Here H is the negative
//! Hessian, P holds the precisions of the effects, and B is the variance that the weighted score has
//! for independent respondents. The term with P is the error of shrinkage.
//!
//! With equal weights P + B = H, which leaves the quadratic form Q = g' H^-1 g. A sparse factor
//! gives that quickly, but not H^-1 g itself. So for unequal weights the rest is found as the
//! derivative of Q when H moves along P + B - H, which is the information at the weights w^2 - w.

use rayon::prelude::*;

use super::effects::{Placement, Regressions, kish_scale};
use super::fit::Estimator;
use super::model::Prediction;
use super::support::Support;
use super::{Model, Population, Respondents};
use crate::linalg::{add_scaled, transposed};
use crate::sparse::{Accumulator, BorrowedRows, SparseRows};
use crate::sparse_cholesky::SparseCholesky;
use crate::{Monitor, Result};

/// Cells are solved for this many at a time.
const BATCH: usize = 64;
/// The derivative is a difference quotient, in which no weight changes by more than this share.
const NUDGE: f64 = 1e-4;
/// An entry of a sum of gradients counts as zero if it is below this share of their largest entry.
const CANCELLED: f64 = 1e-11;

/// These are the gradients of a table's cells. A cell combines one or two statistics, so that a
/// denominator that many cells share is held only once.
pub struct Gradients<'a> {
    totals: BorrowedRows<'a>,
    /// A statistic is a multiple of one total's gradient, plus its row here. Only one of the two is
    /// not zero, so the many statistics that are a single total need no copy.
    singles: Vec<(usize, f64)>,
    sums: SparseRows,
    cells: SparseRows,
}

impl<'a> Gradients<'a> {
    /// `totals` has the gradient of each total, `statistics` sums totals, and `cells` statistics.
    pub fn new(totals: BorrowedRows<'a>, statistics: &SparseRows, cells: SparseRows) -> Self {
        let mut needed = vec![false; statistics.height()];
        cells.columns.iter().for_each(|&statistic| needed[statistic as usize] = true);
        let (mut singles, mut sums) = (vec![(0, 0.0); needed.len()], SparseRows::new(totals.width));
        let (mut sum, mut whole) = (Accumulator::new(totals.width), SparseRows::new(0));
        for (index, row) in statistics.rows().enumerate() {
            let mut largest = 0.0_f64;
            if let [only] = *row.columns {
                singles[index] = (only as usize, row.values[0]);
            } else if needed[index] {
                for (total, weight) in row.entries() {
                    for (j, x) in totals.entries(total) {
                        largest = largest.max((weight * x).abs());
                        sum.add(j, weight * x);
                    }
                }
            }
            whole.clear();
            sum.finish_row(&mut whole);
            sums.push_row(
                whole.row(0).entries().filter(|entry| entry.1.abs() > CANCELLED * largest),
            );
        }
        Self { totals, singles, sums, cells }
    }

    fn count(&self) -> usize {
        self.cells.height()
    }

    /// Lists the entries of a cell's gradient. A coefficient may occur twice.
    fn entries(&self, cell: usize) -> impl Iterator<Item = (usize, f64)> {
        self.cells.row(cell).entries().flat_map(|(statistic, slope)| {
            let (total, weight) = self.singles[statistic];
            let single = (weight != 0.0)
                .then(|| self.totals.entries(total).map(move |(j, x)| (j, weight * x)));
            single
                .into_iter()
                .flatten()
                .chain(self.sums.row(statistic).entries())
                .map(move |(j, x)| (j, slope * x))
        })
    }

    fn batches(&self) -> Vec<std::ops::Range<usize>> {
        (0..self.count())
            .step_by(BATCH)
            .map(|first| first..self.count().min(first + BATCH))
            .collect()
    }
}

/// This is a fitted model with random effects. Its population need hold only the respondents.
pub struct MixedFit<'a> {
    pub model: Model<'a>,
    pub population: &'a Population<'a>,
    pub respondents: &'a Respondents<'a>,
    /// These are the fields of the same name in the fit and its estimates of the effects.
    pub penalised: &'a [bool],
    pub unseen: &'a [usize],
    pub variances: &'a [f64],
}

/// This is one regression with the factor of its negative Hessian.
pub(super) struct Factored {
    pub placement: Placement,
    pub factor: SparseCholesky,
    pub precisions: Vec<f64>,
    /// With unequal weights, this is the factor after a step of the given length along P + B - H.
    nudged: Option<(SparseCholesky, f64)>,
}

impl Factored {
    /// Lists the entries of a gradient by the model's coefficients as one by the regression's.
    pub fn own_entries(
        &self,
        entries: impl Iterator<Item = (usize, f64)>,
    ) -> impl Iterator<Item = (usize, f64)> {
        entries
            .flat_map(|(j, x)| self.placement.parts_of(j).map(move |(own, sign)| (own, sign * x)))
    }

    /// Evaluates something that is linear in H^-1, with H^-1 (P + B) H^-1 in its place.
    fn sandwiched(&self, mut evaluate: impl FnMut(&SparseCholesky) -> Vec<f64>) -> Vec<f64> {
        let mut values = evaluate(&self.factor);
        if let Some((nudged, step)) = &self.nudged {
            values
                .iter_mut()
                .zip(evaluate(nudged))
                .for_each(|(value, moved)| *value += (*value - moved) / step);
        }
        values
    }

    fn variances(&self, gradients: &Gradients, monitor: &Monitor) -> Result<Vec<f64>> {
        let first_position = |cell: usize| {
            let positions = self.own_entries(gradients.entries(cell));
            Some((positions.map(|(j, _)| self.factor.structure().position(j)).min()?, cell))
        };
        let mut cells: Vec<(usize, usize)> =
            (0..gradients.count()).into_par_iter().filter_map(first_position).collect();
        cells.sort_unstable();
        let of_batch = |workspace: &mut Vec<f64>, batch: &[(usize, usize)]| {
            let mut vectors = SparseRows::new(self.factor.size());
            batch
                .iter()
                .for_each(|&(_, cell)| vectors.push_row(self.own_entries(gradients.entries(cell))));
            monitor
                .check()
                .map(|()| self.sandwiched(|factor| factor.quadratic_forms(&vectors, workspace)))
        };
        let forms: Vec<Vec<f64>> =
            cells.par_chunks(BATCH).map_init(Vec::new, of_batch).collect::<Result<_>>()?;
        let mut variances = vec![0.0; gradients.count()];
        cells.iter().zip(forms.concat()).for_each(|(&(_, cell), form)| variances[cell] = form);
        monitor.step().map(|()| variances)
    }
}

/// This holds all that is needed to follow a change in the sample to the coefficients.
pub struct Shrinkage {
    pub(super) regressions: Vec<Factored>,
    /// Each slot of the support has a row here, and each respondent one of the `slots`.
    pub(super) rows: SparseRows,
    pub(super) slots: Vec<usize>,
    /// Each respondent has a weighted score by the linear predictor of every stage.
    pub(super) scores: Vec<f64>,
    pub(super) stages: usize,
}

impl MixedFit<'_> {
    /// Factors one regression after another, and lets `keep` reduce each to what is needed of it.
    fn factored<T: Send>(
        &self,
        sandwich: bool,
        monitor: &Monitor,
        keep: impl Fn(Factored) -> Result<T> + Sync,
    ) -> Result<(Vec<T>, SparseRows, Vec<u32>)> {
        let specification = self.model.specification;
        let support = Support::new(specification, self.population, self.respondents, self.unseen);
        let estimator = Estimator::new(specification, &support);
        let regressions = Regressions::new(&estimator, &support, self.penalised, monitor)?;
        let scale = kish_scale(self.respondents.weight);
        let weights: Vec<f64> =
            self.respondents.weight.iter().map(|weight| scale * weight).collect();
        let unevenness = weights.iter().map(|weight| (weight - 1.0).abs()).fold(0.0, f64::max);
        let step = (sandwich && unevenness > 1e-6).then(|| NUDGE / unevenness);
        let one = |index: usize| {
            let (mut mixed, placement) = regressions.regression(index);
            let size = self.variances.len() / regressions.count();
            mixed.set_variances(&self.variances[index * size..][..size]);
            let coefficients = placement.own_coefficients(self.model.coefficients);
            let factor_at = |step: f64| {
                let counts = support.counts(|r| weights[r] * (1.0 + step * (weights[r] - 1.0)));
                mixed.factor(&regressions.outcomes(index, &counts, scale), &coefficients, monitor)
            };
            keep(Factored {
                factor: factor_at(0.0)?,
                nudged: step.map(|step| Ok((factor_at(step)?, step))).transpose()?,
                precisions: mixed.model.precisions().to_vec(),
                placement,
            })
        };
        let kept = (0..regressions.count())
            .into_par_iter()
            .with_max_len(1)
            .map(one)
            .collect::<Result<_>>()?;
        Ok((kept, regressions.rows, support.places.clone()))
    }

    /// Returns the mean squared error of each cell, one table after another. The tables share the
    /// factors, which cost more than most tables do.
    pub fn variances(&self, tables: &[Gradients], monitor: &Monitor) -> Result<Vec<f64>> {
        monitor.expect(tables.len() * self.penalised.len() / self.model.specification.groups());
        let of_regression = |factored: Factored| {
            let parts = tables.iter().map(|gradients| factored.variances(gradients, monitor));
            Ok(parts.collect::<Result<Vec<_>>>()?.concat())
        };
        let mut variances = vec![0.0; tables.iter().map(Gradients::count).sum()];
        let parts = self.factored(true, monitor, of_regression)?.0;
        parts.iter().for_each(|part| add_scaled(&mut variances, 1.0, part));
        Ok(variances)
    }

    /// Returns the matrix of the cells' mean squared errors and products.
    pub fn covariance(&self, gradients: &Gradients, monitor: &Monitor) -> Result<Vec<f64>> {
        let (regressions, batches) = (self.factored(true, monitor, Ok)?.0, gradients.batches());
        monitor.expect(batches.len());
        let of_batch = |batch: std::ops::Range<usize>| {
            let (count, size) = (batch.len(), self.model.coefficients.len());
            let solved = solve_gradients(&regressions, size, gradients, batch);
            let mut products = vec![0.0; gradients.count() * count];
            for (cell, products) in products.chunks_mut(count).enumerate() {
                gradients
                    .entries(cell)
                    .for_each(|(j, x)| add_scaled(products, x, &solved[j * count..]));
            }
            monitor.step().map(|()| transposed(&products, count))
        };
        Ok(batches.into_par_iter().map(of_batch).collect::<Result<Vec<_>>>()?.concat())
    }

    pub fn shrinkage(&self, monitor: &Monitor) -> Result<Shrinkage> {
        let (regressions, rows, places) = self.factored(false, monitor, Ok)?;
        let specification = self.model.specification;
        let (stages, scale) = (specification.stages(), kish_scale(self.respondents.weight));
        let (mut scores, mut prediction) = (Vec::new(), Prediction::new(self.model));
        for (respondent, weight) in self.respondents.weight.iter().enumerate() {
            let row = self.respondents.row.at(respondent);
            let (at, category) =
                (prediction.at(self.population.pattern.at(row)), self.population.known.at(row));
            scores.extend((0..stages).map(|stage| scale * weight * at.score(category, stage)));
        }
        let slots = places.iter().map(|&place| place as usize / specification.categories).collect();
        Ok(Shrinkage { regressions, rows, slots, scores, stages })
    }
}

impl Shrinkage {
    /// Returns each respondent's weighted score times H^-1 g, one cell after another.
    pub fn contributions(&self, gradients: &Gradients, monitor: &Monitor) -> Result<Vec<f64>> {
        // Small batches keep the solutions in the cache while all respondents read them.
        const CELLS: usize = 8;
        let (respondents, size) = (self.slots.len(), self.rows.width * self.stages);
        let mut all = vec![0.0; respondents * gradients.count()];
        monitor.expect(gradients.count().div_ceil(CELLS));
        all.par_chunks_mut(CELLS * respondents).enumerate().try_for_each(|(batch, target)| {
            let (first, count) = (batch * CELLS, target.len() / respondents);
            let solved = solve_gradients(&self.regressions, size, gradients, first..first + count);
            let mut moves = vec![0.0; self.stages * count];
            for (respondent, &slot) in self.slots.iter().enumerate() {
                crate::regression::linear_predictors(
                    self.rows.row(slot).entries(),
                    &solved,
                    &mut moves,
                );
                let scores = &self.scores[respondent * self.stages..][..self.stages];
                for cell in 0..count {
                    let terms = scores.iter().zip(moves.iter().skip(cell).step_by(count));
                    target[cell * respondents + respondent] =
                        terms.map(|(score, change)| score * change).sum();
                }
            }
            monitor.step()
        })?;
        Ok(all)
    }
}

/// Returns H^-1 g for some cells, or the sandwich times g where the regressions have one. Each of
/// the model's `size` coefficients has the values of all those cells side by side.
fn solve_gradients(
    regressions: &[Factored],
    size: usize,
    gradients: &Gradients,
    cells: std::ops::Range<usize>,
) -> Vec<f64> {
    let count = cells.len();
    let mut solved = vec![0.0; size * count];
    for regression in regressions {
        let mut sides = vec![0.0; regression.factor.size() * count];
        for (side, cell) in sides.chunks_mut(regression.factor.size()).zip(cells.clone()) {
            regression.own_entries(gradients.entries(cell)).for_each(|(j, x)| side[j] += x);
        }
        let solutions = regression.sandwiched(|factor| {
            let mut solutions = sides.clone();
            factor.solve(&mut solutions);
            solutions
        });
        for (j, targets) in solved.chunks_mut(count).enumerate() {
            for (own, sign) in regression.placement.parts_of(j) {
                let values = solutions[own..].iter().step_by(regression.factor.size());
                targets.iter_mut().zip(values).for_each(|(target, value)| *target += sign * value);
            }
        }
    }
    solved
}
