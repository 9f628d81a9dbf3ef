use crate::edits::{MAX_IMPLIED, MAX_SEARCH};

/// An error says why a computation stopped. Faults in the user's data come back as results, not as
/// errors, so that the caller can describe them in the user's own labels.
#[derive(Debug, PartialEq, thiserror::Error)]
pub enum Error {
    #[error("The computation was interrupted.")]
    Cancelled,
    #[error("The model did not converge, even with a penalty.")]
    NoConvergence,
    #[error(
        "The rules are too tangled: a search of {MAX_SEARCH} steps did not settle whether a record can pass them."
    )]
    HardEdits,
    #[error("The elimination gives more than {MAX_IMPLIED} implied rules, which is the limit.")]
    TooManyEdits,
}

pub type Result<T> = std::result::Result<T, Error>;
