//! Links two files by ids, which are compared by value whatever their type.

use rayon::prelude::*;

use super::MISSING;
use super::sorting::{Keyed, sorted_by_key};

/// From this size on, a double no longer holds every whole number.
const INEXACT: f64 = 9_007_199_254_740_992.0;

pub enum IdColumn<'a> {
    Whole(&'a [i32]),
    Real(&'a [f64]),
    /// The bits of these doubles are 64-bit integers, of which the smallest stands for a missing
    /// id.
    Wide(&'a [f64]),
    /// An empty text is a missing id.
    Text(Vec<&'a str>),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Id<'a> {
    Missing,
    /// The id is a double so large that it may have lost digits.
    Inexact,
    Number(i64),
    Fraction(u64),
    Text(&'a str),
}

impl<'a> Id<'a> {
    #[inline]
    fn from_whole(value: i32) -> Self {
        if value == MISSING { Self::Missing } else { Self::Number(value.into()) }
    }

    #[inline]
    fn from_real(value: f64) -> Self {
        if !value.is_finite() {
            Self::Missing
        } else if value.abs() >= INEXACT {
            Self::Inexact
        } else if value as i64 as f64 == value {
            Self::Number(value as i64)
        } else {
            Self::Fraction(value.to_bits())
        }
    }

    /// Text counts as a number only if it is how a number gets printed: `100000`, `1e+05` and
    /// `2.5` are numbers, `007` and `2.50` are not.
    fn from_text(text: &'a str) -> Self {
        let digits = text.strip_prefix('-').unwrap_or(text).as_bytes();
        match digits {
            [] if text.is_empty() => return Self::Missing,
            [b'0'] | [b'0', b'.', ..] | [b'1'..=b'9', ..] => {}
            _ => return Self::Text(text),
        }
        if let Ok(number) = text.parse() {
            return Self::Number(number);
        }
        let printed = match text.split_once('e') {
            Some((mantissa, exponent)) => {
                mantissa.find('.').unwrap_or(mantissa.len()) == 1 && exponent.len() <= 3
            }
            None => digits.len() <= 16 && !text.ends_with(['0', '.']),
        };
        match text.parse().map(Self::from_real) {
            Ok(id @ (Self::Number(_) | Self::Fraction(_))) if printed => id,
            _ => Self::Text(text),
        }
    }

    #[inline]
    fn key(self) -> u64 {
        match self {
            Self::Missing | Self::Inexact => 0,
            Self::Number(number) => number as u64 ^ 1 << 63,
            Self::Fraction(bits) => bits,
            Self::Text(text) => text.bytes().fold(1, |key, byte| mix(key, byte.into())),
        }
    }
}

/// Ranks decide the random draws, so this hash must stay the same between releases.
#[inline]
fn mix(key: u64, more: u64) -> u64 {
    (key.rotate_left(29) ^ more).wrapping_mul(0x9e37_79b9_7f4a_7c15)
}

impl<'a> IdColumn<'a> {
    #[inline]
    fn at(&self, row: usize) -> Id<'a> {
        match self {
            Self::Whole(ids) => Id::from_whole(ids[row]),
            Self::Real(ids) => Id::from_real(ids[row]),
            Self::Wide(ids) if ids[row].to_bits() as i64 == i64::MIN => Id::Missing,
            Self::Wide(ids) => Id::Number(ids[row].to_bits() as i64),
            Self::Text(ids) => Id::from_text(ids[row]),
        }
    }

    fn rows(&self) -> usize {
        match self {
            Self::Whole(ids) => ids.len(),
            Self::Real(ids) | Self::Wide(ids) => ids.len(),
            Self::Text(ids) => ids.len(),
        }
    }
}

/// The ids of a file consist of one or more columns.
#[derive(Clone, Copy)]
struct Ids<'a>(&'a [IdColumn<'a>]);

impl<'a> Ids<'a> {
    fn rows(self) -> usize {
        self.0[0].rows()
    }

    fn at(self, row: usize) -> impl Iterator<Item = Id<'a>> {
        self.0.iter().map(move |column| column.at(row))
    }

    #[inline]
    fn key(self, row: usize) -> u64 {
        let first = self.0[0].at(row).key();
        self.0[1..].iter().fold(first, |key, column| mix(mix(key, 0), column.at(row).key()))
    }

    fn sorted(self) -> Vec<Keyed> {
        match self.0 {
            [IdColumn::Whole(ids)] => {
                sorted_by_key(ids.len(), |row| Id::from_whole(ids[row]).key())
            }
            [IdColumn::Real(ids)] => sorted_by_key(ids.len(), |row| Id::from_real(ids[row]).key()),
            _ => {
                let keys: Vec<u64> =
                    (0..self.rows()).into_par_iter().map(|row| self.key(row)).collect();
                sorted_by_key(self.rows(), |row| keys[row])
            }
        }
    }

    fn rows_with(self, fault: Id, sorted: &[Keyed]) -> Vec<u32> {
        if self.0.len() == 1 && sorted.first().is_none_or(|first| first.key != fault.key()) {
            return Vec::new();
        }
        let has_fault = |&row: &u32| self.0.iter().any(|column| column.at(row as usize) == fault);
        (0..self.rows() as u32).into_par_iter().filter(has_fault).collect()
    }
}

/// The faults list the rows whose id cannot be used.
#[derive(Debug, Default, PartialEq)]
pub struct Faults {
    pub missing: Vec<u32>,
    pub inexact: Vec<u32>,
    /// These rows repeat the id of an earlier row.
    pub duplicated: Vec<u32>,
}

pub struct Link {
    /// Each row of the population has this place in an order that depends on the ids alone.
    pub rank: Vec<i32>,
    /// Each row of the sample has the id of this row of the population, if of any.
    pub rows: Vec<Option<u32>>,
    pub population_faults: Faults,
    pub sample_faults: Faults,
}

pub fn link(population: &[IdColumn], sample: &[IdColumn]) -> Link {
    let (population, sample) = (Ids(population), Ids(sample));
    let (listed, population_faults) = sort_and_check(population);
    let (wanted, sample_faults) = sort_and_check(sample);

    let find_rows = || {
        let mut rows = vec![None; sample.rows()];
        let mut position = 0;
        // Nothing is linked if the population repeats an id, because many equal ids would make the
        // search quadratic.
        for unit in wanted.iter().filter(|_| population_faults.duplicated.is_empty()) {
            position += listed[position..].iter().take_while(|entry| entry.key < unit.key).count();
            rows[unit.row as usize] = listed[position..]
                .iter()
                .take_while(|entry| entry.key == unit.key)
                .find(|entry| population.at(entry.row as usize).eq(sample.at(unit.row as usize)))
                .map(|entry| entry.row);
        }
        rows
    };
    let find_ranks = || {
        let mut rank = vec![0; population.rows()];
        for (place, entry) in listed.iter().enumerate() {
            rank[entry.row as usize] = place as i32;
        }
        rank
    };
    let (rows, rank) = rayon::join(find_rows, find_ranks);
    Link { rank, rows, population_faults, sample_faults }
}

fn sort_and_check(ids: Ids) -> (Vec<Keyed>, Faults) {
    let mut sorted = ids.sorted();
    let mut duplicated = Vec::new();
    for tied in sorted.chunk_by_mut(|a, b| a.key == b.key).filter(|tied| tied.len() > 1) {
        let order = |a: &Keyed, b: &Keyed| ids.at(a.row as usize).cmp(ids.at(b.row as usize));
        tied.sort_unstable_by(|a, b| order(a, b).then(a.row.cmp(&b.row)));
        let repeats = tied.windows(2).filter(|pair| order(&pair[0], &pair[1]).is_eq());
        duplicated.extend(repeats.map(|pair| pair[1].row));
    }
    duplicated.sort_unstable();
    let [missing, inexact] = [Id::Missing, Id::Inexact].map(|fault| ids.rows_with(fault, &sorted));
    (sorted, Faults { missing, inexact, duplicated })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ids_match_by_value() {
        let population = [IdColumn::Real(&[1e5, 7.0, 1_234_567_890_123_456.0, 2.5, -3.0])];
        let texts = vec!["1e+05", "007", "1234567890123456", "2.5", "2.50", "-3", "x"];
        let linked = link(&population, &[IdColumn::Text(texts)]);
        assert_eq!(linked.rows, [Some(0), None, Some(2), Some(3), None, Some(4), None]);
        assert_eq!(linked.sample_faults, Faults::default());
    }

    #[test]
    fn faults_name_their_rows() {
        let population = [IdColumn::Real(&[1.0, f64::NAN, 1e17, 1.0, 2.0])];
        let faults = link(&population, &[IdColumn::Whole(&[2])]).population_faults;
        assert_eq!(faults, Faults { missing: vec![1], inexact: vec![2], duplicated: vec![3] });
    }

    #[test]
    fn ranks_follow_the_ids_not_the_rows() {
        let ranks = |names, numbers| {
            let columns = [IdColumn::Text(names), IdColumn::Whole(numbers)];
            link(&columns, &columns).rank
        };
        let forward = ranks(vec!["a", "a", "b", "c"], &[1, 2, 1, 1]);
        let mut backward = ranks(vec!["c", "b", "a", "a"], &[1, 1, 2, 1]);
        backward.reverse();
        assert_eq!(forward, backward);
    }
}
