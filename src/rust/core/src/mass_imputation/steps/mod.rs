//! Mass imputation in steps, each of which imputes by a regression or from donors.
//!
//! A step may use the values of earlier steps, which are its parents. A kind is a set of a step's
//! values that no later model, rule or declared table tells apart.
//! A profile holds the units that have the same known covariates
//! and the same known kinds. A completion is one way to give a profile the kinds that it lacks.
//!
//! Draws, expected totals and their errors are all sums over completions. A profile lists all its
//! completions where they are few, and else a random sample of them. The cost therefore grows with
//! the sum of the steps' kinds, and not with their product.
//!
//! In a fit of persons, some steps may be their households'. Those come first, and each member has the
//! chances of its household.

mod chances;
mod changes;
mod completions;
mod draws;
mod errors;
mod households;
mod outcomes;
mod parameters;
mod pools;
mod sums;
mod tables;

pub use draws::{Reachable, StepChances, reachable, step_chances};
pub use errors::{Estimand, Replicated, Replication, Residuals};
pub use parameters::StepErrors;
pub use pools::{Donors, Pools};
pub use sums::{TableSums, table_sums};
pub use tables::{Population, StepValues, Table, Tables};

use super::Specification;
use crate::patterns::Codes;
use crate::regression::ModelMatrix;
use crate::sparse::BorrowedRows;

pub struct Step<'a> {
    pub kinds: usize,
    /// These are the numbers of the earlier steps that this one uses.
    pub parents: Vec<usize>,
    /// The first lookup serves the variables that use no parent.
    pub lookups: Vec<Lookup<'a>>,
    /// Each factor of the model's terms is read through this lookup.
    pub factor_lookups: Vec<usize>,
    /// The rule group and the donor class are read through the lookup with this number.
    pub rule_group_lookup: usize,
    pub rules: Option<Rules<'a>>,
    /// A step that does not apply to all units has this kind for the others. Its value is the last one.
    pub absent: Option<usize>,
    /// Where that depends on the parents, this lookup finds a pattern only if the step applies.
    pub applies: Option<Lookup<'a>>,
    /// Says whether all members of a household share one draw.
    pub is_shared: bool,
    pub method: Method<'a>,
}

/// A model stores its variables by pattern, but only for some of the combinations of covariates that
/// can arise. A lookup finds a pattern in which one variable has the right value.
pub struct Lookup<'a> {
    /// Each pattern of the step's known covariates has this code in those that the variable uses.
    pub known: Option<Codes<'a>>,
    pub parents: Vec<usize>,
    /// This has a pattern for every combination of that code and the parents' kinds, the first of which
    /// changes fastest. It is missing where the model cannot predict. A step without parents has
    /// `None`, since its model has the patterns of the units themselves.
    pub pattern: Option<Codes<'a>>,
}

pub struct Rules<'a> {
    /// Each pattern uses this row of `allowed`, which has a flag for every kind.
    pub rule_group: Codes<'a>,
    pub allowed: Vec<bool>,
}

pub enum Method<'a> {
    Regression(Box<Regression<'a>>),
    Donors(Box<Pools<'a>>),
}

pub struct Regression<'a> {
    pub specification: Specification<'a>,
    pub coefficients: &'a [f64],
    /// Each variable of the random effects is read through this lookup.
    pub effect_lookups: Vec<usize>,
    /// A flag says for each group whether it has too few respondents for its coefficients.
    pub thin: Vec<bool>,
}

/// Predictive mean matching splits each donor class into bins of the predictions.
pub struct Matching<'a> {
    pub matrix: ModelMatrix<'a>,
    /// Where a pattern stands for units with different covariates, this has their mean row instead.
    pub rows: Option<BorrowedRows<'a>>,
    pub coefficients: &'a [f64],
    /// The bins of each donor class begin here, and a last number says where the last bins end.
    pub starts: &'a [i32],
    /// Each bin takes the predictions below this one.
    pub upper: &'a [f64],
    /// In each donor class, the donors' predictions run from the `lowest` to the `highest`.
    pub lowest: &'a [f64],
    pub highest: &'a [f64],
    /// Each pool has the mean of its donors' rows of the model matrix.
    pub mean_rows: BorrowedRows<'a>,
}

pub struct Profiles<'a> {
    /// In every step, each profile has a pattern of the known covariates.
    pub patterns: Vec<Codes<'a>>,
    /// It also has a kind, which is missing where the step must be imputed.
    pub kinds: Vec<Codes<'a>>,
    /// A profile with too many completions draws this number of them.
    pub draws: &'a [f64],
}

impl Profiles<'_> {
    fn count(&self) -> usize {
        self.draws.len()
    }
}

#[cfg(test)]
mod tests;
