//! Assigning units to categories with known totals: whether it can be done, with which
//! probabilities, and the draw itself. Matrices are stored row after row.

mod adjustment;
mod allocation;
mod balanced;
mod controlled;

pub use adjustment::{Adjustment, Refusal, adjust};
pub use allocation::Allocation;
pub use balanced::{Balancer, Cells, Presence};
pub use controlled::round_controlled;
