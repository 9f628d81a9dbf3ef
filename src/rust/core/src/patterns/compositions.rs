//! What groups such as households are made of.
//!
//! Each member has a *type*, which is its combination of the variables that differ within groups. A
//! group's *composition* says how many members of each type it has.

use std::cmp::Reverse;
use std::collections::HashMap;

use rayon::prelude::*;

use super::Codes;
use crate::sparse::SparseRows;

pub struct Compositions {
    /// Each group has the code of its composition.
    pub codes: Vec<i32>,
    /// Each composition has a row, with its number of members of every type.
    pub counts: SparseRows,
}

impl Compositions {
    /// Each member has a `group` and a type. The compositions are numbered by their sizes and then by
    /// their types, so the order of the members does not matter.
    pub fn new(group: Codes, types: Codes) -> Self {
        let members = group.members();
        let mut listed: Vec<u32> = (0..group.levels)
            .flat_map(|own| members.of(own))
            .map(|member| types.at(member) as u32)
            .collect();
        let (mut rest, mut seen) = (&mut listed[..], HashMap::new());
        let mut codes = Vec::with_capacity(group.levels);
        for own in 0..group.levels {
            let (own_types, later) = rest.split_at_mut(members.of(own).len());
            own_types.sort_unstable();
            let next = seen.len() as i32;
            codes.push(*seen.entry(&*own_types).or_insert(next));
            rest = later;
        }

        let mut distinct: Vec<(&[u32], i32)> = seen.into_iter().collect();
        distinct.par_sort_unstable_by_key(|&(own, _)| (Reverse(own.len()), own));
        let (mut counts, mut final_code) = (SparseRows::new(types.levels), vec![0; distinct.len()]);
        for (code, (own, first_code)) in (1..).zip(distinct) {
            counts
                .push_row(own.chunk_by(u32::eq).map(|same| (same[0] as usize, same.len() as f64)));
            final_code[first_code as usize] = code;
        }
        codes.iter_mut().for_each(|code| *code = final_code[*code as usize]);
        Self { codes, counts }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::codes;

    #[test]
    fn groups_with_the_same_members_in_any_order_share_a_composition() {
        let found =
            Compositions::new(codes(&[1, 2, 3, 2, 4, 3, 4, 4]), codes(&[2, 1, 3, 3, 2, 1, 1, 2]));
        assert_eq!(found.codes, [3, 2, 2, 1]);
        let counts = [1.0, 2.0, 0.0, 1.0, 0.0, 1.0, 0.0, 1.0, 0.0];
        assert_eq!(found.counts, SparseRows::from_dense(&counts, 3));
    }
}
