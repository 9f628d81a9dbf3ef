//! The imputation phase: one variable at a time is modelled on the others and drawn again.

use rand::RngExt;
use rand::seq::SliceRandom;

use super::{History, Holes, Method, Variable};
use crate::patterns::Records;
use crate::random::{Stream, category_at};
use crate::regression::{Observations, Ridge, independent_columns};
use crate::rounding::{adjust, round_controlled};
use crate::{Error, Monitor, Result};

/// No allowed category gets a lower probability than this, so that totals can always be met.
const LEAST_PROBABILITY: f64 = 1e-12;

pub struct Imputer<'a> {
    method: &'a Method<'a>,
    variable: &'a Variable<'a>,
    column: usize,
    holes: &'a Holes,
    pub model: Ridge,
    pub history: History,
}

impl<'a> Imputer<'a> {
    pub fn new(method: &'a Method<'a>, column: usize, holes: &'a Holes, model: Ridge) -> Self {
        let variable = &method.variables[column];
        Self { method, variable, column, holes, model, history: History::default() }
    }

    /// Draws new values for the holes from the model as it stands.
    pub fn draw(
        &mut self,
        records: &mut Records,
        stream: &mut Stream,
        monitor: &Monitor,
    ) -> Result<()> {
        let categories = self.variable.categories;
        let (mut counts, mut plausibility) = (vec![0.0; categories], 0.0);
        for (group, rows) in self.holes.groups.iter().enumerate() {
            // Controlled rounding makes the draws of neighbouring rows depend on each other, so the
            // rows are shuffled to keep the file's order out of the result.
            let mut rows = rows.clone();
            rows.shuffle(stream);
            let modelled = self.probabilities(records, &rows);
            let mut chances = modelled.clone();
            if let Some(needed) = &self.holes.needed {
                let needed = &needed[group * categories..][..categories];
                if adjust(&mut chances, needed, self.method.adjustment, monitor)?.is_some() {
                    return Err(Error::NoConvergence);
                }
                round_controlled(&mut chances, categories, stream, monitor)?;
            }
            for (index, row) in rows.into_iter().enumerate() {
                let category =
                    category_at(&chances[index * categories..][..categories], stream.random());
                records.row_mut(row)[self.column] = category as u32;
                counts[category] += 1.0;
                plausibility += modelled[index * categories + category];
            }
        }
        self.history.plausibility.push(plausibility / counts.iter().sum::<f64>());
        self.history.counts.extend(counts);
        Ok(())
    }

    /// Returns the model's probabilities for the `records` in which the variable was observed.
    pub fn fitted(&mut self, records: &Records, monitor: &Monitor) -> Result<Vec<f64>> {
        self.fit(records, false, monitor)?;
        let observed: Vec<usize> =
            (0..records.count()).filter(|&row| !self.holes.is_hole[row]).collect();
        Ok(self.probabilities(records, &observed))
    }

    /// Fits the model to the records in which the variable was observed. Consecutive equal records
    /// become one weighted observation.
    pub fn fit(&mut self, records: &Records, examine: bool, monitor: &Monitor) -> Result<()> {
        let mut observations =
            Observations::new(self.variable.matrix.width(), self.variable.categories);
        let alternatives = self.method.edits.alternatives(self.column);
        let (mut row, mut allowed) = (Vec::new(), vec![true; self.variable.categories]);
        let mut observed =
            records.rows().zip(&self.holes.is_hole).filter(|(_, is_hole)| !**is_hole).peekable();
        while let Some((record, _)) = observed.next() {
            let repeats = std::iter::from_fn(|| observed.next_if(|next| next.0 == record)).count();
            self.fill_row(record, &mut row);
            alternatives(record, &mut allowed);
            observations.push(&row, record[self.column] as usize, 1.0 + repeats as f64, &allowed);
        }
        self.history.converged = self.model.fit(&observations, monitor)?;
        if examine {
            self.history.coefficients = self.model.coefficients(self.variable.categories);
            self.history.has_empty_cells = observations.has_empty_cells();
            self.history.independent = independent_columns(&observations.rows, |_| 1.0);
        }
        Ok(())
    }

    fn probabilities(&self, records: &Records, rows: &[usize]) -> Vec<f64> {
        let alternatives = self.method.edits.alternatives(self.column);
        let (mut entries, mut allowed) = (Vec::new(), vec![true; self.variable.categories]);
        let mut all = vec![0.0; rows.len() * allowed.len()];
        for (&row, probabilities) in rows.iter().zip(all.chunks_mut(allowed.len())) {
            self.fill_row(records.row(row), &mut entries);
            alternatives(records.row(row), &mut allowed);
            self.model.predict(&entries, &allowed, probabilities);
            for (p, &allowed) in probabilities.iter_mut().zip(&allowed) {
                *p = p.max(f64::from(allowed) * LEAST_PROBABILITY);
            }
        }
        all
    }

    fn fill_row(&self, record: &[u32], entries: &mut Vec<(usize, f64)>) {
        self.variable
            .matrix
            .fill_row_at(|factor| record[self.variable.predictors[factor]] as usize, entries);
    }
}
