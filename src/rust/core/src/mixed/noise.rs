//! Simulated residuals.

use super::dependence::LEVELS;
use super::system::Workspace;
use super::{Dependence, Mixed};
use crate::lanes::{Lanes, Value, vectorized};
use crate::random::Stream;

/// The own noise of more rows than this adds up to normal noise, even if each row gets only a sign.
const MANY_ROWS: usize = 2000;

impl Mixed<'_> {
    /// Adds simulated residuals to the row sums. Each predictor draws from its own of the `streams`.
    pub(super) fn add_noise(
        &self,
        dependence: &[Dependence],
        streams: &mut [Stream],
        work: &mut Workspace,
    ) {
        // A pseudo-observation counts as units of weight one.
        let mut squares = self.likelihood.sizes.clone();
        for unit in &self.units {
            squares[unit.row as usize] += unit.weight * (unit.weight - 1.0);
        }
        let width = self.keys.len();
        let deviations = |share: &dyn Fn([f64; LEVELS]) -> f64| -> Vec<f64> {
            dependence
                .iter()
                .map(|own| (own.dispersion * share(own.shares)).max(0.0).sqrt())
                .collect()
        };
        let own = deviations(&|shares| 1.0 - shares.iter().sum::<f64>());
        let shared: [Vec<f64>; LEVELS] =
            std::array::from_fn(|level| deviations(&|shares| shares[level]));
        let mut values = vec![Lanes::default(); width];
        let mut draws = vec![[Lanes::default(); LEVELS]; width];
        vectorized(
            #[inline(always)]
            || {
                for (row, square) in squares.iter().enumerate() {
                    for ((value, stream), deviation) in
                        values.iter_mut().zip(&mut *streams).zip(&own)
                    {
                        let draw = if squares.len() > MANY_ROWS {
                            Lanes::signs(stream)
                        } else {
                            Lanes::normals(stream)
                        };
                        *value = draw.times(deviation * square.max(0.0).sqrt());
                    }
                    self.add_outcome_noise(row, &mut values, work);
                }
                let mut last = [None; LEVELS];
                for unit in self.units.iter().filter(|_| self.has_groups()) {
                    for level in
                        (0..LEVELS).filter(|&level| last[..=level] != unit.groups[..=level])
                    {
                        for ((draw, stream), deviation) in
                            draws.iter_mut().zip(&mut *streams).zip(&shared[level])
                        {
                            draw[level] = Lanes::signs(stream).times(*deviation);
                        }
                    }
                    last = unit.groups;
                    for (value, [cluster, household]) in values.iter_mut().zip(&draws) {
                        *value = (*cluster + *household).times(unit.weight);
                    }
                    self.add_outcome_noise(unit.row as usize, &mut values, work);
                }
            },
        );
    }

    /// Gives uncorrelated `values` the covariances of a row's outcomes, and adds them to the row sums.
    #[inline(always)]
    fn add_outcome_noise(&self, row: usize, values: &mut [Lanes], work: &mut Workspace) {
        self.likelihood.times_root(row, values);
        for (predictor, &value) in values.iter().enumerate() {
            self.matrix.add_row(&mut work.row_sums, row, (predictor, value), values.len());
        }
    }
}
