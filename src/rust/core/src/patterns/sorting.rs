//! Rows in the order of a 64-bit key.

use rayon::prelude::*;

/// This many leading bits of a key choose its bucket. Buckets are then small enough to be sorted in
/// cache.
const BUCKET_BITS: u32 = 11;
/// Buckets of these sizes are sorted by counting, which takes a copy of them.
const COUNTED_SIZES: std::ops::Range<usize> = 64..1 << 17;

/// A row is stored with its key. Packing saves a quarter of the memory.
#[derive(Clone, Copy, Default)]
#[repr(C, packed(4))]
pub struct Keyed {
    pub key: u64,
    pub row: u32,
}

/// Sorts all rows by ascending key. Rows with equal keys come in no particular order.
pub fn sorted_by_key(rows: usize, key: impl Fn(usize) -> u64 + Sync) -> Vec<Keyed> {
    let extremes = |a: (u64, u64), b: (u64, u64)| (a.0.min(b.0), a.1.max(b.1));
    let (low, high) = (0..rows).map(&key).map(|key| (key, key)).fold((u64::MAX, 0), extremes);
    let shift = (64 - high.saturating_sub(low).leading_zeros()).saturating_sub(BUCKET_BITS);
    let bucket = |key: u64| ((key - low) >> shift) as usize;

    let mut sizes = vec![0; 1 << BUCKET_BITS];
    (0..rows).for_each(|row| sizes[bucket(key(row))] += 1);
    let mut sorted = Vec::new();
    (0..rows).into_par_iter().map(|_| Keyed::default()).collect_into_vec(&mut sorted);

    let mut slots: Vec<_> = split(&mut sorted, &sizes).into_iter().map(|b| b.iter_mut()).collect();
    for row in 0..rows {
        let key = key(row);
        if let Some(slot) = slots[bucket(key)].next() {
            *slot = Keyed { key, row: row as u32 };
        }
    }
    split(&mut sorted, &sizes).into_par_iter().for_each(|bucket| sort_bucket(bucket, low, shift));
    sorted
}

/// Sorts keys whose distances from `low` differ only in their last `bits`. Counting them by their
/// leading bits leaves short runs, which spares most comparisons.
fn sort_bucket(bucket: &mut [Keyed], low: u64, bits: u32) {
    let counted = bits.min(bucket.len().max(1).ilog2() + 1);
    if !COUNTED_SIZES.contains(&bucket.len()) {
        return bucket.sort_unstable_by_key(|keyed| keyed.key);
    }
    let digit = |keyed: &Keyed| ((keyed.key - low) >> (bits - counted)) as usize % (1 << counted);
    let mut starts = vec![0_u32; 1 << counted];
    bucket.iter().for_each(|keyed| starts[digit(keyed)] += 1);
    let mut before = 0;
    for start in &mut starts {
        before += std::mem::replace(start, before);
    }
    let unsorted = bucket.to_vec();
    for keyed in unsorted {
        let place = &mut starts[digit(&keyed)];
        bucket[*place as usize] = keyed;
        *place += 1;
    }
    for run in bucket.chunk_by_mut(|a, b| digit(a) == digit(b)).filter(|run| run.len() > 1) {
        run.sort_unstable_by_key(|keyed| keyed.key);
    }
}

fn split<'a>(mut all: &'a mut [Keyed], sizes: &[usize]) -> Vec<&'a mut [Keyed]> {
    let mut parts = Vec::with_capacity(sizes.len());
    for &size in sizes {
        let (part, rest) = all.split_at_mut(size);
        parts.push(part);
        all = rest;
    }
    parts
}

/// Returns a key that orders numbers by value, with both zeros equal and NaN last.
pub fn real_key(value: f64) -> u64 {
    if value.is_nan() {
        return u64::MAX;
    }
    let bits = (value + 0.0).to_bits();
    if bits >> 63 == 1 { !bits } else { bits | 1 << 63 }
}

#[cfg(test)]
mod tests {
    use super::*;
    use rand::RngExt;

    #[test]
    fn the_order_is_that_of_the_standard_sort() {
        let mut stream = crate::testing::stream(1);
        for (rows, low, high) in [
            (0, 0, 0),
            (9, 7, 7),
            (5000, 100, 2148),
            (5000, 0, u64::MAX),
            (200_000, 5, 9000),
            (200_000, 0, u64::MAX),
        ] {
            let keys: Vec<u64> = (0..rows).map(|_| stream.random_range(low..=high)).collect();
            let mut actual: Vec<_> = sorted_by_key(rows, |row| keys[row])
                .iter()
                .map(|keyed| (keyed.key, keyed.row))
                .collect();
            assert!(actual.is_sorted_by_key(|pair| pair.0));
            let mut expected: Vec<_> = keys.into_iter().zip(0..).collect();
            actual.sort_unstable();
            expected.sort_unstable();
            assert_eq!(actual, expected);
        }
    }

    #[test]
    fn keys_of_reals_ascend_with_equal_zeros_and_nan_last() {
        let ascending =
            [f64::NEG_INFINITY, -2.5, -1e-320, 0.0, 1e-320, 1.0, f64::INFINITY, f64::NAN];
        assert!(ascending.map(real_key).is_sorted_by(|a, b| a < b));
        assert_eq!([-0.0, -f64::NAN].map(real_key), [0.0, f64::NAN].map(real_key));
    }
}
