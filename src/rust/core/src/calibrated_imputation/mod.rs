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

/// A variable with missing values. The first columns of the records are these variables, in order.
pub struct Variable<'a> {
    pub categories: usize,
    /// Its model, whose factors are indexed by the values of some columns.
    pub matrix: ModelMatrix<'a>,
    /// Those columns, factor after factor.
    pub predictors: Vec<usize>,
    /// If its totals are known: the column with the groups to which they apply, and their number.
    pub grouping: Option<(usize, usize)>,
}

pub struct Method<'a> {
    pub variables: Vec<Variable<'a>>,
    pub edits: Edits,
    pub adjustment: Adjustment,
    pub sweeps: usize,
}

/// The records in which a variable is missing.
pub struct Holes {
    /// By group; all in one where totals are not known.
    groups: Vec<Vec<usize>>,
    /// For each group and category, how many of them must get it.
    needed: Option<Vec<f64>>,
    is_hole: Vec<bool>,
}

/// Why totals could not be met.
pub enum Unmet {
    /// In a group, more records are confined to the `crowded` categories than their totals allow.
    Alone { variable: usize, group: usize, crowded: Vec<bool> },
    /// Each variable's totals can be met, but no way was found to meet all.
    Together,
}

/// How the imputation of a variable went.
#[derive(Default)]
pub struct History {
    /// For each sweep and category, the number imputed.
    pub counts: Vec<f64>,
    /// For each sweep, the mean probability that the model gives to the imputed values.
    pub plausibility: Vec<f64>,
    pub converged: bool,
    pub has_empty_cells: bool,
    /// For each column of the model, whether it is independent of the earlier ones.
    pub independent: Vec<bool>,
}

pub type Outcome = std::result::Result<Vec<History>, Unmet>;

impl Method<'_> {
    /// Finds the unknown values, with the counts that are `needed` for each variable with totals.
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
    /// looks for weak points of its models.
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

    /// The steps that one imputation reports to its monitor.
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
