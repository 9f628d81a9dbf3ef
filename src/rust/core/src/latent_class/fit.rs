//! Fitting from several starts, judging the fit, and fitting again to resamples.

use std::collections::BTreeSet;

use rand::RngExt;
use rand_distr::StandardNormal;
use rayon::prelude::*;

use super::Responses;
use super::arrow::{ArrowMatrix, Layout};
use super::likelihood::{Likelihood, Prior};
use super::model::{Evaluator, Model};
use crate::ascent::{Ascent, Curvature, Limits, Objective};
use crate::linalg::add_scaled;
use crate::random::{Purpose, Seed, Stream, multinomial};
use crate::regression::{MAX_STEPS, VarianceSearch, independent_columns};
use crate::{Error, Monitor, Result};

/// A start begins with a few steps of the EM gradient method, which is slow but seldom jumps to a
/// poor maximum.
const CAUTIOUS: Limits = Limits { gain: 1e-3, steps: 10, steps_per_curvature: 1 };
/// Unless all variables are tied, a start is the best of this many random points after their
/// cautious steps.
const CANDIDATES: usize = 4;
/// A later start must raise the log-likelihood by this much to count as another maximum.
const SAME_MAXIMUM: f64 = 1e-3;
/// About this many random response patterns decide whether the model is identified.
const PROBES: usize = 30_000;

#[derive(Clone, Copy)]
pub struct Options {
    /// The prior consists of this many pseudo-observations.
    pub prior: f64,
    /// This is the number of starts in [`fit`], and of resamples in [`refit_resamples`].
    pub starts: usize,
    pub seed: Seed,
}

pub struct Fit {
    pub parameters: Vec<f64>,
    /// Each random term has this variance.
    pub variances: Vec<f64>,
    pub converged: bool,
    /// The log-likelihood leaves out the prior.
    pub log_likelihood: f64,
    /// Each start reached this maximum, which includes the prior.
    pub maxima: Vec<f64>,
    /// A parameter is free if it is neither random nor aliased with earlier ones.
    pub free: Vec<bool>,
    /// The indicators can identify this many of the free parameters.
    pub identified: usize,
    /// A flag says for each variable and column of its model matrix whether the column is
    /// independent of the earlier ones.
    pub independent: Vec<Vec<bool>>,
    /// Each class of each variable has this share of the units.
    pub shares: Vec<f64>,
    /// Each variable's posterior has this mean entropy.
    pub entropy: Vec<f64>,
}

/// The cases are the patterns with a positive count.
struct Cases {
    responses: Responses,
    counts: Vec<f64>,
    prior: Prior,
    layout: Layout,
}

impl Cases {
    fn new(model: &Model, responses: &Responses, counts: &[f64], prior: f64) -> Self {
        let present: Vec<usize> =
            (0..counts.len()).filter(|&pattern| counts[pattern] > 0.0).collect();
        let responses = responses.select(&present);
        let counts: Vec<f64> = present.iter().map(|&pattern| counts[pattern]).collect();
        let prior = Prior::new(prior, model, &responses, &counts);
        Self { layout: Layout::new(model, &responses), responses, counts, prior }
    }

    fn likelihood<'a>(&'a self, model: &'a Model) -> Likelihood<'a> {
        let Self { responses, counts, prior, layout } = self;
        Likelihood { model, responses, counts, prior, layout, newton: true }
    }

    /// Widens the tolerance with the number of units, because the rounding error in the
    /// log-likelihood grows with it.
    fn limits(&self, gain: f64, steps_per_curvature: usize) -> Limits {
        Limits {
            gain: gain + 1e-12 * self.counts.iter().sum::<f64>(),
            steps: 2000,
            steps_per_curvature,
        }
    }
}

pub fn fit(
    model: &Model,
    responses: &Responses,
    counts: &[f64],
    options: Options,
    monitor: &Monitor,
) -> Result<Fit> {
    let mut cases = Cases::new(model, responses, counts, options.prior);
    let mut search =
        VarianceSearch::new(model.random_effects.iter().map(|own| own.clone().collect()).collect());
    cases.prior.set_variances(model, &search.variances);
    monitor.expect(options.starts);
    let ascents: Vec<Ascent> = (0..options.starts)
        .into_par_iter()
        .map(|start| climb_from_start(model, &cases, start, options.seed, monitor))
        .collect::<Result<_>>()?;
    let maxima = ascents.iter().map(|ascent| ascent.value).collect();
    let better = |best: Ascent, next: Ascent| {
        if next.value > best.value + SAME_MAXIMUM { next } else { best }
    };
    let mut best = ascents
        .into_iter()
        .reduce(better)
        .filter(|best| best.value.is_finite())
        .ok_or(Error::NoConvergence)?;
    if !model.random_effects.is_empty() {
        best = estimate_variances(model, &mut cases, best, &mut search, monitor)?;
    }

    let (log_likelihood, shares, entropy) = describe(cases.likelihood(model), &best.point);
    let uniform_values = model.with_probabilities(&vec![0.0; model.parameters()]);
    let free = unaliased(model, cases.likelihood(model).complete_information(&uniform_values));
    monitor.check()?;
    Ok(Fit {
        converged: best.converged,
        parameters: best.point,
        variances: search.variances,
        log_likelihood,
        maxima,
        free,
        identified: identified_parameters(model, &cases.responses),
        independent: independent(model, &cases.responses),
        shares,
        entropy,
    })
}

/// Alternates steps in the variances with climbs to the maximum for them.
fn estimate_variances(
    model: &Model,
    cases: &mut Cases,
    mut ascent: Ascent,
    search: &mut VarianceSearch,
    monitor: &Monitor,
) -> Result<Ascent> {
    for _ in 0..MAX_STEPS {
        let solve = cases.likelihood(model).curvature(&ascent.point);
        let diagonal = inverse_diagonal(model, &solve);
        let settled = search.step(&ascent.point, &diagonal, &*solve);
        cases.prior.set_variances(model, &search.variances);
        ascent = ascent.with_curvature(solve);
        ascent.climb(
            &cases.likelihood(model),
            cases.limits(if settled { 1e-8 } else { 1e-3 }, 20),
            monitor,
        )?;
        if settled {
            return Ok(ascent);
        }
    }
    Err(Error::NoConvergence)
}

/// Returns the diagonal of the inverse curvature at the random effects, and zero elsewhere.
fn inverse_diagonal(model: &Model, solve: &Curvature) -> Vec<f64> {
    let size = model.parameters();
    let random: Vec<usize> = model.random_effects.iter().cloned().flatten().collect();
    let (mut columns, mut diagonal) = (vec![0.0; random.len() * size], vec![0.0; size]);
    columns.chunks_mut(size).zip(&random).for_each(|(column, &j)| column[j] = 1.0);
    solve(&mut columns);
    columns.chunks(size).zip(&random).for_each(|(column, &j)| diagonal[j] = column[j]);
    diagonal
}

fn climb_from_start(
    model: &Model,
    cases: &Cases,
    start: usize,
    seed: Seed,
    monitor: &Monitor,
) -> Result<Ascent> {
    let mut stream = seed.stream(Purpose::Start, start);
    let likelihood = cases.likelihood(model);
    let all_tied = model.specification.variables.iter().all(|variable| variable.tied);
    let mut best = Ascent::from(vec![0.0; model.parameters()]);
    for _ in 0..if all_tied { 1 } else { CANDIDATES } {
        let mut ascent = Ascent::from(starting_point(model, start > 0, &mut stream));
        ascent.climb(&Likelihood { newton: false, ..likelihood }, CAUTIOUS, monitor)?;
        if ascent.value > best.value {
            best = ascent.without_curvature();
        }
    }
    best.climb(&likelihood, cases.limits(1e-8, 5), monitor)?;
    monitor.step().map(|()| best)
}

/// Makes a starting point. The indicators of a tied variable start as mostly right, with random
/// noise if `vary` is set, and all other indicators start at random.
fn starting_point(model: &Model, vary: bool, stream: &mut Stream) -> Vec<f64> {
    let mut point = vec![0.0; model.parameters()];
    for (indicator, logits) in model.specification.indicators.iter().zip(&model.logits) {
        let tied = model.specification.variables[indicator.variable].tied;
        for (class, row) in point[logits.clone()].chunks_mut(indicator.levels).enumerate() {
            if vary || !tied {
                row.iter_mut().for_each(|logit| *logit = stream.random_range(-1.0..1.0));
            }
            if tied {
                row[class] += (9.0 * indicator.levels as f64).ln();
            }
        }
    }
    point
}

/// Returns the log-likelihood, the classes' shares, and each variable's mean entropy.
fn describe(likelihood: Likelihood, parameters: &[f64]) -> (f64, Vec<f64>, Vec<f64>) {
    let Likelihood { model, responses, counts, .. } = likelihood;
    let (values, total) = (model.with_probabilities(parameters), counts.iter().sum::<f64>());
    let (mut evaluator, mut margins) =
        (Evaluator::new(model, &values), vec![0.0; model.features()]);
    let (mut log_likelihood, mut shares, mut entropy) =
        (0.0, vec![0.0; model.pairs.start], vec![0.0; model.classes.len()]);
    for (pattern, count) in counts.iter().enumerate() {
        evaluator.enter(responses.contexts[pattern]);
        log_likelihood += count * evaluator.observe(responses.answers(pattern));
        model.sum_by_feature(&evaluator.posterior, &mut margins);
        add_scaled(&mut shares, count / total, &margins);
        for (entropy, classes) in entropy.iter_mut().zip(&model.classes) {
            *entropy -= count / total
                * margins[classes.clone()]
                    .iter()
                    .filter(|&&p| p > 0.0)
                    .map(|p| p * p.ln())
                    .sum::<f64>();
        }
    }
    (log_likelihood, shares, entropy)
}

/// Flags the fixed parameters that are independent of the earlier ones. Any prior on the random
/// effects keeps those from taking the place of another parameter.
fn unaliased(model: &Model, mut information: ArrowMatrix) -> Vec<bool> {
    let random = || model.random_effects.iter().cloned().flatten();
    random().for_each(|j| information[(j, j)] = 2.0 * information[(j, j)] + 1.0);
    let mut kept = information.independent_columns(1e-9);
    random().for_each(|j| kept[j] = false);
    kept
}

fn independent(model: &Model, responses: &Responses) -> Vec<Vec<bool>> {
    let columns = |variable: &super::Variable| {
        let rows: BTreeSet<usize> =
            responses.contexts.iter().map(|&context| variable.row.at(context)).collect();
        independent_columns(&variable.matrix.rows(rows), |_| 1.0)
    };
    model.specification.variables.iter().map(columns).collect()
}

/// Counts the identified parameters as the rank of the model's Jacobian at a random point. That
/// rank equals the rank of the scores of random responses, which keep the contexts and the missing
/// indicators of the real ones.
fn identified_parameters(model: &Model, responses: &Responses) -> usize {
    let mut stream = Seed(0).stream(Purpose::Start, 0);
    let repeats = (PROBES / responses.runs(0..responses.count()).count())
        .clamp(1, 50 * model.parameters().max(1));
    let repeat = |run: std::ops::Range<usize>| run.clone().cycle().take(repeats.max(run.len()));
    let mut probes = responses
        .select(&responses.runs(0..responses.count()).flat_map(repeat).collect::<Vec<_>>());
    for answer in &mut probes.answers {
        let levels = model.specification.indicators[answer.indicator()].levels;
        answer.level = stream.random_range(0..levels as u32);
    }
    let (mut largest, mut entries) = (vec![0.0_f64; model.effects()], Vec::new());
    for run in responses.runs(0..responses.count()) {
        model.fill_entries(responses.contexts[run.start], &mut entries);
        entries.iter().for_each(|entry| {
            largest[entry.parameter] = largest[entry.parameter].max(entry.value.abs())
        });
    }
    let mut point = starting_point(model, true, &mut stream);
    for (effect, largest) in point.iter_mut().zip(largest).filter(|(_, largest)| *largest > 0.0) {
        *effect = stream.random_range(-1.0..1.0) / largest;
    }
    let counts = vec![1.0; probes.count()];
    let cases = Cases::new(model, &probes, &counts, 0.0);
    unaliased(model, cases.likelihood(model).score_products(&model.with_probabilities(&point)))
        .into_iter()
        .filter(|&kept| kept)
        .count()
}

/// This says how to resample the cases, and what the fit to all of them gave.
#[derive(Clone, Copy)]
pub struct Resamples<'a> {
    pub parameters: &'a [f64],
    pub variances: &'a [f64],
    /// These are the counts of all patterns in one resample after another. Without them the cases
    /// are drawn with replacement.
    pub counts: Option<&'a [f64]>,
}

/// Fits the model to `options.starts` resamples. Each fit starts from the fit to all cases. It
/// shrinks the random effects towards a draw from their prior, so that the fits differ by the error
/// of shrinkage too.
pub fn refit_resamples(
    model: &Model,
    responses: &Responses,
    counts: &[f64],
    resamples: Resamples,
    options: Options,
    monitor: &Monitor,
) -> Result<Vec<Ascent>> {
    let mut cases = Cases::new(model, responses, counts, options.prior);
    cases.prior.set_variances(model, resamples.variances);
    let (likelihood, limits) = (cases.likelihood(model), cases.limits(1e-3, 30));
    let mut full = Ascent::from(resamples.parameters.to_vec());
    full.climb(&likelihood, limits, monitor)?;
    let total: f64 = cases.counts.iter().sum();
    let shares: Vec<f64> = cases.counts.iter().map(|count| count / total).collect();
    monitor.expect(options.starts);
    let refit = |index: usize| {
        let mut stream = options.seed.stream(Purpose::Resample, index);
        let mut drawn = vec![0.0; shares.len()];
        match resamples.counts {
            Some(all) => {
                let own = all[index * counts.len()..].iter().zip(counts);
                drawn = own.filter(|(_, count)| **count > 0.0).map(|(drawn, _)| *drawn).collect();
            }
            None => multinomial(total as u64, &shares, &mut stream, &mut drawn),
        }
        let (mut prior, mut ascent) = (cases.prior.clone(), full.clone());
        for j in model.random_effects.iter().cloned().flatten() {
            prior.means[j] = stream.sample::<f64, _>(StandardNormal) / prior.precisions[j].sqrt();
        }
        ascent.climb(
            &Likelihood { counts: &drawn, prior: &prior, ..likelihood },
            limits,
            monitor,
        )?;
        monitor.step().map(|()| ascent.without_curvature())
    };
    (0..options.starts).into_par_iter().with_max_len(1).map(refit).collect()
}
