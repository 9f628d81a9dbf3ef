//! The parameters of a latent class model, and the probabilities that they give.
//!
//! A joint class has features: its class of each variable and, with association, of each pair. Its
//! log odds in a context are the sum of its features' effects. First classes are the reference. A
//! random term has no reference: every combination of its variables' classes is a feature.
//!
//! The parameters are, in order: per variable, a coefficient for each column and later class; an
//! effect for each pair of later classes; per random term, an effect for each cell and feature; and
//! per inexact indicator, a logit for each class and level.

use std::collections::BTreeMap;
use std::ops::Range;

use super::{Answer, RandomTerm, Specification};
use crate::regression::softmax;

pub struct Model<'a> {
    pub(super) specification: Specification<'a>,
    /// Each joint class has these features. Its class of each variable comes first, and its pairs
    /// follow.
    pub(super) features_of: Vec<Vec<usize>>,
    /// Each variable has a range of features, one for each of its classes.
    pub(super) classes: Vec<Range<usize>>,
    /// The features in this range stand for pairs of classes of two variables.
    pub(super) pairs: Range<usize>,
    /// The coefficients of each variable begin at this parameter. A last entry says where the
    /// effects of the pairs begin.
    first_effect: Vec<usize>,
    /// Each random term has these features, and these parameters.
    random_features: Vec<Range<usize>>,
    pub(super) random_effects: Vec<Range<usize>>,
    features: usize,
    /// Each indicator's logits are the parameters in this range, which is empty if it is exact.
    pub(super) logits: Vec<Range<usize>>,
}

/// An entry says that `value` times a parameter is added to the effect of a feature.
#[derive(Clone, Copy)]
pub(super) struct Entry {
    pub parameter: usize,
    pub feature: usize,
    pub value: f64,
}

/// Makes consecutive ranges of the given lengths.
fn ranges(start: usize, lengths: impl Iterator<Item = usize>) -> Vec<Range<usize>> {
    lengths.scan(start, |end, length| Some(std::mem::replace(end, *end + length)..*end)).collect()
}

/// Gives the joint classes the features of the random terms, numbered from `first`. Terms with the
/// same variables share them. Returns each term's features, and the number of all features.
fn add_random_features(
    specification: &Specification,
    classes: &[Range<usize>],
    first: usize,
    features_of: &mut [Vec<usize>],
) -> (Vec<Range<usize>>, usize) {
    let singles = classes.iter().enumerate().map(|(variable, own)| (vec![variable], own.clone()));
    let (mut known, mut end): (BTreeMap<_, _>, _) = (singles.collect(), first);
    let of_term = |term: &RandomTerm| {
        let add = || {
            for features in features_of.iter_mut() {
                let place =
                    |place, &v: &usize| place * classes[v].len() + features[v] - classes[v].start;
                features.push(end + term.variables.iter().fold(0, place));
            }
            let size: usize = term.variables.iter().map(|&v| classes[v].len()).product();
            end += size;
            end - size..end
        };
        known.entry(term.variables.clone()).or_insert_with(add).clone()
    };
    (specification.random_terms.iter().map(of_term).collect(), end)
}

impl<'a> Model<'a> {
    pub fn new(specification: Specification<'a>) -> Self {
        let sizes: Vec<usize> =
            specification.variables.iter().map(|variable| variable.classes).collect();
        let classes = ranges(0, sizes.iter().copied());
        let linked: Vec<(usize, usize)> = (0..sizes.len())
            .flat_map(|h| (0..h).map(move |g| (g, h)))
            .filter(|_| specification.association)
            .collect();
        let singles = sizes.iter().sum();
        let pair_features =
            ranges(singles, linked.iter().map(|&(g, h)| (sizes[g] - 1) * (sizes[h] - 1)));
        let features = |joint: usize| {
            let own: Vec<usize> = sizes
                .iter()
                .scan(joint, |rest, size| Some(std::mem::replace(rest, *rest / size) % size))
                .collect();
            let pair = |(&(g, h), range): (&(usize, usize), &Range<usize>)| {
                Some(
                    range.start
                        + own[g].checked_sub(1)?
                        + (sizes[g] - 1) * own[h].checked_sub(1)?,
                )
            };
            let singles = own.iter().zip(&classes).map(|(class, range)| range.start + class);
            singles.chain(linked.iter().zip(&pair_features).filter_map(pair)).collect()
        };
        let pairs = singles..pair_features.last().map_or(singles, |range| range.end);
        let widths = specification
            .variables
            .iter()
            .map(|variable| variable.matrix.width() * (variable.classes - 1));
        let effects = ranges(0, widths.chain([pairs.len()]));
        let tables = specification.indicators.iter().map(|indicator| {
            usize::from(!indicator.exact) * sizes[indicator.variable] * indicator.levels
        });
        let mut features_of: Vec<Vec<usize>> = (0..sizes.iter().product()).map(features).collect();
        let (random_features, features) =
            add_random_features(&specification, &classes, pairs.end, &mut features_of);
        let terms = specification.random_terms.iter().zip(&random_features);
        let random_effects =
            ranges(effects[sizes.len()].end, terms.map(|(term, own)| term.cell.levels * own.len()));
        Self {
            logits: ranges(random_effects.last().unwrap_or(&effects[sizes.len()]).end, tables),
            features_of,
            random_features,
            random_effects,
            features,
            first_effect: effects.iter().map(|range| range.start).collect(),
            classes,
            pairs,
            specification,
        }
    }

    pub fn joint_classes(&self) -> usize {
        self.features_of.len()
    }

    pub(super) fn features(&self) -> usize {
        self.features
    }

    /// Counts the parameters that come before the logits.
    pub(super) fn effects(&self) -> usize {
        let fixed = self.first_effect[self.classes.len()] + self.pairs.len();
        self.random_effects.last().map_or(fixed, |last| last.end)
    }

    pub(super) fn parameters(&self) -> usize {
        self.logits.last().map_or(self.effects(), |range| range.end)
    }

    pub(super) fn allowed(&self, context: usize) -> &[bool] {
        let first = self.specification.rule_class.at(context) * self.joint_classes();
        &self.specification.allowed[first..][..self.joint_classes()]
    }

    /// Overwrites `entries` with the entries of a context, in the order of the parameters.
    pub(super) fn fill_entries(&self, context: usize, entries: &mut Vec<Entry>) {
        entries.clear();
        let mut row = Vec::new();
        for (index, variable) in self.specification.variables.iter().enumerate() {
            variable.matrix.fill_row(variable.row.at(context), &mut row);
            for &(column, value) in &row {
                let parameters = self.first_effect[index] + column * (variable.classes - 1)..;
                let features = self.classes[index].clone().skip(1);
                entries.extend(parameters.zip(features).map(|(parameter, feature)| Entry {
                    parameter,
                    feature,
                    value,
                }));
            }
        }
        let parameters = self.first_effect[self.classes.len()]..;
        entries.extend(parameters.zip(self.pairs.clone()).map(|(parameter, feature)| Entry {
            parameter,
            feature,
            value: 1.0,
        }));
        let random = self.random_effects.iter().zip(&self.random_features);
        for (term, (effects, features)) in self.specification.random_terms.iter().zip(random) {
            let parameters = effects.start + term.cell.at(context) * features.len()..;
            entries.extend(parameters.zip(features.clone()).map(|(parameter, feature)| Entry {
                parameter,
                feature,
                value: 1.0,
            }));
        }
    }

    /// Overwrites `sums` with the sum of `weights` over the joint classes that have each feature.
    pub(super) fn sum_by_feature(&self, weights: &[f64], sums: &mut [f64]) {
        sums.fill(0.0);
        for (features, weight) in self.features_of.iter().zip(weights) {
            features.iter().for_each(|&feature| sums[feature] += weight);
        }
    }

    /// Copies the parameters, and turns every indicator's logits into probabilities.
    pub fn with_probabilities(&self, parameters: &[f64]) -> Vec<f64> {
        let mut values = parameters.to_vec();
        for (indicator, logits) in self.specification.indicators.iter().zip(&self.logits) {
            values[logits.clone()]
                .chunks_mut(indicator.levels)
                .for_each(|row| _ = softmax(row, None));
        }
        values
    }
}

/// An evaluator computes class probabilities for one pattern at a time: `enter` sets the context,
/// and `observe` then takes in the indicators.
pub(super) struct Evaluator<'a> {
    model: &'a Model<'a>,
    /// These are the parameters as [`Model::with_probabilities`] returns them.
    values: &'a [f64],
    context: Option<usize>,
    pub entries: Vec<Entry>,
    /// The prior is each joint class' probability in the context, and the posterior is that
    /// probability given the indicators too.
    pub prior: Vec<f64>,
    pub posterior: Vec<f64>,
    by_feature: Vec<f64>,
}

impl<'a> Evaluator<'a> {
    pub fn new(model: &'a Model<'a>, values: &'a [f64]) -> Self {
        let joint = vec![0.0; model.joint_classes()];
        Self {
            model,
            values,
            context: None,
            entries: Vec::new(),
            prior: joint.clone(),
            posterior: joint,
            by_feature: vec![0.0; model.features()],
        }
    }

    pub fn feature_effects(&mut self, context: usize) -> &[f64] {
        self.model.fill_entries(context, &mut self.entries);
        self.by_feature.fill(0.0);
        for entry in &self.entries {
            self.by_feature[entry.feature] += entry.value * self.values[entry.parameter];
        }
        &self.by_feature
    }

    /// Computes the prior of a context, unless the evaluator is already there.
    pub fn enter(&mut self, context: usize) {
        if self.context.replace(context) == Some(context) {
            return;
        }
        self.feature_effects(context);
        for (score, features) in self.prior.iter_mut().zip(&self.model.features_of) {
            *score = features.iter().map(|&feature| self.by_feature[feature]).sum();
        }
        softmax(&mut self.prior, Some(self.model.allowed(context)));
    }

    /// Works out the posterior, and returns the log probability of the indicators' values.
    pub fn observe(&mut self, answers: &[Answer]) -> f64 {
        let (model, mut log_scale) = (self.model, 0.0);
        self.by_feature.fill(1.0);
        for answer in answers {
            let indicator = &model.specification.indicators[answer.indicator()];
            let logits = &model.logits[answer.indicator()];
            let likelihoods = &mut self.by_feature[model.classes[indicator.variable].clone()];
            for (class, likelihood) in likelihoods.iter_mut().enumerate() {
                *likelihood *= match indicator.exact {
                    true => f64::from(class == answer.level()),
                    false => self.values[logits.start + class * indicator.levels + answer.level()],
                };
            }
            if likelihoods.iter().all(|&likelihood| likelihood < 1e-20) {
                likelihoods.iter_mut().for_each(|likelihood| *likelihood *= 1e20);
                log_scale -= 1e20_f64.ln();
            }
        }
        for ((posterior, prior), features) in
            self.posterior.iter_mut().zip(&self.prior).zip(&model.features_of)
        {
            *posterior = features[..model.classes.len()]
                .iter()
                .fold(*prior, |product, &class| product * self.by_feature[class]);
        }
        let sum: f64 = self.posterior.iter().sum();
        let inverse = sum.recip();
        self.posterior.iter_mut().for_each(|posterior| *posterior *= inverse);
        log_scale + sum.ln()
    }
}
