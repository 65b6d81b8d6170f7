//! The order of elimination: minimum degree, or nested dissection where that pays.

use std::ops::Range;

use faer::Side;
use faer::perm::PermRef;
use faer::sparse::SymbolicSparseColMatRef;
use faer::sparse::linalg::cholesky::{
    CholeskySymbolicParams, SymbolicCholesky, SymbolicCholeskyRaw, SymmetricOrdering,
    factorize_symbolic_cholesky,
};
use faer::sparse::linalg::{SupernodalThreshold, SymbolicSupernodalParams};
use feral_metis::{CscPattern, MetisOptions, metis_order_full};
use sprs::CsMat;

use crate::sparse::lu::too_large;
use crate::sparse::native::native;
use crate::sparse::{entries, lacks_diagonal, row};
use crate::{Result, require};

/// Dissecting takes about as long as this many multiplications for each matrix entry.
const DISSECTION_COST: usize = 2_500;

/// A supernode as faer finds it, in the numbering of the fill-reducing order.
pub(super) struct Clique<'a> {
    pub columns: Range<usize>,
    pub rows: &'a [u32],
}

impl Clique<'_> {
    pub fn entries(&self) -> usize {
        self.columns.len() * (self.columns.len() / 2 + 1 + self.rows.len())
    }
}

pub(super) struct Ordering(SymbolicCholesky<u32>);

impl Ordering {
    /// Orders the union of the patterns of symmetric matrices.
    pub fn new<E: super::Entry>(matrices: &[&CsMat<E>]) -> Result<Self> {
        let n = matrices[0].rows();
        let stored: usize = matrices.iter().map(|matrix| matrix.nnz()).sum();
        require::at_most("the number of matrix entries", 2 * stored + n, i32::MAX as usize)?;
        let (starts, neighbours) = symmetric_pattern(matrices);
        let pattern = SymbolicSparseColMatRef::new_checked(n, n, &starts, None, &neighbours);

        // Merging supernodes stores zeros, which only vector instructions make up for.
        let relax = native::<E>().map(|_| &[(4, 1.0), (16, 0.15), (usize::MAX, 0.03)][..]);
        let analyse = |ordering: SymmetricOrdering<u32>| {
            let params = CholeskySymbolicParams {
                supernodal_flop_ratio_threshold: SupernodalThreshold::FORCE_SUPERNODAL,
                supernodal_params: SymbolicSupernodalParams { relax },
                ..Default::default()
            };
            factorize_symbolic_cholesky(pattern, Side::Upper, ordering, params)
                .map(Self)
                .map_err(too_large)
        };
        let by_degree = analyse(SymmetricOrdering::Amd)?;
        let slowdown = if relax.is_some() { 1 } else { 100 };
        let worthwhile =
            by_degree.products().saturating_mul(slowdown) > DISSECTION_COST * neighbours.len();
        let in_order = |order: Vec<u32>| {
            analyse(SymmetricOrdering::Custom(PermRef::new_checked(&order, &places(&order), n)))
        };
        let dissected = worthwhile
            .then(|| dissect(&starts, &neighbours))
            .flatten()
            .map(in_order)
            .transpose()?;
        let best =
            dissected.filter(|own| own.products() < by_degree.products()).unwrap_or(by_degree);

        // A zero on the diagonal, as a pressure has, becomes a pivot once its neighbours are eliminated.
        let lacks_pivot = |i: u32| matrices.iter().all(|matrix| lacks_diagonal(matrix, i as usize));
        if !(0..n as u32).any(lacks_pivot) {
            return Ok(best);
        }
        let mut order = best.order();
        let place = places(&order);
        order.sort_by_cached_key(|&i| {
            let around = &neighbours[starts[i as usize] as usize..starts[i as usize + 1] as usize];
            let awaited = around.iter().filter(|&&j| j == i || lacks_pivot(i) && !lacks_pivot(j));
            (awaited.map(|&j| place[j as usize]).max(), lacks_pivot(i))
        });
        in_order(order)
    }

    /// The original unknown at each place.
    pub fn order(&self) -> Vec<u32> {
        self.0.perm().map_or((0..self.0.nrows() as u32).collect(), |perm| perm.arrays().0.to_vec())
    }

    pub fn cliques(&self) -> Vec<Clique<'_>> {
        match self.0.raw() {
            SymbolicCholeskyRaw::Supernodal(l) => (0..l.n_supernodes())
                .map(|s| Clique {
                    columns: l.supernode_begin()[s] as usize..l.supernode_end()[s] as usize,
                    rows: l.supernode(s).pattern(),
                })
                .collect(),
            SymbolicCholeskyRaw::Simplicial(l) => (0..l.nrows())
                .map(|j| Clique { columns: j..j + 1, rows: &l.factor().row_idx_of_col_raw(j)[1..] })
                .collect(),
        }
    }

    /// About how many multiplications a factorisation takes.
    fn products(&self) -> usize {
        self.cliques()
            .iter()
            .map(|clique| clique.entries() * (clique.rows.len() + clique.columns.len()) / 2)
            .sum()
    }
}

/// The place of each unknown in an order.
fn places(order: &[u32]) -> Vec<u32> {
    let mut places = vec![0; order.len()];
    (0..).zip(order).for_each(|(new, &old)| places[old as usize] = new);
    places
}

fn dissect(starts: &[u32], neighbours: &[u32]) -> Option<Vec<u32>> {
    let [starts, neighbours] =
        [starts, neighbours].map(|list| list.iter().map(|&i| i as i32).collect::<Vec<_>>());
    let pattern = CscPattern::new(starts.len() - 1, &starts, &neighbours)?;
    let options = MetisOptions { niparts: 2, fm_passes: 4, ..MetisOptions::default() };
    Some(metis_order_full(&pattern, &options).ok()?.0.into_iter().map(|i| i as u32).collect())
}

/// The pattern of `I + Σ (K + Kᵀ)`, as row starts and sorted columns.
fn symmetric_pattern<E>(matrices: &[&CsMat<E>]) -> (Vec<u32>, Vec<u32>) {
    let n = matrices[0].rows();
    // Stored zeros and entries at rounding level can lack their mirror image.
    let mut unmatched: Vec<(usize, usize)> = Vec::new();
    for matrix in matrices {
        let lone = entries(matrix).filter(|&(i, j, _)| matrix.get(j, i).is_none());
        unmatched.extend(lone.map(|(i, j, _)| (j, i)));
    }
    unmatched.sort_unstable();
    let mut unmatched = unmatched.into_iter().peekable();
    let (mut starts, mut neighbours, mut columns) = (vec![0], Vec::new(), Vec::new());
    for i in 0..n {
        columns.push(i as u32);
        columns.extend(matrices.iter().flat_map(|matrix| row(matrix, i)).map(|(j, _)| j as u32));
        while let Some((_, j)) = unmatched.next_if(|entry| entry.0 == i) {
            columns.push(j as u32);
        }
        columns.sort_unstable();
        columns.dedup();
        neighbours.append(&mut columns);
        starts.push(neighbours.len() as u32);
    }
    (starts, neighbours)
}
