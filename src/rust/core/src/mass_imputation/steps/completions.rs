//! The completions of a profile, with their probabilities given all that the profile knows.
//!
//! A step that is known although one of its parents is not is evidence on that parent, by Bayes' rule.
//! A person's step is no evidence on the household's, whose own model has the members' known values.
//! The steps on which there is evidence are always listed in full. The others are listed in full if
//! that gives few completions, and else drawn one after another.

use std::ops::Range;

use super::chances::{Chances, Choice};
use super::{Profiles, Step};
use crate::random::{Purpose, Seed, Stream, multinomial};
use crate::{Error, Result};

/// A step has this pick where the completion's probability does not depend on its model.
const NO_PICK: u32 = u32::MAX;
/// What the rules allow has at least this chance as evidence, so that a value which no respondent has
/// rules nothing out.
const LEAST_CHANCE: f64 = 1e-9;
/// Evidence may need this many completions in one profile, and this many in all profiles together.
const MOST_INFORMED: [f64; 2] = [5e6, 2e9];
/// A household with too many completions draws this number of them, and a member at least this number for each.
const HOUSEHOLD_DRAWS: f64 = 64.0;
const MEMBER_DRAWS: f64 = 16.0;

#[derive(Clone, Copy, PartialEq)]
enum Role {
    /// The step is known and says nothing about the others, or it is not needed.
    Idle,
    Evidence,
    /// The step is missing, and there is evidence on it.
    Informed,
    /// The step is missing, and follows from its own model alone.
    Free,
}

/// Overwrites `roles` with that of each step in a profile, where only the `wanted` steps are needed.
fn find_roles(steps: &[Step], known: &[Option<usize>], wanted: &[bool], roles: &mut Vec<Role>) {
    roles.clear();
    roles.extend(
        known.iter().zip(wanted).map(|(known, &wanted)| {
            if known.is_none() && wanted { Role::Free } else { Role::Idle }
        }),
    );
    let missing_parents = |index: usize| {
        steps[index].parents.iter().copied().filter(|&parent| known[parent].is_none())
    };
    for index in (0..steps.len()).rev() {
        if roles[index] == Role::Free {
            missing_parents(index).for_each(|parent| roles[parent] = Role::Free);
        }
    }
    let mut matters = false;
    for index in (0..steps.len()).rev() {
        let is_peer = |parent: usize| steps[parent].is_shared == steps[index].is_shared;
        let has_value = known[index].is_some() && known[index] != steps[index].absent;
        if has_value && missing_parents(index).any(is_peer) {
            roles[index] = Role::Evidence;
        }
        if matches!(roles[index], Role::Evidence | Role::Informed) {
            for parent in missing_parents(index) {
                matters |= std::mem::replace(&mut roles[parent], Role::Informed) == Role::Free;
            }
        }
    }
    if !matters {
        roles.iter_mut().filter(|role| **role != Role::Free).for_each(|role| *role = Role::Idle);
    }
}

fn combinations(steps: &[Step], roles: &[Role], role: Role) -> f64 {
    steps.iter().zip(roles).filter(|own| *own.1 == role).map(|own| own.0.kinds as f64).product()
}

/// Fails if the evidence in some `profiles` would need too many completions.
pub(super) fn check_evidence(steps: &[Step], profiles: &Profiles, wanted: &[bool]) -> Result<()> {
    if steps.iter().map(|step| step.kinds as f64).product::<f64>() <= 100.0 {
        return Ok(());
    }
    let (mut known, mut roles, mut all) = (Vec::new(), Vec::new(), 0.0);
    for profile in 0..profiles.count() {
        known.clear();
        known.extend(profiles.kinds.iter().map(|kinds| kinds.get(profile)));
        find_roles(steps, &known, wanted, &mut roles);
        let own = combinations(steps, &roles, Role::Informed);
        all += own;
        if own > MOST_INFORMED[0] || all > MOST_INFORMED[1] {
            return Err(Error::TooManyCompletions);
        }
    }
    Ok(())
}

/// This holds the completions of one profile, and reuses its buffers for the next.
pub(super) struct Completions<'a> {
    steps: &'a [Step<'a>],
    pub chances: Chances<'a>,
    /// Each step has this kind in the profile, unless it must be imputed.
    pub known: Vec<Option<usize>>,
    roles: Vec<Role>,
    /// Each completion has this probability.
    pub weights: Vec<f64>,
    /// Each completion has the number of a choice for every step.
    picks: Vec<u32>,
    /// The completions are this many random draws, or all that there are.
    pub draws: Option<f64>,
    next: (Vec<f64>, Vec<u32>),
    kinds: Vec<usize>,
    counts: Vec<f64>,
}

impl<'a> Completions<'a> {
    pub fn new(steps: &'a [Step<'a>]) -> Self {
        Self {
            steps,
            chances: Chances::new(steps),
            known: Vec::new(),
            roles: Vec::new(),
            weights: Vec::new(),
            picks: Vec::new(),
            draws: None,
            next: Default::default(),
            kinds: vec![0; steps.len()],
            counts: Vec::new(),
        }
    }

    /// Lists the completions of a profile, as far as the `wanted` steps need them. Any draws follow from
    /// the `seed` and the number of the profile.
    pub fn list(
        &mut self,
        profiles: &Profiles,
        profile: usize,
        wanted: &[bool],
        seed: Seed,
    ) -> Result<()> {
        self.known.clear();
        self.known.extend(profiles.kinds.iter().map(|kinds| kinds.get(profile)));
        find_roles(self.steps, &self.known, wanted, &mut self.roles);
        self.chances.clear();
        self.weights.clear();
        self.weights.push(1.0);
        self.picks.clear();
        self.picks.resize(self.steps.len(), NO_PICK);
        for index in 0..self.steps.len() {
            if matches!(self.roles[index], Role::Evidence | Role::Informed) {
                self.extend(index, profiles.patterns[index].at(profile), None);
            }
        }
        let is_shared = |index: &usize| self.steps[*index].is_shared;
        let own = (0..self.steps.len()).take_while(is_shared).count()..self.steps.len();
        let draws = profiles.draws[profile];
        if self.free(0..own.start) > 1.0 {
            return self.list_in_household(profiles, profile, own, seed);
        }
        let (all, free) = (0..own.end, self.free(own));
        self.draws =
            (free > 1.0 && free * self.weights.len() as f64 > 2.0 * draws).then_some(draws);
        let stream = self.draws.map(|_| seed.stream(Purpose::Completion, profile));
        self.extend_free(profiles, profile, all, stream.map(|stream| (stream, draws)))
    }

    /// Lists the free steps of a member, whose `own` steps follow those of its household. All members get
    /// the same completions of the household, and each of those gets enough completions of the member to
    /// show their scatter.
    fn list_in_household(
        &mut self,
        profiles: &Profiles,
        profile: usize,
        own: Range<usize>,
        seed: Seed,
    ) -> Result<()> {
        let key = (0..own.start).fold(0_usize, |key, step| {
            key.wrapping_mul(0x0100_0193).wrapping_add(profiles.patterns[step].at(profile))
        });
        let is_drawn = self.free(0..own.start) > 2.0 * HOUSEHOLD_DRAWS;
        let stream =
            is_drawn.then(|| (seed.stream(Purpose::HouseholdCompletion, key), HOUSEHOLD_DRAWS));
        self.extend_free(profiles, profile, 0..own.start, stream)?;
        let draws = (profiles.draws[profile] / self.weights.len() as f64).ceil().max(MEMBER_DRAWS);
        self.draws = (self.free(own.clone()) > 2.0 * draws).then_some(draws);
        if self.draws.is_none() {
            return self.extend_free(profiles, profile, own, None);
        }
        let chances = self.weights.clone();
        self.weights.fill(draws);
        let mut stream = seed.stream(Purpose::Completion, profile);
        for index in own {
            if self.roles[index] == Role::Free {
                self.extend(index, profiles.patterns[index].at(profile), Some(&mut stream));
            }
        }
        // The draws of each completion of the household follow each other.
        let mut passed = 0.0;
        for weight in &mut self.weights {
            let chance = chances[(passed / draws) as usize];
            passed += *weight;
            *weight *= chance;
        }
        self.normalize()
    }

    /// Returns the number of combinations of kinds in the free ones among some steps.
    fn free(&self, steps: Range<usize>) -> f64 {
        combinations(&self.steps[steps.clone()], &self.roles[steps], Role::Free)
    }

    /// Takes the completions through the free ones among some `steps`: in full, or by so many random draws.
    fn extend_free(
        &mut self,
        profiles: &Profiles,
        profile: usize,
        steps: Range<usize>,
        mut random: Option<(Stream, f64)>,
    ) -> Result<()> {
        if let Some((stream, draws)) = &mut random {
            self.normalize()?;
            self.counts.resize(self.weights.len(), 0.0);
            multinomial(*draws as u64, &self.weights, stream, &mut self.counts);
            self.weights.copy_from_slice(&self.counts);
        }
        for index in steps {
            if self.roles[index] == Role::Free {
                self.extend(
                    index,
                    profiles.patterns[index].at(profile),
                    random.as_mut().map(|own| &mut own.0),
                );
            }
        }
        self.normalize()
    }

    fn normalize(&mut self) -> Result<()> {
        let sum: f64 = self.weights.iter().sum();
        self.weights.iter_mut().for_each(|weight| *weight /= sum);
        if sum > 0.0 { Ok(()) } else { Err(Error::NoCompletion) }
    }

    /// Takes every completion through one more step. With a `stream`, the weights are numbers of draws.
    fn extend(&mut self, index: usize, pattern: usize, mut stream: Option<&mut Stream>) {
        let (step, size) = (&self.steps[index], self.steps.len());
        let (mut weights, mut picks) = std::mem::take(&mut self.next);
        weights.clear();
        picks.clear();
        for (own, &weight) in self.picks.chunks_exact(size).zip(&self.weights) {
            if weight == 0.0 {
                continue;
            }
            for &parent in &step.parents {
                let picked = || self.chances.choices[own[parent] as usize].kind as usize;
                self.kinds[parent] = self.known[parent].unwrap_or_else(picked);
            }
            let evaluation = self.chances.at(index, pattern, &self.kinds);
            let evaluation = &self.chances.evaluations[evaluation];
            let choices = evaluation.choices.clone();
            let mut push = |pick: u32, weight: f64| {
                if weight > 0.0 {
                    weights.push(weight);
                    picks.extend_from_slice(own);
                    picks[(weights.len() - 1) * size + index] = pick;
                }
            };
            let chances = &self.chances.chances;
            if let Some(kind) = self.known[index] {
                let is_own = |&choice: &usize| self.chances.choices[choice].kind as usize == kind;
                match choices.into_iter().find(is_own).filter(|&own| chances[own] >= LEAST_CHANCE) {
                    Some(choice) => push(choice as u32, weight * chances[choice]),
                    None if step.allows(evaluation, kind) => push(NO_PICK, weight * LEAST_CHANCE),
                    None => {}
                }
            } else if let Some(stream) = stream.as_deref_mut().filter(|_| !choices.is_empty()) {
                self.counts.resize(choices.len(), 0.0);
                multinomial(weight as u64, &chances[choices.clone()], stream, &mut self.counts);
                choices.zip(&self.counts).for_each(|(choice, &count)| push(choice as u32, count));
            } else {
                choices.for_each(|choice| push(choice as u32, weight * chances[choice]));
            }
        }
        self.next = (
            std::mem::replace(&mut self.weights, weights),
            std::mem::replace(&mut self.picks, picks),
        );
    }

    /// Lists the numbers of the choices on which a completion's probability depends.
    #[inline(always)]
    pub fn picks(&self, completion: usize) -> impl Iterator<Item = usize> {
        let own = &self.picks[completion * self.steps.len()..][..self.steps.len()];
        own.iter().filter(|&&pick| pick != NO_PICK).map(|&pick| pick as usize)
    }

    /// Returns the number of a completion's choice in a step that it imputes.
    #[inline]
    pub fn pick(&self, completion: usize, step: usize) -> usize {
        self.picks[completion * self.steps.len() + step] as usize
    }

    #[inline]
    pub fn choice(&self, completion: usize, step: usize) -> Choice {
        self.chances.choices[self.pick(completion, step)]
    }

    /// Returns a completion's kind in a step that is known or wanted.
    pub fn kind(&self, completion: usize, step: usize) -> usize {
        self.known[step].unwrap_or_else(|| self.choice(completion, step).kind as usize)
    }

    /// Says whether a step is missing, and its kinds are in the completions.
    pub fn is_listed(&self, step: usize) -> bool {
        matches!(self.roles[step], Role::Informed | Role::Free)
    }

    pub fn has_evidence(&self) -> bool {
        self.roles.contains(&Role::Evidence)
    }

    /// Moments around the mean of random draws are too small. This returns the factor that corrects them.
    pub fn inflation(&self) -> f64 {
        self.draws.map_or(1.0, |draws| draws / (draws - 1.0))
    }
}
