//! Optimal control of evolution equations with implicit Runge-Kutta schemes, in any precision.

mod mesh_problem;
mod reaction;

pub use mesh_problem::{Actuator, MeshProblem, Sensor};
pub use reaction::Reaction;
#[cfg(feature = "mp")]
pub use rkopt_core::Mp;
pub use rkopt_core::{
    Complex, DiagonalOperator, Dual, Error, Expression, Fault, Finding, Number, Operator, Real,
    Result, ShiftedSolver, SparseOperator, Transpose, check_operator, matrix_market, nalgebra,
    sprs,
};
pub use rkopt_fem::*;
pub use rkopt_ocp::*;
pub use rkopt_rk::*;

/// What the `rkopt` program shares with the library. It may change in any release.
#[doc(hidden)]
pub mod internal {
    pub use rkopt_core::{memory, require, sparse, text};
}

/// What most programs need: `use rkopt::prelude::*;`
pub mod prelude {
    #[cfg(feature = "mp")]
    pub use crate::Mp;
    pub use crate::{
        Actuator, Control, Convergence, Crouzeix3, Crouzeix4, DiagonalOperator, EigenSeries, Field,
        Gauss, Lagrange, LobattoIIIA, LobattoIIIB, LobattoIIIC, Mesh, MeshProblem, Objective,
        Observation, Ode, Operator, Options, Pde, Problem, RadauIA, RadauIIA, Real, Rk4, Scheme,
        Sdirk4, Sensor, Shape, Signal, Solution, Solver, SparseOperator, Spectral, StormerVerlet,
        Tableau, TimeGrid, WrittenTableau,
    };
}
