//! The completions of a profile, as the tables see them.
//!
//! An outcome is a completion together with a share of each group of donors that it chose. So it has a
//! category in every step that a table uses. The outcomes that agree in the household's steps make up
//! one *shared* outcome.

use super::completions::Completions;
use super::pools::Share;
use super::tables::{Placed, Population, Tables, pairs};
use crate::memory::filled;
use crate::{Error, Result};

/// One profile may have this many outcomes.
const MOST_OUTCOMES: usize = 20_000_000;
const UNUSED: u32 = u32::MAX;

/// This says how one table sees the current profile.
pub(super) struct View {
    /// Each outcome has the number of its entry in `offsets`.
    pub slots: Vec<u32>,
    /// These are the distinct sums of the offsets of the imputed steps.
    pub offsets: Vec<usize>,
    pub placed: Vec<Placed>,
    /// Says whether the profile must impute a step that the table uses.
    pub is_imputed: bool,
    slot_of_offset: Vec<u32>,
}

#[derive(Clone, Copy)]
pub(super) struct Shared {
    /// All members of a household have the same key for it, whatever their profiles.
    pub key: u64,
    pub chance: f64,
    count: usize,
}

pub(super) struct Outcomes<'a> {
    tables: &'a Tables<'a>,
    wanted: Vec<bool>,
    pub completions: Completions<'a>,
    /// These steps are used by some table, and are imputed from donors in the profile.
    pub donating: Vec<usize>,
    /// Each outcome has a completion, and the number of a share in each of the `donating` steps.
    pub completion: Vec<u32>,
    shares: Vec<u32>,
    pub views: Vec<View>,
    /// Each of the `shared` outcomes has a run of the outcomes in `order`.
    shared: Vec<Shared>,
    order: Vec<u32>,
    keys: Vec<u64>,
}

impl<'a> Outcomes<'a> {
    pub fn new(tables: &'a Tables<'a>) -> Result<Self> {
        let view = |places: usize| {
            filled(UNUSED, places).map(|slot_of_offset| View {
                slots: Vec::new(),
                offsets: Vec::new(),
                placed: Vec::new(),
                is_imputed: false,
                slot_of_offset,
            })
        };
        Ok(Self {
            tables,
            // All steps are completed, so that a profile has the same completions in every table. With
            // households that would cost too much, since nearly every person is a profile.
            wanted: tables
                .used
                .iter()
                .map(|&is_used| is_used || !tables.steps[0].is_shared)
                .collect(),
            completions: Completions::new(tables.steps),
            donating: Vec::new(),
            completion: Vec::new(),
            shares: Vec::new(),
            shared: Vec::new(),
            order: Vec::new(),
            keys: Vec::new(),
            views: tables
                .tables
                .iter()
                .map(|own| view(own.category.rows()))
                .collect::<Result<_>>()?,
        })
    }

    pub fn list(&mut self, population: &Population, profile: usize) -> Result<()> {
        self.completions.list(&population.profiles, profile, &self.wanted, population.seed)?;
        let (tables, known) = (self.tables, &self.completions.known);
        let donates = |&step: &usize| {
            tables.used[step] && known[step].is_none() && tables.shares[step].is_some()
        };
        self.donating.clear();
        self.donating.extend((0..known.len()).filter(donates));
        self.split_by_shares()?;
        self.find_shared();
        for (number, table) in tables.tables.iter().enumerate() {
            self.find_slots(number);
            population.place(profile, (number, table), &mut self.views[number].placed);
        }
        Ok(())
    }

    fn split_by_shares(&mut self) -> Result<()> {
        self.completion.clear();
        self.shares.clear();
        for completion in 0..self.completions.weights.len() {
            let shares = |&step: &usize| {
                let group = self.completions.choice(completion, step).group as usize;
                self.tables.shares[step].as_ref().map_or(0..0, |shares| shares.of_group(group))
            };
            let count = self
                .donating
                .iter()
                .fold(1, |count: usize, step| count.saturating_mul(shares(step).len()));
            if count > MOST_OUTCOMES - self.completion.len() {
                return Err(Error::TooManyOutcomes);
            }
            for mut rest in 0..count {
                self.completion.push(completion as u32);
                for own in self.donating.iter().map(shares) {
                    self.shares.push((own.start + rest % own.len()) as u32);
                    rest /= own.len();
                }
            }
        }
        Ok(())
    }

    fn find_shared(&mut self) {
        let (steps, count) = (self.tables.steps, self.completion.len());
        self.order.clear();
        self.order.extend(0..count as u32);
        self.shared.clear();
        let is_open = |&step: &usize| steps[step].is_shared && self.completions.is_listed(step);
        if !(0..steps.len()).any(|step| is_open(&step)) {
            self.shared.push(Shared { key: 0, chance: 1.0, count });
            return;
        }
        let mut keys = std::mem::take(&mut self.keys);
        keys.clear();
        keys.extend(self.completion.iter().enumerate().map(|(outcome, &completion)| {
            (0..steps.len()).filter(is_open).fold(0_u64, |key, step| {
                let own = match self.donating.iter().position(|&own| own == step) {
                    Some(place) => self.share(outcome, place).0,
                    None => self.completions.kind(completion as usize, step),
                };
                key.wrapping_mul(0x1_0000_01b3).wrapping_add(own as u64)
            })
        }));
        self.order.sort_by_key(|&outcome| keys[outcome as usize]);
        for run in self.order.chunk_by(|&a, &b| keys[a as usize] == keys[b as usize]) {
            let chance = run.iter().map(|&outcome| self.moments(outcome as usize).chance).sum();
            self.shared.push(Shared { key: keys[run[0] as usize], chance, count: run.len() });
        }
        self.keys = keys;
    }

    /// Lists each shared outcome with the numbers of its outcomes. Without households there is just one.
    #[inline(always)]
    pub fn by_shared(&self) -> impl Iterator<Item = (Shared, &[u32])> {
        self.shared.iter().scan(&self.order[..], |rest, &shared| {
            let (own, later) = rest.split_at(shared.count);
            *rest = later;
            Some((shared, own))
        })
    }

    fn find_slots(&mut self, number: usize) {
        let mut slots = std::mem::take(&mut self.views[number].slots);
        slots.clear();
        slots.resize(self.completion.len(), 0);
        let mut is_imputed = false;
        for &(step, offsets) in &self.tables.tables[number].offsets {
            if self.completions.known[step].is_some() {
                continue;
            }
            is_imputed = true;
            let place = self.donating.iter().position(|&own| own == step);
            for (outcome, (sum, &completion)) in slots.iter_mut().zip(&self.completion).enumerate()
            {
                let category = match place {
                    Some(place) => self.share(outcome, place).1.category as usize,
                    None => {
                        let kind = self.completions.choice(completion as usize, step).kind;
                        self.tables.values[step].category.at(kind as usize)
                    }
                };
                *sum += offsets[category] as u32;
            }
        }
        let view = &mut self.views[number];
        view.offsets.drain(..).for_each(|offset| view.slot_of_offset[offset] = UNUSED);
        for own in &mut slots {
            let slot = &mut view.slot_of_offset[*own as usize];
            if *slot == UNUSED {
                *slot = view.offsets.len() as u32;
                view.offsets.push(*own as usize);
            }
            *own = *slot;
        }
        (view.slots, view.is_imputed) = (slots, is_imputed);
    }

    /// Returns an outcome's share, with its number, in the step that has this `place` among the donating.
    #[inline(always)]
    pub fn share(&self, outcome: usize, place: usize) -> (usize, &'a Share) {
        let number = self.shares[outcome * self.donating.len() + place] as usize;
        let shares = self.tables.shares[self.donating[place]].as_ref();
        (number, &shares.map_or(&[][..], |own| &own.shares)[number])
    }

    /// Returns an outcome's probability, and that times the means of its values and of their products.
    /// The products leave out how the donors of a household vary, since its members share that.
    #[inline]
    pub fn moments(&self, outcome: usize) -> Share {
        let chance = self.completions.weights[self.completion[outcome] as usize];
        let mut all =
            Share { chance, means: [chance; 2], products: [chance; 3], ..Share::default() };
        for (place, &step) in self.donating.iter().enumerate() {
            let mut own = *self.share(outcome, place).1;
            if self.tables.steps[step].is_shared {
                own.products = pairs(own.means).map(|product| product / own.chance);
            }
            all.chance *= own.chance;
            all.means.iter_mut().zip(own.means).for_each(|(all, own)| *all *= own);
            all.products.iter_mut().zip(own.products).for_each(|(all, own)| *all *= own);
        }
        all
    }
}
