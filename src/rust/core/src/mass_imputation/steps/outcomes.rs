//! The completions of a class, as the tables see them.
//!
//! An outcome is a completion together with a share of each group of donors that it chose. So it has a
//! category in every step that a table uses.

use super::completions::Completions;
use super::pools::Share;
use super::tables::{Placed, Population, Tables};
use crate::memory::filled;
use crate::{Error, Result};

/// One class may have this many outcomes.
const MOST_OUTCOMES: usize = 20_000_000;
const UNUSED: u32 = u32::MAX;

/// This says how one table sees the current class.
pub(super) struct View {
    /// Each outcome has the number of its entry in `offsets`.
    pub slots: Vec<u32>,
    /// These are the distinct sums of the offsets of the imputed steps.
    pub offsets: Vec<usize>,
    pub placed: Vec<Placed>,
    /// Says whether the class must impute a step that the table uses.
    pub is_imputed: bool,
    slot_of_offset: Vec<u32>,
}

pub(super) struct Outcomes<'a> {
    tables: &'a Tables<'a>,
    wanted: Vec<bool>,
    pub completions: Completions<'a>,
    /// These steps are used by some table, and are imputed from donors in the class.
    pub donating: Vec<usize>,
    /// Each outcome has a completion, and the number of a share in each of the `donating` steps.
    pub completion: Vec<u32>,
    shares: Vec<u32>,
    pub views: Vec<View>,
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
            // All steps are completed, so that a class has the same completions in every table.
            wanted: vec![true; tables.steps.len()],
            completions: Completions::new(tables.steps),
            donating: Vec::new(),
            completion: Vec::new(),
            shares: Vec::new(),
            views: tables
                .tables
                .iter()
                .map(|own| view(own.category.rows()))
                .collect::<Result<_>>()?,
        })
    }

    pub fn list(&mut self, population: &Population, class: usize) -> Result<()> {
        self.completions.list(&population.classes, class, &self.wanted, population.seed)?;
        let (tables, known) = (self.tables, &self.completions.known);
        let donates = |&step: &usize| {
            tables.used[step] && known[step].is_none() && tables.shares[step].is_some()
        };
        self.donating.clear();
        self.donating.extend((0..known.len()).filter(donates));
        self.split_by_shares()?;
        for (number, table) in tables.tables.iter().enumerate() {
            self.find_slots(number);
            population.place(class, (number, table), &mut self.views[number].placed);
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
    #[inline]
    pub fn moments(&self, outcome: usize) -> Share {
        let chance = self.completions.weights[self.completion[outcome] as usize];
        let mut all =
            Share { chance, means: [chance; 2], products: [chance; 3], ..Share::default() };
        for place in 0..self.donating.len() {
            let own = self.share(outcome, place).1;
            all.chance *= own.chance;
            all.means.iter_mut().zip(own.means).for_each(|(all, own)| *all *= own);
            all.products.iter_mut().zip(own.products).for_each(|(all, own)| *all *= own);
        }
        all
    }
}
