//! These routines take the steps of a mass imputation to the totals of tables and their errors.

use vcensus_core::mass_imputation::steps::{
    Estimand, Population, Replication, Residuals, Step, StepErrors, StepValues, Table, TableSums,
    Tables, table_sums,
};
use vcensus_core::patterns::Amounts;

use crate::boundary::Session;
use crate::effects::{blocks, cell_sums};
use crate::failure::Result;
use crate::patterns::margins;
use crate::record::Record;
use crate::resampling::design_multipliers;
use crate::steps::{profiles, step};
use crate::value::{Value, fields};

fn amounts<'r>(record: &Record<'r>, name: &str) -> Result<Vec<Amounts<'r>>> {
    record.each(name, |value| value.amounts("amounts"))
}

fn tables<'r>(arguments: &Record<'r>, steps: &'r [Step<'r>]) -> Result<Tables<'r>> {
    let values = arguments.each("values", |own| {
        Ok(StepValues { category: own.codes("category")?, amounts: amounts(own, "amounts")? })
    })?;
    let tables = arguments.each("tables", |table| {
        Ok(Table {
            domains: table.size("domains")?,
            offsets: table
                .each("offsets", |own| Ok((own.size("step")? - 1, own.integers("offsets")?)))?,
            category: table.codes("category")?,
            amounts: amounts(table, "amounts")?,
        })
    })?;
    Ok(Tables::new(steps, values, tables))
}

fn population<'r>(arguments: &Record<'r>, name: &str) -> Result<Population<'r>> {
    let record = arguments.record(name)?;
    Ok(Population {
        profiles: profiles(&record)?,
        seed: record.seed()?,
        records: record.codes("profile")?.members(),
        domains: margins(&record, "domains")?,
        categories: record.each("categories", Record::as_codes)?,
        units: record.amounts("units")?,
        sums: amounts(&record, "sums")?,
        products: amounts(&record, "products")?,
    })
}

pub fn sums(arguments: &Record, session: &Session) -> Result<Value> {
    let steps = arguments.each("steps", step)?;
    let (tables, population) = (tables(arguments, &steps)?, population(arguments, "population")?);
    let with_covariances = arguments.flag("with_covariances")?;
    let sums =
        session.run(|monitor| table_sums(&tables, &population, with_covariances, monitor))?;
    let of_table = |own: TableSums| {
        fields! { totals: own.totals, units: own.units, covariances: own.covariances }
    };
    Ok(Value::list(sums.into_iter().map(of_table)))
}

fn step_errors<'r>(record: &Record<'r>) -> Result<StepErrors<'r>> {
    Ok(if record.has("blocks") {
        StepErrors::Simulated(blocks(record, "blocks")?)
    } else if record.has("scores") {
        StepErrors::Design {
            scores: record.unit_rows("scores")?,
            inverse: record.borrowed_rows("inverse")?,
        }
    } else {
        StepErrors::None
    })
}

fn estimand<'r>(record: &Record<'r>) -> Result<Estimand<'r>> {
    let sample = |record: &Record<'r>, name: &str| {
        let own = record.record("residuals")?;
        let residuals = Residuals {
            unit: own.codes("unit")?,
            record: own.codes("record")?,
            times: own.reals("times")?,
            amounts: amounts(&own, "amounts")?,
            means: own.borrowed_rows("means")?,
            through_means: own.borrowed_rows("through_means")?,
        };
        Ok((population(record, name)?, residuals))
    };
    Ok(Estimand {
        population: record.optional("population", population)?,
        sample: record.optional("sample", sample)?,
        is_simulated: record.flag("is_simulated")?,
        scatter: record.number("scatter")?,
        households: record.optional("households", Record::codes)?,
        cells: record.each("cells", cell_sums)?,
    })
}

pub fn errors(arguments: &Record, session: &Session) -> Result<Value> {
    let steps = arguments.each("steps", step)?;
    let replication = Replication {
        tables: &tables(arguments, &steps)?,
        multipliers: &design_multipliers(arguments)?,
        steps: &arguments.each("errors", step_errors)?,
        estimands: &arguments.each("estimands", estimand)?,
        replicates: arguments.size("replicates")?,
        seed: arguments.seed()?,
    };
    let found = session.run(|monitor| replication.run(monitor))?;
    let estimands = Value::list(found.errors.into_iter().map(Value::list));
    Ok(fields! { estimands: estimands, failed: Value::positions(found.failed) })
}
