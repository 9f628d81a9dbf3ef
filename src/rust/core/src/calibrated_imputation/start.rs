//! The start-up phase: first values that pass the edits and meet the totals.
//!
//! Variables with totals come first. Each is balanced by a flow over the categories that the others
//! leave open. Where that is not enough, some records move anyway and their other values give way,
//! to be balanced in turn. Any value that is set leaves its record completable.

use std::collections::{BTreeMap, HashMap};
use std::rc::Rc;

use rand::RngExt;
use rand::seq::SliceRandom;

use super::{Holes, Method, Unmet};

use crate::patterns::{Records, UNKNOWN};
use crate::random::{Stream, category_at};
use crate::rounding::Allocation;
use crate::{Monitor, Result};

/// Meeting several linked totals is a hard problem in general, so the search ends after this many rounds.
const MAX_ROUNDS: usize = 500;

/// A set of levels has a flag for each category of a variable.
type Levels = Rc<[bool]>;

/// Gives every hole a first value. Returns the reason if the totals cannot be met.
pub fn fill(
    method: &Method,
    records: &mut Records,
    holes: &[Holes],
    stream: &mut Stream,
    monitor: &Monitor,
) -> Result<Option<Unmet>> {
    let (with_totals, without_totals): (Vec<usize>, Vec<usize>) =
        (0..holes.len()).partition(|&column| holes[column].needed.is_some());
    let shares = (0..holes.len()).map(|column| observed_shares(method, records, column)).collect();
    let completions_cache = vec![HashMap::new(); holes.len()];
    let mut start =
        Start { method, records, holes, stream, monitor, with_totals, shares, completions_cache };
    for column in start.with_totals.clone() {
        start.draw_all(column)?;
        if let Some(unmet) = start.check_alone(column)? {
            return Ok(Some(unmet));
        }
    }
    if !start.meet_totals()? {
        return Ok(Some(Unmet::Together));
    }
    without_totals.into_iter().try_for_each(|column| start.draw_all(column)).map(|()| None)
}

/// Counts the observed values of a column, as weights for the first draws. Every count starts at
/// 0.01, so that a category that nobody has can still be drawn.
fn observed_shares(method: &Method, records: &Records, column: usize) -> Vec<f64> {
    let mut counts = vec![0.01; method.variables[column].categories];
    records
        .rows()
        .filter(|record| record[column] != UNKNOWN)
        .for_each(|record| counts[record[column] as usize] += 1.0);
    counts
}

struct Start<'a> {
    method: &'a Method<'a>,
    records: &'a mut Records,
    holes: &'a [Holes],
    stream: &'a mut Stream,
    monitor: &'a Monitor,
    /// These are the columns of the variables whose totals are known.
    with_totals: Vec<usize>,
    shares: Vec<Vec<f64>>,
    /// The search for open levels is costly, so each variable remembers its results by the values
    /// that the edits look at.
    completions_cache: Vec<HashMap<Vec<u32>, Levels>>,
}

/// The records of a profile are interchangeable when one variable is balanced.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Profile {
    value: usize,
    /// A level is `open` if it goes with the values set so far, and `possible` if it goes with the
    /// observed values alone.
    open: Levels,
    possible: Levels,
    values_with_totals: Vec<u32>,
}

impl Start<'_> {
    fn completions(&mut self, mut record: Vec<u32>, column: usize) -> Result<Levels> {
        record[column] = UNKNOWN;
        let key: Vec<u32> = self.method.edits.relevant(&record).collect();
        if let Some(levels) = self.completions_cache[column].get(&key) {
            return Ok(levels.clone());
        }
        self.monitor.check()?;
        let categories = self.method.variables[column].categories;
        let levels: Levels = self.method.edits.completions(&record, column, categories)?.into();
        self.completions_cache[column].insert(key, levels.clone());
        Ok(levels)
    }

    fn open_levels(&mut self, row: usize, column: usize) -> Result<Levels> {
        self.completions(self.records.row(row).to_vec(), column)
    }

    fn holes_with_totals(&self, row: usize) -> Vec<usize> {
        self.with_totals.iter().copied().filter(|&column| self.holes[column].is_hole[row]).collect()
    }

    fn draw(&mut self, row: usize, column: usize) -> Result<()> {
        let open = self.open_levels(row, column)?;
        let weights: Vec<f64> = self.shares[column]
            .iter()
            .zip(open.iter())
            .map(|(share, &open)| share * f64::from(open))
            .collect();
        let point = self.stream.random::<f64>() * weights.iter().sum::<f64>();
        self.records.row_mut(row)[column] = category_at(&weights, point) as u32;
        Ok(())
    }

    fn draw_all(&mut self, column: usize) -> Result<()> {
        self.holes[column].rows().try_for_each(|row| self.draw(row, column))
    }

    /// Sorts the holes of a group into profiles, and shuffles both the profiles and their records.
    fn profiles(&mut self, column: usize, group: usize) -> Result<Vec<(Profile, Vec<usize>)>> {
        let mut profiles: BTreeMap<Profile, Vec<usize>> = BTreeMap::new();
        for &row in &self.holes[column].groups[group] {
            let mut record = self.records.row(row).to_vec();
            let value = record[column] as usize;
            let values_with_totals = self.with_totals.iter().map(|&other| record[other]).collect();
            self.holes_with_totals(row).into_iter().for_each(|other| record[other] = UNKNOWN);
            let (open, possible) =
                (self.open_levels(row, column)?, self.completions(record, column)?);
            profiles
                .entry(Profile { value, open, possible, values_with_totals })
                .or_default()
                .push(row);
        }
        let mut profiles: Vec<_> = profiles.into_iter().collect();
        profiles.shuffle(self.stream);
        profiles.iter_mut().for_each(|(_, rows)| rows.shuffle(self.stream));
        Ok(profiles)
    }

    fn needed(&self, column: usize, group: usize) -> Vec<f64> {
        let categories = self.method.variables[column].categories;
        self.holes[column]
            .needed
            .iter()
            .flatten()
            .skip(group * categories)
            .take(categories)
            .copied()
            .collect()
    }

    /// Checks whether a variable's totals could be met if no other variable had totals.
    fn check_alone(&mut self, variable: usize) -> Result<Option<Unmet>> {
        for group in 0..self.holes[variable].groups.len() {
            let (profiles, needed) =
                (self.profiles(variable, group)?, self.needed(variable, group));
            if let Some(crowded) =
                allocation(&profiles, needed.len(), |profile| &profile.possible).rebalance(&needed)
            {
                return Ok(Some(Unmet::Alone { variable, group, crowded }));
            }
        }
        Ok(None)
    }

    fn meet_totals(&mut self) -> Result<bool> {
        for _ in 0..MAX_ROUNDS {
            self.monitor.check()?;
            let mut settled = true;
            for column in self.with_totals.clone() {
                for group in 0..self.holes[column].groups.len() {
                    settled &= self.balance(column, group)?;
                }
            }
            if settled {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Moves a group's holes between categories towards the totals. Returns whether the totals were
    /// met without changing another variable.
    fn balance(&mut self, column: usize, group: usize) -> Result<bool> {
        let (profiles, needed) = (self.profiles(column, group)?, self.needed(column, group));
        let mut allocation = allocation(&profiles, needed.len(), |profile| &profile.open);
        let settled = allocation.rebalance(&needed).is_none();
        if !settled {
            // Each move that would force another variable to change is allowed with probability one
            // half, so that the rounds do not repeat themselves.
            let possible = profiles.iter().flat_map(|(profile, _)| profile.possible.iter());
            for (allowed, possible) in allocation.allowed.iter_mut().zip(possible) {
                *allowed |= possible & self.stream.random_bool(0.5);
            }
            allocation.rebalance(&needed);
        }
        for ((profile, rows), counts) in profiles.iter().zip(allocation.counts.chunks(needed.len()))
        {
            let values = counts
                .iter()
                .enumerate()
                .flat_map(|(value, &count)| std::iter::repeat_n(value, count as usize));
            for (&row, value) in rows.iter().zip(values) {
                self.records.row_mut(row)[column] = value as u32;
                if !profile.open[value] {
                    self.repair_others(row, column)?;
                }
            }
        }
        Ok(settled)
    }

    /// Repairs a record after `column` got a value that conflicts with its other imputed values.
    /// Those that still pass the edits are kept, and the rest are drawn again.
    fn repair_others(&mut self, row: usize, column: usize) -> Result<()> {
        let mut others = self.holes_with_totals(row);
        others.retain(|&other| other != column);
        others.shuffle(self.stream);
        let before = self.records.row(row).to_vec();
        others.iter().for_each(|&other| self.records.row_mut(row)[other] = UNKNOWN);
        for other in others {
            if self.open_levels(row, other)?[before[other] as usize] {
                self.records.row_mut(row)[other] = before[other];
            } else {
                self.draw(row, other)?;
            }
        }
        Ok(())
    }
}

fn allocation(
    profiles: &[(Profile, Vec<usize>)],
    categories: usize,
    levels: impl Fn(&Profile) -> &Levels,
) -> Allocation {
    let mut counts = vec![0.0; profiles.len() * categories];
    for ((profile, rows), counts) in profiles.iter().zip(counts.chunks_mut(categories)) {
        counts[profile.value] = rows.len() as f64;
    }
    let allowed =
        profiles.iter().flat_map(|(profile, _)| levels(profile).iter().copied()).collect();
    Allocation { categories, allowed, counts }
}
