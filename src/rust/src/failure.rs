//! The ways in which a call from R can fail.

use vcensus_core::Error;

#[derive(Debug, thiserror::Error)]
pub enum Failure {
    #[error(transparent)]
    Core(#[from] Error),
    #[error("{0}")]
    Threads(#[from] rayon::ThreadPoolBuildError),
    #[error("{0}")]
    Internal(String),
}

pub type Result<T> = std::result::Result<T, Failure>;

impl Failure {
    /// Names the cause, which R turns into a condition class.
    pub fn cause(&self) -> &'static str {
        match self {
            Self::Core(Error::Cancelled) => "interrupt",
            Self::Core(Error::NoConvergence) => "convergence",
            Self::Core(Error::HardEdits | Error::TooManyEdits) => "size",
            Self::Threads(_) => "threads",
            Self::Internal(_) => "internal",
        }
    }
}
