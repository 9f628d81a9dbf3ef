//! What fitting and drawing a step need to know of the completions.

use rayon::prelude::*;

use super::completions::{Completions, check_evidence};
use super::{Classes, Step};
use crate::memory::filled;
use crate::patterns::MISSING;
use crate::random::Seed;
use crate::{Monitor, Result};

/// A task takes this many classes.
const TASK: usize = 256;

fn flagged(steps: &[Step], numbers: &[usize]) -> Vec<bool> {
    (0..steps.len()).map(|step| numbers.contains(&step)).collect()
}

pub struct StepChances {
    /// Each class has a probability for every kind.
    pub probabilities: Vec<f64>,
    /// Each class has the code of its bin of donors, and then that of the pattern from every lookup.
    pub places: Vec<i32>,
}

/// Returns the chances of the step with this `index`, in classes that know all its parents. A class
/// that knows the step itself gets none.
pub fn step_chances(
    steps: &[Step],
    classes: &Classes,
    index: usize,
    monitor: &Monitor,
) -> Result<StepChances> {
    let wanted = flagged(steps, &[index]);
    check_evidence(steps, classes, &wanted)?;
    let (kinds, width) = (steps[index].kinds, 1 + steps[index].lookups.len());
    let mut probabilities = filled(0.0, classes.count() * kinds)?;
    let mut places = filled(1, classes.count() * width)?;
    let tasks = probabilities.par_chunks_mut(TASK * kinds).zip(places.par_chunks_mut(TASK * width));
    let start = || (Completions::new(steps), vec![0; steps.len()]);
    tasks.enumerate().try_for_each_init(start, |(completions, parents), (task, own)| {
        let own = own.0.chunks_mut(kinds).zip(own.1.chunks_mut(width));
        for (class, (probabilities, places)) in (task * TASK..).zip(own) {
            if classes.kinds[index].get(class).is_some() {
                continue;
            }
            for &parent in &steps[index].parents {
                parents[parent] = classes.kinds[parent].at(class);
            }
            let chances = &mut completions.chances;
            chances.clear();
            chances.at(index, classes.patterns[index].at(class), parents);
            let found = [Some(chances.evaluations[0].bin)]
                .into_iter()
                .chain(chances.patterns.iter().copied());
            for (place, found) in places.iter_mut().zip(found) {
                *place = found.map_or(MISSING, |found| found as i32 + 1);
            }
            completions.list(classes, class, &wanted, Seed(0))?;
            for (completion, weight) in completions.weights.iter().enumerate() {
                probabilities[completions.kind(completion, index)] += weight;
            }
            monitor.check()?;
        }
        Ok(())
    })?;
    Ok(StepChances { probabilities, places })
}

#[derive(Default)]
pub struct Reachable {
    /// Each combination belongs to this class, and has a kind for each of the steps.
    pub class: Vec<u32>,
    pub kinds: Vec<u32>,
}

/// Lists the combinations of kinds that each class can have in the `wanted` steps, or a sample of them.
pub fn reachable(
    steps: &[Step],
    classes: &Classes,
    wanted: &[usize],
    monitor: &Monitor,
) -> Result<Reachable> {
    let flags = flagged(steps, wanted);
    check_evidence(steps, classes, &flags)?;
    let of_task = |completions: &mut Completions, task: usize| {
        let (mut found, mut kinds, mut order) = (Reachable::default(), Vec::new(), Vec::new());
        for class in task * TASK..classes.count().min((task + 1) * TASK) {
            completions.list(classes, class, &flags, Seed(0))?;
            kinds.clear();
            for completion in 0..completions.weights.len() {
                kinds.extend(wanted.iter().map(|&step| completions.kind(completion, step) as u32));
            }
            let own = |&completion: &usize| &kinds[completion * wanted.len()..][..wanted.len()];
            order.clear();
            order.extend(0..completions.weights.len());
            order.sort_unstable_by_key(own);
            order.dedup_by_key(|completion| own(completion));
            found.class.extend(order.iter().map(|_| class as u32));
            found.kinds.extend(order.iter().flat_map(own));
            monitor.check()?;
        }
        Ok(found)
    };
    let tasks = (0..classes.count().div_ceil(TASK)).into_par_iter();
    let mut all = Reachable::default();
    for part in tasks.map_init(|| Completions::new(steps), of_task).collect::<Result<Vec<_>>>()? {
        all.class.extend(part.class);
        all.kinds.extend(part.kinds);
    }
    Ok(all)
}
