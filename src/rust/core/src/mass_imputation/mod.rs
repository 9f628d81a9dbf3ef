//! Mass imputation of a categorical variable, and its variances (Scholtus and Daalmans, 2020).

mod balanced;
mod bootstrap;
mod double_sum;
mod draw;
mod effects;
mod estimator;
mod fit;
mod gradient;
mod linearization;
mod model;
mod moments;
mod pass;
mod propagation;
mod records;
mod replicates;
mod scatter;
pub mod steps;
mod support;
mod table;

pub use balanced::{Balance, balance_counts, balance_units};
pub use bootstrap::{Bootstrap, Replicate};
pub use draw::{Chances, Donors, draw_counts, draw_units};
pub use effects::{EffectEstimates, Effects};
pub use fit::{Fit, fit};
pub use linearization::{Estimand, Linearization, Request, TotalSums, linearize};
pub use model::{Family, Model, Restrictions, Specification};
pub use moments::{Moments, Statistics, moments};
pub use propagation::{CellErrors, CellSums, Propagation, Source};
pub use records::MergedRecords;
pub use replicates::{Block, FittedEffects, Replicates};
pub use scatter::Scatter;
pub use table::{Tally, tally};

use crate::patterns::{Amounts, Codes, Column, Patterns};
use crate::sparse::{SparseRows, UnitRows};

pub struct Population<'a> {
    pub pattern: Codes<'a>,
    /// A row's category is known from the register or the survey, and is missing if it must be
    /// imputed. The categories of the model come first, then any that no respondent has.
    pub known: Codes<'a>,
    /// Each row stands for this many units.
    pub count: Amounts<'a>,
}

/// The respondents are the sampled units outside the register whose category was observed.
pub struct Respondents<'a> {
    /// Each respondent has this place in the whole sample.
    pub unit: Codes<'a>,
    /// Each respondent has this row in the population.
    pub row: Codes<'a>,
    /// The weights add up to the size of the population outside the register.
    pub weight: &'a [f64],
    /// These factors shift weight to where there was more nonresponse, and keep the sum of the
    /// weights.
    pub uplift: Amounts<'a>,
}

impl Respondents<'_> {
    fn count(&self) -> usize {
        self.weight.len()
    }

    /// Returns how many units a respondent stands for.
    fn represented(&self, respondent: usize) -> f64 {
        self.weight[respondent] * self.uplift.at(respondent)
    }

    /// Sorts respondents into groups that agree on some columns of the population.
    fn alike_groups(&self, codes: &[Codes], amounts: &[Amounts]) -> Patterns {
        let rows = || (0..self.count()).map(|respondent| self.row.at(respondent));
        let whole: Vec<Vec<i32>> =
            codes.iter().map(|c| rows().map(|row| c.codes[row]).collect()).collect();
        let real: Vec<Vec<f64>> = amounts
            .iter()
            .filter_map(|a| a.0)
            .map(|a| rows().map(|row| a[row]).collect())
            .collect();
        let columns: Vec<Column> = whole
            .iter()
            .map(|c| Column::Whole(c))
            .chain(real.iter().map(|c| Column::Real(c)))
            .collect();
        Patterns::of(&columns, self.count())
    }

    /// Returns the population row of the first respondent in each group.
    fn group_rows(&self, groups: &Patterns) -> Vec<usize> {
        groups.first.iter().map(|&respondent| self.row.at(respondent as usize)).collect()
    }

    /// Makes a row for every unit of the whole sample. A respondent gets the row of its group times
    /// `scale(respondent)`, and any other unit an empty row.
    fn spread(
        &self,
        rows: SparseRows,
        groups: &Patterns,
        scale: impl Fn(usize) -> f64,
    ) -> UnitRows {
        let units = self.unit.levels;
        let mut spread = UnitRows { rows, pattern: vec![0; units], scale: vec![0.0; units] };
        for respondent in 0..self.count() {
            let unit = self.unit.at(respondent);
            spread.pattern[unit] = groups.as_codes().at(respondent) as u32;
            spread.scale[unit] = scale(respondent);
        }
        spread
    }
}

#[cfg(test)]
mod fixture;
#[cfg(test)]
mod tests;
