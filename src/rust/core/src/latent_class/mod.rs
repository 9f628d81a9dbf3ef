//! Latent class models for several variables at once, and multiple imputation from them
//! (Boeschoten and others, 2022).
//!
//! A pattern is a combination of indicator values in a context, and a context is a combination of
//! covariates. Joint classes are numbered with the first latent variable changing fastest.

mod fit;
mod impute;
mod information;
mod likelihood;
mod model;

pub use fit::{Fit, Options, Resamples, fit, refit_resamples};
pub use impute::{Imputation, posteriors};
pub use model::Model;

use crate::patterns::{Codes, Records};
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

/// The responses hold each pattern's context and indicator values. The patterns of one context must
/// be consecutive.
pub struct Responses {
    pub contexts: Vec<usize>,
    pub values: Records,
}

impl Responses {
    fn count(&self) -> usize {
        self.contexts.len()
    }

    fn select(&self, patterns: &[usize]) -> Self {
        Self {
            contexts: patterns.iter().map(|&pattern| self.contexts[pattern]).collect(),
            values: self.values.select(patterns),
        }
    }

    /// Splits `patterns` into runs that share a context.
    fn runs(
        &self,
        patterns: std::ops::Range<usize>,
    ) -> impl Iterator<Item = std::ops::Range<usize>> {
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
