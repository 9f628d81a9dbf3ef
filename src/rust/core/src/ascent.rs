//! Maximising a smooth function: limited-memory BFGS steps that start from an approximate curvature.
//!
//! The curvature is costly and changes slowly, so it is kept for several steps, and from one
//! maximisation to the next of a like function.

use std::collections::VecDeque;
use std::sync::Arc;

use crate::linalg::{add_scaled, dot};
use crate::{Monitor, Result};

/// The ascent remembers this many of its latest steps.
const MEMORY: usize = 12;
/// A line search tries at most this many step lengths.
const MAX_TRIALS: usize = 40;

/// Multiplies a vector by the inverse of a positive definite stand-in for the negative Hessian.
pub type Curvature = Arc<dyn Fn(&mut [f64]) + Send + Sync>;

pub struct Slope {
    pub value: f64,
    pub gradient: Vec<f64>,
}

pub trait Objective {
    fn slope(&self, point: &[f64]) -> Slope;
    fn curvature(&self, point: &[f64]) -> Curvature;

    /// Returns the largest share of `direction` that one step may take.
    fn longest_step(&self, _direction: &[f64]) -> f64 {
        1.0
    }
}

#[derive(Clone, Copy)]
pub struct Limits {
    /// The ascent ends when a step promises less than this.
    pub gain: f64,
    pub steps: usize,
    pub steps_per_curvature: usize,
}

#[derive(Clone)]
pub struct Ascent {
    pub point: Vec<f64>,
    pub value: f64,
    pub converged: bool,
    curvature: Option<Curvature>,
}

/// A secant holds a step, the fall in the gradient along it, and their inner product.
struct Secant {
    step: Vec<f64>,
    fall: Vec<f64>,
    product: f64,
}

impl Ascent {
    pub fn from(point: Vec<f64>) -> Self {
        Self { point, value: f64::NEG_INFINITY, converged: false, curvature: None }
    }

    pub fn with_curvature(self, curvature: Curvature) -> Self {
        Self { curvature: Some(curvature), ..self }
    }

    pub fn without_curvature(self) -> Self {
        Self { curvature: None, ..self }
    }

    pub fn climb(
        &mut self,
        objective: &impl Objective,
        limits: Limits,
        monitor: &Monitor,
    ) -> Result<()> {
        let mut slope = objective.slope(&self.point);
        let mut secants = VecDeque::new();
        let mut age = 0;
        self.converged = false;
        for _ in 0..limits.steps {
            monitor.check()?;
            let fresh = self.curvature.is_none() || age == limits.steps_per_curvature;
            if fresh {
                (self.curvature, age) = (None, 0);
                secants.clear();
            }
            let curvature = self.curvature.get_or_insert_with(|| objective.curvature(&self.point));
            let direction = direction(&slope.gradient, &secants, curvature);
            self.converged = dot(&direction, &slope.gradient) / 2.0 <= limits.gain;
            if self.converged {
                break;
            }
            match self.advance(objective, &mut slope, &direction) {
                Some(secant) => {
                    secants.truncate(MEMORY - 1);
                    if secant.product > 0.0 {
                        secants.push_front(secant);
                    }
                    age += 1;
                }
                None if fresh => break,
                None => self.curvature = None,
            }
        }
        self.value = slope.value;
        Ok(())
    }

    /// Moves along `direction`, shortening the step until the function rises by a fair share of
    /// what the gradient predicts (Armijo's condition). Returns `None` if no length does.
    fn advance(
        &mut self,
        objective: &impl Objective,
        slope: &mut Slope,
        direction: &[f64],
    ) -> Option<Secant> {
        let predicted_rise = dot(direction, &slope.gradient);
        let mut length = objective.longest_step(direction);
        for _ in 0..MAX_TRIALS {
            let mut trial = self.point.clone();
            add_scaled(&mut trial, length, direction);
            let trial_slope = objective.slope(&trial);
            let rise = trial_slope.value - slope.value;
            if rise.is_finite() && rise >= 1e-4 * length * predicted_rise {
                let step: Vec<f64> = direction.iter().map(|change| length * change).collect();
                let mut fall = std::mem::replace(slope, trial_slope).gradient;
                add_scaled(&mut fall, -1.0, &slope.gradient);
                self.point = trial;
                return Some(Secant { product: dot(&step, &fall), step, fall });
            }
            let vertex = 0.5 * length * predicted_rise / (length * predicted_rise - rise);
            length *= if vertex.is_nan() { 0.1 } else { vertex.clamp(0.1, 0.5) };
        }
        None
    }
}

/// Computes the search direction by the two-loop recursion of L-BFGS. The newest secant comes
/// first.
fn direction(gradient: &[f64], secants: &VecDeque<Secant>, curvature: &Curvature) -> Vec<f64> {
    let mut direction = gradient.to_vec();
    let mut shares = Vec::new();
    for secant in secants {
        let share = dot(&secant.step, &direction) / secant.product;
        add_scaled(&mut direction, -share, &secant.fall);
        shares.push(share);
    }
    curvature(&mut direction);
    for (secant, share) in secants.iter().zip(shares).rev() {
        let back = dot(&secant.fall, &direction) / secant.product;
        add_scaled(&mut direction, share - back, &secant.step);
    }
    direction
}

#[cfg(test)]
mod tests {
    use super::*;

    struct Rosenbrock;

    impl Objective for Rosenbrock {
        fn slope(&self, point: &[f64]) -> Slope {
            let (x, bend) = (point[0], point[1] - point[0] * point[0]);
            Slope {
                value: -(1.0 - x).powi(2) - 100.0 * bend * bend,
                gradient: vec![2.0 * (1.0 - x) + 400.0 * x * bend, -200.0 * bend],
            }
        }

        fn curvature(&self, _: &[f64]) -> Curvature {
            Arc::new(|vector| vector.iter_mut().for_each(|entry| *entry /= 200.0))
        }
    }

    #[test]
    fn a_curved_ridge_is_climbed() {
        let mut ascent = Ascent::from(vec![-1.2, 1.0]);
        let limits = Limits { gain: 1e-16, steps: 2000, steps_per_curvature: 20 };
        ascent.climb(&Rosenbrock, limits, &Monitor::default()).unwrap();
        assert!(ascent.converged && ascent.point.iter().all(|x| (x - 1.0).abs() < 1e-5));
    }
}
