//! The computing core of vcensus. It knows nothing of R.
//!
//! Methods are built from blocks and never use each other. Work runs on the caller's rayon pool.
//! Random streams and the order of sums are tied to the data, not to threads, so the size of the
//! pool never changes a result.

// Foundations
pub mod ascent;
mod error;
pub mod lanes;
pub mod linalg;
mod memory;
mod monitor;
pub mod random;
pub mod sparse;
mod tasks;
#[cfg(test)]
mod testing;

// Building blocks
pub mod calibration;
pub mod design;
pub mod edits;
pub mod lack_of_fit;
pub mod mixed;
pub mod patterns;
pub mod regression;
pub mod resampling;
pub mod rounding;

// Methods
pub mod calibrated_imputation;
pub mod coverage_adjustment;
pub mod dual_system;
pub mod latent_class;
pub mod mass_imputation;
pub mod weighting;

pub use error::{Error, Result};
pub use monitor::Monitor;
