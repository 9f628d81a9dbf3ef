//! The chances of a step's kinds, given a profile and the kinds of the step's parents.

use std::ops::Range;

use super::pools::Pools;
use super::{Lookup, Method, Regression, Step};
use crate::mass_imputation::Model;
use crate::mass_imputation::model::Prediction;

/// The model has too few respondents here for its standard errors to hold.
pub(super) const THIN: u8 = 1;
/// No donor is like the unit: its donor class has none, or its prediction lies beyond theirs.
pub(super) const UNSUPPORTED: u8 = 2;

/// Each step remembers at most this many evaluations of the current profile.
const REMEMBERED: usize = 1 << 14;

/// An evaluation is one step's model at one combination of its covariates.
#[derive(Clone, Default)]
pub(super) struct Evaluation {
    pub step: usize,
    /// These of the [`Chances::choices`] have a positive chance.
    pub choices: Range<usize>,
    /// These of the [`Chances::entries`] are its row of the model matrix.
    pub row: Range<usize>,
    /// A regression's probabilities by stage begin here in [`Chances::stages`].
    pub first_stage: usize,
    /// Donors come from this bin. In a hot deck, each donor class is one bin.
    pub bin: usize,
    /// The units lie in this rule group, if the step has rules.
    pub rule_group: Option<usize>,
    pub doubts: u8,
    /// Says that the step does not apply, so that its absent kind is the only choice.
    pub is_absent: bool,
}

/// A choice is one kind in one evaluation.
#[derive(Clone, Copy)]
pub(super) struct Choice {
    pub evaluation: u32,
    pub kind: u32,
    /// Donors of this kind form this group within their pool.
    pub group: u32,
}

/// This holds the evaluations of one profile, and reuses its buffers for the next.
pub(super) struct Chances<'a> {
    steps: &'a [Step<'a>],
    predictions: Vec<Option<Prediction<'a>>>,
    /// For each step, a place holds the profile, the parents' kinds and the number of an evaluation.
    remembered: Vec<Vec<(u64, u64, usize)>>,
    profile: u64,
    /// The last evaluation found these patterns through the step's lookups.
    pub patterns: Vec<Option<usize>>,
    row: Vec<(usize, f64)>,
    pub evaluations: Vec<Evaluation>,
    pub choices: Vec<Choice>,
    /// Each choice has this chance.
    pub chances: Vec<f64>,
    pub entries: Vec<(usize, f64)>,
    pub stages: Vec<f64>,
}

impl Lookup<'_> {
    fn find(&self, steps: &[Step], known: usize, kinds: &[usize]) -> Option<usize> {
        let Some(pattern) = self.pattern else { return Some(known) };
        let (mut place, mut stride) = self.known.map_or((0, 1), |own| (own.at(known), own.levels));
        for &parent in &self.parents {
            place += stride * kinds[parent];
            stride *= steps[parent].kinds;
        }
        pattern.get(place)
    }
}

impl<'a> Chances<'a> {
    pub fn new(steps: &'a [Step<'a>]) -> Self {
        let prediction = |step: &'a Step<'a>| match &step.method {
            Method::Regression(regression) => {
                let Regression { specification, coefficients, .. } = &**regression;
                Some(Prediction::new(Model { specification, coefficients }))
            }
            Method::Donors(_) => None,
        };
        let places = |step: &Step| {
            let kinds = step.parents.iter().map(|&parent| steps[parent].kinds);
            let count = kinds.fold(1, |count, kinds| REMEMBERED.min(count * kinds));
            vec![(0, 0, 0); count.next_power_of_two()]
        };
        Self {
            steps,
            predictions: steps.iter().map(prediction).collect(),
            remembered: steps.iter().map(places).collect(),
            profile: 1,
            patterns: Vec::new(),
            row: Vec::new(),
            evaluations: Vec::new(),
            choices: Vec::new(),
            chances: Vec::new(),
            entries: Vec::new(),
            stages: Vec::new(),
        }
    }

    /// Forgets the evaluations of the last profile.
    pub fn clear(&mut self) {
        self.profile += 1;
        self.evaluations.clear();
        self.choices.clear();
        self.chances.clear();
        self.entries.clear();
        self.stages.clear();
    }

    /// Returns the number of the evaluation of a step at a pattern of its `known` covariates. `kinds`
    /// has a kind for each of the step's parents, in the place of that parent.
    #[inline]
    pub fn at(&mut self, index: usize, known: usize, kinds: &[usize]) -> usize {
        let key = self.steps[index].parents.iter().fold(0_u64, |key, &parent| {
            key.wrapping_mul(self.steps[parent].kinds as u64 | 1).wrapping_add(kinds[parent] as u64)
        });
        let place = key as usize & (self.remembered[index].len() - 1);
        let (profile, found, evaluation) = self.remembered[index][place];
        if (profile, found) == (self.profile, key) {
            return evaluation;
        }
        self.remembered[index][place] = (self.profile, key, self.evaluations.len());
        self.evaluate(index, known, kinds);
        self.evaluations.len() - 1
    }

    fn evaluate(&mut self, index: usize, known: usize, kinds: &[usize]) {
        let (steps, step) = (self.steps, &self.steps[index]);
        self.patterns.clear();
        self.patterns.extend(step.lookups.iter().map(|lookup| lookup.find(steps, known, kinds)));
        let rule_group = step.rules.as_ref().zip(self.patterns[step.rule_group_lookup]);
        let mut evaluation = Evaluation {
            step: index,
            choices: self.choices.len()..self.choices.len(),
            row: self.entries.len()..self.entries.len(),
            first_stage: self.stages.len(),
            rule_group: rule_group.map(|(rules, pattern)| rules.rule_group.at(pattern)),
            ..Evaluation::default()
        };
        let applies =
            step.applies.as_ref().is_none_or(|own| own.find(steps, known, kinds).is_some());
        if let Some(absent) = step.absent.filter(|_| !applies) {
            let group = match &step.method {
                Method::Donors(pools) => pools.groups.len() as u32,
                Method::Regression(_) => 0,
            };
            let number = self.evaluations.len() as u32;
            self.choices.push(Choice { evaluation: number, kind: absent as u32, group });
            self.chances.push(1.0);
            evaluation.is_absent = true;
        } else if self.patterns.iter().all(Option::is_some) {
            match &step.method {
                Method::Regression(regression) => self.predict(regression, &mut evaluation),
                Method::Donors(pools) => self.find_pool(pools, &mut evaluation),
            }
        }
        evaluation.choices.end = self.choices.len();
        evaluation.row.end = self.entries.len();
        self.evaluations.push(evaluation);
    }

    fn predict(&mut self, regression: &Regression, evaluation: &mut Evaluation) {
        let (step, specification) = (&self.steps[evaluation.step], &regression.specification);
        let Some(prediction) = &mut self.predictions[evaluation.step] else { return };
        let pattern = |lookup: usize| self.patterns[lookup].unwrap_or_default();
        let (row, group) = (&mut prediction.row, specification.group_of(pattern(0)));
        specification.matrix.fill_row_at(|factor| pattern(step.factor_lookups[factor]), row);
        row.iter_mut().for_each(|entry| entry.0 += group * specification.matrix.width());
        let (tables, first) = (specification.tables(), specification.fixed_columns());
        let of_variable = |variable: usize| pattern(regression.effect_lookups[variable]);
        let cells = (0..tables.count()).map(|table| tables.cell_at(table, of_variable));
        tables.push_entries(cells, tables.members_at(of_variable), first, row);
        prediction.predict_row(specification.allowed(pattern(step.rule_group_lookup)));

        self.entries.extend(&prediction.row);
        self.stages.extend(&prediction.stages);
        evaluation.doubts = if regression.thin[group] { THIN } else { 0 };
        for (kind, &chance) in prediction.categories.iter().enumerate() {
            if chance > 0.0 && step.allows(evaluation, kind) {
                let number = self.evaluations.len() as u32;
                self.choices.push(Choice { evaluation: number, kind: kind as u32, group: 0 });
                self.chances.push(chance);
            }
        }
    }

    fn find_pool(&mut self, pools: &Pools, evaluation: &mut Evaluation) {
        let step = &self.steps[evaluation.step];
        let pattern = |lookup: usize| self.patterns[lookup].unwrap_or_default();
        let donor_class = pools.donors.donor_class.at(pattern(step.rule_group_lookup));
        evaluation.bin = donor_class;
        if let Some(matching) = &pools.matching {
            let at = |factor: usize| pattern(step.factor_lookups[factor]);
            if let Some(rows) = matching.rows {
                self.row.clear();
                self.row.extend(rows.entries(pattern(0)));
            } else {
                matching.matrix.fill_row_at(at, &mut self.row);
            }
            let prediction: f64 = self.row.iter().map(|&(j, x)| x * matching.coefficients[j]).sum();
            let bins =
                matching.starts[donor_class] as usize..matching.starts[donor_class + 1] as usize;
            evaluation.bin =
                bins.start + matching.upper[bins].partition_point(|&x| x <= prediction);
            if prediction < matching.lowest[donor_class]
                || prediction > matching.highest[donor_class]
            {
                evaluation.doubts = UNSUPPORTED;
            }
            self.entries.extend(&self.row);
        }
        let pool = pools.donors.pool.at(evaluation.bin);
        evaluation.doubts |= pools.doubts[pool];
        for group in pools.groups_of(pool) {
            let (number, kind) = (self.evaluations.len() as u32, pools.groups[group].kind);
            self.choices.push(Choice { evaluation: number, kind, group: group as u32 });
            self.chances.push(pools.groups[group].chance);
        }
    }
}

impl Step<'_> {
    /// Says whether the step applies in an evaluation, and the rules allow a kind there.
    pub(super) fn allows(&self, evaluation: &Evaluation, kind: usize) -> bool {
        let rules = self.rules.as_ref().zip(evaluation.rule_group);
        !evaluation.is_absent
            && rules.is_none_or(|(rules, rule_group)| rules.allowed[rule_group * self.kinds + kind])
    }
}
