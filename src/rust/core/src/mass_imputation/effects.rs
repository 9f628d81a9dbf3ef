//! The model with the random effects of declared tables.
//!
//! Each stage of a continuation-ratio model is one regression over all groups, and so is a whole
//! multinomial model. The fit without the effects has already found the aliased coefficients, and
//! the groups that need a pseudo-observation.

use std::ops::Range;

use rayon::prelude::*;

use super::fit::{Estimator, Part};
use super::support::Support;
use super::{Family, Respondents};
use crate::regression::{Coding, Logit, Mixed, Outcomes, Sparsity, USUAL_ROUNDS};
use crate::sparse::SparseRows;
use crate::{Monitor, Result};

/// The variances and degrees come by regression, then by term, and then by predictor. A multinomial
/// model has a predictor for every category, the first included.
pub struct EffectEstimates {
    pub variances: Vec<f64>,
    pub degrees: Vec<f64>,
    /// Each term has this many cells with respondents.
    pub sampled_cells: Vec<f64>,
}

/// Returns the factor that makes the weights add up to Kish's effective sample size. Without it the
/// likelihood would claim the information of the whole population, and nothing would be shrunk.
pub(super) fn kish_scale(weights: &[f64]) -> f64 {
    weights.iter().sum::<f64>() / weights.iter().map(|weight| weight * weight).sum::<f64>()
}

pub(super) struct Regressions<'a> {
    estimator: &'a Estimator<'a>,
    pub support: &'a Support,
    penalised: &'a [bool],
    /// Each slot of the support has a row with all columns.
    pub rows: SparseRows,
    sparsity: Sparsity,
}

/// A placement links the coefficients of one regression to those of the whole model. The model
/// compares each category with the first, but a multinomial regression gives that one effects of
/// its own, so that the order of the categories does not matter.
pub(super) struct Placement {
    own_stages: Range<usize>,
    stages: usize,
    symmetric: bool,
    free: Vec<bool>,
}

impl Placement {
    /// Lists the regression's free coefficients that make up one of the model's, with their signs.
    #[inline]
    pub fn parts_of(&self, coefficient: usize) -> impl Iterator<Item = (usize, f64)> {
        // Dividing 32 bits is several times faster than dividing 64.
        let column = (coefficient as u32 / self.stages as u32) as usize;
        let stage = coefficient - column * self.stages;
        let parts = if self.symmetric {
            let first = column * (self.stages + 1);
            [Some((first + 1 + stage, 1.0)), Some((first, -1.0))]
        } else {
            [self.own_stages.contains(&stage).then_some((column, 1.0)), None]
        };
        parts.into_iter().flatten().filter(|&(own, _)| self.free[own])
    }

    /// Returns coefficients of the regression that give the probabilities of the model's.
    pub fn own_coefficients(&self, coefficients: &[f64]) -> Vec<f64> {
        let mut own = vec![0.0; self.free.len()];
        for (index, &value) in coefficients.iter().enumerate() {
            self.parts_of(index).filter(|part| part.1 > 0.0).for_each(|(j, _)| own[j] = value);
        }
        own
    }

    /// Returns one of the model's coefficients from those of the regression, or zero if it belongs
    /// to another regression.
    #[inline]
    pub fn model_coefficient(&self, index: usize, own: &[f64]) -> f64 {
        self.parts_of(index).map(|(j, sign)| sign * own[j]).sum()
    }
}

impl<'a> Regressions<'a> {
    pub fn new(
        estimator: &'a Estimator<'a>,
        support: &'a Support,
        penalised: &'a [bool],
        monitor: &Monitor,
    ) -> Result<Self> {
        let specification = estimator.specification;
        let (mut rows, mut row) = (SparseRows::new(specification.columns()), Vec::new());
        for &pattern in support.groups.iter().flat_map(|group| &group.patterns) {
            specification.fill_row(pattern, &mut row);
            rows.push_row(row.iter().copied());
        }
        let predictors = match specification.family {
            Family::ContinuationRatio => 1,
            Family::Multinomial => specification.categories,
        };
        let sparsity = Sparsity::new(&rows, predictors, monitor)?;
        Ok(Self { estimator, support, penalised, rows, sparsity })
    }

    pub fn count(&self) -> usize {
        self.estimator.parts.len() / self.support.groups.len()
    }

    /// Lists a regression's part in each group, with the flag for its pseudo-observation.
    fn parts(&self, index: usize) -> impl Iterator<Item = (&Part<'a>, bool)> {
        let parts = self.estimator.parts.iter().zip(self.penalised.iter().copied());
        parts.skip(index).step_by(self.count())
    }

    fn terms(&self) -> Vec<Range<usize>> {
        let specification = self.estimator.specification;
        let first = specification.fixed_columns();
        let ranges = specification.effects.iter().flat_map(|effects| effects.ranges());
        ranges.map(|cells| first + cells.start..first + cells.end).collect()
    }

    pub fn regression(&self, index: usize) -> (Mixed<'_>, Placement) {
        let specification = self.estimator.specification;
        let symmetric = specification.family == Family::Multinomial;
        let own_stages = self.estimator.parts[index].stages.clone();
        let allowed: Option<Vec<&[bool]>> =
            self.parts(index).map(|(part, _)| part.solver.allowed()).collect();
        let coding = if symmetric { Coding::Symmetric } else { Coding::Reference };
        let allowed = allowed.map(|groups| groups.concat().into());
        let model = Logit::new(&self.rows, own_stages.len() + 1, coding, allowed);

        let mut free = Vec::new();
        for column in
            self.parts(index).flat_map(|(part, _)| part.solver.free().chunks(own_stages.len()))
        {
            free.extend(symmetric.then_some(false));
            free.extend(column);
        }
        free.resize(model.coefficients(), true);
        let placement =
            Placement { own_stages, stages: specification.stages(), symmetric, free: free.clone() };
        (Mixed { model, sparsity: &self.sparsity, free, terms: self.terms() }, placement)
    }

    /// Extracts a regression's outcomes from the `counts` by slot and category, which were made with
    /// the design's weights times `scale`.
    pub fn outcomes(&self, index: usize, counts: &[f64], scale: f64) -> Vec<f64> {
        let of_part = |(part, penalised): (&Part, bool)| {
            let counts = part.counts(self.estimator.specification, counts);
            let unit_weight = scale * part.support.unit_weight;
            if penalised {
                part.solver.augmented(Outcomes { counts: &counts, unit_weight })
            } else {
                counts
            }
        };
        self.parts(index).flat_map(of_part).collect()
    }

    /// Replaces the `coefficients` of the fit without effects by those of the fit with them.
    pub fn fit(
        &self,
        respondents: &Respondents,
        coefficients: &mut [f64],
        monitor: &Monitor,
    ) -> Result<EffectEstimates> {
        let scale = kish_scale(respondents.weight);
        let counts = self.support.counts(|respondent| scale * respondents.weight[respondent]);
        monitor.expect(self.count() * USUAL_ROUNDS);
        let fit_one = |index: usize| {
            let (mut mixed, placement) = self.regression(index);
            let start = placement.own_coefficients(coefficients);
            Ok((mixed.fit(&self.outcomes(index, &counts, scale), start, monitor)?, placement))
        };
        let fits: Vec<_> = (0..self.count())
            .into_par_iter()
            .with_max_len(1)
            .map(fit_one)
            .collect::<Result<_>>()?;
        for (index, coefficient) in coefficients.iter_mut().enumerate() {
            let parts = fits
                .iter()
                .map(|(fit, placement)| placement.model_coefficient(index, &fit.coefficients));
            *coefficient = parts.sum();
        }
        Ok(EffectEstimates {
            variances: fits.iter().flat_map(|(fit, _)| &fit.variances).copied().collect(),
            degrees: fits.iter().flat_map(|(fit, _)| &fit.degrees).copied().collect(),
            sampled_cells: self.sampled_cells(),
        })
    }

    fn sampled_cells(&self) -> Vec<f64> {
        let mut sampled = vec![0.0; self.rows.width];
        for &place in &self.support.places {
            let row = self.rows.row(place as usize / self.estimator.specification.categories);
            row.columns.iter().for_each(|&column| sampled[column as usize] = 1.0);
        }
        self.terms().into_iter().map(|term| sampled[term].iter().sum()).collect()
    }
}
