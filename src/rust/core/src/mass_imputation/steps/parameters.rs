//! The errors of one step's parameters in a block of replicates.

use super::pools::{PoolErrors, Shares};
use super::tables::Tables;
use super::{Method, Step};
use crate::Result;
use crate::lanes::{Lanes, Value, vectorized};
use crate::mass_imputation::Block;
use crate::memory::filled;
use crate::sparse::{BorrowedRows, UnitRows};

/// This says where the errors of a step's coefficients come from.
pub enum StepErrors<'a> {
    /// The step has no coefficients, or they count as given.
    None,
    /// They are the `inverse` information times the change in the sum of the respondents' `scores`.
    Design { scores: UnitRows, inverse: BorrowedRows<'a> },
    /// A model with random effects has simulated them.
    Simulated(Vec<Block<'a>>),
}

#[derive(Default)]
pub(super) struct Parameters {
    /// The errors of the coefficients come by column, and then by stage. They are empty if all are zero.
    coefficients: Vec<Lanes>,
    pub pools: PoolErrors,
    /// In matching, each pool has the error in its donors' mean prediction.
    pub mean_predictions: Vec<Lanes>,
}

impl Parameters {
    /// Returns about how many parameters all steps have.
    pub fn count(tables: &Tables) -> usize {
        let of_step = |(step, shares): (&Step, &Option<Shares>)| match &step.method {
            Method::Regression(regression) => regression.coefficients.len(),
            Method::Donors(_) => 3 * shares.as_ref().map_or(0, |own| own.shares.len()),
        };
        tables.steps.iter().zip(&tables.shares).map(of_step).sum()
    }

    /// The block has this `number`, and these relative `changes` in the weights of the sampled units.
    pub fn new(
        tables: &Tables,
        step: usize,
        source: &StepErrors,
        (number, changes): (usize, &[Lanes]),
    ) -> Result<Self> {
        let method = &tables.steps[step].method;
        let coefficients = match (source, method) {
            (StepErrors::Design { scores, inverse }, _) => {
                inverse.times_lanes(&scores.column_sums(changes))
            }
            (StepErrors::Simulated(blocks), Method::Regression(regression)) => {
                let mut errors = filled(Lanes::default(), regression.coefficients.len())?;
                blocks[number].unpack(&regression.specification, &mut errors);
                errors
            }
            _ => Vec::new(),
        };
        let narrowed = |errors: &[Lanes<f64>]| errors.iter().map(|own| own.narrowed()).collect();
        let mut parameters = Self { coefficients: narrowed(&coefficients), ..Self::default() };
        if let (Method::Donors(pools), Some(shares)) = (method, &tables.shares[step]) {
            parameters.pools = vectorized(
                #[inline(always)]
                || pools.errors(changes, shares, tables.value_count()),
            );
            if let Some(matching) = &pools.matching {
                parameters.mean_predictions =
                    narrowed(&matching.mean_rows.times_lanes(&coefficients));
            }
        }
        Ok(parameters)
    }

    /// Overwrites `predictors` with the errors of a `row` of the model matrix in so many `stages`.
    #[inline(always)]
    pub fn predictors(&self, row: &[(usize, f64)], stages: usize, predictors: &mut Vec<Lanes>) {
        predictors.clear();
        predictors.resize(stages, Lanes::default());
        if self.coefficients.is_empty() {
            return;
        }
        for &(column, x) in row {
            for (sum, error) in predictors.iter_mut().zip(&self.coefficients[column * stages..]) {
                *sum += error.times(x);
            }
        }
    }
}
