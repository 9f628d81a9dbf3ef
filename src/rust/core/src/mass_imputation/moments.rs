//! The expected totals of a table, and the variances that independent draws give its statistics.
//!
//! The covariances of a domain's totals grow with the square of the categories. So they are made for a
//! batch of domains at a time, and only the statistics' variances are kept.

use std::ops::Range;

use rayon::prelude::*;

use super::table::{Imputed, Sums};
use super::{Population, Scatter};
use crate::lanes::vectorized;
use crate::linalg::{add_scaled, dot};
use crate::patterns::{Codes, Table};
use crate::sparse::{BorrowedRows, SparseRows};
use crate::{Monitor, Result};

/// A batch of domains holds about this many covariances.
const BATCH_NUMBERS: usize = 1 << 22;
/// Probabilities are read into the cache for this many patterns at a time.
const PRELOADED: usize = 64;

/// These are the statistics whose variances are wanted.
#[derive(Clone, Copy)]
pub struct Statistics<'a> {
    /// Each statistic is a sum of totals.
    pub rows: BorrowedRows<'a>,
    /// In a table of ratios, each of the first statistics is divided by this one.
    pub denominator: Option<Codes<'a>>,
    /// The covariance matrix of the totals is wanted too.
    pub with_matrix: bool,
}

/// All sums run over the units to impute.
pub struct Moments {
    /// Each total has the sum of h p.
    pub expected: Vec<f64>,
    /// Each domain has its number of units, the sum of their first value h, the sum of h^2, and the sum
    /// of p (1 - p) over all categories.
    pub domains: Vec<[f64; 4]>,
    /// Each statistic has its variance, and each numerator its covariance with its denominator.
    pub variances: Vec<f64>,
    pub covariances: Vec<f64>,
    pub matrix: SparseRows,
}

/// `probabilities` has those of the model's categories, pattern after pattern.
pub fn moments(
    (table, population): (&Table, &Population),
    probabilities: &[f64],
    statistics: Option<Statistics>,
    monitor: &Monitor,
) -> Result<Moments> {
    let (domains, block) = (table.domain.levels, table.block());
    let scatter =
        Scatter { values: table.values.len(), categories: table.categories, balanced: false };
    let size = if statistics.is_some() { scatter.size() } else { 1 };
    let (imputed, modelled) =
        (Imputed::new(table, population), probabilities.len() / population.pattern.levels);
    let mut all = Moments {
        expected: vec![0.0; table.totals()],
        domains: vec![[0.0; 4]; domains],
        variances: vec![0.0; statistics.map_or(0, |own| own.rows.height())],
        covariances: vec![
            0.0;
            statistics.and_then(|own| own.denominator).map_or(0, |own| own.rows())
        ],
        matrix: SparseRows::new(table.totals()),
    };
    let add_domain =
        |domain: usize, expected: &mut [f64], own: &mut [f64; 4], products: &mut [f64]| {
            let (mut members, mut batch) = (imputed.of(domain, table, population), Vec::new());
            let chances = |pattern: usize| &probabilities[pattern * modelled..][..modelled];
            loop {
                batch.clear();
                batch.extend(members.by_ref().take(PRELOADED));
                if batch.is_empty() {
                    return monitor.step();
                }
                monitor.check()?;
                let ends = batch
                    .iter()
                    .map(|&(pattern, _)| chances(pattern)[0] + chances(pattern)[modelled - 1]);
                std::hint::black_box(ends.sum::<f64>());
                vectorized(
                    #[inline(always)]
                    || {
                        for (pattern, sums) in &batch {
                            add_units(chances(*pattern), sums, (expected, scatter), own);
                            if statistics.is_some() {
                                scatter.add(chances(*pattern), sums, products);
                            }
                        }
                    },
                );
            }
        };
    monitor.expect(domains);
    let batch_size = (BATCH_NUMBERS / size).max(4);
    for first in (0..domains).step_by(batch_size) {
        let batch = first..domains.min(first + batch_size);
        let mut products = vec![0.0; batch.len() * size];
        let targets =
            all.expected[first * block..].par_chunks_mut(block).zip(&mut all.domains[first..]);
        (batch.clone().into_par_iter().zip(targets).zip(products.par_chunks_mut(size)))
            .try_for_each(|((domain, (expected, own)), products)| {
                add_domain(domain, expected, own, products)
            })?;
        if let Some(statistics) = statistics {
            all.add_covariances(&Batch { scatter, products, domains: batch }, statistics);
        }
    }
    Ok(all)
}

#[inline(always)]
fn add_units(
    p: &[f64],
    sums: &Sums,
    (expected, shape): (&mut [f64], Scatter),
    domain: &mut [f64; 4],
) {
    for value in 0..shape.values {
        add_scaled(&mut expected[value * shape.categories..], sums.values[value], p);
    }
    let spread = 1.0 - dot(p, p);
    add_scaled(
        domain,
        1.0,
        &[sums.units, sums.values[0], sums.products[0][0], sums.units * spread],
    );
}

/// A batch has the moments of [`Scatter`] for some domains.
struct Batch {
    scatter: Scatter,
    products: Vec<f64>,
    domains: Range<usize>,
}

impl Batch {
    fn block(&self) -> usize {
        self.scatter.values * self.scatter.categories
    }

    /// Returns the covariance of two totals, which are given by their places in one domain.
    #[inline]
    fn covariance(&self, domain: usize, totals: [usize; 2]) -> f64 {
        let first = (domain - self.domains.start) * self.scatter.size();
        self.scatter.entry(&self.products[first..][..self.scatter.size()], totals, None)
    }

    /// Returns the part of two statistics' covariance that arises in this batch.
    fn product(&self, rows: BorrowedRows, first: usize, second: usize) -> f64 {
        let (block, mut sum) = (self.block(), 0.0);
        for (total, weight) in
            rows.entries_within(first, self.domains.start * block..self.domains.end * block)
        {
            let domain = (total as u32 / block as u32) as usize;
            let start = domain * block;
            for (other, other_weight) in rows.entries_within(second, start..start + block) {
                sum +=
                    weight * other_weight * self.covariance(domain, [total - start, other - start]);
            }
        }
        sum
    }
}

impl Moments {
    fn add_covariances(
        &mut self,
        batch: &Batch,
        Statistics { rows, denominator, with_matrix }: Statistics,
    ) {
        self.variances
            .par_iter_mut()
            .enumerate()
            .for_each(|(own, sum)| *sum += batch.product(rows, own, own));
        if let Some(denominator) = denominator {
            let add = |(own, sum): (usize, &mut f64)| {
                *sum += batch.product(rows, own, denominator.at(own))
            };
            self.covariances.par_iter_mut().enumerate().for_each(add);
        }
        let block = batch.block();
        for domain in batch.domains.clone().filter(|_| with_matrix) {
            for a in 0..block {
                self.matrix.push_row(
                    (0..block).map(|b| (domain * block + b, batch.covariance(domain, [a, b]))),
                );
            }
        }
    }
}
