//! These routines code rows as patterns or cells, sum them by group and link them by id.

use extendr_api::AsTypedSlice;
use extendr_api::prelude::*;
use vcensus_core::patterns::{
    self, Column, Compositions, Faults, IdColumn, Margins, Membership, Patterns, Records, Table,
};

use crate::boundary::Session;
use crate::failure::{Failure, Result};
use crate::record::Record;
use crate::value::{Value, fields};

fn column<'r>(vector: &Robj) -> Result<Column<'r>> {
    let whole = vector.as_typed_slice().map(Column::Whole);
    whole
        .or(vector.as_typed_slice().map(Column::Real))
        .ok_or(Failure::Internal("a column is not numeric".into()))
}

fn id_column<'r>(vector: &Robj) -> Result<IdColumn<'r>> {
    if let Some(texts) = vector.as_str_iter() {
        return Ok(IdColumn::Text(
            texts.map(|text| if text.is_na() { "" } else { text }).collect(),
        ));
    }
    Ok(match column(vector)? {
        Column::Whole(ids) => IdColumn::Whole(ids),
        Column::Real(ids) if vector.inherits("integer64") => IdColumn::Wide(ids),
        Column::Real(ids) => IdColumn::Real(ids),
    })
}

pub fn records(record: &Record) -> Result<Records> {
    Ok(Records::new(&record.each("columns", Record::as_codes)?, record.size("rows")?))
}

pub fn table<'r>(record: &Record<'r>) -> Result<Table<'r>> {
    Ok(Table {
        domain: record.codes("domain")?,
        values: record.each("values", |value| value.amounts("amounts"))?,
        categories: record.size("categories")?,
    })
}

pub fn margins<'r>(arguments: &Record<'r>, name: &str) -> Result<Margins<'r>> {
    let record = arguments.record(name)?;
    let subsets = record.each("subsets", |subset| subset.indices("variables"))?;
    let membership = record.optional("members", membership)?;
    Ok(Margins::with_members(record.each("variables", Record::as_codes)?, membership, &subsets))
}

fn membership<'r>(arguments: &Record<'r>, name: &str) -> Result<Membership<'r>> {
    let record = arguments.record(name)?;
    Ok(Membership {
        composition: record.size("composition")? - 1,
        counts: record.borrowed_rows("counts")?,
        variables: record.each("variables", Record::as_codes)?,
    })
}

pub fn compositions(arguments: &Record, session: &Session) -> Result<Value> {
    let (group, types) = (arguments.codes("group")?, arguments.codes("types")?);
    let found = session.run(|_| Ok(Compositions::new(group, types)))?;
    Ok(fields! { codes: found.codes, counts: found.counts })
}

pub fn code_patterns(arguments: &Record, session: &Session) -> Result<Value> {
    let columns: Vec<Column> =
        arguments.items("columns")?.iter().map(column).collect::<Result<_>>()?;
    let rows = arguments.size("rows")?;
    let patterns = session.run(|_| Ok(Patterns::of(&columns, rows)))?;
    Ok(
        fields! { levels: vec![patterns.count() as i32], codes: patterns.codes, first: Value::positions(patterns.first) },
    )
}

/// Writes straight into `cells`, a vector that R has just allocated, because copying a result would
/// cost as much as computing it.
pub fn grid_cells(arguments: &Record, session: &Session) -> Result<Value> {
    let (variables, mut cells) =
        (arguments.each("variables", Record::as_codes)?, arguments.get("cells")?);
    let cells =
        cells.as_integer_slice_mut().ok_or(Failure::Internal("no room for cells".into()))?;
    session.run(|_| {
        patterns::grid_cells(&variables, cells);
        Ok(Value::Null)
    })
}

/// Returns some `rows` of a `column` of codes. Scattered reads are several times slower in R.
pub fn take_codes(arguments: &Record, session: &Session) -> Result<Value> {
    let (column, rows) = (arguments.codes("column")?, arguments.codes("rows")?);
    session.run(|_| Ok(column.taken(rows).into()))
}

pub fn sum_by(arguments: &Record, _: &Session) -> Result<Value> {
    let (values, counts) = (arguments.amounts("values")?, arguments.amounts("counts")?);
    Ok(arguments.codes("groups")?.sums(|row| values.at(row) * counts.at(row)).into())
}

pub fn link_ids(arguments: &Record, session: &Session) -> Result<Value> {
    let ids = |name| arguments.items(name)?.iter().map(id_column).collect::<Result<Vec<_>>>();
    let (population, sample) = (ids("population")?, ids("sample")?);
    let link = session.run(|_| Ok(patterns::link(&population, &sample)))?;
    let faults = |faults: Faults| {
        fields! {
            missing: Value::positions(faults.missing),
            inexact: Value::positions(faults.inexact),
            duplicated: Value::positions(faults.duplicated),
        }
    };
    Ok(fields! {
        rank: link.rank,
        rows: link.rows.iter().map(|row| row.map_or(patterns::MISSING, |row| row as i32 + 1)).collect::<Vec<_>>(),
        population: faults(link.population_faults),
        sample: faults(link.sample_faults),
    })
}
