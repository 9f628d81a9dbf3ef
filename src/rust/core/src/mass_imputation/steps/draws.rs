//! What fitting and drawing a step need to know of the completions.

use rayon::prelude::*;

use super::completions::{Completions, check_evidence};
use super::{Profiles, Step};
use crate::memory::filled;
use crate::patterns::MISSING;
use crate::random::Seed;
use crate::{Monitor, Result};

/// A task takes this many profiles.
const TASK: usize = 256;

fn flagged(steps: &[Step], numbers: &[usize]) -> Vec<bool> {
    (0..steps.len()).map(|step| numbers.contains(&step)).collect()
}

pub struct StepChances {
    /// Each profile has a probability for every kind.
    pub probabilities: Vec<f64>,
    /// Each profile has the code of its bin of donors, and then that of the pattern from every lookup.
    pub places: Vec<i32>,
}

/// Returns the chances of the step with this `index`, in profiles that know all its parents. A profile
/// that knows the step itself gets none.
pub fn step_chances(
    steps: &[Step],
    profiles: &Profiles,
    index: usize,
    monitor: &Monitor,
) -> Result<StepChances> {
    let wanted = flagged(steps, &[index]);
    check_evidence(steps, profiles, &wanted)?;
    let (kinds, width) = (steps[index].kinds, 1 + steps[index].lookups.len());
    let mut probabilities = filled(0.0, profiles.count() * kinds)?;
    let mut places = filled(1, profiles.count() * width)?;
    let tasks = probabilities.par_chunks_mut(TASK * kinds).zip(places.par_chunks_mut(TASK * width));
    let start = || (Completions::new(steps), vec![0; steps.len()]);
    tasks.enumerate().try_for_each_init(start, |(completions, parents), (task, own)| {
        let own = own.0.chunks_mut(kinds).zip(own.1.chunks_mut(width));
        for (profile, (probabilities, places)) in (task * TASK..).zip(own) {
            if profiles.kinds[index].get(profile).is_some() {
                continue;
            }
            for &parent in &steps[index].parents {
                parents[parent] = profiles.kinds[parent].at(profile);
            }
            let chances = &mut completions.chances;
            chances.clear();
            chances.at(index, profiles.patterns[index].at(profile), parents);
            let found = [Some(chances.evaluations[0].bin)]
                .into_iter()
                .chain(chances.patterns.iter().copied());
            for (place, found) in places.iter_mut().zip(found) {
                *place = found.map_or(MISSING, |found| found as i32 + 1);
            }
            completions.list(profiles, profile, &wanted, Seed(0))?;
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
    /// Each combination belongs to this profile, and has a kind for each of the steps.
    pub profile: Vec<u32>,
    pub kinds: Vec<u32>,
}

/// Lists the combinations of kinds that each profile can have in the `wanted` steps, or a sample of them.
pub fn reachable(
    steps: &[Step],
    profiles: &Profiles,
    wanted: &[usize],
    monitor: &Monitor,
) -> Result<Reachable> {
    let flags = flagged(steps, wanted);
    check_evidence(steps, profiles, &flags)?;
    let of_task = |completions: &mut Completions, task: usize| {
        let (mut found, mut kinds, mut order) = (Reachable::default(), Vec::new(), Vec::new());
        for profile in task * TASK..profiles.count().min((task + 1) * TASK) {
            completions.list(profiles, profile, &flags, Seed(0))?;
            kinds.clear();
            for completion in 0..completions.weights.len() {
                kinds.extend(wanted.iter().map(|&step| completions.kind(completion, step) as u32));
            }
            let own = |&completion: &usize| &kinds[completion * wanted.len()..][..wanted.len()];
            order.clear();
            order.extend(0..completions.weights.len());
            order.sort_unstable_by_key(own);
            order.dedup_by_key(|completion| own(completion));
            found.profile.extend(order.iter().map(|_| profile as u32));
            found.kinds.extend(order.iter().flat_map(own));
            monitor.check()?;
        }
        Ok(found)
    };
    let tasks = (0..profiles.count().div_ceil(TASK)).into_par_iter();
    let mut all = Reachable::default();
    for part in tasks.map_init(|| Completions::new(steps), of_task).collect::<Result<Vec<_>>>()? {
        all.profile.extend(part.profile);
        all.kinds.extend(part.kinds);
    }
    Ok(all)
}
