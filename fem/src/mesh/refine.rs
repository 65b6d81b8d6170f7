//! Uniform refinement.

use rkopt_core::{Real, Result};

use super::elements::{Elements, Kind};
use super::numbering::Numbering;
use super::{Mesh, Part};
use crate::element::Lattice;

impl<T: Real> Mesh<T> {
    /// Halves every edge. Regions and boundaries carry over, and curved cells keep their curves.
    pub fn refined(&self) -> Result<Self> {
        // The new points are the nodes of a space with twice the degree of the geometry.
        let degree = self.cells.highest_degree();
        let Numbering { points, cells, facets, .. } = Numbering::new(self, 2 * degree)?;
        let parent = |part, child: usize| child >> (self.dim - usize::from(part != Part::Region));
        Ok(self.divided(points, [&cells, &facets].map(|parents| split(parents, degree)), parent))
    }
}

/// Cuts elements with nodes of twice the degree into children with nodes of that degree.
fn split(parents: &Elements, degree: usize) -> Elements {
    let places = parents.per_kind(|Kind { shape, .. }| {
        let child_places = |vertices: Vec<Lattice>| {
            let node = |node: &Lattice| -> Lattice {
                let weighted = |axis: usize| {
                    shape
                        .vertex_weights(degree, node)
                        .into_iter()
                        .zip(&vertices)
                        .map(move |(w, v)| w * v[axis])
                };
                std::array::from_fn(|axis| weighted(axis).sum::<usize>() / degree.pow(2))
            };
            shape.places(2 * degree, shape.lattice(degree).iter().map(node))
        };
        shape.subdivision(2).into_iter().map(child_places).collect::<Vec<_>>()
    });
    let mut children = Elements::default();
    for (kind, nodes) in parents.iter() {
        for child in &places[kind] {
            children.push(
                Kind { degree, ..parents.kinds[kind] },
                child.iter().map(|&place| nodes[place]),
            );
        }
    }
    children
}
