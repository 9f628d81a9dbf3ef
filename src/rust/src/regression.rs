//! These routines build rows and totals of a model matrix, and fit binomial models.

use vcensus_core::regression::{ModelMatrix, Outcomes, Term, TermFactor, binomial_probabilities};

use crate::boundary::Session;
use crate::failure::Result;
use crate::record::Record;
use crate::value::Value;

fn term_factor<'r>(record: &Record<'r>) -> Result<TermFactor<'r>> {
    Ok(if record.has("codes") {
        TermFactor::Categorical { codes: record.as_codes()?, contrast: record.flag("contrast")? }
    } else {
        TermFactor::Numeric { values: record.reals("values")?, columns: record.size("columns")? }
    })
}

pub fn model_matrix<'r>(record: &Record<'r>) -> Result<ModelMatrix<'r>> {
    let terms = record.each("terms", |term| term.each("factors", term_factor).map(Term))?;
    Ok(ModelMatrix::new(terms))
}

pub fn model_rows(arguments: &Record, _: &Session) -> Result<Value> {
    Ok(model_matrix(arguments)?.rows(arguments.indices("patterns")?).into())
}

pub fn model_totals(arguments: &Record, session: &Session) -> Result<Value> {
    let (matrix, counts) = (model_matrix(arguments)?, arguments.reals("counts")?);
    session.run(|_| Ok(matrix.totals(counts).into()))
}

pub fn model_predictors(arguments: &Record, session: &Session) -> Result<Value> {
    let (matrix, patterns) = (model_matrix(arguments)?, arguments.size("patterns")?);
    let coefficients = arguments.reals("coefficients")?;
    session.run(|_| Ok(matrix.predictors(patterns, coefficients).into()))
}

pub fn model_means(arguments: &Record, session: &Session) -> Result<Value> {
    let (matrix, pattern) = (model_matrix(arguments)?, arguments.codes("pattern")?);
    let (group, weight) = (arguments.codes("group")?, arguments.amounts("weight")?);
    session.run(|_| Ok(matrix.group_means(pattern, group, weight).into()))
}

pub fn logit_probabilities(arguments: &Record, session: &Session) -> Result<Value> {
    let rows = arguments.sparse_rows("rows")?;
    let outcomes = Outcomes {
        counts: arguments.reals("counts")?,
        unit_weight: arguments.number("unit_weight")?,
    };
    session.run(|monitor| binomial_probabilities(&rows, outcomes, monitor).map(Value::from))
}
