//! The search for the variance of one component, which is the effects u of one term in one predictor.
//!
//! The variance s is the fixed point of Fellner and Schall's update with a weak prior:
//!
//! s = (sum of u^2 + prior squares) / (degrees + PRIOR_DEGREES).
//!
//! The degrees of freedom are the expected sum of u^2 over s. The prior keeps a variance off zero,
//! where its effects could never move again.

const PRIOR_DEGREES: f64 = 0.5;

/// Returns the prior squares of a term with so many `variables`, in a model with so many `alike` terms of
/// that many variables.
///
/// A large programme has hundreds of terms that the data say little about, and their priors would add
/// up to more noise than there is. So a term of m variables is sure of only 0.02 / 6^(m - 1). That is too
/// little where a few such terms must hold all interactions of their order. So they also share a
/// budget, of which each gets at most 0.01.
fn prior_squares(variables: usize, alike: usize) -> f64 {
    let order = variables as i32 - 1;
    let share = 0.64 / 4.0_f64.powi(order) / alike as f64;
    share.min(0.01).max(0.02 / 6.0_f64.powi(order))
}

/// Returns the posterior mean of the variance of a term with one variable, over its estimate `variance`.
///
/// The estimate is the posterior mode. Where each cell has little data, it stays near the prior while much
/// larger variances remain plausible, and errors that took it as known would be too small. A cell whose
/// own data have the share g in its effect has a residual whose variance is 1 + (t - 1) g times as large
/// if the variance is t times the estimate. `shares` has those g. The residuals' common square is the one
/// that puts the mode at t = 1. The model has so many `alike` terms.
pub(super) fn posterior_factor(variance: f64, alike: usize, shares: &[f64]) -> f64 {
    let prior = prior_squares(1, alike) / variance;
    let square = (1.0 + (PRIOR_DEGREES - prior) / shares.iter().sum::<f64>()).max(0.0);
    let log_density = |t: f64| {
        let of_cell = |&share: &f64| {
            let growth = 1.0 + (t - 1.0) * share;
            growth.ln() + square / growth
        };
        -0.5 * (shares.iter().map(of_cell).sum::<f64>() + PRIOR_DEGREES * t.ln() + prior / t)
    };
    let mode = log_density(1.0);
    let grid = (-16..=16).map(|step| (f64::from(step) / 4.0).exp());
    let (sum, total) = grid.fold((0.0, 0.0), |(sum, total), t| {
        let density = (log_density(t) - mode).exp();
        (sum + t * density, total + density)
    });
    if sum.is_finite() { (sum / total).max(1.0) } else { 1.0 }
}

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
    /// The arguments are those of [`prior_squares`].
    pub fn new(variables: usize, alike: usize) -> Self {
        Self { prior_squares: prior_squares(variables, alike), last_step: 0.0, boost: 1.0 }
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
