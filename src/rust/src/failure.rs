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
            Self::Core(Error::NoCompletion) => "edits",
            Self::Core(_) => "size",
            Self::Threads(_) => "threads",
            Self::Internal(_) => "internal",
        }
    }

    /// Says what the user can do about it.
    pub fn remedy(&self) -> &'static str {
        match self {
            Self::Core(Error::Cancelled) => "",
            Self::Core(Error::NoConvergence) => "Use a simpler model.",
            Self::Core(Error::HardEdits | Error::TooManyEdits) => {
                "Use fewer rules, or rules on fewer variables."
            }
            Self::Core(Error::NoCompletion) => {
                "Fill those values in, so that they count as part of the register."
            }
            Self::Core(Error::TooManyCompletions) => {
                "Put the targets that have a register first, or leave some earlier targets out of their formulas."
            }
            Self::Core(Error::TooManyOutcomes) => {
                "Round those values, or take them from one donor."
            }
            Self::Core(Error::OutOfMemory(_)) => {
                "Use fewer variables or levels, or make fewer tables in one call."
            }
            Self::Threads(_) => "Lower `options(vcensus.threads)`.",
            Self::Internal(_) => "This is a bug in vcensus, unless the object was changed by hand.",
        }
    }
}
