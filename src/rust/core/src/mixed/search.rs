//! The search for the variance of one component, which is the effects u of one term in one predictor.
//!
//! For a term of m variables, the variance s is the fixed point of Fellner and Schall's update with a
//! weak prior:
//!
//! s = (sum of u^2 + PRIOR_SQUARES / PRIOR_DECAY^(m - 1)) / (degrees + PRIOR_DEGREES).
//!
//! The degrees of freedom are the expected sum of u^2 over s.

/// These constants keep a variance off zero, where its effects could never move again. A large
/// programme has hundreds of terms of many variables, so their priors must be the smaller ones.
const PRIOR_SQUARES: f64 = 0.02;
const PRIOR_DECAY: f64 = 6.0;
const PRIOR_DEGREES: f64 = 0.5;

#[derive(Clone, Copy)]
pub(super) struct Search {
    prior_squares: f64,
    last_step: f64,
    /// Fellner and Schall's update creeps for weak effects, so its step is multiplied by this.
    boost: f64,
}

/// These sums run over the cells of one component.
#[derive(Clone, Copy, Default)]
pub(super) struct ComponentSums {
    pub squares: f64,
    pub degrees: f64,
    /// A cell's weight is the share of its own data in its effect, if there were no other terms.
    pub weights: f64,
    pub squared_weights: f64,
}

impl Search {
    pub fn new(variables: usize) -> Self {
        let prior_squares = PRIOR_SQUARES / PRIOR_DECAY.powi(variables as i32 - 1);
        Self { prior_squares, last_step: 0.0, boost: 1.0 }
    }

    /// Returns the variance that the prior gives without any data.
    pub fn start(&self) -> f64 {
        self.prior_squares / PRIOR_DEGREES
    }

    /// Returns the factor by which the `variance` changes, and its distance from the fixed point in
    /// standard errors.
    pub fn step(&mut self, variance: f64, sums: ComponentSums) -> (f64, f64) {
        let wanted = (sums.squares + self.prior_squares) / variance;
        let degrees = sums.degrees + PRIOR_DEGREES;
        let cells = (sums.weights.powi(2) / sums.squared_weights).max(1.0);
        let information = (sums.degrees.powi(2) / cells + PRIOR_DEGREES).min(degrees);
        let step = (wanted / degrees).ln();
        self.boost *= if step * self.last_step > 0.0 { 2.0 } else { 0.25 };
        self.boost = self.boost.clamp(1.0, degrees / information);
        self.last_step = step;
        let longest = step.abs().clamp(1.0, 3.0);
        let distance = (wanted - degrees).abs() / (2.0 * information).sqrt();
        ((self.boost * step).clamp(-longest, longest).exp(), distance)
    }
}
