//! A flow of units from profiles to the categories that each profile allows.

use std::collections::VecDeque;

use crate::linalg::add_scaled;

/// Amounts below this are rounding error.
const NOTHING: f64 = 1e-9;

pub struct Allocation {
    pub categories: usize,
    /// A flag says for each profile and category whether units of the profile may be put there.
    pub allowed: Vec<bool>,
    /// Each profile has this many units in each category.
    pub counts: Vec<f64>,
}

/// An arrival says how the search reached a category. `From` holds the category before it, and the
/// profile whose units can move between the two.
#[derive(Clone, Copy)]
enum Arrival {
    Start,
    From(usize, usize),
}

impl Allocation {
    /// Moves units along shortest chains until the totals are met. If they cannot be, returns the
    /// categories that together hold more units than their totals, none of which can leave them.
    pub fn rebalance(&mut self, totals: &[f64]) -> Option<Vec<bool>> {
        let mut excess: Vec<f64> = totals.iter().map(|total| -total).collect();
        self.counts.chunks(self.categories).for_each(|counts| add_scaled(&mut excess, 1.0, counts));
        while excess.iter().any(|&excess| excess < -NOTHING) {
            let arrivals = self.explore(
                |category| excess[category] > NOTHING,
                |category| excess[category] < -NOTHING,
            );
            let reached = |category: &usize| arrivals[*category].is_some();
            let Some(end) =
                (0..self.categories).filter(reached).find(|&category| excess[category] < -NOTHING)
            else {
                let crowded: Vec<bool> = arrivals.iter().map(Option::is_some).collect();
                return crowded.contains(&true).then_some(crowded);
            };
            let (mut moves, mut start) = (Vec::new(), end);
            while let Some(Arrival::From(origin, profile)) = arrivals[start] {
                moves.push((profile * self.categories + origin, profile * self.categories + start));
                start = origin;
            }
            let amount = moves
                .iter()
                .map(|&(from, _)| self.counts[from])
                .fold(excess[start].min(-excess[end]), f64::min);
            for (from, to) in moves {
                self.counts[from] -= amount;
                self.counts[to] += amount;
            }
            excess[start] -= amount;
            excess[end] += amount;
        }
        None
    }

    /// Flags the allowed cells that some allocation with the present totals uses. A profile can enter
    /// a category only if a chain of moves leads from there back to the profile.
    pub fn usable(&self) -> Vec<bool> {
        let mut usable = self.allowed.clone();
        for category in 0..self.categories {
            let arrivals = self.explore(|start| start == category, |_| false);
            for (usable, counts) in
                usable.chunks_mut(self.categories).zip(self.counts.chunks(self.categories))
            {
                usable[category] &= counts
                    .iter()
                    .zip(&arrivals)
                    .any(|(&count, arrival)| count > NOTHING && arrival.is_some());
            }
        }
        usable
    }

    /// Searches the categories breadth first along possible moves, until it reaches a goal.
    fn explore(
        &self,
        is_start: impl Fn(usize) -> bool,
        is_goal: impl Fn(usize) -> bool,
    ) -> Vec<Option<Arrival>> {
        let size = self.categories;
        let mut arrivals: Vec<_> =
            (0..size).map(|category| is_start(category).then_some(Arrival::Start)).collect();
        let mut queue: VecDeque<usize> = (0..size).filter(|&category| is_start(category)).collect();
        let mut seen = vec![false; self.counts.len() / size];
        while let Some(origin) = queue.pop_front() {
            for (profile, seen) in seen.iter_mut().enumerate() {
                if self.counts[profile * size + origin] <= NOTHING || std::mem::replace(seen, true)
                {
                    continue;
                }
                for (category, &allowed) in
                    self.allowed[profile * size..][..size].iter().enumerate()
                {
                    if allowed && arrivals[category].is_none() {
                        arrivals[category] = Some(Arrival::From(origin, profile));
                        queue.push_back(category);
                        if is_goal(category) {
                            return arrivals;
                        }
                    }
                }
            }
        }
        arrivals
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn chain() -> Allocation {
        let allowed = vec![true, true, false, false, true, true];
        Allocation { categories: 3, allowed, counts: vec![2.0, 0.0, 0.0, 0.0, 2.0, 0.0] }
    }

    #[test]
    fn units_move_along_chains_and_tight_totals_close_cells() {
        let mut allocation = chain();
        assert_eq!(allocation.rebalance(&[1.0, 1.0, 2.0]), None);
        assert_eq!(allocation.counts, [1.0, 1.0, 0.0, 0.0, 0.0, 2.0]);
        assert_eq!(allocation.usable(), [true, true, false, false, false, true]);
    }

    #[test]
    fn impossible_totals_name_the_crowded_categories() {
        assert_eq!(chain().rebalance(&[3.0, 0.0, 1.0]), Some(vec![false, true, true]));
    }
}
