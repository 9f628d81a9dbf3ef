use super::*;
use crate::Monitor;
use crate::random::Seed;

/// There are two types. The compositions are one of the first, one of the second, and one of each.
const MEMBERS: BorrowedRows =
    BorrowedRows { starts: &[0, 1, 2, 4], columns: &[1, 2, 1, 2], values: &[1.0; 4], width: 2 };

fn cells() -> Cells {
    Cells::new(&[Codes { codes: &[1, 2], levels: 2 }, Codes { codes: &[1, 1], levels: 1 }])
}

fn units(codes: &[i32]) -> Units<'_> {
    Units { composition: Codes { codes, levels: 3 }, members: MEMBERS }
}

#[test]
fn raking_finds_known_factors() {
    // The factors 1.5 and 0.8 give the types 1000 (1.5 + 1.2) and 1000 (0.8 + 1.2) persons.
    let codes = [1, 2, 3].repeat(1000);
    let raked = rake(units(&codes), &[1.0; 3], &cells(), &[2700.0, 2000.0], &Monitor::default());
    for (found, expected) in raked.unwrap().iter().zip([1.5, 0.8, 1.2]) {
        assert!((found - expected).abs() < 1e-4);
    }
}

#[test]
fn rounding_keeps_every_expectation() {
    let (codes, raked) = ([1, 2, 3].repeat(4), [2.3, 0.8, 1.05]);
    let mut means = [0.0; 12];
    for seed in 0..4000 {
        let monitor = Monitor::default();
        let drawn =
            round_multiplicities(units(&codes), &raked, &cells(), vec![1, 1], Seed(seed), &monitor);
        means.iter_mut().zip(drawn.unwrap()).for_each(|(mean, x)| *mean += f64::from(x) / 4000.0);
    }
    assert!(means.iter().zip(raked.repeat(4)).all(|(mean, raked)| (mean - raked).abs() < 0.03));
}

#[test]
fn a_restored_unit_displaces_a_copy_or_else_its_members_likes() {
    let keep = |codes: &[i32], multiplicities: &[i32]| {
        let kept = [true, false, false];
        keep_units(units(codes), multiplicities, &kept, &cells(), Seed(1), &Monitor::default())
    };
    assert_eq!(keep(&[3, 3, 3], &[0, 1, 2]), Ok(vec![1, 1, 1]));
    assert_eq!(keep(&[3, 1, 2], &[0, 2, 1]), Ok(vec![1, 1, 0]));
    assert_eq!(keep(&[1, 2, 2], &[0, 2, 1]), Ok(vec![1, 2, 1]));
}
