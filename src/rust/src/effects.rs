//! These routines simulate the errors of a mass imputation with random effects, and take them to
//! its tables.

use vcensus_core::mass_imputation::{
    self as core, Block, CellErrors, CellSums, EffectEstimates, Effects, FittedEffects,
    MergedRecords, Propagation, Source, Statistics,
};
use vcensus_core::mixed::{Dependence, Estimates};

use crate::boundary::Session;
use crate::failure::Result;
use crate::mass_imputation::{model, population, respondents, specification};
use crate::patterns::{margins, table};
use crate::record::Record;
use crate::value::{Value, fields};

pub fn effects<'r>(arguments: &Record<'r>, name: &str) -> Result<Effects<'r>> {
    let record = arguments.record(name)?;
    Ok(Effects {
        terms: margins(&record, "terms")?,
        weight: record.reals("weight")?,
        groups: [
            record.optional("cluster", Record::codes)?,
            record.optional("household", Record::codes)?,
        ],
        keys: record.indices("keys")?,
    })
}

/// R gets the numbers of all regressions one after another.
fn estimate_fields(estimates: &[Estimates]) -> Value {
    let joined =
        |field: fn(&Estimates) -> Vec<f64>| estimates.iter().flat_map(field).collect::<Vec<_>>();
    fields! {
        variances: joined(|own| own.variances.clone()),
        precisions: joined(|own| own.precisions.clone()),
        dispersions: joined(|own| own.dependence.iter().map(|x| x.dispersion).collect()),
        cluster_shares: joined(|own| own.dependence.iter().map(|x| x.shares[0]).collect()),
        household_shares: joined(|own| own.dependence.iter().map(|x| x.shares[1]).collect()),
    }
}

fn read_estimates(record: &Record, regressions: usize) -> Result<Vec<Estimates>> {
    let of_regression = |index: usize| {
        let own = |name: &str| -> Result<&[f64]> {
            let all = record.reals(name)?;
            Ok(&all[index * all.len() / regressions..(index + 1) * all.len() / regressions])
        };
        let shares = own("cluster_shares")?.iter().zip(own("household_shares")?);
        let dependence = own("dispersions")?.iter().zip(shares);
        Ok(Estimates {
            variances: own("variances")?.to_vec(),
            precisions: own("precisions")?.to_vec(),
            dependence: dependence
                .map(|(&dispersion, (&a, &b))| Dependence { dispersion, shares: [a, b] })
                .collect(),
        })
    };
    (0..regressions).map(of_regression).collect()
}

impl From<EffectEstimates> for Value {
    fn from(effects: EffectEstimates) -> Self {
        fields! {
            estimates: estimate_fields(&effects.estimates),
            degrees: effects.degrees.concat(),
            sampled_cells: effects.sampled_cells,
        }
    }
}

fn with_fit(
    arguments: &Record,
    work: impl FnOnce(&FittedEffects) -> Result<Value>,
) -> Result<Value> {
    let specification = specification(arguments)?;
    work(&FittedEffects {
        model: model(arguments, &specification)?,
        population: &population(arguments)?,
        respondents: &respondents(arguments)?,
        effects: &effects(arguments, "effects")?,
        penalised: &arguments.flags("penalised")?,
        unseen: &arguments.indices("unseen")?,
    })
}

pub fn dependence(arguments: &Record, session: &Session) -> Result<Value> {
    let variances = arguments.reals("variances")?;
    with_fit(arguments, |fit| {
        Ok(estimate_fields(&session.run(|monitor| fit.estimates(variances, monitor))?))
    })
}

pub fn replicates(arguments: &Record, session: &Session) -> Result<Value> {
    let plan = (arguments.size("blocks")?, arguments.seed()?);
    with_fit(arguments, |fit| {
        let regressions = fit.penalised.len() / fit.model.specification.groups();
        let estimates = read_estimates(&arguments.record("estimates")?, regressions)?;
        let replicates = session.run(|monitor| fit.replicates(&estimates, plan, monitor))?;
        let block = |block: Block| {
            fields! {
                fixed: block.fixed.into_owned(),
                cells: Value::Bytes(block.cells.into_owned()),
                steps: block.steps.into_owned(),
                common: block.common.into_owned(),
            }
        };
        Ok(fields! {
            blocks: Value::list(replicates.blocks.into_iter().map(block)),
            residuals: Value::list(replicates.residuals),
        })
    })
}

pub fn blocks<'r>(arguments: &Record<'r>, name: &str) -> Result<Vec<Block<'r>>> {
    arguments.each(name, |block| {
        Ok(Block {
            fixed: block.reals("fixed")?.into(),
            cells: block.bytes("cells")?.into(),
            steps: block.reals("steps")?.into(),
            common: block.reals("common")?.into(),
        })
    })
}

pub fn moments(arguments: &Record, session: &Session) -> Result<Value> {
    let (table, population) = (table(&arguments.record("table")?)?, population(arguments)?);
    let probabilities = arguments.reals("probabilities")?;
    let statistics = arguments.optional("statistics", |arguments, name| {
        Ok(Statistics {
            rows: arguments.borrowed_rows(name)?,
            denominator: arguments.optional("denominator", Record::codes)?,
            with_matrix: arguments.flag("with_matrix")?,
        })
    })?;
    let moments = session
        .run(|monitor| core::moments((&table, &population), probabilities, statistics, monitor))?;
    let column = |index: usize| moments.domains.iter().map(|own| own[index]).collect::<Vec<_>>();
    Ok(fields! {
        domains: fields! { units: column(0), sums: column(1), squares: column(2), spread: column(3) },
        expected: moments.expected,
        variances: moments.variances,
        covariances: moments.covariances,
        matrix: moments.matrix,
    })
}

pub fn propagate(arguments: &Record, session: &Session) -> Result<Value> {
    let (specification, population) = (specification(arguments)?, population(arguments)?);
    let variables = arguments.each("variables", Record::as_codes)?;
    let values = arguments.each("values", |value| value.amounts("amounts"))?;
    let tables = arguments.each("tables", cell_sums)?;
    let table_variables = arguments.each("tables", |table| table.indices("variables"))?;
    let blocks = arguments.optional("blocks", blocks)?;
    let source = match &blocks {
        Some(blocks) => Source::Coefficients(blocks),
        None => Source::Scatter(arguments.seed()?),
    };
    let (probabilities, categories) =
        (arguments.reals("probabilities")?, arguments.size("categories")?);
    let replicates = arguments.size("replicates")?;
    let errors = session.run(|monitor| {
        let records = MergedRecords::new(
            &specification,
            &population,
            (&variables, &values),
            blocks.is_none(),
            monitor,
        )?;
        let propagation = Propagation {
            specification: &specification,
            probabilities,
            records: &records,
            levels: variables.iter().map(|variable| variable.levels).collect(),
            values: values.len(),
            categories,
            variables: table_variables,
            tables: &tables,
        };
        propagation.run(source, replicates, monitor)
    })?;
    Ok(Value::list(errors))
}

pub fn cell_sums<'r>(table: &Record<'r>) -> Result<CellSums<'r>> {
    Ok(CellSums {
        statistics: table.borrowed_rows("statistics")?,
        slopes: table.borrowed_rows("slopes")?,
        kept: table.size("kept")?,
    })
}

impl From<CellErrors> for Value {
    fn from(cells: CellErrors) -> Self {
        fields! { mean_squares: cells.mean_squares, errors: cells.errors }
    }
}
