//! Optimal control problems, their solvers and convergence studies, for
//! [rkopt](https://docs.rs/rkopt). Depend on `rkopt`, which re-exports this crate.
//!
//! The modules form a stack, in which each uses only those before it: `problem`, `discrete`,
//! `step`, `linear`, `optimise`, `solution`, `adapt`, `solve`, `study`.

mod adapt;
mod discrete;
mod linear;
mod optimise;
mod problem;
mod solution;
mod solve;
mod step;
mod study;
mod verify;

pub use discrete::{AllAtOnce, Block, Bound, SavedIterate};
pub use problem::{
    Constraint, Control, Derivative, DerivativeFault, Dynamics, Entries, Grading, Measurement,
    Observation, Ode, OdeProblem, Phase, Problem, Signal, TimeGrid, Unknown, Variables,
    check_derivatives,
};
#[doc(hidden)]
pub use problem::{Expressions, Sharing, Spreads};

/// How a problem file becomes a problem.
#[doc(hidden)]
pub mod lowering {
    pub use crate::problem::{
        Fit, Input, Layer, Numbering, Quantity, Readout, Rows, Stencil, Stored, Variable,
        require_within, unbounded,
    };
    pub use crate::solve::Task;
}
pub use solution::{Method, Solution, Statistics, WarmStart};
pub use solve::{
    Discretisation, Objective, Options, Plan, Progress, ReducedCost, Solver, TaylorTest,
};
pub use study::{Convergence, ConvergenceRow, EigenSeries, ErrorNorms, Reference};
