//! The linearised errors of a table's totals, and its model bias.
//!
//! Below, h is the summed value, y the indicator of a category, p its probability and w the number
//! of units that a respondent represents.

use std::ops::Range;

use rayon::prelude::*;

use super::double_sum::{MAX_PATTERNS, add_products};
use super::gradient::Gradient;
use super::model::{PRELOADED, Prediction};
use super::scatter::Scatter;
use super::table::{Imputed, PerValue, Sums};
use super::{Model, Population, Respondents};
use crate::lanes::vectorized;
use crate::linalg::add_scaled;
use crate::patterns::{Amounts, Members, Table};
use crate::sparse::{SparseRows, UnitRows};
use crate::{Monitor, Result};

/// Domains are divided over about this many tasks.
const TASKS: usize = 64;

#[derive(Clone, Copy)]
pub enum Estimand<'a> {
    /// The estimates are the totals of the imputed file.
    Imputed,
    /// The estimates are the model-assisted totals, from which the estimated bias is taken off.
    Corrected,
    /// The estimates are the totals of the imputed file, with variances by the paper's equation
    /// (4). The slice is the covariance matrix of the coefficients.
    DoubleSum(&'a [f64]),
    /// No errors are wanted, so only the sums are made. With random effects, this and the corrected
    /// totals are the only estimands, and the population must hold only the respondents.
    SumsOnly,
}

/// A request says what to linearise.
#[derive(Clone, Copy)]
pub struct Request<'a> {
    pub table: &'a Table<'a>,
    pub estimand: Estimand<'a>,
    /// The moments of [`Scatter`] are to serve for balanced draws too.
    pub balanced: bool,
}

/// Each total of a table has these sums.
#[derive(Clone, Copy, Default)]
pub struct TotalSums {
    /// The expected total is the sum of h p over the units to impute.
    pub expected: f64,
    /// The estimated bias is the sum of (w - 1) h (p - y) over the respondents.
    pub bias: f64,
    /// The imbalance is the sum of h (p - y) over the respondents, which the paper's condition (2)
    /// takes to be zero.
    pub imbalance: f64,
    /// The number of respondents in the cell is the sum of y.
    pub respondents: f64,
    /// The number of respondents that the model expects in the cell is the sum of their p.
    pub expected_respondents: f64,
}

pub struct Linearization {
    pub sums: Vec<TotalSums>,
    /// Each total has a row with its gradient by the coefficients. A last column has its slope by
    /// the sum of the weights.
    pub loadings: SparseRows,
    /// The estimated bias has rows of the same kind. With random effects, all sums take the fitted
    /// probabilities as given, and both kinds of rows have only that last column.
    pub bias_loadings: SparseRows,
    /// Every respondent has the residuals h (y - p), and other sampled units have none.
    pub residuals: UnitRows,
    /// Each domain has the moments of [`Scatter`], if the estimates are those of the imputed file.
    pub scatter: Vec<f64>,
    /// This covariance holds the double sum's products, and has no rows for other estimands.
    pub products: SparseRows,
    /// These domains have too many patterns for the double sum's products, which are left out
    /// there.
    pub factored_domains: Vec<usize>,
}

pub fn linearize(
    model: Model,
    (population, respondents): (&Population, &Respondents),
    Request { table, estimand, balanced }: Request,
    monitor: &Monitor,
) -> Result<Linearization> {
    // A single value is a factor of all that a respondent contributes, so it need not split groups.
    let (factor, splitting) = match table.values[..] {
        [value] => (value, &[][..]),
        _ => (Amounts(None), &table.values[..]),
    };
    let factors: Vec<f64> =
        (0..respondents.count()).map(|r| factor.at(respondents.row.at(r))).collect();
    let (groups, imputed) = rayon::join(
        || {
            respondents
                .alike_groups(&[table.domain, population.pattern, population.known], splitting)
        },
        || Imputed::new(table, population),
    );
    let rows = respondents.group_rows(&groups);
    let linearizer = Linearizer {
        model,
        population,
        table,
        estimand,
        scatter: Scatter { values: table.values.len(), categories: table.categories, balanced },
        has_effects: model.specification.effects.is_some(),
        imputed,
        domain_groups: Members::new(table.domain.levels, rows.len(), |group| {
            Some(table.domain.at(rows[group]))
        }),
        group_counts: groups.as_codes().sums(|_| 1.0),
        group_amounts: groups.as_codes().sums(|r| factors[r]),
        group_weights: groups.as_codes().sums(|r| factors[r] * respondents.represented(r)),
        group_rows: rows,
        total_weight: (0..respondents.count()).map(|r| respondents.represented(r)).sum(),
    };
    let domains = table.domain.levels;
    let size = domains.div_ceil(TASKS);
    monitor.expect(domains);
    let parts: Vec<Linearization> = (0..domains.div_ceil(size))
        .into_par_iter()
        .map(|task| linearizer.run(task * size..domains.min((task + 1) * size), monitor))
        .collect::<Result<_>>()?;

    let mut whole = linearizer.empty();
    whole.loadings.reserve(parts.iter().map(|part| part.loadings.values.len()).sum());
    whole.bias_loadings.reserve(parts.iter().map(|part| part.bias_loadings.values.len()).sum());
    for part in parts {
        whole.sums.extend(part.sums);
        whole.loadings.append(&part.loadings);
        whole.bias_loadings.append(&part.bias_loadings);
        whole.residuals.rows.append(&part.residuals.rows);
        whole.scatter.extend(part.scatter);
        whole.products.append(&part.products);
        whole.factored_domains.extend(part.factored_domains);
    }
    whole.residuals = respondents.spread(whole.residuals.rows, &groups, |r| factors[r]);
    Ok(whole)
}

struct Linearizer<'a> {
    model: Model<'a>,
    population: &'a Population<'a>,
    table: &'a Table<'a>,
    estimand: Estimand<'a>,
    scatter: Scatter,
    has_effects: bool,
    imputed: Imputed,
    /// Each domain lists its groups of alike respondents. Groups are numbered domain by domain,
    /// so their residuals are appended in order.
    domain_groups: Members,
    group_rows: Vec<usize>,
    /// Each group has a number of respondents, and their sums of the common factor and of w times it.
    group_counts: Vec<f64>,
    group_amounts: Vec<f64>,
    group_weights: Vec<f64>,
    total_weight: f64,
}

/// This workspace holds the sums of one domain while they are being made.
struct DomainWorkspace<'a> {
    prediction: Prediction<'a>,
    gradient: Gradient,
    bias_gradient: Gradient,
    sums: Vec<TotalSums>,
    scatter: Vec<f64>,
    /// The double sum needs each pattern's sum of h over the units outside the register.
    members: Vec<(usize, PerValue)>,
}

impl Linearizer<'_> {
    fn empty(&self) -> Linearization {
        let (coefficients, totals) = (self.model.coefficients.len(), self.table.totals());
        let shared = if self.has_effects { 1 } else { coefficients + 1 };
        Linearization {
            sums: Vec::new(),
            loadings: SparseRows::new(shared),
            bias_loadings: SparseRows::new(shared),
            residuals: UnitRows {
                rows: SparseRows::new(totals),
                pattern: Vec::new(),
                scale: Vec::new(),
            },
            scatter: Vec::new(),
            products: SparseRows::new(totals),
            factored_domains: Vec::new(),
        }
    }

    fn run(&self, domains: Range<usize>, monitor: &Monitor) -> Result<Linearization> {
        let block = self.table.block();
        let mut part = self.empty();
        let mut work = DomainWorkspace {
            prediction: Prediction::new(self.model),
            gradient: Gradient::new(self.model.specification, self.table),
            bias_gradient: Gradient::new(self.model.specification, self.table),
            sums: vec![TotalSums::default(); block],
            scatter: vec![0.0; self.scatter.size()],
            members: Vec::new(),
        };
        for domain in domains {
            let mut imputed = self.imputed.of(domain, self.table, self.population).peekable();
            while imputed.peek().is_some() {
                monitor.check()?;
                let batch: Vec<_> = imputed.by_ref().take(PRELOADED).collect();
                self.model.specification.preload(batch.iter().map(|(pattern, _)| *pattern));
                vectorized(
                    #[inline(always)]
                    || {
                        for (pattern, sums) in &batch {
                            self.add_imputed(*pattern, sums, &mut work);
                        }
                    },
                );
            }
            let pattern = |group: usize| self.population.pattern.at(self.group_rows[group]);
            self.model.specification.preload(self.domain_groups.of(domain).map(pattern));
            for group in self.domain_groups.of(domain) {
                let residuals = self.add_respondents(group, &mut work);
                part.residuals.rows.push_row((domain * block..).zip(residuals));
            }
            self.finish_domain(domain, &mut work, &mut part);
            monitor.step()?;
        }
        Ok(part)
    }

    /// Appends the domain's sums to `part`, and resets them to zero.
    fn finish_domain(&self, domain: usize, work: &mut DomainWorkspace, part: &mut Linearization) {
        if matches!(self.estimand, Estimand::Imputed | Estimand::DoubleSum(_)) {
            part.scatter.extend(work.scatter.iter_mut().map(std::mem::take));
        }
        if let Estimand::DoubleSum(covariance) = self.estimand {
            self.add_double_sum(covariance, domain, std::mem::take(&mut work.members), part);
        }
        // A statistic that holds the sum of w h (p - y) depends on the sum of the weights, because
        // they were scaled to a known size.
        let last = part.bias_loadings.width - 1;
        let slope = |sums: &TotalSums| (sums.bias + sums.imbalance) / self.total_weight;
        let is_corrected = matches!(self.estimand, Estimand::Corrected);
        work.gradient.finish(&mut part.loadings, |total| {
            is_corrected.then(|| (last, slope(&work.sums[total])))
        });
        work.bias_gradient
            .finish(&mut part.bias_loadings, |total| Some((last, -slope(&work.sums[total]))));
        part.sums.extend(work.sums.iter_mut().map(std::mem::take));
    }

    #[inline(always)]
    fn add_imputed(&self, pattern: usize, sums: &Sums, work: &mut DomainWorkspace) {
        let prediction = work.prediction.at(pattern);
        for (totals, value) in work.sums.chunks_mut(self.table.categories).zip(sums.values) {
            for (total, p) in totals.iter_mut().zip(&prediction.categories) {
                total.expected += value * p;
            }
        }
        match self.estimand {
            Estimand::SumsOnly => {}
            Estimand::Corrected => work.gradient.add(prediction, sums.values),
            Estimand::Imputed | Estimand::DoubleSum(_) => {
                work.gradient.add(prediction, sums.values);
                self.scatter.add(&prediction.categories, sums, &mut work.scatter);
            }
        }
        if matches!(self.estimand, Estimand::DoubleSum(_)) && work.members.len() <= MAX_PATTERNS {
            work.members.push((pattern, sums.values));
        }
    }

    /// Adds a group of respondents to the domain's sums, and returns the residuals of one of them
    /// without the common factor.
    fn add_respondents(&self, group: usize, work: &mut DomainWorkspace) -> Vec<f64> {
        let (row, count) = (self.group_rows[group], self.group_counts[group]);
        let (amount, pattern) = (self.group_amounts[group], self.population.pattern.at(row));
        let excess = self.group_weights[group] - amount;
        let values =
            if self.table.values.len() == 1 { [1.0, 0.0] } else { self.table.values_at(row) };
        let prediction = work.prediction.at(pattern);
        if !self.has_effects {
            work.bias_gradient.add(prediction, values.map(|h| excess * h));
        }
        match self.estimand {
            Estimand::Imputed | Estimand::SumsOnly => {}
            Estimand::Corrected if self.has_effects => {}
            Estimand::Corrected => work.gradient.add(prediction, values.map(|h| -excess * h)),
            Estimand::DoubleSum(_) => {
                work.gradient.add(prediction, values.map(|h| amount * h));
                work.members.push((pattern, values.map(|h| amount * h)));
            }
        }
        let mut residuals = vec![0.0; self.table.block()];
        for (v, h) in values.iter().enumerate().take(self.table.values.len()) {
            for (c, p) in prediction.categories.iter().enumerate() {
                let (total, y) =
                    (v * self.table.categories + c, f64::from(c == self.population.known.at(row)));
                residuals[total] = h * (y - p);
                let sums = &mut work.sums[total];
                sums.bias -= excess * residuals[total];
                sums.imbalance -= amount * residuals[total];
                sums.respondents += count * y;
                sums.expected_respondents += count * p;
            }
        }
        residuals
    }

    /// Adds the double sum's products, unless the domain has too many patterns for that.
    fn add_double_sum(
        &self,
        covariance: &[f64],
        domain: usize,
        mut members: Vec<(usize, PerValue)>,
        part: &mut Linearization,
    ) {
        members.sort_by_key(|member| member.0);
        members.dedup_by(|repeat, first| {
            let same = repeat.0 == first.0;
            if same {
                add_scaled(&mut first.1, 1.0, &repeat.1);
            }
            same
        });
        let block = self.table.block();
        let mut products = vec![0.0; block * block];
        if members.len() <= MAX_PATTERNS {
            add_products(self.model, covariance, self.table, &members, &mut products);
        } else {
            part.factored_domains.push(domain);
        }
        for row in products.chunks(block) {
            part.products.push_row((domain * block..).zip(row.iter().copied()));
        }
    }
}
