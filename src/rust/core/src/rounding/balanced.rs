//! Random rounding that keeps many overlapping totals near their expectations, in linear time.
//!
//! A row's expected counts are first rounded at random to multiples of 2^-BITS. Then their bits are
//! cleared from the lowest up. The counts have a whole sum, so an even number of them have the bit
//! set: half of those go up by its worth and half go down. The half goes up whose cells have so far
//! gained least at that bit.
//!
//! Each bit has its own running surpluses, which start at zero, and ties are broken at random.
//! Reversing every move at a bit therefore gives an equally likely run. So each move has mean zero,
//! and every row keeps its expected counts exactly.

use rand::RngExt;

use crate::random::Stream;

/// With this many bits, any count below 2^53 fits in 64.
const BITS: usize = 11;
const SCALE: f64 = (1 << BITS) as f64;

/// Surpluses are added this many at a time, in one register.
const LANES: usize = 8;
type Lanes = [i16; LANES];

pub struct Balancer {
    /// A row lies in one cell of each margin, whose surplus counts with this weight.
    weights: Vec<i16>,
    /// Each cell has, for every bit and category, the number of moves up less those down.
    surpluses: Vec<Lanes>,
    /// These are the weighted surpluses of the current row's cells added up, and then its moves.
    own: Vec<Lanes>,
    /// The current row's counts are held in units of 2^-BITS.
    fractions: Vec<u64>,
    /// The categories that have the current bit set are ranked by these keys.
    keys: Vec<i32>,
}

impl Balancer {
    pub fn new(cells: usize, weights: Vec<i16>, categories: usize) -> Self {
        let width = (BITS * categories).div_ceil(LANES);
        Self {
            weights,
            surpluses: vec![[0; LANES]; cells * width],
            own: vec![[0; LANES]; width],
            fractions: vec![0; categories],
            keys: vec![i32::MAX; categories.max(LANES)],
        }
    }

    /// Spreads `size` units, which lie in the given `cells`, over the categories.
    pub fn round(
        &mut self,
        cells: &[u32],
        size: f64,
        probabilities: &[f64],
        stream: &mut Stream,
    ) -> impl Iterator<Item = u64> {
        let width = self.own.len();
        self.own.fill([0; LANES]);
        for (&cell, &weight) in cells.iter().zip(&self.weights) {
            add_wrapping(&mut self.own, weight, &self.surpluses[cell as usize * width..][..width]);
        }
        self.set_fractions(size, probabilities, stream.random());
        (0..BITS).for_each(|bit| self.clear_bit(bit, stream.random()));
        for &cell in cells {
            add_wrapping(&mut self.surpluses[cell as usize * width..][..width], 1, &self.own);
        }
        self.fractions.iter().map(|fraction| fraction >> BITS)
    }

    /// Rounds the cumulative expected counts down after adding one uniform `shift` to all.
    fn set_fractions(&mut self, size: f64, probabilities: &[f64], shift: f64) {
        let total = (size * SCALE) as u64;
        let last = probabilities.iter().rposition(|&p| p > 0.0).unwrap_or(0);
        let (mut cumulative, mut before) = (0.0, 0);
        for (category, (fraction, p)) in self.fractions.iter_mut().zip(probabilities).enumerate() {
            cumulative += p;
            let rounded = (cumulative * size * SCALE + shift) as u64;
            let through = if category >= last { total } else { rounded.min(total) };
            *fraction = through - std::mem::replace(&mut before, through);
        }
    }

    /// Ties are broken by the categories' numbers with some bits flipped by `mask`. The opposite
    /// mask is as likely, and gives the opposite order. The loops have no branch on the data.
    fn clear_bit(&mut self, bit: usize, mask: u16) {
        let categories = self.fractions.len();
        let own = &mut self.own.as_flattened_mut()[bit * categories..][..categories];
        let mut set = 0;
        for (category, ((key, surplus), fraction)) in
            self.keys.iter_mut().zip(&*own).zip(&self.fractions).enumerate()
        {
            let unset = (fraction >> bit & 1) as i32 - 1;
            *key = (i32::from(*surplus) << 16 | i32::from(category as u16 ^ mask)) & !unset
                | i32::MAX & unset;
            set += (1 + unset) as usize;
        }
        let first_down = key_of_rank(&self.keys, set / 2);
        for ((step, key), fraction) in own.iter_mut().zip(&self.keys).zip(&mut self.fractions) {
            *step = (2 * i16::from(*key < first_down) - 1) * (*fraction >> bit & 1) as i16;
            *fraction = fraction.wrapping_add_signed(i64::from(*step) << bit);
        }
    }
}

/// Returns the key that has exactly `rank` smaller ones.
#[inline]
fn key_of_rank(keys: &[i32], rank: usize) -> i32 {
    let Ok(keys) = <[i32; LANES]>::try_from(keys) else {
        return *keys.to_vec().select_nth_unstable(rank).1;
    };
    let mut ranks = [0; LANES];
    for other in keys {
        ranks = std::array::from_fn(|lane| ranks[lane] + i32::from(other < keys[lane]));
    }
    (0..LANES).fold(0, |found, lane| found | keys[lane] & -i32::from(ranks[lane] == rank as i32))
}

#[inline]
fn add_wrapping(target: &mut [Lanes], factor: i16, source: &[Lanes]) {
    for (sums, terms) in target.iter_mut().zip(source) {
        *sums =
            std::array::from_fn(|lane| sums[lane].wrapping_add(terms[lane].wrapping_mul(factor)));
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{assert_binomial, normalised, stream};

    /// The rows lie in the cells of two crossing classifications, and cannot have category 1.
    fn rows(count: usize) -> Vec<([u32; 2], Vec<f64>)> {
        let mut stream = stream(1);
        let row = |_| {
            let weights = [1.0, 0.0, 0.05, 3.0, 1.0].map(|weight| weight * stream.random::<f64>());
            ([stream.random_range(0..4), stream.random_range(4..11)], normalised(&weights))
        };
        (0..count).map(row).collect()
    }

    #[test]
    fn every_row_keeps_its_probabilities() {
        let (rows, runs) = (rows(30), 20_000);
        let mut drawn = vec![0.0; 150];
        for run in 0..runs {
            let (mut balancer, mut stream) = (Balancer::new(11, vec![1, 2], 5), stream(run));
            for ((cells, p), drawn) in rows.iter().zip(drawn.chunks_mut(5)) {
                let counts = balancer.round(cells, 1.0, p, &mut stream);
                drawn.iter_mut().zip(counts).for_each(|(sum, count)| *sum += count as f64);
            }
        }
        let probabilities = rows.iter().flat_map(|row| &row.1);
        drawn
            .iter()
            .zip(probabilities)
            .for_each(|(&count, &p)| assert_binomial(count, runs as f64, p));
    }

    #[test]
    fn cells_stay_near_their_expected_counts_for_rows_of_any_size() {
        for size in [1.0, 7.0, 3e9] {
            let (mut balancer, mut stream) = (Balancer::new(11, vec![1, 2], 5), stream(2));
            let mut gaps = [0.0; 55];
            for (cells, p) in rows(20_000) {
                let counts: Vec<u64> = balancer.round(&cells, size, &p, &mut stream).collect();
                assert_eq!((counts.iter().sum::<u64>(), counts[1]), (size as u64, 0));
                for (cell, c) in cells.into_iter().flat_map(|cell| (0..5).map(move |c| (cell, c))) {
                    gaps[cell as usize * 5 + c] += counts[c] as f64 - size * p[c];
                }
            }
            assert!(gaps.iter().all(|gap| gap.abs() < 4.0), "{gaps:?}");
        }
    }
}
