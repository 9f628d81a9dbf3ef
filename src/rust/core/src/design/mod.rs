//! Design variances of many weighted totals at once.
//!
//! A statistic's weighted contribution from a unit is a low-rank part plus a sparse one:
//! `shared row . loadings + direct entry`. Calibration only adds columns to the shared rows, so no
//! matrix of units by statistics is ever needed.

mod basis;
mod covariance;
mod direct;
mod linearized;
mod transform;

pub use basis::{Basis, Moments};
pub use covariance::Covariances;
pub use linearized::Linearized;
pub use transform::Transform;

use crate::patterns::Codes;
use crate::sparse::UnitRows;

/// A partition is one sum of squares in a variance: each group of units adds its factor times its
/// squared total. A stage of sampling has two, one for its sampling units and a negative one for
/// their strata.
pub struct Partition<'a> {
    /// The groups are `None` where every unit is a group of its own.
    pub groups: Option<Codes<'a>>,
    pub factors: &'a [f64],
}

/// An adjustment is one calibration of the weights. It replaces contributions z by `z - B (A'B)^-1
/// A' z`, where the rows of B are `outer` and those of A are the same rows with the factors
/// `inner`.
pub struct Adjustment<'a> {
    pub outer: UnitRows,
    pub inner: &'a [f64],
}

/// These are all calibrations of a design.
#[derive(Default)]
pub struct Adjustments<'a> {
    pub steps: Vec<Adjustment<'a>>,
    /// The steps apply in this order, in which raking repeats them.
    pub order: Vec<usize>,
}

#[derive(Default)]
pub struct Design<'a> {
    pub partitions: Vec<Partition<'a>>,
    pub adjustments: Adjustments<'a>,
}

#[cfg(test)]
mod tests;
