//! Splits edges of a mesh of simplices. All elements around an edge are split with it, so the mesh stays conforming.

use rkopt_core::vector::{difference, dot, interpolated};
use rkopt_core::{Real, Result, memory};
use rustc_hash::FxHashMap;

use super::elements::{Elements, Kind};
use super::numbering::Numbering;
use super::{Mesh, Part};
use crate::element::{Table, between, combined};

pub(super) type Edge = [u32; 2];
/// Takes each vertex of a periodic boundary to its counterpart.
pub(crate) type Partners = FxHashMap<u32, u32>;

#[derive(Clone)]
pub(super) struct Simplex<T> {
    pub vertices: Vec<u32>,
    /// The element of the mesh that it is a part of, and where its vertices lie in that.
    pub root: usize,
    corners: Vec<[T; 3]>,
    /// How many splits have led to it.
    pub depth: usize,
}

pub(super) struct Splitting<'m, T> {
    mesh: &'m Mesh<T>,
    points: Vec<T>,
    /// The cells and the facets, and those of them that have each point as a vertex.
    simplices: [Vec<Simplex<T>>; 2],
    around: [Vec<Vec<usize>>; 2],
    partners: Vec<Partners>,
}

const PARTS: [Part; 2] = [Part::Region, Part::Boundary];

impl<T> Simplex<T> {
    pub fn edges(&self) -> impl Iterator<Item = Edge> {
        let vertices = &self.vertices;
        (0..vertices.len()).flat_map(move |j| (0..j).map(move |i| [vertices[i], vertices[j]]))
    }
}

impl<'m, T: Real> Splitting<'m, T> {
    pub fn new(mesh: &'m Mesh<T>, partners: Vec<Partners>) -> Result<Self> {
        memory::require(
            "the refined mesh",
            mesh.cell_count().saturating_mul(memory::scalars::<T>(128)),
        )?;
        let simplices = PARTS.map(|part| {
            let elements = mesh.elements(part);
            let corners = elements.per_kind(|kind| kind.shape.nodes::<T>(1));
            let vertices = elements.vertices();
            let whole = |root| Simplex {
                vertices: vertices(root),
                root,
                corners: corners[elements.get(root).0].clone(),
                depth: 0,
            };
            (0..elements.len()).map(whole).collect::<Vec<_>>()
        });
        let around = simplices.each_ref().map(|simplices| {
            let mut around = vec![Vec::new(); mesh.point_count()];
            for (index, simplex) in simplices.iter().enumerate() {
                simplex.vertices.iter().for_each(|&vertex| around[vertex as usize].push(index));
            }
            around
        });
        Ok(Self { mesh, points: mesh.points.clone(), simplices, around, partners })
    }

    pub fn cells(&self) -> &[Simplex<T>] {
        &self.simplices[0]
    }

    pub fn point(&self, vertex: u32) -> &[T] {
        &self.points[vertex as usize * self.mesh.axes..][..self.mesh.axes]
    }

    pub fn squared_length(&self, [from, to]: Edge) -> T {
        let along = difference(self.point(to), self.point(from));
        dot(&along, &along)
    }

    /// The cells that have an edge.
    pub fn star(&self, edge: Edge) -> Vec<usize> {
        self.having(0, edge)
    }

    /// An edge with its periodic copies.
    pub fn copies(&self, edge: Edge) -> Vec<Edge> {
        let mut all = vec![edge];
        let mut next = 0;
        while let Some(known) = all.get(next).copied() {
            for partners in &self.partners {
                if let [Some(&from), Some(&to)] = known.map(|vertex| partners.get(&vertex))
                    && !all.contains(&[from, to])
                    && !self.star([from, to]).is_empty()
                {
                    all.push([from, to]);
                }
            }
            next += 1;
        }
        all
    }

    /// The point at a fraction of an edge. It follows curved cells.
    pub fn place(&self, edge: Edge, fraction: &T) -> Vec<T> {
        let cell = &self.cells()[self.star(edge)[0]];
        let Kind { shape, degree } = self.mesh.cells.kind(cell.root);
        if degree == 1 {
            let [from, to] = edge.map(|vertex| self.point(vertex));
            return interpolated(from, to, fraction);
        }
        let reference = between(ends(cell, edge).map(|end| &cell.corners[end]), fraction);
        let basis = Table::new(shape, degree, &[reference]);
        self.mesh.mapping(&basis.rows[0], self.mesh.cells.get(cell.root).1).x[..self.mesh.axes]
            .to_vec()
    }

    /// Puts a vertex at a fraction of an edge and of its copies.
    pub fn split(&mut self, edge: Edge, fraction: &T) {
        let copies = self.copies(edge);
        let first = self.around[0].len() as u32;
        for (&copy, new) in copies.iter().zip(first..) {
            self.points.append(&mut self.place(copy, fraction));
            (0..PARTS.len()).for_each(|part| self.split_all(part, copy, fraction, new));
        }
        for partners in &mut self.partners {
            for (copy, new) in copies.iter().zip(first..) {
                let image = copy.map(|vertex| partners.get(&vertex).copied());
                let other = copies.iter().position(|other| other.map(Some) == image);
                partners.extend(other.map(|other| (new, first + other as u32)));
            }
        }
    }

    fn having(&self, part: usize, [from, to]: Edge) -> Vec<usize> {
        let around = self.around[part][from as usize].iter().copied();
        around.filter(|&index| self.simplices[part][index].vertices.contains(&to)).collect()
    }

    fn split_all(&mut self, part: usize, edge: Edge, fraction: &T, new: u32) {
        self.around[part].push(Vec::new());
        for index in self.having(part, edge) {
            let (simplices, around) = (&mut self.simplices[part], &mut self.around[part]);
            let kept = &mut simplices[index];
            let [from, to] = ends(kept, edge);
            let corner = between([&kept.corners[from], &kept.corners[to]], fraction);
            kept.depth += 1;
            let mut added = kept.clone();
            for (half, end) in [(kept, to), (&mut added, from)] {
                half.vertices[end] = new;
                half.corners[end] = corner.clone();
            }
            around[edge[1] as usize].retain(|&other| other != index);
            around[new as usize].push(index);
            added.vertices.iter().for_each(|&vertex| around[vertex as usize].push(simplices.len()));
            simplices.push(added);
        }
    }

    pub fn finish(mut self) -> Result<Mesh<T>> {
        let mesh = self.mesh;
        if self.cells().len() == mesh.cell_count() {
            return Ok(mesh.clone());
        }
        self.simplices.iter_mut().for_each(|all| all.sort_by_key(|simplex| simplex.root));
        let elements = [0, 1].map(|part| {
            let mut elements = Elements::default();
            for Simplex { vertices, root, .. } in &self.simplices[part] {
                elements.push(
                    Kind { degree: 1, ..mesh.elements(PARTS[part]).kind(*root) },
                    vertices.iter().copied(),
                );
            }
            elements
        });
        let parent =
            |part, child: usize| self.simplices[usize::from(part != Part::Region)][child].root;
        let straight = mesh.divided(std::mem::take(&mut self.points), elements, parent);
        let degree = mesh.cells.highest_degree();
        let Numbering { mut points, cells, facets, .. } = Numbering::new(&straight, degree)?;
        if degree > 1 {
            let Kind { shape, .. } = cells.kind(0);
            let weights = Table::<T>::new(shape, 1, &shape.nodes(degree));
            for (cell, (_, nodes)) in self.simplices[0].iter().zip(cells.iter()) {
                let references: Vec<_> =
                    weights.rows.iter().map(|basis| combined(basis, &cell.corners)).collect();
                let geometry = Table::new(shape, mesh.cells.kind(cell.root).degree, &references);
                for (&node, basis) in nodes.iter().zip(&geometry.rows) {
                    let place = mesh.mapping(basis, mesh.cells.get(cell.root).1).x;
                    points[node as usize * mesh.axes..][..mesh.axes]
                        .clone_from_slice(&place[..mesh.axes]);
                }
            }
        }
        Ok(Mesh { points, cells, facets, ..straight }.in_order())
    }
}

/// The places of an edge's ends among the vertices.
fn ends<T>(simplex: &Simplex<T>, edge: Edge) -> [usize; 2] {
    edge.map(|end| simplex.vertices.iter().position(|&vertex| vertex == end).unwrap_or_default())
}

impl<T: Real> Mesh<T> {
    /// Numbers the points of an interval from left to right.
    fn in_order(mut self) -> Self {
        if self.axes == 1 {
            let mut order: Vec<usize> = (0..self.points.len()).collect();
            rkopt_core::sorting::sort_by_key(&mut order, |&point| self.points[point].clone());
            let mut numbers = vec![0; order.len()];
            order.iter().zip(0..).for_each(|(&point, number)| numbers[point] = number);
            self.points = order.iter().map(|&point| self.points[point].clone()).collect();
            self.cells
                .nodes
                .iter_mut()
                .chain(&mut self.facets.nodes)
                .for_each(|node| *node = numbers[*node as usize]);
        }
        self
    }
}
