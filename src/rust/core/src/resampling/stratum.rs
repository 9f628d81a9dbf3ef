//! Samples of fixed size, without replacement, from the copies in one stratum.
//!
//! Every copy is first drawn independently. Copies are then removed in proportion to one minus their
//! probability, or added in proportion to it, until the size is right. With equal probabilities this
//! is exactly simple random sampling; with unequal ones the two corrections balance, which gives a
//! sample of high entropy with the intended probabilities up to terms of order 1 / size.

use std::ops::Range;

use rand::RngExt;

use crate::random::Stream;

/// Resampling n PSUs gives only (n - 1) / n of the variance. Strata with fewer PSUs than this make
/// up for it by sometimes drawing one copy fewer.
const SMALL: usize = 30;
/// Binomial counts below this are read from a table.
const TABLED: usize = 6;
/// Candidates are drawn this many at a time.
const CHUNK: usize = 256;
const TWO_TO_32: f64 = 4_294_967_296.0;

struct Candidate {
    psu: usize,
    copies: f64,
    inclusion: f64,
}

impl Candidate {
    /// Yields the binomial distribution function of the number of drawn copies, at 0, 1, 2, ...
    fn cumulative(&self) -> impl Iterator<Item = f64> {
        let odds = self.inclusion / (1.0 - self.inclusion);
        let mut mass = (self.copies * (-self.inclusion).ln_1p()).exp();
        let (mut sum, copies) = (0.0, self.copies);
        (0..).map(f64::from).map(move |count| {
            sum += mass;
            mass *= odds * (copies - count) / (count + 1.0);
            if count >= copies || mass == 0.0 { 1.0 } else { sum }
        })
    }

    /// Yields the largest random 32-bit words that give at most 0, 1, 2, ... copies.
    fn limits(&self) -> impl Iterator<Item = u32> {
        self.cumulative().map(|probability| (probability * TWO_TO_32) as u32)
    }
}

pub struct Stratum {
    /// The candidates are the PSUs that are not certain to be drawn.
    candidates: Vec<Candidate>,
    /// The candidates' PSUs and first limits are also stored in columns, because most draws need
    /// nothing else, and the processor can then compare several at once.
    psus: Vec<u32>,
    limits: [Vec<u32>; TABLED],
    /// These PSUs are certain and have more than one copy. Each comes with its number of copies.
    multiples: Vec<(usize, u32)>,
    /// This many copies are drawn from the candidates.
    size: usize,
    /// One copy fewer is drawn with this probability. With sampling fraction f it is (1 - f)^2,
    /// which makes the variance of a total under simple random sampling exactly the unbiased one.
    shortening: f64,
    largest_expected: f64,
    largest_exclusion: f64,
}

impl Stratum {
    pub fn new(psus: Range<usize>, copies: &[f64], inclusion: &[f64]) -> Self {
        let (certain, uncertain): (Vec<_>, Vec<_>) = psus.partition(|&psu| inclusion[psu] >= 1.0);
        let candidates: Vec<_> = uncertain
            .into_iter()
            .map(|psu| Candidate { psu, copies: copies[psu], inclusion: inclusion[psu] })
            .collect();
        let expected = || candidates.iter().map(|unit| unit.copies * unit.inclusion);
        let size = expected().sum::<f64>().round() as usize;
        let fraction =
            candidates.iter().map(|unit| unit.inclusion).sum::<f64>() / candidates.len() as f64;
        let mut limits = [(); TABLED].map(|()| Vec::with_capacity(candidates.len()));
        for unit in &candidates {
            limits.iter_mut().zip(unit.limits()).for_each(|(column, limit)| column.push(limit));
        }
        Self {
            psus: candidates.iter().map(|unit| unit.psu as u32).collect(),
            limits,
            multiples: certain
                .into_iter()
                .map(|psu| (psu, copies[psu] as u32))
                .filter(|m| m.1 > 1)
                .collect(),
            size,
            shortening: if (2..SMALL).contains(&size) { (1.0 - fraction).powi(2) } else { 0.0 },
            largest_expected: expected().fold(0.0, f64::max),
            largest_exclusion: candidates
                .iter()
                .map(|unit| 1.0 - unit.inclusion)
                .fold(0.0, f64::max),
            candidates,
        }
    }

    pub fn uncertain_psus(&self) -> impl Iterator<Item = usize> {
        self.candidates.iter().map(|unit| unit.psu)
    }

    /// Writes the number of drawn copies of this stratum's PSUs to `drawn`, which must hold ones on
    /// entry. If one copy fewer is drawn, it returns the factor by which the weights of the
    /// uncertain PSUs make up for that.
    pub fn draw(&self, stream: &mut Stream, drawn: &mut [u32]) -> Option<f64> {
        self.multiples.iter().for_each(|&(psu, copies)| drawn[psu] = copies);
        let (mut size, most) = self.draw_independently(stream, drawn);
        while size > self.size {
            let bound = f64::from(most) * self.largest_exclusion;
            let psu = self
                .pick(stream, bound, |unit| f64::from(drawn[unit.psu]) * (1.0 - unit.inclusion));
            drawn[psu] -= 1;
            size -= 1;
        }
        while size < self.size {
            let left =
                |unit: &Candidate| (unit.copies - f64::from(drawn[unit.psu])) * unit.inclusion;
            let psu = self.pick(stream, self.largest_expected, left);
            drawn[psu] += 1;
            size += 1;
        }
        (self.shortening > 0.0 && stream.random::<f64>() < self.shortening).then(|| {
            let psu = self.pick(stream, size as f64, |unit| drawn[unit.psu].into());
            drawn[psu] -= 1;
            size as f64 / (size - 1) as f64
        })
    }

    /// Returns how many copies were drawn in all, and the most from one PSU.
    fn draw_independently(&self, stream: &mut Stream, drawn: &mut [u32]) -> (usize, u32) {
        let (mut size, mut most) = (0, 0);
        let (mut words, mut counts) = ([0_u32; CHUNK], [0_u32; CHUNK]);
        for (psus, first) in self.psus.chunks(CHUNK).zip((0..).step_by(CHUNK)) {
            let (words, counts) = (&mut words[..psus.len()], &mut counts[..psus.len()]);
            stream.fill(words);
            counts.fill(0);
            for limits in &self.limits {
                for ((count, word), limit) in counts.iter_mut().zip(&*words).zip(&limits[first..]) {
                    *count += u32::from(word > limit);
                }
            }
            for (index, (&psu, &(mut count))) in psus.iter().zip(&*counts).enumerate() {
                if count == TABLED as u32 {
                    let limits = self.candidates[first + index].limits();
                    count = limits.take_while(|&limit| words[index] > limit).count() as u32;
                }
                drawn[psu as usize] = count;
                size += count as usize;
                most = most.max(count);
            }
        }
        (size, most)
    }

    /// Picks a PSU in proportion to `chance` by rejection sampling. No chance may exceed `bound`.
    fn pick(&self, stream: &mut Stream, bound: f64, chance: impl Fn(&Candidate) -> f64) -> usize {
        loop {
            let unit = &self.candidates[stream.random_range(0..self.candidates.len())];
            if stream.random::<f64>() * bound < chance(unit) {
                return unit.psu;
            }
        }
    }
}
