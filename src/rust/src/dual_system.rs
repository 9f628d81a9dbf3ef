//! These routines compute the coverage ratios of dual-system estimation, and their replicates.

use vcensus_core::dual_system::Captures;
use vcensus_core::patterns::Amounts;

use crate::boundary::Session;
use crate::failure::Result;
use crate::record::Record;
use crate::resampling::{frame, reweigh};
use crate::value::Value;

fn captures<'r>(arguments: &Record<'r>) -> Result<Captures<'r>> {
    let record = arguments.record("captures")?;
    Ok(Captures {
        post_stratum: record.codes("class")?,
        weight: record.reals("weight")?,
        census: record.reals("census")?,
        population: record.reals("population")?,
    })
}

pub fn ratios(arguments: &Record, _: &Session) -> Result<Value> {
    Ok(captures(arguments)?.ratios(Amounts(None)).into())
}

pub fn replicate_ratios(arguments: &Record, session: &Session) -> Result<Value> {
    let captures = captures(arguments)?;
    reweigh(arguments, session, &frame(arguments)?, |multipliers| {
        Some(captures.ratios(Amounts(Some(multipliers))))
    })
}
