//! The tests punch holes in a file of two variables and a group. One rule forbids a record to have
//! the first category of both variables.

use rand::RngExt;

use super::*;
use crate::patterns::{Codes, MISSING};
use crate::random::Seed;
use crate::regression::{Term, TermFactor};
use crate::testing::{codes, stream};

const ROWS: usize = 400;

fn method(adjustment: Adjustment, with_totals: bool) -> Method<'static> {
    let variable = |other| {
        let factor = TermFactor::Categorical { codes: codes(&[1, 2, 3]), contrast: true };
        Variable {
            categories: 3,
            matrix: ModelMatrix::new(vec![Term(vec![]), Term(vec![factor])]),
            predictors: vec![other],
            grouping: with_totals.then_some((2, 2)),
        }
    };
    let edits = Edits::new(&[3, 3], vec![0, 1], 1, &[true, false, false, true, false, false]);
    Method { variables: vec![variable(1), variable(0)], edits, adjustment, sweeps: 3 }
}

fn records(rows: &[[i32; 3]]) -> Records {
    let columns = [0, 1, 2].map(|column| rows.iter().map(|row| row[column]).collect::<Vec<_>>());
    let columns: Vec<Codes> = columns.iter().map(|column| codes(column)).collect();
    Records::new(&columns, rows.len())
}

/// Returns a true file, in which the second variable mostly follows from the first, and a copy of it
/// with holes.
fn files(seed: u64) -> (Records, Records) {
    let mut stream = stream(seed);
    let row = |row: usize| {
        let first = stream.random_range(1..=3);
        let second =
            if stream.random_bool(0.9) { first % 3 + 1 } else { stream.random_range(2..=3) };
        [first, second, row as i32 % 2 + 1]
    };
    let truth: Vec<[i32; 3]> = (0..ROWS).map(row).collect();
    let mut holed = truth.clone();
    for value in holed.iter_mut().flat_map(|row| &mut row[..2]) {
        if stream.random_bool(0.25) {
            *value = MISSING;
        }
    }
    (records(&truth), records(&holed))
}

/// Counts a variable by group and category, in the rows that are `wanted`.
fn counts(records: &Records, column: usize, wanted: impl Fn(usize) -> bool) -> Vec<f64> {
    let mut counts = vec![0.0; 6];
    for record in (0..records.count()).filter(|&row| wanted(row)).map(|row| records.row(row)) {
        counts[(3 * record[2] + record[column]) as usize] += 1.0;
    }
    counts
}

fn impute(method: &Method, records: &mut Records, needed: [Option<Vec<f64>>; 2]) -> Outcome {
    let holes = method.holes(records, needed.into());
    let models = Models::Unfitted { examined: true };
    method.impute(records, &holes, models, &mut stream(7), &Monitor::default()).unwrap()
}

fn assert_valid(records: &Records) {
    assert!(records.rows().all(|record| record[..2] != [0, 0] && !record.contains(&UNKNOWN)));
}

#[test]
fn imputations_keep_observed_values_pass_the_rule_and_meet_the_totals() {
    for seed in 0..9 {
        let adjustment = [Adjustment::Ipf, Adjustment::Poisson, Adjustment::Binomial][seed % 3];
        let ((truth, holed), (_, mut imputed)) = (files(seed as u64), files(seed as u64));
        let needed = [0, 1]
            .map(|column| Some(counts(&truth, column, |row| holed.row(row)[column] == UNKNOWN)));
        assert!(impute(&method(adjustment, true), &mut imputed, needed).is_ok());
        assert_valid(&imputed);
        for column in 0..2 {
            assert_eq!(counts(&imputed, column, |_| true), counts(&truth, column, |_| true));
            assert!(
                holed
                    .column(column)
                    .zip(imputed.column(column))
                    .all(|(old, new)| old == UNKNOWN || old == new)
            );
        }
    }
}

#[test]
fn imputations_without_totals_keep_the_association() {
    let ((_, holed), (_, mut imputed)) = (files(1), files(1));
    assert!(impute(&method(Adjustment::Ipf, false), &mut imputed, [None, None]).is_ok());
    assert_valid(&imputed);
    let filled =
        (0..ROWS).filter(|&row| holed.row(row).contains(&UNKNOWN)).map(|row| imputed.row(row));
    let following = filled.clone().filter(|record| record[1] == (record[0] + 1) % 3).count();
    // The true share is 0.93, and independent draws would give less than 0.4.
    assert!(following as f64 > 0.8 * filled.count() as f64);
}

#[test]
fn an_impossible_total_names_its_variable_group_and_categories() {
    let mut file = records(&[[2, 2, 1], [MISSING, 1, 2], [MISSING, 1, 2]]);
    let needed = [Some(vec![0.0, 0.0, 0.0, 1.0, 1.0, 0.0]), Some(vec![0.0; 6])];
    let Err(Unmet::Alone { variable, group, crowded }) =
        impute(&method(Adjustment::Ipf, true), &mut file, needed)
    else {
        panic!("the total was not reported");
    };
    assert_eq!((variable, group, crowded), (0, 1, vec![false, true, true]));
}

#[test]
fn totals_that_are_only_impossible_together_are_reported() {
    // Three records cannot hold two first categories of each variable without breaking the rule.
    let mut file = records(&[[MISSING, MISSING, 1]; 3]);
    let needed = [0, 1].map(|_| Some(vec![2.0, 1.0, 0.0, 0.0, 0.0, 0.0]));
    assert!(matches!(
        impute(&method(Adjustment::Ipf, true), &mut file, needed),
        Err(Unmet::Together)
    ));
}

#[test]
fn a_pseudo_file_copies_the_observed_records_evenly() {
    let (truth, holed) = files(2);
    let one_response_group = vec![1; holed.count()];
    let donors = PseudoFile::new(
        &holed,
        &truth,
        &[0],
        crate::testing::codes(&one_response_group),
        Seed(1),
        0,
    )
    .donors;
    let fewest = ROWS / holed.column(0).filter(|&value| value != UNKNOWN).count();
    assert_eq!(donors.len(), ROWS);
    for (row, value) in holed.column(0).enumerate() {
        let expected = if value == UNKNOWN { 0..=0 } else { fewest..=fewest + 1 };
        assert!(expected.contains(&donors.iter().filter(|&&donor| donor == row).count()));
    }
}

#[test]
fn replicates_differ_but_meet_the_totals_of_their_pseudo_file() {
    let ((truth, holed), method) = (files(3), method(Adjustment::Poisson, true));
    let one_response_group = vec![1; holed.count()];
    let file = PseudoFile::new(
        &holed,
        &truth,
        &[0, 1],
        crate::testing::codes(&one_response_group),
        Seed(1),
        0,
    );
    let copied = truth.select(&file.donors);
    let monitor = Monitor::default();
    let zeros: Vec<Vec<f64>> =
        method.variables.iter().map(|own| vec![0.0; own.matrix.width() * own.categories]).collect();
    let fitted = file.models(&method, &[&zeros[0], &zeros[1]], &monitor).unwrap();
    for models in [Models::Unfitted { examined: false }, Models::Fitted(&fitted)] {
        let [first, again, second] = [0, 0, 1]
            .map(|index| file.replicate(&method, models, &[], index, &monitor).unwrap().unwrap());
        assert!(first.rows().eq(again.rows()) && first.rows().ne(second.rows()));
        for (column, replicate) in [(0, &first), (1, &first), (0, &second), (1, &second)] {
            assert_valid(replicate);
            assert_eq!(counts(replicate, column, |_| true), counts(&copied, column, |_| true));
        }
    }
}
