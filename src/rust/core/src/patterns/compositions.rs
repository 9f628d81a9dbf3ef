//! What groups such as households are made of.
//!
//! Each member has a *type*, which is its combination of the variables that differ within groups. A
//! group's *composition* says how many members of each type it has.

use super::Codes;
use super::sorting::{Keyed, sorted_by_key};
use crate::sparse::SparseRows;

pub struct Compositions {
    /// Each group has the code of its composition.
    pub codes: Vec<i32>,
    /// Each composition has a row, with its number of members of every type.
    pub counts: SparseRows,
}

impl Compositions {
    /// Each member has a `group` and a type. The compositions are numbered in the order of their sorted
    /// types, so the order of the members does not matter.
    pub fn new(group: Codes, types: Codes) -> Self {
        let members = group.members();
        let (mut listed, mut starts) = (Vec::with_capacity(group.rows()), vec![0]);
        for own in 0..group.levels {
            listed.extend(members.of(own).map(|member| types.codes[member] as u32));
            listed[starts[own]..].sort_unstable();
            starts.push(listed.len());
        }
        let types_of = |own: u32| &listed[starts[own as usize]..starts[own as usize + 1]];

        // A group's key holds as many of its types as fit, which settles all but the largest groups.
        let bits = types.levels.max(1).ilog2() + 1;
        let shifts = || (0..=64 - bits).rev().step_by(bits as usize);
        let key = |own: usize| {
            types_of(own as u32).iter().zip(shifts()).map(|(&x, shift)| u64::from(x) << shift).sum()
        };
        let keys: Vec<u64> = (0..group.levels).map(key).collect();
        let mut found =
            Self { codes: vec![0; group.levels], counts: SparseRows::new(types.levels) };
        for run in sorted_by_key(keys.len(), |own| keys[own]).chunk_by_mut(|a, b| a.key == b.key) {
            let is_settled = types_of(run[0].row).len() < (64 / bits) as usize;
            if !is_settled {
                run.sort_unstable_by_key(|own| types_of(own.row));
            }
            let is_same = |a: &Keyed, b: &Keyed| is_settled || types_of(a.row) == types_of(b.row);
            for same in run.chunk_by(is_same) {
                let by_type = types_of(same[0].row).chunk_by(u32::eq);
                found.counts.push_row(by_type.map(|own| (own[0] as usize - 1, own.len() as f64)));
                let code = found.counts.height() as i32;
                same.iter().for_each(|own| found.codes[own.row as usize] = code);
            }
        }
        found
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use rand::RngExt;
    use rand::seq::SliceRandom;

    use super::*;
    use crate::testing::stream;

    #[test]
    fn compositions_are_the_sorted_distinct_lists_of_types() {
        let mut stream = stream(1);
        // With many levels, a key has room for three members only.
        for levels in [3, 1 << 20] {
            let group = |_| {
                let mut own: Vec<i32> =
                    (0..stream.random_range(1..7)).map(|_| stream.random_range(1..=3)).collect();
                own.sort_unstable();
                own
            };
            let groups: Vec<Vec<i32>> = (0..500).map(group).collect();
            let mut members: Vec<(i32, i32)> = (1..)
                .zip(&groups)
                .flat_map(|(group, own)| own.iter().map(move |&x| (group, x)))
                .collect();
            members.shuffle(&mut stream);
            let (group, types): (Vec<i32>, Vec<i32>) = members.into_iter().unzip();
            let found = Compositions::new(
                Codes { codes: &group, levels: 500 },
                Codes { codes: &types, levels },
            );

            let distinct = Vec::from_iter(BTreeSet::from_iter(&groups));
            assert_eq!(found.counts.height(), distinct.len());
            for (own, &code) in groups.iter().zip(&found.codes) {
                assert_eq!(distinct[code as usize - 1], own);
                let counts = found.counts.row(code as usize - 1).entries();
                let listed = counts.flat_map(|(x, count)| vec![x as i32 + 1; count as usize]);
                assert_eq!(&listed.collect::<Vec<_>>(), own);
            }
        }
    }
}
