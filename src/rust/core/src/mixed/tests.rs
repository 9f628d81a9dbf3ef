//! The solver is compared with dense linear algebra, on three crossed variables.

use faer::Mat;
use rand::RngExt;

use super::*;
use crate::Monitor;
use crate::lanes::LANES;
use crate::linalg::Cholesky;
use crate::patterns::{Codes, Margins};
use crate::random::Seed;
use crate::testing::{assert_close, on_threads, stream};

const ROWS: usize = 1500;
const LEVELS: [usize; 3] = [3, 12, 20];

/// Each row is one unit. No row has the last level of the last variable.
struct Data {
    codes: Vec<Vec<i32>>,
    slope: Vec<f64>,
    outcomes: Vec<usize>,
}

fn data(categories: usize) -> Data {
    let mut stream = stream(1);
    let mut column = |levels: i32| (0..ROWS).map(|_| stream.random_range(1..=levels)).collect();
    let codes: Vec<Vec<i32>> = vec![column(3), column(12), column(19)];
    let slope = (0..ROWS).map(|_| stream.random()).collect();
    let outcome = |row: usize| {
        let lean = 0.2 * f64::from(codes[1][row] * codes[0][row]).sin();
        ((stream.random::<f64>() + lean).clamp(0.0, 0.999) * categories as f64) as usize
    };
    Data { outcomes: (0..ROWS).map(outcome).collect(), codes, slope }
}

impl Data {
    fn margins(&self) -> Margins<'_> {
        let variables =
            self.codes.iter().zip(LEVELS).map(|(codes, levels)| Codes { codes, levels });
        Margins::new(variables.collect(), &[vec![0], vec![1], vec![2], vec![0, 1], vec![1, 2]])
    }

    fn observations(&self, width: usize) -> Observations {
        let (margins, outcomes) = (self.margins(), width.max(2));
        let dense: Vec<f64> = self.slope.iter().flat_map(|&x| [1.0, x]).collect();
        let counts =
            self.outcomes.iter().flat_map(|&y| (0..outcomes).map(move |c| f64::from(c == y)));
        let unit = |row: usize| Unit {
            row: row as u32,
            outcome: self.outcomes[row] as u32,
            weight: 1.0,
            groups: [None; 2],
        };
        Observations {
            fixed: SparseRows::from_dense(&dense, 2),
            groups: 1,
            free: vec![true; 2 * width],
            cells: (0..ROWS)
                .flat_map(|row| [3, 4].map(|table| margins.cell(table, row) as u32))
                .collect(),
            shares: None,
            counts: counts.collect(),
            allowed: None,
            predictors: vec![0.0; ROWS * width],
            units: (0..ROWS).map(unit).collect(),
            keys: (0..width).collect(),
        }
    }

    /// Lists a row's entries in the fixed columns and in the cells of all terms.
    fn row(&self, row: usize) -> Vec<(usize, f64)> {
        let cells: Vec<_> = self.margins().cells_of(row).map(|cell| (2 + cell, 1.0)).collect();
        [vec![(0, 1.0), (1, self.slope[row])], cells].concat()
    }

    /// Returns a row's linear predictor, from fixed coefficients and the sums in the two tables.
    fn predictor(
        &self,
        row: usize,
        fixed: impl Fn(usize) -> f64,
        cells: impl Fn(usize) -> f64,
    ) -> f64 {
        let (margins, first) = (self.margins(), LEVELS.iter().sum::<usize>());
        fixed(0)
            + fixed(1) * self.slope[row]
            + cells(margins.cell(3, row) - first)
            + cells(margins.cell(4, row) - first)
    }
}

#[test]
fn the_fit_is_the_maximum_for_its_variances() {
    for width in [1, 3] {
        let data = data(width.max(2));
        let (margins, monitor) = (data.margins(), Monitor::default());
        let nesting = Nesting::new(&margins);
        let mut mixed = Mixed::new(&nesting, data.observations(width));
        let solution = mixed.fit(&monitor).unwrap();
        for k in 0..width {
            // At the maximum each effect is its score over its precision, and no fixed column has a score.
            let mut scores = vec![0.0; 2 + margins.cells()];
            for row in 0..ROWS {
                data.row(row)
                    .iter()
                    .for_each(|&(j, x)| scores[j] += x * mixed.likelihood.residual(row, k));
            }
            assert_close(&scores[..2], &[0.0; 2], 1e-5);
            for row in 0..ROWS {
                let terms = margins.cells_of(row).enumerate();
                let effects = terms.map(|(term, cell)| {
                    scores[2 + cell] / solution.estimates.precisions[term * width + k]
                });
                let fitted = data.predictor(row, |_| 0.0, |cell| solution.cells[cell * width + k]);
                assert_close(&[fitted], &[effects.sum()], 1e-4);
            }
        }
        let variances = &solution.estimates.variances;
        assert!(variances[3 * width] > 10.0 * variances[4 * width], "{variances:?}");
    }
}

#[test]
fn simulated_errors_have_the_inverse_hessian_as_covariance_whatever_the_threads() {
    const BLOCKS: usize = 250;
    let data = data(2);
    let (margins, monitor) = (data.margins(), Monitor::default());
    let nesting = Nesting::new(&margins);
    let mut mixed = Mixed::new(&nesting, data.observations(1));
    let estimates = mixed.fit(&monitor).unwrap().estimates;
    let size = 2 + margins.cells();
    let mut hessian = Mat::zeros(size, size);
    for (term, cells) in margins.ranges().enumerate() {
        cells.for_each(|cell| hessian[(2 + cell, 2 + cell)] = estimates.precisions[term]);
    }
    for row in 0..ROWS {
        let (entries, variance) = (data.row(row), mixed.likelihood.variance(row, 0));
        for &(j, x) in &entries {
            entries.iter().for_each(|&(l, other)| hessian[(j, l)] += variance * x * other);
        }
    }
    let factor = Cholesky::new(hessian, 1e-13);

    let simulation = Simulation::new(&mixed, &estimates, &monitor).unwrap();
    let simulate = || {
        (0..BLOCKS)
            .map(simulation.drawer(Seed(1), &monitor))
            .map(Result::unwrap)
            .collect::<Vec<_>>()
    };
    let blocks = on_threads(1, simulate);
    assert_eq!(blocks[3].cells[5].0, on_threads(3, simulate)[3].cells[5].0);
    // The first row is also moved to the level that no row has.
    let mut moved = self::data(2);
    moved.codes[2][0] = 20;
    for (data, row) in [(&data, 0), (&data, 1), (&data, 2), (&moved, 0)] {
        let mut solved = vec![0.0; size];
        data.row(row).iter().for_each(|&(j, x)| solved[j] = x);
        factor.solve(&mut solved);
        let expected: f64 = data.row(row).iter().map(|&(j, x)| x * solved[j]).sum();
        let error = |own: &Errors, lane: usize| {
            data.predictor(row, |j| own.fixed[j].0[lane], |cell| own.cells[cell].0[lane].into())
        };
        let squares: f64 =
            blocks.iter().flat_map(|own| (0..LANES).map(|lane| error(own, lane).powi(2))).sum();
        assert!((squares / (BLOCKS * LANES) as f64 / expected - 1.0).abs() < 0.08);
    }
}

#[test]
fn pairs_are_counted_within_the_cells_of_every_term() {
    let data = data(2);
    let (margins, mut observations) = (data.margins(), data.observations(1));
    for unit in &mut observations.units {
        unit.groups = [Some(unit.row / 30), Some(unit.row / 3)];
    }
    let nesting = Nesting::new(&margins);
    for (term, ratios) in Mixed::new(&nesting, observations)
        .pair_ratios(&Monitor::default())
        .unwrap()
        .iter()
        .enumerate()
    {
        let pairs = |size: usize| {
            let all = (0..ROWS).flat_map(|i| (i / size * size..i).map(move |j| (i, j)));
            2.0 * all.filter(|&(i, j)| margins.cell(term, i) == margins.cell(term, j)).count()
                as f64
                / ROWS as f64
        };
        assert_close(ratios, &[pairs(30), pairs(3)], 1e-12);
    }
}

#[test]
fn a_fit_stops_when_it_is_cancelled() {
    let (data, monitor) = (data(2), Monitor::default());
    let nesting = Nesting::new(&data.margins());
    monitor.cancel();
    assert_eq!(
        Mixed::new(&nesting, data.observations(1)).fit(&monitor).err(),
        Some(crate::Error::Cancelled)
    );
}
