//! Oriented trees: their generation, each exactly once, and the count of their linear extensions.

use std::ops::ControlFlow;

/// The highest order whose conditions are generated. It has 492,180 of them.
pub const MAX_ORDER: usize = 12;

/// The direction of the arc between a vertex and its parent.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Arc {
    /// From the parent to the vertex.
    Out,
    /// From the vertex to its parent.
    In,
}

/// An oriented tree, held from vertex 0. Every other vertex comes after its parent.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Tree {
    size: u8,
    links: [(u8, Arc); MAX_ORDER],
}

impl Tree {
    const VERTEX: Self = Self { size: 1, links: [(0, Arc::Out); MAX_ORDER] };

    pub fn size(&self) -> usize {
        self.size.into()
    }

    /// Each vertex but the first, with its parent and the arc between them.
    pub fn links(&self) -> impl DoubleEndedIterator<Item = (usize, usize, Arc)> {
        (1..self.size()).map(|vertex| (vertex, self.links[vertex].0.into(), self.links[vertex].1))
    }

    /// This tree with `branch` hung from vertex 0.
    fn with_branch(mut self, arc: Arc, branch: &Self) -> Self {
        let offset = self.size();
        self.links[offset] = (0, arc);
        for (vertex, parent, arc) in branch.links() {
            self.links[offset + vertex] = ((offset + parent) as u8, arc);
        }
        self.size += branch.size;
        self
    }

    /// The right-hand side of the tree's condition, not reduced: the share of all numberings of
    /// the vertices in which every arc points to a higher number.
    pub fn density(&self) -> (u64, u64) {
        // ranks[v][k] counts the numberings of v's subtree that put k vertices before v.
        let mut ranks = [[0; MAX_ORDER]; MAX_ORDER];
        let mut sizes = [1; MAX_ORDER];
        ranks.iter_mut().for_each(|ranks| ranks[0] = 1);
        for (vertex, parent, arc) in self.links().rev() {
            let (m, n) = (sizes[parent], sizes[vertex]);
            let mut merged = [0; MAX_ORDER];
            for j in 0..=n {
                // With j vertices of the branch before the parent, its top must lie on the arc's side.
                let tops = if arc == Arc::Out { j..n } else { 0..j };
                let ways: u64 = ranks[vertex][tops].iter().sum();
                for i in 0..m {
                    let shuffles = binomial(i, j) * binomial(m - 1 - i, n - j);
                    merged[i + j] += ranks[parent][i] * ways * shuffles;
                }
            }
            (ranks[parent], sizes[parent]) = (merged, m + n);
        }
        (ranks[0].iter().sum(), FACTORIALS[self.size()])
    }
}

const FACTORIALS: [u64; MAX_ORDER + 1] = {
    let (mut table, mut n) = ([1; MAX_ORDER + 1], 1);
    while n <= MAX_ORDER {
        table[n] = table[n - 1] * n as u64;
        n += 1;
    }
    table
};

/// The number of ways to interleave i things with j things.
fn binomial(i: usize, j: usize) -> u64 {
    FACTORIALS[i + j] / (FACTORIALS[i] * FACTORIALS[j])
}

/// A quantity that is built up as a tree is, so that trees share the work on common branches.
pub(crate) trait Fold {
    type Value: Clone;
    /// The value of a single vertex.
    fn vertex(&self) -> Self::Value;
    /// The value of a new root whose one branch has the given value.
    fn plant(&self, arc: Arc, branch: &Self::Value) -> Self::Value;
    /// The value of two trees whose roots are merged.
    fn merge(&self, left: &Self::Value, right: &Self::Value) -> Self::Value;
}

/// Which trees stand for the conditions.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Kind {
    /// Rooted trees, with all arcs leading away from the root.
    Rooted,
    /// Free trees, with arcs in both directions.
    Free,
}

pub(crate) type Visitor<'a, V> = dyn FnMut(&Tree, &V) -> ControlFlow<()> + 'a;

struct Branch<V> {
    arc: Arc,
    tree: Tree,
    unplanted: V,
    planted: V,
}

/// Generates trees in order of their size.
pub(crate) struct Forest<'a, F: Fold> {
    fold: &'a F,
    kind: Kind,
    /// All branches of up to `grown` vertices, the smaller first.
    branches: Vec<Branch<F::Value>>,
    grown: usize,
}

impl<'a, F: Fold> Forest<'a, F> {
    pub fn new(fold: &'a F, kind: Kind) -> Self {
        Self { fold, kind, branches: Vec::new(), grown: 0 }
    }

    /// Visits each tree with `size` vertices once, until the visitor breaks off.
    ///
    /// A free tree is held from its centroid, the one vertex whose branches all have less than half
    /// of the vertices. If there is none, one arc joins two halves of equal size.
    pub fn visit(&mut self, size: usize, visitor: &mut Visitor<F::Value>) -> ControlFlow<()> {
        if self.kind == Kind::Rooted {
            self.grow(size - 1);
            return self.roots(size, size - 1, visitor);
        }
        self.grow(size / 2);
        self.roots(size, (size - 1) / 2, visitor)?;
        let halves = || {
            self.branches.iter().filter(|half| 2 * half.tree.size() == size && half.arc == Arc::Out)
        };
        for (tail, head) in halves().flat_map(|tail| halves().map(move |head| (tail, head))) {
            let value = self.fold.merge(&tail.unplanted, &head.planted);
            visitor(&tail.tree.with_branch(Arc::Out, &head.tree), &value)?;
        }
        ControlFlow::Continue(())
    }

    fn grow(&mut self, size: usize) {
        let arcs = if self.kind == Kind::Rooted { &[Arc::Out][..] } else { &[Arc::Out, Arc::In] };
        while self.grown < size {
            let mut new = Vec::new();
            let _ = self.roots(self.grown + 1, self.grown, &mut |&tree, value| {
                for &arc in arcs {
                    let planted = self.fold.plant(arc, value);
                    new.push(Branch { arc, tree, unplanted: value.clone(), planted });
                }
                ControlFlow::Continue(())
            });
            self.branches.append(&mut new);
            self.grown += 1;
        }
    }

    /// Visits every root with `size` vertices in all, and at most `largest` in any branch.
    fn roots(
        &self,
        size: usize,
        largest: usize,
        visitor: &mut Visitor<F::Value>,
    ) -> ControlFlow<()> {
        let allowed = self.branches.partition_point(|branch| branch.tree.size() <= largest);
        self.extend(Tree::VERTEX, &self.fold.vertex(), size, allowed, visitor)
    }

    /// Adds branches among the first `allowed` in falling order, so each multiset arises once.
    fn extend(
        &self,
        tree: Tree,
        value: &F::Value,
        size: usize,
        allowed: usize,
        visitor: &mut Visitor<F::Value>,
    ) -> ControlFlow<()> {
        if tree.size() == size {
            return visitor(&tree, value);
        }
        let fitting =
            self.branches[..allowed].iter().take_while(|b| tree.size() + b.tree.size() <= size);
        for (index, branch) in fitting.enumerate() {
            let larger = tree.with_branch(branch.arc, &branch.tree);
            self.extend(
                larger,
                &self.fold.merge(value, &branch.planted),
                size,
                index + 1,
                visitor,
            )?;
        }
        ControlFlow::Continue(())
    }
}
