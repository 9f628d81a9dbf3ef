//! The one place where the tests build the inputs of mass imputation.

use rand::RngExt;

use super::*;
use crate::patterns::{MISSING, Table};
use crate::regression::{ModelMatrix, Term, TermFactor};
use crate::resampling::Frame;
use crate::testing::{codes, stream};

pub const PATTERNS: usize = 3;
pub const CATEGORIES: usize = 3;
/// The respondents are the first rows of the population, and all other rows are to be imputed.
pub const RESPONDENTS: usize = 300;

/// A population with a saturated model, whose fit therefore has a closed form.
pub struct Fixture {
    pub specification: Specification<'static>,
    pub population: Population<'static>,
    pub respondents: Respondents<'static>,
    /// The table sums a count and an amount in two domains that cut across the patterns.
    pub table: Table<'static>,
    pub frame: Frame<'static>,
}

/// Leaks a column, so that the fixture can hold the structs that borrow it.
fn column<T>(rows: usize, value: impl FnMut(usize) -> T) -> &'static [T] {
    (0..rows).map(value).collect::<Vec<_>>().leak()
}

/// With `restricted`, a rule forbids the second category in the last pattern.
pub fn fixture(family: Family, rows: usize, restricted: bool) -> Fixture {
    let mut stream = stream(1);
    let known = column(rows, |row| match stream.random_range(1..=3) {
        _ if row >= RESPONDENTS => MISSING,
        2 if restricted && row % PATTERNS == 2 => 3,
        category => category,
    });
    let mean_weight = rows as f64 / RESPONDENTS as f64;
    let weight = column(RESPONDENTS, |row| mean_weight * [0.8, 0.9, 1.1, 1.2][row % 4]);
    let unit = codes(column(RESPONDENTS, |row| row as i32 + 1));
    let one_stratum = codes(&[1; RESPONDENTS]);
    let factor = TermFactor::Categorical { codes: codes(&[1, 2, 3]), contrast: true };
    let amount = column(rows, |row| 1.0 + (row % 5) as f64);
    Fixture {
        specification: Specification {
            family,
            categories: CATEGORIES,
            patterns: PATTERNS,
            matrix: ModelMatrix::new(vec![Term(vec![]), Term(vec![factor])]),
            group: None,
            effects: None,
            restrictions: restricted.then(|| Restrictions {
                rule_group: codes(&[1, 1, 2]),
                allowed: vec![true, true, true, true, false, true],
            }),
        },
        population: Population {
            pattern: codes(column(rows, |row| (row % PATTERNS) as i32 + 1)),
            known: codes(known),
            count: Amounts(None),
        },
        respondents: Respondents { unit, row: unit, weight, uplift: Amounts(None) },
        table: Table {
            domain: codes(column(rows, |row| i32::from(row % 7 < 3) + 1)),
            values: vec![Amounts(None), Amounts(Some(amount))],
            categories: CATEGORIES,
        },
        frame: Frame {
            psu: unit,
            stratum: one_stratum,
            copies: weight,
            part: one_stratum,
            response: None,
            adjustments: Default::default(),
        },
    }
}
