//! Reading the named lists that R passes in. Long vectors are borrowed, not copied.

use extendr_api::AsTypedSlice;
use extendr_api::prelude::*;
use vcensus_core::patterns::{Amounts, Codes};
use vcensus_core::random::Seed;
use vcensus_core::sparse::{BorrowedRows, SparseRows, UnitRows};

use crate::failure::{Failure, Result};

/// A record wraps a named list. Slices from it have the lifetime `'r` of the call, during which R
/// protects the arguments and all that they hold.
pub struct Record<'r>(Robj, std::marker::PhantomData<&'r ()>);

fn malformed(name: &str) -> Failure {
    Failure::Internal(format!("`{name}` is missing or has the wrong type"))
}

impl<'r> Record<'r> {
    pub fn new(list: Robj) -> Self {
        Self(list, std::marker::PhantomData)
    }

    fn find(&self, name: &str) -> Option<Robj> {
        let (_, value) = self.0.as_list()?.iter().find(|(key, _)| *key == name)?;
        (!value.is_null()).then_some(value)
    }

    pub fn has(&self, name: &str) -> bool {
        self.find(name).is_some()
    }

    pub fn get(&self, name: &str) -> Result<Robj> {
        self.find(name).ok_or_else(|| malformed(name))
    }

    /// Reads a field with `read`, unless it is `NULL`.
    pub fn optional<T>(
        &self,
        name: &str,
        read: impl FnOnce(&Self, &str) -> Result<T>,
    ) -> Result<Option<T>> {
        self.has(name).then(|| read(self, name)).transpose()
    }

    pub fn record(&self, name: &str) -> Result<Self> {
        self.get(name).map(Self::new)
    }

    pub fn items(&self, name: &str) -> Result<Vec<Robj>> {
        Ok(self.get(name)?.as_list().ok_or_else(|| malformed(name))?.values().collect())
    }

    /// Reads every element of a list of records.
    pub fn each<T>(&self, name: &str, read: impl Fn(&Self) -> Result<T>) -> Result<Vec<T>> {
        self.items(name)?.into_iter().map(|item| read(&Self::new(item))).collect()
    }

    pub fn reals(&self, name: &str) -> Result<&'r [f64]> {
        self.get(name)?.as_typed_slice().ok_or_else(|| malformed(name))
    }

    pub fn integers(&self, name: &str) -> Result<&'r [i32]> {
        self.get(name)?.as_typed_slice().ok_or_else(|| malformed(name))
    }

    pub fn bytes(&self, name: &str) -> Result<&'r [u8]> {
        self.get(name)?.as_typed_slice().ok_or_else(|| malformed(name))
    }

    pub fn flags(&self, name: &str) -> Result<Vec<bool>> {
        let field = self.get(name)?;
        Ok(field
            .as_logical_slice()
            .ok_or_else(|| malformed(name))?
            .iter()
            .map(Rbool::is_true)
            .collect())
    }

    /// Reads R's positions, which count from one, as indices that count from zero.
    pub fn indices(&self, name: &str) -> Result<Vec<usize>> {
        Ok(self.integers(name)?.iter().map(|&position| (position - 1) as usize).collect())
    }

    pub fn number(&self, name: &str) -> Result<f64> {
        let field = self.get(name)?;
        field.as_real().or(field.as_integer().map(f64::from)).ok_or_else(|| malformed(name))
    }

    pub fn size(&self, name: &str) -> Result<usize> {
        Ok(self.number(name)? as usize)
    }

    pub fn flag(&self, name: &str) -> Result<bool> {
        self.get(name)?.as_bool().ok_or_else(|| malformed(name))
    }

    /// Reads a string, and returns the option that has it as its label.
    pub fn choice<T: Copy>(&self, name: &str, options: &[(&str, T)]) -> Result<T> {
        let chosen = self.get(name)?.as_str();
        let option = options.iter().find(|(label, _)| Some(*label) == chosen);
        option.map(|(_, option)| *option).ok_or_else(|| malformed(name))
    }

    pub fn seed(&self) -> Result<Seed> {
        Ok(Seed(self.number("seed")? as i64 as u64))
    }

    pub fn amounts(&self, name: &str) -> Result<Amounts<'r>> {
        self.optional(name, Self::reals).map(Amounts)
    }

    pub fn as_codes(&self) -> Result<Codes<'r>> {
        Ok(Codes { codes: self.integers("codes")?, levels: self.size("levels")? })
    }

    pub fn codes(&self, name: &str) -> Result<Codes<'r>> {
        self.record(name)?.as_codes()
    }

    pub fn sparse_rows(&self, name: &str) -> Result<SparseRows> {
        let record = self.record(name)?;
        Ok(SparseRows {
            starts: record.integers("starts")?.iter().map(|&start| start as usize).collect(),
            columns: record.positions("columns")?,
            values: record.reals("values")?.to_vec(),
            width: record.size("width")?,
        })
    }

    pub fn borrowed_rows(&self, name: &str) -> Result<BorrowedRows<'r>> {
        let record = self.record(name)?;
        Ok(BorrowedRows {
            starts: record.integers("starts")?,
            columns: record.integers("columns")?,
            values: record.reals("values")?,
            width: record.size("width")?,
        })
    }

    pub fn unit_rows(&self, name: &str) -> Result<UnitRows> {
        let record = self.record(name)?;
        Ok(UnitRows {
            rows: record.sparse_rows("rows")?,
            pattern: record.positions("class")?,
            scale: record.reals("scale")?.to_vec(),
        })
    }

    fn positions(&self, name: &str) -> Result<Vec<u32>> {
        Ok(self.integers(name)?.iter().map(|&position| (position - 1) as u32).collect())
    }
}
