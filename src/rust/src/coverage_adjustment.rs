//! These routines copy and remove units so that a file meets estimated counts, and give its errors.

use vcensus_core::coverage_adjustment::{self, Adjustment, Cells, Table, Units};

use crate::boundary::Session;
use crate::failure::Result;
use crate::record::Record;
use crate::value::Value;

fn units<'r>(arguments: &Record<'r>) -> Result<Units<'r>> {
    Ok(Units {
        composition: arguments.codes("composition")?,
        members: arguments.borrowed_rows("members")?,
    })
}

fn cells(arguments: &Record, name: &str) -> Result<Cells> {
    Ok(Cells::new(&arguments.each(name, Record::as_codes)?))
}

pub fn rake(arguments: &Record, session: &Session) -> Result<Value> {
    let (units, cells) = (units(arguments)?, cells(arguments, "margins")?);
    let (start, estimates) = (arguments.reals("start")?, arguments.reals("estimates")?);
    let rake = |monitor: &_| coverage_adjustment::rake(units, start, &cells, estimates, monitor);
    Ok(session.run(rake)?.into())
}

pub fn round(arguments: &Record, session: &Session) -> Result<Value> {
    let (units, cells) = (units(arguments)?, cells(arguments, "margins")?);
    let (raked, seed) = (arguments.reals("raked")?, arguments.seed()?);
    let weights = arguments.integers("weights")?.iter().map(|&weight| weight as i16).collect();
    let multiplicities = session.run(|monitor| {
        coverage_adjustment::round_multiplicities(units, raked, &cells, weights, seed, monitor)
    })?;
    Ok(multiplicities.into())
}

pub fn keep(arguments: &Record, session: &Session) -> Result<Value> {
    let (units, cells) = (units(arguments)?, cells(arguments, "margins")?);
    let (multiplicities, kept) = (arguments.integers("multiplicities")?, arguments.flags("kept")?);
    let seed = arguments.seed()?;
    let multiplicities = session.run(|monitor| {
        coverage_adjustment::keep_units(units, multiplicities, &kept, &cells, seed, monitor)
    })?;
    Ok(multiplicities.into())
}

pub fn errors(arguments: &Record, session: &Session) -> Result<Value> {
    let adjustment = Adjustment {
        units: units(arguments)?,
        unit: arguments.codes("unit")?,
        multiplicities: arguments.integers("multiplicities")?,
        start: arguments.reals("start")?,
        raked: arguments.reals("raked")?,
        scatter: arguments.reals("scatter")?,
        census: arguments.reals("census")?,
        ratio: arguments.codes("ratio")?,
        targets: cells(arguments, "targets")?,
        modelled: cells(arguments, "modelled")?,
    };
    let tables = arguments.each("tables", |table| {
        let values = table.each("values", |value| value.amounts("amounts"))?;
        Ok(Table { domain: table.codes("domain")?, values })
    })?;
    let (ratio_errors, seed) = (arguments.reals("ratio_errors")?, arguments.seed()?);
    let errors = session.run(|monitor| {
        coverage_adjustment::replicate_errors(&adjustment, &tables, ratio_errors, seed, monitor)
    })?;
    Ok(errors.into())
}
