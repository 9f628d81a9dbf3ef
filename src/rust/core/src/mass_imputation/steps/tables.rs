//! The tables of one call, and the units that they count.
//!
//! A summed value is a product. One factor belongs to the record, one to each donor, and one to the
//! combination of the steps' categories. A factor that does not apply is one.

use super::pools::Shares;
use super::{Method, Profiles, Step};
use crate::patterns::{Amounts, Codes, Margins, Members};
use crate::random::Seed;

/// A table sums one value or two.
pub(super) type PerValue = [f64; 2];
/// These are the products of the first value with itself, of both values, and of the second with itself.
pub(super) type PerPair = [f64; 3];

pub(super) fn pairs([first, second]: PerValue) -> PerPair {
    [first * first, first * second, second * second]
}

/// This says what the tables take from each value of one step.
pub struct StepValues<'a> {
    /// No table tells the values of one category apart.
    pub category: Codes<'a>,
    /// A donor gives these factors of the summed values.
    pub amounts: Vec<Amounts<'a>>,
}

impl StepValues<'_> {
    #[inline(always)]
    pub(super) fn at(&self, value: usize) -> PerValue {
        per_value(&self.amounts, value)
    }
}

#[inline(always)]
pub(super) fn per_value(amounts: &[Amounts], row: usize) -> PerValue {
    [amounts[0].at(row), amounts.get(1).map_or(0.0, |amounts| amounts.at(row))]
}

/// A table has a total for every domain, summed value and category. The category changes fastest.
pub struct Table<'a> {
    pub domains: usize,
    /// These are the steps that the table uses. Each has an offset for each of its categories, and
    /// the offsets of a unit add up to its place in `category` and `amounts`.
    pub offsets: Vec<(usize, &'a [i32])>,
    pub category: Codes<'a>,
    pub amounts: Vec<Amounts<'a>>,
}

impl Table<'_> {
    /// Returns the number of totals in one domain.
    pub(super) fn block(&self) -> usize {
        self.amounts.len() * self.category.levels
    }
}

pub struct Tables<'a> {
    pub steps: &'a [Step<'a>],
    pub tables: Vec<Table<'a>>,
    pub(super) values: Vec<StepValues<'a>>,
    /// A step with donors has the shares of its pools.
    pub(super) shares: Vec<Option<Shares>>,
    /// A flag says for each step whether some table uses it.
    pub(super) used: Vec<bool>,
}

impl<'a> Tables<'a> {
    pub fn new(steps: &'a [Step<'a>], values: Vec<StepValues<'a>>, tables: Vec<Table<'a>>) -> Self {
        let shares = |(step, values): (&Step, &StepValues)| match &step.method {
            Method::Donors(pools) => Some(pools.shares(values)),
            Method::Regression(_) => None,
        };
        let is_used =
            |step| tables.iter().flat_map(|table| &table.offsets).any(|own| own.0 == step);
        Self {
            shares: steps.iter().zip(&values).map(shares).collect(),
            used: (0..steps.len()).map(is_used).collect(),
            steps,
            values,
            tables,
        }
    }

    /// Returns the number of summed values.
    pub(super) fn value_count(&self) -> usize {
        self.tables[0].amounts.len()
    }
}

/// A record stands for units of one profile that every table places alike.
pub struct Population<'a> {
    pub profiles: Profiles<'a>,
    /// Any random completions of the profiles follow from this seed.
    pub seed: Seed,
    /// Each profile has these records.
    pub records: Members,
    /// Each table has a margin here, whose cells are its domains.
    pub domains: Margins<'a>,
    /// Each record has this category in every step that it knows.
    pub categories: Vec<Codes<'a>>,
    /// Each record has a number of units, the sums of their own factors of the values, and the sums of
    /// the products of those factors. Without `sums`, the records count through their residuals alone.
    pub units: Amounts<'a>,
    pub sums: Vec<Amounts<'a>>,
    pub products: Vec<Amounts<'a>>,
}

/// This says where one table places a record.
#[derive(Clone, Copy)]
pub(super) struct Placed {
    pub domain: usize,
    /// This is the sum of the offsets of the steps that the record knows.
    pub offset: usize,
    pub record: usize,
}

impl Placed {
    pub fn is_alike(&self, other: &Self) -> bool {
        (self.domain, self.offset) == (other.domain, other.offset)
    }
}

impl Population<'_> {
    /// Overwrites `placed` with the records of a profile in the table with this `number`. Those that are
    /// placed alike follow each other.
    pub(super) fn place(&self, profile: usize, table: (usize, &Table), placed: &mut Vec<Placed>) {
        placed.clear();
        placed.extend(self.records.of(profile).map(|record| self.place_record(record, table)));
        placed.sort_unstable_by_key(|own| (own.domain, own.offset, own.record));
    }

    #[inline]
    pub(super) fn place_record(&self, record: usize, (number, table): (usize, &Table)) -> Placed {
        let offset = |&(step, offsets): &(usize, &[i32])| {
            self.categories[step].get(record).map_or(0, |category| offsets[category] as usize)
        };
        let domain = self.domains.cell(number, record) - self.domains.first_cell(number);
        Placed { domain, offset: table.offsets.iter().map(offset).sum(), record }
    }
}
