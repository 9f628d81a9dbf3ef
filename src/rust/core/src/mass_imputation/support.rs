//! The patterns on which the model is fitted.

use rayon::prelude::*;

use super::{Population, Respondents, Specification};
use crate::linalg::{COLLINEAR, Cholesky, add_scaled};
use crate::regression::{independent_columns, weighted_gram};
use crate::sparse::SparseRows;

/// A pattern lies outside the span of the sampled ones if it is this far from it, measured in
/// typical sizes of the columns.
const OUTSIDE_SPAN: f64 = 1e-4;

/// A group's model is fitted on its respondents' patterns, followed by the patterns that those
/// cannot predict.
pub struct GroupSupport {
    pub patterns: Vec<usize>,
    pub rows: SparseRows,
    /// A pattern's size is the weight of its respondents, or `unit_weight` if it has none.
    pub sizes: Vec<f64>,
    /// This is the mean weight of the group's respondents.
    pub unit_weight: f64,
    /// Slots number the supported patterns of all groups in turn, and this group's begin here.
    pub first_slot: usize,
}

pub struct Support {
    pub groups: Vec<GroupSupport>,
    /// Each respondent is counted at this place in a table by slot and category.
    pub places: Vec<u32>,
    pub table_size: usize,
}

impl Support {
    pub fn new(
        specification: &Specification,
        population: &Population,
        respondents: &Respondents,
        unseen: &[usize],
    ) -> Self {
        let by_pattern = respondents.alike_groups(&[population.pattern], &[]);
        let weights = by_pattern.as_codes().sums(|respondent| respondents.weight[respondent]);
        let counts = by_pattern.as_codes().sums(|_| 1.0);
        let sampled =
            respondents.group_rows(&by_pattern).into_iter().map(|row| population.pattern.at(row));
        let patterns: Vec<usize> = sampled.chain(unseen.iter().copied()).collect();

        let mut members = vec![Vec::new(); specification.groups()];
        for (index, &pattern) in patterns.iter().enumerate() {
            members[specification.group_of(pattern)].push(index);
        }
        let (mut slots, mut next_slot) = (vec![0; patterns.len()], 0);
        let group = |indices: Vec<usize>| {
            let total = |of: &[f64]| indices.iter().filter_map(|&index| of.get(index)).sum::<f64>();
            let unit_weight = total(&weights) / total(&counts);
            let first_slot = next_slot;
            indices.iter().zip(first_slot..).for_each(|(&index, slot)| slots[index] = slot);
            next_slot += indices.len();
            let patterns: Vec<usize> = indices.iter().map(|&index| patterns[index]).collect();
            GroupSupport {
                rows: specification.matrix.rows(patterns.iter().copied()),
                sizes: indices
                    .iter()
                    .map(|&index| *weights.get(index).unwrap_or(&unit_weight))
                    .collect(),
                patterns,
                unit_weight,
                first_slot,
            }
        };
        let groups = members.into_iter().map(group).collect();
        let place = |respondent: usize| {
            let category = population.known.at(respondents.row.at(respondent));
            (slots[by_pattern.as_codes().at(respondent)] * specification.categories + category)
                as u32
        };
        let places = (0..respondents.count()).map(place).collect();
        Self { groups, places, table_size: next_slot * specification.categories }
    }

    /// Sums the respondents' weights by slot and category.
    pub fn counts(&self, weight: impl Fn(usize) -> f64) -> Vec<f64> {
        let mut counts = vec![0.0; self.table_size];
        for (respondent, &place) in self.places.iter().enumerate() {
            counts[place as usize] += weight(respondent);
        }
        counts
    }

    /// Finds the patterns that have units to impute, but whose row of the model matrix is no linear
    /// combination of their group's supported rows.
    pub fn unseen_patterns(
        &self,
        specification: &Specification,
        population: &Population,
    ) -> Vec<usize> {
        let null_directions: Vec<Option<Vec<f64>>> =
            self.groups.par_iter().map(null_direction).collect();
        if null_directions.iter().all(Option::is_none) {
            return Vec::new();
        }
        let mut needed = vec![false; specification.patterns];
        for row in (0..population.known.rows()).filter(|&row| population.known.get(row).is_none()) {
            needed[population.pattern.at(row)] = true;
        }
        let mut row = Vec::new();
        let is_unseen = |&pattern: &usize| {
            null_directions[specification.group_of(pattern)].as_ref().is_some_and(|direction| {
                specification.matrix.fill_row(pattern, &mut row);
                row.iter().map(|&(j, x)| x * direction[j]).sum::<f64>().abs() > OUTSIDE_SPAN
            })
        };
        (0..needed.len()).filter(|&pattern| needed[pattern]).filter(is_unseen).collect()
    }
}

impl GroupSupport {
    pub fn independent_columns(&self) -> Vec<bool> {
        independent_columns(&self.rows, |row| self.sizes[row])
    }
}

/// Returns a direction in which the coefficients can move without changing the prediction of any
/// supported row, if there is one. A row outside their span is almost never orthogonal to it.
fn null_direction(group: &GroupSupport) -> Option<Vec<f64>> {
    let total: f64 = group.sizes.iter().sum();
    let gram = weighted_gram(&group.rows, |row| group.sizes[row] / total);
    let factor = Cholesky::new(gram.clone(), COLLINEAR);
    let kept = factor.kept();
    if !kept.contains(&false) {
        return None;
    }
    let width = kept.len();
    let (mut direction, mut explained) = (vec![0.0; width], vec![0.0; width]);
    for j in (0..width).filter(|&j| !kept[j]) {
        // The sine gives each dependent column an unrelated multiple, so that no two dependencies
        // cancel in a row.
        let size = if gram[(j, j)] > 0.0 { gram[(j, j)].sqrt() } else { 1.0 };
        direction[j] = (2.0 + (j as f64).sin()) / size;
        (0..width).for_each(|l| explained[l] += direction[j] * gram[(l.max(j), l.min(j))]);
    }
    factor.solve(&mut explained);
    add_scaled(&mut direction, -1.0, &explained);
    Some(direction)
}
