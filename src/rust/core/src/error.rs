/// Why a computation stopped. Faults in the user's data come back as results, not as errors, so
/// that the caller can describe them in the user's own labels.
#[derive(Debug, PartialEq, thiserror::Error)]
pub enum Error {
    #[error("The computation was interrupted.")]
    Cancelled,
    #[error("The model did not converge, even with a penalty.")]
    NoConvergence,
}

pub type Result<T> = std::result::Result<T, Error>;
