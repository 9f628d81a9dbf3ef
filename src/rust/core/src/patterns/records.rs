//! Coded variables, stored record after record.

use super::Codes;

/// A record holds this value for a variable that is not known.
pub const UNKNOWN: u32 = u32::MAX;

/// The values in a record are levels, counted from zero.
pub struct Records {
    values: Vec<u32>,
    width: usize,
    count: usize,
}

impl Records {
    pub fn new(columns: &[Codes], count: usize) -> Self {
        let record = |row| {
            columns.iter().map(move |column| column.get(row).map_or(UNKNOWN, |level| level as u32))
        };
        Self { values: (0..count).flat_map(record).collect(), width: columns.len(), count }
    }

    pub fn count(&self) -> usize {
        self.count
    }

    #[inline]
    pub fn row(&self, row: usize) -> &[u32] {
        &self.values[row * self.width..][..self.width]
    }

    #[inline]
    pub fn row_mut(&mut self, row: usize) -> &mut [u32] {
        &mut self.values[row * self.width..][..self.width]
    }

    pub fn rows(&self) -> impl Iterator<Item = &[u32]> {
        (0..self.count).map(|row| self.row(row))
    }

    pub fn column(&self, column: usize) -> impl Iterator<Item = u32> {
        self.rows().map(move |record| record[column])
    }

    pub fn select(&self, rows: &[usize]) -> Self {
        let values = rows.iter().flat_map(|&row| self.row(row)).copied().collect();
        Self { values, width: self.width, count: rows.len() }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::patterns::MISSING;
    use crate::testing::codes;

    #[test]
    fn columns_become_rows_of_levels_from_zero() {
        let mut records = Records::new(&[codes(&[1, MISSING, 3]), codes(&[2, 1, 1])], 3);
        assert!(records.rows().eq([[0, 1], [UNKNOWN, 0], [2, 0]]));
        records.row_mut(2)[1] = 5;
        assert!(records.select(&[2, 0, 2]).column(1).eq([5, 1, 5]));
        assert_eq!(Records::new(&[], 2).rows().count(), 2);
    }
}
