//! Results on their way to R. They are plain Rust data until the boundary converts them.

use extendr_api::prelude::*;
use vcensus_core::patterns::MISSING;
use vcensus_core::sparse::{SparseRows, UnitRows};

pub enum Value {
    Null,
    Bytes(Vec<u8>),
    Flags(Vec<bool>),
    Integers(Vec<i32>),
    Reals(Vec<f64>),
    Text(String),
    List(Vec<Value>),
    Fields(Vec<(&'static str, Value)>),
}

/// `fields! { name: value, ... }` builds a named list.
macro_rules! fields {
    ($($name:ident: $value:expr),* $(,)?) => {
        $crate::value::Value::Fields(vec![$((stringify!($name), $value.into())),*])
    };
}
pub(crate) use fields;

impl Value {
    /// Turns indices that count from zero into R's positions, which count from one.
    pub fn positions<T: TryInto<i32>>(indices: impl IntoIterator<Item = T>) -> Self {
        let position = |index: T| index.try_into().map_or(MISSING, |index| index + 1);
        Self::Integers(indices.into_iter().map(position).collect())
    }

    pub fn list<T: Into<Self>>(items: impl IntoIterator<Item = T>) -> Self {
        Self::List(items.into_iter().map(Into::into).collect())
    }

    pub fn into_r(self) -> Robj {
        match self {
            Self::Null => ().into(),
            Self::Bytes(bytes) => Raw::from_bytes(&bytes).into(),
            Self::Flags(values) => values.into(),
            Self::Integers(values) => values.into(),
            Self::Reals(values) => values.into(),
            Self::Text(text) => text.into(),
            Self::List(items) => {
                List::from_values(items.into_iter().map(Self::into_r).collect::<Vec<_>>()).into()
            }
            Self::Fields(fields) => {
                let pairs: Vec<_> =
                    fields.into_iter().map(|(name, value)| (name, value.into_r())).collect();
                List::from_pairs(pairs).into()
            }
        }
    }
}

impl From<Vec<bool>> for Value {
    fn from(values: Vec<bool>) -> Self {
        Self::Flags(values)
    }
}

impl From<Vec<i32>> for Value {
    fn from(values: Vec<i32>) -> Self {
        Self::Integers(values)
    }
}

impl From<Vec<f64>> for Value {
    fn from(values: Vec<f64>) -> Self {
        Self::Reals(values)
    }
}

impl From<f64> for Value {
    fn from(value: f64) -> Self {
        Self::Reals(vec![value])
    }
}

impl From<String> for Value {
    fn from(text: String) -> Self {
        Self::Text(text)
    }
}

impl<T: Into<Value>> From<Option<T>> for Value {
    fn from(value: Option<T>) -> Self {
        value.map_or(Self::Null, Into::into)
    }
}

impl From<SparseRows> for Value {
    fn from(rows: SparseRows) -> Self {
        fields! {
            starts: rows.starts.iter().map(|&start| start as i32).collect::<Vec<_>>(),
            columns: Self::positions(rows.columns),
            values: rows.values,
            width: rows.width as f64,
        }
    }
}

impl From<UnitRows> for Value {
    fn from(units: UnitRows) -> Self {
        fields! { rows: units.rows, class: Self::positions(units.pattern), scale: units.scale }
    }
}
