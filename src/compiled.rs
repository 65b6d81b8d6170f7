//! Compiles the heavy generic code for the usual scalars once, in this crate.
//!
//! A program then links to it, and rebuilds in seconds after an edit. An optimised build shares only
//! those generic functions that are `#[inline(never)]`, so each name below leads to one of them.

use std::hint::black_box;

use crate::Discretisation;
use crate::lowering::{Layer, Readout};
use crate::prelude::*;

/// Never called. The compiler keeps it, since other crates could reach it.
#[inline(never)]
pub fn for_usual_scalars() {
    name_heavy_functions::<f64>();
    name_heavy_functions::<Dd>();
    #[cfg(feature = "mp")]
    name_heavy_functions::<Mp<256>>();
}

fn name_heavy_functions<T: Real>() {
    black_box(Gauss::tableau::<T> as fn(_) -> _);
    black_box(Analysis::new::<T> as fn(_, _) -> _);

    black_box(SparseOperator::<T>::new as fn(_, _) -> _);
    black_box(Mesh::<T>::unit_box as fn(_, _) -> _);
    black_box(Mesh::<T>::parse_gmsh as fn(_) -> _);
    black_box(Lagrange::<T>::new as fn(_, _) -> _);
    black_box(Pde::<T>::assemble as fn(_) -> _);
    black_box(MeshProblem::<T>::new as fn(_, _) -> _);
    black_box(MeshProblem::<T>::problem as fn(_, _) -> _);

    black_box(Problem::solve_to as fn(_, T, &Tableau<T>, _, _) -> _);
    black_box(Problem::solve_and_estimate as fn(_, &Tableau<T>, &TimeGrid<T>, _) -> _);
    black_box(Problem::errors as fn(_, &Solution<T>, &Solution<T>) -> _);
    black_box(Problem::<T>::run as fn(_, _, _, _, _) -> _);
    black_box(Problem::<T>::with_states as fn(_, _) -> _);
    black_box(Problem::<T>::with_affine_slope as fn(_, _, _) -> _);
    black_box(Problem::<T>::with_misfit as fn(_, _, _, _, _) -> _);
    black_box(Problem::<T>::grid_through_samples as fn(_, _, _) -> _);
    black_box(Problem::<T>::settled as fn(_, _) -> _);
    black_box(Lagrange::<T>::quadrature as fn(_, _, _, _, _) -> _);
    black_box(Lagrange::<T>::survey as fn(_, _, _, _) -> _);
    black_box(Lagrange::<T>::is_narrow as fn(_, _, _, _) -> _);
    black_box(Lagrange::<T>::project as fn(_, _) -> _);
    black_box(Lagrange::<T>::refined as fn(_, _) -> _);
    black_box(Mesh::<T>::following as fn(_, _, _) -> _);
    black_box(MeshProblem::<T>::balance_with as fn(_, _, _, _) -> _);
    black_box(crate::refinement::shares::shares::<T> as fn(_, _, _) -> _);
    black_box(crate::internal::Expression::<T>::at_points as fn(_, _, _) -> _);
    black_box(crate::internal::sparse::product::<T> as fn(_, _) -> _);
    black_box(Layer::<T>::new as fn(_) -> _);
    black_box(Layer::<T>::affine_parts as fn(_, _, _) -> _);
    black_box(Readout::<T>::at as fn(_, _, _) -> _);
    black_box(OdeProblem::<T>::problem as fn(_) -> _);
    black_box(OdeProblem::solve_with as fn(_, &Tableau<T>, &TimeGrid<T>, _) -> _);
    black_box(Discretisation::<T>::warnings as fn(_) -> _);
    black_box(Discretisation::<T>::gradient as fn(_, _) -> _);
    black_box(Discretisation::<T>::cost as fn(_, _) -> _);
}
