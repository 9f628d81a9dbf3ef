//! The cells of several cross-classifications of the same variables.

use std::ops::Range;

use super::Codes;
use crate::lanes::vectorized;

/// A margin is the full grid of some variables, the first of which changes fastest. The cells of
/// all margins are numbered one margin after another.
pub struct Margins<'a> {
    variables: Vec<Codes<'a>>,
    margins: Vec<Margin>,
}

struct Margin {
    cells: Range<usize>,
    /// Each of the margin's variables comes with the distance between its successive levels.
    strides: Vec<(usize, usize)>,
}

impl<'a> Margins<'a> {
    pub const NONE: Self = Self { variables: Vec::new(), margins: Vec::new() };

    /// Each of the `subsets` lists the variables of one margin.
    pub fn new(variables: Vec<Codes<'a>>, subsets: &[Vec<usize>]) -> Self {
        let mut first = 0;
        let margin = |subset: &Vec<usize>| {
            let (mut strides, mut size) = (Vec::new(), 1);
            for &variable in subset {
                strides.push((variable, size));
                size *= variables[variable].levels;
            }
            first += size;
            Margin { cells: first - size..first, strides }
        };
        Self { margins: subsets.iter().map(margin).collect(), variables }
    }

    pub fn count(&self) -> usize {
        self.margins.len()
    }

    pub fn cells(&self) -> usize {
        self.margins.last().map_or(0, |margin| margin.cells.end)
    }

    /// Lists the cells of each margin.
    pub fn ranges(&self) -> impl Iterator<Item = Range<usize>> {
        self.margins.iter().map(|margin| margin.cells.clone())
    }

    pub fn variables(&self) -> &[Codes<'a>] {
        &self.variables
    }

    /// Lists the variables of a margin.
    pub fn variables_of(&self, margin: usize) -> impl Iterator<Item = usize> {
        self.margins[margin].strides.iter().map(|own| own.0)
    }

    /// Finds the later margin with the fewest cells that has all variables of this one.
    pub fn smallest_wider(&self, margin: usize) -> Option<usize> {
        let holds = |&other: &usize| {
            self.variables_of(margin).all(|own| self.variables_of(other).any(|v| v == own))
        };
        (margin + 1..self.count())
            .filter(holds)
            .min_by_key(|&other| self.margins[other].cells.len())
    }

    /// Returns for each cell of a `wider` margin the cell of `margin` in which it lies.
    pub fn enclosing(&self, wider: usize, margin: usize) -> Vec<u32> {
        let Margin { cells, strides } = &self.margins[margin];
        let mut enclosing = vec![cells.start as u32];
        for variable in self.variables_of(wider) {
            let stride = strides.iter().find(|own| own.0 == variable).map_or(0, |own| own.1);
            let shifted =
                |level: usize| enclosing.iter().map(move |cell| cell + (level * stride) as u32);
            enclosing = (0..self.variables[variable].levels).flat_map(shifted).collect();
        }
        enclosing
    }

    /// Overwrites `cells` with the cell of some successive `rows` in every margin, row after row. There
    /// must be at least one row.
    #[inline(always)]
    pub fn fill_cells(&self, rows: Range<usize>, cells: &mut [u32]) {
        self.fill_from(|variable| &self.variables[variable].codes[rows.clone()], cells);
    }

    /// Does the same for scattered rows.
    pub fn fill_scattered(&self, rows: &[usize], cells: &mut [u32]) {
        let gathered = |variable: &Codes| rows.iter().map(|&row| variable.codes[row]).collect();
        let codes: Vec<Vec<i32>> = self.variables.iter().map(gathered).collect();
        vectorized(
            #[inline(always)]
            || self.fill_from(|variable| &codes[variable], cells),
        );
    }

    #[inline(always)]
    fn fill_from<'c>(&self, codes: impl Fn(usize) -> &'c [i32], cells: &mut [u32]) {
        // In sorted rows most variables do not change, and those need no loop.
        let mut is_constant = Vec::new();
        for codes in (0..self.variables.len()).map(&codes) {
            let mut differences = 0;
            for code in codes {
                differences |= code ^ codes[0];
            }
            is_constant.push(differences == 0);
        }
        let mut own = vec![0; cells.len() / self.count().max(1)];
        for (number, margin) in self.margins.iter().enumerate() {
            let constant = margin.strides.iter().filter(|own| is_constant[own.0]);
            let first: usize =
                constant.map(|&(v, stride)| (codes(v)[0] - 1) as usize * stride).sum();
            own.fill((margin.cells.start + first) as u32);
            for &(variable, stride) in margin.strides.iter().filter(|own| !is_constant[own.0]) {
                for (cell, &code) in own.iter_mut().zip(codes(variable)) {
                    *cell += (code - 1) as u32 * stride as u32;
                }
            }
            for (row, &cell) in cells.chunks_exact_mut(self.count()).zip(&own) {
                row[number] = cell;
            }
        }
    }

    /// Returns a row's cell in one margin.
    #[inline]
    pub fn cell(&self, margin: usize, row: usize) -> usize {
        self.cell_at(margin, |_| row)
    }

    /// Does the same where each variable is read in a `row` of its own.
    #[inline]
    pub fn cell_at(&self, margin: usize, row: impl Fn(usize) -> usize) -> usize {
        let Margin { cells, strides } = &self.margins[margin];
        let offset = |&(v, stride): &(usize, usize)| self.variables[v].at(row(v)) * stride;
        cells.start + strides.iter().map(offset).sum::<usize>()
    }

    pub fn first_cell(&self, margin: usize) -> usize {
        self.margins[margin].cells.start
    }

    /// Lists a row's cell in each margin.
    #[inline]
    pub fn cells_of(&self, row: usize) -> impl Iterator<Item = usize> {
        (0..self.count()).map(move |margin| self.cell(margin, row))
    }

    /// Reads scattered rows into the cache.
    pub fn preload(&self, rows: impl Iterator<Item = usize> + Clone) {
        self.variables.iter().for_each(|variable| variable.preload(rows.clone()));
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::codes;

    #[test]
    fn cells_are_numbered_margin_after_margin() {
        let variables = vec![codes(&[1, 2, 2]), codes(&[3, 1, 3])];
        let margins = Margins::new(variables, &[vec![], vec![1], vec![0, 1]]);
        assert_eq!(margins.ranges().collect::<Vec<_>>(), [0..1, 1..4, 4..10]);
        assert_eq!(
            [0, 1, 2].map(|margin| margins.smallest_wider(margin)),
            [Some(1), Some(2), None]
        );
        assert_eq!(margins.enclosing(2, 1), [1, 1, 2, 2, 3, 3]);
        let cells: Vec<Vec<usize>> = (0..3).map(|row| margins.cells_of(row).collect()).collect();
        assert_eq!(cells, [[0, 3, 8], [0, 1, 5], [0, 3, 9]]);
    }
}
