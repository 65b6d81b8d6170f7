//! Optimal control problems, their solvers and convergence studies, for
//! [rkopt](https://docs.rs/rkopt). Depend on `rkopt`, which re-exports this crate.

mod bounds;
mod discrete;
mod grid;
mod nonlinear;
mod objective;
mod problem;
mod solution;
mod solve;
mod study;
mod sweep;

pub use bounds::Bound;
pub use discrete::{AllAtOnce, Block, Discretisation};
pub use grid::{Grading, TimeGrid};
pub use nonlinear::{Derivative, DerivativeFault, Dynamics, Entries, Ode, check_derivatives};
pub use objective::{Objective, TaylorTest};
pub use problem::{Control, Observation, Problem, Signal};
pub use solution::Solution;
pub use solve::{Method, Options, Progress, Solver};
pub use study::{Convergence, ConvergenceRow, EigenSeries, ErrorNorms, Reference};
