//! These routines impute records under edit rules and known totals, and bootstrap that imputation.

use rayon::prelude::*;
use vcensus_core::calibrated_imputation::{History, Method, Models, PseudoFile, Unmet, Variable};
use vcensus_core::patterns::Records;
use vcensus_core::random::Purpose;

use crate::boundary::Session;
use crate::edits::edits;
use crate::failure::Result;
use crate::patterns::records;
use crate::record::Record;
use crate::regression::model_matrix;
use crate::rounding::adjustment;
use crate::value::{Value, fields};

fn variable<'r>(record: &Record<'r>) -> Result<Variable<'r>> {
    let grouping =
        |record: &Record, name: &str| Ok((record.size(name)? - 1, record.size("groups")?));
    Ok(Variable {
        categories: record.size("categories")?,
        matrix: model_matrix(record)?,
        predictors: record.indices("predictors")?,
        grouping: record.optional("group_column", grouping)?,
    })
}

fn method<'r>(arguments: &Record<'r>) -> Result<Method<'r>> {
    Ok(Method {
        variables: arguments.each("variables", variable)?,
        edits: edits(arguments)?,
        adjustment: adjustment(arguments)?,
        sweeps: arguments.size("sweeps")?,
    })
}

fn columns(records: &Records, wanted: impl Iterator<Item = usize>) -> Value {
    Value::list(wanted.map(|column| Value::positions(records.column(column))))
}

fn history(history: History) -> Value {
    fields! {
        counts: history.counts,
        plausibility: history.plausibility,
        coefficients: history.coefficients,
        converged: vec![history.converged],
        has_empty_cells: vec![history.has_empty_cells],
        independent: history.independent,
    }
}

pub fn impute(arguments: &Record, session: &Session) -> Result<Value> {
    let (method, mut records) = (method(arguments)?, records(arguments)?);
    let needed = arguments
        .each("variables", |record| Ok(record.optional("needed", Record::reals)?.map(Vec::from)))?;
    let mut stream = arguments.seed()?.stream(Purpose::Imputation, 0);
    let outcome = session.run(|monitor| {
        monitor.expect(method.steps());
        let holes = method.holes(&records, needed);
        method.impute(
            &mut records,
            &holes,
            Models::Unfitted { examined: true },
            &mut stream,
            monitor,
        )
    })?;
    Ok(match outcome {
        Ok(histories) => fields! {
            imputed: columns(&records, 0..histories.len()),
            history: Value::list(histories.into_iter().map(history)),
        },
        Err(Unmet::Alone { variable, group, crowded }) => {
            fields! { variable: Value::positions([variable]), group: Value::positions([group]), crowded: crowded }
        }
        Err(Unmet::Together) => Value::Null,
    })
}

/// Returns the `wanted` replicates of one pseudo-population, each with only the columns that are
/// `kept`. Without `starts`, every replicate fits its models from nothing.
pub fn bootstrap(arguments: &Record, session: &Session) -> Result<Value> {
    let completed = records(&arguments.record("completed")?)?;
    let (method, records) = (method(arguments)?, records(arguments)?);
    let (wanted, kept) = (arguments.indices("wanted")?, arguments.indices("kept")?);
    let file = PseudoFile::new(
        &records,
        &completed,
        &kept,
        arguments.codes("response_group")?,
        arguments.seed()?,
        arguments.size("population")?,
    );
    let errors = arguments.each("errors", |record| record.optional("draws", Record::reals))?;
    let starts = arguments.each("starts", |record| record.reals("coefficients"))?;
    let replicates: Vec<Option<Value>> = session.run(|monitor| {
        monitor.expect(wanted.len() * method.steps());
        let fitted = (!starts.is_empty()).then(|| file.models(&method, &starts, monitor));
        let fitted = fitted.transpose()?;
        let models = fitted.as_deref().map_or(Models::Unfitted { examined: false }, Models::Fitted);
        let replicate = |(position, &index): (usize, &usize)| {
            let own = errors.iter().map(|&draws| {
                draws.and_then(|draws| draws.chunks(draws.len() / wanted.len()).nth(position))
            });
            Ok(file
                .replicate(&method, models, &own.collect::<Vec<_>>(), index, monitor)?
                .map(|records| columns(&records, kept.iter().copied())))
        };
        wanted.par_iter().enumerate().with_max_len(1).map(replicate).collect()
    })?;
    Ok(fields! { donors: Value::positions(file.donors), replicates: Value::list(replicates) })
}

pub fn fitted(arguments: &Record, session: &Session) -> Result<Value> {
    let completed = records(&arguments.record("completed")?)?;
    let (method, records, column) =
        (method(arguments)?, records(arguments)?, arguments.size("column")? - 1);
    session.run(|monitor| method.fitted(&records, &completed, column, monitor).map(Value::from))
}
