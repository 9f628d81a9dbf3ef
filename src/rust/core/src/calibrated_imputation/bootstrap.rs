//! The pseudo-population bootstrap of the paper's section 6.

use rand::seq::{IndexedRandom, SliceRandom};

use super::{Method, Variable};

use crate::patterns::{Records, UNKNOWN};
use crate::random::{Purpose, Seed};
use crate::{Monitor, Result};

/// A file as large as the real one, made of copies of its complete records.
pub struct PseudoFile<'a> {
    real: &'a Records,
    /// The real record behind each of its own.
    pub donors: Vec<usize>,
    seed: Seed,
}

impl<'a> PseudoFile<'a> {
    /// There must be a complete record.
    pub fn new(real: &'a Records, seed: Seed, index: usize) -> Self {
        let complete: Vec<usize> =
            (0..real.count()).filter(|&row| !real.row(row).contains(&UNKNOWN)).collect();
        let mut donors = complete.repeat(real.count() / complete.len());
        let mut stream = seed.stream(Purpose::PseudoPopulation, index);
        donors.extend(complete.sample(&mut stream, real.count() - donors.len()));
        donors.sort_unstable();
        Self { real, donors, seed }
    }

    /// Deals out the real records' patterns of missing values at random, and imputes them to this
    /// file's own totals. `None` if those were not met.
    pub fn replicate(
        &self,
        method: &Method,
        index: usize,
        monitor: &Monitor,
    ) -> Result<Option<Records>> {
        let mut stream = self.seed.stream(Purpose::Reimputation, index);
        let mut patterns: Vec<&[u32]> = self.real.rows().collect();
        patterns.shuffle(&mut stream);
        let no_counts = |variable: &Variable| {
            variable.grouping.map(|(_, groups)| vec![0.0; groups * variable.categories])
        };
        let mut needed: Vec<_> = method.variables.iter().map(no_counts).collect();

        let mut records = self.real.select(&self.donors);
        for (row, pattern) in patterns.into_iter().enumerate() {
            let record = records.row_mut(row);
            for (column, variable) in method
                .variables
                .iter()
                .enumerate()
                .filter(|(column, _)| pattern[*column] == UNKNOWN)
            {
                let value = std::mem::replace(&mut record[column], UNKNOWN);
                if let Some(needed) = &mut needed[column] {
                    needed[variable.group_of(record) * variable.categories + value as usize] += 1.0;
                }
            }
        }
        let holes = method.holes(&records, needed);
        Ok(method.impute(&mut records, &holes, false, &mut stream, monitor)?.ok().map(|_| records))
    }
}
