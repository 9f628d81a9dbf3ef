//! The tests compare with textbook formulas on a dense matrix of units by totals.

use rand::RngExt;

use super::*;
use crate::Monitor;
use crate::sparse::SparseRows;
use crate::testing::*;

const UNITS: usize = 48;
const STRATA: usize = 3;
const TOTALS: usize = 4;
const SAMPLING_FRACTIONS: [f64; STRATA] = [0.1, 0.5, 0.0];

fn weight(unit: usize) -> f64 {
    2.0 + (unit % 5) as f64
}

/// The covariance of two totals is the sum over strata of (1 - f) n times the sample covariance of
/// the n cluster totals. Strata and clusters are runs of consecutive units.
fn textbook(a: &[f64], b: &[f64], cluster_size: usize) -> f64 {
    let centred = |values: &[f64], stratum: usize| -> Vec<f64> {
        let own = &values[stratum * UNITS / STRATA..][..UNITS / STRATA];
        let totals: Vec<f64> = own.chunks(cluster_size).map(|units| units.iter().sum()).collect();
        totals.iter().map(|total| total - mean_and_variance(&totals).0).collect()
    };
    let n = (UNITS / STRATA / cluster_size) as f64;
    let products = |h| centred(a, h).iter().zip(centred(b, h)).map(|(a, b)| a * b).sum::<f64>();
    (0..STRATA).map(|h| (1.0 - SAMPLING_FRACTIONS[h]) * n / (n - 1.0) * products(h)).sum()
}

/// Takes the residuals of post-stratification by a unit's number modulo `strata`.
fn post_stratify(contributions: &mut [f64], strata: usize) {
    for stratum in 0..strata {
        let units = (stratum..UNITS).step_by(strata);
        let mean = units.clone().map(|unit| contributions[unit]).sum::<f64>()
            / units.clone().map(weight).sum::<f64>();
        units.for_each(|unit| contributions[unit] -= weight(unit) * mean);
    }
}

/// Gives each unit the row of its number modulo the number of rows, times its weight.
fn unit_rows(dense: &[f64], width: usize) -> UnitRows {
    let rows = SparseRows::from_dense(dense, width);
    let pattern = (0..UNITS).map(|unit| (unit % rows.height()) as u32).collect();
    UnitRows { rows, pattern, scale: (0..UNITS).map(weight).collect() }
}

/// Checks a design whose calibrations, to two and to three post-strata, apply in the given `order`.
fn check(cluster_size: usize, order: &[usize]) {
    let mut stream = stream(1);
    let [shared, loadings, direct] = [7 * 2, TOTALS * 2, 11 * TOTALS]
        .map(|size| (0..size).map(|_| f64::from(stream.random_range(-2..3))).collect::<Vec<_>>());
    let contributions = |total: usize| {
        let of_unit = |unit: usize| {
            let low_rank: f64 =
                (0..2).map(|j| shared[unit % 7 * 2 + j] * loadings[total * 2 + j]).sum();
            weight(unit) * (low_rank + direct[unit % 11 * TOTALS + total])
        };
        let mut column: Vec<f64> = (0..UNITS).map(of_unit).collect();
        order.iter().for_each(|step| post_stratify(&mut column, step + 2));
        column
    };
    let pairs: Vec<_> = (0..TOTALS * TOTALS).map(|cell| (cell / TOTALS, cell % TOTALS)).collect();
    let expected: Vec<f64> = pairs
        .iter()
        .map(|&(a, b)| textbook(&contributions(a), &contributions(b), cluster_size))
        .collect();

    let n = UNITS / STRATA / cluster_size;
    let scales = SAMPLING_FRACTIONS.map(|f| (1.0 - f) * n as f64 / (n - 1) as f64);
    let cluster_factors = scales.map(|scale| vec![scale; n]).concat();
    let stratum_factors = scales.map(|scale| -scale / n as f64);
    let [cluster, stratum] = [cluster_size, UNITS / STRATA]
        .map(|size| (0..UNITS).map(|unit| (unit / size) as i32 + 1).collect::<Vec<_>>());
    let identity = |size: usize| {
        (0..size * size).map(|cell| f64::from(cell / size == cell % size)).collect::<Vec<_>>()
    };
    let step = |patterns| Adjustment {
        outer: unit_rows(&identity(patterns), patterns),
        inner: &[1.0; UNITS],
    };
    let design = Design {
        partitions: vec![
            Partition {
                groups: (cluster_size > 1).then(|| codes(&cluster)),
                factors: &cluster_factors,
            },
            Partition { groups: Some(codes(&stratum)), factors: &stratum_factors },
        ],
        adjustments: Adjustments {
            steps: (2..4).take(order.len()).map(step).collect(),
            order: order.to_vec(),
        },
    };
    let totals = Linearized {
        loadings: SparseRows::from_dense(&loadings, 2),
        direct: unit_rows(&direct, TOTALS),
        extra: SparseRows::from_dense(&[0.0; TOTALS * TOTALS], TOTALS),
    };
    let (shared, statistics) =
        (unit_rows(&shared, 2), SparseRows::from_dense(&identity(TOTALS), TOTALS));
    // The same statistics many times over make the sums go to the totals first.
    let repeated = SparseRows::from_dense(&identity(TOTALS).repeat(40), TOTALS);
    let shared_second: Vec<_> = (0..40 * TOTALS).map(|first| (first, 1)).collect();
    let compute = || {
        let (basis, monitor) = (Basis::new(&design, &shared), Monitor::default());
        let mut moments = basis.moments(&monitor).unwrap();
        let covariances = Covariances::new(&basis, &moments, &totals, &statistics);
        let mut found = vec![
            covariances.matrix(&monitor).unwrap(),
            covariances.of_pairs(&pairs, &monitor).unwrap(),
        ];
        let covariances = Covariances::new(&basis, &moments, &totals, &repeated);
        found.push(covariances.of_pairs(&pairs, &monitor).unwrap());
        let with_second = covariances.of_pairs(&shared_second, &monitor).unwrap();
        assert_close(&with_second, &expected[TOTALS..2 * TOTALS].repeat(40), 1e-9);

        // The loadings on a transform are those on the shared rows times its inverse.
        let transform = Transform::new(&SparseRows::from_dense(&[2.0, 1.0, 1.0, 1.0], 2));
        let inverse = SparseRows::from_dense(&[1.0, -1.0, -1.0, 2.0], 2);
        moments.gram = transform.of_gram(&moments.gram).into();
        moments.transform = Some(transform);
        let transformed = Linearized {
            loadings: totals.loadings.times(&inverse),
            direct: totals.direct.clone(),
            extra: totals.extra.clone(),
        };
        found.push(
            Covariances::new(&basis, &moments, &transformed, &statistics)
                .of_pairs(&pairs, &monitor)
                .unwrap(),
        );
        found
    };
    let actual = on_threads(1, compute);
    assert_eq!(actual, on_threads(3, compute));
    actual.iter().for_each(|covariances| assert_close(covariances, &expected, 1e-9));
}

#[test]
fn a_stratified_sample_gives_the_textbook_covariances() {
    check(1, &[]);
}

#[test]
fn a_stratified_cluster_sample_gives_the_textbook_covariances() {
    check(4, &[]);
}

#[test]
fn a_calibration_gives_the_covariances_of_the_residuals() {
    check(1, &[0]);
    check(4, &[0]);
}

#[test]
fn repeated_calibrations_take_residuals_in_their_order() {
    check(1, &[1, 0]);
    check(4, &[0, 1, 0]);
}
