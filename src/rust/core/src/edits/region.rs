//! Regions: a set of levels for every variable, held as bits.

use std::ops::Range;

use crate::patterns::UNKNOWN;

#[derive(Clone, PartialEq)]
pub struct Region(Vec<u64>);

impl Region {
    pub fn is_within(&self, other: &Self) -> bool {
        self.0.iter().zip(&other.0).all(|(own, other)| own & !other == 0)
    }

    /// Counts the levels in the sets of all variables together.
    pub fn extent(&self) -> u32 {
        self.0.iter().map(|word| word.count_ones()).sum()
    }
}

/// The layout says which 64-bit words of a region belong to which variable.
#[derive(Clone)]
pub struct Layout {
    levels: Vec<usize>,
    words: Vec<Range<usize>>,
    everything: Region,
}

impl Layout {
    pub fn new(levels: &[usize]) -> Self {
        let (mut words, mut bits) = (Vec::new(), Vec::new());
        for &count in levels {
            words.push(bits.len()..bits.len() + count.div_ceil(64));
            bits.extend(
                (0..count).step_by(64).map(|first| u64::MAX >> (64 - (count - first).min(64))),
            );
        }
        Self { levels: levels.to_vec(), words, everything: Region(bits) }
    }

    pub fn variables(&self) -> usize {
        self.levels.len()
    }

    pub fn levels(&self, variable: usize) -> usize {
        self.levels[variable]
    }

    /// Lists every pair of a variable and one of its levels, in order.
    fn all_levels(&self) -> impl Iterator<Item = (usize, usize)> + '_ {
        (0..self.variables())
            .flat_map(|variable| (0..self.levels[variable]).map(move |level| (variable, level)))
    }

    pub fn region(&self, flags: &[bool]) -> Region {
        let mut region = Region(vec![0; self.everything.0.len()]);
        for ((variable, level), &flag) in self.all_levels().zip(flags) {
            region.0[self.words[variable].start + level / 64] |= u64::from(flag) << (level % 64);
        }
        region
    }

    pub fn flags<'a>(&'a self, region: &'a Region) -> impl Iterator<Item = bool> + 'a {
        self.all_levels().map(|(variable, level)| self.has(region, variable, level))
    }

    /// Returns the region of all records that agree with the known values.
    pub fn around(&self, values: impl Iterator<Item = u32>) -> Region {
        let mut region = self.everything.clone();
        for (words, value) in self.words.iter().zip(values).filter(|(_, value)| *value != UNKNOWN) {
            region.0[words.clone()].fill(0);
            region.0[words.start + value as usize / 64] = 1 << (value % 64);
        }
        region
    }

    #[inline]
    pub fn has(&self, region: &Region, variable: usize, level: usize) -> bool {
        region.0[self.words[variable].start + level / 64] >> (level % 64) & 1 == 1
    }

    #[inline]
    pub fn meets(&self, region: &Region, other: &Region, variable: usize) -> bool {
        self.words[variable].clone().any(|word| region.0[word] & other.0[word] != 0)
    }

    #[inline]
    pub fn is_within(&self, region: &Region, other: &Region, variable: usize) -> bool {
        self.words[variable].clone().all(|word| region.0[word] & !other.0[word] == 0)
    }

    pub fn is_empty(&self, region: &Region, variable: usize) -> bool {
        !self.meets(region, region, variable)
    }

    pub fn is_full(&self, region: &Region, variable: usize) -> bool {
        self.is_within(&self.everything, region, variable)
    }

    pub fn fill(&self, region: &mut Region, variable: usize) {
        self.words[variable].clone().for_each(|word| region.0[word] = self.everything.0[word]);
    }

    pub fn remove(&self, region: &mut Region, other: &Region, variable: usize) {
        self.words[variable].clone().for_each(|word| region.0[word] &= !other.0[word]);
    }

    /// Takes the union of two regions in one variable and their intersection in the others. Returns
    /// `None` if that intersection is empty.
    pub fn resolve(&self, region: &Region, other: &Region, variable: usize) -> Option<Region> {
        if !(0..self.variables()).all(|each| each == variable || self.meets(region, other, each)) {
            return None;
        }
        let mut result =
            Region(region.0.iter().zip(&other.0).map(|(own, other)| own & other).collect());
        self.words[variable]
            .clone()
            .for_each(|word| result.0[word] = region.0[word] | other.0[word]);
        Some(result)
    }
}
