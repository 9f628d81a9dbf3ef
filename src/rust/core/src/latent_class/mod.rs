//! Latent class models for several variables at once, and multiple imputation from them
//! (Boeschoten and others, 2022).
//!
//! A pattern is a combination of indicator values in a context, and a context is a combination of
//! covariates. Joint classes are numbered with the first latent variable changing fastest.

mod arrow;
mod fit;
mod impute;
mod information;
mod likelihood;
mod model;

pub use fit::{Fit, Options, Resamples, fit, refit_resamples};
pub use impute::{Imputation, posteriors};
pub use model::Model;

use std::ops::Range;

use crate::patterns::Codes;
use crate::regression::ModelMatrix;

pub struct Variable<'a> {
    pub classes: usize,
    pub matrix: ModelMatrix<'a>,
    /// Each context uses this row of the model matrix.
    pub row: Codes<'a>,
    /// In a tied variable, each class goes with the indicators' category of the same number.
    pub tied: bool,
}

pub struct Indicator {
    pub variable: usize,
    pub levels: usize,
    /// An exact indicator shows the class without error, so it has no parameters.
    pub exact: bool,
}

/// A random term has an effect for each combination of a cell and the classes of some variables.
pub struct RandomTerm<'a> {
    pub variables: Vec<usize>,
    /// Each context lies in this cell.
    pub cell: Codes<'a>,
}

pub struct Specification<'a> {
    pub variables: Vec<Variable<'a>>,
    pub indicators: Vec<Indicator>,
    /// With association, every pair of latent variables has effects of its own.
    pub association: bool,
    pub random_terms: Vec<RandomTerm<'a>>,
    /// Each context uses this row of `allowed`, which has a flag for every joint class.
    pub rule_class: Codes<'a>,
    pub allowed: Vec<bool>,
}

/// An answer is the level that an indicator shows.
#[derive(Clone, Copy, Default)]
struct Answer {
    indicator: u32,
    level: u32,
}

impl Answer {
    fn indicator(self) -> usize {
        self.indicator as usize
    }

    fn level(self) -> usize {
        self.level as usize
    }
}

/// The responses hold each pattern's context and answers. The patterns of one context must be
/// consecutive. Missing values are not stored, because each group of error rates has indicators of
/// its own, which are missing in all other groups.
pub struct Responses {
    contexts: Vec<usize>,
    answers: Vec<Answer>,
    /// The answers of each pattern start at this position. A last entry says where they all end.
    starts: Vec<usize>,
}

impl Responses {
    /// Takes each pattern's context, and a column of values for each indicator.
    pub fn new(contexts: Vec<usize>, columns: &[Codes]) -> Self {
        let (count, mut starts) = (contexts.len(), vec![0; contexts.len() + 1]);
        for column in columns {
            (0..count).for_each(|row| starts[row + 1] += usize::from(column.get(row).is_some()));
        }
        (0..count).for_each(|row| starts[row + 1] += starts[row]);
        let (mut answers, mut next) = (vec![Answer::default(); starts[count]], starts.clone());
        for (column, indicator) in columns.iter().zip(0..) {
            for (row, level) in (0..count).filter_map(|row| Some((row, column.get(row)? as u32))) {
                answers[next[row]] = Answer { indicator, level };
                next[row] += 1;
            }
        }
        Self { contexts, answers, starts }
    }

    fn count(&self) -> usize {
        self.contexts.len()
    }

    /// Returns a pattern's answers, in the order of the indicators.
    fn answers(&self, pattern: usize) -> &[Answer] {
        &self.answers[self.starts[pattern]..self.starts[pattern + 1]]
    }

    fn select(&self, patterns: &[usize]) -> Self {
        let (mut answers, mut starts) = (Vec::new(), vec![0]);
        for &pattern in patterns {
            answers.extend_from_slice(self.answers(pattern));
            starts.push(answers.len());
        }
        let contexts = patterns.iter().map(|&pattern| self.contexts[pattern]).collect();
        Self { contexts, answers, starts }
    }

    /// Overwrites `indicators` with the inexact ones that occur in some `patterns`, in rising order.
    fn fill_inexact(&self, model: &Model, patterns: Range<usize>, indicators: &mut Vec<usize>) {
        let answers = &self.answers[self.starts[patterns.start]..self.starts[patterns.end]];
        indicators.clear();
        for indicator in answers.iter().map(|answer| answer.indicator()) {
            if let (Err(place), false) =
                (indicators.binary_search(&indicator), model.logits[indicator].is_empty())
            {
                indicators.insert(place, indicator);
            }
        }
    }

    /// Splits `patterns` into runs that share a context.
    fn runs(&self, patterns: Range<usize>) -> impl Iterator<Item = Range<usize>> {
        self.contexts[patterns.clone()].chunk_by(|a, b| a == b).scan(
            patterns.start,
            |start, run| {
                *start += run.len();
                Some(*start - run.len()..*start)
            },
        )
    }
}

#[cfg(test)]
mod tests;
