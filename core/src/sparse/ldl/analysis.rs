//! The symbolic phase: the supernodes of an ordering, and their division among threads.

use std::ops::Range;

use sprs::CsMat;

use super::Entry;
use super::ordering::{Clique, Ordering};
use crate::Result;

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
    /// The rows of each supernode, its own columns first, in the part's numbering.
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
}

impl Supernode {
    #[inline(always)]
    pub fn height(&self) -> usize {
        self.rows.len()
    }
}

impl Analysis {
    /// Analyses the union of the patterns of symmetric matrices.
    pub fn new<E: Entry>(matrices: &[&CsMat<E>]) -> Result<Self> {
        let ordering = Ordering::new(matrices)?;
        Ok(Self::from_cliques(&ordering.cliques(), &ordering.order()))
    }

    /// About how many entries L has.
    pub fn entries(&self) -> usize {
        self.parts.iter().map(|part| part.entries).sum()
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
            part.rows.extend(clique.columns.clone().map(|column| places[column].1 as u32));
            part.rows.extend(clique.rows.iter().map(|&row| match places[row as usize] {
                (part, index) if part == owner => index as u32,
                (_, index) => (own + index) as u32,
            }));
            part.rows[start..].sort_unstable();
            part.supernodes.push(Supernode {
                first: places[clique.columns.start].1,
                width: clique.columns.len(),
                rows: start..part.rows.len(),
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
