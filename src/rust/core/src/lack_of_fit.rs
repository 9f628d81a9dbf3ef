//! Tests whether a model's residuals add up to zero in the cells of a table and of its margins.
//!
//! Pearson's statistic is the sum over the cells of (weighted sum of residuals)^2 / scale. Write t
//! for the vector of one independent unit's scaled residuals by cell. The units' own squares say
//! nothing about the fit, and are left out. What remains is the sum of t't over all pairs of
//! different units. If the model holds, its mean is zero and its variance is
//!
//! 2 (|V|^2 - sum of |t|^4), where V is the sum of t t' and |V|^2 the sum of its squared entries.
//!
//! That needs no large counts in the cells, and holds for any weights and clusters. Fitted
//! parameters pull the residuals towards zero, which the caller may allow for.

use rayon::prelude::*;

use crate::linalg::{add_scaled, dot};
use crate::patterns::{Amounts, Codes};
use crate::sparse::{Accumulator, SparseRows, UnitRows};

/// A cluster links all its cells. Their covariances are kept in margins of at most this many cells.
const LINKED_CELLS: usize = 128;

/// Each total of a table lies in a domain, and is one of its categories.
pub struct Residuals<'a> {
    /// Each unit has a row with its weighted residual in each total.
    pub units: &'a UnitRows,
    /// Each unit stands for this many independent ones. Clustered units stand for themselves.
    pub count: Amounts<'a>,
    pub cluster: Option<Codes<'a>>,
    /// A total whose category is missing takes no part.
    pub category: Codes<'a>,
    /// Each total has about this variance under the model.
    pub scales: &'a [f64],
    /// Every cell's scale is raised by this, so that a single unit cannot weigh much.
    pub least_scale: f64,
}

pub struct Misfit {
    /// This is Pearson's statistic, and `own_squares` the part of it that is left out.
    pub statistic: f64,
    pub own_squares: f64,
    /// If the model holds, the difference of those two has this variance, and about the shape of a
    /// chi-squared variable with these degrees of freedom.
    pub variance: f64,
    pub degrees: f64,
}

/// Independent units whose residuals are multiples of one row form a group. It has the sums of the
/// first, second and fourth powers of those multiples.
struct Groups {
    rows: SparseRows,
    powers: [Vec<f64>; 3],
}

impl Residuals<'_> {
    /// Each of the `margins` gives the domain of every total in that margin.
    pub fn test(&self, margins: &[Codes]) -> Vec<Misfit> {
        let groups = self.groups();
        margins.par_iter().map(|&domain| self.test_margin(&groups, domain)).collect()
    }

    fn groups(&self) -> Groups {
        let units = self.units;
        let Some(cluster) = self.cluster else {
            let sums = |power| {
                units.pattern_sums(|unit| self.count.at(unit) * units.scale[unit].powi(power))
            };
            return Groups { rows: units.rows.clone(), powers: [1, 2, 4].map(sums) };
        };
        let entries = (0..units.units())
            .map(|unit| (cluster.at(unit), units.pattern[unit] as usize, units.scale[unit]));
        let rows = SparseRows::from_entries(cluster.levels, units.rows.height(), entries)
            .times(&units.rows);
        Groups { rows, powers: [(); 3].map(|()| vec![1.0; cluster.levels]) }
    }

    fn test_margin(&self, groups: &Groups, domain: Codes) -> Misfit {
        let cells = domain.levels * self.category.levels;
        let cell_of = |total: usize| {
            Some(domain.at(total) * self.category.levels + self.category.get(total)?)
        };
        let mut scales = vec![self.least_scale; cells];
        for (total, scale) in self.scales.iter().enumerate() {
            cell_of(total).inspect(|&cell| scales[cell] += scale);
        }
        let factors: Vec<f64> = scales.iter().map(|scale| scale.sqrt().recip()).collect();
        let linked = self.cluster.is_some() && cells <= LINKED_CELLS;
        let block = if linked { cells } else { self.category.levels };

        let (mut sums, mut products) = (vec![0.0; cells], vec![0.0; cells * block]);
        let (mut own_squares, mut own_fourths) = (0.0, 0.0);
        let (mut sum, mut scaled, mut t) =
            (Accumulator::new(cells), SparseRows::new(cells), vec![0.0; block]);
        for (group, row) in groups.rows.rows().enumerate() {
            let [first, second, fourth] = groups.powers.each_ref().map(|sums| sums[group]);
            for (total, residual) in row.entries() {
                cell_of(total).inspect(|&cell| sum.add(cell, residual * factors[cell]));
            }
            scaled.clear();
            sum.finish_row(&mut scaled);
            let mut entries = scaled.row(0).entries().peekable();
            while let Some(start) = entries.peek().map(|entry| entry.0 / block * block) {
                t.fill(0.0);
                while let Some((cell, value)) = entries.next_if(|entry| entry.0 < start + block) {
                    t[cell - start] = value;
                }
                add_scaled(&mut sums[start..], first, &t);
                for (j, value) in t.iter().enumerate().filter(|(_, value)| **value != 0.0) {
                    add_scaled(&mut products[(start + j) * block..], second * value, &t);
                }
                own_squares += second * dot(&t, &t);
                own_fourths += fourth * dot(&t, &t).powi(2);
            }
        }
        let spread = dot(&products, &products);
        let variance = 2.0 * (spread - own_fourths).max(0.0);
        let degrees = if spread > 0.0 { own_squares * own_squares / spread } else { 1.0 };
        Misfit { statistic: dot(&sums, &sums), own_squares, variance, degrees }
    }
}

#[cfg(test)]
mod tests {
    use rand::RngExt;

    use super::*;
    use crate::testing::{codes, mean_and_variance, stream};

    const DOMAINS: usize = 12;

    /// Draws 200 clusters of 10 units with two categories, each cluster in one domain. Clusters
    /// differ in their chance, and `shift` raises it in every other domain.
    fn z(seed: u64, shift: f64, clustered: bool) -> f64 {
        let mut stream = stream(seed);
        let (mut rows, mut scale) = (SparseRows::new(2 * DOMAINS), Vec::new());
        for cluster in 0..200 {
            let domain = cluster % DOMAINS;
            let chance = 0.3 + stream.random_range(-0.25..0.25) + shift * (domain % 2) as f64;
            for _ in 0..10 {
                let residual = f64::from(stream.random_bool(chance)) - 0.3;
                rows.push_row([(2 * domain, residual), (2 * domain + 1, -residual)]);
                scale.push(stream.random_range(1.0..3.0));
            }
        }
        let cluster: Vec<i32> = (0..2000).map(|unit| unit / 10 + 1).collect();
        let domain: Vec<i32> = (0..2 * DOMAINS as i32).map(|total| total / 2 + 1).collect();
        let category = [1, 2].repeat(DOMAINS);
        let residuals = Residuals {
            units: &UnitRows { rows, pattern: (0..2000).collect(), scale },
            count: Amounts(None),
            cluster: clustered.then(|| codes(&cluster)),
            category: codes(&category),
            scales: &[200.0; 2 * DOMAINS],
            least_scale: 4.0,
        };
        let misfit = residuals.test(&[codes(&domain)]).remove(0);
        (misfit.statistic - misfit.own_squares) / misfit.variance.sqrt()
    }

    #[test]
    fn the_statistic_is_standardised_if_the_clusters_are_known_and_sees_a_shift() {
        let moments = |shift, clustered| {
            mean_and_variance(&(0..600).map(|seed| z(seed, shift, clustered)).collect::<Vec<_>>())
        };
        let (mean, variance) = moments(0.0, true);
        assert!(mean.abs() < 0.15 && (0.8..1.2).contains(&variance), "{mean} {variance}");
        assert!(moments(0.0, false).0 > 1.0);
        assert!(moments(0.15, true).0 > 4.0);
    }
}
