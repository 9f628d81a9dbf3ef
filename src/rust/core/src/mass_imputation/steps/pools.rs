//! Donor pools, and the weighted means that they give a table.
//!
//! The donors of one kind in one pool form a group. A completion chooses only the group. Whatever a
//! table needs of the donor's own value is averaged over the group, which adds no simulation error.

use std::ops::Range;

use super::Matching;
use super::chances::{THIN, UNSUPPORTED};
use super::tables::{PerPair, PerValue, StepValues, pairs};
use crate::lanes::{Lanes, Value};
use crate::patterns::Codes;

pub struct Donors<'a> {
    /// Each pattern of the model lies in this donor class. Each donor class, or in matching each of
    /// its bins, has a `pool`.
    pub donor_class: Codes<'a>,
    pub pool: Codes<'a>,
    /// The donors of all pools are listed by their pool, and within that by their kind.
    pub own_pool: Codes<'a>,
    pub kind: Codes<'a>,
    /// Each is this unit of the sample, and gives this one of the step's values.
    pub unit: Codes<'a>,
    pub value: Codes<'a>,
    /// Each is drawn from its pool with this chance.
    pub share: &'a [f64],
    /// In matching, this is the derivative of the logarithm of that chance by the prediction.
    pub slope: Option<&'a [f64]>,
    /// A flag says for each pool whether it stands in for a donor class without donors.
    pub coarser: Vec<bool>,
    /// Each pool's residuals hide this part of the variance of its mean. Without clusters it is left
    /// out, and is the sum of the squared shares.
    pub leverage: Option<&'a [f64]>,
}

pub(super) struct Group {
    pub kind: u32,
    pub chance: f64,
    /// This is the derivative of the logarithm of the chance by the prediction.
    pub slope: f64,
    donors: Range<usize>,
}

pub struct Pools<'a> {
    pub(super) donors: Donors<'a>,
    pub(super) matching: Option<Matching<'a>>,
    pub(super) groups: Vec<Group>,
    starts: Vec<usize>,
    pub(super) doubts: Vec<u8>,
    /// A donor's distance from the mean of its own pool is too small by this factor of the pool.
    corrections: Vec<f64>,
}

/// These are the donors of one group whose values lie in the same category of the tables.
#[derive(Clone, Copy, Default)]
pub(super) struct Share {
    pub category: u32,
    /// Each of these is a sum over those donors, of their chance within the group times: one, a summed
    /// value, or a product of two summed values.
    pub chance: f64,
    pub means: PerValue,
    pub products: PerPair,
    /// These are the derivatives of the `means` by the prediction.
    pub slopes: PerValue,
}

pub(super) struct Shares {
    pub shares: Vec<Share>,
    starts: Vec<usize>,
    /// These come in the order of the sample, in which a replicate's changes are read quickest.
    influences: Vec<Influence>,
}

/// A change in one `unit`'s weight moves its `group` by the `weight`, and its `share` by that times its
/// `amounts`.
struct Influence {
    unit: u32,
    group: u32,
    share: u32,
    weight: f64,
    amounts: PerValue,
}

/// These are the errors of a step's pools in a block of replicates.
#[derive(Default)]
pub(super) struct PoolErrors {
    /// Each group has the error in the logarithm of its chance.
    pub groups: Vec<Lanes>,
    /// Each share has the errors of its means.
    pub means: Vec<Lanes<f64>>,
}

impl<'a> Pools<'a> {
    pub fn new(donors: Donors<'a>, matching: Option<Matching<'a>>) -> Self {
        let mut groups: Vec<Group> = Vec::new();
        let mut starts = vec![0; donors.own_pool.levels + 1];
        let key = |donor: usize| (donors.own_pool.at(donor), donors.kind.at(donor));
        let mut first = 0;
        for end in 1..=donors.share.len() {
            if end == donors.share.len() || key(end) != key(first) {
                let chance: f64 = donors.share[first..end].iter().sum();
                let moved =
                    |donor: usize| donors.share[donor] * donors.slope.map_or(0.0, |x| x[donor]);
                let slope = (first..end).map(moved).sum::<f64>() / chance;
                starts[key(first).0 + 1] += 1;
                groups.push(Group { kind: key(first).1 as u32, chance, slope, donors: first..end });
                first = end;
            }
        }
        (1..starts.len()).for_each(|pool| starts[pool] += starts[pool - 1]);
        let squares = donors.own_pool.sums(|donor| donors.share[donor].powi(2));
        let leverage = donors.leverage.unwrap_or(&squares);
        let doubt = |(&leverage, &is_coarser): (&f64, &bool)| {
            (if leverage > 1.0 - 1e-9 { THIN } else { 0 })
                | if is_coarser { UNSUPPORTED } else { 0 }
        };
        let doubts = leverage.iter().zip(&donors.coarser).map(doubt).collect();
        let corrections = leverage.iter().map(|own| (1.0 - own).max(0.5).sqrt()).collect();
        Self { donors, matching, groups, starts, doubts, corrections }
    }

    pub(super) fn groups_of(&self, pool: usize) -> Range<usize> {
        self.starts[pool]..self.starts[pool + 1]
    }

    /// Splits the groups by the tables' categories. One more group follows, with the step's last value.
    /// It serves the units to which the step does not apply.
    pub(super) fn shares(&self, values: &StepValues) -> Shares {
        let Donors { own_pool, unit, value, share, slope, .. } = self.donors;
        let mut all = Shares {
            shares: Vec::new(),
            starts: vec![0],
            influences: Vec::with_capacity(share.len()),
        };
        let mut order = Vec::new();
        for (number, group) in self.groups.iter().enumerate() {
            let category = |donor: &usize| values.category.at(value.at(*donor));
            order.clear();
            order.extend(group.donors.clone());
            order.sort_by_key(category);
            for donors in order.chunk_by(|a, b| category(a) == category(b)) {
                let mut sums = Share { category: category(&donors[0]) as u32, ..Share::default() };
                for &donor in donors {
                    let (chance, amounts) =
                        (share[donor] / group.chance, values.at(value.at(donor)));
                    let moved = chance * (slope.map_or(0.0, |slope| slope[donor]) - group.slope);
                    sums.chance += chance;
                    for (v, amount) in amounts.iter().enumerate() {
                        sums.means[v] += chance * amount;
                        sums.slopes[v] += moved * amount;
                    }
                    for (sum, product) in sums.products.iter_mut().zip(pairs(amounts)) {
                        *sum += chance * product;
                    }
                    all.influences.push(Influence {
                        unit: unit.at(donor) as u32,
                        group: number as u32,
                        share: all.shares.len() as u32,
                        weight: chance / self.corrections[own_pool.at(donor)],
                        amounts,
                    });
                }
                all.shares.push(sums);
            }
            all.starts.push(all.shares.len());
        }
        let last = values.category.rows() - 1;
        let (category, means) = (values.category.at(last) as u32, values.at(last));
        all.shares.push(Share {
            category,
            chance: 1.0,
            means,
            products: pairs(means),
            slopes: [0.0; 2],
        });
        all.starts.push(all.shares.len());
        all.influences.sort_unstable_by_key(|own| (own.unit, own.group));
        all
    }

    /// Returns the errors that follow from relative `changes` in the weights of the sampled units. The
    /// tables sum so many values.
    #[inline(always)]
    pub(super) fn errors(&self, changes: &[Lanes], shares: &Shares, count: usize) -> PoolErrors {
        let mut totals: Vec<Lanes<f64>> = vec![Lanes::default(); self.groups.len()];
        let mut means = vec![Lanes::default(); shares.shares.len() * count];
        for donor in &shares.influences {
            let change = changes[donor.unit as usize].widened().times(donor.weight);
            totals[donor.group as usize] += change;
            for (sum, &amount) in
                means[donor.share as usize * count..][..count].iter_mut().zip(&donor.amounts)
            {
                *sum += change.times(amount);
            }
        }
        let mut groups = Vec::with_capacity(totals.len());
        for pool in 0..self.corrections.len() {
            let mut whole = Lanes::default();
            for group in self.groups_of(pool) {
                whole += totals[group].times(self.groups[group].chance);
                for place in shares.of_group(group) {
                    for v in 0..count {
                        means[place * count + v] +=
                            totals[group].times(-shares.shares[place].means[v]);
                    }
                }
            }
            groups.extend(self.groups_of(pool).map(|group| (totals[group] - whole).narrowed()));
        }
        PoolErrors { groups, means }
    }
}

impl Shares {
    pub fn of_group(&self, group: usize) -> Range<usize> {
        self.starts[group]..self.starts[group + 1]
    }
}
