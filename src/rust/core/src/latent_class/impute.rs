//! Posterior probabilities, and draws from them. An imputation is drawn again whenever it is needed.

use rand::RngExt;
use rayon::prelude::*;

use super::Responses;
use super::model::{Evaluator, Model};
use crate::patterns::{Amounts, BLOCK, Codes, Table};
use crate::random::{Purpose, Seed, multinomial};
use crate::{Monitor, Result};

/// Returns the posterior probabilities of the joint classes, pattern after pattern.
pub fn posteriors(model: &Model, responses: &Responses, parameters: &[f64]) -> Vec<f64> {
    let (values, classes) = (model.with_probabilities(parameters), model.joint_classes());
    let mut all = vec![0.0; responses.count() * classes];
    all.par_chunks_mut(BLOCK * classes).enumerate().for_each(|(block, part)| {
        let mut evaluator = Evaluator::new(model, &values);
        for (target, pattern) in part.chunks_mut(classes).zip(block * BLOCK..) {
            evaluator.enter(responses.contexts[pattern]);
            evaluator.observe(responses.answers(pattern));
            target.copy_from_slice(&evaluator.posterior);
        }
    });
    all
}

#[derive(Clone, Copy)]
pub struct Imputation<'a> {
    pub model: &'a Model<'a>,
    pub responses: &'a Responses,
    /// Each row has this pattern. Rows are sorted by it, so each posterior is computed once.
    pub pattern: Codes<'a>,
    pub count: Amounts<'a>,
    pub parameters: &'a [f64],
    pub seed: Seed,
    pub index: usize,
}

impl Imputation<'_> {
    /// Calls `take(row, joint class, units)` for all the units, row after row.
    pub fn draw(&self, monitor: &Monitor, mut take: impl FnMut(usize, usize, f64)) -> Result<()> {
        let values = self.model.with_probabilities(self.parameters);
        let mut stream = self.seed.stream(Purpose::Imputation, self.index);
        let (mut evaluator, mut last_pattern) = (Evaluator::new(self.model, &values), None);
        let (mut cumulative, mut counts) = (Vec::new(), vec![0.0; self.model.joint_classes()]);
        for row in 0..self.pattern.rows() {
            if row % BLOCK == 0 {
                monitor.check()?;
            }
            let pattern = self.pattern.at(row);
            if last_pattern.replace(pattern) != Some(pattern) {
                evaluator.enter(self.responses.contexts[pattern]);
                evaluator.observe(self.responses.answers(pattern));
                cumulative.clone_from(&evaluator.posterior);
                (1..cumulative.len()).for_each(|class| cumulative[class] += cumulative[class - 1]);
            }
            if let Some(sizes) = self.count.0 {
                multinomial(sizes[row] as u64, &evaluator.posterior, &mut stream, &mut counts);
                counts
                    .iter()
                    .enumerate()
                    .filter(|(_, count)| **count > 0.0)
                    .for_each(|(class, &count)| take(row, class, count));
            } else {
                let point = (1.0 - stream.random::<f64>()) * cumulative[cumulative.len() - 1];
                take(row, cumulative.partition_point(|&sum| sum < point), 1.0);
            }
        }
        Ok(())
    }

    /// Returns a table's totals, and the part of its counts that comes from the `complete`
    /// patterns.
    pub fn tally(
        &self,
        table: &Table,
        complete: &[bool],
        monitor: &Monitor,
    ) -> Result<[Vec<f64>; 2]> {
        let (mut totals, mut sampled) = (vec![0.0; table.totals()], vec![0.0; table.totals()]);
        self.draw(monitor, |row, class, count| {
            table.add(&mut totals, row, class, count);
            if complete[self.pattern.at(row)] {
                sampled[table.domain.at(row) * table.block() + class] += count;
            }
        })?;
        Ok([totals, sampled])
    }
}
