//! Finds parts of a mesh that touch or overlap without sharing nodes.

use rkopt_core::Real;
use rkopt_core::require::show_rounded;
use rstar::primitives::GeomWithData;
use rstar::{AABB, RTree};

use super::Mesh;

/// A gap below `2^−GAP_BITS` of a cell's size is taken for none.
const GAP_BITS: i32 = 16;

impl<T: Real> Mesh<T> {
    /// Warns if a vertex of the boundary lies in or on a cell that does not have it.
    pub(super) fn with_contacts_checked(mut self) -> Self {
        let loose = self.loose_vertices();
        if let Some(&first) = loose.first() {
            let place: Vec<String> = self.point(first).iter().map(show_rounded).collect();
            self.warnings.push(format!(
                "parts of the mesh touch or overlap without sharing nodes, at ({}) and {} more \
                 nodes, so nothing flows between them. In Gmsh, join them with BooleanFragments or \
                 Coherence before meshing",
                place.join(", "),
                loose.len() - 1
            ));
        }
        self
    }

    fn loose_vertices(&self) -> Vec<u32> {
        // Doubles only choose the candidates, and the scalar decides.
        let entry =
            |vertex| GeomWithData::new(padded(self.point(vertex).iter().map(T::to_f64)), vertex);
        let tree = RTree::bulk_load(self.outer_vertices().into_iter().map(entry).collect());
        let gap = T::ratio(1, 2).powi(GAP_BITS);
        let mut is_loose = vec![false; self.point_count()];
        for (cell, (_, nodes)) in self.cells.iter().enumerate() {
            let [low, high] = self.rough_box(cell, &gap);
            for candidate in tree.locate_in_envelope(&AABB::from_corners(low, high)) {
                let vertex = candidate.data;
                if !is_loose[vertex as usize] && !nodes.contains(&vertex) {
                    let position = self.position(cell, self.point(vertex));
                    is_loose[vertex as usize] = position.is_some_and(|at| at.excess <= gap);
                }
            }
        }
        (0..).zip(is_loose).filter_map(|(vertex, is_loose)| is_loose.then_some(vertex)).collect()
    }

    fn outer_vertices(&self) -> Vec<u32> {
        let mut vertices: Vec<u32> =
            self.outer_facets().iter().copied().flat_map(self.facets.vertices()).collect();
        vertices.sort_unstable();
        vertices.dedup();
        vertices
    }
}

/// A point of the search tree: three coordinates, whose squares and products stay finite.
pub(crate) fn padded(mut coordinates: impl Iterator<Item = f64>) -> [f64; 3] {
    let largest = f64::from(f32::MAX);
    [(); 3].map(|()| coordinates.next().map_or(0.0, |x| x.clamp(-largest, largest)))
}
