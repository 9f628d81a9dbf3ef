//! The pseudo-population bootstrap of imputed tables (section III of the paper).
//!
//! A replicate is the error that imputing a pseudo-population makes: imputed minus true totals.

use super::estimator::Estimator;
use super::model::Prediction;
use super::support::Support;
use super::{Model, Population, Respondents};
use crate::linalg::add_scaled;
use crate::patterns::Table;
use crate::random::{Purpose, multinomial};
use crate::resampling::{Frame, Plan, PseudoPopulation, Resample};
use crate::{Error, Monitor, Result};

/// A replicate holds, for each table, the errors of its totals.
pub type Replicate = Vec<Vec<f64>>;

pub struct Bootstrap<'a> {
    pub model: Model<'a>,
    /// `penalised` and `unseen` are the fields of the same name in the fit to the full sample.
    pub penalised: &'a [bool],
    pub unseen: &'a [usize],
    pub population: &'a Population<'a>,
    pub respondents: &'a Respondents<'a>,
    pub tables: &'a [Table<'a>],
    /// A flag says for each table whether balanced draws hit its expected totals.
    pub balanced: &'a [bool],
    /// With `corrected`, the model-assisted totals are replicated instead of the imputed ones.
    pub corrected: bool,
}

/// A group holds respondents that no table and no covariate tells apart, so it is imputed in one
/// draw.
struct AlikeGroups {
    rows: Vec<usize>,
    /// Each respondent is counted at this place in a table by group and category.
    places: Vec<u32>,
    size: usize,
}

impl AlikeGroups {
    fn counts(&self, count: impl Fn(usize) -> f64) -> Vec<f64> {
        let mut counts = vec![0.0; self.size];
        for (respondent, &place) in self.places.iter().enumerate() {
            counts[place as usize] += count(respondent);
        }
        counts
    }
}

impl Bootstrap<'_> {
    pub fn run(
        &self,
        frame: &Frame,
        plan: Plan,
        monitor: &Monitor,
    ) -> Result<Vec<Option<Replicate>>> {
        let Self { model, respondents, .. } = *self;
        let support = Support::new(model.specification, self.population, respondents, self.unseen);
        let estimator = Estimator::new(model.specification, &support);
        let groups = self.groups();
        let Respondents { unit, weight, .. } = respondents;
        let true_counts = |population: &PseudoPopulation| {
            let multipliers = population.multipliers();
            groups.counts(|r| respondents.represented(r) * multipliers[unit.at(r)])
        };
        frame.replicate(plan, monitor, true_counts, |truth, resample| {
            let counts = support.counts(|r| weight[r] * resample.multipliers[unit.at(r)]);
            let coefficients =
                match estimator.refit(&counts, model.coefficients, self.penalised, monitor) {
                    Err(Error::NoConvergence) => return Ok(None),
                    other => other?,
                };
            let Some(mut predicted) = self.known_counts(frame, &groups, truth, resample) else {
                return Ok(None);
            };
            predicted.iter_mut().zip(truth).for_each(|(known, truth)| *known = truth - *known);
            let refitted = Model { coefficients: &coefficients, ..model };
            Ok(Some(self.errors(refitted, &groups, &predicted, plan, resample.index)))
        })
    }

    fn groups(&self) -> AlikeGroups {
        let domains = self.tables.iter().map(|table| table.domain);
        let codes: Vec<_> = std::iter::once(self.population.pattern).chain(domains).collect();
        let values: Vec<_> = self.tables.iter().flat_map(|table| table.values.clone()).collect();
        let groups = self.respondents.alike_groups(&codes, &values);
        let categories = self.model.specification.categories;
        let place = |respondent: usize| {
            let category = self.population.known.at(self.respondents.row.at(respondent));
            (groups.as_codes().at(respondent) * categories + category) as u32
        };
        AlikeGroups {
            rows: self.respondents.group_rows(&groups),
            places: (0..self.respondents.count()).map(place).collect(),
            size: groups.count() * categories,
        }
    }

    /// Returns the counts that the estimator takes from the resample and need not predict. They are
    /// the drawn copies or, for the model-assisted estimator, their weights scaled to the size of
    /// the pseudo-population.
    fn known_counts(
        &self,
        frame: &Frame,
        groups: &AlikeGroups,
        truth: &[f64],
        resample: &Resample,
    ) -> Option<Vec<f64>> {
        let (respondents, unit) = (self.respondents, self.respondents.unit);
        if !self.corrected {
            let factor = |r: usize| resample.response_factors.get(unit.at(r)).unwrap_or(&1.0);
            return Some(
                groups.counts(|r| f64::from(resample.drawn[frame.psu.at(unit.at(r))]) * factor(r)),
            );
        }
        let weights =
            groups.counts(|r| respondents.represented(r) * resample.multipliers[unit.at(r)]);
        let scale = truth.iter().sum::<f64>() / weights.iter().sum::<f64>();
        scale.is_finite().then(|| weights.iter().map(|weight| weight * scale).collect())
    }

    /// Returns the errors from predicting units whose true counts by group and category are
    /// `predicted`. Those counts need not be whole: the draws are made for the nearest whole
    /// number.
    fn errors(
        &self,
        model: Model,
        groups: &AlikeGroups,
        predicted: &[f64],
        plan: Plan,
        index: usize,
    ) -> Replicate {
        let categories = model.specification.categories;
        let mut stream = plan.seed.stream(Purpose::Reimputation, index);
        let mut prediction = Prediction::new(model);
        let mut replicate: Replicate =
            self.tables.iter().map(|table| vec![0.0; table.totals()]).collect();
        let (mut errors, mut expected_errors) = (vec![0.0; categories], vec![0.0; categories]);
        for (&row, truth) in groups.rows.iter().zip(predicted.chunks(categories)) {
            let probabilities = &prediction.at(self.population.pattern.at(row)).categories;
            let size: f64 = truth.iter().sum();
            let draws = if self.corrected { 0.0 } else { size.round().max(0.0) };
            multinomial(draws as u64, probabilities, &mut stream, &mut errors);
            add_scaled(&mut errors, size - draws, probabilities);
            add_scaled(&mut errors, -1.0, truth);
            for ((error, p), truth) in expected_errors.iter_mut().zip(probabilities).zip(truth) {
                *error = size * p - truth;
            }
            for ((table, &balanced), totals) in
                self.tables.iter().zip(self.balanced).zip(&mut replicate)
            {
                let errors = if balanced { &expected_errors } else { &errors };
                let block =
                    totals[table.domain.at(row) * table.block()..].chunks_mut(table.categories);
                block
                    .zip(&table.values)
                    .for_each(|(totals, value)| add_scaled(totals, value.at(row), errors));
            }
        }
        replicate
    }
}
