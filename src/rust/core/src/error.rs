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
    #[error("The rules leave some units only combinations of the targets that no respondent has.")]
    NoCompletion,
    #[error(
        "Some units know a later target and lack the earlier ones that it uses. Those have too many combinations to be drawn given the later one."
    )]
    TooManyCompletions,
    #[error("The table combines too many donated values of different formulas.")]
    TooManyOutcomes,
    #[error("There is no memory left for a further {0} MB.")]
    OutOfMemory(usize),
}

pub type Result<T> = std::result::Result<T, Error>;
