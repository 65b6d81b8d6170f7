//! VTK's cell types, and the order in which they list their nodes.

use crate::Shape;
use crate::element::Lattice;

/// The classical types up to degree two, which more programs read, and above it the Lagrange types.
pub(super) fn cell_type(shape: Shape, degree: usize) -> u8 {
    let types = match shape {
        Shape::Point => [1; 3],
        Shape::Line => [3, 21, 68],
        Shape::Triangle => [5, 22, 69],
        Shape::Quadrilateral => [9, 28, 70],
        Shape::Tetrahedron => [10, 24, 71],
        Shape::Hexahedron => [12, 29, 72],
        // The versions of VTK disagree on the orientation of its classical wedges.
        Shape::Prism => [73; 3],
    };
    types[degree.min(3) - 1]
}

/// The nodes as VTK lists them: vertices, then those inside edges, faces and the cell.
pub(super) fn nodes(shape: Shape, degree: usize) -> Vec<Lattice> {
    let vertices: Vec<Lattice> =
        shape.listed_vertices().iter().map(|vertex| vertex.map(|x| x * degree)).collect();
    if shape.is_simplex() {
        return simplex(&vertices, degree);
    }
    if shape == Shape::Prism {
        return prism(vertices, degree);
    }
    // Each edge, face and the cell itself, by its lowest and its highest vertex.
    let spans = match shape {
        Shape::Quadrilateral => "01 12 32 03 02",
        _ => "01 12 32 03 45 56 76 47 04 15 26 37 07 16 05 36 02 46 06",
    };
    let inside = |span: &str| {
        let [low, high] = [0, 1].map(|end| vertices[usize::from(span.as_bytes()[end] - b'0')]);
        let within = move |node: &Lattice| {
            (0..3).all(|a| {
                if low[a] == high[a] {
                    node[a] == low[a]
                } else {
                    low[a] < node[a] && node[a] < high[a]
                }
            })
        };
        shape.lattice(degree).into_iter().filter(within)
    };
    vertices.iter().copied().chain(spans.split(' ').flat_map(inside)).collect()
}

fn prism(vertices: Vec<Lattice>, degree: usize) -> Vec<Lattice> {
    let inner = || 1..degree;
    let sides: [Vec<Lattice>; 3] = [
        inner().map(|k| [k, 0, 0]).collect(),
        inner().map(|k| [degree - k, k, 0]).collect(),
        inner().map(|k| [0, degree - k, 0]).collect(),
    ];
    let mut interior = Shape::Triangle.lattice(degree);
    interior.retain(|&[x, y, _]| x > 0 && y > 0 && x + y < degree);
    let mut nodes = vertices.clone();
    let mut add = |base: &[Lattice], levels: &[usize]| {
        nodes.extend(levels.iter().flat_map(|&z| base.iter().map(move |&[x, y, _]| [x, y, z])));
    };
    let (ends, between) = ([0, degree], inner().collect::<Vec<_>>());
    add(&sides.concat(), &ends);
    for corner in &vertices[..3] {
        add(&[*corner], &between);
    }
    add(&interior, &ends);
    for base in sides.iter().chain([&interior]) {
        add(base, &between);
    }
    nodes
}

/// The nodes of the simplex with these corners. Those inside a face or a cell form a smaller simplex
/// that is listed in the same way.
fn simplex(corners: &[Lattice], degree: usize) -> Vec<Lattice> {
    if degree == 0 {
        return vec![corners[0]];
    }
    let mix = |weights: &[(usize, usize)]| -> Lattice {
        std::array::from_fn(|axis| {
            weights.iter().map(|&(corner, weight)| weight * corners[corner][axis]).sum::<usize>()
                / degree
        })
    };
    let inside = |chosen: &[usize]| {
        let Some(inner) = degree.checked_sub(chosen.len()) else { return Vec::new() };
        let corner = |&own: &usize| {
            mix(&chosen
                .iter()
                .map(|&c| (c, if c == own { inner + 1 } else { 1 }))
                .collect::<Vec<_>>())
        };
        simplex(&chosen.iter().map(corner).collect::<Vec<_>>(), inner)
    };
    let edges = [(0, 1), (1, 2), (2, 0), (0, 3), (1, 3), (2, 3)]
        .into_iter()
        .filter(|&(a, b)| a.max(b) < corners.len());
    let mut nodes = corners.to_vec();
    nodes
        .extend(edges.flat_map(|(a, b)| (1..degree).map(move |k| mix(&[(a, degree - k), (b, k)]))));
    let interiors: &[&[usize]] = match corners.len() {
        3 => &[&[0, 1, 2]],
        4 => &[&[0, 1, 3], &[2, 3, 1], &[0, 3, 2], &[0, 2, 1], &[0, 1, 2, 3]],
        _ => &[],
    };
    nodes.extend(interiors.iter().flat_map(|chosen| inside(chosen)));
    nodes
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The orders are the parametric coordinates that VTK 9.7 gives for its Lagrange cells.
    #[test]
    fn nodes_come_in_the_order_of_vtk() {
        let listed = |shape, degree| {
            nodes(shape, degree).iter().map(|[x, y, z]| format!("{x}{y}{z} ")).collect::<String>()
        };
        assert_eq!(listed(Shape::Tetrahedron, 2), "000 200 020 002 100 110 010 001 101 011 ");
        assert!(listed(Shape::Triangle, 5).ends_with("020 010 110 310 130 210 220 120 "));
        assert!(listed(Shape::Tetrahedron, 5).ends_with(
            "014 101 301 103 201 202 102 131 113 311 122 212 221 011 013 031 012 022 021 110 130 310 120 220 210 111 211 121 112 "
        ));
        assert!(
            listed(Shape::Quadrilateral, 3)
                .ends_with("030 100 200 310 320 130 230 010 020 110 210 120 220 ")
        );
        assert!(listed(Shape::Hexahedron, 3).contains(
            "023 001 002 301 302 331 332 031 032 011 021 012 022 311 321 312 322 101 201 102"
        ));
    }
}
