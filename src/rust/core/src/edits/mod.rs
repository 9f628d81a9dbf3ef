//! Edit rules on categorical variables, in normal form: each edit is a region of failing records.

mod elimination;
mod region;

pub use elimination::MAX_IMPLIED;
pub use region::{Layout, Region};

use crate::{Error, Result};

/// One search may try at most this many regions.
pub const MAX_SEARCH: usize = 100_000;

#[derive(Clone)]
struct Edit {
    failing: Region,
    /// The edit involves these variables, because only some of their levels fail.
    variables: Vec<usize>,
}

#[derive(Clone)]
pub struct Edits {
    layout: Layout,
    edits: Vec<Edit>,
    /// Each variable stands in this column of a record.
    columns: Vec<usize>,
}

enum Progress {
    Valid,
    Impossible,
    /// The first number is an edit that may still fail, and the second a variable that can avoid
    /// it.
    Open(usize, usize),
}

impl Edits {
    /// Reads `count` edits. For each in turn, `failing` has a flag for every level of every
    /// variable.
    pub fn new(levels: &[usize], columns: Vec<usize>, count: usize, failing: &[bool]) -> Self {
        let layout = Layout::new(levels);
        let size: usize = levels.iter().sum();
        let edits = (0..count)
            .map(|edit| Edit::new(&layout, layout.region(&failing[edit * size..])))
            .collect();
        Self { layout, edits, columns }
    }

    pub fn count(&self) -> usize {
        self.edits.len()
    }

    /// Returns the edits in the form that `new` takes.
    pub fn failing(&self) -> Vec<bool> {
        self.edits.iter().flat_map(|edit| self.layout.flags(&edit.failing)).collect()
    }

    /// Returns the values of a record that the edits look at.
    pub fn relevant<'a>(&'a self, record: &'a [u32]) -> impl Iterator<Item = u32> + 'a {
        self.columns.iter().map(|&column| record[column])
    }

    /// Says whether the unknown values of a record can be filled in without failing an edit.
    pub fn is_completable(&self, record: &[u32]) -> Result<bool> {
        Ok(self.search(self.layout.around(self.relevant(record)))?.is_some())
    }

    /// Flags the levels of a column with which a record stays completable. A search finds the same
    /// levels that Fellegi-Holt elimination would leave.
    pub fn completions(&self, record: &[u32], column: usize, levels: usize) -> Result<Vec<bool>> {
        let Some(variable) = self.variable_at(column) else { return Ok(vec![true; levels]) };
        let mut untried = self.layout.around(self.relevant(record));
        self.layout.fill(&mut untried, variable);
        while let Some(valid) = self.search(untried.clone())? {
            self.layout.remove(&mut untried, &valid, variable);
            if self.layout.is_empty(&untried, variable) {
                break;
            }
        }
        Ok((0..levels).map(|level| !self.layout.has(&untried, variable, level)).collect())
    }

    /// Returns a function that takes a complete record, and flags the levels to which its value in
    /// `column` may change without failing an edit.
    pub fn alternatives(&self, column: usize) -> impl Fn(&[u32], &mut [bool]) + Sync + '_ {
        let own = self.variable_at(column).unwrap_or(usize::MAX);
        let concerned: Vec<&Edit> =
            self.edits.iter().filter(|edit| edit.variables.contains(&own)).collect();
        move |record, allowed| {
            allowed.fill(true);
            for edit in &concerned {
                let fails = |&variable: &usize| {
                    variable == own
                        || self.layout.has(
                            &edit.failing,
                            variable,
                            record[self.columns[variable]] as usize,
                        )
                };
                if edit.variables.iter().all(fails) {
                    for (level, allowed) in allowed.iter_mut().enumerate() {
                        *allowed &= !self.layout.has(&edit.failing, own, level);
                    }
                }
            }
        }
    }

    fn variable_at(&self, column: usize) -> Option<usize> {
        self.columns.iter().position(|&own| own == column)
    }

    /// Returns a part of `region` in which no record fails, if there is one.
    fn search(&self, region: Region) -> Result<Option<Region>> {
        let mut pending = vec![region];
        for _ in 0..MAX_SEARCH {
            let Some(mut region) = pending.pop() else { return Ok(None) };
            match self.narrow(&mut region) {
                Progress::Valid => return Ok(Some(region)),
                Progress::Impossible => {}
                Progress::Open(edit, variable) => {
                    let mut outside = region.clone();
                    self.layout.remove(&mut outside, &self.edits[edit].failing, variable);
                    self.layout.remove(&mut region, &outside, variable);
                    pending.extend([region, outside]);
                }
            }
        }
        Err(Error::HardEdits)
    }

    /// Shrinks `region` wherever only one variable can still avoid an edit. If edits remain that
    /// may fail, it returns the one that the fewest variables can avoid.
    fn narrow(&self, region: &mut Region) -> Progress {
        loop {
            let (mut progress, mut fewest, mut narrowed) = (Progress::Valid, usize::MAX, false);
            for (index, Edit { failing, variables }) in self.edits.iter().enumerate() {
                if !variables.iter().all(|&variable| self.layout.meets(region, failing, variable)) {
                    continue;
                }
                let mut escapes = variables
                    .iter()
                    .filter(|&&variable| !self.layout.is_within(region, failing, variable));
                let Some(&variable) = escapes.next() else { return Progress::Impossible };
                match escapes.count() {
                    0 => {
                        self.layout.remove(region, failing, variable);
                        narrowed = true;
                    }
                    others if others < fewest => {
                        (progress, fewest) = (Progress::Open(index, variable), others)
                    }
                    _ => {}
                }
            }
            if !narrowed {
                return progress;
            }
        }
    }
}

impl Edit {
    fn new(layout: &Layout, failing: Region) -> Self {
        let variables = (0..layout.variables())
            .filter(|&variable| !layout.is_full(&failing, variable))
            .collect();
        Self { failing, variables }
    }
}

#[cfg(test)]
mod tests {
    use rand::RngExt;

    use super::*;
    use crate::Monitor;
    use crate::patterns::UNKNOWN;
    use crate::random::{Purpose, Seed};

    const LEVELS: [usize; 4] = [2, 3, 4, 3];

    fn all_records() -> impl Iterator<Item = [u32; 4]> {
        (0..72).map(|n| [n % 2, n / 2 % 3, n / 6 % 4, n / 24])
    }

    fn passes(failing: &[bool], record: [u32; 4]) -> bool {
        let hit = |edit: &[bool]| {
            [0, 2, 5, 9].iter().zip(record).all(|(start, value)| edit[start + value as usize])
        };
        !failing.chunks(12).any(hit)
    }

    #[test]
    fn allowed_values_and_implied_edits_equal_brute_force() {
        let mut stream = Seed(1).stream(Purpose::Resample, 0);
        for _ in 0..300 {
            let count = stream.random_range(1..14);
            let failing: Vec<bool> = (0..12 * count).map(|_| stream.random_bool(0.7)).collect();
            let edits = Edits::new(&LEVELS, vec![0, 1, 2, 3], count, &failing);
            let valid: Vec<_> = all_records().filter(|&record| passes(&failing, record)).collect();
            let implied = edits.eliminate(&[2, 1], &Monitor::default()).unwrap().failing();
            for record in all_records() {
                let fits = |other: &&[u32; 4]| other[0] == record[0] && other[3] == record[3];
                let open = [record[0], UNKNOWN, UNKNOWN, record[3]];
                let expected: Vec<bool> = (0..4)
                    .map(|level| valid.iter().filter(fits).any(|other| other[2] == level))
                    .collect();
                assert_eq!(edits.completions(&open, 2, 4).unwrap(), expected);
                assert_eq!(edits.is_completable(&open).unwrap(), expected.contains(&true));
                assert_eq!(passes(&implied, record), expected.contains(&true));
            }
            for &record in &valid {
                let mut allowed = [false; 4];
                edits.alternatives(2)(&record, &mut allowed);
                assert_eq!(edits.completions(&record, 2, 4).unwrap(), allowed);
            }
        }
    }
}
