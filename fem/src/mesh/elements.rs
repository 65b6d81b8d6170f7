//! Lists of cells or facets with their nodes.

use crate::Shape;

/// A shape with the degree of the nodes that describe it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Kind {
    pub shape: Shape,
    pub degree: usize,
}

/// Elements of a few kinds. Each has its nodes in the order of its kind's lattice.
#[derive(Clone, Debug, Default)]
pub(crate) struct Elements {
    pub kinds: Vec<Kind>,
    kind_of: Vec<u8>,
    ends: Vec<usize>,
    pub nodes: Vec<u32>,
}

impl Elements {
    pub fn len(&self) -> usize {
        self.ends.len()
    }

    pub fn push(&mut self, kind: Kind, nodes: impl IntoIterator<Item = u32>) {
        let known = self.kinds.iter().position(|known| *known == kind);
        self.kind_of.push(known.unwrap_or(self.kinds.len()) as u8);
        self.kinds.extend(known.is_none().then_some(kind));
        self.nodes.extend(nodes);
        self.ends.push(self.nodes.len());
    }

    /// The index of an element's kind in `kinds`, and its nodes.
    #[inline]
    pub fn get(&self, element: usize) -> (usize, &[u32]) {
        let start = element.checked_sub(1).map_or(0, |before| self.ends[before]);
        (self.kind_of[element].into(), &self.nodes[start..self.ends[element]])
    }

    pub fn iter(&self) -> impl Iterator<Item = (usize, &[u32])> {
        (0..self.len()).map(|element| self.get(element))
    }

    /// Gives the vertices of an element, in the order of its shape's lattice.
    pub fn vertices<'e>(&'e self) -> impl Fn(usize) -> Vec<u32> + 'e {
        let places = self.per_kind(|Kind { shape, degree }| shape.vertex_places(degree));
        move |element| {
            let (kind, nodes) = self.get(element);
            places[kind].iter().map(|&place| nodes[place]).collect()
        }
    }

    pub fn kind(&self, element: usize) -> Kind {
        self.kinds[self.get(element).0]
    }

    /// Something computed once for each kind.
    pub fn per_kind<V>(&self, compute: impl FnMut(Kind) -> V) -> Vec<V> {
        self.kinds.iter().copied().map(compute).collect()
    }

    pub fn highest_degree(&self) -> usize {
        self.kinds.iter().map(|kind| kind.degree).max().unwrap_or(1)
    }
}

/// The vertices of a facet as a key that does not depend on their order.
pub(crate) fn facet_key(vertices: impl Iterator<Item = u32>) -> [u32; 4] {
    let mut key = [u32::MAX; 4];
    key.iter_mut().zip(vertices).for_each(|(key, vertex)| *key = vertex);
    key.sort_unstable();
    key
}
