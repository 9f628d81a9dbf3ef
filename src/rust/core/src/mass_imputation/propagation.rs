//! From replicates to the errors of tables.
//!
//! A replicate changes each unit's linear predictors, and through them its chances. The error of a
//! total is the sum of those changes over its units to impute. One pass over the classes serves a
//! block of replicates and all tables, so the cost is in proportion to classes times tables.

use std::ops::Range;

use rayon::prelude::*;

use super::{Block, Classes, Family, Specification};
use crate::lanes::{LANES, Lanes, Value, vectorized};
use crate::patterns::{Codes, Margins};
use crate::random::{Purpose, Seed, Stream};
use crate::sparse::BorrowedRows;
use crate::{Monitor, Result};

/// The cells of this many classes are looked up at a time.
const CHUNK: usize = 256;
/// The blocks that are at work together may hold about this many bytes of totals.
const WORKING_BYTES: usize = 1 << 30;
/// A class of at most this many units gets signs for its scatter, which are quicker than normal draws.
const SMALL_CLASS: f64 = 8.0;

/// This says what varies from one replicate to the next.
#[derive(Clone, Copy)]
pub enum Source<'a> {
    /// The coefficients have the errors in these blocks.
    Coefficients(&'a [Block<'a>]),
    /// The units' categories scatter around their chances, independently of each other.
    Scatter(Seed),
}

/// This says how small changes in a table's totals change its cells.
pub struct CellSums<'a> {
    /// A domain is a cell of these variables, of which the first changes fastest.
    pub variables: Vec<usize>,
    /// Each statistic is a sum of totals, and each cell has a row of `slopes` by the statistics.
    pub statistics: BorrowedRows<'a>,
    pub slopes: BorrowedRows<'a>,
    /// The errors themselves are wanted for this many replicates.
    pub kept: usize,
}

pub struct CellErrors {
    /// Each cell has the mean square of its errors.
    pub mean_squares: Vec<f64>,
    /// These are the errors of all cells, one kept replicate after another.
    pub errors: Vec<f64>,
}

pub struct Propagation<'a> {
    pub specification: &'a Specification<'a>,
    /// Each pattern has a probability for every category of the model.
    pub probabilities: &'a [f64],
    pub classes: &'a Classes,
    /// The tables' variables have these numbers of levels.
    pub levels: Vec<usize>,
    /// Each domain has a total for so many values and categories.
    pub values: usize,
    pub categories: usize,
    pub tables: &'a [CellSums<'a>],
}

/// A grid holds the cells of some tables in an order that suits the cache: the variable that changes
/// most often from class to class changes fastest.
struct Grid<'a> {
    margins: Margins<'a>,
    /// The cells of the tables in their usual order have these places.
    places: Vec<u32>,
}

impl<'a> Grid<'a> {
    fn new(codes: &'a [Vec<i32>], levels: impl Iterator<Item = usize>, tables: Vec<Vec<usize>>) -> Self {
        let variables: Vec<Codes> = codes.iter().zip(levels).map(|(codes, levels)| Codes { codes, levels }).collect();
        let changes: Vec<usize> = codes.iter().map(|x| x.windows(2).filter(|x| x[0] != x[1]).count()).collect();
        let (mut sorted, mut places) = (tables.clone(), Vec::new());
        for (own, usual) in sorted.iter_mut().zip(tables) {
            own.sort_by_key(|&variable| std::cmp::Reverse(changes[variable]));
            let first = places.len() as u32;
            let own_places = Margins::new(variables.clone(), &[own.clone(), usual]).enclosing(1, 0);
            places.extend(own_places.into_iter().map(|place| first + place));
        }
        Self { margins: Margins::new(variables, &sorted), places }
    }

    /// Overwrites `cells` with the place of each of some classes in every table, class after class.
    #[inline(always)]
    fn look_up(&self, classes: Range<usize>, cells: &mut Vec<u32>) {
        let tables = self.margins.count();
        cells.resize(classes.len() * tables, 0);
        let own = &mut [0; CHUNK][..classes.len()];
        for table in 0..tables {
            self.margins.fill_cells(table, classes.start, own);
            for (class, &cell) in own.iter().enumerate() {
                cells[class * tables + table] = cell;
            }
        }
    }
}

impl Propagation<'_> {
    /// Returns each table's errors in so many `replicates`.
    pub fn run(&self, source: Source, replicates: usize, monitor: &Monitor) -> Result<Vec<CellErrors>> {
        let effects = self.specification.effects.iter();
        let model = Grid::new(
            &self.classes.model_codes,
            effects.clone().flat_map(|all| all.variables().iter().map(|variable| variable.levels)),
            effects.flat_map(|all| (0..all.count()).map(|table| all.variables_of(table).collect())).collect(),
        );
        let domains = Grid::new(
            &self.classes.table_codes,
            self.levels.iter().copied(),
            self.tables.iter().map(|table| table.variables.clone()).collect(),
        );
        let blocks: Vec<usize> = (0..replicates.div_ceil(LANES)).collect();
        monitor.expect(blocks.len() * self.classes.sizes.len().div_ceil(CHUNK));
        let size = domains.places.len() * self.values * self.categories;
        let together = (WORKING_BYTES / size_of::<Lanes<f64>>() / size.max(1)).clamp(1, 16);

        let empty = |table: &CellSums| CellErrors {
            mean_squares: vec![0.0; table.slopes.height()],
            errors: Vec::with_capacity(table.slopes.height() * table.kept),
        };
        let mut all: Vec<CellErrors> = self.tables.iter().map(empty).collect();
        let of_block = |&block: &usize| {
            let mut pass = Pass::new(self, (&model, &domains), source, block);
            pass.run(monitor)?;
            self.cell_errors(&pass.totals, &domains, block * LANES..replicates, monitor)
        };
        for batch in blocks.chunks(together - together % rayon::current_num_threads().min(together)) {
            let parts: Vec<_> = batch.par_iter().with_max_len(1).map(of_block).collect::<Result<_>>()?;
            for (whole, part) in parts.into_iter().flatten().enumerate().map(|(j, x)| (j % self.tables.len(), x)) {
                crate::linalg::add_scaled(&mut all[whole].mean_squares, 1.0, &part.mean_squares);
                all[whole].errors.extend(part.errors);
            }
        }
        Ok(all)
    }

    /// Turns one block's `totals` into its part of each table's errors. Its lanes are the first of
    /// these `replicates`, whose range ends at the number of all replicates.
    fn cell_errors(
        &self,
        totals: &[Lanes<f64>],
        domains: &Grid,
        replicates: Range<usize>,
        monitor: &Monitor,
    ) -> Result<Vec<CellErrors>> {
        let size = self.values * self.categories;
        let of_table = |(table, own): (&CellSums, Range<usize>)| {
            let of_domain = |&place: &u32| &totals[place as usize * size..][..size];
            let totals = domains.places[own].iter().map(of_domain).collect::<Vec<_>>().concat();
            let cells = table.slopes.times_lanes(&table.statistics.times_lanes(&totals));
            let used = replicates.len().min(LANES);
            let mean_square = |cell: &Lanes<f64>| crate::linalg::long_dot(&cell.0[..used], &cell.0[..used]) / replicates.end as f64;
            let kept = table.kept.saturating_sub(replicates.start).min(LANES);
            monitor.check().map(|()| CellErrors {
                mean_squares: cells.iter().map(mean_square).collect(),
                errors: (0..kept).flat_map(|lane| cells.iter().map(move |cell| cell.0[lane])).collect(),
            })
        };
        self.tables.iter().zip(domains.margins.ranges()).map(of_table).collect()
    }
}

/// A pass takes one block of replicates over all classes.
struct Pass<'a> {
    job: &'a Propagation<'a>,
    model: &'a Grid<'a>,
    domains: &'a Grid<'a>,
    variation: Variation<'a>,
    /// Each place among the domains has the errors of its totals.
    totals: Vec<Lanes<f64>>,
}

enum Variation<'a> {
    Coefficients(CoefficientErrors<'a>),
    Scatter(Box<Stream>),
}

struct CoefficientErrors<'a> {
    block: &'a Block<'a>,
    /// Each place among the model's cells has an error in every stage.
    cells: Vec<Lanes>,
    /// The fixed part has these errors in the current run of classes.
    run: Option<u32>,
    fixed: Vec<Lanes>,
}

impl<'a> CoefficientErrors<'a> {
    fn new(block: &'a Block<'a>, model: &Grid) -> Self {
        let stages = block.stages();
        let mut cells = vec![Lanes::default(); model.places.len() * stages];
        for stage in 0..stages {
            for (&place, error) in model.places.iter().zip(block.cell_errors(stage)) {
                cells[place as usize * stages + stage] = error;
            }
        }
        Self { block, cells, run: None, fixed: vec![Lanes::default(); stages] }
    }

    /// Overwrites `errors` with those of a class's linear predictors. It lies in the model's `cells`.
    #[inline(always)]
    fn of_class(&mut self, classes: &Classes, class: usize, cells: &[u32], errors: &mut [Lanes<f64>]) {
        let run = classes.run[class];
        if self.run.replace(run) != Some(run) {
            for (stage, fixed) in self.fixed.iter_mut().enumerate() {
                let mut sum = self.block.common_error(stage);
                for (column, x) in classes.fixed.row(run as usize).entries() {
                    sum += self.block.fixed_error(stage, column).times(x);
                }
                *fixed = sum.map(|error| error as f32);
            }
        }
        for (stage, (error, &fixed)) in errors.iter_mut().zip(&self.fixed).enumerate() {
            let mut sum = fixed;
            for &cell in cells {
                sum += self.cells[cell as usize * self.fixed.len() + stage];
            }
            *error = sum.widened();
        }
    }
}

impl<'a> Pass<'a> {
    fn new(job: &'a Propagation, (model, domains): (&'a Grid, &'a Grid), source: Source<'a>, block: usize) -> Self {
        let variation = match source {
            Source::Coefficients(blocks) => Variation::Coefficients(CoefficientErrors::new(&blocks[block], model)),
            Source::Scatter(seed) => Variation::Scatter(Box::new(seed.stream(Purpose::Scatter, block))),
        };
        let totals = vec![Lanes::default(); domains.places.len() * job.values * job.categories];
        Self { job, model, domains, variation, totals }
    }

    fn run(&mut self, monitor: &Monitor) -> Result<()> {
        let (classes, categories) = (self.job.classes.sizes.len(), self.job.specification.categories);
        let (mut cells, mut domains) = (Vec::new(), Vec::new());
        let (mut weights, mut changes) = (vec![(0.0, 0.0); categories], vec![Lanes::default(); categories]);
        for first in (0..classes).step_by(CHUNK) {
            let chunk = first..classes.min(first + CHUNK);
            vectorized(
                #[inline(always)]
                || {
                    self.model.look_up(chunk.clone(), &mut cells);
                    self.domains.look_up(chunk.clone(), &mut domains);
                    let cells = cells.chunks_exact(self.model.margins.count());
                    let domains = domains.chunks_exact(self.domains.margins.count());
                    for (class, (cells, domains)) in chunk.zip(cells.zip(domains)) {
                        self.change_chances(class, cells, &mut weights, &mut changes);
                        self.add_to_totals(class, domains, &changes);
                    }
                },
            );
            monitor.step()?;
        }
        Ok(())
    }

    /// Overwrites `changes` with those in the chances of a class. `weights` is a workspace.
    ///
    /// In the continuation-ratio model, a stage has the chance R of being reached and q of stopping
    /// there. A change d in its predictor moves R q (1 - q) d into its category, and the later
    /// categories share that loss. In the multinomial model, p d moves into the category and all
    /// categories share the loss. Independent draws have the covariances of such moves, with the
    /// root of each factor times standard noise.
    #[inline(always)]
    fn change_chances(&mut self, class: usize, cells: &[u32], weights: &mut [(f64, f64)], changes: &mut [Lanes<f64>]) {
        let (classes, last) = (self.job.classes, changes.len() - 1);
        let p = &self.job.probabilities[classes.pattern[class] as usize * changes.len()..][..changes.len()];
        let is_chain = self.job.specification.family == Family::ContinuationRatio;
        let mut later = 0.0;
        for (weight, &p) in weights.iter_mut().zip(p).rev() {
            let stopping = p / (p + later).max(f64::MIN_POSITIVE);
            *weight = if is_chain { (later * stopping, stopping) } else { (p, p) };
            later += p;
        }
        match &mut self.variation {
            Variation::Coefficients(errors) => {
                let (without, stages) = if is_chain { (last, 0..last) } else { (0, 1..last + 1) };
                errors.of_class(classes, class, cells, &mut changes[stages]);
                changes[without] = Lanes::default();
                for (change, weight) in changes.iter_mut().zip(&*weights) {
                    *change = change.times(weight.0);
                }
            }
            Variation::Scatter(stream) => {
                let size = classes.sizes[class];
                for (change, weight) in changes.iter_mut().zip(&*weights) {
                    let draw = if size <= SMALL_CLASS { Lanes::signs(stream) } else { Lanes::normals(stream) };
                    *change = draw.widened().times((weight.0 / size).sqrt());
                }
            }
        }
        let mut moved = Lanes::default();
        if !is_chain {
            changes.iter().for_each(|change| moved += *change);
        }
        for (change, weight) in changes.iter_mut().zip(&*weights) {
            *change = *change - moved.times(weight.1);
            if is_chain {
                moved += *change;
            }
        }
    }

    #[inline(always)]
    fn add_to_totals(&mut self, class: usize, domains: &[u32], changes: &[Lanes<f64>]) {
        let (values, categories) = (self.job.values, self.job.categories);
        for (value, &sum) in self.job.classes.sums[class].iter().enumerate().take(values) {
            for (category, change) in changes.iter().enumerate() {
                let (change, offset) = (change.times(sum), value * categories + category);
                for &domain in domains {
                    self.totals[domain as usize * values * categories + offset] += change;
                }
            }
        }
    }
}
