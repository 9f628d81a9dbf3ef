use super::*;
use crate::Monitor;
use crate::mass_imputation::Family;
use crate::patterns::{Amounts, MISSING, Margins};
use crate::random::Seed;
use crate::regression::{Term, TermFactor};
use crate::testing::{assert_binomial, assert_close, codes, on_threads};

/// Each step is binary, and the log odds of its first kind depend on the step before it.
const LOG_ODDS: [f64; 2] = [1.0, -0.5];

fn chance(kind: usize, before: usize) -> f64 {
    let first = 1.0 / (1.0 + (-LOG_ODDS[before]).exp());
    [first, 1.0 - first][kind]
}

fn chain(length: usize) -> Vec<Step<'static>> {
    let step = |index: usize| {
        let parents: Vec<usize> = index.checked_sub(1).into_iter().collect();
        let before = TermFactor::Categorical { codes: codes(&[1, 2]), contrast: false };
        let specification = Specification {
            family: Family::ContinuationRatio,
            categories: 2,
            patterns: 2,
            matrix: ModelMatrix::new(vec![Term(vec![before])]),
            group: None,
            restrictions: None,
            effects: None,
        };
        let pattern = (index > 0).then(|| codes(&[1, 2]));
        Step {
            kinds: 2,
            lookups: vec![Lookup { known: None, parents: parents.clone(), pattern }],
            parents,
            factor_lookups: vec![0],
            rule_group_lookup: 0,
            rules: None,
            absent: None,
            applies: None,
            is_shared: false,
            method: Method::Regression(Box::new(Regression {
                specification,
                coefficients: &LOG_ODDS,
                effect_lookups: Vec::new(),
                thin: vec![false],
            })),
        }
    };
    (0..length).map(step).collect()
}

/// One profile, which has these `known` kinds.
fn one_profile<'a>(known: &'a [i32], draws: &'a [f64]) -> Profiles<'a> {
    let kinds = known.chunks(1).map(|codes| Codes { codes, levels: 2 }).collect();
    Profiles { patterns: vec![codes(&[1]); known.len()], kinds, draws }
}

#[test]
fn a_known_later_step_informs_an_earlier_one_by_bayes_rule() {
    let profiles = one_profile(&[MISSING, MISSING, 2], &[f64::INFINITY]);
    let found = step_chances(&chain(3), &profiles, 0, &Monitor::default()).unwrap();
    let joint = |first: usize| {
        (0..2)
            .map(|second| chance(first, 0) * chance(second, first) * chance(1, second))
            .sum::<f64>()
    };
    let sum = joint(0) + joint(1);
    assert_close(&found.probabilities, &[joint(0) / sum, joint(1) / sum], 1e-12);
}

#[test]
fn evidence_on_too_many_steps_is_refused() {
    let mut known = vec![MISSING; 40];
    known[39] = 1;
    let found =
        step_chances(&chain(40), &one_profile(&known, &[f64::INFINITY]), 0, &Monitor::default());
    assert_eq!(found.err(), Some(crate::Error::TooManyCompletions));
}

/// The sums of one unit in a table of the last of so many steps, of which it knows none.
fn last_step_sums(length: usize, draws: f64) -> TableSums {
    let (steps, known, draws) = (chain(length), vec![MISSING; length], [draws]);
    let ones = || vec![Amounts(None)];
    let values = (0..length).map(|_| StepValues { category: codes(&[1, 2]), amounts: ones() });
    let offsets = vec![(length - 1, &[0, 1][..])];
    let table = Table { domains: 1, offsets, category: codes(&[1, 2]), amounts: ones() };
    let profiles = one_profile(&known, &draws);
    let population = Population {
        categories: profiles.kinds.clone(),
        profiles,
        seed: Seed(1),
        records: codes(&[1]).members(),
        domains: Margins::new(Vec::new(), &[Vec::new()]),
        units: Amounts(None),
        sums: ones(),
        products: ones(),
    };
    let tables = Tables::new(&steps, values.collect(), vec![table]);
    table_sums(&tables, &population, true, &Monitor::default()).unwrap().remove(0)
}

fn last_chance(length: usize) -> f64 {
    (0..length).fold(1.0, |first, _| first * chance(0, 0) + (1.0 - first) * chance(0, 1))
}

#[test]
fn few_completions_are_summed_exactly() {
    let (sums, p) = (last_step_sums(5, 16.0), last_chance(5));
    assert_close(&sums.totals, &[p, 1.0 - p], 1e-12);
    assert_close(&sums.covariances, &[1.0, -1.0, -1.0, 1.0].map(|x| x * p * (1.0 - p)), 1e-12);
}

#[test]
fn a_long_chain_is_sampled_without_bias_whatever_the_threads() {
    let sums = on_threads(1, || last_step_sums(60, 20_000.0));
    assert_binomial(20_000.0 * sums.totals[0], 20_000.0, last_chance(60));
    assert_eq!(sums.totals, on_threads(3, || last_step_sums(60, 20_000.0)).totals);
}
