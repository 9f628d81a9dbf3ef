//! The pseudo-population bootstrap of the paper's section 6.
//!
//! The paper copies the complete records. A model that meets a record's copies imputes it too well,
//! so here all records are copied in which the variables of interest were observed.

use rand::seq::{IndexedRandom, SliceRandom};

use super::{Method, Variable};

use crate::patterns::{Records, UNKNOWN};
use crate::random::{Purpose, Seed};
use crate::{Monitor, Result};

/// A pseudo-file is as large as the real file, and is made of copies of some of its records.
pub struct PseudoFile<'a> {
    real: &'a Records,
    /// These are the real records after imputation.
    completed: &'a Records,
    /// Each record of the pseudo-file is a copy of the real record with this number.
    pub donors: Vec<usize>,
    seed: Seed,
}

impl<'a> PseudoFile<'a> {
    /// Copies the records in which all `observed` columns are known, as evenly as possible. At
    /// least one such record must exist.
    pub fn new(
        real: &'a Records,
        completed: &'a Records,
        observed: &[usize],
        seed: Seed,
        index: usize,
    ) -> Self {
        let is_observed =
            |&row: &usize| observed.iter().all(|&column| real.row(row)[column] != UNKNOWN);
        let candidates: Vec<usize> = (0..real.count()).filter(is_observed).collect();
        let mut donors = candidates.repeat(real.count() / candidates.len());
        let mut stream = seed.stream(Purpose::PseudoPopulation, index);
        donors.extend(candidates.sample(&mut stream, real.count() - donors.len()));
        donors.sort_unstable();
        Self { real, completed, donors, seed }
    }

    /// Deals out the real records' patterns of missing values at random, and imputes the holes to
    /// this file's own totals. Returns `None` if those totals could not be met.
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

        let mut records = self.completed.select(&self.donors);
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
