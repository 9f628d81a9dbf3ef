//! Weight calibration: the smallest change to the weights that makes them meet known margins.

use crate::linalg::{COLLINEAR, Cholesky, add_scaled, dot};
use crate::regression::weighted_gram;
use crate::sparse::SparseRows;

const MAX_ITERATIONS: usize = 100;
const MAX_HALVINGS: i32 = 40;
/// A margin is met when it is off by less than this share of its size.
const TOLERANCE: f64 = 1e-11;
/// Where rounding error stops the search short of `TOLERANCE`, this share is still accepted.
const LOOSE_TOLERANCE: f64 = 1e-8;

#[derive(Clone, Copy, PartialEq)]
pub enum Distance {
    Linear,
    Raking,
    Logit,
}

/// A method says how the factor of a weight follows from its linear predictor.
#[derive(Clone, Copy)]
pub struct Method {
    pub distance: Distance,
    /// The factor stays within these bounds, with `lower < 1 < upper`. The logit needs finite ones.
    pub lower: f64,
    pub upper: f64,
}

/// A response holds the factor at a linear predictor, with its derivative and its integral there.
struct Response {
    factor: f64,
    slope: f64,
    integral: f64,
}

impl Method {
    pub const RAKING: Self = Self { distance: Distance::Raking, lower: 0.0, upper: f64::INFINITY };

    fn respond(self, predictor: f64) -> Response {
        let Self { lower, upper, .. } = self;
        let (inside, factor, slope, integral) = match self.distance {
            Distance::Linear => {
                let u = predictor.clamp(lower - 1.0, upper - 1.0);
                (u, 1.0 + u, 1.0, u + u * u / 2.0)
            }
            Distance::Raking => {
                let u = predictor.clamp(lower.max(0.0).ln(), upper.ln());
                (u, u.exp(), u.exp(), u.exp())
            }
            Distance::Logit => {
                let steepness = (upper - lower) / ((1.0 - lower) * (upper - 1.0));
                let t = steepness * predictor + ((1.0 - lower) / (upper - 1.0)).ln();
                let share = 1.0 / (1.0 + (-t).exp());
                let softplus = t.max(0.0) + (-t.abs()).exp().ln_1p();
                (
                    predictor,
                    lower + (upper - lower) * share,
                    (upper - lower) * steepness * share * (1.0 - share),
                    lower * predictor + (upper - lower) * softplus / steepness,
                )
            }
        };
        // Beyond a bound the factor is constant. A tiny slope is kept so that the Hessian keeps its
        // rank.
        let slope = if inside == predictor { slope.max(1e-7) } else { 1e-7 };
        Response { factor, slope, integral: integral + factor * (predictor - inside) }
    }
}

pub struct Calibration {
    /// The weight of each row is multiplied by this factor.
    pub factors: Vec<f64>,
    /// The calibrated weights add up to these margins.
    pub reached: Vec<f64>,
    /// These margins were not met. The calibration succeeded if there is none.
    pub missed: Vec<usize>,
}

/// A problem consists of weighted rows and the margins that their column totals must meet.
pub struct Problem<'a> {
    pub rows: &'a SparseRows,
    pub weights: &'a [f64],
    pub margins: &'a [f64],
    pub method: Method,
}

struct State {
    multipliers: Vec<f64>,
    responses: Vec<Response>,
    /// The search minimises the convex function sum of w F(x'l) - l'margins, where l holds the
    /// multipliers and F is the integral of the factor.
    objective: f64,
    /// A gap is a margin minus the total that the weights reach.
    gaps: Vec<f64>,
}

impl Problem<'_> {
    /// Calibrates by Newton's method on the Lagrange multipliers. A redundant margin is met through
    /// the others.
    pub fn solve(&self) -> Calibration {
        let sizes = self.margin_sizes();
        let missed = |state: &State, tolerance: f64| -> Vec<usize> {
            let is_met = |&j: &usize| state.gaps[j].abs() <= tolerance * sizes[j];
            (0..sizes.len()).filter(|j| !is_met(j)).collect()
        };
        let mut state = self.state_at(vec![0.0; self.rows.width]);
        for _ in 0..MAX_ITERATIONS {
            if missed(&state, TOLERANCE).is_empty() {
                break;
            }
            match self.improve(&state) {
                Some(better) => state = better,
                None => break,
            }
        }
        Calibration {
            missed: missed(&state, LOOSE_TOLERANCE),
            reached: self.margins.iter().zip(&state.gaps).map(|(m, gap)| m - gap).collect(),
            factors: state.responses.iter().map(|response| response.factor).collect(),
        }
    }

    fn margin_sizes(&self) -> Vec<f64> {
        let mut sizes: Vec<f64> = self.margins.iter().map(|margin| margin.abs()).collect();
        for (row, weight) in self.rows.rows().zip(self.weights) {
            row.entries().for_each(|(j, value)| sizes[j] += (weight * value).abs());
        }
        sizes
    }

    fn state_at(&self, multipliers: Vec<f64>) -> State {
        let mut gaps = self.margins.to_vec();
        let mut objective = -dot(&multipliers, self.margins);
        let mut responses = Vec::with_capacity(self.weights.len());
        for (row, &weight) in self.rows.rows().zip(self.weights) {
            let predictor = if weight == 0.0 { 0.0 } else { row.dot(&multipliers) };
            let response = self.method.respond(predictor);
            objective += weight * response.integral;
            row.add_to(&mut gaps, -weight * response.factor);
            responses.push(response);
        }
        State { multipliers, responses, objective, gaps }
    }

    fn improve(&self, state: &State) -> Option<State> {
        let hessian =
            weighted_gram(self.rows, |row| self.weights[row] * state.responses[row].slope);
        let mut step = state.gaps.clone();
        Cholesky::new(hessian, COLLINEAR * 1e-2).solve(&mut step);
        let total_weight: f64 = self.weights.iter().sum();
        if dot(&step, &state.gaps) <= 1e-28 * total_weight {
            return None;
        }
        let ceiling = state.objective + 1e-12 * (total_weight + state.objective.abs());
        (0..MAX_HALVINGS).find_map(|halvings| {
            let mut multipliers = state.multipliers.clone();
            add_scaled(&mut multipliers, 0.5_f64.powi(halvings), &step);
            Some(self.state_at(multipliers)).filter(|trial| trial.objective <= ceiling)
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A two-by-two table with both margins, one of the four being redundant.
    fn solve(margins: &[f64], distance: Distance, lower: f64, upper: f64) -> Calibration {
        let cells = [[1., 0., 1., 0.], [1., 0., 0., 1.], [0., 1., 1., 0.], [0., 1., 0., 1.]];
        let rows = SparseRows::from_dense(cells.as_flattened(), 4);
        let method = Method { distance, lower, upper };
        Problem { rows: &rows, weights: &[10.0; 4], margins, method }.solve()
    }

    #[test]
    fn raking_an_even_table_gives_independence() {
        let calibration = solve(&[30.0, 10.0, 16.0, 24.0], Distance::Raking, 0.0, f64::INFINITY);
        assert!(calibration.missed.is_empty());
        assert!(
            calibration.factors.iter().zip([1.2, 1.8, 0.4, 0.6]).all(|(a, b)| (a - b).abs() < 1e-9)
        );
    }

    #[test]
    fn bounds_are_kept_or_the_margins_are_reported() {
        for distance in [Distance::Linear, Distance::Raking, Distance::Logit] {
            let calibration = solve(&[30.0, 10.0, 16.0, 24.0], distance, 0.2, 1.65);
            assert!(calibration.missed.is_empty());
            assert!(
                calibration.factors.iter().all(|factor| (0.2..=1.650_000_001).contains(factor))
            );
            assert!(solve(&[30.0, 10.0, 16.0, 24.0], distance, 0.8, 1.2).missed.contains(&0));
        }
    }

    #[test]
    fn contradictory_margins_are_reported() {
        assert_eq!(solve(&[30.0, 10.0, 16.0, 25.0], Distance::Linear, -9.0, 9.0).missed, [3]);
    }
}
