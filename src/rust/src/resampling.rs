//! These routines read a sampling frame, and replicate statistics by the bootstrap or the
//! jackknife.

use vcensus_core::resampling::{Frame, Plan, Scheme};

use crate::boundary::Session;
use crate::design::adjustments;
use crate::failure::Result;
use crate::record::Record;
use crate::value::{Value, fields};

pub fn frame<'r>(arguments: &Record<'r>) -> Result<Frame<'r>> {
    let record = arguments.record("frame")?;
    Ok(Frame {
        psu: record.codes("psu")?,
        stratum: record.codes("stratum")?,
        copies: record.reals("copies")?,
        part: record.codes("part")?,
        adjustments: adjustments(&record.record("adjustments")?)?,
    })
}

pub fn plan(arguments: &Record) -> Result<Plan> {
    let record = arguments.record("plan")?;
    Ok(Plan {
        populations: record.size("populations")?,
        replicates: record.size("replicates")?,
        seed: record.seed()?,
    })
}

/// Evaluates a statistic on the `wanted` replicates of the `frame`. They come from the jackknife if
/// the arguments have `deleted`, and else from the bootstrap that `plan` describes.
pub fn reweigh(
    arguments: &Record,
    session: &Session,
    statistic: impl Fn(&[f64]) -> Option<Vec<f64>> + Send + Sync,
) -> Result<Value> {
    let (frame, wanted) = (frame(arguments)?, arguments.indices("wanted")?);
    let scheme = match arguments.optional("deleted", Record::codes)? {
        Some(group) => Scheme::Jackknife(group),
        None => Scheme::Bootstrap(plan(arguments)?),
    };
    let replicated = session.run(|monitor| frame.reweigh(scheme, &wanted, monitor, statistic))?;
    Ok(fields! {
        replicates: Value::list(replicated.replicates),
        populations: Value::list(replicated.populations),
    })
}

pub fn multipliers(arguments: &Record, session: &Session) -> Result<Value> {
    reweigh(arguments, session, |multipliers| Some(multipliers.to_vec()))
}
