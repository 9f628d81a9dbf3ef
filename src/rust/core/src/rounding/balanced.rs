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
//!
//! A unit may count in several cells of a margin, and in a cell several times, as a household does in a
//! table of persons. Its move then changes a cell's surplus that many times, and the cell has that many
//! times the say in its direction. Units that count often should take their turns first, so that the
//! others can make up for them.

use rand::RngExt;

use crate::lanes::vectorized;
use crate::random::Stream;

/// With this many bits, any count below 2^53 fits in 64.
const BITS: usize = 11;
const SCALE: f64 = (1 << BITS) as f64;

/// With at most this many categories, a set of them is a bit mask in one lane.
const FEW: usize = 15;

/// This has a number for each bit, side by side in one register.
#[derive(Clone, Copy, Default)]
#[repr(align(32))]
pub struct ByBit([i16; 16]);

impl ByBit {
    #[inline(always)]
    fn zip(mut self, other: Self, function: impl Fn(i16, i16) -> i16) -> Self {
        for (value, other) in self.0.iter_mut().zip(other.0) {
            *value = function(*value, other);
        }
        self
    }
}

/// Each unit of a row counts so many `times` in a `cell` of the margin with this number.
#[derive(Clone, Copy)]
pub struct Presence {
    pub cell: u32,
    pub margin: u16,
    pub times: i16,
}

/// The cells of a row are given as one cell for each margin, or as any list of [`Presence`].
pub trait Cells {
    /// Overwrites the zeros in `own` with the weighted sum of these cells' surpluses in each category.
    fn gather(&self, surpluses: &[ByBit], weights: &[i16], own: &mut [ByBit]);

    /// Adds each category's `moves` to the surpluses of these cells.
    fn record(&self, surpluses: &mut [ByBit], moves: &[ByBit]);
}

impl Cells for [u32] {
    #[inline(always)]
    fn gather(&self, surpluses: &[ByBit], weights: &[i16], own: &mut [ByBit]) {
        let categories = own.len();
        for (&cell, &weight) in self.iter().zip(weights) {
            for (sum, &surplus) in
                own.iter_mut().zip(&surpluses[cell as usize * categories..][..categories])
            {
                *sum = sum.zip(surplus, |sum, x| sum.wrapping_add(x.wrapping_mul(weight)));
            }
        }
    }

    #[inline(always)]
    fn record(&self, surpluses: &mut [ByBit], moves: &[ByBit]) {
        let categories = moves.len();
        for &cell in self {
            for (surplus, &moves) in
                surpluses[cell as usize * categories..][..categories].iter_mut().zip(moves)
            {
                *surplus = surplus.zip(moves, i16::wrapping_add);
            }
        }
    }
}

/// A unit that counts hundreds of times would overflow 16 bits. So the sums are taken in floating point,
/// and all results are cut off equally far on both sides of zero, which keeps the symmetry.
impl Cells for [Presence] {
    #[inline(always)]
    fn gather(&self, surpluses: &[ByBit], weights: &[i16], own: &mut [ByBit]) {
        const MOST: f32 = i16::MAX as f32;
        let categories = own.len();
        for (category, own) in own.iter_mut().enumerate() {
            let mut sums = [0.0_f32; 16];
            for &Presence { cell, margin, times } in self {
                let say = f32::from(weights[usize::from(margin)]) * f32::from(times);
                for (sum, x) in
                    sums.iter_mut().zip(surpluses[cell as usize * categories + category].0)
                {
                    *sum += say * f32::from(x);
                }
            }
            for (own, sum) in own.0[..BITS].iter_mut().zip(sums) {
                *own = sum.clamp(-MOST, MOST) as i16;
            }
        }
    }

    #[inline(always)]
    fn record(&self, surpluses: &mut [ByBit], moves: &[ByBit]) {
        let categories = moves.len();
        for &Presence { cell, times, .. } in self {
            for (surplus, &moves) in
                surpluses[cell as usize * categories..][..categories].iter_mut().zip(moves)
            {
                *surplus = surplus.zip(moves, |x, step| {
                    x.saturating_add(step.wrapping_mul(times)).max(-i16::MAX)
                });
            }
        }
    }
}

pub struct Balancer {
    /// The surpluses of each margin count with this weight.
    weights: Vec<i16>,
    /// Each cell has, for every category, the number of moves up less those down.
    surpluses: Vec<ByBit>,
    /// This is a workspace with an entry for every category.
    own: Vec<ByBit>,
    /// The current row's counts are held in units of 2^-BITS.
    fractions: Vec<u64>,
}

impl Balancer {
    pub fn new(cells: usize, weights: Vec<i16>, categories: usize) -> Self {
        Self {
            weights,
            surpluses: vec![ByBit::default(); cells * categories],
            own: vec![ByBit::default(); categories],
            fractions: vec![0; categories],
        }
    }

    /// Spreads `size` units, which lie in the given `cells`, over the categories, and returns their counts.
    #[inline(always)]
    pub fn round(
        &mut self,
        cells: &(impl Cells + ?Sized),
        size: f64,
        probabilities: &[f64],
        stream: &mut Stream,
    ) -> &[u64] {
        let (shift, mut masks) = (stream.random(), ByBit::default());
        for mask in &mut masks.0[..BITS] {
            *mask = stream.random::<u16>() as i16;
        }
        self.set_fractions(size, probabilities, shift);
        // The compiler unrolls the loops over categories where it knows their number.
        match self.own.len() {
            2 => self.clear_bits(cells, masks, &mut [ByBit::default(); 2]),
            3 => self.clear_bits(cells, masks, &mut [ByBit::default(); 3]),
            4 => self.clear_bits(cells, masks, &mut [ByBit::default(); 4]),
            5 => self.clear_bits(cells, masks, &mut [ByBit::default(); 5]),
            6 => self.clear_bits(cells, masks, &mut [ByBit::default(); 6]),
            _ => {
                let mut own = std::mem::take(&mut self.own);
                own.fill(ByBit::default());
                self.clear_bits(cells, masks, &mut own);
                self.own = own;
            }
        }
        self.fractions.iter_mut().for_each(|fraction| *fraction >>= BITS);
        &self.fractions
    }

    /// Clears all bits of the current row. `own` starts at zero, gets the weighted surpluses of the row's
    /// cells, and then its moves.
    #[inline(always)]
    fn clear_bits(&mut self, cells: &(impl Cells + ?Sized), masks: ByBit, own: &mut [ByBit]) {
        let categories = own.len();
        cells.gather(&self.surpluses, &self.weights, own);
        if categories <= FEW {
            clear_few(masks, own, &mut self.fractions[..categories]);
        } else {
            (0..BITS).for_each(|bit| clear_bit(bit, masks.0[bit] as u16, own, &mut self.fractions));
        }
        cells.record(&mut self.surpluses, own);
    }

    /// Rounds the cumulative expected counts down after adding one uniform `shift` to all.
    #[inline(always)]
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
}

/// Clears one bit of the `fractions`, and replaces its surpluses in `own` by the moves. Ties are broken
/// by the categories' numbers with some bits flipped by `mask`. The opposite mask is as likely, and
/// gives the opposite order.
fn clear_bit(bit: usize, mask: u16, own: &mut [ByBit], fractions: &mut [u64]) {
    let mut set = Vec::new();
    for (category, (own, fraction)) in own.iter_mut().zip(&*fractions).enumerate() {
        let surplus = std::mem::take(&mut own.0[bit]);
        if fraction >> bit & 1 == 1 {
            set.push((surplus, category as u16 ^ mask));
        }
    }
    let half = set.len() / 2;
    if half > 0 {
        set.select_nth_unstable(half);
    }
    for (rank, (_, key)) in set.into_iter().enumerate() {
        let (category, step) = (usize::from(key ^ mask), if rank < half { 1 } else { -1 });
        own[category].0[bit] = step;
        fractions[category] = fractions[category].wrapping_add_signed(i64::from(step) << bit);
    }
}

/// Does what [`clear_bit`] does, for all bits. The categories are compared at all bits at once, and no
/// branch depends on the data.
#[inline(always)]
fn clear_few(masks: ByBit, own: &mut [ByBit], fractions: &mut [u64]) {
    let mut below = [ByBit::default(); FEW];
    let planes = rank(masks, own, fractions, &mut below[..own.len()]);
    // A count that goes up carries into the next bit.
    let (mut up, mut down, mut carry) = (ByBit::default(), ByBit::default(), 0);
    for bit in 0..BITS {
        let set = (planes.0[bit] ^ carry) as u16;
        let (half, mut low) = (set.count_ones() / 2, 0);
        for (category, below) in below[..own.len()].iter().enumerate() {
            low |= (below.0[bit] as u16 & set).count_ones().wrapping_sub(half) >> 31 << category;
        }
        (up.0[bit], down.0[bit]) = (set as i16 & low as i16, set as i16 & !low as i16);
        carry = planes.0[bit] & carry | up.0[bit];
    }
    for (category, (own, fraction)) in own.iter_mut().zip(fractions).enumerate() {
        *own = up.zip(down, |up, down| (up >> category & 1) - (down >> category & 1));
        *fraction = ((*fraction >> BITS) + (carry >> category & 1) as u64) << BITS;
    }
}

/// Gives each category the set of those that rank `below` it, and returns the set of those that have
/// each bit set. Inlined, the compiler would drop the unused lanes and with them the vector instructions.
#[inline(never)]
fn rank(masks: ByBit, surpluses: &[ByBit], fractions: &[u64], below: &mut [ByBit]) -> ByBit {
    vectorized(
        #[inline(always)]
        || {
            let worths = ByBit(std::array::from_fn(|bit| i16::from(bit < BITS) << bit));
            let mut planes = ByBit::default();
            for (later, (&surplus, &fraction)) in surpluses.iter().zip(fractions).enumerate() {
                let (mut own, member) = (ByBit::default(), 1 << later);
                planes = planes.zip(worths, |set, worth| {
                    set | (fraction as i16 & worth).wrapping_neg() >> 15 & member
                });
                for (earlier, (&other, others)) in
                    surpluses.iter().zip(&mut below[..later]).enumerate()
                {
                    let deciding = (earlier ^ later).ilog2();
                    let lead = other.zip(surplus, i16::saturating_sub);
                    let is_below = lead
                        .zip(masks, |lead, mask| lead.saturating_sub(!mask >> deciding & 1) >> 15);
                    own = own.zip(is_below, |set, is_below| set | is_below & 1 << earlier);
                    *others = others.zip(is_below, |set, is_below| set | !is_below & member);
                }
                below[later] = own;
            }
            planes
        },
    )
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
                let counts = balancer.round(&cells[..], 1.0, p, &mut stream);
                drawn.iter_mut().zip(counts).for_each(|(sum, &count)| *sum += count as f64);
            }
        }
        let probabilities = rows.iter().flat_map(|row| &row.1);
        drawn
            .iter()
            .zip(probabilities)
            .for_each(|(&count, &p)| assert_binomial(count, runs as f64, p));
    }

    /// Makes households whose members lie in the cells of the second classification. The first counts each
    /// household once. They come from the largest down, and the first has `largest` members in one cell.
    fn households(count: usize, largest: i16) -> Vec<(Vec<Presence>, Vec<f64>)> {
        let mut stream = stream(4);
        let household = |(index, (cells, p)): (usize, ([u32; 2], Vec<f64>))| {
            let mut own = vec![Presence { cell: cells[0], margin: 0, times: 1 }];
            own.push(Presence {
                cell: cells[1],
                margin: 1,
                times: if index == 0 { largest } else { 1 },
            });
            for _ in 0..3 - 4 * index / count {
                let (cell, times) = (stream.random_range(4..11), stream.random_range(1..3));
                own.push(Presence { cell, margin: 1, times });
            }
            (own, p)
        };
        rows(count).into_iter().enumerate().map(household).collect()
    }

    #[test]
    fn households_keep_their_probabilities_even_if_the_sums_are_cut_off() {
        let (households, runs) = (households(30, i16::MAX), 20_000);
        let mut drawn = vec![0.0; 150];
        for run in 0..runs {
            let (mut balancer, mut stream) = (Balancer::new(11, vec![1, 2], 5), stream(run));
            for ((cells, p), drawn) in households.iter().zip(drawn.chunks_mut(5)) {
                let counts = balancer.round(&cells[..], 1.0, p, &mut stream);
                drawn.iter_mut().zip(counts).for_each(|(sum, &count)| *sum += count as f64);
            }
        }
        for (&count, &p) in drawn.iter().zip(households.iter().flat_map(|own| &own.1)) {
            assert_binomial(count, runs as f64, p);
        }
    }

    #[test]
    fn the_members_of_households_stay_near_their_expected_counts() {
        for (size, largest) in [(1.0, 1), (1.0, 300), (7.0, 300)] {
            let (mut balancer, mut stream) = (Balancer::new(11, vec![1, 2], 5), stream(2));
            let mut gaps = [0.0; 55];
            for (cells, p) in households(40_000, largest) {
                for (c, &count) in
                    balancer.round(&cells[..], size, &p, &mut stream).iter().enumerate()
                {
                    for own in &cells {
                        gaps[own.cell as usize * 5 + c] +=
                            f64::from(own.times) * (count as f64 - size * p[c]);
                    }
                }
            }
            assert!(gaps.iter().all(|gap| gap.abs() < 4.0), "{gaps:?}");
        }
    }

    #[test]
    fn few_categories_are_cleared_as_many_are() {
        let mut stream = stream(3);
        for categories in (2..=FEW).cycle().take(2000) {
            let mut draw = |most: i16| {
                ByBit(std::array::from_fn(|bit| {
                    stream.random_range(-most..=most) * i16::from(bit < BITS)
                }))
            };
            let (masks, own): (ByBit, Vec<ByBit>) =
                (draw(i16::MAX), (0..categories).map(|_| draw(2)).collect());
            let mut balancer = Balancer::new(0, Vec::new(), categories);
            let weights: Vec<f64> = (0..categories).map(|_| stream.random()).collect();
            balancer.set_fractions(3.0, &normalised(&weights), stream.random());
            let (mut few, mut many) =
                ((own.clone(), balancer.fractions.clone()), (own, balancer.fractions));
            clear_few(masks, &mut few.0, &mut few.1);
            (0..BITS).for_each(|bit| clear_bit(bit, masks.0[bit] as u16, &mut many.0, &mut many.1));
            assert!(few.1 == many.1 && few.0.iter().zip(&many.0).all(|(a, b)| a.0 == b.0));
        }
    }

    #[test]
    fn cells_stay_near_their_expected_counts_for_rows_of_any_size() {
        for size in [1.0, 7.0, 3e9] {
            let (mut balancer, mut stream) = (Balancer::new(11, vec![1, 2], 5), stream(2));
            let mut gaps = [0.0; 55];
            for (cells, p) in rows(20_000) {
                let counts: Vec<u64> = balancer.round(&cells[..], size, &p, &mut stream).to_vec();
                assert_eq!((counts.iter().sum::<u64>(), counts[1]), (size as u64, 0));
                for (cell, c) in cells.into_iter().flat_map(|cell| (0..5).map(move |c| (cell, c))) {
                    gaps[cell as usize * 5 + c] += counts[c] as f64 - size * p[c];
                }
            }
            assert!(gaps.iter().all(|gap| gap.abs() < 4.0), "{gaps:?}");
        }
    }
}
