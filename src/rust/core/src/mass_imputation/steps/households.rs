//! The scatter of persons' totals that comes from the draws of their households.
//!
//! A household's draw moves all its members at once, also those in different domains. So each replicate
//! gives every shared outcome g of a household a random sign z(g). With p(g) as its chance, the number of
//! times that g is drawn gets the error z(g) sqrt(p(g)) - p(g) sum of z sqrt(p). These errors have the
//! covariances of one draw. The signs follow from the household's code, so its members need not meet.

use super::changes::{Block, Buffers, Profile, in_run};
use super::tables::per_value;
use crate::lanes::{Lanes, Value};
use crate::patterns::Codes;

/// This is the finaliser of SplitMix64, in which each bit of the result depends on all bits of `x`.
#[inline(always)]
fn mixed(x: u64) -> u64 {
    let x = (x ^ (x >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    let x = (x ^ (x >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
    x ^ (x >> 31)
}

impl Profile<'_> {
    /// Adds that scatter for the records of the profile, each of which lies in one of the `households`. A
    /// household enters one of so many `runs` of blocks.
    #[inline(always)]
    pub fn add_household_scatter(
        &self,
        (households, runs): (Codes, usize),
        blocks: &mut [Block],
        buffers: &mut Buffers,
    ) {
        for placed in &self.outcomes.views[0].placed {
            let household = households.at(placed.record);
            let amounts = per_value(&self.population.sums, placed.record);
            for block in in_run(blocks, household % runs) {
                let key = mixed(mixed(household as u64) ^ block.key);
                self.find_household_errors(
                    key,
                    amounts.map(|own| own / block.share.sqrt()),
                    buffers,
                );
                self.add_to_record(placed.record, block, buffers);
            }
        }
    }

    /// Finds the errors of the outcomes of one member, whose own factors of the values are `amounts`.
    #[inline(always)]
    fn find_household_errors(&self, key: u64, amounts: [f64; 2], buffers: &mut Buffers) {
        let (outcomes, values) = (self.outcomes, self.tables.value_count());
        let bits =
            |shared: u64| mixed(key.wrapping_add(shared.wrapping_mul(0x9e37_79b9_7f4a_7c15)));
        let mut sum = Lanes::default();
        for (shared, _) in outcomes.by_shared() {
            sum += Lanes::signed(bits(shared.key) as u32, shared.chance.sqrt() as f32);
        }
        buffers.outcomes.clear();
        buffers.outcomes.resize(outcomes.completion.len() * values, Lanes::default());
        for (shared, members) in outcomes.by_shared() {
            let (bits, size) = (bits(shared.key), shared.chance.sqrt().recip() as f32);
            let relative = (Lanes::signed(bits as u32, size) - sum).widened();
            let spread = self.donor_spread(members[0] as usize, bits, size);
            for outcome in members.iter().map(|&own| own as usize) {
                let (all, own) =
                    (outcomes.moments(outcome), &mut buffers.outcomes[outcome * values..]);
                for v in 0..values {
                    own[v] = relative.times(all.means[v] * amounts[v]);
                    if let Some(spread) = spread[v] {
                        own[v] = spread.times(all.chance * amounts[v]) + own[v];
                    }
                }
            }
        }
    }

    /// The donors of a shared outcome differ in their values. This returns, for each summed value that
    /// they give, random signs times `size` times their standard deviation. Two values get their correlation.
    #[inline(always)]
    fn donor_spread(&self, outcome: usize, bits: u64, size: f32) -> [Option<Lanes<f64>>; 2] {
        let mut spread = [None; 2];
        for (place, &step) in self.outcomes.donating.iter().enumerate() {
            if !self.tables.steps[step].is_shared {
                continue;
            }
            let share = self.outcomes.share(outcome, place).1;
            let means = share.means.map(|sum| sum / share.chance);
            let covariance =
                |v: usize, w: usize| share.products[v + w] / share.chance - means[v] * means[w];
            let bits = mixed(bits.wrapping_add(step as u64));
            let [first, second] =
                [bits, bits >> 32].map(|own| Lanes::signed(own as u32, size).widened());
            let deviation = covariance(0, 0).max(0.0).sqrt();
            let joint = if deviation > 0.0 { covariance(0, 1) / deviation } else { 0.0 };
            let rest = (covariance(1, 1) - joint * joint).max(0.0).sqrt();
            let own = [first.times(deviation), first.times(joint) + second.times(rest)];
            for v in 0..2 {
                spread[v] = Some(spread[v].unwrap_or_default() + own[v]);
            }
        }
        spread
    }
}
