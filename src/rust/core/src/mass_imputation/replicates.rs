//! The replicates of a model with random effects. Each is one simulated error of all coefficients.
//!
//! A programme of tables has millions of coefficients, so the errors of the effects are kept in two
//! bytes each, as whole multiples of a step. The step lets a unit's sum over all tables fit in two
//! bytes too, which makes those sums quick.

use std::borrow::Cow;
use std::ops::Range;

use rayon::prelude::*;

use super::effects::{Effects, Regressions};
use super::estimator::Estimator;
use super::support::Support;
use super::{Model, Population, Respondents, Specification};
use crate::lanes::{LANES, Lanes, Value};
use crate::mixed::{Errors, Estimates, Simulation};
use crate::patterns::Margins;
use crate::random::Seed;
use crate::{Monitor, Result};

/// Each cell takes this many bytes in one stage of a block.
const CELL_BYTES: usize = 2 * LANES;

/// A block holds [`LANES`] replicates. In all its numbers, the replicate changes fastest.
#[derive(Default)]
pub struct Block<'a> {
    /// The errors of the fixed coefficients come by stage, and then by column.
    pub fixed: Cow<'a, [f64]>,
    /// The errors of the tables' cells come by stage, and then by cell. Each is a 16-bit multiple of its
    /// stage's entry in `steps`.
    pub cells: Cow<'a, [u8]>,
    pub steps: Cow<'a, [f64]>,
    /// Each stage has an error that all units share, on top of the others.
    pub common: Cow<'a, [f64]>,
}

impl Block<'_> {
    pub(super) fn stages(&self) -> usize {
        self.steps.len()
    }

    #[inline(always)]
    pub(super) fn fixed_error(&self, stage: usize, column: usize) -> Lanes<f64> {
        lanes_at(&self.fixed, stage * (self.fixed.len() / LANES / self.stages()) + column)
    }

    pub(super) fn common_error(&self, stage: usize) -> Lanes<f64> {
        lanes_at(&self.common, stage)
    }

    /// Lists the errors of all cells in one stage, as multiples of its step.
    #[inline(always)]
    pub(super) fn cell_multiples(&self, stage: usize) -> impl Iterator<Item = [i16; LANES]> {
        let size = self.cells.len() / self.stages();
        let read = |bytes: &[u8]| {
            std::array::from_fn(|j| i16::from_le_bytes([bytes[2 * j], bytes[2 * j + 1]]))
        };
        self.cells[stage * size..][..size].chunks_exact(CELL_BYTES).map(read)
    }

    /// Overwrites `errors` with those of all the model's coefficients.
    pub(super) fn unpack(&self, specification: &Specification, errors: &mut [Lanes<f64>]) {
        let first_table = specification.tables().ranges().next().map_or(0, |cells| cells.end);
        for stage in 0..self.stages() {
            let fixed =
                (0..specification.fixed_columns()).map(|column| self.fixed_error(stage, column));
            // Every unit's entries in the first table add up to one, so its cells can carry the common error.
            let common =
                |cell| if cell < first_table { self.common_error(stage) } else { Lanes::default() };
            let error = |multiples| Lanes(multiples).map(f64::from).times(self.steps[stage]);
            let cells =
                self.cell_multiples(stage).enumerate().map(|(cell, x)| error(x) + common(cell));
            let own = errors[stage..].iter_mut().step_by(self.stages());
            own.zip(fixed.chain(cells)).for_each(|(own, x)| *own = x);
        }
    }

    /// `cells` has the errors of all the `tables`.
    fn push_stage(
        &mut self,
        fixed: impl Iterator<Item = Lanes<f64>>,
        cells: &[Lanes],
        tables: &Margins,
    ) {
        self.fixed.to_mut().extend(fixed.flat_map(|errors| errors.0));
        let largest = |own: Range<usize>| {
            cells[own]
                .iter()
                .fold(Lanes::default(), |most: Lanes, x| most.zip(*x, |a, b| a.max(b.abs())))
        };
        let bounds = tables.ranges().fold(Lanes::default(), |sum, own| sum + largest(own));
        // Rounding can add half a step in each table.
        let step = bounds.0.into_iter().fold(1e-30, f32::max)
            / (f32::from(i16::MAX) - tables.count() as f32);
        let bytes = self.cells.to_mut();
        bytes.reserve_exact(cells.len() * CELL_BYTES);
        for errors in cells {
            let multiples = errors.map(|error| (error / step + 0.5_f32.copysign(error)) as i16);
            bytes.extend(multiples.0.map(i16::to_le_bytes).as_flattened());
        }
        self.steps.to_mut().push(step.into());
        self.common.to_mut().extend([0.0; LANES]);
    }

    fn append(&mut self, later: Self) {
        self.fixed.to_mut().extend(&*later.fixed);
        self.cells.to_mut().reserve_exact(later.cells.len());
        self.cells.to_mut().extend(&*later.cells);
        self.steps.to_mut().extend(&*later.steps);
        self.common.to_mut().extend(&*later.common);
    }
}

#[inline(always)]
fn lanes_at(values: &[f64], index: usize) -> Lanes<f64> {
    let own = &values[index * LANES..][..LANES];
    Lanes(std::array::from_fn(|lane| own[lane]))
}

pub struct Replicates {
    pub blocks: Vec<Block<'static>>,
    /// Each block has the sum of its simulated residuals in every stage.
    pub residuals: Vec<Vec<f64>>,
}

/// This is a fitted model with random effects. Its population need hold only the respondents.
pub struct FittedEffects<'a> {
    pub model: Model<'a>,
    pub population: &'a Population<'a>,
    pub respondents: &'a Respondents<'a>,
    pub effects: &'a Effects<'a>,
    /// These are the fields of the same name in the fit.
    pub penalised: &'a [bool],
    pub unseen: &'a [usize],
}

impl FittedEffects<'_> {
    fn with_regressions<T>(&self, work: impl FnOnce(&Regressions, &[f64]) -> T) -> T {
        let specification = self.model.specification;
        let support = Support::new(specification, self.population, self.respondents, self.unseen);
        let estimator = Estimator::new(specification, &support);
        let regressions = Regressions::new(&estimator, &support, self.penalised, self.effects);
        work(&regressions, &regressions.predictors(self.model.coefficients))
    }

    /// Returns each regression's estimates, for a fit that has only their `variances`.
    pub fn estimates(&self, variances: &[f64], monitor: &Monitor) -> Result<Vec<Estimates>> {
        self.with_regressions(|regressions, predictors| {
            let own = variances.par_chunks((variances.len() / regressions.count().max(1)).max(1));
            let complete = |(index, own): (usize, &[f64])| {
                regressions.regression(index, predictors).with_dependence(own.to_vec(), monitor)
            };
            own.enumerate().map(complete).collect()
        })
    }

    /// Simulates so many `blocks` of replicates from each regression's `estimates`.
    pub fn replicates(
        &self,
        estimates: &[Estimates],
        (blocks, seed): (usize, Seed),
        monitor: &Monitor,
    ) -> Result<Replicates> {
        monitor.expect(estimates.len() * blocks);
        let by_regression: Vec<Vec<(Block, Vec<f64>)>> =
            self.with_regressions(|regressions, predictors| {
                let simulate = |(index, estimates): (usize, &Estimates)| {
                    let mixed = regressions.regression(index, predictors);
                    let simulation = Simulation::new(&mixed, estimates, monitor)?;
                    let one = |draw: &mut dyn FnMut(usize) -> Result<Errors>, block: usize| {
                        let errors = draw(block)?;
                        monitor.step().map(|()| {
                            regressions.block_of(index, &errors, self.model.specification.tables())
                        })
                    };
                    (0..blocks)
                        .into_par_iter()
                        .map_init(
                            || simulation.drawer(seed, monitor),
                            |draw, block| one(draw, block),
                        )
                        .collect()
                };
                estimates
                    .par_iter()
                    .enumerate()
                    .with_max_len(1)
                    .map(simulate)
                    .collect::<Result<_>>()
            })?;
        let mut all = Replicates {
            blocks: (0..blocks).map(|_| Block::default()).collect(),
            residuals: vec![Vec::new(); blocks],
        };
        for parts in by_regression {
            for (number, (block, residuals)) in parts.into_iter().enumerate() {
                all.blocks[number].append(block);
                all.residuals[number].extend(residuals);
            }
        }
        Ok(all)
    }
}

impl Regressions<'_> {
    /// Returns one regression's `errors` as a block with its own stages, and their sums of residuals.
    fn block_of(
        &self,
        index: usize,
        errors: &Errors,
        tables: &Margins,
    ) -> (Block<'static>, Vec<f64>) {
        let (mut block, stages) = (Block::default(), self.stages(index).len());
        for offset in 0..stages {
            let cells: Vec<Lanes> = self.in_stage(&errors.cells, offset).collect();
            block.push_stage(self.in_stage(&errors.fixed, offset), &cells, tables);
        }
        let residuals = &errors.residuals[errors.residuals.len() - stages..];
        (block, residuals.iter().flat_map(|sums| sums.0).collect())
    }
}
