//! These routines read a survey design and compute the covariances of linearised statistics.

use vcensus_core::design::{
    Adjustment, Adjustments, Basis, Covariances, Design, Linearized, Moments, Partition, Transform,
};

use crate::boundary::Session;
use crate::failure::Result;
use crate::record::Record;
use crate::value::{Value, fields};

pub fn adjustments<'r>(record: &Record<'r>) -> Result<Adjustments<'r>> {
    let step = |step: &Record<'r>| {
        Ok(Adjustment { outer: step.unit_rows("outer")?, inner: step.reals("inner")? })
    };
    Ok(Adjustments { steps: record.each("steps", step)?, order: record.indices("order")? })
}

fn design<'r>(record: &Record<'r>) -> Result<Design<'r>> {
    let partition = |part: &Record<'r>| {
        Ok(Partition {
            groups: part.optional("groups", Record::codes)?,
            factors: part.reals("factors")?,
        })
    };
    Ok(Design {
        partitions: record.each("partitions", partition)?,
        adjustments: adjustments(&record.record("adjustments")?)?,
    })
}

fn linearized(record: &Record) -> Result<Linearized> {
    Ok(Linearized {
        loadings: record.sparse_rows("loadings")?,
        direct: record.unit_rows("direct")?,
        extra: record.sparse_rows("extra")?,
    })
}

pub fn moments(arguments: &Record, session: &Session) -> Result<Value> {
    let (design, shared) = (design(&arguments.record("design")?)?, arguments.unit_rows("shared")?);
    let moments = session.run(|monitor| Basis::new(&design, &shared).moments(monitor))?;
    Ok(fields! { gram: moments.gram.into_owned(), projections: moments.projections })
}

pub fn transform(arguments: &Record, session: &Session) -> Result<Value> {
    let (gram, transform) = (arguments.reals("gram")?, arguments.sparse_rows("transform")?);
    session.run(|_| Ok(Transform::new(&transform).of_gram(gram).into()))
}

/// Returns the covariances of the given pairs of statistics, or their whole matrix if no pairs are
/// given.
pub fn covariances(arguments: &Record, session: &Session) -> Result<Value> {
    let (design, shared) = (design(&arguments.record("design")?)?, arguments.unit_rows("shared")?);
    let stored = arguments.record("moments")?;
    let moments = Moments {
        gram: stored.reals("gram")?.into(),
        projections: stored.reals("projections")?.to_vec(),
        transform: stored.optional("transform", Record::sparse_rows)?.as_ref().map(Transform::new),
    };
    let (totals, statistics) =
        (linearized(&arguments.record("totals")?)?, arguments.sparse_rows("statistics")?);
    let pairs: Option<Vec<(usize, usize)>> = match arguments.optional("pairs", Record::record)? {
        Some(pairs) => {
            Some(pairs.indices("first")?.into_iter().zip(pairs.indices("second")?).collect())
        }
        None => None,
    };
    session.run(|monitor| {
        let basis = Basis::new(&design, &shared);
        let covariances = Covariances::new(&basis, &moments, &totals, &statistics);
        match &pairs {
            Some(pairs) => covariances.of_pairs(pairs, monitor).map(Value::from),
            None => covariances.matrix(monitor).map(Value::from),
        }
    })
}

pub fn contributions(arguments: &Record, session: &Session) -> Result<Value> {
    let (shared, totals) =
        (arguments.unit_rows("shared")?, linearized(&arguments.record("totals")?)?);
    let statistics = arguments.sparse_rows("statistics")?;
    let transform = arguments.optional("transform", Record::sparse_rows)?;
    let transform = transform.as_ref().map(Transform::new);
    session.run(|_| Ok(totals.contributions((&shared, transform.as_ref()), &statistics).into()))
}
