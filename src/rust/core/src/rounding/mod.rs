//! Assigning units to categories with known totals: whether it can be done, with which
//! probabilities, and the draw itself. Matrices are stored row after row.

mod adjustment;
mod allocation;
mod controlled;

pub use adjustment::{Adjustment, Refusal, adjust};
pub use allocation::Allocation;
pub use controlled::round_controlled;
