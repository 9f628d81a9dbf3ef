//! Probabilities that add up to one in every row and to known totals in the columns.

use std::collections::HashMap;

use faer::Mat;

use super::Allocation;
use crate::linalg::{Cholesky, add_scaled, dot};
use crate::{Error, Monitor, Result};

const MAX_ITERATIONS: usize = 500;

#[derive(Clone, Copy, PartialEq)]
pub enum Adjustment {
    Ipf,
    Poisson,
    Binomial,
}

/// A refusal flags the categories to which more rows are confined than their totals allow.
pub struct Refusal(pub Vec<bool>);

/// Adjusts rows of probabilities in place. Zeros stay zero.
pub fn adjust(
    p: &mut [f64],
    totals: &[f64],
    method: Adjustment,
    monitor: &Monitor,
) -> Result<Option<Refusal>> {
    if let Some(refusal) = close_unusable_cells(p, totals) {
        return Ok(Some(refusal));
    }
    scale_columns(p, &vec![1.0; totals.len()]);
    if method != Adjustment::Ipf {
        condition(p, totals, method);
        scale_columns(p, &vec![1.0; totals.len()]);
    }
    fit_margins(p, totals, monitor).map(|()| None)
}

/// Sets to zero the cells that no assignment with these totals can use. Proportional fitting would
/// approach those zeros only very slowly.
fn close_unusable_cells(p: &mut [f64], totals: &[f64]) -> Option<Refusal> {
    let categories = totals.len();
    let mut allocation = Allocation { categories, allowed: Vec::new(), counts: Vec::new() };
    let mut profile_starts: HashMap<Vec<bool>, usize> = HashMap::new();
    let mut starts = Vec::new();
    for row in p.chunks(categories) {
        let start = *profile_starts
            .entry(row.iter().map(|&p| p > 0.0).collect())
            .or_insert_with_key(|allowed| {
                allocation.allowed.extend(allowed);
                allocation.counts.resize(allocation.allowed.len(), 0.0);
                allocation.allowed.len() - categories
            });
        allocation.counts[start + row.iter().position(|&p| p > 0.0).unwrap_or(0)] += 1.0;
        starts.push(start);
    }
    if let Some(crowded) = allocation.rebalance(totals) {
        return Some(Refusal(crowded));
    }
    let usable = allocation.usable();
    for (row, start) in p.chunks_mut(categories).zip(starts) {
        row.iter_mut().zip(&usable[start..]).for_each(|(p, &usable)| *p *= f64::from(usable));
    }
    None
}

/// Applies equation (6) of de Waal and Daalmans, p / (p + (1 - p) R). For a total of k, m rows and
/// a sum l of the other rows' probabilities, R is l / k (Poisson) or (m - k) / k * l / (m - 1 - l)
/// (binomial).
fn condition(p: &mut [f64], totals: &[f64], method: Adjustment) {
    let (sums, m) = (column_sums(p, totals.len()), (p.len() / totals.len()) as f64);
    for row in p.chunks_mut(totals.len()) {
        for ((p, sum), k) in row.iter_mut().zip(&sums).zip(totals) {
            let others = sum - *p;
            let ratio = match method {
                Adjustment::Binomial => (m - k) / k * others / (m - 1.0 - others),
                _ => others / k,
            };
            if *p > 0.0 && ratio > 0.0 && ratio.is_finite() {
                *p /= *p + (1.0 - *p) * ratio;
            }
        }
    }
}

fn column_sums(p: &[f64], categories: usize) -> Vec<f64> {
    let mut sums = vec![0.0; categories];
    p.chunks(categories).for_each(|row| add_scaled(&mut sums, 1.0, row));
    sums
}

/// Multiplies the columns by `factors`, and then makes each row add up to one.
fn scale_columns(p: &mut [f64], factors: &[f64]) {
    for row in p.chunks_mut(factors.len()) {
        let sum = dot(row, factors);
        row.iter_mut().zip(factors).for_each(|(p, factor)| *p = *p * factor / sum);
    }
}

/// Finds the limit of iterative proportional fitting. To get there sooner, each round is followed
/// by a Newton step on the logarithms a of the column factors, which minimise sum of log(p' exp(a))
/// - totals' a.
fn fit_margins(p: &mut [f64], totals: &[f64], monitor: &Monitor) -> Result<()> {
    let categories = totals.len();
    let tolerance = 1e-10 + 1e-13 * (p.len() as f64).powf(1.25);
    for _ in 0..MAX_ITERATIONS {
        monitor.check()?;
        let ratio =
            |(total, sum): (&f64, f64)| if sum > 0.0 { (total / sum).min(1e100) } else { 1.0 };
        let factors: Vec<f64> = totals.iter().zip(column_sums(p, categories)).map(ratio).collect();
        scale_columns(p, &factors);
        let mut gaps = totals.to_vec();
        add_scaled(&mut gaps, -1.0, &column_sums(p, categories));
        let largest = gaps.iter().fold(0.0, |largest, gap| gap.abs().max(largest));
        if largest < tolerance.min(1e-4) {
            return Ok(());
        }
        let mut step = newton_step(p, gaps, largest / 20.0);
        let factors = |step: &[f64]| step.iter().map(|change| change.exp()).collect::<Vec<_>>();
        // The step is halved until it lowers the objective. A step of at most 0.25 always does, so
        // it needs no check.
        while step.iter().any(|change| change.abs() > 0.25) {
            let trial = factors(&step);
            if p.chunks(categories).map(|row| dot(row, &trial).ln()).sum::<f64>()
                < dot(totals, &step)
            {
                break;
            }
            step.iter_mut().for_each(|change| *change /= 2.0);
        }
        scale_columns(p, &factors(&step));
    }
    Err(Error::NoConvergence)
}

/// Solves for the Newton step. `damping` is added to the Hessian's diagonal, which bounds the step
/// where probabilities are near zero or one.
fn newton_step(p: &[f64], mut gaps: Vec<f64>, damping: f64) -> Vec<f64> {
    let categories = gaps.len();
    let mut hessian = Mat::zeros(categories, categories);
    for row in p.chunks(categories) {
        for (category, &p) in row.iter().enumerate().filter(|(_, p)| **p > 0.0) {
            let column = &mut hessian.col_as_slice_mut(category)[category..];
            column[0] += p * (1.0 - p);
            add_scaled(&mut column[1..], -p, &row[category + 1..]);
        }
    }
    (0..categories).for_each(|category| hessian[(category, category)] += damping);
    Cholesky::new(hessian, 1e-14).solve(&mut gaps);
    gaps
}

#[cfg(test)]
mod tests {
    use rand::RngExt;

    use super::*;
    use crate::random::{Purpose, Seed};

    #[test]
    fn feasible_totals_are_met_however_extreme_the_probabilities() {
        let mut stream = Seed(1).stream(Purpose::Resample, 0);
        for case in 0..600 {
            let (rows, categories) = (stream.random_range(1..40), stream.random_range(1..7));
            let (mut p, mut totals) = (Vec::new(), vec![0.0; categories]);
            for _ in 0..rows {
                let truth = stream.random_range(0..categories);
                totals[truth] += 1.0;
                for category in 0..categories {
                    let allowed = category == truth || stream.random_bool(0.4);
                    p.push(f64::from(allowed) * stream.random::<f64>().powi(1 + case % 20));
                }
            }
            let method =
                [Adjustment::Ipf, Adjustment::Poisson, Adjustment::Binomial][case as usize % 3];
            assert!(adjust(&mut p, &totals, method, &Monitor::default()).unwrap().is_none());
            assert!(
                column_sums(&p, categories).iter().zip(&totals).all(|(a, b)| (a - b).abs() < 1e-8)
            );
            assert!(p.chunks(categories).all(|row| (row.iter().sum::<f64>() - 1.0).abs() < 1e-12));
        }
    }
}
