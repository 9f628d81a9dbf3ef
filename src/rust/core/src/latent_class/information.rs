//! Information matrices of a latent class model. Only their lower triangles are filled.
//!
//! Within a context every score is a combination of the features and the logits. Sums are first
//! taken in those few terms, and spread over the parameters once per context.

use std::ops::Range;

use super::Answer;
use super::arrow::{ArrowMatrix, Layout};
use super::likelihood::Likelihood;
use super::model::{Entry, Evaluator, Model};
use crate::linalg::add_scaled;
use crate::tasks::sum_rows;

impl<'a> Likelihood<'a> {
    /// Returns the information that the data would hold if the classes were observed.
    pub fn complete_information(&self, values: &[f64]) -> ArrowMatrix<'a> {
        let mut information = self.sum_contexts(values, false, |run, evaluator, sums| {
            let size: f64 =
                run.map(|pattern| self.counts[pattern] + self.prior.by_pattern[pattern]).sum();
            sums.set_moments(&evaluator.prior);
            sums.add_covariance(size);
        });
        let (expected, _) = self.expectations(values);
        for (indicator, logits) in
            self.model.specification.indicators.iter().zip(&self.model.logits)
        {
            for first in logits.clone().step_by(indicator.levels) {
                let row = first..first + indicator.levels;
                let size: f64 = expected[row.clone()].iter().sum();
                for j in row.clone() {
                    // Summing the other levels keeps the digits that 1 - p would lose.
                    information[(j, j)] = size
                        * values[j]
                        * row.clone().filter(|&l| l != j).map(|l| values[l]).sum::<f64>();
                    (first..j).for_each(|l| information[(j, l)] = -size * values[j] * values[l]);
                }
            }
        }
        information
    }

    /// Returns the information lost by not observing the classes, which is the posterior covariance
    /// of the complete-data score (Louis, 1982).
    pub fn missing_information(&self, values: &[f64]) -> ArrowMatrix<'a> {
        self.sum_contexts(values, true, |run, evaluator, sums| {
            for pattern in run.filter(|&pattern| self.counts[pattern] > 0.0) {
                evaluator.observe(self.responses.answers(pattern));
                sums.set_moments(&evaluator.posterior);
                sums.set_residuals(self.responses.answers(pattern), values);
                sums.add_covariance(self.counts[pattern]);
            }
        })
    }

    /// Returns the sum of the outer products of the patterns' scores.
    pub fn score_products(&self, values: &[f64]) -> ArrowMatrix<'a> {
        self.sum_contexts(values, true, |run, evaluator, sums| {
            let mut expected = vec![0.0; self.model.features()];
            self.model.sum_by_feature(&evaluator.prior, &mut expected);
            for pattern in run {
                if evaluator.observe(self.responses.answers(pattern)).is_finite() {
                    sums.set_residuals(self.responses.answers(pattern), values);
                    sums.add_score_product(&evaluator.posterior, &expected);
                }
            }
        })
    }

    fn sum_contexts(
        &self,
        values: &[f64],
        with_logits: bool,
        add: impl Fn(Range<usize>, &mut Evaluator, &mut ContextSums) + Sync,
    ) -> ArrowMatrix<'a> {
        let (entries, _) = sum_rows(self.counts.len(), self.layout.length, |patterns, matrix| {
            let (mut evaluator, mut sums) =
                (Evaluator::new(self.model, values), ContextSums::new(self.model));
            let mut indicators = Vec::new();
            for run in self.responses.runs(patterns) {
                evaluator.enter(self.responses.contexts[run.start]);
                if with_logits {
                    self.responses.fill_inexact(self.model, run.clone(), &mut indicators);
                }
                sums.start(&indicators);
                add(run, &mut evaluator, &mut sums);
                sums.add_to(matrix, self.layout, &evaluator.entries);
            }
            0.0
        });
        ArrowMatrix { layout: self.layout, entries }
    }
}

/// These sums form a symmetric matrix for one context. Its rows are terms: first the features, and
/// then the logits of the context's indicators if they are wanted. The complete-data score of a term
/// is its residual if the joint class has the term's feature, and else zero.
struct ContextSums<'a> {
    model: &'a Model<'a>,
    feature_of: Vec<usize>,
    /// The terms after the features stand for these parameters.
    logits: Vec<usize>,
    /// The logits of each of the context's indicators start at this term.
    first_term: Vec<usize>,
    residuals: Vec<f64>,
    matrix: Vec<f64>,
    /// The means and the covariance are those of the 0/1 variables that say whether the joint class
    /// has each feature.
    means: Vec<f64>,
    covariance: Vec<f64>,
}

impl<'a> ContextSums<'a> {
    fn new(model: &'a Model<'a>) -> Self {
        let features = model.features();
        Self {
            model,
            feature_of: (0..features).collect(),
            logits: Vec::new(),
            first_term: vec![0; model.logits.len()],
            residuals: vec![1.0; features],
            matrix: Vec::new(),
            means: vec![0.0; features],
            covariance: vec![0.0; features * features],
        }
    }

    /// Starts the sums at zero, with terms for the logits of some inexact `indicators`.
    fn start(&mut self, indicators: &[usize]) {
        let model = self.model;
        self.feature_of.truncate(model.features());
        self.logits.clear();
        for &index in indicators {
            let indicator = &model.specification.indicators[index];
            self.first_term[index] = self.feature_of.len();
            self.logits.extend(model.logits[index].clone());
            for feature in model.classes[indicator.variable].clone() {
                self.feature_of.extend(std::iter::repeat_n(feature, indicator.levels));
            }
        }
        let terms = self.feature_of.len();
        self.residuals.resize(terms, 0.0);
        self.matrix.clear();
        self.matrix.resize(terms * terms, 0.0);
    }

    fn set_moments(&mut self, probabilities: &[f64]) {
        let size = self.means.len();
        self.model.sum_by_feature(probabilities, &mut self.means);
        self.covariance.fill(0.0);
        for (features, p) in self.model.features_of.iter().zip(probabilities) {
            for &a in features {
                features.iter().for_each(|&b| self.covariance[a * size + b] += p);
            }
        }
        for (row, mean) in self.covariance.chunks_mut(size).zip(&self.means) {
            add_scaled(row, -mean, &self.means);
        }
    }

    /// Sets the residual of each logit to 1[its level was observed] - p, or to zero if the
    /// indicator is missing.
    fn set_residuals(&mut self, answers: &[Answer], values: &[f64]) {
        let model = self.model;
        self.residuals[model.features()..].fill(0.0);
        for answer in answers {
            let index = answer.indicator();
            let levels = (0..model.specification.indicators[index].levels).cycle();
            let terms = self.first_term[index]..;
            for ((logit, level), term) in model.logits[index].clone().zip(levels).zip(terms) {
                self.residuals[term] = f64::from(level == answer.level()) - values[logit];
            }
        }
    }

    fn add_covariance(&mut self, weight: f64) {
        let (size, terms) = (self.means.len(), self.residuals.len());
        for (row, covariances) in self.matrix.chunks_mut(terms).zip(self.covariance.chunks(size)) {
            add_scaled(row, weight, covariances);
        }
        let (mut products, mut last_feature) = (Vec::new(), None);
        for term in (size..terms).filter(|&term| self.residuals[term] != 0.0) {
            let feature = self.feature_of[term];
            if last_feature.replace(feature) != Some(feature) {
                let product = |(other, residual): (&usize, &f64)| {
                    residual * self.covariance[feature * size + other]
                };
                products.clear();
                products.extend(self.feature_of.iter().zip(&self.residuals).map(product));
            }
            add_scaled(
                &mut self.matrix[term * terms..][..=term],
                weight * self.residuals[term],
                &products,
            );
        }
    }

    fn add_score_product(&mut self, posterior: &[f64], expected: &[f64]) {
        self.model.sum_by_feature(posterior, &mut self.means);
        let mut score: Vec<f64> = self
            .feature_of
            .iter()
            .zip(&self.residuals)
            .map(|(&feature, residual)| residual * self.means[feature])
            .collect();
        add_scaled(&mut score, -1.0, expected);
        for (term, row) in self.matrix.chunks_mut(score.len()).enumerate() {
            add_scaled(&mut row[..=term], score[term], &score);
        }
    }

    /// Adds the context's sums to the entries of a matrix over the parameters.
    fn add_to(&self, matrix: &mut [f64], layout: &Layout, effects: &[Entry]) {
        let terms = self.residuals.len();
        let logits = self.logits.iter().copied().zip(self.model.features()..);
        let entries: Vec<Entry> = effects
            .iter()
            .copied()
            .chain(logits.map(|(parameter, feature)| Entry { parameter, feature, value: 1.0 }))
            .collect();
        // All logits of a context lie in one block, so the places in their rows are those in the last.
        let last = entries.last().map_or(0, |entry| entry.parameter);
        let places: Vec<usize> =
            entries.iter().map(|entry| layout.place(last, entry.parameter)).collect();
        for (position, one) in entries.iter().enumerate() {
            let row = &mut matrix[layout.row_start(one.parameter)..];
            let is_in_corner = layout.is_in_corner(one.parameter);
            for (other, &place) in entries[..=position].iter().zip(&places) {
                let sum = self.matrix
                    [one.feature.max(other.feature) * terms + one.feature.min(other.feature)];
                row[if is_in_corner { other.parameter } else { place }] +=
                    one.value * other.value * sum;
            }
        }
    }
}
