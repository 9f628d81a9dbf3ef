//! Replicates of the error in the totals of an adjusted file.
//!
//! A replicate gives every unit an error in its multiplicity, which is the same in all tables. It has
//! three independent parts.
//!
//! 1. The coverage ratios have errors. They move the start and the counts of the raking, and the raked
//!    multiplicities follow to first order.
//! 2. The number of missed units that are like a counted one scatters around its expectation. Each unit
//!    gets a random sign for that. The ratios' errors already hold this scatter for the cells that the
//!    ratios were estimated for, so its regression on those cells is taken off.
//! 3. The rounding has moved each multiplicity by a known amount. All these amounts are multiplied by one
//!    random number, so that a total's variance gains the square of what the rounding left in it.

use std::array::from_fn;

use rand::RngExt;
use rand_distr::StandardNormal;
use rayon::prelude::*;

use super::equations::Equations;
use super::{Cells, Units, add};
use crate::lanes::vectorized;
use crate::memory::filled;
use crate::patterns::{Amounts, Codes, Members};
use crate::random::{Purpose, Seed, Stream};
use crate::{Monitor, Result};

/// One pass over the units serves this many replicates.
const WIDTH: usize = 16;
type Block = [f64; WIDTH];

pub struct Adjustment<'a> {
    pub units: Units<'a>,
    /// Each record has the code of its unit.
    pub unit: Codes<'a>,
    /// Each unit stands in the file so many times.
    pub multiplicities: &'a [i32],
    /// Each composition was `raked` from a `start`, which is the mean ratio of its members. The number of
    /// true units for which one of its units stands has the standard deviation `scatter`.
    pub start: &'a [f64],
    pub raked: &'a [f64],
    pub scatter: &'a [f64],
    /// Each type has a `census` count, and the code of its coverage `ratio`.
    pub census: &'a [f64],
    pub ratio: Codes<'a>,
    /// The multiplicities were raked to the `targets`, and the ratios were estimated for the `modelled` cells.
    pub targets: Cells,
    pub modelled: Cells,
}

/// A table sums each of some `values` of the records by `domain`, with the values changing fastest.
pub struct Table<'a> {
    pub domain: Codes<'a>,
    pub values: Vec<Amounts<'a>>,
}

impl Table<'_> {
    fn totals(&self) -> usize {
        self.domain.levels * self.values.len()
    }
}

/// Returns the errors of the totals of all `tables`, replicate after replicate. `ratio_errors` has those of
/// the coverage ratios in the same layout.
pub fn replicate_errors(
    adjustment: &Adjustment,
    tables: &[Table],
    ratio_errors: &[f64],
    seed: Seed,
    monitor: &Monitor,
) -> Result<Vec<f64>> {
    let Adjustment { units, raked, scatter, ref targets, ref modelled, .. } = *adjustment;
    let replicates = ratio_errors.len() / adjustment.ratio.levels;
    let (frequency, by_type) = (units.composition.sums(|_| 1.0), units.by_type());
    let (raking, regression) = rayon::join(
        || Equations::new(units, &by_type, targets, |own| frequency[own] * raked[own]),
        || Equations::new(units, &by_type, modelled, |own| frequency[own] * scatter[own].powi(2)),
    );
    let records = adjustment.unit.members();
    let simulation = Simulation { adjustment, frequency, raking, regression, records };
    let rounding = standardized_normals(replicates, seed.stream(Purpose::Missed, 0));

    let totals: usize = tables.iter().map(Table::totals).sum();
    let mut errors = filled(0.0, totals * replicates)?;
    monitor.expect(replicates.div_ceil(WIDTH));
    errors.par_chunks_mut(totals * WIDTH).enumerate().try_for_each(|(block, errors)| {
        let in_block = |value: &dyn Fn(usize) -> f64| -> Block {
            from_fn(|own| block * WIDTH + own).map(|r| if r < replicates { value(r) } else { 0.0 })
        };
        let ratio = adjustment.ratio;
        let ratios: Vec<Block> = (0..units.types())
            .map(|own| in_block(&|r| ratio_errors[r * ratio.levels + ratio.at(own)]))
            .collect();
        let signs = seed.stream(Purpose::Missed, block + 1);
        let effects = Effects {
            raking: simulation.raking_effects(&ratios, monitor)?,
            regression: simulation.regression_effects(signs.clone(), monitor)?,
            rounding: in_block(&|r| rounding[r]),
            ratios,
        };
        let mut sums = filled([0.0; WIDTH], totals)?;
        vectorized(
            #[inline(always)]
            || simulation.sum_errors(&effects, signs, tables, &mut sums),
        );
        for (own, errors) in errors.chunks_mut(totals).enumerate() {
            errors.iter_mut().zip(&sums).for_each(|(error, sum)| *error = sum[own]);
        }
        monitor.step()
    })?;
    Ok(errors)
}

/// Returns normal numbers that are moved and scaled to have exactly the mean zero and the variance one.
fn standardized_normals(count: usize, mut stream: Stream) -> Vec<f64> {
    let draws: Vec<f64> = (0..count).map(|_| stream.sample(StandardNormal)).collect();
    let mean = draws.iter().sum::<f64>() / count as f64;
    let variance = draws.iter().map(|x| (x - mean).powi(2)).sum::<f64>() / (count - 1) as f64;
    draws.iter().map(|x| (x - mean) / variance.sqrt()).collect()
}

#[inline(always)]
fn with_signs(size: f64, stream: &mut Stream) -> Block {
    let bits: u32 = stream.random();
    from_fn(|own| if bits & (1 << own) == 0 { size } else { -size })
}

struct Simulation<'a> {
    adjustment: &'a Adjustment<'a>,
    /// Each composition has so many units.
    frequency: Vec<f64>,
    raking: Equations<'a>,
    regression: Equations<'a>,
    /// These are the records of each unit.
    records: Members,
}

/// In a block of replicates, each type has an error of its ratio, and the sums of its cells' effects in the
/// raking and in the regression. All share the factor of the rounding.
struct Effects {
    ratios: Vec<Block>,
    raking: Vec<Block>,
    regression: Vec<Block>,
    rounding: Block,
}

impl Simulation<'_> {
    /// Returns how far a composition's multiplicity follows its start when the types' `ratios` change.
    #[inline(always)]
    fn change_of_start(&self, composition: usize, ratios: &[Block]) -> Block {
        let Adjustment { units, start, raked, .. } = *self.adjustment;
        let sum = start[composition] * units.size(composition);
        let factor = if sum > 0.0 { raked[composition] / sum } else { 0.0 };
        units.gather(composition, ratios).map(|change| factor * change)
    }

    /// The raking makes up what the change of the starts leaves of the change of the estimated counts.
    fn raking_effects(&self, ratios: &[Block], monitor: &Monitor) -> Result<Vec<Block>> {
        let Adjustment { units, census, ref targets, .. } = *self.adjustment;
        let mut lacking: Vec<Block> =
            ratios.iter().zip(census).map(|(ratio, count)| ratio.map(|x| x * count)).collect();
        for (own, frequency) in self.frequency.iter().enumerate() {
            let change = self.change_of_start(own, ratios).map(|x| -frequency * x);
            units.spread(own, &change, &mut lacking);
        }
        Ok(targets.by_type(&self.raking.solve(targets.sums(&lacking), monitor)?))
    }

    fn regression_effects(&self, mut signs: Stream, monitor: &Monitor) -> Result<Vec<Block>> {
        let Adjustment { units, scatter, ref modelled, .. } = *self.adjustment;
        let mut missed = vec![[0.0; WIDTH]; units.types()];
        vectorized(
            #[inline(always)]
            || {
                for unit in 0..units.composition.rows() {
                    let own = units.composition.at(unit);
                    units.spread(own, &with_signs(scatter[own], &mut signs), &mut missed);
                }
            },
        );
        Ok(modelled.by_type(&self.regression.solve(modelled.sums(&missed), monitor)?))
    }

    /// Adds each unit's error, times the values of its records, to the `sums` of the tables' totals.
    #[inline(always)]
    fn sum_errors(
        &self,
        effects: &Effects,
        mut signs: Stream,
        tables: &[Table],
        sums: &mut [Block],
    ) {
        let Adjustment { units, multiplicities, raked, scatter, .. } = *self.adjustment;
        for (unit, &multiplicity) in multiplicities.iter().enumerate() {
            let own = units.composition.at(unit);
            let mut error = self.change_of_start(own, &effects.ratios);
            add(&mut error, raked[own], &units.gather(own, &effects.raking));
            add(&mut error, 1.0, &with_signs(scatter[own], &mut signs));
            add(&mut error, -scatter[own].powi(2), &units.gather(own, &effects.regression));
            add(&mut error, f64::from(multiplicity) - raked[own], &effects.rounding);
            let mut first = 0;
            for table in tables {
                for record in self.records.of(unit) {
                    let totals = &mut sums[first + table.domain.at(record) * table.values.len()..];
                    for (total, value) in totals.iter_mut().zip(&table.values) {
                        add(total, value.at(record), &error);
                    }
                }
                first += table.totals();
            }
        }
    }
}
