//! Imputation of several categorical variables under edit rules and known totals (de Waal and
//! Daalmans, 2023).

mod bootstrap;
mod start;
mod sweep;

pub use bootstrap::PseudoFile;

use crate::edits::Edits;
use crate::patterns::{Records, UNKNOWN};
use crate::random::Stream;
use crate::regression::ModelMatrix;
use crate::rounding::Adjustment;
use crate::{Monitor, Result};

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
    pub converged: bool,
    pub has_empty_cells: bool,
    /// A flag says for each column of the model matrix whether it is independent of the earlier
    /// ones.
    pub independent: Vec<bool>,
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

    /// Fills in the records, each of which must be completable. With `examine`, the last sweep also
    /// checks its models for empty cells and dependent columns.
    pub fn impute(
        &self,
        records: &mut Records,
        holes: &[Holes],
        examine: bool,
        stream: &mut Stream,
        monitor: &Monitor,
    ) -> Result<Outcome> {
        if let Some(unmet) = start::fill(self, records, holes, stream, monitor)? {
            return Ok(Err(unmet));
        }
        let mut imputers: Vec<_> = holes
            .iter()
            .enumerate()
            .map(|(column, holes)| sweep::Imputer::new(self, column, holes))
            .collect();
        for sweep in 1..=self.sweeps {
            for imputer in &mut imputers {
                imputer.impute(records, examine && sweep == self.sweeps, stream, monitor)?;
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
        sweep::Imputer::new(self, column, &holes[column]).fitted(completed, monitor)
    }

    /// Returns the number of steps that one imputation reports to its monitor.
    pub fn steps(&self) -> usize {
        self.sweeps * self.variables.len()
    }
}

impl Variable<'_> {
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
