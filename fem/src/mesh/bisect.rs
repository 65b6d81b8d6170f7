//! Local refinement of intervals, triangles and tetrahedra.

use rkopt_core::vector::interpolated;
use rkopt_core::{Expression, Real, Result};

use super::splitting::{Edge, Partners, Splitting};
use super::{Mesh, Part};

/// Edges whose squared lengths differ by less than one part in this many are equally long.
const TIE: i64 = 1 << 16;

impl<T: Real> Mesh<T> {
    /// Whether all cells are intervals, triangles or tetrahedra.
    #[doc(hidden)]
    pub fn has_simplices(&self) -> bool {
        self.cells.kinds.iter().all(|kind| kind.shape.is_simplex())
    }

    /// Halves each cell so many times. Only an edge that is the longest of all its cells is split, so they do not
    /// degenerate (Rivara, *Algorithms for refining triangular grids suitable for adaptive and multigrid techniques*).
    pub(crate) fn bisected(&self, counts: &[usize], partners: Vec<Partners>) -> Result<Self> {
        let mut mesh = Splitting::new(self, partners)?;
        let mut cell = 0;
        while let Some(simplex) = mesh.cells().get(cell) {
            if simplex.depth >= counts[simplex.root] {
                cell += 1;
                continue;
            }
            let mut edge = longest(&mesh, &[cell]);
            while let Some(longer) = longer_neighbour(&mesh, edge) {
                edge = longer;
            }
            mesh.split(edge, &T::ratio(1, 2));
        }
        mesh.finish()
    }

    /// Splits each edge where one of these functions of the place changes its sign, so that facets follow their zeros.
    pub(crate) fn fitted(&self, levels: &[Expression<T>], partners: Vec<Partners>) -> Result<Self> {
        let mut mesh = Splitting::new(self, partners)?;
        for level in levels {
            let mut edges: Vec<Edge> = mesh.cells().iter().flat_map(|cell| cell.edges()).collect();
            edges.retain(|edge| crosses(level, edge.map(|vertex| mesh.point(vertex))));
            for edge in edges {
                // It is listed once for each of its cells.
                if mesh.star(edge).is_empty() {
                    continue;
                }
                let fraction = root(|fraction| level.evaluate(&mesh.place(edge, fraction)));
                if is_inside(&fraction, &T::epsilon().cbrt()) {
                    mesh.split(edge, &fraction);
                }
            }
        }
        mesh.finish()
    }

    /// Whether the zeros of a function cut an edge of a cell, or of the boundary, further than a fraction from its ends.
    #[doc(hidden)]
    pub fn is_cut_by(&self, level: &Expression<T>, on_boundary: bool, margin: &T) -> bool {
        let cuts = |ends: [&[T]; 2]| {
            let place = |fraction: &T| interpolated(ends[0], ends[1], fraction);
            crosses(level, ends)
                && is_inside(&root(|fraction| level.evaluate(&place(fraction))), margin)
        };
        let (part, members) = match on_boundary {
            true => (Part::Boundary, self.outer_facets().to_vec()),
            false => (Part::Region, (0..self.cell_count()).collect()),
        };
        members.into_iter().map(self.elements(part).vertices()).any(|vertices| {
            (0..vertices.len())
                .any(|j| (0..j).any(|i| cuts([i, j].map(|own| self.point(vertices[own])))))
        })
    }
}

fn longest<T: Real>(mesh: &Splitting<T>, cells: &[usize]) -> Edge {
    let edges = cells.iter().flat_map(|&cell| mesh.cells()[cell].edges());
    let measured = edges.map(|edge| (mesh.squared_length(edge), edge));
    measured
        .reduce(|best, next| if next.0 > best.0 { next } else { best })
        .expect("a cell has edges")
        .1
}

/// A longer edge of a cell that has this one, or one of its copies.
fn longer_neighbour<T: Real>(mesh: &Splitting<T>, edge: Edge) -> Option<Edge> {
    let cells: Vec<usize> =
        mesh.copies(edge).into_iter().flat_map(|copy| mesh.star(copy)).collect();
    let other = longest(mesh, &cells);
    (mesh.squared_length(other) > mesh.squared_length(edge) * T::ratio(TIE + 1, TIE))
        .then_some(other)
}

fn crosses<T: Real>(level: &Expression<T>, [from, to]: [&[T]; 2]) -> bool {
    level.evaluate(from) * level.evaluate(to) < T::zero()
}

fn is_inside<T: Real>(fraction: &T, margin: &T) -> bool {
    fraction > margin && T::one() - fraction > *margin
}

/// Where a function changes its sign between 0 and 1.
fn root<T: Real>(function: impl Fn(&T) -> T) -> T {
    let is_positive = function(&T::zero()) > T::zero();
    let mut low = T::zero();
    let mut step = T::one();
    for _ in 0..T::precision() {
        step /= T::int(2);
        let middle = low.clone() + &step;
        if (function(&middle) > T::zero()) == is_positive {
            low = middle;
        }
    }
    low
}
