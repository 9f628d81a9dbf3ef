//! The cells of several cross-classifications of the same variables.

use std::ops::Range;

use super::Codes;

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

    /// Finds for each margin the last later one that has all its variables, if there is any. Where
    /// margins are sorted by their number of variables, that one has no wider margin itself.
    pub fn widest(&self) -> Vec<Option<usize>> {
        let has = |margin: &Margin, variable| margin.strides.iter().any(|own| own.0 == variable);
        let find = |(index, margin): (usize, &Margin)| {
            let holds =
                |&other: &usize| margin.strides.iter().all(|own| has(&self.margins[other], own.0));
            (index + 1..self.count()).rev().find(holds)
        };
        self.margins.iter().enumerate().map(find).collect()
    }

    /// Lists a row's cell in each margin.
    #[inline]
    pub fn cells_of(&self, row: usize) -> impl Iterator<Item = usize> {
        self.margins.iter().map(move |margin| {
            let offsets =
                margin.strides.iter().map(|&(v, stride)| self.variables[v].at(row) * stride);
            margin.cells.start + offsets.sum::<usize>()
        })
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
        assert_eq!(margins.widest(), [Some(2), Some(2), None]);
        let cells: Vec<Vec<usize>> = (0..3).map(|row| margins.cells_of(row).collect()).collect();
        assert_eq!(cells, [[0, 3, 8], [0, 1, 5], [0, 3, 9]]);
    }
}
