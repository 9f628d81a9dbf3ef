//! Imputation of several categorical variables under edit rules and known totals (de Waal and
//! Daalmans, 2023).

mod bootstrap;
mod start;
mod sweep;

pub use bootstrap::PseudoFile;

use crate::edits::Edits;
use crate::patterns::{Records, UNKNOWN};
use crate::random::Stream;
use crate::regression::{ModelMatrix, Ridge};
use crate::rounding::Adjustment;
use crate::{Monitor, Result};

/// A replicate that starts from fitted models fits them again in this many of its last sweeps. The
/// first of those sees predictors that were drawn from the given models, so it takes a second.
const REFITTED_SWEEPS: usize = 2;

/// This describes a variable with missing values. Such variables are the first columns of the
/// records, in the order of `Method::variables`.
pub struct Variable<'a> {
    pub categories: usize,
    /// The model matrix reads each of its factors at the value that a record has in a predictor.
    pub matrix: ModelMatrix<'a>,
    /// Each factor of `matrix` is read from this column of the records.
    pub predictors: Vec<usize>,
    /// Where totals are known, they apply within groups. The pair holds the column that gives a
    /// record's group, and the number of groups.
    pub grouping: Option<(usize, usize)>,
}

pub struct Method<'a> {
    pub variables: Vec<Variable<'a>>,
    pub edits: Edits,
    pub adjustment: Adjustment,
    pub sweeps: usize,
}

/// The holes of a variable are the records in which it is missing.
pub struct Holes {
    /// The holes are listed by group. A variable without totals has a single group.
    groups: Vec<Vec<usize>>,
    /// To meet the totals, this many holes of each group must get each category.
    needed: Option<Vec<f64>>,
    is_hole: Vec<bool>,
}

/// This is the reason why the totals could not be met.
pub enum Unmet {
    /// In a group, more records are confined to the `crowded` categories than their totals allow.
    Alone { variable: usize, group: usize, crowded: Vec<bool> },
    /// Each variable's totals can be met, but no way was found to meet all.
    Together,
}

/// A history records how the imputation of one variable went.
#[derive(Default)]
pub struct History {
    /// Each sweep adds the number of values that it imputed in each category.
    pub counts: Vec<f64>,
    /// Each sweep adds the mean probability that the model gives to the imputed values.
    pub plausibility: Vec<f64>,
    /// These are the model's coefficients in the last sweep.
    pub coefficients: Vec<f64>,
    pub converged: bool,
    pub has_empty_cells: bool,
    /// A flag says for each column of the model matrix whether it is independent of the earlier
    /// ones.
    pub independent: Vec<bool>,
}

/// This says which models the sweeps begin with.
#[derive(Clone, Copy)]
pub enum Models<'a> {
    /// Every sweep fits the models. The last also checks them for empty cells and dependent columns,
    /// if they are `examined`.
    Unfitted { examined: bool },
    /// The early sweeps draw from these models, which spares most of the fitting.
    Fitted(&'a [Ridge]),
}

pub type Outcome = std::result::Result<Vec<History>, Unmet>;

impl Method<'_> {
    /// Lists the holes of every variable. For a variable with totals, `needed` says how many holes
    /// of each group must get each category.
    pub fn holes(&self, records: &Records, needed: Vec<Option<Vec<f64>>>) -> Vec<Holes> {
        let find = |(column, (variable, needed)): (usize, (&Variable, _))| {
            let is_hole: Vec<bool> =
                records.rows().map(|record| record[column] == UNKNOWN).collect();
            let mut groups = vec![Vec::new(); variable.grouping.map_or(1, |grouping| grouping.1)];
            for row in (0..records.count()).filter(|&row| is_hole[row]) {
                groups[variable.group_of(records.row(row))].push(row);
            }
            Holes { groups, needed, is_hole }
        };
        self.variables.iter().zip(needed).enumerate().map(find).collect()
    }

    /// Fills in the records, each of which must be completable.
    pub fn impute(
        &self,
        records: &mut Records,
        holes: &[Holes],
        models: Models,
        stream: &mut Stream,
        monitor: &Monitor,
    ) -> Result<Outcome> {
        if let Some(unmet) = start::fill(self, records, holes, stream, monitor)? {
            return Ok(Err(unmet));
        }
        let imputer = |(column, holes): (usize, _)| {
            let model = match models {
                Models::Unfitted { .. } => self.variables[column].unfitted_model(),
                Models::Fitted(models) => Ridge::clone(&models[column]),
            };
            sweep::Imputer::new(self, column, holes, model)
        };
        let mut imputers: Vec<_> = holes.iter().enumerate().map(imputer).collect();
        for left in (0..self.sweeps).rev() {
            for imputer in &mut imputers {
                match models {
                    Models::Unfitted { examined } => {
                        imputer.fit(records, examined && left == 0, monitor)?;
                    }
                    Models::Fitted(_) if left < REFITTED_SWEEPS => {
                        imputer.fit(records, false, monitor)?;
                    }
                    Models::Fitted(_) => {}
                }
                imputer.draw(records, stream, monitor)?;
                monitor.step()?;
            }
        }
        Ok(Ok(imputers.into_iter().map(|imputer| imputer.history).collect()))
    }

    /// Fits one variable's model to the `completed` records. Returns its probabilities for those in
    /// which the variable was `observed`, record after record.
    pub fn fitted(
        &self,
        observed: &Records,
        completed: &Records,
        column: usize,
        monitor: &Monitor,
    ) -> Result<Vec<f64>> {
        let holes = self.holes(observed, vec![None; self.variables.len()]);
        let model = self.variables[column].unfitted_model();
        sweep::Imputer::new(self, column, &holes[column], model).fitted(completed, monitor)
    }

    /// Returns the number of steps that one imputation reports to its monitor.
    pub fn steps(&self) -> usize {
        self.sweeps * self.variables.len()
    }
}

impl Variable<'_> {
    fn unfitted_model(&self) -> Ridge {
        Ridge::new(self.matrix.width(), self.categories)
    }

    fn group_of(&self, record: &[u32]) -> usize {
        self.grouping.map_or(0, |(column, _)| record[column] as usize)
    }
}

impl Holes {
    fn rows(&self) -> impl Iterator<Item = usize> + '_ {
        self.groups.iter().flatten().copied()
    }
}

#[cfg(test)]
mod tests;
