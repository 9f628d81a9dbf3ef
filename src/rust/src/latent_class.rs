//! These routines fit latent class models, and draw and tally imputations from them.

use rayon::prelude::*;
use vcensus_core::latent_class::{
    self as core, Imputation, Indicator, Model, Options, RandomTerm, Resamples, Responses,
    Specification, Variable,
};

use crate::boundary::Session;
use crate::failure::Result;
use crate::patterns::table;
use crate::record::Record;
use crate::regression::model_matrix;
use crate::value::{Value, fields};

fn model<'r>(arguments: &Record<'r>) -> Result<(Model<'r>, Responses)> {
    let record = arguments.record("specification")?;
    let variable = |record: &Record<'r>| {
        Ok(Variable {
            classes: record.size("classes")?,
            matrix: model_matrix(record)?,
            row: record.codes("row")?,
            tied: record.flag("tied")?,
        })
    };
    let indicator = |record: &Record| {
        Ok(Indicator {
            variable: record.size("variable")? - 1,
            levels: record.size("levels")?,
            exact: record.flag("exact")?,
        })
    };
    let random_term = |record: &Record<'r>| {
        Ok(RandomTerm { variables: record.indices("variables")?, cell: record.codes("cell")? })
    };
    let model = Model::new(Specification {
        variables: record.each("variables", variable)?,
        indicators: record.each("columns", indicator)?,
        association: record.flag("association")?,
        random_terms: record.each("random_terms", random_term)?,
        rule_class: record.codes("rule_class")?,
        allowed: record.flags("allowed")?,
    });
    let columns = record.each("columns", Record::as_codes)?;
    Ok((model, Responses::new(record.indices("contexts")?, &columns)))
}

fn options(arguments: &Record) -> Result<Options> {
    Ok(Options {
        prior: arguments.number("prior")?,
        starts: arguments.size("starts")?,
        seed: arguments.seed()?,
    })
}

fn imputations<'r>(
    arguments: &Record<'r>,
    (model, responses): &'r (Model, Responses),
) -> Result<Vec<Imputation<'r>>> {
    let (pattern, count, seed) =
        (arguments.codes("pattern")?, arguments.amounts("count")?, arguments.seed()?);
    arguments.each("imputations", |record| {
        let (parameters, index) = (record.reals("parameters")?, record.size("index")?);
        Ok(Imputation { model, responses, pattern, count, parameters, seed, index })
    })
}

pub fn fit(arguments: &Record, session: &Session) -> Result<Value> {
    let ((model, responses), options) = (model(arguments)?, options(arguments)?);
    let counts = arguments.reals("counts")?;
    let fit = session.run(|monitor| core::fit(&model, &responses, counts, options, monitor))?;
    Ok(fields! {
        parameters: fit.parameters,
        variances: fit.variances,
        converged: vec![fit.converged],
        log_likelihood: fit.log_likelihood,
        maxima: fit.maxima,
        free: fit.free,
        identified: fit.identified as f64,
        independent: Value::list(fit.independent),
        shares: fit.shares,
        entropy: fit.entropy,
    })
}

pub fn resample(arguments: &Record, session: &Session) -> Result<Value> {
    let ((model, responses), options) = (model(arguments)?, options(arguments)?);
    let counts = arguments.reals("counts")?;
    let resamples = Resamples {
        parameters: arguments.reals("parameters")?,
        variances: arguments.reals("variances")?,
        counts: arguments.optional("resampled", Record::reals)?,
    };
    let fits = session.run(|monitor| {
        core::refit_resamples(&model, &responses, counts, resamples, options, monitor)
    })?;
    Ok(Value::list(fits.into_iter().zip(1..).map(|(fit, index)| {
        fields! { parameters: fit.point, converged: vec![fit.converged], index: vec![index] }
    })))
}

pub fn posteriors(arguments: &Record, session: &Session) -> Result<Value> {
    let ((model, responses), parameters) = (model(arguments)?, arguments.reals("parameters")?);
    session.run(|_| Ok(core::posteriors(&model, &responses, parameters).into()))
}

/// Returns for each imputation the rows, the joint classes that they drew, and how many units drew
/// each.
pub fn draw(arguments: &Record, session: &Session) -> Result<Value> {
    let model = model(arguments)?;
    let imputations = imputations(arguments, &model)?;
    session.run(|monitor| {
        let draw = |imputation: &Imputation| {
            let mut drawn = Vec::new();
            imputation.draw(monitor, |row, class, count| drawn.push((row as u32, class as u32, count)))?;
            Ok(fields! {
                row: Value::positions(drawn.iter().map(|draw| draw.0)),
                class: Value::positions(drawn.iter().map(|draw| draw.1)),
                count: imputation.count.0.map(|_| drawn.iter().map(|draw| draw.2).collect::<Vec<_>>()),
            })
        };
        imputations.iter().map(draw).collect::<vcensus_core::Result<_>>().map(Value::List)
    })
}

pub fn tally(arguments: &Record, session: &Session) -> Result<Value> {
    let model = model(arguments)?;
    let (imputations, complete) = (imputations(arguments, &model)?, arguments.flags("complete")?);
    let table = table(&arguments.record("table")?)?;
    session.run(|monitor| {
        monitor.expect(imputations.len());
        let tally = |imputation: &Imputation| {
            let [totals, sampled] = imputation.tally(&table, &complete, monitor)?;
            monitor.step().map(|()| fields! { totals: totals, sampled: sampled })
        };
        imputations.par_iter().map(tally).collect::<vcensus_core::Result<_>>().map(Value::List)
    })
}
