//! These routines calibrate weights, and repeat the calibration in every replicate.

use vcensus_core::calibration::{Distance, Method};
use vcensus_core::patterns::Amounts;
use vcensus_core::regression::independent_columns;
use vcensus_core::weighting::{Totals, Weighting};

use crate::boundary::Session;
use crate::failure::Result;
use crate::patterns::table;
use crate::record::Record;
use crate::resampling::{frame, reweigh};
use crate::value::{Value, fields};

fn weighting<'r>(arguments: &Record<'r>) -> Result<Weighting<'r>> {
    let record = arguments.record("weighting")?;
    let distances =
        [("linear", Distance::Linear), ("raking", Distance::Raking), ("logit", Distance::Logit)];
    Ok(Weighting {
        rows: record.sparse_rows("rows")?,
        pattern: record.codes("class")?,
        unit: record.codes("unit")?,
        start: record.reals("start")?,
        margins: record.reals("margins")?,
        method: Method {
            distance: record.choice("method", &distances)?,
            lower: record.number("lower")?,
            upper: record.number("upper")?,
        },
    })
}

pub fn calibrate(arguments: &Record, session: &Session) -> Result<Value> {
    let weighting = weighting(arguments)?;
    session.run(|_| {
        let (weights, calibration) = weighting.calibrate(Amounts(None));
        Ok(fields! {
            weights: weights,
            reached: calibration.reached,
            missed: Value::positions(calibration.missed),
            independent: independent_columns(&weighting.rows, |_| 1.0),
        })
    })
}

pub fn replicate_weights(arguments: &Record, session: &Session) -> Result<Value> {
    let weighting = weighting(arguments)?;
    reweigh(arguments, session, &frame(arguments)?, |multipliers| {
        weighting.replicate_weights(multipliers)
    })
}

pub fn replicate_totals(arguments: &Record, session: &Session) -> Result<Value> {
    let weighting = weighting(arguments)?;
    let tables = arguments.each("tables", table)?;
    let (mut frame, mut place) = (frame(arguments)?, None);
    // A frame with one unit for each PSU gives the same multipliers, and reads its memory in order.
    let psus: Vec<i32> = (1..=frame.psu.levels as i32).collect();
    if frame.is_uniform_in_psus() {
        place = Some(frame.psu);
        frame.psu.codes = &psus;
    }
    let totals = session.run(|_| Ok(Totals::new(&weighting, &tables, place)))?;
    reweigh(arguments, session, &frame, |multipliers| totals.replicate(multipliers))
}
