//! A file adjusted for coverage: whole units are copied and removed until it meets some estimated counts.
//!
//! A *unit* is a person or a household, and its *multiplicity* is the number of times that it stands in
//! the file. A person's *type* is the row of the census counts to which the person belongs, and a unit's
//! *composition* counts its members of each type. Every cell of an estimated count is a set of types.

mod equations;
mod errors;
mod keeping;
mod raking;
mod rounding;
#[cfg(test)]
mod tests;

pub use errors::{Adjustment, Table, replicate_errors};
pub use keeping::keep_units;
pub use raking::rake;
pub use rounding::round_multiplicities;

use crate::patterns::Codes;
use crate::sparse::{BorrowedRows, SparseRows};

/// The units come in the order of their ids, so the order of the rows changes nothing.
#[derive(Clone, Copy)]
pub struct Units<'a> {
    pub composition: Codes<'a>,
    /// Each composition has a row, with its number of members of every type.
    pub members: BorrowedRows<'a>,
}

impl Units<'_> {
    fn types(&self) -> usize {
        self.members.width
    }

    fn size(&self, composition: usize) -> f64 {
        self.members.entries(composition).map(|member| member.1).sum()
    }

    /// Sums a value of the types over the members of a composition.
    #[inline(always)]
    fn gather<const N: usize>(&self, composition: usize, by_type: &[[f64; N]]) -> [f64; N] {
        let mut sums = [0.0; N];
        for (own, count) in self.members.entries(composition) {
            add(&mut sums, count, &by_type[own]);
        }
        sums
    }

    /// Adds a `value` to the type of each member of a composition.
    #[inline(always)]
    fn spread<const N: usize>(
        &self,
        composition: usize,
        value: &[f64; N],
        by_type: &mut [[f64; N]],
    ) {
        for (own, count) in self.members.entries(composition) {
            add(&mut by_type[own], count, value);
        }
    }

    /// Returns a row for each type, with its number of members in every composition.
    fn by_type(&self) -> SparseRows {
        let mut rows = SparseRows::new(self.types());
        (0..self.composition.levels).for_each(|own| rows.push_row(self.members.entries(own)));
        rows.transposed()
    }
}

/// The cells of some margins, numbered one margin after another.
pub struct Cells {
    margins: usize,
    count: usize,
    /// Each type has its cell in every margin.
    of_types: Vec<u32>,
}

impl Cells {
    /// Each of the `margins` has a code for every type. There must be at least one.
    pub fn new(margins: &[Codes]) -> Self {
        let mut of_types = vec![0; margins.len() * margins[0].rows()];
        let mut count = 0;
        for (index, margin) in margins.iter().enumerate() {
            for own in 0..margin.rows() {
                of_types[own * margins.len() + index] = (count + margin.at(own)) as u32;
            }
            count += margin.levels;
        }
        Self { margins: margins.len(), count, of_types }
    }

    #[inline(always)]
    fn of(&self, own: usize) -> impl Iterator<Item = usize> {
        self.of_types[own * self.margins..][..self.margins].iter().map(|&cell| cell as usize)
    }

    /// Sums a value of the types over each cell.
    fn sums<const N: usize>(&self, by_type: &[[f64; N]]) -> Vec<[f64; N]> {
        let mut sums = vec![[0.0; N]; self.count];
        for (own, value) in by_type.iter().enumerate() {
            self.of(own).for_each(|cell| add(&mut sums[cell], 1.0, value));
        }
        sums
    }

    /// Gives each type the sum of a value of its cells.
    fn by_type<const N: usize>(&self, by_cell: &[[f64; N]]) -> Vec<[f64; N]> {
        let mut sums = vec![[0.0; N]; self.of_types.len() / self.margins];
        for (own, sum) in sums.iter_mut().enumerate() {
            self.of(own).for_each(|cell| add(sum, 1.0, &by_cell[cell]));
        }
        sums
    }
}

#[inline(always)]
fn add<const N: usize>(target: &mut [f64; N], factor: f64, source: &[f64; N]) {
    target.iter_mut().zip(source).for_each(|(target, source)| *target += factor * source);
}
