//! These routines read the steps of a mass imputation, and give what their fits and draws need.

use vcensus_core::mass_imputation::steps::{
    self as core, Donors, Lookup, Matching, Method, Pools, Profiles, Regression, Rules, Step,
};

use crate::boundary::Session;
use crate::failure::Result;
use crate::mass_imputation::specification;
use crate::record::Record;
use crate::regression::model_matrix;
use crate::value::{Value, fields};

pub fn step<'r>(record: &Record<'r>) -> Result<Step<'r>> {
    let lookup = |lookup: &Record<'r>| {
        Ok(Lookup {
            known: lookup.optional("known", Record::codes)?,
            parents: lookup.indices("parents")?,
            pattern: lookup.optional("pattern", Record::codes)?,
        })
    };
    let rules = |record: &Record<'r>, name: &str| {
        let rules = record.record(name)?;
        Ok(Rules { rule_group: rules.codes("rule_group")?, allowed: rules.flags("allowed")? })
    };
    let method = match record.optional("donors", Record::record)? {
        Some(pools) => Method::Donors(Box::new(Pools::new(
            donors(&pools)?,
            record.optional("matching", matching)?,
        ))),
        None => Method::Regression(Box::new(Regression {
            specification: specification(record)?,
            coefficients: record.reals("coefficients")?,
            effect_lookups: record.indices("effect_lookups")?,
            thin: record.flags("thin")?,
        })),
    };
    Ok(Step {
        kinds: record.size("kinds")?,
        parents: record.indices("parents")?,
        lookups: record.each("lookups", lookup)?,
        factor_lookups: record.indices("factor_lookups")?,
        rule_group_lookup: record.size("rule_group_lookup")? - 1,
        rules: record.optional("rules", rules)?,
        absent: record.optional("absent", Record::size)?.map(|kind| kind - 1),
        applies: record.optional("applies", |record, name| lookup(&record.record(name)?))?,
        is_shared: record.flag("is_shared")?,
        method,
    })
}

fn donors<'r>(record: &Record<'r>) -> Result<Donors<'r>> {
    Ok(Donors {
        donor_class: record.codes("donor_class")?,
        pool: record.codes("pool")?,
        own_pool: record.codes("own_pool")?,
        kind: record.codes("kind")?,
        unit: record.codes("unit")?,
        value: record.codes("value")?,
        share: record.reals("share")?,
        slope: record.optional("slope", Record::reals)?,
        coarser: record.flags("coarser")?,
        leverage: record.optional("leverage", Record::reals)?,
    })
}

fn matching<'r>(arguments: &Record<'r>, name: &str) -> Result<Matching<'r>> {
    let record = arguments.record(name)?;
    Ok(Matching {
        matrix: model_matrix(&record)?,
        rows: record.optional("rows", Record::borrowed_rows)?,
        coefficients: record.reals("coefficients")?,
        starts: record.integers("starts")?,
        upper: record.reals("upper")?,
        lowest: record.reals("lowest")?,
        highest: record.reals("highest")?,
        mean_rows: record.borrowed_rows("mean_rows")?,
    })
}

pub fn profiles<'r>(arguments: &Record<'r>) -> Result<Profiles<'r>> {
    let record = arguments.record("profiles")?;
    Ok(Profiles {
        patterns: record.each("patterns", Record::as_codes)?,
        kinds: record.each("kinds", Record::as_codes)?,
        draws: record.reals("draws")?,
    })
}

pub fn chances(arguments: &Record, session: &Session) -> Result<Value> {
    let (steps, profiles) = (arguments.each("steps", step)?, profiles(arguments)?);
    let index = arguments.size("index")? - 1;
    let found = session.run(|monitor| core::step_chances(&steps, &profiles, index, monitor))?;
    Ok(fields! { probabilities: found.probabilities, places: found.places })
}

pub fn reachable(arguments: &Record, session: &Session) -> Result<Value> {
    let (steps, profiles) = (arguments.each("steps", step)?, profiles(arguments)?);
    let wanted = arguments.indices("wanted")?;
    let found = session.run(|monitor| core::reachable(&steps, &profiles, &wanted, monitor))?;
    Ok(fields! { profile: Value::positions(found.profile), kinds: Value::positions(found.kinds) })
}
