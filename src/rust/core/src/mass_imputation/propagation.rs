//! From replicates to the errors of tables.
//!
//! A replicate changes each unit's linear predictors, and through them its chances. The error of a
//! total is the sum of those changes over its units to impute. One pass over the records serves a
//! block of replicates and all tables, so the cost is in proportion to records times tables.

use std::ops::Range;

use rayon::prelude::*;

use super::pass::{CHUNK, Grid, Pass};
use super::{Block, MergedRecords, Specification};
use crate::lanes::{LANES, Lanes};
use crate::linalg::{add_scaled, long_dot};
use crate::memory::{filled, with_room};
use crate::random::Seed;
use crate::sparse::BorrowedRows;
use crate::{Monitor, Result};

/// The blocks that are at work together may hold about this many bytes of totals.
const WORKING_BYTES: usize = 1 << 30;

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

impl CellSums<'_> {
    /// Turns the errors of a block's `totals` into its part of the cells' errors. Its lanes are the first
    /// of these `replicates`, whose range ends at the number of all replicates.
    pub(super) fn errors(&self, totals: &[Lanes<f64>], replicates: Range<usize>) -> CellErrors {
        let cells = self.slopes.times_lanes(&self.statistics.times_lanes(totals));
        let used = replicates.len().min(LANES);
        let mean_square =
            |cell: &Lanes<f64>| long_dot(&cell.0[..used], &cell.0[..used]) / replicates.end as f64;
        let kept = self.kept.saturating_sub(replicates.start).min(LANES);
        CellErrors {
            mean_squares: cells.iter().map(mean_square).collect(),
            errors: (0..kept).flat_map(|lane| cells.iter().map(move |cell| cell.0[lane])).collect(),
        }
    }
}

impl CellErrors {
    /// Makes room for all replicates of some `cells`.
    pub(super) fn new(cells: &CellSums) -> Result<Self> {
        let count = cells.slopes.height();
        Ok(Self { mean_squares: filled(0.0, count)?, errors: with_room(count * cells.kept)? })
    }

    pub(super) fn append(&mut self, block: Self) {
        add_scaled(&mut self.mean_squares, 1.0, &block.mean_squares);
        self.errors.extend(block.errors);
    }
}

pub struct Propagation<'a> {
    pub specification: &'a Specification<'a>,
    /// Each pattern has a probability for every category of the model.
    pub probabilities: &'a [f64],
    pub records: &'a MergedRecords,
    /// The tables' variables have these numbers of levels.
    pub levels: Vec<usize>,
    /// Each domain has a total for so many values and categories.
    pub values: usize,
    pub categories: usize,
    /// A table's domains are the cells of these variables, of which the first changes fastest.
    pub variables: Vec<Vec<usize>>,
    pub tables: &'a [CellSums<'a>],
}

impl Propagation<'_> {
    /// Returns each table's errors in so many `replicates`.
    pub fn run(
        &self,
        source: Source,
        replicates: usize,
        monitor: &Monitor,
    ) -> Result<Vec<CellErrors>> {
        let effects = self.specification.tables();
        let model = Grid::new(
            &self.records.model_codes,
            effects.variables().iter().map(|variable| variable.levels),
            (0..effects.count()).map(|table| effects.variables_of(table).collect()).collect(),
        );
        let domains = Grid::new(
            &self.records.table_codes,
            self.levels.iter().copied(),
            self.variables.clone(),
        );
        let blocks: Vec<usize> = (0..replicates.div_ceil(LANES)).collect();
        monitor.expect(blocks.len() * self.records.sizes.len().div_ceil(CHUNK));
        let size = domains.places.len() * self.values * self.categories;
        let affordable = (WORKING_BYTES / size_of::<Lanes<f64>>() / size.max(1)).max(1);
        let together = rayon::current_num_threads().min(affordable).min(blocks.len());
        let mut passes: Vec<Pass> =
            (0..together).map(|_| Pass::new(self, &model, &domains)).collect::<Result<_>>()?;

        let mut all: Vec<CellErrors> =
            self.tables.iter().map(CellErrors::new).collect::<Result<_>>()?;
        let of_block = |(pass, &block): (&mut Pass, &usize)| {
            let totals = pass.run(source, block, monitor)?;
            self.cell_errors(totals, &domains, block * LANES..replicates, monitor)
        };
        for batch in blocks.chunks(together) {
            for parts in
                passes.par_iter_mut().zip(batch).map(of_block).collect::<Result<Vec<_>>>()?
            {
                all.iter_mut().zip(parts).for_each(|(whole, part)| whole.append(part));
            }
        }
        Ok(all)
    }

    /// Turns one block's `totals` into its part of each table's errors.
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
            monitor.check().map(|()| table.errors(&totals, replicates.clone()))
        };
        self.tables.iter().zip(domains.margins.ranges()).map(of_table).collect()
    }
}
