//! The sample outside a register, weighted to the population outside it (Kuijvenhoven and Scholtus,
//! 2010).

use crate::calibration::{Calibration, Method, Problem};
use crate::patterns::{Amounts, Codes, Column, Members, Patterns, Table};
use crate::sparse::SparseRows;

pub struct Weighting<'a> {
    /// Each pattern of respondents has a row of the weighting model.
    pub rows: SparseRows,
    /// Each respondent has a pattern, a place in the whole sample and a starting weight.
    pub pattern: Codes<'a>,
    pub unit: Codes<'a>,
    pub start: &'a [f64],
    pub margins: &'a [f64],
    pub method: Method,
}

impl Weighting<'_> {
    /// Calibrates the starting weights times the whole sample's `multipliers`.
    pub fn calibrate(&self, multipliers: Amounts) -> (Vec<f64>, Calibration) {
        let start = self.start.iter().enumerate();
        let mut weights: Vec<f64> =
            start.map(|(r, start)| start * multipliers.at(self.unit.at(r))).collect();
        let calibration = self.calibrate_patterns(&self.pattern.sums(|r| weights[r]));
        for (respondent, weight) in weights.iter_mut().enumerate() {
            *weight *= calibration.factors[self.pattern.at(respondent)];
        }
        (weights, calibration)
    }

    fn calibrate_patterns(&self, weights: &[f64]) -> Calibration {
        Problem { rows: &self.rows, weights, margins: self.margins, method: self.method }.solve()
    }

    /// Returns the respondents' weights in a replicate, or `None` if they cannot meet the margins.
    pub fn replicate_weights(&self, multipliers: &[f64]) -> Option<Vec<f64>> {
        let (weights, calibration) = self.calibrate(Amounts(Some(multipliers)));
        calibration.missed.is_empty().then_some(weights)
    }
}

/// The weighted totals of some tables without drawn variables. A group of respondents shares its
/// pattern and its domain in every table, so a replicate passes over the sample just once for all
/// counts, and once more for each summed value.
pub struct Totals<'a> {
    weighting: &'a Weighting<'a>,
    tables: &'a [Table<'a>],
    /// The respondents are listed in the order of their multipliers. Each has the place of its
    /// multiplier, a group and a starting weight.
    place: Vec<u32>,
    group: Vec<u32>,
    start: Vec<f64>,
    /// Each table has those starting weights times each of its values, or `None` for a count.
    values: Vec<Vec<Option<Vec<f64>>>>,
    /// Each group has a pattern, and a domain in each table.
    pattern: Vec<i32>,
    domains: Vec<Vec<i32>>,
}

impl<'a> Totals<'a> {
    /// Each unit of the sample has this `place` among the multipliers, or else its own.
    pub fn new(weighting: &'a Weighting, tables: &'a [Table], place: Option<Codes>) -> Self {
        let Weighting { unit, start, .. } = weighting;
        let place_of = |r: usize| place.map_or(unit.at(r), |place| place.at(unit.at(r)));
        let places = place.unwrap_or(*unit).levels;
        let members = Members::new(places, start.len(), |r| Some(place_of(r)));
        let order: Vec<usize> = (0..places).flat_map(|place| members.of(place)).collect();
        let keys = tables.iter().map(|table| table.domain).chain([weighting.pattern]);
        let columns: Vec<Column> = keys.map(|key| Column::Whole(key.codes)).collect();
        let groups = Patterns::of(&columns, start.len());
        let by_group = |key: Codes| groups.first.iter().map(|&r| key.codes[r as usize]).collect();
        let weighted = |value: &Amounts| {
            value.0.map(|values| order.iter().map(|&r| start[r] * values[r]).collect())
        };
        Self {
            weighting,
            values: tables
                .iter()
                .map(|table| table.values.iter().map(weighted).collect())
                .collect(),
            tables,
            place: order.iter().map(|&r| place_of(r) as u32).collect(),
            group: order.iter().map(|&r| groups.as_codes().at(r) as u32).collect(),
            start: order.iter().map(|&r| start[r]).collect(),
            pattern: by_group(weighting.pattern),
            domains: tables.iter().map(|table| by_group(table.domain)).collect(),
        }
    }

    /// Returns a replicate's totals, one table after another, or `None` if its weights cannot meet
    /// the margins.
    pub fn replicate(&self, multipliers: &[f64]) -> Option<Vec<f64>> {
        let pattern = Codes { codes: &self.pattern, ..self.weighting.pattern };
        let sizes = self.group_sums(multipliers, &self.start);
        let calibration = self.weighting.calibrate_patterns(&pattern.sums(|group| sizes[group]));
        if !calibration.missed.is_empty() {
            return None;
        }
        let mut totals = Vec::new();
        for ((table, codes), values) in self.tables.iter().zip(&self.domains).zip(&self.values) {
            let by_domain = |value: &Option<Vec<f64>>| {
                let own = value.as_ref().map(|amounts| self.group_sums(multipliers, amounts));
                let sums = own.as_ref().unwrap_or(&sizes);
                Codes { codes, ..table.domain }
                    .sums(|group| sums[group] * calibration.factors[pattern.at(group)])
            };
            let sums: Vec<Vec<f64>> = values.iter().map(by_domain).collect();
            for domain in 0..table.domain.levels {
                totals.extend(sums.iter().map(|sums| sums[domain]));
            }
        }
        Some(totals)
    }

    /// Sums the respondents' `amounts` times their `multipliers` by group.
    fn group_sums(&self, multipliers: &[f64], amounts: &[f64]) -> Vec<f64> {
        let mut sums = vec![0.0; self.pattern.len()];
        for ((&group, &place), amount) in self.group.iter().zip(&self.place).zip(amounts) {
            sums[group as usize] += amount * multipliers[place as usize];
        }
        sums
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::calibration::Distance;
    use crate::testing::{assert_close, codes};

    /// Four respondents, in two patterns, out of a sample of five.
    fn weighting(rows: &[f64], margins: &'static [f64], distance: Distance) -> Weighting<'static> {
        Weighting {
            rows: SparseRows::from_dense(rows, margins.len()),
            pattern: codes(&[1, 2, 1, 2]),
            unit: codes(&[1, 2, 4, 5]),
            start: &[1.0, 2.0, 3.0, 4.0],
            margins,
            method: Method { distance, lower: 0.0, upper: f64::INFINITY },
        }
    }

    #[test]
    fn linear_weights_are_those_of_the_regression_estimator() {
        // The factor is 1 + x (T - sum of d x) / (sum of d x^2), which is 1 + x (30 - 16) / 28.
        let (weights, _) =
            weighting(&[1.0, 2.0], &[30.0], Distance::Linear).calibrate(Amounts(None));
        assert_close(&weights, &[1.5, 4.0, 4.5, 8.0], 1e-10);
    }

    #[test]
    fn a_replicate_is_post_stratified_unless_it_empties_a_pattern() {
        let weighting = weighting(&[1.0, 0.0, 0.0, 1.0], &[10.0, 30.0], Distance::Raking);
        let weights = weighting.replicate_weights(&[2.0, 0.0, 9.0, 1.0, 1.0]).unwrap();
        assert_close(&weights, &[4.0, 0.0, 6.0, 30.0], 1e-9);
        assert_eq!(weighting.replicate_weights(&[1.0, 0.0, 1.0, 1.0, 0.0]), None);
    }

    #[test]
    fn totals_come_by_table_then_domain_then_value() {
        let values = vec![Amounts(None), Amounts(Some(&[10.0, 20.0, 30.0, 40.0]))];
        let tables = [
            Table { domain: codes(&[2, 1, 2, 2]), values, categories: 1 },
            Table { domain: codes(&[1; 4]), values: vec![Amounts(None)], categories: 1 },
        ];
        // The calibrated weights are 4, 10, 6 and 20.
        let weighting = weighting(&[1.0, 0.0, 0.0, 1.0], &[10.0, 30.0], Distance::Raking);
        let totals = Totals::new(&weighting, &tables, None);
        let found = totals.replicate(&[2.0, 1.0, 9.0, 1.0, 1.0]).unwrap();
        assert_close(&found, &[10.0, 200.0, 30.0, 1020.0, 40.0], 1e-7);
        assert_eq!(totals.replicate(&[1.0, 0.0, 1.0, 1.0, 0.0]), None);
    }
}
