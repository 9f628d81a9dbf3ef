//! Pseudo maximum likelihood for the imputation model.

use std::ops::Range;

use rayon::prelude::*;

use super::effects::{EffectEstimates, Regressions};
use super::model::{Prediction, choices};
use super::support::{GroupSupport, Support};
use super::{Family, Model, Population, Respondents, Specification};
use crate::patterns::{Column, Patterns};
use crate::regression::{Newton, Outcomes, Solution};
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

pub fn fit(
    specification: &Specification,
    population: &Population,
    respondents: &Respondents,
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
    let fit_part = |part: &Part| {
        let counts = part.counts(specification, &counts);
        let outcomes = Outcomes { counts: &counts, unit_weight: part.support.unit_weight };
        let solution = part.solver.fit(outcomes, &vec![0.0; part.positions.len()], monitor)?;
        let inverse = part.solver.inverse_information(outcomes, &solution);
        monitor.step().map(|()| (solution, inverse))
    };
    let (solutions, inverses): (Vec<Solution>, Vec<Vec<f64>>) =
        estimator.parts.par_iter().map(fit_part).collect::<Result<_>>()?;

    let mut coefficients =
        estimator.assemble(solutions.iter().map(|solution| &solution.coefficients[..]));
    let penalised: Vec<bool> = solutions.iter().map(|solution| solution.penalised).collect();
    let (mut effects, mut inverse_information) = (None, SparseRows::new(1));
    if specification.effects.is_some() {
        let regressions = Regressions::new(&estimator, &support, &penalised, monitor)?;
        effects = Some(regressions.fit(respondents, &mut coefficients, monitor)?);
    } else {
        inverse_information = estimator.block_diagonal(&inverses);
    }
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
    let one_class = respondents.classes(&[], &[]);
    let rows = SparseRows::from_dense(&[1.0], 1);
    respondents.spread(rows, &one_class, |respondent| respondents.represented(respondent))
}

fn scores(model: Model, population: &Population, respondents: &Respondents) -> UnitRows {
    let count = model.coefficients.len();
    let mut classes = respondents.classes(&[population.pattern, population.known], &[]);
    if let Some(uplift) = respondents.uplift.0 {
        let columns = [Column::Whole(classes.as_codes().codes), Column::Real(uplift)];
        classes = Patterns::of(&columns, uplift.len());
    }
    let mut rows = SparseRows::new(count + 1);
    let mut prediction = Prediction::new(model);
    for respondent in classes.first.iter().map(|&first| first as usize) {
        let (row, uplift) = (respondents.row.at(respondent), respondents.uplift.at(respondent));
        let (at, category) = (prediction.at(population.pattern.at(row)), population.known.at(row));
        rows.push_row(at.scores(category).chain([(count, uplift)]));
    }
    respondents.spread(rows, &classes, |respondent| respondents.weight[respondent])
}

/// A part is one regression: a stage of a group's continuation-ratio model, or its whole
/// multinomial model.
pub(super) struct Part<'a> {
    pub support: &'a GroupSupport,
    pub stages: Range<usize>,
    pub solver: Newton<'a>,
    /// The part's coefficients have these positions among those of the whole model.
    positions: Vec<usize>,
}

impl<'a> Part<'a> {
    fn new(
        specification: &Specification,
        support: &'a Support,
        group: usize,
        stages: Range<usize>,
    ) -> Self {
        let support = &support.groups[group];
        let allowed = specification.restrictions.is_some().then(|| {
            let rows =
                support.patterns.iter().filter_map(|&pattern| specification.allowed(pattern));
            match specification.family {
                Family::ContinuationRatio => {
                    rows.flat_map(|row| choices(row, stages.start)).collect()
                }
                Family::Multinomial => rows.flatten().copied().collect(),
            }
        });
        let width = specification.matrix.width();
        let positions = (group * width..(group + 1) * width)
            .flat_map(|column| {
                stages.clone().map(move |stage| column * specification.stages() + stage)
            })
            .collect();
        let solver = Newton::new(&support.rows, stages.len() + 1, allowed, &support.sizes);
        Self { support, stages, solver, positions }
    }

    /// Extracts this regression's outcomes from the counts by slot and category.
    pub fn counts(&self, specification: &Specification, all: &[f64]) -> Vec<f64> {
        let categories = specification.categories;
        let own = &all[self.support.first_slot * categories..]
            [..self.support.patterns.len() * categories];
        let stage = self.stages.start;
        match specification.family {
            Family::ContinuationRatio => own
                .chunks(categories)
                .flat_map(|row| [row[stage + 1..].iter().sum(), row[stage]])
                .collect(),
            Family::Multinomial => own.to_vec(),
        }
    }
}

/// The estimator holds all regressions of the model, and can fit them with any weights.
pub(super) struct Estimator<'a> {
    pub specification: &'a Specification<'a>,
    /// The parts come by group, and then by stage.
    pub parts: Vec<Part<'a>>,
}

impl<'a> Estimator<'a> {
    pub fn new(specification: &'a Specification<'a>, support: &'a Support) -> Self {
        let stages = specification.stages();
        let size = if specification.family == Family::Multinomial { stages.max(1) } else { 1 };
        let per_group = stages / size;
        let part = |index: usize| {
            let first = index % per_group;
            Part::new(specification, support, index / per_group, first..first + size)
        };
        let parts = (0..support.groups.len() * per_group).into_par_iter().map(part).collect();
        Self { specification, parts }
    }

    /// Fits to a resample, starting from the full sample's coefficients. A regression that needed
    /// the penalty in the full sample needs it in every subsample, so it gets the penalty at once.
    pub fn refit(
        &self,
        counts: &[f64],
        start: &[f64],
        penalised: &[bool],
        monitor: &Monitor,
    ) -> Result<Vec<f64>> {
        let mut coefficients = start.to_vec();
        for (part, &penalised) in self.parts.iter().zip(penalised) {
            let counts = part.counts(self.specification, counts);
            let outcomes = Outcomes { counts: &counts, unit_weight: part.support.unit_weight };
            let start: Vec<f64> = part.positions.iter().map(|&position| start[position]).collect();
            let solution = if penalised {
                part.solver.fit_penalised(outcomes, &start, monitor)?
            } else {
                part.solver.fit(outcomes, &start, monitor)?
            };
            part.positions
                .iter()
                .zip(solution.coefficients)
                .for_each(|(&position, value)| coefficients[position] = value);
        }
        Ok(coefficients)
    }

    /// Merges the parts' values, one per coefficient, into the order of the whole model.
    fn assemble<'v, T: Copy + Default + 'v>(
        &self,
        values: impl Iterator<Item = &'v [T]>,
    ) -> Vec<T> {
        let mut all = vec![T::default(); self.specification.coefficients()];
        for (part, values) in self.parts.iter().zip(values) {
            part.positions.iter().zip(values).for_each(|(&position, &value)| all[position] = value);
        }
        all
    }

    fn block_diagonal(&self, blocks: &[Vec<f64>]) -> SparseRows {
        let count = self.specification.coefficients();
        let mut rows: Vec<(&[usize], &[f64])> = vec![(&[], &[]); count];
        for (part, block) in self.parts.iter().zip(blocks) {
            for (&position, row) in part.positions.iter().zip(block.chunks(part.positions.len())) {
                rows[position] = (&part.positions, row);
            }
        }
        let mut matrix = SparseRows::new(count + 1);
        for (columns, values) in rows {
            matrix.push_row(columns.iter().copied().zip(values.iter().copied()));
        }
        matrix
    }
}
