//! One pass over the records of units, which takes a block of replicates to the totals of all tables.
//!
//! In the continuation-ratio model, a stage has the chance R of being reached and q of stopping there.
//! A change d in its predictor moves R q (1 - q) d into its category, and the later categories share
//! that loss. In the multinomial model, p d moves into the category and all categories share the loss.
//! Independent draws have the covariances of such moves, with the root of each factor times noise.
//!
//! A chunk of records is summed in single precision, and the chunks in double. So a total is the same
//! to seven digits in whichever table it stands.

use std::ops::Range;

use super::{Block, Family, Propagation, Source};
use crate::lanes::{LANES, Lanes, Value, vectorized};
use crate::memory::filled;
use crate::patterns::{Codes, Margins};
use crate::random::{Purpose, Stream};
use crate::{Monitor, Result};

/// The cells of this many records are looked up at a time.
pub(super) const CHUNK: usize = 512;
/// The changes of this many records are held at a time.
const PART: usize = 16;
/// This many stages or categories are summed together, in registers.
const TOGETHER: usize = 6;
/// A record of at most this many units gets signs for its scatter, which are quicker than normal draws.
const SMALL_RECORD: f64 = 8.0;

/// A grid holds the cells of some tables in an order that suits the cache: the variable that changes
/// most often from record to record changes fastest.
pub(super) struct Grid<'a> {
    pub margins: Margins<'a>,
    /// The cells of the tables in their usual order have these places.
    pub places: Vec<u32>,
}

impl<'a> Grid<'a> {
    pub fn new(
        codes: &'a [Vec<i32>],
        levels: impl Iterator<Item = usize>,
        tables: Vec<Vec<usize>>,
    ) -> Self {
        let variables: Vec<Codes> =
            codes.iter().zip(levels).map(|(codes, levels)| Codes { codes, levels }).collect();
        let changes: Vec<usize> =
            codes.iter().map(|x| x.windows(2).filter(|x| x[0] != x[1]).count()).collect();
        let (mut sorted, mut places) = (tables.clone(), Vec::new());
        for (own, usual) in sorted.iter_mut().zip(tables) {
            own.sort_by_key(|&variable| std::cmp::Reverse(changes[variable]));
            let first = places.len() as u32;
            let own_places = Margins::new(variables.clone(), &[own.clone(), usual]).enclosing(1, 0);
            places.extend(own_places.into_iter().map(|place| first + place));
        }
        Self { margins: Margins::new(variables, &sorted), places }
    }

    /// Overwrites `cells` with the place of each of some records in every table, record after record.
    #[inline(always)]
    fn look_up(&self, records: Range<usize>, cells: &mut Vec<u32>) {
        cells.resize(records.len() * self.margins.count(), 0);
        self.margins.fill_cells(records, cells);
    }
}

pub(super) struct Pass<'a> {
    job: &'a Propagation<'a>,
    model: &'a Grid<'a>,
    domains: &'a Grid<'a>,
    /// Each place among the model's cells has an error in every stage, as a multiple of its step.
    multiples: Vec<[i16; LANES]>,
    /// The fixed part has these errors in the current run of records.
    run: Option<u32>,
    fixed: Vec<Lanes>,
    /// Each place among the domains has the errors of its totals.
    totals: Vec<Lanes<f64>>,
    partial: PartialSums,
}

/// These are the totals of the few domains that one chunk reaches, which fit in the fastest cache.
struct PartialSums {
    /// Each domain has this number of totals.
    size: usize,
    /// Each place among the domains has the start of its `sums`, plus one. It is zero if it has none.
    starts: Vec<u32>,
    reached: Vec<u32>,
    sums: Vec<Lanes>,
}

impl PartialSums {
    /// Gives each of some `domains` sums of zero, and replaces it by their start.
    #[inline(always)]
    fn open(&mut self, domains: &mut [u32]) {
        for domain in domains {
            let start = &mut self.starts[*domain as usize];
            if *start == 0 {
                *start = (self.reached.len() * self.size + 1) as u32;
                self.reached.push(*domain);
            }
            *domain = *start - 1;
        }
        self.sums.clear();
        self.sums.resize(self.reached.len() * self.size, Lanes::default());
    }

    #[inline(always)]
    fn add_to(&mut self, totals: &mut [Lanes<f64>]) {
        for (domain, sums) in self.reached.drain(..).zip(self.sums.chunks_exact(self.size)) {
            self.starts[domain as usize] = 0;
            for (total, sum) in totals[domain as usize * self.size..].iter_mut().zip(sums) {
                *total += sum.widened();
            }
        }
    }
}

enum Variation<'a> {
    Coefficients(&'a Block<'a>),
    Scatter(Box<Stream>),
}

/// This is a category's part in the changes of one record.
#[derive(Clone, Copy, Default)]
struct Move {
    /// This factor turns the change in a predictor into the move.
    factor: f32,
    /// The category takes this share of the loss.
    share: f32,
}

impl<'a> Pass<'a> {
    pub fn new(job: &'a Propagation, model: &'a Grid, domains: &'a Grid) -> Result<Self> {
        let stages = job.specification.stages();
        Ok(Self {
            job,
            model,
            domains,
            multiples: filled([0; LANES], model.places.len() * stages)?,
            run: None,
            fixed: vec![Lanes::default(); stages],
            totals: filled(Lanes::default(), domains.places.len() * job.values * job.categories)?,
            partial: PartialSums {
                size: job.values * job.categories,
                starts: vec![0; domains.places.len()],
                reached: Vec::new(),
                sums: Vec::new(),
            },
        })
    }

    /// Returns the errors of the totals in the block with this `number`.
    pub fn run(
        &mut self,
        source: Source,
        number: usize,
        monitor: &Monitor,
    ) -> Result<&[Lanes<f64>]> {
        let mut variation = match source {
            Source::Coefficients(blocks) => Variation::Coefficients(self.load(&blocks[number])),
            Source::Scatter(seed) => {
                Variation::Scatter(Box::new(seed.stream(Purpose::Scatter, number)))
            }
        };
        self.totals.fill(Lanes::default());
        // The compiler unrolls the loops over categories where it knows their number.
        match self.job.specification.categories {
            2 => self.add_all::<2>(&mut variation, monitor),
            3 => self.add_all::<3>(&mut variation, monitor),
            4 => self.add_all::<4>(&mut variation, monitor),
            5 => self.add_all::<5>(&mut variation, monitor),
            6 => self.add_all::<6>(&mut variation, monitor),
            _ => self.add_all::<0>(&mut variation, monitor),
        }?;
        Ok(&self.totals)
    }

    fn load<'b>(&mut self, block: &'b Block<'b>) -> &'b Block<'b> {
        let stages = block.stages();
        for stage in 0..stages {
            for (&place, multiples) in self.model.places.iter().zip(block.cell_multiples(stage)) {
                self.multiples[place as usize * stages + stage] = multiples;
            }
        }
        self.run = None;
        block
    }

    /// The model has `KNOWN` categories, or any number if that is zero.
    fn add_all<const KNOWN: usize>(
        &mut self,
        variation: &mut Variation,
        monitor: &Monitor,
    ) -> Result<()> {
        let (records, count) = (self.job.records.sizes.len(), self.job.specification.categories);
        let (mut cells, mut domains) = (Vec::new(), Vec::new());
        let mut moves = vec![Move::default(); CHUNK * count];
        let mut changes = vec![Lanes::default(); PART * count];
        for first in (0..records).step_by(CHUNK) {
            let chunk = first..records.min(first + CHUNK);
            // Each step has a loop of its own, so that the processor can overlap successive records.
            vectorized(
                #[inline(always)]
                || {
                    let count = if KNOWN > 0 { KNOWN } else { count };
                    self.model.look_up(chunk.clone(), &mut cells);
                    self.domains.look_up(chunk.clone(), &mut domains);
                    self.partial.open(&mut domains);
                    for (record, moves) in chunk.clone().zip(moves.chunks_exact_mut(count)) {
                        self.set_moves(record, moves);
                    }
                    let (tables, outputs) =
                        (self.model.margins.count(), self.domains.margins.count());
                    for offset in (0..chunk.len()).step_by(PART) {
                        let part = first + offset..chunk.end.min(first + offset + PART);
                        let moves = moves[offset * count..].chunks_exact(count);
                        let inputs =
                            part.clone().zip(cells[offset * tables..].chunks_exact(tables));
                        for ((record, cells), (moves, changes)) in
                            inputs.zip(moves.zip(changes.chunks_exact_mut(count)))
                        {
                            match variation {
                                Variation::Coefficients(block) => {
                                    self.move_by_errors(block, (record, cells), moves, changes)
                                }
                                Variation::Scatter(stream) => {
                                    self.move_by_noise(stream, record, moves, changes)
                                }
                            }
                            self.share_losses(moves, changes);
                        }
                        let domains = domains[offset * outputs..].chunks_exact(outputs);
                        for (record, (domains, changes)) in
                            part.zip(domains.zip(changes.chunks_exact(count)))
                        {
                            self.add_to_totals(record, domains, changes);
                        }
                    }
                    self.partial.add_to(&mut self.totals);
                },
            );
            monitor.step()?;
        }
        Ok(())
    }

    #[inline(always)]
    fn is_chain(&self) -> bool {
        self.job.specification.family == Family::ContinuationRatio
    }

    #[inline(always)]
    fn set_moves(&self, record: usize, moves: &mut [Move]) {
        let first = self.job.records.pattern[record] as usize * moves.len();
        let (probabilities, mut later) = (&self.job.probabilities[first..][..moves.len()], 0.0);
        let is_chain = self.is_chain();
        for (own, &p) in moves.iter_mut().zip(probabilities).rev() {
            let p = p as f32;
            let stopping = p / (p + later + f32::MIN_POSITIVE);
            *own = if is_chain {
                Move { factor: later * stopping, share: stopping }
            } else {
                Move { factor: p, share: p }
            };
            later += p;
        }
    }

    /// Overwrites `changes` with the moves that the errors of a `block` cause in a record. That record lies
    /// in these `cells` of the model.
    #[inline(always)]
    fn move_by_errors(
        &mut self,
        block: &Block,
        (record, cells): (usize, &[u32]),
        moves: &[Move],
        changes: &mut [Lanes],
    ) {
        let (run, stages) = (self.job.records.run[record], moves.len() - 1);
        if self.run.replace(run) != Some(run) {
            for (stage, fixed) in self.fixed.iter_mut().enumerate() {
                let mut sum = block.common_error(stage);
                for (column, x) in self.job.records.fixed.row(run as usize).entries() {
                    sum += block.fixed_error(stage, column).times(x);
                }
                *fixed = sum.map(|error| error as f32);
            }
        }
        let (fixed, steps) = (&self.fixed[..stages], &block.steps[..stages]);
        for first in (0..stages).step_by(TOGETHER) {
            let (mut sums, count) = ([[0_i16; LANES]; TOGETHER], TOGETHER.min(stages - first));
            for &cell in cells {
                let own = &self.multiples[cell as usize * stages + first..][..count];
                for (sum, multiples) in sums.iter_mut().zip(own) {
                    *sum = Lanes(*sum).zip(Lanes(*multiples), i16::wrapping_add).0;
                }
            }
            for (stage, &sum) in (first..first + count).zip(&sums) {
                changes[stage] = fixed[stage] + Lanes(sum).map(f32::from).times(steps[stage]);
            }
        }
        // The last category of a chain has no predictor, and neither has the first of a multinomial model.
        changes[stages] = Lanes::default();
        if !self.is_chain() {
            for stage in (0..stages).rev() {
                changes[stage + 1] = std::mem::take(&mut changes[stage]);
            }
        }
        for (change, own) in changes.iter_mut().zip(moves) {
            *change = change.times(own.factor.into());
        }
    }

    #[inline(always)]
    fn move_by_noise(
        &self,
        stream: &mut Stream,
        record: usize,
        moves: &[Move],
        changes: &mut [Lanes],
    ) {
        let size = self.job.records.sizes[record];
        for (change, own) in changes.iter_mut().zip(moves) {
            let draw =
                if size <= SMALL_RECORD { Lanes::signs(stream) } else { Lanes::normals(stream) };
            *change = draw.times((f64::from(own.factor) / size).sqrt());
        }
    }

    /// Turns the moves into the `changes` of the chances, which add up to zero.
    #[inline(always)]
    fn share_losses(&self, moves: &[Move], changes: &mut [Lanes]) {
        let mut loss = Lanes::default();
        if self.is_chain() {
            for (change, own) in changes.iter_mut().zip(moves) {
                *change = *change - loss.times(own.share.into());
                loss += *change;
            }
        } else {
            for change in &*changes {
                loss += *change;
            }
            for (change, own) in changes.iter_mut().zip(moves) {
                *change = *change - loss.times(own.share.into());
            }
        }
    }

    #[inline(always)]
    fn add_to_totals(&mut self, record: usize, domains: &[u32], changes: &[Lanes]) {
        let (values, categories) = (self.job.values, self.job.categories);
        let sums = &mut self.partial.sums[..];
        for (value, &amount) in self.job.records.sums[record].iter().enumerate().take(values) {
            for first in (0..changes.len()).step_by(TOGETHER) {
                let (mut amounts, count) =
                    ([Lanes::default(); TOGETHER], TOGETHER.min(changes.len() - first));
                for (own, change) in amounts.iter_mut().zip(&changes[first..]) {
                    *own = change.times(amount);
                }
                for &start in domains {
                    for (sum, own) in sums[start as usize + value * categories + first..][..count]
                        .iter_mut()
                        .zip(&amounts)
                    {
                        *sum += *own;
                    }
                }
            }
        }
    }
}
