//! These routines fit the model of mass imputation, draw from it and estimate its errors.

use vcensus_core::mass_imputation::{
    self as core, Balance, Bootstrap, Chances, Donors, Estimand, Family, Model, Population,
    Request, Respondents, Restrictions, Scatter, Specification, TotalSums,
};

use crate::boundary::Session;
use crate::failure::Result;
use crate::patterns::{margins, table};
use crate::record::Record;
use crate::regression::model_matrix;
use crate::resampling::{frame, plan};
use crate::value::{Value, fields};

pub fn specification<'r>(arguments: &Record<'r>) -> Result<Specification<'r>> {
    let record = arguments.record("specification")?;
    let families =
        [("continuation_ratio", Family::ContinuationRatio), ("multinomial", Family::Multinomial)];
    let restrictions = match record.optional("restrictions", Record::record)? {
        Some(rules) => Some(Restrictions {
            rule_group: rules.codes("rule_group")?,
            allowed: rules.flags("allowed")?,
        }),
        None => None,
    };
    Ok(Specification {
        family: record.choice("family", &families)?,
        categories: record.size("categories")?,
        patterns: record.size("patterns")?,
        matrix: model_matrix(&record)?,
        group: record.optional("group", Record::codes)?,
        restrictions,
        effects: record.optional("effects", margins)?,
    })
}

pub fn model<'r>(arguments: &Record<'r>, specification: &'r Specification) -> Result<Model<'r>> {
    Ok(Model { specification, coefficients: arguments.reals("coefficients")? })
}

pub fn population<'r>(arguments: &Record<'r>) -> Result<Population<'r>> {
    let record = arguments.record("population")?;
    Ok(Population {
        pattern: record.codes("pattern")?,
        known: record.codes("known")?,
        count: record.amounts("count")?,
    })
}

pub fn respondents<'r>(arguments: &Record<'r>) -> Result<Respondents<'r>> {
    let record = arguments.record("respondents")?;
    Ok(Respondents {
        unit: record.codes("unit")?,
        row: record.codes("row")?,
        weight: record.reals("weight")?,
        uplift: record.amounts("uplift")?,
    })
}

fn balance<'r>(arguments: &Record<'r>, name: &str) -> Result<Balance<'r>> {
    let record = arguments.record(name)?;
    let weights = record.integers("weights")?.iter().map(|&weight| weight as i16).collect();
    Ok(Balance {
        margins: margins(&record, "margins")?,
        weights,
        by_pattern: record.flag("by_pattern")?,
    })
}

pub fn fit(arguments: &Record, session: &Session) -> Result<Value> {
    let (specification, population) = (specification(arguments)?, population(arguments)?);
    let respondents = respondents(arguments)?;
    let effects = arguments.optional("effects", crate::effects::effects)?;
    let sources = (&population, &respondents);
    let fit =
        session.run(|monitor| core::fit(&specification, sources, effects.as_ref(), monitor))?;
    Ok(fields! {
        coefficients: fit.coefficients,
        free: fit.free,
        independent: fit.independent,
        penalised: fit.penalised,
        unseen: Value::positions(fit.unseen),
        inverse_information: fit.inverse_information,
        scores: fit.scores,
        effects: fit.effects,
    })
}

pub fn predict(arguments: &Record, session: &Session) -> Result<Value> {
    let specification = specification(arguments)?;
    let model = model(arguments, &specification)?;
    session.run(|monitor| model.probabilities(monitor).map(Value::from))
}

/// Lets `draw` use the listed `probabilities` if the arguments have them, and else the model.
fn with_chances(arguments: &Record, draw: impl FnOnce(Chances) -> Result<Value>) -> Result<Value> {
    match arguments.optional("probabilities", Record::reals)? {
        Some(probabilities) => {
            draw(Chances::Listed { probabilities, categories: arguments.size("categories")? })
        }
        None => draw(Chances::Model(model(arguments, &specification(arguments)?)?)),
    }
}

pub fn draw_units(arguments: &Record, session: &Session) -> Result<Value> {
    let (population, rank) = (population(arguments)?, arguments.integers("rank")?);
    let (balance, seed) = (arguments.optional("balance", balance)?, arguments.seed()?);
    with_chances(arguments, |chances| {
        let categories = session.run(|monitor| match &balance {
            Some(balance) => {
                core::balance_units(chances, balance, &population, rank, seed, monitor)
            }
            None => core::draw_units(chances, &population, rank, seed, monitor),
        })?;
        Ok(categories.into())
    })
}

pub fn draw_counts(arguments: &Record, session: &Session) -> Result<Value> {
    let (pattern, sizes) = (arguments.codes("pattern")?, arguments.reals("sizes")?);
    let (balance, seed) = (arguments.optional("balance", balance)?, arguments.seed()?);
    with_chances(arguments, |chances| {
        let counts = session.run(|monitor| match &balance {
            Some(balance) => core::balance_counts(chances, balance, pattern, sizes, seed, monitor),
            None => core::draw_counts(chances, pattern, sizes, seed, monitor),
        })?;
        Ok(counts.into())
    })
}

pub fn draw_donors(arguments: &Record, session: &Session) -> Result<Value> {
    let donors = Donors {
        starts: arguments.integers("starts")?,
        weights: arguments.reals("weights")?,
        codes: arguments.integers("codes")?,
    };
    let known = arguments.integers("known")?;
    let (group, rank, seed) =
        (arguments.codes("group")?, arguments.integers("rank")?, arguments.seed()?);
    session.run(|monitor| donors.draw((group, known), rank, seed, monitor).map(Value::from))
}

pub fn tally(arguments: &Record, session: &Session) -> Result<Value> {
    let table = table(&arguments.record("table")?)?;
    let (category, count) = (arguments.codes("category")?, arguments.amounts("count")?);
    let tally = session.run(|_| Ok(core::tally(&table, category, count)))?;
    Ok(fields! { totals: tally.totals, sizes: tally.sizes })
}

pub fn linearize(arguments: &Record, session: &Session) -> Result<Value> {
    let (specification, population) = (specification(arguments)?, population(arguments)?);
    let (model, respondents) = (model(arguments, &specification)?, respondents(arguments)?);
    let table = table(&arguments.record("table")?)?;
    let estimand = match arguments.optional("stage_covariance", Record::reals)? {
        Some(covariance) => Estimand::DoubleSum(covariance),
        None if arguments.flag("sums_only")? => Estimand::SumsOnly,
        None if arguments.flag("corrected")? => Estimand::Corrected,
        None => Estimand::Imputed,
    };
    let sources = (&population, &respondents);
    let request = Request { table: &table, estimand, balanced: arguments.flag("balanced")? };
    let linearization = session.run(|monitor| core::linearize(model, sources, request, monitor))?;
    let column =
        |field: fn(&TotalSums) -> f64| linearization.sums.iter().map(field).collect::<Vec<_>>();
    Ok(fields! {
        expected: column(|sums| sums.expected),
        bias: column(|sums| sums.bias),
        imbalance: column(|sums| sums.imbalance),
        respondents: column(|sums| sums.respondents),
        expected_respondents: column(|sums| sums.expected_respondents),
        loadings: linearization.loadings,
        bias_loadings: linearization.bias_loadings,
        residuals: linearization.residuals,
        scatter: linearization.scatter,
        products: linearization.products,
        factored_domains: Value::positions(linearization.factored_domains),
    })
}

pub fn scatter(arguments: &Record, _: &Session) -> Result<Value> {
    let scatter = Scatter {
        values: arguments.size("values")?,
        categories: arguments.size("categories")?,
        balanced: arguments.flag("balanced")?,
    };
    let rounding = arguments.optional("rounding", Record::number)?;
    Ok(scatter.covariance(arguments.reals("moments")?, arguments.codes("group")?, rounding).into())
}

pub fn bootstrap(arguments: &Record, session: &Session) -> Result<Value> {
    let specification = specification(arguments)?;
    let bootstrap = Bootstrap {
        model: model(arguments, &specification)?,
        penalised: &arguments.flags("penalised")?,
        unseen: &arguments.indices("unseen")?,
        population: &population(arguments)?,
        respondents: &respondents(arguments)?,
        tables: &arguments.each("tables", table)?,
        balanced: &arguments.flags("balanced")?,
        corrected: arguments.flag("corrected")?,
    };
    let (frame, plan) = (frame(arguments)?, plan(arguments)?);
    let replicates = session.run(|monitor| bootstrap.run(&frame, plan, monitor))?;
    Ok(Value::list(replicates.into_iter().map(|replicate| replicate.map(Value::list))))
}
