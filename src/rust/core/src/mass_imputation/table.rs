//! What a table needs to know about the population.

use super::Population;
use crate::patterns::{Amounts, Codes, Members, Table};

/// Domains by patterns are tallied in a full table up to this size.
const TALLIED_CLASSES: usize = 1 << 19;

/// A number for each of a table's values; zero for a second value that it lacks.
pub type PerValue = [f64; 2];

pub struct Tally {
    /// The totals of the completed population.
    pub totals: Vec<f64>,
    /// The number of units in each domain.
    pub sizes: Vec<f64>,
}

pub fn tally(table: &Table, completed: Codes, count: Amounts) -> Tally {
    let mut tally =
        Tally { totals: vec![0.0; table.totals()], sizes: vec![0.0; table.domain.levels] };
    for row in 0..completed.rows() {
        let Some(category) = completed.get(row) else { continue };
        tally.sizes[table.domain.at(row)] += count.at(row);
        table.add(&mut tally.totals, row, category, count.at(row));
    }
    tally
}

/// Sums over units of one domain and pattern that are imputed.
#[derive(Clone, Copy, Default)]
pub(super) struct Sums {
    pub values: PerValue,
    pub products: [PerValue; 2],
}

impl Sums {
    #[inline]
    fn add(&mut self, count: f64, values: PerValue) {
        for v in 0..2 {
            self.values[v] += count * values[v];
            self.products[v][0] += count * values[v] * values[0];
            self.products[v][1] += count * values[v] * values[1];
        }
    }
}

/// The units to impute, by domain.
pub(super) enum Imputed {
    /// Sums for every domain and pattern.
    Tallied(Vec<Sums>),
    /// The rows themselves, where patterns are too many to be worth a table.
    Listed(Members),
}

impl Imputed {
    pub fn new(table: &Table, population: &Population) -> Self {
        let (rows, patterns) = (population.known.rows(), population.pattern.levels);
        let domain_of =
            |row: usize| population.known.get(row).is_none().then(|| table.domain.at(row));
        if table.domain.levels * patterns > TALLIED_CLASSES {
            return Self::Listed(Members::new(table.domain.levels, rows, domain_of));
        }
        let mut sums = vec![Sums::default(); table.domain.levels * patterns];
        for row in 0..rows {
            if let Some(domain) = domain_of(row) {
                sums[domain * patterns + population.pattern.at(row)]
                    .add(population.count.at(row), table.values_at(row));
            }
        }
        Self::Tallied(sums)
    }

    /// The patterns of a domain with their sums.
    pub fn of<'s>(
        &'s self,
        domain: usize,
        table: &'s Table,
        population: &'s Population,
    ) -> Box<dyn Iterator<Item = (usize, Sums)> + 's> {
        let patterns = population.pattern.levels;
        match self {
            Self::Tallied(sums) => {
                let own = sums[domain * patterns..][..patterns].iter().copied().enumerate();
                Box::new(own.filter(|(_, sums)| sums.products[0][0] + sums.products[1][1] > 0.0))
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
