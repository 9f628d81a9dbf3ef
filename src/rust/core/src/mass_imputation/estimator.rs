//! The regressions that make up the imputation model, without any random effects.

use std::ops::Range;

use rayon::prelude::*;

use super::model::choices;
use super::support::{GroupSupport, Support};
use super::{Family, Specification};
use crate::regression::{Newton, Outcomes};
use crate::sparse::SparseRows;
use crate::{Monitor, Result};

/// A part is one regression: a stage of a group's continuation-ratio model, or its whole
/// multinomial model.
pub(super) struct Part<'a> {
    pub support: &'a GroupSupport,
    pub stages: Range<usize>,
    pub solver: Newton<'a>,
    /// The part's coefficients have these positions among those of the whole model.
    pub positions: Vec<usize>,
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
    pub fn assemble<'v, T: Copy + Default + 'v>(
        &self,
        values: impl Iterator<Item = &'v [T]>,
    ) -> Vec<T> {
        let mut all = vec![T::default(); self.specification.coefficients()];
        for (part, values) in self.parts.iter().zip(values) {
            part.positions.iter().zip(values).for_each(|(&position, &value)| all[position] = value);
        }
        all
    }

    pub fn block_diagonal(&self, blocks: &[Vec<f64>]) -> SparseRows {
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
