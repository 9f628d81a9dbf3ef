//! The bootstrap of tables from a model with random effects.
//!
//! A pseudo-population holds only copies of the respondents, so it lacks most cells of a detailed
//! table, and in the others the truth equals the sample. A replicate therefore moves the
//! coefficients by one Newton step, and follows that change to the real population's totals:
//!
//! H^-1 (sum of (m - 1 + sqrt(f) e) s + sqrt(P) e).
//!
//! Here s is a respondent's weighted score, m its multiplier in the resample, f the inclusion
//! probability of its PSU, and each e a standard normal draw. The term with f restores the variance
//! that sampling without replacement takes out, and the term with P is the error of shrinkage.

use rand::RngExt;
use rand_distr::StandardNormal;

use super::{Replicate, Shrinkage};
use crate::design::Linearized;
use crate::linalg::add_scaled;
use crate::patterns::Codes;
use crate::random::{Purpose, Stream};
use crate::regression::add_outer_product;
use crate::resampling::{Frame, Plan, Resample};
use crate::sparse::SparseRows;
use crate::{Monitor, Result};

impl Shrinkage {
    /// Each respondent is one `unit` of the frame. The loadings of the `tables` are gradients by the
    /// coefficients, and their extra covariance is drawn as normal noise. Where a fit has several
    /// models, each has a `number` of its own, which keeps their random draws apart.
    pub fn bootstrap(
        &self,
        (unit, number): (Codes, usize),
        tables: &[Linearized],
        (frame, plan): (&Frame, Plan),
        monitor: &Monitor,
    ) -> Result<Vec<Option<Replicate>>> {
        let roots: Vec<SparseRows> = tables.iter().map(|table| square_root(&table.extra)).collect();
        let replicate = |_: &(), resample: &Resample| {
            let mut stream = plan.seed.stream(Purpose::Shrinkage, (number << 32) + resample.index);
            let change = self.change(unit, frame, resample, &mut stream);
            let errors = |(table, root): (&Linearized, &SparseRows)| {
                let noise = normal_draws(root.height(), &mut stream);
                let rows = table.loadings.rows().zip(root.rows());
                let mut errors: Vec<f64> =
                    rows.map(|(gradient, root)| gradient.dot(&change) + root.dot(&noise)).collect();
                for (unit, multiplier) in
                    resample.multipliers.iter().enumerate().take(table.direct.units())
                {
                    let (scale, row) = table.direct.unit(unit);
                    row.add_to(&mut errors, scale * (multiplier - 1.0));
                }
                errors
            };
            Ok(Some(tables.iter().zip(&roots).map(errors).collect()))
        };
        frame.replicate(plan, monitor, |_| (), replicate)
    }

    fn change(
        &self,
        unit: Codes,
        frame: &Frame,
        resample: &Resample,
        stream: &mut Stream,
    ) -> Vec<f64> {
        let draws = normal_draws(frame.copies.len(), stream);
        let mut score = vec![0.0; self.rows.width * self.stages];
        let mut own = vec![0.0; self.stages];
        for (respondent, &slot) in self.slots.iter().enumerate() {
            let (unit, psu) = (unit.at(respondent), frame.psu.at(unit.at(respondent)));
            let factor = resample.multipliers[unit] - 1.0 + draws[psu] / frame.copies[psu].sqrt();
            own.fill(0.0);
            add_scaled(&mut own, factor, &self.scores[respondent * self.stages..]);
            add_outer_product(&mut score, self.rows.row(slot), &own);
        }
        let mut change = vec![0.0; score.len()];
        for regression in &self.regressions {
            let mut side = normal_draws(regression.precisions.len(), stream);
            side.iter_mut()
                .zip(&regression.precisions)
                .for_each(|(draw, precision)| *draw *= precision.sqrt());
            regression
                .own_entries(score.iter().copied().enumerate())
                .for_each(|(j, x)| side[j] += x);
            regression.factor.solve(&mut side);
            for (index, change) in change.iter_mut().enumerate() {
                *change += regression.placement.model_coefficient(index, &side);
            }
        }
        change
    }
}

fn normal_draws(count: usize, stream: &mut Stream) -> Vec<f64> {
    (0..count).map(|_| stream.sample(StandardNormal)).collect()
}

/// Returns a lower triangular L such that L L' is the `covariance`, which consists of small blocks
/// along its diagonal. The blocks are singular, because a domain's counts have a fixed sum: a total
/// that the earlier ones determine gets a zero pivot, and keeps the rest of its row.
fn square_root(covariance: &SparseRows) -> SparseRows {
    let mut root = SparseRows::new(covariance.width);
    for (i, row) in covariance.rows().enumerate() {
        let first = row.columns.first().map_or(i, |&first| i.min(first as usize));
        let mut own = vec![0.0; i + 1 - first];
        row.entries()
            .take_while(|entry| entry.0 <= i)
            .for_each(|(j, value)| own[j - first] = value);
        for j in first..i {
            let earlier = root.row(j);
            let pivot = earlier.entries().last().filter(|entry| entry.0 == j);
            let shared = earlier.entries().filter(|entry| (first..j).contains(&entry.0));
            let explained: f64 = shared.map(|(k, value)| value * own[k - first]).sum();
            own[j - first] = pivot.map_or(0.0, |pivot| (own[j - first] - explained) / pivot.1);
        }
        let variance = own[i - first];
        let left = variance - own[..i - first].iter().map(|value| value * value).sum::<f64>();
        own[i - first] = if left > 1e-10 * variance.abs() { left.sqrt() } else { 0.0 };
        root.push_row((first..).zip(own));
    }
    root
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::assert_close;

    #[test]
    fn a_singular_covariance_has_a_square_root() {
        let p = [0.2, 0.0, 0.5, 0.3];
        let entry = |index: usize| {
            let (i, j) = (index / 8, index % 8);
            f64::from(i / 4 == j / 4) * p[i % 4] * (f64::from(i == j) - p[j % 4])
        };
        let covariance = SparseRows::from_dense(&(0..64).map(entry).collect::<Vec<_>>(), 8);
        let root = square_root(&covariance);
        let product = root.times(&root.transposed());
        assert_eq!(product.columns, covariance.columns);
        assert_close(&product.values, &covariance.values, 1e-12);
    }
}
