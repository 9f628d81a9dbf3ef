//! The expected multiplicities, which meet the estimated counts.

use super::equations::{Equations, RIDGE};
use super::{Cells, Units};
use crate::{Monitor, Result};

/// Raking stops when a further step would change no cell by more than this many persons.
const TOLERANCE: f64 = 0.01;
const MAX_STEPS: usize = 50;

/// Returns each composition's multiplicity: its `start` times exp(a'x), where a counts its members in each
/// cell. Newton's method finds the effects x with which the cells have the sums of the types' `estimates`.
/// Counts that contradict each other are met as nearly as possible, so the caller must check the result.
pub fn rake(
    units: Units,
    start: &[f64],
    cells: &Cells,
    estimates: &[f64],
    monitor: &Monitor,
) -> Result<Vec<f64>> {
    let frequency = units.composition.sums(|_| 1.0);
    let by_type = units.by_type();
    let mut raked = start.to_vec();
    let mut effects = vec![0.0; cells.count];
    for _ in 0..MAX_STEPS {
        let weight = |own: usize| frequency[own] * raked[own];
        let mut lacking: Vec<[f64; 1]> = estimates.iter().map(|&estimate| [estimate]).collect();
        (0..raked.len()).for_each(|own| units.spread(own, &[-weight(own)], &mut lacking));
        let mut gaps = cells.sums(&lacking);
        gaps.iter_mut().zip(&effects).for_each(|([gap], effect)| *gap -= RIDGE * effect);
        if gaps.iter().all(|[gap]| gap.abs() < TOLERANCE) {
            break;
        }
        let step = Equations::new(units, &by_type, cells, weight).solve(gaps, monitor)?;
        let of_types = cells.by_type(&step);
        let logs: Vec<f64> = (0..raked.len()).map(|own| units.gather(own, &of_types)[0]).collect();
        // A full step could overshoot, so no multiplicity grows by more than the factor e.
        let share = 1.0 / logs.iter().fold(1.0, |most, &log| log.max(most));
        raked.iter_mut().zip(logs).for_each(|(raked, log)| *raked *= (share * log).exp());
        effects.iter_mut().zip(step).for_each(|(effect, [step])| *effect += share * step);
    }
    Ok(raked)
}
