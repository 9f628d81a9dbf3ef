//! Rows with members are compared with the dense means of their members' rows.

use rand::RngExt;

use super::preconditioner::Information;
use super::*;
use crate::Monitor;
use crate::lanes::{LANES, Lanes};
use crate::linalg::{add_scaled, dot};
use crate::patterns::{Codes, Margins, Membership};
use crate::sparse::BorrowedRows;
use crate::testing::{assert_close, stream};

const ROWS: usize = 600;
const AREAS: usize = 4;
const SEXES: [i32; 6] = [1, 2, 1, 2, 1, 2];
const AGES: [i32; 6] = [1, 1, 2, 2, 3, 3];

/// The terms are area, sex, age, area by age, and sex by age, with cells from these columns on.
const FIRST_COLUMNS: [usize; 6] = [0, 4, 6, 9, 21, 27];

/// Each row is a household, with an area and the types of one to four members.
struct Households {
    areas: Vec<usize>,
    members: Vec<Vec<usize>>,
    outcomes: Vec<usize>,
}

impl Households {
    fn new() -> Self {
        let mut stream = stream(1);
        let mut own = Self { areas: Vec::new(), members: Vec::new(), outcomes: Vec::new() };
        for row in 0..ROWS {
            let members: Vec<usize> = (0..=row % 4).map(|_| stream.random_range(0..6)).collect();
            let chance = if members.iter().any(|&member| member < 2) { 0.6 } else { 0.2 };
            own.areas.push(stream.random_range(0..AREAS));
            own.outcomes.push(usize::from(stream.random::<f64>() < chance));
            own.members.push(members);
        }
        own
    }

    fn dense_row(&self, row: usize) -> Vec<f64> {
        let (mut x, area) = (vec![0.0; FIRST_COLUMNS[5]], self.areas[row]);
        for &member in &self.members[row] {
            let (sex, age) = (member % 2, member / 2);
            let cells = [area, sex, age, area + AREAS * age, sex + 2 * age];
            for (first, cell) in FIRST_COLUMNS.iter().zip(cells) {
                x[first + cell] += 1.0 / self.members[row].len() as f64;
            }
        }
        x
    }

    fn nesting(&self) -> Nesting {
        let counts = BorrowedRows { starts: &[0], columns: &[], values: &[], width: 6 };
        let variables = vec![Codes { codes: &SEXES, levels: 2 }, Codes { codes: &AGES, levels: 3 }];
        let by_row = [AREAS, 1].map(|levels| Codes { codes: &[], levels }).to_vec();
        let subsets = [vec![0], vec![2], vec![3], vec![0, 3], vec![2, 3]];
        let membership = Membership { composition: 1, counts, variables };
        Nesting::new(&Margins::with_members(by_row, Some(membership), &subsets))
    }

    /// Successive households form clusters of this `size`.
    fn observations(&self, size: usize) -> Observations {
        let mut shares = SparseRows::new(FIRST_COLUMNS[5]);
        for row in 0..ROWS {
            shares.push_row(self.dense_row(row).into_iter().enumerate().skip(FIRST_COLUMNS[3]));
        }
        let unit = |row: usize| Unit {
            row: row as u32,
            outcome: self.outcomes[row] as u32,
            weight: 1.0,
            groups: [(size > 1).then_some((row / size) as u32), None],
        };
        Observations {
            fixed: SparseRows::from_dense(&[1.0; ROWS], 1),
            groups: 1,
            free: vec![true],
            cells: Vec::new(),
            shares: Some(shares),
            counts: self.outcomes.iter().flat_map(|&y| [1.0 - y as f64, y as f64]).collect(),
            allowed: None,
            predictors: vec![0.0; ROWS],
            units: (0..ROWS).map(unit).collect(),
            keys: vec![0],
        }
    }
}

#[test]
fn the_fit_is_the_maximum_on_the_mean_rows() {
    let households = Households::new();
    let nesting = households.nesting();
    let mut mixed = Mixed::new(&nesting, households.observations(1));
    let solution = mixed.fit(&Monitor::default()).unwrap();
    // At the maximum each effect is its score over its precision.
    let mut effects = vec![0.0; FIRST_COLUMNS[5]];
    for row in 0..ROWS {
        add_scaled(&mut effects, mixed.likelihood.residual(row, 0), &households.dense_row(row));
    }
    for (cells, precision) in FIRST_COLUMNS.windows(2).zip(&solution.estimates.precisions) {
        effects[cells[0]..cells[1]].iter_mut().for_each(|effect| *effect /= precision);
    }
    for x in (0..ROWS).map(|row| households.dense_row(row)) {
        assert_close(&[dot(&x[FIRST_COLUMNS[3]..], &solution.cells)], &[dot(&x, &effects)], 1e-4);
    }
    let variances = &solution.estimates.variances;
    // Only the ages of the members bear on the outcome.
    assert!(variances.iter().all(|&variance| variance <= variances[2]), "{variances:?}");
}

#[test]
fn the_information_is_that_of_the_mean_rows() {
    let (households, monitor) = (Households::new(), Monitor::default());
    let nesting = households.nesting();
    let mixed = Mixed::new(&nesting, households.observations(1));
    let precisions = mixed.precisions(&[1.0; 5]);
    let information = Information::new(&mixed, &precisions, &monitor).unwrap();
    let in_matrix = |row: usize| -> Vec<f64> {
        let x = households.dense_row(row);
        [1.0].into_iter().chain(mixed.matrix.origins.iter().map(|&cell| x[cell as usize])).collect()
    };
    let coefficients: Vec<f64> = (0..precisions.len()).map(|j| (j as f64).sin()).collect();
    let mut product: Vec<f64> = precisions.iter().zip(&coefficients).map(|(p, b)| p * b).collect();
    let mut diagonal = vec![0.0; precisions.len()];
    for x in (0..ROWS).map(in_matrix) {
        add_scaled(&mut product, 0.25 * dot(&x, &coefficients), &x);
        diagonal.iter_mut().zip(&x).for_each(|(sum, x)| *sum += 0.25 * x * x);
    }
    assert_close(&information.diagonal[1..], &diagonal[1..], 1e-9);

    // All columns of so small a model are in the dense factor, which therefore inverts the Hessian.
    let mut side: Vec<Lanes> = product.iter().map(|&x| Lanes([x as f32; LANES])).collect();
    let mut solved = vec![Lanes::default(); side.len()];
    let preconditioner = information.preconditioner(&precisions, &[true], &monitor).unwrap();
    preconditioner.apply(&mut side, &mut solved, Lanes::default());
    let solved: Vec<f64> = solved.iter().map(|x| x.0[0].into()).collect();
    assert_close(&solved, &coefficients, 1e-4);
}

#[test]
fn pairs_count_by_the_shares_that_they_have_in_common() {
    let households = Households::new();
    let nesting = households.nesting();
    let mixed = Mixed::new(&nesting, households.observations(5));
    let rows: Vec<Vec<f64>> = (0..ROWS).map(|row| households.dense_row(row)).collect();
    let ratios = mixed.pair_ratios(&Monitor::default()).unwrap();
    for (cells, ratios) in FIRST_COLUMNS.windows(2).zip(ratios) {
        let own = |row: usize| &rows[row][cells[0]..cells[1]];
        let pairs = (0..ROWS).flat_map(|i| (i / 5 * 5..i).map(move |j| dot(own(i), own(j))));
        let squares = (0..ROWS).map(|i| dot(own(i), own(i)));
        assert_close(&ratios, &[2.0 * pairs.sum::<f64>() / squares.sum::<f64>(), 0.0], 1e-9);
    }
}
