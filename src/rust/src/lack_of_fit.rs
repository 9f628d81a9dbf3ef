//! This routine tests a model's residuals in the margins of a table.

use vcensus_core::lack_of_fit::{Misfit, Residuals};

use crate::boundary::Session;
use crate::failure::Result;
use crate::record::Record;
use crate::value::{Value, fields};

pub fn test(arguments: &Record, session: &Session) -> Result<Value> {
    let residuals = Residuals {
        units: &arguments.unit_rows("units")?,
        count: arguments.amounts("count")?,
        cluster: arguments.optional("cluster", Record::codes)?,
        category: arguments.codes("category")?,
        scales: arguments.reals("scales")?,
        least_scale: arguments.number("least_scale")?,
    };
    let margins = arguments.each("margins", Record::as_codes)?;
    let misfits = session.run(|_| Ok(residuals.test(&margins)))?;
    let column = |field: fn(&Misfit) -> f64| misfits.iter().map(field).collect::<Vec<_>>();
    Ok(fields! {
        statistic: column(|misfit| misfit.statistic),
        own_squares: column(|misfit| misfit.own_squares),
        variance: column(|misfit| misfit.variance),
        degrees: column(|misfit| misfit.degrees),
    })
}
