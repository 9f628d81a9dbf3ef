//! A pseudo-population holds a whole number of copies of each PSU, from which resamples are drawn.

use rand::RngExt;
use rand::seq::SliceRandom;

use super::Frame;
use super::stratum::Stratum;
use crate::patterns::Members;
use crate::random::{Purpose, Seed, Stream};

pub struct PseudoPopulation<'a> {
    frame: &'a Frame<'a>,
    seed: Seed,
    /// Each PSU has this many copies.
    copies: Vec<f64>,
    strata: Vec<Stratum>,
    /// Each PSU consists of these units.
    units: Members,
    /// One drawn copy gives a unit's weight this multiplier. It is stored by unit instead of by
    /// PSU, so that a draw reads it in order.
    per_copy: Vec<f64>,
}

/// The buffers of a resample are reused from replicate to replicate.
#[derive(Default)]
pub struct Resample {
    /// Resamples are numbered over all pseudo-populations together.
    pub index: usize,
    /// This many copies of each PSU were drawn.
    pub drawn: Vec<u32>,
    /// A multiplier is the total weight of a unit's drawn copies, divided by its weight in the
    /// sample.
    pub multipliers: Vec<f64>,
    /// Where the frame has a `response`, the multipliers include these factors. Else it is empty.
    pub response_factors: Vec<f64>,
}

impl<'a> PseudoPopulation<'a> {
    pub fn new(frame: &'a Frame<'a>, seed: Seed, index: usize) -> Self {
        let copies = round_copies(frame, &mut seed.stream(Purpose::PseudoPopulation, index));
        let mut strata = Vec::new();
        let mut inclusion = Vec::with_capacity(copies.len());
        for members in frame.stratum.codes.chunk_by(|a, b| a == b) {
            let psus = inclusion.len()..inclusion.len() + members.len();
            inclusion.extend(capped_inclusion(&frame.copies[psus.clone()], &copies[psus.clone()]));
            strata.push(Stratum::new(psus, &copies, &inclusion));
        }
        let psus = (0..frame.psu.rows()).map(|unit| frame.psu.at(unit));
        let per_copy = psus.map(|psu| (frame.copies[psu] * inclusion[psu]).recip()).collect();
        Self { frame, seed, copies, strata, units: frame.psu.members(), per_copy }
    }

    /// Returns each unit's number of copies, divided by the expected number.
    pub fn multipliers(&self) -> Vec<f64> {
        let Frame { psu, copies: expected, .. } = self.frame;
        (0..psu.rows()).map(|unit| self.copies[psu.at(unit)] / expected[psu.at(unit)]).collect()
    }

    /// Draws replicate `index` into `resample`. Returns whether its weights could be calibrated.
    pub fn draw(&self, index: usize, resample: &mut Resample) -> bool {
        let mut stream = self.seed.stream(Purpose::Resample, index);
        let Resample { drawn, multipliers, .. } = resample;
        drawn.clear();
        drawn.resize(self.copies.len(), 1);
        let shortened: Vec<(&Stratum, f64)> = self
            .strata
            .iter()
            .filter_map(|stratum| Some((stratum, stratum.draw(&mut stream, drawn)?)))
            .collect();
        let units = self.frame.psu.codes.iter().zip(&self.per_copy);
        multipliers.clear();
        multipliers.extend(units.map(|(&psu, each)| f64::from(drawn[psu as usize - 1]) * each));
        for (stratum, factor) in shortened {
            let units = stratum.uncertain_psus().flat_map(|psu| self.units.of(psu));
            units.for_each(|unit| multipliers[unit] *= factor);
        }
        if let Some(response) = self.frame.response {
            response.draw(resample.multipliers.len(), &mut stream, &mut resample.response_factors);
            let factors = resample.response_factors.iter();
            resample
                .multipliers
                .iter_mut()
                .zip(factors)
                .for_each(|(multiplier, factor)| *multiplier *= factor);
        }
        resample.index = index;
        self.frame.recalibrate(&mut resample.multipliers)
    }
}

/// Rounds the expected copies by Fellegi's method, which is a systematic sample of the fractional
/// parts. The PSUs of a stratum are taken in random order, so that a rhythm in the file cannot
/// decide which are rounded up.
fn round_copies(frame: &Frame, stream: &mut Stream) -> Vec<f64> {
    let mut order: Vec<usize> = (0..frame.copies.len()).collect();
    for stratum in order.chunk_by_mut(|&a, &b| frame.stratum.at(a) == frame.stratum.at(b)) {
        stratum.shuffle(stream);
    }
    let mut carried: Vec<f64> = (0..frame.part.levels).map(|_| stream.random()).collect();
    let mut copies = vec![0.0; order.len()];
    for psu in order {
        let carry = &mut carried[frame.part.at(psu)];
        let reached = *carry + frame.copies[psu];
        copies[psu] = reached.floor();
        *carry = reached - copies[psu];
    }
    copies
}

/// Returns inclusion probabilities that are proportional to the original ones, are at most one, and
/// add up to the sample size over all copies (appendix B of the paper). Certainty units stay
/// certain.
fn capped_inclusion(expected: &[f64], copies: &[f64]) -> Vec<f64> {
    let mut inclusion: Vec<f64> = expected.iter().map(|expected| expected.recip()).collect();
    loop {
        let (mut wanted, mut reached) = (expected.len() as f64, 0.0);
        for (&probability, copies) in inclusion.iter().zip(copies) {
            if probability < 1.0 {
                reached += copies * probability;
            } else {
                wanted -= copies;
            }
        }
        let mut capped = false;
        for probability in inclusion.iter_mut().filter(|probability| **probability < 1.0) {
            *probability *= wanted / reached;
            if *probability > 1.0 - 1e-12 {
                (*probability, capped) = (1.0, true);
            }
        }
        if !capped {
            return inclusion;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::patterns::Codes;
    use crate::testing::mean_and_variance;

    /// The resampled totals of `values` from a one-stratum sample of single units.
    fn totals(weights: &[f64], values: &[f64], check: impl Fn(&Resample, &[f64])) -> Vec<f64> {
        let psus: Vec<i32> = (1..=weights.len() as i32).collect();
        let ones = Codes { codes: &vec![1; weights.len()], levels: 1 };
        let frame = Frame {
            psu: Codes { codes: &psus, levels: psus.len() },
            stratum: ones,
            copies: weights,
            part: ones,
            response: None,
            adjustments: Default::default(),
        };
        let population = PseudoPopulation::new(&frame, Seed(1), 0);
        let size: f64 = population.copies.iter().sum();
        assert!((size - weights.iter().sum::<f64>()).abs() < 1.0);
        let mut resample = Resample::default();
        let total = |index| {
            assert!(population.draw(index, &mut resample));
            check(&resample, &population.copies);
            (0..values.len()).map(|i| resample.multipliers[i] * weights[i] * values[i]).sum()
        };
        (0..40_000).map(total).collect()
    }

    #[test]
    fn simple_random_samples_of_any_size_get_the_textbook_variance() {
        for (n, weight) in [(2, 50.0), (2, 2.0), (5, 3.0), (100, 2.0), (100, 1e6)] {
            let values: Vec<f64> = (0..n).map(|unit| f64::from(unit * unit % 7)).collect();
            let (mean, variance) =
                mean_and_variance(&totals(&vec![weight; n as usize], &values, |_, _| ()));
            let (value_mean, spread) = mean_and_variance(&values);
            let size = weight * f64::from(n);
            let expected = size * size * (1.0 - 1.0 / weight) * spread / f64::from(n);
            assert!((variance / expected - 1.0).abs() < 0.035, "{n} {weight}");
            assert!((mean - size * value_mean).abs() < 0.02 * expected.sqrt());
        }
    }

    #[test]
    fn unequal_probabilities_keep_the_size_and_the_certainty_units() {
        let weights: Vec<f64> =
            (0..60).map(|unit| 1.0 + f64::from(unit / 3).powi(2) / 7.0).collect();
        totals(&weights, &weights, |resample, copies| {
            assert_eq!(resample.drawn.iter().sum::<u32>(), 60);
            assert_eq!(resample.multipliers[..3], [1.0; 3]);
            assert!(
                resample
                    .drawn
                    .iter()
                    .zip(copies)
                    .all(|(&drawn, &copies)| f64::from(drawn) <= copies)
            );
        });
    }

    #[test]
    fn inclusion_probabilities_are_capped_and_add_up() {
        let copies = [1.0, 1.0, 2.0, 9.0];
        let inclusion = capped_inclusion(&[1.0, 1.05, 2.9, 9.9], &copies);
        assert_eq!(inclusion[..2], [1.0, 1.0]);
        assert!((crate::linalg::dot(&inclusion, &copies) - 4.0).abs() < 1e-12);
        assert!((inclusion[2] / inclusion[3] - 9.9 / 2.9).abs() < 1e-12);
    }
}
