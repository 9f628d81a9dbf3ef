//! The log-likelihood of a latent class model, with pseudo-observations as its prior.

use std::sync::Arc;

use super::arrow::Layout;
use super::model::{Evaluator, Model};
use super::{Answer, Responses};
use crate::ascent::{Curvature, Objective, Slope};
use crate::linalg::add_scaled;
use crate::tasks::sum_rows;

/// The curvature is the complete information less a share of the missing information. It takes the
/// first of these shares that leaves it positive definite. A share of one would give Newton's
/// method, and zero gives the EM gradient method.
const NEWTON_SHARES: [f64; 5] = [0.99999, 0.999, 0.99, 0.9, 0.6];
/// The diagonal is raised by this share, because aliased parameters would make the matrix singular.
const RIDGE: f64 = 1e-9;
/// No log odds change by more than this in one step. A gain in the large classes could otherwise
/// pay for a jump that empties a small class, or swaps its label.
const LARGEST_CHANGE: f64 = 3.0;

#[derive(Clone, Copy)]
pub struct Likelihood<'a> {
    pub model: &'a Model<'a>,
    pub responses: &'a Responses,
    pub counts: &'a [f64],
    pub prior: &'a Prior,
    pub layout: &'a Layout,
    /// With `newton`, the curvature allows for the missing information.
    pub newton: bool,
}

/// The prior consists of pseudo-observations. The latent classes get `size` of them, spread evenly
/// over the contexts and their allowed classes. Each indicator gets as many, spread evenly over the
/// classes and in the observed proportions over its levels. Random effects have normal priors.
#[derive(Clone)]
pub struct Prior {
    /// A context's pseudo-observations are stored at its first pattern, and its other patterns hold
    /// zero. They thus count once even if the context is split between tasks.
    pub by_pattern: Vec<f64>,
    by_logit: Vec<f64>,
    /// Each parameter's normal prior has this precision, which may be zero, and this mean.
    pub precisions: Vec<f64>,
    pub means: Vec<f64>,
}

impl Prior {
    pub fn new(size: f64, model: &Model, responses: &Responses, counts: &[f64]) -> Self {
        let (mut by_pattern, mut by_logit) =
            (vec![0.0; counts.len()], vec![0.0; model.parameters()]);
        let contexts = responses.runs(0..counts.len()).count() as f64;
        responses.runs(0..counts.len()).for_each(|run| by_pattern[run.start] = size / contexts);
        let indicators = &model.specification.indicators;
        let mut observed: Vec<Vec<f64>> =
            indicators.iter().map(|indicator| vec![0.5; indicator.levels]).collect();
        for (pattern, count) in counts.iter().enumerate() {
            for answer in responses.answers(pattern) {
                observed[answer.indicator()][answer.level()] += count;
            }
        }
        for ((indicator, logits), observed) in indicators.iter().zip(&model.logits).zip(observed) {
            let share = size
                / observed.iter().sum::<f64>()
                / model.classes[indicator.variable].len() as f64;
            by_logit[logits.clone()]
                .chunks_mut(indicator.levels)
                .for_each(|row| add_scaled(row, share, &observed));
        }
        let zeros = vec![0.0; model.parameters()];
        Self { by_pattern, by_logit, precisions: zeros.clone(), means: zeros }
    }

    /// Gives each random term its variance.
    pub fn set_variances(&mut self, model: &Model, variances: &[f64]) {
        for (effects, variance) in model.random_effects.iter().zip(variances) {
            self.precisions[effects.clone()].fill(variance.recip());
        }
    }
}

impl Likelihood<'_> {
    /// Performs the E-step. The vector holds the gradient of the effects, and then the expected
    /// count of each indicator's classes and levels. The number is the log-likelihood, with the
    /// prior of the classes but not that of the indicators.
    pub fn expectations(&self, values: &[f64]) -> (Vec<f64>, f64) {
        let model = self.model;
        let (mut sums, value) = sum_rows(self.counts.len(), values.len(), |patterns, sums| {
            let (mut evaluator, mut value) = (Evaluator::new(model, values), 0.0);
            let (mut excess, mut by_feature) =
                (vec![0.0; model.joint_classes()], vec![0.0; model.features()]);
            for run in self.responses.runs(patterns) {
                evaluator.enter(self.responses.contexts[run.start]);
                value += self.start_context(run.start, &evaluator.prior, &mut excess);
                for pattern in run.filter(|&pattern| self.counts[pattern] > 0.0) {
                    let (answers, count) = (self.responses.answers(pattern), self.counts[pattern]);
                    value += count * evaluator.observe(answers);
                    add_scaled(&mut excess, count, &evaluator.posterior);
                    model.sum_by_feature(&evaluator.posterior, &mut by_feature);
                    self.count_responses(answers, count, &by_feature, sums);
                }
                let size: f64 = excess.iter().sum();
                add_scaled(&mut excess, -size, &evaluator.prior);
                model.sum_by_feature(&excess, &mut by_feature);
                evaluator.entries.iter().for_each(|entry| {
                    sums[entry.parameter] += entry.value * by_feature[entry.feature]
                });
            }
            value
        });
        add_scaled(&mut sums, 1.0, &self.prior.by_logit);
        (sums, value)
    }

    /// Overwrites `counts` with the pseudo-observations at a pattern, and returns their log-likelihood.
    fn start_context(&self, pattern: usize, probabilities: &[f64], counts: &mut [f64]) -> f64 {
        let allowed = self.model.allowed(self.responses.contexts[pattern]);
        let each = self.prior.by_pattern[pattern]
            / allowed.iter().filter(|&&allowed| allowed).count() as f64;
        counts
            .iter_mut()
            .zip(allowed)
            .for_each(|(count, &allowed)| *count = each * f64::from(allowed));
        weighted_logs(counts, probabilities)
    }

    fn count_responses(
        &self,
        answers: &[Answer],
        count: f64,
        by_feature: &[f64],
        sums: &mut [f64],
    ) {
        let model = self.model;
        for answer in answers {
            let indicator = &model.specification.indicators[answer.indicator()];
            let logits = &model.logits[answer.indicator()];
            if !indicator.exact {
                for (class, share) in
                    by_feature[model.classes[indicator.variable].clone()].iter().enumerate()
                {
                    sums[logits.start + class * indicator.levels + answer.level()] += count * share;
                }
            }
        }
    }
}

fn weighted_logs(weights: &[f64], probabilities: &[f64]) -> f64 {
    weights
        .iter()
        .zip(probabilities)
        .filter(|(weight, _)| **weight > 0.0)
        .map(|(weight, p)| weight * p.ln())
        .sum()
}

impl Objective for Likelihood<'_> {
    fn slope(&self, point: &[f64]) -> Slope {
        let values = self.model.with_probabilities(point);
        let (mut gradient, mut value) = self.expectations(&values);
        for (indicator, logits) in
            self.model.specification.indicators.iter().zip(&self.model.logits)
        {
            let rows = gradient[logits.clone()].chunks_mut(indicator.levels);
            for (counts, probabilities) in rows.zip(values[logits.clone()].chunks(indicator.levels))
            {
                let size: f64 = counts.iter().sum();
                add_scaled(counts, -size, probabilities);
            }
        }
        for j in self.model.random_effects.iter().cloned().flatten() {
            let distance = point[j] - self.prior.means[j];
            gradient[j] -= self.prior.precisions[j] * distance;
            value -= 0.5 * self.prior.precisions[j] * distance * distance;
        }
        Slope { value: value + weighted_logs(&self.prior.by_logit, &values), gradient }
    }

    fn curvature(&self, point: &[f64]) -> Curvature {
        let values = self.model.with_probabilities(point);
        let mut complete = self.complete_information(&values);
        (0..point.len()).for_each(|j| {
            complete[(j, j)] = complete[(j, j)] * (1.0 + RIDGE) + self.prior.precisions[j]
        });
        let plain = complete.factor(RIDGE / 100.0);
        let missing = self.newton.then(|| self.missing_information(&values));
        let attempt = |share: f64| {
            let factor = complete.less(share, missing.as_ref()?).factor(RIDGE / 100.0);
            (factor.kept() == plain.kept()).then_some(factor)
        };
        let factor = NEWTON_SHARES.into_iter().find_map(attempt).unwrap_or(plain);
        Arc::new(move |vector| factor.solve(vector))
    }

    fn longest_step(&self, direction: &[f64]) -> f64 {
        let largest = |changes: &[f64]| changes.iter().map(|x| x.abs()).fold(0.0, f64::max);
        let mut evaluator = Evaluator::new(self.model, direction);
        let change = self
            .responses
            .runs(0..self.counts.len())
            .map(|run| largest(evaluator.feature_effects(self.responses.contexts[run.start])))
            .fold(largest(&direction[self.model.effects()..]), f64::max);
        (LARGEST_CHANGE / change).min(1.0)
    }
}
