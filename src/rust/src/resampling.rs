//! These routines read a sampling frame, and replicate statistics by the bootstrap or the
//! jackknife.

use vcensus_core::resampling::{
    Frame, LinearizedRows, Multipliers, Plan, Response, Scheme, Stage, standard_normals,
};

use crate::boundary::Session;
use crate::design::adjustments;
use crate::failure::Result;
use crate::record::Record;
use crate::value::{Value, fields};

pub fn frame<'r>(arguments: &Record<'r>) -> Result<Frame<'r>> {
    let record = arguments.record("frame")?;
    let response = |frame: &Record<'r>, name: &str| {
        let record = frame.record(name)?;
        Ok(Response { unit: record.codes("unit")?, deviation: record.reals("deviation")? })
    };
    Ok(Frame {
        psu: record.codes("psu")?,
        stratum: record.codes("stratum")?,
        copies: record.reals("copies")?,
        part: record.codes("part")?,
        adjustments: adjustments(&record.record("adjustments")?)?,
        response: record.optional("response", response)?,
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
/// the arguments have `deleted`, from the frame's response alone if they have a `seed`, and else from
/// the bootstrap that `plan` describes.
pub fn reweigh(
    arguments: &Record,
    session: &Session,
    frame: &Frame,
    statistic: impl Fn(&[f64]) -> Option<Vec<f64>> + Send + Sync,
) -> Result<Value> {
    let wanted = arguments.indices("wanted")?;
    let scheme = match arguments.optional("deleted", Record::codes)? {
        Some(group) => Scheme::Jackknife(group),
        None if arguments.has("seed") => Scheme::Response(arguments.seed()?),
        None => Scheme::Bootstrap(plan(arguments)?),
    };
    let replicated = session.run(|monitor| frame.reweigh(scheme, &wanted, monitor, statistic))?;
    Ok(fields! {
        replicates: Value::list(replicated.replicates),
        populations: Value::list(replicated.populations),
    })
}

pub fn multipliers(arguments: &Record, session: &Session) -> Result<Value> {
    reweigh(arguments, session, &frame(arguments)?, |multipliers| Some(multipliers.to_vec()))
}

pub fn design_multipliers<'r>(arguments: &Record<'r>) -> Result<Multipliers<'r>> {
    let record = arguments.record("multipliers")?;
    let stages = record.each("stages", |stage| {
        Ok(Stage {
            psu: stage.codes("psu")?,
            stratum: stage.codes("stratum")?,
            deviation: stage.reals("deviation")?,
            centring: stage.reals("centring")?,
        })
    })?;
    let root = record.optional("root", Record::reals)?.unwrap_or_default();
    let bootstrap = record.optional("frame", |record, _| Ok((frame(record)?, plan(record)?)))?;
    let calibrations = adjustments(&record.record("adjustments")?)?;
    Ok(Multipliers::new(
        (record.size("units")?, stages, root),
        calibrations,
        bootstrap,
        record.seed()?,
    ))
}

pub fn normals(arguments: &Record, _: &Session) -> Result<Value> {
    Ok(standard_normals(
        arguments.size("sources")?,
        arguments.size("replicates")?,
        arguments.seed()?,
    )?
    .into())
}

pub fn linearized(arguments: &Record, session: &Session) -> Result<Value> {
    let totals = arguments.record("totals")?;
    let rows = LinearizedRows {
        shared: arguments.unit_rows("shared")?,
        transform: arguments.optional("transform", Record::borrowed_rows)?,
        loadings: totals.borrowed_rows("loadings")?,
        direct: totals.unit_rows("direct")?,
        statistics: arguments.borrowed_rows("statistics")?,
    };
    let (multipliers, blocks) = (design_multipliers(arguments)?, arguments.size("blocks")?);
    session.run(|monitor| rows.errors(&multipliers, blocks, monitor).map(Value::from))
}
