//! Gmsh's element types and the order of their nodes.

use rkopt_core::{Error, Result};

use crate::Shape;
use crate::element::Lattice;
use crate::mesh::elements::Kind;

pub(super) struct ElementType {
    pub kind: Kind,
    /// The place of each of Gmsh's nodes in the lattice.
    pub places: Vec<usize>,
}

impl ElementType {
    pub fn new(code: usize) -> Result<Self> {
        // After the vertices come the nodes of second order, each midway between two vertices.
        let (shape, midpoints) = match code {
            15 => (Shape::Point, ""),
            1 => (Shape::Line, ""),
            2 => (Shape::Triangle, ""),
            3 => (Shape::Quadrilateral, ""),
            4 => (Shape::Tetrahedron, ""),
            5 => (Shape::Hexahedron, ""),
            8 => (Shape::Line, "01"),
            9 => (Shape::Triangle, "01 12 20"),
            10 => (Shape::Quadrilateral, "01 12 23 30 02"),
            11 => (Shape::Tetrahedron, "01 12 20 03 23 13"),
            12 => (Shape::Hexahedron, "01 03 04 12 15 23 26 37 45 47 56 67 02 05 07 16 27 46 06"),
            _ => return Err(unsupported(code)),
        };
        let (degree, vertices) =
            (if midpoints.is_empty() { 1 } else { 2 }, shape.listed_vertices());
        let midpoint = |pair: &str| -> Lattice {
            std::array::from_fn(|axis| {
                pair.bytes().map(|digit| vertices[usize::from(digit - b'0')][axis]).sum()
            })
        };
        let nodes = vertices
            .iter()
            .map(|vertex| vertex.map(|x| x * degree))
            .chain(midpoints.split_whitespace().map(midpoint));
        Ok(Self { kind: Kind { shape, degree }, places: shape.places(degree, nodes) })
    }
}

fn unsupported(code: usize) -> Error {
    let what = match code {
        6 | 13 | 18 => "a prism",
        7 | 14 | 19 => "a pyramid",
        16 | 17 => "an incomplete cell of second order; set Mesh.SecondOrderIncomplete = 0",
        _ => "of an order above two, or unknown",
    };
    Error::unsupported(format!(
        "element type {code} is not supported: it is {what}. Lines, triangles, quadrilaterals, \
         tetrahedra and hexahedra of order one and two are"
    ))
}
