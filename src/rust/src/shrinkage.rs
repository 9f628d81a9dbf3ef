//! These routines give the errors of tables from a mass imputation with random effects.

use vcensus_core::Monitor;
use vcensus_core::mass_imputation::{Gradients, MixedFit};

use crate::boundary::Session;
use crate::design::linearized;
use crate::failure::Result;
use crate::mass_imputation::{model, population, respondents, specification};
use crate::record::Record;
use crate::resampling::{frame, plan};
use crate::value::Value;

fn with_fit(
    arguments: &Record,
    session: &Session,
    work: impl FnOnce(&MixedFit, &Monitor) -> vcensus_core::Result<Value> + Send,
) -> Result<Value> {
    let specification = specification(arguments)?;
    let fit = MixedFit {
        model: model(arguments, &specification)?,
        population: &population(arguments)?,
        respondents: &respondents(arguments)?,
        penalised: &arguments.flags("penalised")?,
        unseen: &arguments.indices("unseen")?,
        variances: arguments.reals("variances")?,
    };
    session.run(|monitor| work(&fit, monitor))
}

fn gradients<'r>(arguments: &Record<'r>) -> Result<Gradients<'r>> {
    let (totals, statistics) =
        (arguments.borrowed_rows("gradients")?, arguments.sparse_rows("statistics")?);
    Ok(Gradients::new(totals, &statistics, arguments.sparse_rows("cells")?))
}

pub fn variances(arguments: &Record, session: &Session) -> Result<Value> {
    let tables = arguments.each("tables", gradients)?;
    with_fit(arguments, session, |fit, monitor| fit.variances(&tables, monitor).map(Value::from))
}

pub fn covariance(arguments: &Record, session: &Session) -> Result<Value> {
    let gradients = gradients(arguments)?;
    with_fit(arguments, session, |fit, monitor| {
        fit.covariance(&gradients, monitor).map(Value::from)
    })
}

pub fn contributions(arguments: &Record, session: &Session) -> Result<Value> {
    let gradients = gradients(arguments)?;
    with_fit(arguments, session, |fit, monitor| {
        fit.shrinkage(monitor)?.contributions(&gradients, monitor).map(Value::from)
    })
}

pub fn bootstrap(arguments: &Record, session: &Session) -> Result<Value> {
    let (tables, frame, plan) =
        (arguments.each("tables", linearized)?, frame(arguments)?, plan(arguments)?);
    let number = arguments.size("number")?;
    with_fit(arguments, session, |fit, monitor| {
        let replicates = fit.shrinkage(monitor)?.bootstrap(
            (fit.respondents.unit, number),
            &tables,
            (&frame, plan),
            monitor,
        )?;
        Ok(Value::list(replicates.into_iter().map(|replicate| replicate.map(Value::list))))
    })
}
