//! Continuous Lagrange elements on an interval.

use rkopt_core::quadrature::{LagrangeBasis, Rule};
use rkopt_core::{Real, Result, SparseOperator, require, sparse, vector};

use crate::Mesh;

/// Continuous piecewise polynomials, with equispaced nodes in each cell.
#[derive(Clone, Debug)]
pub struct Lagrange<T> {
    mesh: Mesh<T>,
    /// The nodes of the reference cell (0, 1).
    nodes: Vec<T>,
}

impl<T: Real> Lagrange<T> {
    /// The space of the given degree.
    pub fn new(mesh: Mesh<T>, degree: usize) -> Result<Self> {
        require::at_least("the degree", degree, 1)?;
        require::at_least("the number of cells", mesh.points.len().saturating_sub(1), 1)?;
        Ok(Self { mesh, nodes: (0..=degree).map(|i| T::count(i) / T::count(degree)).collect() })
    }

    /// The values of `f` at the nodes.
    pub fn interpolate(&self, f: impl Fn(&[T]) -> T) -> Vec<T> {
        let in_cell = |ends: &[T]| -> Vec<T> {
            let width = ends[1].clone() - &ends[0];
            self.nodes[1..].iter().map(|node| f(&[width.clone() * node + &ends[0]])).collect()
        };
        let rest = self.mesh.points.windows(2).flat_map(in_cell);
        std::iter::once(f(&self.mesh.points[..1])).chain(rest).collect()
    }

    /// `M = ∫ φᵢ φⱼ` and `A = ∫ φᵢ' φⱼ'`: the heat equation with no flux through the ends.
    pub fn laplacian(&self) -> Result<SparseOperator<T>> {
        let degree = self.nodes.len() - 1;
        let (rule, basis) = (Rule::<T>::gauss(degree + 1), LagrangeBasis::new(&self.nodes));
        let values: Vec<_> = rule.nodes.iter().map(|x| basis.values(x)).collect();
        let slopes: Vec<_> = rule.nodes.iter().map(|x| basis.slopes(x)).collect();
        let assemble = |table: &[Vec<T>], power: i32| {
            let mut entries = Vec::new();
            for (i, j) in (0..=degree).flat_map(|i| (0..=degree).map(move |j| (i, j))) {
                let products: Vec<T> = table.iter().map(|at| at[i].clone() * &at[j]).collect();
                let integral = vector::dot(&products, &rule.weights);
                for (cell, ends) in self.mesh.points.windows(2).enumerate() {
                    let value = (ends[1].clone() - &ends[0]).powi(power) * &integral;
                    entries.push((cell * degree + i, cell * degree + j, value));
                }
            }
            let n = (self.mesh.points.len() - 1) * degree + 1;
            sparse::from_entries((n, n), entries)
        };
        SparseOperator::with_definite_mass(assemble(&values, 1), assemble(&slopes, -1))
    }
}
