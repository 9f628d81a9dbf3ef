//! Pseudo maximum likelihood for the imputation model.

use rayon::prelude::*;

use super::effects::{EffectEstimates, Effects, Regressions};
use super::estimator::{Estimator, Part};
use super::model::Prediction;
use super::support::{GroupSupport, Support};
use super::{Model, Population, Respondents, Specification};
use crate::mixed::USUAL_ROUNDS;
use crate::patterns::{Column, Patterns};
use crate::regression::{Outcomes, Solution};
use crate::sparse::{SparseRows, UnitRows};
use crate::{Monitor, Result};

pub struct Fit {
    pub coefficients: Vec<f64>,
    /// A coefficient is free if it is not aliased with earlier ones.
    pub free: Vec<bool>,
    /// A flag says for each group and column whether the column is independent of the earlier ones.
    pub independent: Vec<bool>,
    /// A flag says for each group and regression whether it needed the penalty.
    pub penalised: Vec<bool>,
    /// These patterns have units to impute, but the respondents of their group cannot predict them.
    pub unseen: Vec<usize>,
    /// The inverse of the information matrix has an empty last column, so that it is as wide as
    /// `scores`. With random effects both would be too large, and have only that last column.
    pub inverse_information: SparseRows,
    /// Every sampled unit has a row of weighted scores. A last column holds the number of units
    /// that it represents.
    pub scores: UnitRows,
    pub effects: Option<EffectEstimates>,
}

/// `effects` describes the random effects, if the specification has any.
pub fn fit(
    specification: &Specification,
    (population, respondents): (&Population, &Respondents),
    effects: Option<&Effects>,
    monitor: &Monitor,
) -> Result<Fit> {
    let mut support = Support::new(specification, population, respondents, &[]);
    let unseen = support.unseen_patterns(specification, population);
    if !unseen.is_empty() {
        support = Support::new(specification, population, respondents, &unseen);
    }
    let estimator = Estimator::new(specification, &support);
    let counts = support.counts(|respondent| respondents.weight[respondent]);
    monitor.expect(estimator.parts.len());
    if effects.is_some() {
        monitor.expect(estimator.parts.len() / specification.groups() * USUAL_ROUNDS);
    }
    let fit_part = |part: &Part| {
        let counts = part.counts(specification, &counts);
        let outcomes = Outcomes { counts: &counts, unit_weight: part.support.unit_weight };
        let solution = part.solver.fit(outcomes, &vec![0.0; part.positions.len()], monitor)?;
        let inverse =
            effects.is_none().then(|| part.solver.inverse_information(outcomes, &solution));
        monitor.step().map(|()| (solution, inverse.unwrap_or_default()))
    };
    let (solutions, inverses): (Vec<Solution>, Vec<Vec<f64>>) =
        estimator.parts.par_iter().map(fit_part).collect::<Result<_>>()?;

    let mut coefficients =
        estimator.assemble(solutions.iter().map(|solution| &solution.coefficients[..]));
    let penalised: Vec<bool> = solutions.iter().map(|solution| solution.penalised).collect();
    let inverse_information =
        if effects.is_some() { SparseRows::new(1) } else { estimator.block_diagonal(&inverses) };
    let with_effects = |effects| {
        Regressions::new(&estimator, &support, &penalised, effects).fit(&mut coefficients, monitor)
    };
    let effects = effects.map(with_effects).transpose()?;
    let model = Model { specification, coefficients: &coefficients };
    Ok(Fit {
        free: estimator.assemble(estimator.parts.iter().map(|part| part.solver.free())),
        independent: support.groups.iter().flat_map(GroupSupport::independent_columns).collect(),
        penalised,
        unseen,
        inverse_information,
        scores: match effects {
            None => scores(model, population, respondents),
            Some(_) => represented_units(respondents),
        },
        effects,
        coefficients,
    })
}

fn represented_units(respondents: &Respondents) -> UnitRows {
    let one_group = respondents.alike_groups(&[], &[]);
    let rows = SparseRows::from_dense(&[1.0], 1);
    respondents.spread(rows, &one_group, |respondent| respondents.represented(respondent))
}

fn scores(model: Model, population: &Population, respondents: &Respondents) -> UnitRows {
    let count = model.coefficients.len();
    let mut alike = respondents.alike_groups(&[population.pattern, population.known], &[]);
    if let Some(uplift) = respondents.uplift.0 {
        let columns = [Column::Whole(alike.as_codes().codes), Column::Real(uplift)];
        alike = Patterns::of(&columns, uplift.len());
    }
    let mut rows = SparseRows::new(count + 1);
    let mut prediction = Prediction::new(model);
    for respondent in alike.first.iter().map(|&first| first as usize) {
        let (row, uplift) = (respondents.row.at(respondent), respondents.uplift.at(respondent));
        let (at, category) = (prediction.at(population.pattern.at(row)), population.known.at(row));
        rows.push_row(at.scores(category).chain([(count, uplift)]));
    }
    respondents.spread(rows, &alike, |respondent| respondents.weight[respondent])
}
