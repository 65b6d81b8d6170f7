//! The symbolic phase: an ordering, its supernodes, and their division among threads.

use std::ops::Range;

use faer::Side;
use faer::sparse::SymbolicSparseColMatRef;
use faer::sparse::linalg::cholesky::{
    CholeskySymbolicParams, SymbolicCholeskyRaw, SymmetricOrdering, factorize_symbolic_cholesky,
};
use faer::sparse::linalg::{SupernodalThreshold, SymbolicSupernodalParams};
use sprs::CsMat;

use crate::native::native;
use crate::sparse::lu::too_large;
use crate::sparse::row;
use crate::{Result, require};

/// Below this many entries of L, handing work to another thread costs more than it saves.
const PARALLEL_ENTRIES: usize = 100_000;

/// The structure of L, which depends on the pattern alone and so serves every shift.
///
/// The elimination tree is cut into parts. All but the last are unions of subtrees and can be
/// worked on side by side. The last, the trunk, holds their common ancestors.
#[derive(Debug)]
pub struct Analysis {
    pub(super) parts: Vec<Part>,
    /// Where each unknown lies in the work vector, which has one stretch for each part.
    pub(super) position: Vec<u32>,
}

/// Supernodes in the order of elimination. A part numbers its own columns first, then the trunk's.
#[derive(Debug, Default)]
pub(super) struct Part {
    pub supernodes: Vec<Supernode>,
    /// The original unknown of each own column.
    pub originals: Vec<u32>,
    /// The rows below the diagonal blocks, in the part's numbering.
    pub rows: Vec<u32>,
    /// The part's stretch of the work vector.
    pub stretch: Range<usize>,
    pub entries: usize,
}

/// Adjacent columns of L with one pattern, stored as a dense panel.
#[derive(Debug)]
pub(super) struct Supernode {
    pub first: usize,
    pub width: usize,
    pub rows: Range<usize>,
    /// Where the panel starts among the part's entries.
    pub panel: usize,
}

impl Supernode {
    #[inline]
    pub fn height(&self) -> usize {
        self.width + self.rows.len()
    }
}

/// A supernode as faer finds it, in the numbering of the fill-reducing order.
struct Clique<'a> {
    columns: Range<usize>,
    rows: &'a [u32],
}

impl Clique<'_> {
    fn entries(&self) -> usize {
        self.columns.len() * (self.columns.len() + self.rows.len())
    }
}

impl Analysis {
    /// Analyses the union of the patterns of symmetric matrices.
    pub fn new<E: 'static>(matrices: &[&CsMat<E>]) -> Result<Self> {
        let n = matrices[0].rows();
        let stored: usize = matrices.iter().map(|matrix| matrix.nnz()).sum();
        require::at_most("the number of matrix entries", 2 * stored + n, i32::MAX as usize)?;
        let (starts, neighbours) = symmetric_pattern(matrices);
        let pattern = SymbolicSparseColMatRef::new_checked(n, n, &starts, None, &neighbours);

        // Merging supernodes stores zeros, which only vector instructions make up for.
        let relax = native::<E>().map(|_| &[(4, 1.0), (16, 0.15), (usize::MAX, 0.03)][..]);
        let params = CholeskySymbolicParams {
            supernodal_flop_ratio_threshold: SupernodalThreshold::FORCE_SUPERNODAL,
            supernodal_params: SymbolicSupernodalParams { relax },
            ..Default::default()
        };
        let symbolic =
            factorize_symbolic_cholesky(pattern, Side::Upper, SymmetricOrdering::Amd, params)
                .map_err(too_large)?;
        let order =
            symbolic.perm().map_or((0..n as u32).collect(), |perm| perm.arrays().0.to_vec());
        let cliques: Vec<Clique> = match symbolic.raw() {
            SymbolicCholeskyRaw::Supernodal(l) => (0..l.n_supernodes())
                .map(|s| Clique {
                    columns: l.supernode_begin()[s] as usize..l.supernode_end()[s] as usize,
                    rows: l.supernode(s).pattern(),
                })
                .collect(),
            SymbolicCholeskyRaw::Simplicial(l) => (0..n)
                .map(|j| Clique { columns: j..j + 1, rows: &l.factor().row_idx_of_col_raw(j)[1..] })
                .collect(),
        };
        Ok(Self::from_cliques(&cliques, &order))
    }

    fn from_cliques(cliques: &[Clique], order: &[u32]) -> Self {
        let (owners, trunk) = share_out(cliques);
        let mut parts: Vec<Part> = (0..=trunk).map(|_| Part::default()).collect();
        // Each column's part, and its number there.
        let mut places = vec![(0, 0); order.len()];
        for (clique, &owner) in cliques.iter().zip(&owners) {
            for column in clique.columns.clone() {
                places[column] = (owner, parts[owner].originals.len());
                parts[owner].originals.push(order[column]);
            }
        }
        for (clique, &owner) in cliques.iter().zip(&owners) {
            let part = &mut parts[owner];
            let (own, start) = (part.originals.len(), part.rows.len());
            part.rows.extend(clique.rows.iter().map(|&row| match places[row as usize] {
                (part, index) if part == owner => index as u32,
                (_, index) => (own + index) as u32,
            }));
            part.rows[start..].sort_unstable();
            part.supernodes.push(Supernode {
                first: places[clique.columns.start].1,
                width: clique.columns.len(),
                rows: start..part.rows.len(),
                panel: part.entries,
            });
            part.entries += clique.entries();
        }
        let (shared, mut start) = (parts[trunk].originals.len(), 0);
        let mut position = vec![0; order.len()];
        for (index, part) in parts.iter_mut().enumerate() {
            let length = part.originals.len() + if index == trunk { 0 } else { shared };
            part.stretch = start..start + length;
            (start..).zip(&part.originals).for_each(|(at, &i)| position[i as usize] = at as u32);
            start += length;
        }
        Self { parts, position }
    }
}

/// The pattern of `I + Σ (K + Kᵀ)`, as row starts and sorted columns.
fn symmetric_pattern<E>(matrices: &[&CsMat<E>]) -> (Vec<u32>, Vec<u32>) {
    let n = matrices[0].rows();
    // Stored zeros and entries at rounding level can lack their mirror image.
    let mut unmatched: Vec<(usize, usize)> = Vec::new();
    for matrix in matrices {
        let lone = crate::sparse::entries(matrix).filter(|&(i, j, _)| matrix.get(j, i).is_none());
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

/// The part of each clique, and the number of the trunk.
///
/// The heaviest subtree gives its root to the trunk, again and again. Of the cuts on the way, the
/// one with the shortest critical path wins.
fn share_out(cliques: &[Clique]) -> (Vec<usize>, usize) {
    let total: usize = cliques.iter().map(Clique::entries).sum();
    let threads = if total < PARALLEL_ENTRIES { 1 } else { rayon::current_num_threads().min(8) };
    if threads == 1 {
        return (vec![0; cliques.len()], 0);
    }
    let parent = |clique: &Clique| {
        let row = *clique.rows.iter().min()? as usize;
        Some(cliques.partition_point(|clique| clique.columns.end <= row))
    };
    let parents: Vec<Option<usize>> = cliques.iter().map(parent).collect();
    let mut weights: Vec<usize> = cliques.iter().map(Clique::entries).collect();
    let (mut children, mut roots) = (vec![Vec::new(); cliques.len()], Vec::new());
    for (s, parent) in parents.iter().enumerate() {
        match *parent {
            Some(parent) => {
                weights[parent] += weights[s];
                children[parent].push(s);
            }
            None => roots.push(s),
        }
    }
    let (mut best, mut trunk_weight) = ((total, Vec::new()), 0);
    for _ in 0..32 * threads {
        roots.sort_by_key(|&root| weights[root]);
        let mut loads = vec![0; threads];
        let deal = |&root: &usize| {
            let lightest = (0..threads).min_by_key(|&part| loads[part]).unwrap_or(0);
            loads[lightest] += weights[root];
            (root, lightest)
        };
        let dealt: Vec<_> = roots.iter().rev().map(deal).collect();
        let span = trunk_weight + loads.into_iter().max().unwrap_or(0);
        if span < best.0 {
            best = (span, dealt);
        }
        let Some(heaviest) = roots.pop() else { break };
        trunk_weight += cliques[heaviest].entries();
        roots.extend(&children[heaviest]);
    }
    let mut owners = vec![threads; cliques.len()];
    best.1.into_iter().for_each(|(root, part)| owners[root] = part);
    for s in (0..cliques.len()).rev() {
        if let Some(parent) = parents[s].filter(|_| owners[s] == threads) {
            owners[s] = owners[parent];
        }
    }
    (owners, threads)
}
