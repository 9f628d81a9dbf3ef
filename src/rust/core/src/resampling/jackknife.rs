//! The stratified jackknife.

use super::Frame;
use crate::patterns::{Codes, Members};

/// Each replicate deletes a group of PSUs, usually a single one, and raises the weights of the
/// other PSUs in their strata.
pub struct Jackknife<'a> {
    frame: &'a Frame<'a>,
    /// Each PSU belongs to this group. Certainty units have none, and are never deleted.
    group: Codes<'a>,
    members: Members,
    /// Each stratum has this many PSUs that can be deleted.
    sizes: Vec<f64>,
}

impl<'a> Jackknife<'a> {
    pub fn new(frame: &'a Frame<'a>, group: Codes<'a>) -> Self {
        let sizes = frame.stratum.sums(|psu| f64::from(group.get(psu).is_some()));
        Self { frame, group, members: group.members(), sizes }
    }

    /// Overwrites `multipliers` with those of a replicate. Returns whether they could be calibrated.
    pub fn delete(&self, replicate: usize, multipliers: &mut Vec<f64>) -> bool {
        let Frame { psu, stratum, .. } = self.frame;
        let mut left = self.sizes.clone();
        self.members.of(replicate).for_each(|deleted| left[stratum.at(deleted)] -= 1.0);
        // If the replicate empties a stratum, the other strata make up for it, as in the survey
        // package.
        let emptied = left.iter().zip(&self.sizes).any(|(&left, &size)| left == 0.0 && size > 0.0);
        let others =
            if emptied { stratum.levels as f64 / (stratum.levels - 1) as f64 } else { 1.0 };
        let raised: Vec<f64> =
            self.sizes.iter().zip(&left).map(|(size, left)| others * size / left).collect();
        let multiplier = |psu: usize| match self.group.get(psu) {
            None => others,
            Some(group) if group == replicate => 0.0,
            Some(_) => raised[stratum.at(psu)],
        };
        multipliers.clear();
        multipliers.extend((0..psu.rows()).map(|unit| multiplier(psu.at(unit))));
        self.frame.recalibrate(multipliers)
    }
}
