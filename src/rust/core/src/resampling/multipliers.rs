//! Random changes in the weights of a sample, for replicates of linearised statistics.
//!
//! A unit's multiplier is one plus its change. The changes have mean zero, and the weighted total of any
//! variable changes with the variance that the design gives it.

use rand::RngExt;
use rand_distr::StandardNormal;

use super::{Frame, Plan, PseudoPopulation, Resample};
use crate::Result;
use crate::design::{Adjustment, Adjustments};
use crate::lanes::{LANES, Lanes, Value, vectorized};
use crate::linalg::{Cholesky, transposed};
use crate::memory::with_room;
use crate::patterns::Codes;
use crate::random::{Purpose, Seed, Stream};
use crate::regression::weighted_gram;
use crate::sparse::Row;

/// In a stage of sampling, all units of a sampling unit get the same change.
pub struct Stage<'a> {
    pub psu: Codes<'a>,
    /// Each sampling unit has a stratum, and gets plus or minus its `deviation`.
    pub stratum: Codes<'a>,
    pub deviation: &'a [f64],
    /// Each stratum then takes this share of the sum of its changes off every one of them.
    pub centring: &'a [f64],
}

impl Stage<'_> {
    #[inline(always)]
    fn add_to(&self, stream: &mut Stream, changes: &mut [Lanes]) {
        let mut bits = vec![0_u32; self.deviation.len()];
        stream.fill(&mut bits[..]);
        let own = |psu: usize| Lanes::signed(bits[psu], self.deviation[psu] as f32);
        let mut sums = vec![Lanes::default(); self.stratum.levels];
        for psu in 0..bits.len() {
            sums[self.stratum.at(psu)] += own(psu);
        }
        for (sum, &share) in sums.iter_mut().zip(self.centring) {
            *sum = sum.times(share);
        }
        // A loop of its own lets the processor overlap these scattered reads.
        let of_unit = |unit: usize| {
            let psu = self.psu.at(unit);
            (bits[psu], self.deviation[psu] as f32, self.stratum.at(psu) as u32)
        };
        let by_unit: Vec<_> = (0..changes.len()).map(of_unit).collect();
        for (change, (bits, deviation, stratum)) in changes.iter_mut().zip(by_unit) {
            *change += Lanes::signed(bits, deviation) - sums[stratum as usize];
        }
    }
}

pub struct Multipliers<'a> {
    units: usize,
    stages: Vec<Stage<'a>>,
    /// Each column of this matrix has a change for every unit, and is added with a random sign.
    root: &'a [f64],
    /// These calibrations apply to the changes from the stages, each with the factor of its A'B.
    adjustments: Adjustments<'a>,
    factors: Vec<Cholesky>,
    /// The bootstrap adds the changes of its resamples.
    bootstrap: Option<(Frame<'a>, Plan)>,
    seed: Seed,
}

impl<'a> Multipliers<'a> {
    pub fn new(
        (units, stages, root): (usize, Vec<Stage<'a>>, &'a [f64]),
        adjustments: Adjustments<'a>,
        bootstrap: Option<(Frame<'a>, Plan)>,
        seed: Seed,
    ) -> Self {
        let factor = |Adjustment { outer, inner }: &Adjustment| {
            let weights = outer.pattern_sums(|unit| outer.scale[unit] * inner[unit]);
            Cholesky::new(weighted_gram(&outer.rows, |pattern| weights[pattern]), 1e-10)
        };
        let factors = adjustments.steps.iter().map(factor).collect();
        Self { units, stages, root, adjustments, factors, bootstrap, seed }
    }

    /// Overwrites `changes` with those of every unit in one `block` of replicates. Returns the numbers of
    /// the resamples that could not be calibrated.
    pub fn changes(&self, block: usize, changes: &mut Vec<Lanes>) -> Vec<usize> {
        let mut stream = self.seed.stream(Purpose::Multiplier, block);
        changes.clear();
        changes.resize(self.units, Lanes::default());
        vectorized(
            #[inline(always)]
            || {
                for stage in &self.stages {
                    stage.add_to(&mut stream, changes);
                }
                for column in self.root.chunks_exact(self.units) {
                    let signs = Lanes::signs(&mut stream);
                    for (change, &own) in changes.iter_mut().zip(column) {
                        *change += signs.times(own);
                    }
                }
            },
        );
        for &step in self.adjustments.order.iter().rev() {
            self.calibrate(step, changes);
        }
        self.bootstrap
            .as_ref()
            .map_or(Vec::new(), |(frame, plan)| add_resamples(frame, *plan, block, changes))
    }

    /// A calibration takes contributions z to R z, so it takes the changes e to R'e = e - A (B'A)^-1 B'e.
    fn calibrate(&self, step: usize, changes: &mut [Lanes]) {
        let Adjustment { outer, inner } = &self.adjustments.steps[step];
        let sums: Vec<f64> = outer.column_sums(changes).iter().flat_map(|sums| sums.0).collect();
        let mut solutions = transposed(&sums, LANES);
        self.factors[step].solve(&mut solutions);
        let of_pattern = |row: Row| {
            Lanes(std::array::from_fn(|lane| row.dot(&solutions[lane * outer.rows.width..])))
                .narrowed()
        };
        let fitted: Vec<Lanes> = outer.rows.rows().map(of_pattern).collect();
        for (unit, change) in changes.iter_mut().enumerate().filter(|own| outer.scale[own.0] != 0.0)
        {
            *change += fitted[outer.pattern[unit] as usize].times(-inner[unit]);
        }
    }
}

fn add_resamples(frame: &Frame, plan: Plan, block: usize, changes: &mut [Lanes]) -> Vec<usize> {
    let wanted: Vec<usize> =
        (block * LANES..plan.populations * plan.replicates).take(LANES).collect();
    let (mut resample, mut failed) = (Resample::default(), Vec::new());
    for wanted in wanted.chunk_by(|a, b| a / plan.replicates == b / plan.replicates) {
        let population = PseudoPopulation::new(frame, plan.seed, wanted[0] / plan.replicates);
        for &replicate in wanted {
            if !population.draw(replicate, &mut resample) {
                failed.push(replicate);
                continue;
            }
            for (change, multiplier) in changes.iter_mut().zip(&resample.multipliers) {
                change.0[replicate % LANES] += (multiplier - 1.0) as f32;
            }
        }
    }
    failed
}

/// Draws an independent standard normal change for each of some `sources` of error that no resample
/// shows, one of the `replicates` after another.
pub fn standard_normals(sources: usize, replicates: usize, seed: Seed) -> Result<Vec<f64>> {
    let mut draws = with_room(sources * replicates)?;
    for replicate in 0..replicates {
        let mut stream = seed.stream(Purpose::Multiplier, replicate);
        draws.extend((0..sources).map(|_| stream.sample::<f64, _>(StandardNormal)));
    }
    Ok(draws)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{codes, mean_and_variance};

    #[test]
    fn a_stage_gives_a_total_the_variance_of_its_clusters() {
        let (values, totals) = ([1.0, 2.0, 9.0, 4.0, 1.0], [3.0, 9.0, 5.0]);
        let stage = Stage {
            psu: codes(&[1, 1, 2, 3, 3]),
            stratum: codes(&[1, 1, 1]),
            deviation: &[1.5_f64.sqrt(); 3],
            centring: &[1.0 / 3.0],
        };
        let multipliers =
            Multipliers::new((5, vec![stage], &[]), Adjustments::default(), None, Seed(1));
        let (mut changes, mut errors) = (Vec::new(), Vec::new());
        for block in 0..2000 {
            multipliers.changes(block, &mut changes);
            let total = |lane: usize| {
                changes.iter().zip(values).map(|(own, x)| f64::from(own.0[lane]) * x).sum::<f64>()
            };
            errors.extend((0..LANES).map(total));
        }
        let expected = 3.0 * mean_and_variance(&totals).1;
        assert!((mean_and_variance(&errors).1 / expected - 1.0).abs() < 0.03);
    }
}
