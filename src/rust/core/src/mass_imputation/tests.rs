//! The tests compare with closed forms of a saturated model, and with sums over single rows.

use super::fixture::*;
use super::*;
use crate::Monitor;
use crate::patterns::{BLOCK, MISSING};
use crate::random::Seed;
use crate::resampling::Plan;
use crate::testing::*;

const FAMILIES: [Family; 2] = [Family::ContinuationRatio, Family::Multinomial];
const ROWS: usize = 3000;
const TOTALS: usize = 12;

impl Fixture {
    fn fit(&self) -> Fit {
        fit(&self.specification, (&self.population, &self.respondents), None, &Monitor::default())
            .unwrap()
    }

    fn model<'a>(&'a self, coefficients: &'a [f64]) -> Model<'a> {
        Model { specification: &self.specification, coefficients }
    }

    fn linearize(&self, fit: &Fit, estimand: Estimand) -> Linearization {
        let (model, sources) =
            (self.model(&fit.coefficients), (&self.population, &self.respondents));
        linearize(
            model,
            sources,
            Request { table: &self.table, estimand, balanced: false },
            &Monitor::default(),
        )
        .unwrap()
    }

    /// The weighted share of each category within each pattern, which a saturated model reproduces.
    fn shares(&self, weights: &[f64]) -> Vec<f64> {
        let mut sums = [0.0; PATTERNS * CATEGORIES];
        for (row, weight) in weights.iter().enumerate() {
            sums[row % PATTERNS * CATEGORIES + self.population.known.at(row)] += weight;
        }
        sums.chunks(CATEGORIES).flat_map(normalised).collect()
    }

    /// The table's totals if each of the `rows` puts `units(row, category)` in each category.
    fn totals(
        &self,
        rows: std::ops::Range<usize>,
        units: impl Fn(usize, usize) -> f64,
    ) -> Vec<f64> {
        let mut totals = vec![0.0; TOTALS];
        for row in rows {
            for category in 0..CATEGORIES {
                let first = 6 * self.table.domain.at(row) + category;
                totals[first] += units(row, category);
                totals[first + 3] += units(row, category) * self.table.values[1].at(row);
            }
        }
        totals
    }

    fn expected(&self, rows: std::ops::Range<usize>, probabilities: &[f64]) -> Vec<f64> {
        self.totals(rows, |row, category| probabilities[row % PATTERNS * CATEGORIES + category])
    }

    /// The sum of (w - 1) h (p - y) over the respondents, with the weights scaled to the population.
    fn bias(&self, weights: &[f64]) -> Vec<f64> {
        let (p, scale) = (self.shares(weights), ROWS as f64 / weights.iter().sum::<f64>());
        self.totals(0..RESPONDENTS, |row, category| {
            let y = f64::from(self.population.known.at(row) == category);
            (scale * weights[row] - 1.0) * (p[row % PATTERNS * CATEGORIES + category] - y)
        })
    }
}

fn dense(row: crate::sparse::Row, width: usize) -> Vec<f64> {
    let mut values = vec![0.0; width];
    row.entries().for_each(|(column, value)| values[column] = value);
    values
}

#[test]
fn a_saturated_fit_gives_the_weighted_shares() {
    for (family, restricted) in
        FAMILIES.into_iter().flat_map(|family| [(family, false), (family, true)])
    {
        let data = fixture(family, ROWS, restricted);
        let fit = data.fit();
        assert!(!fit.penalised.contains(&true) && fit.unseen.is_empty());
        assert_close(
            &data.model(&fit.coefficients).probabilities(&Monitor::default()).unwrap(),
            &data.shares(data.respondents.weight),
            1e-7,
        );
    }
}

#[test]
fn the_intercepts_are_the_log_odds_that_each_family_defines() {
    for family in FAMILIES {
        let data = fixture(family, ROWS, false);
        let p = data.shares(data.respondents.weight);
        let odds = match family {
            Family::ContinuationRatio => [p[0] / (p[1] + p[2]), p[1] / p[2]],
            Family::Multinomial => [p[1] / p[0], p[2] / p[0]],
        };
        assert_close(&data.fit().coefficients[..2], &odds.map(f64::ln), 1e-6);
    }
}

#[test]
fn the_gradient_of_the_totals_equals_finite_differences() {
    for (family, restricted) in
        FAMILIES.into_iter().flat_map(|family| [(family, false), (family, true)])
    {
        let data = fixture(family, ROWS, restricted);
        let fit = data.fit();
        // The loadings of the double sum are the gradient itself, summed over all rows.
        let gradient = data.linearize(&fit, Estimand::DoubleSum(&[0.0; 49])).loadings;
        for j in 0..fit.coefficients.len() {
            let totals = |moved: &[f64]| {
                data.expected(
                    0..ROWS,
                    &data.model(moved).probabilities(&Monitor::default()).unwrap(),
                )
            };
            let actual: Vec<f64> = gradient.rows().map(|row| dense(row, 7)[j]).collect();
            assert_close(&actual, &derivative(&fit.coefficients, j, totals), 1e-5);
        }
    }
}

#[test]
fn loadings_times_scores_are_the_influence_of_each_weight() {
    for family in FAMILIES {
        let data = fixture(family, ROWS, false);
        let (fit, weights) = (data.fit(), data.respondents.weight);
        let [imputed, corrected] =
            [Estimand::Imputed, Estimand::Corrected].map(|estimand| data.linearize(&fit, estimand));
        let expected = |weights: &[f64]| data.expected(RESPONDENTS..ROWS, &data.shares(weights));
        for unit in (0..RESPONDENTS).step_by(23) {
            let (weight, score) = fit.scores.unit(unit);
            assert_eq!(weight, weights[unit]);
            let residuals = dense(imputed.residuals.unit(unit).1, TOTALS);
            let score = dense(score, 7);
            let steps = fit.inverse_information.rows().map(|row| row.dot(&score));
            let change: Vec<f64> = steps.chain([score[6]]).collect();
            let influence = |loadings: &SparseRows, sign: f64| -> Vec<f64> {
                let parts = loadings.rows().zip(&residuals);
                parts.map(|(row, residual)| row.dot(&change) + sign * residual).collect()
            };
            let of_total = derivative(weights, unit, expected);
            let of_bias = derivative(weights, unit, |weights| data.bias(weights));
            let of_difference: Vec<f64> =
                of_total.iter().zip(&of_bias).map(|(a, b)| a - b).collect();
            assert_close(&influence(&imputed.loadings, 0.0), &of_total, 1e-4);
            assert_close(&influence(&imputed.bias_loadings, -1.0), &of_bias, 1e-4);
            assert_close(&influence(&corrected.loadings, 1.0), &of_difference, 1e-4);
        }
    }
}

#[test]
fn expected_totals_bias_and_imputation_covariance_equal_sums_over_rows() {
    let data = fixture(Family::ContinuationRatio, ROWS, false);
    let (actual, p) =
        (data.linearize(&data.fit(), Estimand::Imputed), data.shares(data.respondents.weight));
    let column = |field: fn(&TotalSums) -> f64| actual.sums.iter().map(field).collect::<Vec<_>>();
    assert_close(&column(|sums| sums.expected), &data.expected(RESPONDENTS..ROWS, &p), 1e-6);
    assert_close(&column(|sums| sums.bias), &data.bias(data.respondents.weight), 1e-4);
    let scatter = Scatter { values: 2, categories: CATEGORIES, balanced: false };
    let covariance = scatter.covariance(&actual.scatter, codes(&[1, 2]), None);
    for total in 0..TOTALS {
        let (domain, value, own) = (total / 6, data.table.values[total / 3 % 2], total % 3);
        let expected = data.totals(RESPONDENTS..ROWS, |row, other| {
            let (p, inside) =
                (&p[row % PATTERNS * CATEGORIES..], data.table.domain.at(row) == domain);
            f64::from(inside) * value.at(row) * p[own] * (f64::from(own == other) - p[other])
        });
        assert_close(&dense(covariance.row(total), TOTALS), &expected, 1e-6);
    }
}

#[test]
fn drawn_units_keep_known_values_and_follow_the_model_whatever_the_threads() {
    let rows = BLOCK + 5000;
    let data = fixture(Family::Multinomial, rows, true);
    let (fit, rank) = (data.fit(), (0..rows as i32).collect::<Vec<_>>());
    let draw = || {
        draw_units(
            Chances::Model(data.model(&fit.coefficients)),
            &data.population,
            &rank,
            Seed(1),
            &Monitor::default(),
        )
        .unwrap()
    };
    let completed = on_threads(1, draw);
    assert!(completed == on_threads(3, draw));
    assert_eq!(completed[..RESPONDENTS], data.population.known.codes[..RESPONDENTS]);
    for (cell, p) in data.shares(data.respondents.weight).into_iter().enumerate() {
        let own = (RESPONDENTS..rows).filter(|row| row % PATTERNS == cell / CATEGORIES);
        let hits = own.clone().filter(|&row| completed[row] as usize == cell % CATEGORIES + 1);
        assert_binomial(hits.count() as f64, own.count() as f64, p);
    }
}

#[test]
fn drawn_counts_add_up_and_follow_the_model() {
    let data = fixture(Family::ContinuationRatio, ROWS, true);
    let (fit, sizes) = (data.fit(), [1e5, 2e5, 3e5]);
    let counts = draw_counts(
        Chances::Model(data.model(&fit.coefficients)),
        codes(&[1, 2, 3]),
        &sizes,
        Seed(1),
        &Monitor::default(),
    )
    .unwrap();
    assert!(counts.chunks(CATEGORIES).map(|row| row.iter().sum::<f64>()).eq(sizes));
    for (cell, p) in data.shares(data.respondents.weight).into_iter().enumerate() {
        assert_binomial(counts[cell], sizes[cell / CATEGORIES], p);
    }
}

#[test]
fn donors_are_drawn_in_their_group_by_their_weights() {
    let donors = Donors {
        starts: &[0, 2, 2, 5],
        weights: &[1.0, 3.0, 2.0, 1.0, 7.0],
        codes: &[1, 2, 3, 4, 5],
    };
    let group: Vec<i32> = [1, 3, 2].repeat(10_000);
    let known = [MISSING, MISSING, 6].repeat(10_000);
    let rank: Vec<i32> = (0..30_000).collect();
    let group = Codes { codes: &group, levels: 3 };
    let drawn = donors.draw((group, &known), &rank, Seed(1), &Monitor::default()).unwrap();
    for (donor, p) in (1..).zip([0.25, 0.75, 0.2, 0.1, 0.7, 1.0]) {
        assert_binomial(drawn.iter().filter(|&&code| code == donor).count() as f64, 10_000.0, p);
    }
}

#[test]
fn a_tally_weighs_rows_by_their_counts_and_skips_missing_ones() {
    let data = fixture(Family::Multinomial, ROWS, false);
    let (known, counts) =
        (data.population.known, (0..ROWS).map(|row| (row % 4) as f64).collect::<Vec<_>>());
    let expected = data
        .totals(0..ROWS, |row, category| counts[row] * f64::from(known.get(row) == Some(category)));
    let actual = tally(&data.table, known, Amounts(Some(&counts)));
    assert_eq!(actual.totals, expected);
    assert_eq!(actual.sizes, [0, 6].map(|first| expected[first..first + 3].iter().sum::<f64>()));
}

#[test]
fn the_bootstrap_has_the_textbook_variance_whatever_the_threads() {
    let data = fixture(Family::ContinuationRatio, ROWS, false);
    let (fit, weights) = (data.fit(), data.respondents.weight);
    let p = data.shares(weights);
    // A post-stratified total has the variance sum of w (w - 1) (y - p)^2. Random draws add p (1 - p)
    // for each imputed unit.
    let squares = |row: usize| {
        (f64::from(data.population.known.at(row) == 0) - p[row % PATTERNS * CATEGORIES]).powi(2)
    };
    let sampling: f64 =
        weights.iter().enumerate().map(|(row, w)| w * (w - 1.0) * squares(row)).sum();
    let drawing: f64 =
        (RESPONDENTS..ROWS).map(|row| p[row % PATTERNS * CATEGORIES]).map(|p| p * (1.0 - p)).sum();
    for (corrected, expected) in [(false, sampling + drawing), (true, sampling)] {
        let bootstrap = Bootstrap {
            model: data.model(&fit.coefficients),
            penalised: &fit.penalised,
            unseen: &fit.unseen,
            population: &data.population,
            respondents: &data.respondents,
            tables: std::slice::from_ref(&data.table),
            balanced: &[false],
            corrected,
        };
        let run = |threads, populations| {
            let plan = Plan { populations, replicates: 100, seed: Seed(1) };
            on_threads(threads, || bootstrap.run(&data.frame, plan, &Monitor::default()).unwrap())
        };
        let replicates = run(2, 40);
        assert!(replicates[..100] == run(1, 1));
        let errors: Vec<f64> =
            replicates.iter().flatten().map(|tables| tables[0][0] + tables[0][6]).collect();
        let (mean, variance) = mean_and_variance(&errors);
        assert_eq!(errors.len(), 4000);
        assert!(mean.abs() < 0.08 * expected.sqrt());
        assert!((variance / expected - 1.0).abs() < 0.07, "{variance} is far from {expected}");
    }
}
