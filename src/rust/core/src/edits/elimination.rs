//! Fellegi-Holt elimination.

use std::cmp::Reverse;

use super::{Edit, Edits, Region};
use crate::{Error, Monitor, Result};

/// An elimination may hold at most this many edits at any point.
pub const MAX_IMPLIED: usize = 5_000;
/// At most this many pairs of edits may be combined for one level.
const MAX_PAIRS: usize = 1_000_000;

impl Edits {
    /// Returns the edits that the other variables must pass for `variables` to have valid values.
    /// None of those edits follows from the rest.
    pub fn eliminate(&self, variables: &[usize], monitor: &Monitor) -> Result<Self> {
        let possible = |region: &&Region| {
            (0..self.layout.variables()).all(|each| !self.layout.is_empty(region, each))
        };
        let mut regions = maximal(
            self.edits.iter().map(|edit| &edit.failing).filter(possible).cloned().collect(),
        )?;
        let mut left = variables.to_vec();
        while !left.is_empty() {
            let involved = |&variable: &usize| {
                regions.iter().filter(|region| !self.layout.is_full(region, variable)).count()
            };
            left.sort_by_cached_key(involved);
            regions = self.without_variable(regions, left.remove(0), monitor)?;
        }
        let edits = regions.into_iter().map(|region| Edit::new(&self.layout, region)).collect();
        Self { edits, ..self.clone() }.without_redundancy(monitor)
    }

    /// Eliminates one variable, level by level. A region that lacks the level is joined with each
    /// original region that has it, so the regions left at the end fail whatever the variable's
    /// value.
    fn without_variable(
        &self,
        regions: Vec<Region>,
        variable: usize,
        monitor: &Monitor,
    ) -> Result<Vec<Region>> {
        let originals = regions.clone();
        let mut regions = regions;
        for level in 0..self.layout.levels(variable) {
            monitor.check()?;
            let has_level = |region: &Region| self.layout.has(region, variable, level);
            let (mut kept, lacking): (Vec<_>, Vec<_>) = regions.into_iter().partition(has_level);
            let partners: Vec<_> = originals
                .iter()
                .filter(|region| has_level(region) && !self.layout.is_full(region, variable))
                .collect();
            if lacking.len() * partners.len() > MAX_PAIRS {
                return Err(Error::TooManyEdits);
            }
            for region in &lacking {
                kept.extend(
                    partners
                        .iter()
                        .filter_map(|partner| self.layout.resolve(region, partner, variable)),
                );
            }
            regions = maximal(kept)?;
        }
        Ok(regions)
    }

    /// Drops, from the narrowest up, each edit whose records all fail some other edit.
    fn without_redundancy(mut self, monitor: &Monitor) -> Result<Self> {
        for index in (0..self.edits.len()).rev() {
            monitor.check()?;
            let edit = self.edits.remove(index);
            if self.search(edit.failing.clone())?.is_some() {
                self.edits.insert(index, edit);
            }
        }
        Ok(self)
    }
}

/// Keeps the regions that lie within no other, and puts the widest first.
fn maximal(mut regions: Vec<Region>) -> Result<Vec<Region>> {
    regions.sort_by_cached_key(|region| Reverse(region.extent()));
    let mut kept: Vec<Region> = Vec::new();
    for region in regions {
        if !kept.iter().any(|wider| region.is_within(wider)) {
            kept.push(region);
        }
        if kept.len() > MAX_IMPLIED {
            return Err(Error::TooManyEdits);
        }
    }
    Ok(kept)
}
