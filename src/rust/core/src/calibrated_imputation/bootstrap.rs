//! The pseudo-population bootstrap of the paper's section 6.
//!
//! The paper copies the complete records. A model that meets a record's copies imputes it too well,
//! so here all records are copied in which the variables of interest were observed. Copying and
//! dealing happen within response groups, so that the holes may depend on the other variables.

use rand::RngExt;
use rand::seq::{IndexedRandom, SliceRandom};
use rayon::prelude::*;

use super::sweep::Imputer;
use super::{Method, Models, Variable};
use crate::patterns::{Codes, Records, UNKNOWN};
use crate::random::{Purpose, Seed, Stream};
use crate::regression::Ridge;
use crate::{Monitor, Result};

/// A pseudo-file is as large as the real file, and is made of copies of some of its records.
pub struct PseudoFile<'a> {
    real: &'a Records,
    /// These are the real records after imputation.
    completed: &'a Records,
    /// Each record of the pseudo-file is a copy of the real record with this number.
    pub donors: Vec<usize>,
    /// Each response group lists its real records. The pseudo-file has as many copies, in that order.
    response_groups: Vec<Vec<usize>>,
    seed: Seed,
}

impl<'a> PseudoFile<'a> {
    /// Copies the records in which all `observed` columns are known, as evenly as possible. Every
    /// `response_group` must have such a record.
    pub fn new(
        real: &'a Records,
        completed: &'a Records,
        observed: &[usize],
        response_group: Codes,
        seed: Seed,
        index: usize,
    ) -> Self {
        let is_observed =
            |&row: &usize| observed.iter().all(|&column| real.row(row)[column] != UNKNOWN);
        let members = response_group.members();
        let response_groups: Vec<Vec<usize>> =
            (0..response_group.levels).map(|group| members.of(group).collect()).collect();
        let mut stream = seed.stream(Purpose::PseudoPopulation, index);
        let copy = |rows: &Vec<usize>| {
            let candidates: Vec<usize> = rows.iter().copied().filter(is_observed).collect();
            let mut donors = candidates.repeat(rows.len() / candidates.len());
            donors.extend(candidates.sample(&mut stream, rows.len() - donors.len()));
            donors.sort_unstable();
            donors
        };
        Self {
            real,
            completed,
            donors: response_groups.iter().flat_map(copy).collect(),
            response_groups,
            seed,
        }
    }

    /// Fits the models to this whole file, from the `coefficients` that they had in the real one.
    /// The replicates start from these models, and share their curvature.
    pub fn models(
        &self,
        method: &Method,
        coefficients: &[&[f64]],
        monitor: &Monitor,
    ) -> Result<Vec<Ridge>> {
        let records = self.completed.select(&self.donors);
        let no_holes = method.holes(&records, vec![None; method.variables.len()]);
        let fit = |(column, variable): (usize, &Variable)| {
            let (width, categories) = (variable.matrix.width(), variable.categories);
            let model = Ridge::from_coefficients(coefficients[column], width, categories);
            let mut imputer = Imputer::new(method, column, &no_holes[column], model);
            imputer.fit(&records, false, monitor).map(|()| imputer.model)
        };
        method.variables.par_iter().enumerate().map(fit).collect()
    }

    /// Deals out the real records' patterns of missing values at random, and imputes the holes to
    /// this file's own totals. A variable whose totals are estimates has their `errors` added.
    /// Returns `None` if the totals could not be met.
    pub fn replicate(
        &self,
        method: &Method,
        models: Models,
        errors: &[Option<&[f64]>],
        index: usize,
        monitor: &Monitor,
    ) -> Result<Option<Records>> {
        let mut stream = self.seed.stream(Purpose::Reimputation, index);
        let deal = |rows: &Vec<usize>| {
            let mut patterns: Vec<&[u32]> = rows.iter().map(|&row| self.real.row(row)).collect();
            patterns.shuffle(&mut stream);
            patterns
        };
        let patterns: Vec<&[u32]> = self.response_groups.iter().flat_map(deal).collect();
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
        for ((variable, needed), errors) in method.variables.iter().zip(&mut needed).zip(errors) {
            if let (Some(needed), Some(errors)) = (needed, errors) {
                let groups =
                    needed.chunks_mut(variable.categories).zip(errors.chunks(variable.categories));
                groups.for_each(|(needed, errors)| add_errors(needed, errors, &mut stream));
            }
        }
        let holes = method.holes(&records, needed);
        Ok(method.impute(&mut records, &holes, models, &mut stream, monitor)?.ok().map(|_| records))
    }
}

/// Adds `errors` to the counts that a group's holes must supply. They stay whole and at least zero,
/// and keep their sum.
fn add_errors(needed: &mut [f64], errors: &[f64], stream: &mut Stream) {
    let wanted: Vec<f64> =
        needed.iter().zip(errors).map(|(count, error)| (count + error).max(0.0)).collect();
    let (holes, total, shift) =
        (needed.iter().sum::<f64>(), wanted.iter().sum::<f64>(), stream.random::<f64>());
    if total > 0.0 {
        let (mut cumulative, mut before) = (0.0, 0.0);
        for (count, wanted) in needed.iter_mut().zip(wanted) {
            cumulative += wanted;
            let through = (cumulative / total * holes + shift).floor().min(holes);
            *count = through - std::mem::replace(&mut before, through);
        }
    }
}
