//! The tests replicate a total from two strata of three and four PSUs, each with two units.

use super::*;
use crate::design::Adjustment;
use crate::patterns::MISSING;
use crate::sparse::{SparseRows, UnitRows};
use crate::testing::*;

const VALUES: [f64; 14] = [3., 1., 4., 1., 5., 9., 2., 6., 5., 3., 5., 8., 9., 7.];
const COPIES: [f64; 7] = [4., 4., 4., 6., 6., 6., 6.];
const EACH_PSU: [i32; 7] = [1, 2, 3, 4, 5, 6, 7];

fn frame() -> Frame<'static> {
    let stratum = codes(&[1, 1, 1, 2, 2, 2, 2]);
    let psu = codes(&[1, 1, 2, 2, 3, 3, 4, 4, 5, 5, 6, 6, 7, 7]);
    Frame {
        psu,
        stratum,
        copies: &COPIES,
        part: stratum,
        response: None,
        adjustments: Default::default(),
    }
}

fn total(multipliers: &[f64]) -> f64 {
    (0..14).map(|unit| multipliers[unit] * COPIES[unit / 2] * VALUES[unit]).sum()
}

/// The variance with replacement of each stratum's total is n times that of its weighted PSU totals.
fn stratum_variances() -> [f64; 2] {
    let totals: Vec<f64> = VALUES
        .chunks(2)
        .zip(COPIES)
        .map(|(units, weight)| weight * (units[0] + units[1]))
        .collect();
    [&totals[..3], &totals[3..]].map(|own| own.len() as f64 * mean_and_variance(own).1)
}

fn multipliers(frame: &Frame, scheme: Scheme, wanted: &[usize]) -> Vec<Option<Vec<f64>>> {
    frame
        .reweigh(scheme, wanted, &Monitor::default(), |multipliers| Some(multipliers.to_vec()))
        .unwrap()
        .replicates
}

#[test]
fn the_jackknife_gives_the_textbook_stratified_variance() {
    let replicates =
        multipliers(&frame(), Scheme::Jackknife(codes(&EACH_PSU)), &[0, 1, 2, 3, 4, 5, 6]);
    let squares: Vec<f64> =
        replicates.iter().flatten().map(|each| (total(each) - total(&[1.0; 14])).powi(2)).collect();
    let actual = [
        squares[..3].iter().sum::<f64>() * 2.0 / 3.0,
        squares[3..].iter().sum::<f64>() * 3.0 / 4.0,
    ];
    assert_close(&actual, &stratum_variances(), 1e-12);
}

#[test]
fn the_jackknife_deletes_whole_groups_and_keeps_certainty_units() {
    let scheme = Scheme::Jackknife(codes(&[MISSING, 1, 2, 1, 1, 2, 2]));
    let expected = [1., 0., 2., 0., 0., 2., 2.].map(|multiplier| [multiplier; 2]).concat();
    assert_eq!(multipliers(&frame(), scheme, &[0]), [Some(expected)]);
}

#[test]
fn the_other_strata_make_up_for_a_lonely_psu() {
    let frame = Frame { stratum: codes(&[1, 2, 2, 2, 3, 3, 3]), ..frame() };
    let expected = [vec![0.0; 2], vec![1.5; 12]].concat();
    assert_eq!(multipliers(&frame, Scheme::Jackknife(codes(&EACH_PSU)), &[0]), [Some(expected)]);
}

#[test]
fn replicates_are_calibrated_again_or_fail() {
    // Only the first PSU has the last pattern, so the replicate that deletes it cannot be calibrated.
    let pattern: Vec<u32> =
        (0..14).map(|unit| if unit == 0 { 2 } else { u32::from(unit % 3 == 0) }).collect();
    let rows = SparseRows::from_dense(&[1., 0., 0., 0., 1., 0., 0., 0., 1.], 3);
    let outer = UnitRows {
        rows,
        pattern: pattern.clone(),
        scale: (0..14).map(|unit| COPIES[unit / 2]).collect(),
    };
    let adjustments =
        Adjustments { steps: vec![Adjustment { outer, inner: &[1.0; 14] }], order: vec![0] };
    let replicates = multipliers(
        &Frame { adjustments, ..frame() },
        Scheme::Jackknife(codes(&EACH_PSU)),
        &[0, 4],
    );
    let margins = |multipliers: &[f64]| {
        [0, 1, 2].map(|own| {
            (0..14)
                .filter(|&unit| pattern[unit] == own)
                .map(|unit| multipliers[unit] * COPIES[unit / 2])
                .sum()
        })
    };
    assert!(replicates[0].is_none());
    assert_close(&margins(replicates[1].as_ref().unwrap()), &margins(&[1.0; 14]), 1e-9);
}

#[test]
fn the_bootstrap_gives_the_textbook_variance_without_replacement() {
    let scheme = Scheme::Bootstrap(Plan { populations: 2, replicates: 15_000, seed: Seed(1) });
    let wanted: Vec<usize> = (0..30_000).collect();
    let totals =
        frame().reweigh(scheme, &wanted, &Monitor::default(), |each| Some(total(each))).unwrap();
    assert_eq!(totals.populations, [Some(total(&[1.0; 14])); 2]);
    let (_, variance) =
        mean_and_variance(&totals.replicates.into_iter().flatten().collect::<Vec<_>>());
    let [first, second] = stratum_variances();
    assert_close(&[variance], &[first * (1.0 - 1.0 / 4.0) + second * (1.0 - 1.0 / 6.0)], 0.035);
}

#[test]
fn a_replicate_depends_on_neither_the_threads_nor_the_other_replicates() {
    let frame = Frame { copies: &[2.5, 3.2, 4.7, 1.9, 6.1, 5.5, 3.3], ..frame() };
    let scheme = Scheme::Bootstrap(Plan { populations: 3, replicates: 4, seed: Seed(1) });
    let all = on_threads(1, || multipliers(&frame, scheme, &(0..12).collect::<Vec<_>>()));
    let some = on_threads(3, || multipliers(&frame, scheme, &[2, 9, 11]));
    assert_eq!(some, [2, 9, 11].map(|index| all[index].clone()));
    assert_ne!(some[1], some[2]);
}
