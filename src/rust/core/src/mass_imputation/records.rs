//! The units to impute, merged into records that all tables of one call treat alike.

use rayon::prelude::*;

use super::table::PerValue;
use super::{Population, Specification};
use crate::patterns::{Amounts, Codes, Column, Patterns};
use crate::sparse::SparseRows;
use crate::{Monitor, Result};

/// A record holds units with the same pattern and the same categories in the tables' variables. The
/// records are sorted by pattern, so that successive ones lie in nearly the same cells.
pub struct MergedRecords {
    pub(super) pattern: Vec<u32>,
    /// Each record has this number of units, and these sums of the tables' values.
    pub(super) sizes: Vec<f64>,
    pub(super) sums: Vec<PerValue>,
    /// Each variable of the model's effects, and each of the tables, has a code for every record.
    pub(super) model_codes: Vec<Vec<i32>>,
    pub(super) table_codes: Vec<Vec<i32>>,
    /// Successive records with the same fixed entries form a run. Each run has a row in `fixed`.
    pub(super) run: Vec<u32>,
    pub(super) fixed: SparseRows,
}

impl MergedRecords {
    /// `variables` and `values` are those of the tables, by row of the population. With `by_value`,
    /// the units of a record also have the same values.
    pub fn new(
        specification: &Specification,
        population: &Population,
        (variables, values): (&[Codes], &[Amounts]),
        by_value: bool,
        monitor: &Monitor,
    ) -> Result<Self> {
        let rows = population.known.rows();
        let by_pattern = |variable: &Codes| Ok(codes_by_record(*variable, population.pattern));
        let mut codes: Vec<(Vec<i32>, bool)> = variables
            .par_iter()
            .map(|x| monitor.check().and_then(|()| by_pattern(x)))
            .collect::<Result<_>>()?;
        let splitting = variables.iter().zip(&codes).filter(|(_, (_, is_constant))| !is_constant);
        let mut columns = vec![Column::Whole(population.pattern.codes)];
        columns.extend(splitting.map(|(variable, _)| Column::Whole(variable.codes)));
        columns.extend(
            values.iter().filter(|_| by_value).filter_map(|value| value.0.map(Column::Real)),
        );
        let finer = (columns.len() > 1).then(|| Patterns::of(&columns, rows));
        monitor.check()?;
        let record = finer.as_ref().map_or(population.pattern, Patterns::as_codes);
        if finer.is_some() {
            codes =
                variables.par_iter().map(|variable| codes_by_record(*variable, record)).collect();
        }

        let (mut sizes, mut sums) = (vec![0.0; record.levels], vec![[0.0; 2]; record.levels]);
        for row in (0..rows).filter(|&row| population.known.get(row).is_none()) {
            let (own, count) = (record.at(row), population.count.at(row));
            sizes[own] += count;
            sums[own].iter_mut().zip(values).for_each(|(sum, value)| *sum += count * value.at(row));
        }
        monitor.check()?;
        let kept: Vec<usize> = (0..record.levels).filter(|&own| sizes[own] > 0.0).collect();
        let pattern_of = |&own: &usize| {
            finer.as_ref().map_or(own, |finer| population.pattern.at(finer.first[own] as usize))
                as u32
        };
        let pattern: Vec<u32> = kept.iter().map(pattern_of).collect();
        let model_variables = specification.tables().variables();
        let of_patterns =
            |variable: &Codes| pattern.iter().map(|&own| variable.codes[own as usize]).collect();
        let ((run, fixed), (model_codes, table_codes)) = rayon::join(
            || fixed_runs(specification, &pattern),
            || {
                let table_codes = codes.into_par_iter().map(|(codes, _)| selected(&codes, &kept));
                (model_variables.par_iter().map(of_patterns).collect(), table_codes.collect())
            },
        );
        let (sizes, sums) = (selected(&sizes, &kept), selected(&sums, &kept));
        Ok(Self { pattern, sizes, sums, model_codes, table_codes, run, fixed })
    }
}

fn selected<T: Copy>(values: &[T], kept: &[usize]) -> Vec<T> {
    kept.iter().map(|&index| values[index]).collect()
}

/// Returns the code of a `variable` in some row of each record, and whether all rows of the record have
/// that code.
fn codes_by_record(variable: Codes, record: Codes) -> (Vec<i32>, bool) {
    let (mut codes, mut differences) = (vec![0; record.levels], 0_usize);
    for (&code, &own) in variable.codes.iter().zip(record.codes) {
        let earlier = std::mem::replace(&mut codes[(own - 1) as usize], code);
        differences += usize::from((earlier != 0) & (earlier != code));
    }
    (codes, differences == 0)
}

fn fixed_runs(specification: &Specification, patterns: &[u32]) -> (Vec<u32>, SparseRows) {
    let mut fixed = SparseRows::new(specification.fixed_columns());
    let (mut row, mut last) = (Vec::new(), Vec::new());
    let run_of = |&pattern: &u32| {
        specification.fill_fixed_row(pattern as usize, &mut row);
        if fixed.height() == 0 || row != last {
            fixed.push_row(row.iter().copied());
            std::mem::swap(&mut row, &mut last);
        }
        fixed.height() as u32 - 1
    };
    (patterns.iter().map(run_of).collect(), fixed)
}
