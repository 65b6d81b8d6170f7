//! Solves one linear-quadratic problem, whose data may vary in time.
//!
//! A small problem is solved [`exact`]ly. The general method is conjugate gradients on the controls, with a pair of [`sweeps`] for each
//! product. A [`riccati`] recursion on a [`basis`] preconditions it and, as a feedback inside the
//! sweeps, keeps an unstable problem from losing its digits there. Where a small basis holds the
//! whole solution, the [`galerkin`] projection finds it without sweeps. Two special cases are faster
//! where the control acts everywhere: the Krylov [`projection`] and the [`terminal`] iteration.

mod basis;
mod condense;
mod defects;
mod effort;
mod exact;
mod feedback;
mod folding;
pub(crate) mod galerkin;
mod iteration;
mod lanczos;
mod last_adjoint;
mod local;
mod metric;
mod modal;
mod observer;
mod preconditioner;
mod projected_terms;
pub(crate) mod projection;
mod quadratic;
mod reach;
mod reduction;
mod restraint;
mod riccati;
mod snapshots;
mod solver;
mod surrogate;
mod sweeps;
pub(crate) mod terminal;
mod visitor;

pub(crate) use basis::Basis;
pub(crate) use defects::Defects;
pub(crate) use effort::{affords_interior, has_few_inputs, least_basis_scalars, reduced_sizes};
pub(crate) use exact::{Exact, Response};
pub(crate) use feedback::Feedback;
pub(crate) use lanczos::Lanczos;
pub(crate) use last_adjoint::{last_adjoint, spill};
pub(crate) use observer::{Observer, Report};
pub(crate) use quadratic::{Data, Form, Quadratic};
pub(crate) use reach::{inputs, responses};
pub(crate) use solver::{LinearSolver, Start, Strategy};
pub(crate) use surrogate::Surrogate;
pub(crate) use sweeps::Sweeps;
pub(crate) use visitor::{Ignore, Visitor};
