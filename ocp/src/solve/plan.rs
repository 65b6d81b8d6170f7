//! The choice of a method, from facts about the problem.

use std::fmt;

use rkopt_core::Real;

use super::Solver;
use crate::Method;
use crate::discrete::{Checkpoints, Model, Storage};
use crate::linear::{BasisSize, Strategy, galerkin, projection, terminal};

/// An LU of the all-at-once system may take this many multiplications as a last resort.
const DIRECT_WORK: usize = 100_000_000;

/// What a solve will try, in order. Print it to see how rkopt sets about a problem.
///
/// ```
/// # use rkopt_core::DiagonalOperator;
/// # use rkopt_ocp::{Options, Problem, TimeGrid};
/// # use rkopt_rk::Gauss;
/// let problem = Problem::new(DiagonalOperator::scalar(1.0)?).upper_bound(vec![1.0]);
/// let discrete = problem.discretise(&Gauss(2), &TimeGrid::uniform(1.0, 4)?)?;
/// println!("{}", discrete.plan(&Options::new()));
/// # Ok::<(), rkopt_core::Error>(())
/// ```
#[derive(Clone, Debug)]
pub struct Plan {
    /// Each is tried if those before it do not apply after all, or fall short.
    pub(super) attempts: Vec<Attempt>,
    basis: BasisSize,
    has_multipliers: bool,
    checkpoints: Option<Checkpoints>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Attempt {
    Projection,
    Galerkin,
    TerminalIteration,
    Sweeps,
    Newton(Method),
    Direct,
}

impl Plan {
    pub(super) fn choose<T: Real>(model: &Model<T>, solver: Solver, storage: Storage) -> Self {
        let basis = Strategy::choose(model).basis;
        let is_automatic = solver == Solver::Auto;
        let candidates = match (model.dynamics, model.is_linear_quadratic(), solver) {
            (Some(_), ..) => vec![(Attempt::Newton(Method::Newton), true)],
            (None, false, _) => vec![(Attempt::Newton(Method::ActiveSet), true)],
            (None, true, Solver::Direct) => vec![(Attempt::Direct, true)],
            (None, true, _) => vec![
                (Attempt::Projection, is_automatic && projection::applies(model)),
                (Attempt::Galerkin, is_automatic && galerkin::applies(model)),
                (Attempt::TerminalIteration, basis != BasisSize::Whole && terminal::applies(model)),
                (Attempt::Sweeps, true),
                (Attempt::Direct, is_automatic && is_small(model) && storage.checkpoints.is_none()),
            ],
        };
        let attempts = candidates.into_iter().filter(|(_, applies)| *applies);
        Self {
            attempts: attempts.map(|(attempt, _)| attempt).collect(),
            basis,
            has_multipliers: model.has_state_constraints(),
            checkpoints: storage.checkpoints,
        }
    }

    pub(super) fn only(&self, attempt: Attempt) -> Self {
        Self { attempts: vec![attempt], ..*self }
    }
}

/// The work of the LU grows like the number of unknowns times their number in one step.
fn is_small<T: Real>(model: &Model<T>) -> bool {
    let unknowns = model.layout.len();
    let words = T::precision().div_ceil(u64::BITS) as usize;
    let work = unknowns.saturating_mul(unknowns / model.layout.steps).saturating_mul(words.pow(3));
    model.has_entries() && work <= DIRECT_WORK
}

impl fmt::Display for Plan {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let sweeps = match self.basis {
            BasisSize::None => "GMRES on sweeps".into(),
            BasisSize::Whole => "a Riccati recursion on all unknowns".into(),
            BasisSize::Modes(size) => {
                format!(
                    "conjugate gradients on sweeps, with a Riccati recursion on {size} modes or more"
                )
            }
        };
        if self.has_multipliers {
            f.write_str("the method of multipliers, each round by ")?;
        }
        for (position, attempt) in self.attempts.iter().enumerate() {
            if position > 0 {
                f.write_str("; failing that, ")?;
            }
            match attempt {
                Attempt::Projection => f.write_str("a projection onto a Krylov basis of the data"),
                Attempt::Galerkin => {
                    f.write_str("a projection onto a basis that grows from the residual")
                }
                Attempt::TerminalIteration => {
                    f.write_str("conjugate gradients on the terminal misfit")
                }
                Attempt::Sweeps => f.write_str(&sweeps),
                Attempt::Newton(_) => write!(f, "Newton's method, each step by {sweeps}"),
                Attempt::Direct => f.write_str("an LU of the all-at-once system"),
            }?;
        }
        match self.checkpoints {
            Some(checkpoints) => {
                write!(f, "; sweeps keep a checkpoint every {} steps", checkpoints.spacing)
            }
            None => Ok(()),
        }
    }
}
