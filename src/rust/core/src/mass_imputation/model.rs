//! The imputation model and its predictions.
//!
//! With C categories there are C - 1 stages. Coefficients are stored by group, then by column of the
//! model matrix, then by stage. Any random effects follow as further columns, which all groups share.

use rayon::prelude::*;

use crate::lanes::vectorized;
use crate::memory::filled;
use crate::patterns::{Codes, Margins};
use crate::regression::{ModelMatrix, linear_predictors, softmax};
use crate::{Monitor, Result};

/// Scattered patterns are read into the cache this many at a time.
pub(super) const PRELOADED: usize = 128;
/// The cells of this many successive patterns are looked up together.
const TOGETHER: usize = 512;

#[derive(Clone, Copy, PartialEq)]
pub enum Family {
    /// Stage k models the chance of category k among the units in category k or a later one.
    ContinuationRatio,
    /// Stage k models the odds of category k + 1 against the first.
    Multinomial,
}

/// The restrictions say which categories the edit rules leave open.
pub struct Restrictions<'a> {
    /// Each pattern uses this row of `allowed`, which has a flag for every category.
    pub rule_group: Codes<'a>,
    pub allowed: Vec<bool>,
}

pub struct Specification<'a> {
    pub family: Family,
    pub categories: usize,
    pub patterns: usize,
    pub matrix: ModelMatrix<'a>,
    /// Where groups have models of their own, each pattern belongs to this group.
    pub group: Option<Codes<'a>>,
    pub restrictions: Option<Restrictions<'a>>,
    /// Each cell of these tables has a coefficient, which is the sum of its own random effect and those
    /// of some of the margins around it. A household gets the mean of those of its members.
    pub effects: Option<Margins<'a>>,
}

impl Specification<'_> {
    pub fn stages(&self) -> usize {
        self.categories - 1
    }

    pub fn groups(&self) -> usize {
        self.group.map_or(1, |group| group.levels)
    }

    pub fn fixed_columns(&self) -> usize {
        self.groups() * self.matrix.width()
    }

    /// Returns the tables with effects, of which there may be none.
    pub(super) fn tables(&self) -> &Margins<'_> {
        static NONE: Margins = Margins::NONE;
        self.effects.as_ref().unwrap_or(&NONE)
    }

    pub fn columns(&self) -> usize {
        self.fixed_columns() + self.tables().cells()
    }

    pub fn coefficients(&self) -> usize {
        self.columns() * self.stages()
    }

    /// Overwrites `row` with a pattern's entries in the fixed columns.
    #[inline]
    pub(super) fn fill_fixed_row(&self, pattern: usize, row: &mut Vec<(usize, f64)>) {
        self.matrix.fill_row(pattern, row);
        let offset = self.group_of(pattern) * self.matrix.width();
        row.iter_mut().for_each(|entry| entry.0 += offset);
    }

    /// Overwrites `row` with a pattern's entries in all columns.
    #[inline]
    pub(super) fn fill_row(&self, pattern: usize, row: &mut Vec<(usize, f64)>) {
        self.fill_fixed_row(pattern, row);
        if let Some(effects) = &self.effects {
            let (cells, members) = (effects.cells_of(pattern), effects.members_of(pattern));
            effects.push_entries(cells, members, self.fixed_columns(), row);
        }
    }

    pub(super) fn group_of(&self, pattern: usize) -> usize {
        self.group.map_or(0, |group| group.at(pattern))
    }

    pub(super) fn preload(&self, patterns: impl Iterator<Item = usize> + Clone) {
        self.matrix.preload(patterns.clone());
        self.group.inspect(|group| group.preload(patterns.clone()));
        self.effects.iter().for_each(|effects| effects.preload(patterns.clone()));
    }

    pub(super) fn allowed(&self, pattern: usize) -> Option<&[bool]> {
        let Restrictions { rule_group, allowed } = self.restrictions.as_ref()?;
        Some(&allowed[rule_group.at(pattern) * self.categories..][..self.categories])
    }
}

/// Says whether a unit that reaches a stage may go on, and whether it may stop there.
pub(super) fn choices(allowed: &[bool], stage: usize) -> [bool; 2] {
    [!allowed[stage] || allowed[stage + 1..].contains(&true), allowed[stage]]
}

#[derive(Clone, Copy)]
pub struct Model<'a> {
    pub specification: &'a Specification<'a>,
    pub coefficients: &'a [f64],
}

impl Model<'_> {
    /// Returns the probabilities of all categories, pattern after pattern.
    pub fn probabilities(self, monitor: &Monitor) -> Result<Vec<f64>> {
        let categories = self.specification.categories;
        let mut all = filled(0.0, self.specification.patterns * categories)?;
        let tables = self.specification.tables();
        all.par_chunks_mut(TOGETHER * categories).enumerate().try_for_each(|(block, part)| {
            let patterns = block * TOGETHER..block * TOGETHER + part.len() / categories;
            let (mut prediction, mut cells) =
                (Prediction::new(self), vec![0; patterns.len() * tables.count()]);
            vectorized(
                #[inline(always)]
                || tables.fill_cells(patterns.clone(), &mut cells),
            );
            for (offset, (pattern, target)) in patterns.zip(part.chunks_mut(categories)).enumerate()
            {
                prediction.evaluate(pattern, &cells[offset * tables.count()..][..tables.count()]);
                target.copy_from_slice(&prediction.categories);
            }
            monitor.check()
        })?;
        Ok(all)
    }
}

/// A prediction evaluates the model at one pattern at a time, and reuses its buffers.
#[derive(Clone)]
pub(super) struct Prediction<'a> {
    model: Model<'a>,
    pattern: Option<usize>,
    cells: Vec<u32>,
    /// This is the pattern's row of the model matrix, with columns counted over all groups.
    pub row: Vec<(usize, f64)>,
    /// Each stage has the probability that [`Family`] describes.
    pub stages: Vec<f64>,
    /// Each category has this probability.
    pub categories: Vec<f64>,
}

impl<'a> Prediction<'a> {
    pub fn new(model: Model<'a>) -> Self {
        let categories = vec![0.0; model.specification.categories];
        Self {
            model,
            pattern: None,
            cells: Vec::new(),
            row: Vec::new(),
            stages: categories[1..].to_vec(),
            categories,
        }
    }

    /// Evaluates the model at a pattern, unless that was the last one evaluated.
    pub fn at(&mut self, pattern: usize) -> &Self {
        if self.pattern != Some(pattern) {
            let mut cells = std::mem::take(&mut self.cells);
            cells.clear();
            cells.extend(
                self.model.specification.tables().cells_of(pattern).map(|cell| cell as u32),
            );
            self.evaluate(pattern, &cells);
            self.cells = cells;
        }
        self
    }

    /// Evaluates the model at a pattern, which lies in these `cells` of the tables with effects.
    fn evaluate(&mut self, pattern: usize, cells: &[u32]) {
        let specification = self.model.specification;
        self.pattern = Some(pattern);
        specification.fill_fixed_row(pattern, &mut self.row);
        let (tables, first) = (specification.tables(), specification.fixed_columns());
        let cells = cells.iter().map(|&cell| cell as usize);
        tables.push_entries(cells, tables.members_of(pattern), first, &mut self.row);
        self.predict_row(specification.allowed(pattern));
    }

    /// Evaluates the model at `row`, where the rules leave the `allowed` categories.
    #[inline]
    pub fn predict_row(&mut self, allowed: Option<&[bool]>) {
        linear_predictors(self.row.iter().copied(), self.model.coefficients, &mut self.stages);
        match self.model.specification.family {
            Family::ContinuationRatio => self.chain_stages(allowed),
            Family::Multinomial => {
                self.categories[0] = 0.0;
                self.categories[1..].copy_from_slice(&self.stages);
                softmax(&mut self.categories, allowed);
                self.stages.copy_from_slice(&self.categories[1..]);
            }
        }
    }

    fn chain_stages(&mut self, allowed: Option<&[bool]>) {
        let mut reaching = 1.0;
        for (stage, stopping) in self.stages.iter_mut().enumerate() {
            *stopping = match allowed.map(|allowed| choices(allowed, stage)) {
                Some([_, false]) => 0.0,
                Some([false, _]) => 1.0,
                _ => 1.0 / (1.0 + (-*stopping).exp()),
            };
            self.categories[stage] = reaching * *stopping;
            reaching *= 1.0 - *stopping;
        }
        self.categories[self.stages.len()] = reaching;
    }

    /// Sets `target` to `factor` times a category's `score` at every stage. The stages that the
    /// category never reaches keep their value, which must be zero.
    #[inline(always)]
    pub fn scaled_scores(&self, category: usize, factor: f64, target: &mut [f64]) {
        let (reached, own) = match self.model.specification.family {
            Family::ContinuationRatio => (category + 1, Some(category)),
            Family::Multinomial => (target.len(), category.checked_sub(1)),
        };
        let chances = &self.stages[..target.len()];
        for (target, chance) in target.iter_mut().zip(chances).take(reached) {
            *target = -factor * chance;
        }
        if let Some(stage) = own.filter(|&stage| stage < target.len()) {
            target[stage] = factor * (1.0 - self.stages[stage]);
        }
    }

    /// Lists the derivatives of a category's log probability by the coefficients.
    pub fn scores(&self, category: usize) -> impl Iterator<Item = (usize, f64)> {
        let stages = self.stages.len();
        self.row.iter().flat_map(move |&(j, x)| {
            (0..stages).map(move |stage| (j * stages + stage, x * self.score(category, stage)))
        })
    }

    /// Returns the derivative of a category's log probability by a stage's linear predictor.
    #[inline]
    pub fn score(&self, category: usize, stage: usize) -> f64 {
        match self.model.specification.family {
            Family::ContinuationRatio if stage > category => 0.0,
            Family::ContinuationRatio => f64::from(stage == category) - self.stages[stage],
            Family::Multinomial => f64::from(stage + 1 == category) - self.stages[stage],
        }
    }
}
