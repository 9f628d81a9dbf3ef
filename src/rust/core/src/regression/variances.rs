//! Estimates the variances of random effects, for any penalised likelihood.
//!
//! A component is a set of coefficients u that share the prior variance s. With H the negative
//! Hessian and `degrees` the sum of 1 - H^-1_jj / s over the component, the estimate is the fixed
//! point of Fellner and Schall's update:
//!
//! s = (sum of u^2 + PRIOR_SQUARES) / (degrees + PRIOR_DEGREES).
//!
//! That update creeps, so the point is found by Newton steps in log s with the average information
//! of Gilmour, Thompson and Cullis (1995).

use faer::Mat;

use crate::linalg::Cholesky;

/// These two constants keep a variance off zero, where its effects could never move again.
const PRIOR_SQUARES: f64 = 0.01;
const PRIOR_DEGREES: f64 = 0.5;
/// A step changes the logarithm of a variance by at most this, and by less after each reversal.
const LONGEST_STEP: f64 = 2.5;
/// The variances are final when less log-likelihood than this is left to gain.
const LEAST_GAIN: f64 = 0.01;
/// Reversals shorten the steps, so a search that needs more than this many has gone astray.
pub const MAX_STEPS: usize = 100;

pub struct VarianceSearch {
    /// Each component lists its coefficients.
    components: Vec<Vec<usize>>,
    pub variances: Vec<f64>,
    /// These are the effective numbers of parameters before the last step. An effect that follows
    /// its own data counts as one, and an effect that is shrunk to zero as none.
    pub degrees: Vec<f64>,
    last_gain: f64,
    last_steps: Vec<f64>,
    longest_steps: Vec<f64>,
}

impl VarianceSearch {
    pub fn new(components: Vec<Vec<usize>>) -> Self {
        let each = |value: f64| vec![value; components.len()];
        Self {
            variances: each(PRIOR_SQUARES / PRIOR_DEGREES),
            degrees: each(0.0),
            last_gain: 0.0,
            last_steps: each(0.0),
            longest_steps: each(LONGEST_STEP),
            components,
        }
    }

    /// Moves the variances, and returns whether they are final. The `coefficients` are the maximum
    /// for the present variances, `inverse` is the diagonal of H^-1 there, and `solve` multiplies
    /// vectors, stored one after another, by H^-1.
    pub fn step(
        &mut self,
        coefficients: &[f64],
        inverse: &[f64],
        solve: impl Fn(&mut [f64]),
    ) -> bool {
        for ((degrees, own), variance) in
            self.degrees.iter_mut().zip(&self.components).zip(&self.variances)
        {
            *degrees = own.iter().map(|&j| 1.0 - inverse[j] / variance).sum::<f64>().max(0.0);
        }
        let (gradient, information) = self.derivatives(coefficients, solve);
        let mut steps = gradient.clone();
        Cholesky::new(information, 1e-12).solve(&mut steps);
        for (index, step) in steps.iter_mut().enumerate() {
            let longest = &mut self.longest_steps[index];
            if *step * self.last_steps[index] < 0.0 {
                *longest *= 0.5;
            }
            // A variance that is far too large falls faster by Newton's step in s than in log s.
            *step = if *step < 0.0 { step.max(-0.99).ln_1p() } else { *step }
                .clamp(-*longest, *longest);
            self.variances[index] *= step.exp();
        }
        let gain: f64 = gradient.iter().zip(&steps).map(|(g, step)| 0.5 * (g * step).abs()).sum();
        self.last_steps = steps;
        // The gains fall at least geometrically, which tells how much the next step would bring.
        let ratio = gain / std::mem::replace(&mut self.last_gain, gain);
        gain * ratio.min(1.0) < LEAST_GAIN && gain < 50.0 * LEAST_GAIN
    }

    /// Returns the gradient by the log variances, and their information. With a_t the vector that
    /// holds u / s for component t and is zero elsewhere, the average information of two components
    /// is half of 1[r = t] sum of u^2 / s - a_r' H^-1 a_t.
    fn derivatives(
        &self,
        coefficients: &[f64],
        solve: impl Fn(&mut [f64]),
    ) -> (Vec<f64>, Mat<f64>) {
        let (count, size) = (self.components.len(), coefficients.len());
        let pulls = |t: usize| {
            self.components[t].iter().map(move |&j| (j, coefficients[j] / self.variances[t]))
        };
        let mut solved = vec![0.0; size * count];
        (0..count).for_each(|t| pulls(t).for_each(|(j, pull)| solved[t * size + j] = pull));
        solve(&mut solved);
        let mut information = Mat::from_fn(count, count, |r, t| {
            -0.5 * pulls(r).map(|(j, pull)| pull * solved[t * size + j]).sum::<f64>()
        });
        let mut gradient = Vec::new();
        for t in 0..count {
            let squares: f64 = pulls(t).map(|(j, pull)| pull * coefficients[j]).sum();
            let (of_data, of_prior) =
                (squares - self.degrees[t], PRIOR_SQUARES / self.variances[t]);
            gradient.push(0.5 * (of_data + of_prior - PRIOR_DEGREES));
            // The second term comes from the change to logarithms, and counts only where it helps.
            information[(t, t)] += 0.5 * (squares + (-of_data).max(0.0) + of_prior);
        }
        (gradient, information)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn noisy_observations_of_the_effects_give_the_fixed_point() {
        // Each effect is observed once with variance one, so H is diagonal.
        let observed: Vec<f64> = (0..200).map(|j| 3.0 * f64::from(j).sin()).collect();
        let mut search = VarianceSearch::new(vec![(0..200).collect()]);
        let shrunk = |variance: f64| variance / (1.0 + variance);
        let settled = (0..15).any(|_| {
            let share = shrunk(search.variances[0]);
            let effects: Vec<f64> = observed.iter().map(|y| share * y).collect();
            search.step(&effects, &[share; 200], |sides| sides.iter_mut().for_each(|x| *x *= share))
        });
        let (variance, share) = (search.variances[0], shrunk(search.variances[0]));
        let squares: f64 = observed.iter().map(|y| (share * y).powi(2)).sum();
        let update = (squares + PRIOR_SQUARES) / (200.0 * share + PRIOR_DEGREES);
        assert!(settled && (update / variance - 1.0).abs() < 2e-3 && (variance - 3.5).abs() < 0.1);
    }
}
