//! What a table needs to know about the population.

use super::Population;
use crate::patterns::{Amounts, Codes, MISSING, Members, Table};
use crate::tasks::sum_rows;

/// A full table of domains by patterns is used only if it holds at most this many numbers.
const TALLIED_NUMBERS: usize = 1 << 23;

/// A table sums one or two values. The second number is zero if it sums only one.
pub type PerValue = [f64; 2];

pub struct Tally {
    /// These are the totals of the completed population, in the order of [`Table`].
    pub totals: Vec<f64>,
    /// Each domain has this many units.
    pub sizes: Vec<f64>,
}

pub fn tally(table: &Table, completed: Codes, count: Amounts) -> Tally {
    let sum = |value: Amounts| {
        let add = |rows: std::ops::Range<usize>, sums: &mut [f64]| {
            let cells = table.domain.codes[rows.clone()].iter().zip(&completed.codes[rows.clone()]);
            for ((&domain, &category), row) in cells.zip(rows) {
                if category != MISSING {
                    sums[(domain - 1) as usize * table.categories + (category - 1) as usize] +=
                        count.at(row) * value.at(row);
                }
            }
            0.0
        };
        sum_rows(completed.rows(), table.domain.levels * table.categories, add).0
    };
    let counts = sum(Amounts(None));
    let sums: Vec<Vec<f64>> = table
        .values
        .iter()
        .map(|&value| value.0.map_or_else(|| counts.clone(), |_| sum(value)))
        .collect();
    let of_domain = |domain: usize| {
        sums.iter().flat_map(move |sums| &sums[domain * table.categories..][..table.categories])
    };
    Tally {
        totals: (0..table.domain.levels).flat_map(of_domain).copied().collect(),
        sizes: counts.chunks(table.categories).map(|counts| counts.iter().sum()).collect(),
    }
}

/// These are the sums of the values, and of their products, over the units to impute in one domain
/// and pattern.
#[derive(Clone, Copy, Default)]
pub(super) struct Sums {
    pub units: f64,
    pub values: PerValue,
    pub products: [PerValue; 2],
}

impl Sums {
    #[inline]
    fn add(&mut self, count: f64, values: PerValue) {
        self.units += count;
        for v in 0..2 {
            self.values[v] += count * values[v];
            self.products[v][0] += count * values[v] * values[0];
            self.products[v][1] += count * values[v] * values[1];
        }
    }
}

/// The units to impute are held by domain, in the cheapest form that the table allows.
pub(super) enum Imputed {
    /// A table that sums no values needs only a count for every domain and pattern.
    Counted(Vec<f64>),
    /// A table that sums values needs their sums for every domain and pattern.
    Tallied(Vec<Sums>),
    /// The rows themselves are listed where a full table of domains by patterns would be too large.
    Listed(Members),
}

/// Counts the units to impute by domain and pattern. The loop has no branch, because the processor
/// cannot predict whether a row is known.
fn count_imputed(domain: Codes, population: &Population) -> Vec<f64> {
    let Population { pattern, known, count } = *population;
    let mut counts = vec![0.0; domain.levels * pattern.levels];
    let rows = domain.codes.iter().zip(pattern.codes).zip(known.codes);
    for (row, ((&domain, &own), &known)) in rows.enumerate() {
        counts[(domain - 1) as usize * pattern.levels + (own - 1) as usize] +=
            f64::from(known == MISSING) * count.at(row);
    }
    counts
}

impl Imputed {
    pub fn new(table: &Table, population: &Population) -> Self {
        let (rows, patterns) = (population.known.rows(), population.pattern.levels);
        let domain_of =
            |row: usize| population.known.get(row).is_none().then(|| table.domain.at(row));
        let combinations = table.domain.levels * patterns;
        if combinations <= TALLIED_NUMBERS && table.values.iter().all(|value| value.0.is_none()) {
            return Self::Counted(count_imputed(table.domain, population));
        }
        if combinations * size_of::<Sums>() > TALLIED_NUMBERS * size_of::<f64>() {
            return Self::Listed(Members::new(table.domain.levels, rows, domain_of));
        }
        let mut sums = vec![Sums::default(); combinations];
        for row in 0..rows {
            if let Some(domain) = domain_of(row) {
                sums[domain * patterns + population.pattern.at(row)]
                    .add(population.count.at(row), table.values_at(row));
            }
        }
        Self::Tallied(sums)
    }

    /// Lists the patterns in which a domain has units to impute, each with its sums.
    pub fn of<'s>(
        &'s self,
        domain: usize,
        table: &'s Table,
        population: &'s Population,
    ) -> Box<dyn Iterator<Item = (usize, Sums)> + 's> {
        let patterns = population.pattern.levels;
        match self {
            Self::Counted(counts) => {
                let own = counts[domain * patterns..][..patterns].iter().enumerate();
                Box::new(own.filter(|(_, count)| **count > 0.0).map(|(pattern, &count)| {
                    let mut sums = Sums::default();
                    sums.add(count, table.values_at(0));
                    (pattern, sums)
                }))
            }
            Self::Tallied(sums) => {
                let own = sums[domain * patterns..][..patterns].iter().copied().enumerate();
                Box::new(own.filter(|(_, sums)| sums.units > 0.0))
            }
            Self::Listed(members) => {
                let mut rows: Vec<(u32, u32)> = members
                    .of(domain)
                    .map(|row| (population.pattern.at(row) as u32, row as u32))
                    .collect();
                rows.sort_unstable();
                let mut rows = rows.into_iter().peekable();
                Box::new(std::iter::from_fn(move || {
                    let (pattern, mut sums) = (rows.peek()?.0, Sums::default());
                    while let Some((_, row)) = rows.next_if(|next| next.0 == pattern) {
                        sums.add(population.count.at(row as usize), table.values_at(row as usize));
                    }
                    Some((pattern as usize, sums))
                }))
            }
        }
    }
}
