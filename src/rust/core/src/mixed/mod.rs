//! A logit model with crossed random effects, fitted without ever forming its Hessian.
//!
//! Every cell of some margins has an effect in each linear predictor, and each margin's effects have
//! a normal prior with a variance of their own. With rows X, the covariance W of their outcomes and
//! the priors' precisions P, the negative Hessian is H = X'WX + P. Tables that cross variables fill
//! a Cholesky factor of H in, so systems with H are solved by conjugate gradients. Time and memory
//! are then in proportion to the rows times the tables.
//!
//! Whatever would need the inverse of H comes from refitting simulated data. With effects u drawn
//! from their prior and noise e like the residuals, a fit gives H^-1 X'(WXu + e), and its error is
//! H^-1 (X'e - Pu).

mod dependence;
mod errors;
mod fit;
mod likelihood;
mod matrix;
mod nesting;
mod noise;
mod preconditioner;
mod probes;
mod search;
mod system;
mod terms;

pub use dependence::{Dependence, Unit};
pub use errors::{Errors, Simulation};
pub use fit::{Estimates, Solution, USUAL_ROUNDS};
pub use nesting::Nesting;

use likelihood::Likelihood;
use matrix::Matrix;

use crate::sparse::SparseRows;

/// These are the data of one regression. It has one linear predictor for two outcomes, of which the
/// second is the event, or else a predictor for every outcome.
pub struct Observations {
    /// Each row has these entries in the fixed columns.
    pub fixed: SparseRows,
    /// The fixed columns fall into this many groups of equal width, and each row uses only one.
    pub groups: usize,
    /// A flag says for each fixed column and predictor whether its coefficient may change.
    pub free: Vec<bool>,
    /// Each row lies in this cell of every table of the nesting that has no members.
    pub cells: Vec<u32>,
    /// If other tables have members, each row has the shares of its members in their cells. The shares
    /// add up to one in each table.
    pub shares: Option<SparseRows>,
    /// Each row has a weighted count of every outcome, which may include a pseudo-observation.
    pub counts: Vec<f64>,
    /// A flag says for each row and outcome whether it can occur.
    pub allowed: Option<Vec<bool>>,
    /// Each row has these linear predictors at the start.
    pub predictors: Vec<f64>,
    /// The units behind the counts are sorted by cluster, and within that by household.
    pub units: Vec<Unit>,
    /// Each predictor has a number below 2^16, from which its random draws follow.
    pub keys: Vec<usize>,
}

/// A regression that is ready to be fitted, or to have its errors simulated.
pub struct Mixed<'a> {
    /// This nesting has all cells, and that of the matrix only those with rows.
    nesting: &'a Nesting,
    matrix: Matrix,
    likelihood: Likelihood,
    groups: usize,
    free: Vec<bool>,
    units: Vec<Unit>,
    keys: Vec<usize>,
}

impl<'a> Mixed<'a> {
    pub fn new(nesting: &'a Nesting, observations: Observations) -> Self {
        let Observations {
            fixed,
            groups,
            free,
            cells,
            shares,
            counts,
            allowed,
            predictors,
            units,
            keys,
        } = observations;
        let matrix = Matrix::new(nesting, &fixed, cells, shares, keys.len());
        let likelihood = Likelihood::new(keys.len(), counts, allowed, predictors);
        Self { nesting, matrix, likelihood, groups, free, units, keys }
    }

    /// Returns a precision for every coefficient, from those by term and predictor. That of a fixed
    /// coefficient is zero.
    fn precisions(&self, by_term: &[f64]) -> Vec<f64> {
        let count = self.keys.len();
        let mut precisions = vec![0.0; self.free.len()];
        for (term, own) in self.matrix.nesting.terms.iter().zip(by_term.chunks(count)) {
            term.cells.clone().for_each(|_| precisions.extend(own));
        }
        precisions
    }
}

#[cfg(test)]
mod member_tests;
#[cfg(test)]
mod tests;
