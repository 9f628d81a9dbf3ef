//! A model matrix that is never built: its rows are made from the variables when they are needed.

use rayon::prelude::*;

use crate::patterns::{Amounts, Codes};
use crate::sparse::{Accumulator, SparseRows};

/// One variable of a term.
pub enum TermFactor<'a> {
    /// An indicator per level. With `contrast`, the first level has none.
    Categorical { codes: Codes<'a>, contrast: bool },
    /// Numeric columns, stored one after another.
    Numeric { values: &'a [f64], columns: usize },
}

impl TermFactor<'_> {
    fn width(&self) -> usize {
        match self {
            Self::Categorical { codes, contrast } => codes.levels - usize::from(*contrast),
            Self::Numeric { columns, .. } => *columns,
        }
    }
}

/// All products of the columns of some variables, the first variable changing fastest. A term
/// without variables is the intercept.
pub struct Term<'a>(pub Vec<TermFactor<'a>>);

impl Term<'_> {
    fn width(&self) -> usize {
        self.0.iter().map(TermFactor::width).product()
    }

    #[inline]
    fn push_entries(
        &self,
        at: impl Fn(usize) -> usize,
        offset: usize,
        entries: &mut Vec<(usize, f64)>,
    ) {
        // Main effects are by far the commonest terms, and need no products.
        match self.0[..] {
            [TermFactor::Categorical { codes, contrast }] => {
                if let Some(level) = codes.at(at(0)).checked_sub(contrast.into()) {
                    entries.push((offset + level, 1.0));
                }
            }
            [TermFactor::Numeric { values, columns: 1 }] => entries.push((offset, values[at(0)])),
            _ => self.push_products(at, offset, entries),
        }
    }

    fn push_products(
        &self,
        at: impl Fn(usize) -> usize,
        offset: usize,
        entries: &mut Vec<(usize, f64)>,
    ) {
        let start = entries.len();
        entries.push((offset, 1.0));
        let mut stride = 1;
        for (index, factor) in self.0.iter().enumerate() {
            let pattern = at(index);
            match *factor {
                TermFactor::Categorical { codes, contrast } => {
                    let Some(level) = codes.at(pattern).checked_sub(contrast.into()) else {
                        return entries.truncate(start);
                    };
                    entries[start..].iter_mut().for_each(|entry| entry.0 += level * stride);
                }
                TermFactor::Numeric { values, columns } => {
                    let (end, patterns) = (entries.len(), values.len() / columns);
                    for column in 1..columns {
                        let value = values[column * patterns + pattern];
                        for index in start..end {
                            let (position, product) = entries[index];
                            entries.push((position + column * stride, product * value));
                        }
                    }
                    entries[start..end].iter_mut().for_each(|entry| entry.1 *= values[pattern]);
                }
            }
            stride *= factor.width();
        }
    }
}

pub struct ModelMatrix<'a> {
    /// Each term with its first column.
    terms: Vec<(usize, Term<'a>)>,
    width: usize,
}

impl<'a> ModelMatrix<'a> {
    pub fn new(terms: Vec<Term<'a>>) -> Self {
        let mut matrix = Self { terms: Vec::new(), width: 0 };
        for term in terms {
            let width = term.width();
            matrix.terms.push((matrix.width, term));
            matrix.width += width;
        }
        matrix
    }

    pub fn width(&self) -> usize {
        self.width
    }

    /// Returns each of so many `patterns`' rows times the `coefficients`.
    pub fn predictors(&self, patterns: usize, coefficients: &[f64]) -> Vec<f64> {
        let predictor = |entries: &mut Vec<(usize, f64)>, pattern: usize| {
            self.fill_row(pattern, entries);
            entries.iter().map(|&(j, x)| x * coefficients[j]).sum()
        };
        (0..patterns).into_par_iter().map_init(Vec::new, predictor).collect()
    }

    /// Returns the mean row of each `group` of records, which each have a `pattern` and a `weight`.
    pub fn group_means(&self, pattern: Codes, group: Codes, weight: Amounts) -> SparseRows {
        let members = group.members();
        let of_groups = |groups: &[usize]| {
            let (mut means, mut sum) = (SparseRows::new(self.width), Accumulator::new(self.width));
            let mut entries = Vec::new();
            for &group in groups {
                let patterns: Vec<usize> =
                    members.of(group).map(|record| pattern.at(record)).collect();
                let total: f64 = members.of(group).map(|record| weight.at(record)).sum();
                self.preload(patterns.iter().copied());
                for (record, &pattern) in members.of(group).zip(&patterns) {
                    self.fill_row(pattern, &mut entries);
                    let share = weight.at(record) / total;
                    entries.iter().for_each(|&(j, x)| sum.add(j, share * x));
                }
                sum.finish_row(&mut means);
            }
            means
        };
        let groups: Vec<usize> = (0..group.levels).collect();
        let mut means = SparseRows::new(self.width);
        let parts: Vec<SparseRows> = groups.par_chunks(64).map(of_groups).collect();
        parts.iter().for_each(|part| means.append(part));
        means
    }

    /// Reads the variables of some scattered patterns into the cache. In these tight loops the
    /// processor overlaps the reads, which it cannot do while it builds rows.
    pub fn preload(&self, patterns: impl Iterator<Item = usize> + Clone) {
        for factor in self.terms.iter().flat_map(|(_, term)| &term.0) {
            match *factor {
                TermFactor::Categorical { codes, .. } => codes.preload(patterns.clone()),
                TermFactor::Numeric { values, columns } => {
                    for column in values.chunks(values.len() / columns) {
                        std::hint::black_box(patterns.clone().map(|at| column[at]).sum::<f64>());
                    }
                }
            }
        }
    }

    /// Overwrites `entries` with the row of a pattern, in ascending columns.
    #[inline]
    pub fn fill_row(&self, pattern: usize, entries: &mut Vec<(usize, f64)>) {
        self.fill_row_at(|_| pattern, entries);
    }

    /// The same where each factor, counted over all terms, is read at a position of its own.
    #[inline]
    pub fn fill_row_at(&self, at: impl Fn(usize) -> usize, entries: &mut Vec<(usize, f64)>) {
        entries.clear();
        let mut first = 0;
        for (offset, term) in &self.terms {
            term.push_entries(|factor| at(first + factor), *offset, entries);
            first += term.0.len();
        }
    }

    /// The column totals, where each pattern occurs as often as `counts` says.
    pub fn totals(&self, counts: &[f64]) -> Vec<f64> {
        let (mut totals, mut entries) = (vec![0.0; self.width], Vec::new());
        for (pattern, count) in counts.iter().enumerate().filter(|(_, count)| **count > 0.0) {
            self.fill_row(pattern, &mut entries);
            entries.iter().for_each(|&(column, value)| totals[column] += count * value);
        }
        totals
    }

    pub fn rows(&self, patterns: impl IntoIterator<Item = usize>) -> SparseRows {
        let mut rows = SparseRows::new(self.width);
        let mut entries = Vec::new();
        for pattern in patterns {
            self.fill_row(pattern, &mut entries);
            rows.push_row(entries.iter().copied());
        }
        rows
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_interaction_multiplies_its_variables() {
        let codes = Codes { codes: &[1, 3], levels: 3 };
        let interaction = Term(vec![
            TermFactor::Categorical { codes, contrast: true },
            TermFactor::Numeric { values: &[2.0, 3.0, 4.0, 5.0], columns: 2 },
        ]);
        let matrix = ModelMatrix::new(vec![Term(vec![]), interaction]);
        let expected = [1.0, 0.0, 0.0, 0.0, 0.0, 1.0, 0.0, 3.0, 0.0, 5.0];
        assert_eq!(matrix.rows(0..2), SparseRows::from_dense(&expected, 5));
    }
}
