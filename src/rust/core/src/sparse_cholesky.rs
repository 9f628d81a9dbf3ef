//! Cholesky factors of large sparse matrices.
//!
//! faer orders and factors the matrix. Its factor L consists of supernodes, which are runs of
//! columns that are stored together as one dense block. This module adds the two things that
//! standard errors need and faer lacks: the diagonal of the inverse, and quadratic forms of sparse
//! vectors.

use std::sync::Arc;

use faer::dyn_stack::{MemBuffer, MemStack};
use faer::linalg::matmul::matmul;
use faer::linalg::triangular_solve::solve_lower_triangular_in_place;
use faer::sparse::linalg::SupernodalThreshold;
use faer::sparse::linalg::cholesky::supernodal::{SupernodalLltRef, SymbolicSupernodalCholesky};
use faer::sparse::linalg::cholesky::{
    CholeskySymbolicParams, LltRef, SymbolicCholesky, SymbolicCholeskyRaw, SymmetricOrdering,
    factorize_symbolic_cholesky,
};
use faer::sparse::{SparseColMatRef, SymbolicSparseColMat};
use faer::{Accum, Conj, Mat, MatMut, MatRef, Par, Side};

use crate::linalg::add_scaled;
use crate::sparse::SparseRows;
use crate::{Error, Monitor, Result};

/// A factor may hold at most this many numbers, which take about a gigabyte.
pub const MAX_ENTRIES: usize = 120_000_000;

/// The structure holds what all matrices with the same pattern of entries share.
pub struct Structure {
    lower: SymbolicSparseColMat<usize>,
    symbolic: SymbolicCholesky<usize>,
    /// Each column of the matrix has this position in the factor.
    position: Vec<usize>,
    /// Each position of the factor lies in this supernode.
    supernode: Vec<usize>,
}

impl Structure {
    /// Column j of the lower triangle has entries in the ascending `rows[starts[j]..starts[j + 1]]`.
    pub fn new(starts: Vec<usize>, rows: Vec<usize>) -> Result<Arc<Self>> {
        let size = starts.len() - 1;
        let lower = SymbolicSparseColMat::new_checked(size, size, starts, None, rows);
        // A negative threshold gives supernodes even for a diagonal matrix.
        let params = CholeskySymbolicParams {
            supernodal_flop_ratio_threshold: SupernodalThreshold(-1.0),
            ..Default::default()
        };
        let symbolic = factorize_symbolic_cholesky(
            lower.as_ref(),
            Side::Lower,
            SymmetricOrdering::Amd,
            params,
        )
        .ok()
        .filter(|symbolic| symbolic.len_val() <= MAX_ENTRIES)
        .ok_or(Error::TooManyEffects)?;
        let position = symbolic.perm().map_or_else(Vec::new, |order| order.arrays().1.to_vec());
        let mut structure = Self { lower, symbolic, position, supernode: Vec::new() };
        let ends = structure.supernodes().supernode_end().to_vec();
        for (supernode, end) in ends.into_iter().enumerate() {
            structure.supernode.resize(end, supernode);
        }
        Ok(Arc::new(structure))
    }

    fn supernodes(&self) -> &SymbolicSupernodalCholesky<usize> {
        match self.symbolic.raw() {
            SymbolicCholeskyRaw::Supernodal(supernodes) => supernodes,
            SymbolicCholeskyRaw::Simplicial(_) => unreachable!("supernodes were asked for"),
        }
    }

    /// Vectors whose first entries have nearby positions need mostly the same supernodes.
    pub fn position(&self, column: usize) -> usize {
        self.position[column]
    }

    /// Factors the positive definite sum of a `diagonal` matrix and the one with these `entries`. The
    /// structure's pattern must hold the whole diagonal.
    pub fn factor(self: &Arc<Self>, entries: &[f64], diagonal: &[f64]) -> Result<SparseCholesky> {
        let mut entries = entries.to_vec();
        self.lower
            .col_ptr()
            .iter()
            .zip(diagonal)
            .for_each(|(&first, added)| entries[first] += added);
        let mut values = vec![0.0; self.symbolic.len_val()];
        let scratch =
            self.symbolic.factorize_numeric_llt_scratch::<f64>(Par::Seq, Default::default());
        self.symbolic
            .factorize_numeric_llt(
                &mut values,
                SparseColMatRef::new(self.lower.as_ref(), &entries),
                Side::Lower,
                Default::default(),
                Par::Seq,
                MemStack::new(&mut MemBuffer::new(scratch)),
                Default::default(),
            )
            .map_err(|_| Error::NoConvergence)?;
        Ok(SparseCholesky { structure: Arc::clone(self), values })
    }
}

/// This is the factor L of a matrix H, such that L L' is H with its rows and columns reordered.
pub struct SparseCholesky {
    structure: Arc<Structure>,
    values: Vec<f64>,
}

/// A supernode's columns of L are a `triangle`, and a block `below` it that lies in some `rows`.
struct Supernode<'a> {
    start: usize,
    triangle: MatRef<'a, f64>,
    below: MatRef<'a, f64>,
    rows: &'a [usize],
}

impl SparseCholesky {
    pub fn size(&self) -> usize {
        self.structure.position.len()
    }

    pub fn structure(&self) -> &Structure {
        &self.structure
    }

    fn supernode(&self, index: usize) -> Supernode<'_> {
        let node =
            SupernodalLltRef::new(self.structure.supernodes(), &self.values).supernode(index);
        let (triangle, below) = node.val().split_at_row(node.val().ncols());
        Supernode { start: node.start(), triangle, below, rows: node.pattern() }
    }

    /// Replaces right-hand sides, stored one after another, by their solutions.
    pub fn solve(&self, sides: &mut [f64]) {
        let (symbolic, count) = (&self.structure.symbolic, sides.len() / self.size());
        let mut buffer = MemBuffer::new(symbolic.solve_in_place_scratch::<f64>(count, Par::Seq));
        LltRef::new(symbolic, &self.values).solve_in_place_with_conj(
            Conj::No,
            MatMut::from_column_major_slice_mut(sides, self.size(), count),
            Par::Seq,
            MemStack::new(&mut buffer),
        );
    }

    /// Returns g' H^-1 g for each row g of `vectors`, as the squared length of L^-1 g. Only the
    /// supernodes that the vectors reach are visited. The `workspace` is all zeros before and after.
    pub fn quadratic_forms(&self, vectors: &SparseRows, workspace: &mut Vec<f64>) -> Vec<f64> {
        let (structure, count) = (&*self.structure, vectors.height());
        if workspace.len() < self.size() * count {
            *workspace = vec![0.0; self.size() * count];
        }
        let mut reached = vec![false; structure.supernodes().n_supernodes()];
        for (index, vector) in vectors.rows().enumerate() {
            for (column, value) in vector.entries() {
                let position = structure.position[column];
                workspace[position * count + index] += value;
                reached[structure.supernode[position]] = true;
            }
        }
        let (mut forms, mut updates) = (vec![0.0; count], Vec::new());
        for index in 0..reached.len() {
            if !reached[index] {
                continue;
            }
            let Supernode { start, triangle, below, rows } = self.supernode(index);
            let own = &mut workspace[start * count..][..triangle.ncols() * count];
            let mut solved = MatMut::from_row_major_slice_mut(own, triangle.ncols(), count);
            solve_lower_triangular_in_place(triangle, solved.as_mut(), Par::Seq);
            updates.resize(updates.len().max(rows.len() * count), 0.0);
            let used = &mut updates[..rows.len() * count];
            let product = MatMut::from_row_major_slice_mut(used, rows.len(), count);
            matmul(product, Accum::Replace, below, solved, 1.0, Par::Seq);
            for line in own.chunks_mut(count) {
                forms.iter_mut().zip(line).for_each(|(form, x)| *form += std::mem::take(x).powi(2));
            }
            for (&row, update) in rows.iter().zip(updates.chunks(count)) {
                add_scaled(&mut workspace[row * count..], -1.0, update);
                reached[structure.supernode[row]] = true;
            }
        }
        forms
    }

    /// Returns the diagonal of Z = H^-1 by Takahashi's recursion, which needs Z only where L has
    /// entries. For a supernode s with rows r below it, and Y = L_rs L_ss^-1:
    ///
    /// Z_rs = -Z_rr Y, and Z_ss = L_ss^-T L_ss^-1 - Y' Z_rs.
    pub fn inverse_diagonal(&self, monitor: &Monitor) -> Result<Vec<f64>> {
        let count = self.structure.supernodes().n_supernodes();
        let mut blocks = vec![Mat::<f64>::new(); count];
        let (mut diagonal, mut gathered) = (vec![0.0; self.size()], Vec::new());
        for index in (0..count).rev() {
            monitor.check()?;
            let Supernode { start, triangle, below, rows } = self.supernode(index);
            let width = triangle.ncols();
            let mut inverse = Mat::<f64>::identity(width, width);
            solve_lower_triangular_in_place(triangle, inverse.as_mut(), Par::Seq);
            let mut y = Mat::zeros(rows.len(), width);
            matmul(&mut y, Accum::Replace, below, &inverse, 1.0, Par::Seq);

            let mut block = Mat::zeros(width + rows.len(), width);
            let (mut own, mut lower) = block.split_at_row_mut(width);
            // Only the lower triangle of Z_rr is gathered, with half of its diagonal.
            let half = self.gather_lower(rows, &blocks, &mut gathered);
            matmul(&mut lower, Accum::Replace, half, &y, -1.0, Par::Seq);
            matmul(&mut lower, Accum::Add, half.transpose(), &y, -1.0, Par::Seq);
            matmul(&mut own, Accum::Replace, inverse.transpose(), &inverse, 1.0, Par::Seq);
            matmul(&mut own, Accum::Add, y.transpose(), &lower, -1.0, Par::Seq);
            (0..width).for_each(|j| diagonal[start + j] = own[(j, j)]);
            blocks[index] = block;
        }
        Ok(self.structure.position.iter().map(|&position| diagonal[position]).collect())
    }

    /// Collects the lower triangle of Z in the rows and columns `wanted`, with its diagonal halved.
    /// The `blocks` hold Z for each supernode in the shape of L.
    fn gather_lower<'b>(
        &self,
        wanted: &[usize],
        blocks: &[Mat<f64>],
        buffer: &'b mut Vec<f64>,
    ) -> MatRef<'b, f64> {
        let (size, supernode) = (wanted.len(), &self.structure.supernode);
        buffer.resize(buffer.len().max(size * size), 0.0);
        let (mut first, mut places) = (0, Vec::new());
        for columns in wanted.chunk_by(|&a, &b| supernode[a] == supernode[b]) {
            let index = supernode[columns[0]];
            let Supernode { start, triangle, rows, .. } = self.supernode(index);
            places.clear();
            places.extend(columns.iter().map(|column| column - start));
            let mut below = rows.iter().zip(triangle.ncols()..);
            let later = wanted[first + columns.len()..].iter();
            places.extend(later.filter_map(|row| Some(below.find(|entry| entry.0 == row)?.1)));
            for (offset, column) in columns.iter().enumerate() {
                let source = blocks[index].col_as_slice(column - start);
                let j = first + offset;
                let (above, rest) = buffer[j * size..][..size].split_at_mut(j);
                above.fill(0.0);
                rest.iter_mut().zip(&places[offset..]).for_each(|(z, &place)| *z = source[place]);
                rest[0] *= 0.5;
            }
            first += columns.len();
        }
        MatRef::from_column_major_slice(&buffer[..size * size], size, size)
    }
}

#[cfg(test)]
mod tests {
    use rand::RngExt;

    use super::*;
    use crate::linalg::Cholesky;
    use crate::testing::{assert_close, stream};

    #[test]
    fn solutions_forms_and_the_diagonal_equal_those_of_the_dense_inverse() {
        let mut stream = stream(1);
        for (size, links) in [(1, 0), (6, 0), (40, 30), (300, 500)] {
            let mut matrix = Mat::<f64>::identity(size, size);
            for _ in 0..links {
                let ends = [(); 3].map(|()| (stream.random_range(0..size), stream.random::<f64>()));
                for (i, x) in ends {
                    ends.iter().for_each(|&(j, y)| matrix[(i, j)] += x * y);
                }
            }
            let (mut starts, mut rows, mut entries) = (vec![0], Vec::new(), Vec::new());
            for j in 0..size {
                for i in (j..size).filter(|&i| matrix[(i, j)] != 0.0) {
                    rows.push(i);
                    entries.push(matrix[(i, j)]);
                }
                starts.push(rows.len());
            }
            let factor = Structure::new(starts, rows).unwrap().factor(&entries, &[]).unwrap();
            let inverse = Cholesky::new(matrix, 1e-14).inverse();
            let diagonal: Vec<f64> = inverse.iter().step_by(size + 1).copied().collect();
            assert_close(&factor.inverse_diagonal(&Monitor::default()).unwrap(), &diagonal, 1e-10);

            let mut first = vec![0.0; size];
            first[0] = 1.0;
            factor.solve(&mut first);
            assert_close(&first, &inverse[..size], 1e-10);

            let (mut vectors, mut workspace) = (SparseRows::new(size), Vec::new());
            (0..size).for_each(|j| vectors.push_row([(0, 2.0), (j, -1.0)]));
            let expected: Vec<f64> =
                (0..size).map(|j| 4.0 * inverse[0] - 4.0 * inverse[j] + diagonal[j]).collect();
            assert_close(&factor.quadratic_forms(&vectors, &mut workspace), &expected, 1e-10);
            assert!(workspace.iter().all(|&left| left == 0.0));
        }
    }
}
