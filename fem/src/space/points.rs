//! Values of a function between its nodes.

use rkopt_core::require::{self, show};
use rkopt_core::sprs::CsMat;
use rkopt_core::{Error, Real, Result, sparse, vector};

use super::Lagrange;
use crate::element::Table;
use crate::mesh::Part;
use crate::mesh::elements::Kind;
use crate::mesh::geometry::{dot, zero};

impl<T: Real> Lagrange<T> {
    /// The value at a point of the function with these nodal values.
    pub fn evaluate(&self, values: &[T], point: &[T]) -> Result<T> {
        require::vector("the nodal values", values, self.dim())?;
        Ok(self.basis_at(point)?.into_iter().map(|(node, weight)| weight * &values[node]).sum())
    }

    /// The matrix that takes nodal values to the values at some points.
    pub fn sampling(&self, points: &[Vec<T>]) -> Result<CsMat<T>> {
        let mut entries = Vec::new();
        for (row, point) in points.iter().enumerate() {
            entries.extend(
                self.basis_at(point)?.into_iter().map(|(node, weight)| (row, node, weight)),
            );
        }
        Ok(sparse::from_entries((points.len(), self.dim()), entries))
    }

    /// The nodes of a cell that holds the point, with their basis functions there.
    fn basis_at(&self, point: &[T]) -> Result<Vec<(usize, T)>> {
        require::vector("the point", point, self.mesh().dim)?;
        let found = (0..self.mesh().cell_count())
            .find_map(|cell| Some((cell, self.pull_back(cell, point)?)));
        let Some((cell, reference)) = found else {
            let point: Vec<String> = point.iter().map(show).collect();
            return Err(Error::invalid(
                "the point",
                format!("({})", point.join(", ")),
                "inside the mesh",
            ));
        };
        let (cells, (kind, nodes)) =
            (self.elements(Part::Region), self.elements(Part::Region).get(cell));
        let basis = Table::new(cells.kinds[kind].shape, self.degree(), &[reference]).rows.remove(0);
        Ok(nodes.iter().zip(basis).map(|(&node, [value, ..])| (node as usize, value)).collect())
    }

    /// The reference coordinates of a point by Newton's method, if it lies in the cell.
    fn pull_back(&self, cell: usize, point: &[T]) -> Option<[T; 3]> {
        let (mesh, (kind, nodes)) = (self.mesh(), self.mesh().cells.get(cell));
        for (axis, x) in point.iter().enumerate() {
            let coordinates = || nodes.iter().map(|&node| mesh.point(node)[axis].clone());
            let (low, high) = (coordinates().reduce(T::min)?, coordinates().reduce(T::max)?);
            // A curved cell can bulge out of the box of its nodes.
            let margin = (high.clone() - &low) / T::int(2);
            (low - &margin <= *x && *x <= high + margin).then_some(())?;
        }
        let Kind { shape, degree } = mesh.cells.kinds[kind];
        let mut reference = shape.quadrature::<T>(1).0.remove(0);
        // Coordinates may have been rounded to doubles, whatever the scalar.
        let slack = T::ratio(1, 2).powi(f64::PRECISION as i32 * 2 / 3);
        let mut step = zero();
        for _ in 0..T::PRECISION.ilog2() + 10 {
            let mapping = mesh.mapping(
                &Table::new(shape, degree, std::slice::from_ref(&reference)).rows[0],
                nodes,
            );
            let mut miss = zero::<T>();
            vector::add(&mut miss, &vector::difference(point, &mapping.x));
            step = mapping.gradients().map(|gradient| dot(&gradient, &miss));
            vector::add(&mut reference, &step);
        }
        let inside = |axes: &std::ops::Range<usize>| {
            let coordinates = &reference[axes.clone()];
            coordinates.iter().all(|x| *x >= -slack.clone())
                && coordinates.iter().cloned().sum::<T>() <= T::one() + &slack
        };
        (vector::max_norm(&step) <= slack && shape.factors().iter().all(inside))
            .then_some(reference)
    }
}
