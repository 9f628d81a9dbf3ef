//! The model with the random effects of declared tables.
//!
//! Each stage of a continuation-ratio model is one regression over all groups, and so is a whole
//! multinomial model. The fit without the effects has already found the aliased coefficients, and
//! the groups that need a pseudo-observation.
//!
//! The model compares each category with the first, but a multinomial regression gives that one a
//! predictor of its own, so that the order of the categories does not matter.

use std::ops::{Range, Sub};

use rayon::prelude::*;

use super::Family;
use super::estimator::{Estimator, Part};
use super::support::Support;
use crate::mixed::{Estimates, Mixed, Nesting, Observations, Solution, Unit};
use crate::patterns::{Codes, Margins};
use crate::regression::{Outcomes, linear_predictors};
use crate::sparse::{Accumulator, SparseRows};
use crate::{Monitor, Result};

/// This is what a model with random effects needs beyond its specification.
pub struct Effects<'a> {
    /// These margins have effects. They are sorted by their number of variables, and those that lie
    /// within no other are the tables of the specification.
    pub terms: Margins<'a>,
    /// Each respondent has this weight. The weights add up to their effective sample size.
    pub weight: &'a [f64],
    /// Each respondent has this cluster and this household, if the design has such groups.
    pub groups: [Option<Codes<'a>>; 2],
    /// Each category has a number that does not depend on the order of the categories.
    pub keys: Vec<usize>,
}

pub struct EffectEstimates {
    /// Each regression has its estimates, and its degrees of freedom by term and predictor.
    pub estimates: Vec<Estimates>,
    pub degrees: Vec<Vec<f64>>,
    /// Each term has this many cells with respondents.
    pub sampled_cells: Vec<f64>,
}

pub(super) struct Regressions<'a> {
    estimator: &'a Estimator<'a>,
    support: &'a Support,
    penalised: &'a [bool],
    effects: &'a Effects<'a>,
    nesting: Nesting,
    /// Each slot of the support has a pattern, and the `cells` and `shares` of [`Observations`].
    patterns: Vec<usize>,
    cells: Vec<u32>,
    shares: Option<SparseRows>,
    /// The respondents' weights are summed by slot and category.
    counts: Vec<f64>,
    /// The respondents are sorted by their groups.
    sorted: Vec<usize>,
}

impl<'a> Regressions<'a> {
    pub fn new(
        estimator: &'a Estimator<'a>,
        support: &'a Support,
        penalised: &'a [bool],
        effects: &'a Effects<'a>,
    ) -> Self {
        let nesting = Nesting::new(&effects.terms);
        let patterns: Vec<usize> =
            support.groups.iter().flat_map(|group| &group.patterns).copied().collect();
        let tables = nesting.tables_by_members(false);
        let cells_of = |&pattern: &usize| {
            tables.iter().map(move |&term| effects.terms.cell(term, pattern) as u32)
        };
        let cells = patterns.par_iter().flat_map_iter(cells_of).collect();
        let shares = effects.shares(&nesting.tables_by_members(true), &patterns);
        let counts = support.counts(|respondent| effects.weight[respondent]);
        let mut sorted: Vec<usize> = (0..effects.weight.len()).collect();
        sorted.sort_by_key(|&respondent| effects.groups_of(respondent));
        Self {
            estimator,
            support,
            penalised,
            effects,
            nesting,
            patterns,
            cells,
            shares,
            counts,
            sorted,
        }
    }

    pub fn count(&self) -> usize {
        self.estimator.parts.len() / self.support.groups.len()
    }

    /// Returns the stages of the model that a regression fits.
    pub fn stages(&self, index: usize) -> Range<usize> {
        self.estimator.parts[index].stages.clone()
    }

    fn is_symmetric(&self) -> bool {
        self.estimator.specification.family == Family::Multinomial
    }

    /// Takes a regression's `values` by column and predictor, and lists those of the model's columns
    /// in the regression's stage with this `offset`.
    pub fn in_stage<T: Copy + Sub<Output = T>>(
        &self,
        values: &[T],
        offset: usize,
    ) -> impl Iterator<Item = T> {
        let is_symmetric = self.is_symmetric();
        let width = if is_symmetric { self.estimator.specification.categories } else { 1 };
        values
            .chunks(width)
            .map(move |own| if is_symmetric { own[offset + 1] - own[0] } else { own[0] })
    }

    /// Lists a regression's part in each group, with the flag for its pseudo-observation.
    fn parts(&self, index: usize) -> impl Iterator<Item = (&Part<'a>, bool)> {
        let parts = self.estimator.parts.iter().zip(self.penalised.iter().copied());
        parts.skip(index).step_by(self.count())
    }

    /// Returns a regression's counts by slot and outcome, with any pseudo-observations.
    fn outcome_counts(&self, index: usize) -> Vec<f64> {
        let unit_weight =
            self.effects.weight.iter().sum::<f64>() / self.effects.weight.len() as f64;
        let of_part = |(part, penalised): (&Part, bool)| {
            let counts = part.counts(self.estimator.specification, &self.counts);
            if penalised {
                part.solver.augmented(Outcomes { counts: &counts, unit_weight })
            } else {
                counts
            }
        };
        self.parts(index).flat_map(of_part).collect()
    }

    /// Flags the fixed coefficients that are not aliased. A multinomial regression's first predictor is
    /// free where all others are. Its coefficients are then not unique, but their differences are, and
    /// the solver converges faster.
    fn free(&self, index: usize) -> Vec<bool> {
        let mut free = Vec::new();
        for column in
            self.parts(index).flat_map(|(part, _)| part.solver.free().chunks(part.stages.len()))
        {
            free.extend(self.is_symmetric().then(|| !column.contains(&false)));
            free.extend(column);
        }
        free
    }

    /// Returns every slot's linear predictors in all stages.
    pub fn predictors(&self, coefficients: &[f64]) -> Vec<f64> {
        let specification = self.estimator.specification;
        let mut all = vec![0.0; self.patterns.len() * specification.stages()];
        let slots = all.par_chunks_mut(specification.stages().max(1)).zip(&self.patterns);
        slots.for_each_init(Vec::new, |row, (predictors, &pattern)| {
            specification.fill_row(pattern, row);
            linear_predictors(row.iter().copied(), coefficients, predictors);
        });
        all
    }

    /// Sets up one regression at the slots' linear `predictors`. Its rows are the slots that have counts
    /// and a choice of outcomes.
    pub fn regression(&self, index: usize, predictors: &[f64]) -> Mixed<'_> {
        let specification = self.estimator.specification;
        let (stages, tables) = (self.stages(index), self.cells.len() / self.patterns.len());
        let (outcomes, counts) = (stages.len() + 1, self.outcome_counts(index));
        let allowed: Option<Vec<&[bool]>> =
            self.parts(index).map(|(part, _)| part.solver.allowed()).collect();
        let allowed = allowed.map(|groups| groups.concat());
        let mut observations = Observations {
            fixed: SparseRows::new(specification.fixed_columns()),
            groups: specification.groups(),
            free: self.free(index),
            cells: Vec::new(),
            shares: self.shares.as_ref().map(|shares| SparseRows::new(shares.width)),
            counts: Vec::new(),
            allowed: allowed.is_some().then(Vec::new),
            predictors: Vec::new(),
            units: Vec::new(),
            keys: if self.is_symmetric() { self.effects.keys.clone() } else { vec![index] },
        };
        let mut rows = Vec::new();
        for (group, support) in self.support.groups.iter().enumerate() {
            for (slot, fixed) in (support.first_slot..).zip(support.rows.rows()) {
                let own = slot * outcomes..(slot + 1) * outcomes;
                let choices = allowed.as_ref().map(|allowed| &allowed[own.clone()]);
                let has_choice =
                    choices.is_none_or(|flags| flags.iter().filter(|flag| **flag).count() > 1);
                let is_row = has_choice && counts[own.clone()].iter().any(|&count| count > 0.0);
                rows.push(is_row.then_some(observations.fixed.height() as u32));
                if is_row {
                    let offset = group * specification.matrix.width();
                    observations.fixed.push_row(fixed.entries().map(|(j, x)| (offset + j, x)));
                    observations.cells.extend(&self.cells[slot * tables..][..tables]);
                    if let Some((own, all)) = observations.shares.as_mut().zip(self.shares.as_ref())
                    {
                        own.push_row(all.row(slot).entries());
                    }
                    observations.counts.extend(&counts[own]);
                    observations
                        .allowed
                        .iter_mut()
                        .zip(choices)
                        .for_each(|(all, own)| all.extend(own));
                    observations.predictors.extend(self.is_symmetric().then_some(0.0));
                    observations
                        .predictors
                        .extend(&predictors[slot * specification.stages()..][stages.clone()]);
                }
            }
        }
        observations.units = self.units(stages.start, &rows);
        Mixed::new(&self.nesting, observations)
    }

    /// Lists the respondents who reach a `stage`, and whose slot has one of the `rows`.
    fn units(&self, stage: usize, rows: &[Option<u32>]) -> Vec<Unit> {
        let categories = self.estimator.specification.categories as u32;
        let unit = |&respondent: &usize| {
            let place = self.support.places[respondent];
            let (slot, category) = (place / categories, place % categories);
            let beyond = category.checked_sub(stage as u32)?;
            Some(Unit {
                row: rows[slot as usize]?,
                outcome: if self.is_symmetric() { category } else { (beyond == 0).into() },
                weight: self.effects.weight[respondent],
                groups: self.effects.groups_of(respondent),
            })
        };
        self.sorted.iter().filter_map(unit).collect()
    }

    /// Replaces the `coefficients` of the fit without effects by those of the fit with them.
    pub fn fit(&self, coefficients: &mut [f64], monitor: &Monitor) -> Result<EffectEstimates> {
        let predictors = self.predictors(coefficients);
        let fit_one = |index: usize| self.regression(index, &predictors).fit(monitor);
        let solutions: Vec<Solution> = (0..self.count())
            .into_par_iter()
            .with_max_len(1)
            .map(fit_one)
            .collect::<Result<_>>()?;
        let all_stages = self.estimator.specification.stages();
        for (index, solution) in solutions.iter().enumerate() {
            for (offset, stage) in self.stages(index).enumerate() {
                let changes = self
                    .in_stage(&solution.fixed, offset)
                    .chain(self.in_stage(&solution.cells, offset));
                let own = coefficients[stage..].iter_mut().step_by(all_stages);
                own.zip(changes).for_each(|(coefficient, change)| *coefficient += change);
            }
        }
        let (estimates, degrees) =
            solutions.into_iter().map(|own| (own.estimates, own.degrees)).unzip();
        Ok(EffectEstimates { estimates, degrees, sampled_cells: self.sampled_cells() })
    }

    fn sampled_cells(&self) -> Vec<f64> {
        let tables = self.cells.len() / self.patterns.len();
        let mut respondents = vec![0.0; self.nesting.cells()];
        for &place in &self.support.places {
            let slot = place as usize / self.estimator.specification.categories;
            self.cells[slot * tables..][..tables]
                .iter()
                .for_each(|&cell| respondents[cell as usize] += 1.0);
            self.shares.iter().for_each(|shares| shares.row(slot).add_to(&mut respondents, 1.0));
        }
        self.nesting.sum_into_margins(&mut respondents, 1);
        let sampled =
            |cells: &Range<usize>| respondents[cells.clone()].iter().filter(|n| **n > 0.0).count();
        self.nesting.terms.iter().map(|term| sampled(&term.cells) as f64).collect()
    }
}

impl Effects<'_> {
    /// Returns the shares of each pattern's members in the cells of some `tables`, unless there are none.
    fn shares(&self, tables: &[usize], patterns: &[usize]) -> Option<SparseRows> {
        if tables.is_empty() {
            return None;
        }
        let terms = &self.terms;
        let (mut shares, mut sum) =
            (SparseRows::new(terms.cells()), Accumulator::new(terms.cells()));
        for &pattern in patterns {
            let members = terms.members_of(pattern)?;
            let size = members.size();
            for &table in tables {
                for (cell, count) in terms.member_cells(table, terms.cell(table, pattern), members)
                {
                    sum.add(cell, count / size);
                }
            }
            sum.finish_row(&mut shares);
        }
        Some(shares)
    }

    fn groups_of(&self, respondent: usize) -> [Option<u32>; 2] {
        self.groups.map(|codes| codes.map(|codes| codes.at(respondent) as u32))
    }
}
