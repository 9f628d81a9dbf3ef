//! Information matrices of a latent class model. Only their lower triangles are filled.
//!
//! Within a context every score is a combination of the features and the logits. Sums are first
//! taken in those few terms, and spread over the parameters once per context.

use std::ops::Range;

use faer::Mat;

use super::likelihood::Likelihood;
use super::model::{Entry, Evaluator, Model};
use crate::linalg::add_scaled;
use crate::patterns::UNKNOWN;
use crate::tasks::sum_rows;

impl Likelihood<'_> {
    /// Returns the information that the data would hold if the classes were observed.
    pub fn complete_information(&self, values: &[f64]) -> Mat<f64> {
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
    pub fn missing_information(&self, values: &[f64]) -> Mat<f64> {
        self.sum_contexts(values, true, |run, evaluator, sums| {
            for pattern in run.filter(|&pattern| self.counts[pattern] > 0.0) {
                evaluator.observe(self.responses.values.row(pattern));
                sums.set_moments(&evaluator.posterior);
                sums.set_residuals(self.responses.values.row(pattern), values);
                sums.add_covariance(self.counts[pattern]);
            }
        })
    }

    /// Returns the sum of the outer products of the patterns' scores.
    pub fn score_products(&self, values: &[f64]) -> Mat<f64> {
        self.sum_contexts(values, true, |run, evaluator, sums| {
            let mut expected = vec![0.0; self.model.features()];
            self.model.sum_by_feature(&evaluator.prior, &mut expected);
            for pattern in run {
                if evaluator.observe(self.responses.values.row(pattern)).is_finite() {
                    sums.set_residuals(self.responses.values.row(pattern), values);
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
    ) -> Mat<f64> {
        let size = values.len();
        let (matrix, _) = sum_rows(self.counts.len(), size * size, |patterns, matrix| {
            let (mut evaluator, mut sums) =
                (Evaluator::new(self.model, values), ContextSums::new(self.model, with_logits));
            for run in self.responses.runs(patterns) {
                evaluator.enter(self.responses.contexts[run.start]);
                add(run, &mut evaluator, &mut sums);
                sums.move_to(matrix, &evaluator.entries);
            }
            0.0
        });
        Mat::from_fn(size, size, |j, l| matrix[j * size + l])
    }
}

/// These sums form a symmetric matrix for one context. Its rows are terms: first the features, and
/// then the logits if they are wanted. The complete-data score of a term is its residual if the
/// joint class has the term's feature, and else zero.
struct ContextSums<'a> {
    model: &'a Model<'a>,
    feature_of: Vec<usize>,
    residuals: Vec<f64>,
    matrix: Vec<f64>,
    /// The means and the covariance are those of the 0/1 variables that say whether the joint class
    /// has each feature.
    means: Vec<f64>,
    covariance: Vec<f64>,
}

impl<'a> ContextSums<'a> {
    fn new(model: &'a Model<'a>, with_logits: bool) -> Self {
        let features = model.features();
        let mut feature_of: Vec<usize> = (0..features).collect();
        for indicator in model
            .specification
            .indicators
            .iter()
            .filter(|indicator| with_logits && !indicator.exact)
        {
            let classes = model.classes[indicator.variable].clone();
            feature_of
                .extend(classes.flat_map(|feature| std::iter::repeat_n(feature, indicator.levels)));
        }
        let terms = feature_of.len();
        Self {
            model,
            feature_of,
            residuals: vec![1.0; terms],
            matrix: vec![0.0; terms * terms],
            means: vec![0.0; features],
            covariance: vec![0.0; features * features],
        }
    }

    fn term_of(&self, logit: usize) -> usize {
        logit - self.model.effects() + self.model.features()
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
    fn set_residuals(&mut self, record: &[u32], values: &[f64]) {
        let model = self.model;
        for ((indicator, logits), &value) in
            model.specification.indicators.iter().zip(&model.logits).zip(record)
        {
            for (logit, level) in logits.clone().zip((0..indicator.levels as u32).cycle()) {
                let term = self.term_of(logit);
                self.residuals[term] =
                    f64::from(value != UNKNOWN) * (f64::from(level == value) - values[logit]);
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

    /// Adds the context's sums to a matrix over the parameters, and resets them to zero.
    fn move_to(&mut self, matrix: &mut [f64], effects: &[Entry]) {
        let (size, terms) = (self.model.parameters(), self.residuals.len());
        let logits = (self.model.effects()..).zip(self.model.features()..terms);
        let entries: Vec<Entry> = effects
            .iter()
            .copied()
            .chain(logits.map(|(parameter, feature)| Entry { parameter, feature, value: 1.0 }))
            .collect();
        for (position, one) in entries.iter().enumerate() {
            for other in &entries[..=position] {
                let sum = self.matrix
                    [one.feature.max(other.feature) * terms + one.feature.min(other.feature)];
                matrix[one.parameter * size + other.parameter] += one.value * other.value * sum;
            }
        }
        self.matrix.fill(0.0);
    }
}
