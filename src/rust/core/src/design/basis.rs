//! The columns that all statistics share, and their sums of squares under the design.

use std::borrow::Cow;

use rayon::prelude::*;

use super::{Adjustment, Design, Partition, Transform};
use crate::linalg::add_scaled;
use crate::sparse::{SparseRows, UnitRows};
use crate::{Monitor, Result};

/// The basis is a matrix with a row per unit. Its first block of columns holds the shared rows, and
/// each calibration adds a block.
pub struct Basis<'a> {
    pub(super) design: &'a Design<'a>,
    /// Each block comes with the number of its first column.
    pub(super) blocks: Vec<(usize, &'a UnitRows)>,
    /// Each partition has the basis' totals in its groups, or `None` if its groups are single
    /// units.
    totals: Vec<Option<SparseRows>>,
    pub(super) width: usize,
}

/// The moments are what every table needs from the basis, so they are computed once per fit.
pub struct Moments<'a> {
    /// The Gram matrix is the design covariance of the basis' totals before calibration, stored row
    /// after row.
    pub gram: Cow<'a, [f64]>,
    /// Each calibration adds the rows of A' times the basis, with A as in [`Adjustment`].
    pub projections: Vec<f64>,
    /// Where there is a transform, loadings and the Gram matrix refer to its combinations of the
    /// shared columns. The inverse information as a transform lets the loadings be sparse gradients.
    pub transform: Option<Transform>,
}

impl<'a> Basis<'a> {
    pub fn new(design: &'a Design<'a>, shared: &'a UnitRows) -> Self {
        let mut basis = Self { design, blocks: Vec::new(), totals: Vec::new(), width: 0 };
        let calibrations = design.adjustments.steps.iter().map(|step| &step.outer);
        for block in std::iter::once(shared).chain(calibrations) {
            basis.blocks.push((basis.width, block));
            basis.width += block.rows.width;
        }
        basis.totals = design.partitions.par_iter().map(|part| basis.group_totals(part)).collect();
        basis
    }

    fn group_totals(&self, partition: &Partition) -> Option<SparseRows> {
        let groups = partition.groups?;
        let block_totals = |(_, block): &(usize, &UnitRows)| {
            let entries = (0..block.units())
                .filter(|&unit| partition.factors[groups.at(unit)] != 0.0)
                .map(|unit| (block.pattern[unit] as usize, groups.at(unit), block.scale[unit]));
            let scales = SparseRows::from_entries(block.rows.height(), groups.levels, entries);
            scales.transposed().times(&block.rows)
        };
        let parts: Vec<SparseRows> = self.blocks.iter().map(block_totals).collect();
        let mut totals = SparseRows::new(self.width);
        for group in 0..groups.levels {
            totals.push_row(parts.iter().zip(&self.blocks).flat_map(|(part, (offset, _))| {
                part.row(group).entries().map(move |(column, value)| (offset + column, value))
            }));
        }
        Some(totals)
    }

    #[inline]
    fn visit_unit(&self, unit: usize, mut visit: impl FnMut(usize, f64)) {
        for (offset, block) in &self.blocks {
            let (scale, row) = block.unit(unit);
            row.entries().for_each(|(column, value)| visit(offset + column, scale * value));
        }
    }

    /// Visits the entries of a group's total, in ascending columns.
    #[inline]
    pub(super) fn visit_total(
        &self,
        partition: usize,
        group: usize,
        mut visit: impl FnMut(usize, f64),
    ) {
        match &self.totals[partition] {
            Some(totals) => totals.row(group).entries().for_each(|(j, value)| visit(j, value)),
            None => self.visit_unit(group, visit),
        }
    }

    pub fn moments(&self, monitor: &Monitor) -> Result<Moments<'static>> {
        let steps = &self.design.adjustments.steps;
        let projections = steps.par_iter().flat_map_iter(|step| self.projection(step)).collect();
        Ok(Moments { gram: self.gram(monitor)?.into(), projections, transform: None })
    }

    fn projection(&self, step: &Adjustment) -> Vec<f64> {
        let mut projection = vec![0.0; step.outer.rows.width * self.width];
        for (unit, inner) in step.inner.iter().enumerate() {
            for (j, x) in step.outer.unit(unit).1.entries() {
                let target = &mut projection[j * self.width..][..self.width];
                self.visit_unit(unit, |column, value| target[column] += inner * x * value);
            }
        }
        projection
    }

    /// Computes the Gram matrix. Every thread owns some of its rows and reads all groups, so the
    /// order of each sum does not depend on the threads.
    fn gram(&self, monitor: &Monitor) -> Result<Vec<f64>> {
        let width = self.width;
        let mut gram = vec![0.0; width * width];
        let tasks = rayon::current_num_threads();
        let mut owned: Vec<Vec<&mut [f64]>> = (0..tasks).map(|_| Vec::new()).collect();
        for (j, row) in gram.chunks_mut(width.max(1)).enumerate() {
            owned[j % tasks].push(row);
        }
        owned.into_par_iter().enumerate().try_for_each(|(task, mut rows)| {
            let mut places = vec![None; width];
            (task..width).step_by(tasks).enumerate().for_each(|(place, j)| places[j] = Some(place));
            (0..self.totals.len())
                .try_for_each(|p| self.add_squares(p, &places, &mut rows, monitor))
        })?;
        for j in 0..width {
            for l in 0..j {
                gram[l * width + j] = gram[j * width + l];
            }
        }
        Ok(gram)
    }

    /// Adds one partition's sums of squares to the lower triangle of the Gram matrix. `rows` holds
    /// the rows that this thread owns, and `places` says where each of them is in `rows`.
    fn add_squares(
        &self,
        partition: usize,
        places: &[Option<usize>],
        rows: &mut [&mut [f64]],
        monitor: &Monitor,
    ) -> Result<()> {
        let mut entries = Vec::new();
        let mut dense = vec![0.0; self.width];
        for (group, &factor) in self.design.partitions[partition].factors.iter().enumerate() {
            monitor.check()?;
            entries.clear();
            self.visit_total(partition, group, |column, value| entries.push((column, value)));
            let is_dense = 4 * entries.len() > self.width;
            if is_dense {
                dense.fill(0.0);
                entries.iter().for_each(|&(column, value)| dense[column] = value);
            }
            for (position, &(j, value)) in entries.iter().enumerate() {
                let Some(place) = places[j] else { continue };
                let (row, scale) = (&mut *rows[place], factor * value);
                if is_dense {
                    add_scaled(row, scale, &dense[..=j]);
                } else {
                    entries[..=position].iter().for_each(|&(l, other)| row[l] += scale * other);
                }
            }
        }
        Ok(())
    }
}
