//! These routines read edit rules, check records against them and derive implied rules.

use rayon::prelude::*;
use vcensus_core::edits::Edits;

use crate::boundary::Session;
use crate::failure::Result;
use crate::patterns::records;
use crate::record::Record;
use crate::value::{Value, fields};

pub fn edits(arguments: &Record) -> Result<Edits> {
    let record = arguments.record("edits")?;
    let levels: Vec<usize> =
        record.integers("levels")?.iter().map(|&count| count as usize).collect();
    Ok(Edits::new(
        &levels,
        record.indices("columns")?,
        record.size("count")?,
        &record.flags("failing")?,
    ))
}

pub fn completable(arguments: &Record, session: &Session) -> Result<Value> {
    let (edits, records) = (edits(arguments)?, records(arguments)?);
    session.run(|monitor| {
        let check = |row| monitor.check().and_then(|()| edits.is_completable(records.row(row)));
        (0..records.count())
            .into_par_iter()
            .map(check)
            .collect::<vcensus_core::Result<Vec<bool>>>()
            .map(Value::from)
    })
}

pub fn implied(arguments: &Record, session: &Session) -> Result<Value> {
    let (edits, variables) = (edits(arguments)?, arguments.indices("eliminate")?);
    let implied = session.run(|monitor| edits.eliminate(&variables, monitor))?;
    Ok(fields! { count: implied.count() as f64, failing: implied.failing() })
}
