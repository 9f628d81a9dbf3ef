//! The tests compare with one model that is written out by hand. It has associated variables of two
//! and three classes, a numeric covariate, a forbidden joint class and an exact indicator.

use super::arrow::Layout;
use super::likelihood::{Likelihood, Prior};
use super::*;
use crate::Monitor;
use crate::ascent::Objective;
use crate::patterns::{Amounts, MISSING, Table, UNKNOWN};
use crate::random::Seed;
use crate::regression::{Term, TermFactor};
use crate::testing::*;

const COVARIATE: [f64; 5] = [-1.0, -0.5, 0.0, 0.5, 1.0];
const LEVELS: [usize; 5] = [2, 2, 3, 3, 3];
const EFFECTS: usize = 8;
const OPTIONS: Options = Options { prior: 0.0, starts: 2, seed: Seed(1) };
#[rustfmt::skip]
const TRUTH: [f64; 34] = [
    0.3, 0.8, -0.2, 0.1, 0.5, -0.6, 0.7, -0.4,
    2.0, 0.0, 0.0, 1.5,
    1.2, 0.0, 0.0, 2.2,
    2.0, 0.0, 0.3, 0.0, 2.5, 0.1, -0.2, 0.0, 1.8,
    1.5, 0.2, 0.0, 0.4, 2.0, 0.0, 0.0, 0.5, 2.4,
];

fn model() -> Model<'static> {
    let variable = |classes| Variable {
        classes,
        matrix: ModelMatrix::new(vec![
            Term(vec![]),
            Term(vec![TermFactor::Numeric { values: &COVARIATE, columns: 1 }]),
        ]),
        row: codes(&[1, 2, 3, 4, 5]),
        tied: true,
    };
    let indicator = |column: usize| Indicator {
        variable: LEVELS[column] - 2,
        levels: LEVELS[column],
        exact: column == 4,
    };
    Model::new(Specification {
        random_terms: Vec::new(),
        variables: vec![variable(2), variable(3)],
        indicators: (0..5).map(indicator).collect(),
        association: true,
        rule_class: codes(&[1, 1, 1, 1, 2]),
        allowed: (0..12).map(|flag| flag != 11).collect(),
    })
}

/// Every combination of values, missing ones included, in every context.
fn all_responses() -> Responses {
    let (mut columns, mut contexts) = (vec![Vec::new(); 5], Vec::new());
    for mut rest in 0..5 * 576 {
        for (column, levels) in columns.iter_mut().zip(LEVELS) {
            let code = (rest % (levels + 1)) as i32;
            column.push(if code == 0 { MISSING } else { code });
            rest /= levels + 1;
        }
        contexts.push(rest);
    }
    let columns: Vec<Codes> = columns.iter().map(|column| codes(column)).collect();
    Responses::new(contexts, &columns)
}

/// The probability of each joint class together with a pattern's values.
fn joint_probabilities(theta: &[f64], responses: &Responses, pattern: usize) -> Vec<f64> {
    let (context, mut record) = (responses.contexts[pattern], [UNKNOWN; 5]);
    responses.answers(pattern).iter().for_each(|answer| record[answer.indicator()] = answer.level);
    let x = COVARIATE[context];
    let (a, b, c) = (theta[0] + theta[1] * x, theta[2] + theta[4] * x, theta[3] + theta[5] * x);
    let last = if context == 4 { f64::NEG_INFINITY } else { a + c + theta[7] };
    let mut joint = normalised(&[0.0, a, b, a + b + theta[6], c, last].map(f64::exp));
    for (class, probability) in joint.iter_mut().enumerate() {
        let (first, second) = (class % 2, class / 2);
        let starts = [8 + 2 * first, 12 + 2 * first, 16 + 3 * second, 25 + 3 * second];
        for column in (0..4).filter(|&column| record[column] != UNKNOWN) {
            let logits = &theta[starts[column]..][..LEVELS[column]];
            *probability *= logits[record[column] as usize].exp()
                / logits.iter().map(|logit| logit.exp()).sum::<f64>();
        }
        *probability *= f64::from(record[4] == UNKNOWN || record[4] as usize == second);
    }
    joint
}

fn probability(theta: &[f64], responses: &Responses, pattern: usize) -> f64 {
    joint_probabilities(theta, responses, pattern).iter().sum()
}

fn log_likelihood(theta: &[f64], responses: &Responses, counts: &[f64]) -> f64 {
    counts
        .iter()
        .enumerate()
        .map(|(pattern, count)| count * probability(theta, responses, pattern).ln())
        .sum()
}

/// Counts without sampling noise, so that the maximum of the likelihood is the truth itself.
fn expected_counts(responses: &Responses) -> Vec<f64> {
    (0..responses.count()).map(|pattern| 100.0 * probability(&TRUTH, responses, pattern)).collect()
}

fn away_from_truth() -> Vec<f64> {
    TRUTH.iter().zip(0..).map(|(value, j)| value + 0.4 * f64::from(j).sin()).collect()
}

fn with_likelihood(pseudo_observations: f64, test: impl FnOnce(Likelihood)) {
    let (model, responses) = (&model(), &all_responses());
    let counts = &expected_counts(responses);
    let prior = &Prior::new(pseudo_observations, model, responses, counts);
    let layout = &Layout::new(model, responses);
    test(Likelihood { model, responses, counts, prior, layout, newton: true });
}

#[test]
fn posteriors_follow_bayes_rule() {
    let responses = all_responses();
    let expected: Vec<f64> = (0..responses.count())
        .flat_map(|pattern| normalised(&joint_probabilities(&TRUTH, &responses, pattern)))
        .collect();
    assert_close(&posteriors(&model(), &responses, &TRUTH), &expected, 1e-12);
}

#[test]
fn the_log_likelihood_equals_the_written_out_one() {
    with_likelihood(0.0, |likelihood| {
        let point = away_from_truth();
        let expected = log_likelihood(&point, likelihood.responses, likelihood.counts);
        assert_close(&[likelihood.slope(&point).value], &[expected], 1e-12);
    });
}

#[test]
fn the_gradient_with_a_prior_equals_finite_differences() {
    with_likelihood(25.0, |likelihood| {
        let point = away_from_truth();
        let expected: Vec<f64> = (0..point.len())
            .flat_map(|j| derivative(&point, j, |moved| vec![likelihood.slope(moved).value]))
            .collect();
        assert_close(&likelihood.slope(&point).gradient, &expected, 1e-5);
    });
}

#[test]
fn complete_less_missing_information_is_the_negative_hessian() {
    with_likelihood(25.0, |likelihood| {
        let point = away_from_truth();
        let values = likelihood.model.with_probabilities(&point);
        let hessian = likelihood
            .missing_information(&values)
            .less(1.0, &likelihood.complete_information(&values));
        for j in 0..point.len() {
            let expected = derivative(&point, j, |moved| likelihood.slope(moved).gradient);
            let column: Vec<f64> = (j..point.len()).map(|row| hessian[(row, j)]).collect();
            assert_close(&column, &expected[j..], 1e-5);
        }
    });
}

#[test]
fn blocks_of_indicators_give_the_solutions_of_the_whole_matrix() {
    // The first two contexts keep the first and third indicators, and the others the second and fourth.
    let (model, all) = (&model(), &all_responses());
    let is_kept = |&pattern: &usize| {
        let group = usize::from(all.contexts[pattern] >= 2);
        all.answers(pattern).iter().all(|own| own.indicator == 4 || own.indicator() % 2 == group)
    };
    let responses = &all.select(&(0..all.count()).filter(is_kept).collect::<Vec<_>>());
    let counts = &expected_counts(responses);
    let prior = &Prior::new(25.0, model, responses, counts);
    let (blocks, whole) = (Layout::new(model, responses), Layout::new(model, all));
    assert_eq!((blocks.length, whole.length), (8 * 8 + 2 * 13 * (8 + 13), 34 * 34));
    let [found, expected] = [&blocks, &whole].map(|layout| {
        let likelihood = Likelihood { model, responses, counts, prior, layout, newton: true };
        let mut sides = [likelihood.slope(&away_from_truth()), likelihood.slope(&TRUTH)]
            .map(|slope| slope.gradient)
            .concat();
        likelihood.curvature(&TRUTH)(&mut sides);
        let products = likelihood.score_products(&model.with_probabilities(&TRUTH));
        (sides, products.independent_columns(1e-9).into_iter().filter(|&kept| kept).count())
    });
    assert_close(&found.0, &expected.0, 1e-4);
    assert_eq!(found.1, expected.1);
}

#[test]
fn a_fit_to_expected_counts_recovers_the_parameters() {
    let (model, responses) = (model(), all_responses());
    let counts = expected_counts(&responses);
    let fit = fit(&model, &responses, &counts, OPTIONS, &Monitor::default()).unwrap();
    assert!(fit.converged);
    assert_close(
        &model.with_probabilities(&fit.parameters),
        &model.with_probabilities(&TRUTH),
        1e-4,
    );
    assert_close(&[fit.log_likelihood], &[log_likelihood(&TRUTH, &responses, &counts)], 1e-9);
    // Each class has one free logit fewer than the indicator has levels.
    let free = EFFECTS + 2 * 2 + 2 * 3 * 2;
    assert_eq!((fit.free.iter().filter(|&&free| free).count(), fit.identified), (free, free));
}

#[test]
fn two_binary_indicators_identify_three_of_five_parameters() {
    let matrix = ModelMatrix::new(vec![Term(vec![])]);
    let model = Model::new(Specification {
        random_terms: Vec::new(),
        variables: vec![Variable { classes: 2, matrix, row: codes(&[1]), tied: true }],
        indicators: (0..2).map(|_| Indicator { variable: 0, levels: 2, exact: false }).collect(),
        association: false,
        rule_class: codes(&[1]),
        allowed: vec![true; 2],
    });
    let responses = Responses::new(vec![0; 4], &[codes(&[1, 1, 2, 2]), codes(&[1, 2, 1, 2])]);
    let fit =
        fit(&model, &responses, &[40.0, 8.0, 12.0, 40.0], OPTIONS, &Monitor::default()).unwrap();
    assert_eq!((fit.free.iter().filter(|&&free| free).count(), fit.identified), (5, 3));
}

#[test]
fn refits_scatter_around_the_truth_whatever_the_threads() {
    let (model, responses) = (model(), all_responses());
    let (counts, options) = (expected_counts(&responses), Options { starts: 3, ..OPTIONS });
    let [one, three] = [1, 3].map(|threads| {
        let refit = || {
            refit_resamples(
                &model,
                &responses,
                &counts,
                Resamples { parameters: &TRUTH, variances: &[], counts: None },
                options,
                &Monitor::default(),
            )
        };
        on_threads(threads, refit).unwrap()
    });
    assert_ne!(one[0].point, one[1].point);
    for (refit, again) in one.iter().zip(&three) {
        assert!(refit.converged && refit.point == again.point);
        assert_close(&refit.point[..EFFECTS], &TRUTH[..EFFECTS], 0.25);
    }
}

#[test]
fn draws_of_units_and_of_counts_have_the_posterior_frequencies() {
    const SIZE: usize = 20_000;
    let (model, responses) = (&model(), &all_responses());
    // The second pattern lies in the context that forbids a joint class.
    let patterns = [14, 4 * 576 + 2];
    for (rows, count) in [(SIZE, Amounts(None)), (1, Amounts(Some(&[SIZE as f64; 2])))] {
        let pattern = patterns.map(|pattern| vec![pattern as i32 + 1; rows]).concat();
        let domain = [vec![1; rows], vec![2; rows]].concat();
        let table = Table { domain: codes(&domain), values: vec![Amounts(None)], categories: 6 };
        let imputation = Imputation {
            model,
            responses,
            pattern: codes(&pattern),
            count,
            parameters: &TRUTH,
            seed: Seed(1),
            index: 0,
        };
        let complete: Vec<bool> = (0..responses.count()).map(|each| each == patterns[0]).collect();
        let tally = |index| {
            Imputation { index, ..imputation }
                .tally(&table, &complete, &Monitor::default())
                .unwrap()
        };
        let [totals, sampled] = tally(0);
        let expected =
            patterns.map(|pattern| normalised(&joint_probabilities(&TRUTH, responses, pattern)));
        for (&total, probability) in totals.iter().zip(expected.concat()) {
            assert_binomial(total, SIZE as f64, probability);
        }
        assert_eq!(sampled, [&totals[..6], &[0.0; 6]].concat());
        assert!(tally(0)[0] == totals && tally(1)[0] != totals);
    }
}
