//! The choice of a method, from facts about the problem.

use std::fmt;

use rkopt_core::Real;

use super::Solver;

use crate::discrete::{Checkpoints, Model, Storage};
use crate::linear::{Strategy, affords_interior, galerkin, projection, reduced_sizes, terminal};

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
    strategy: Strategy,
    has_multipliers: bool,
    checkpoints: Option<Checkpoints>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Attempt {
    Projection,
    Galerkin,
    TerminalIteration,
    Sweeps,
    Direct,
    /// With the first and the largest size of the basis.
    OnBasis([usize; 2]),
    Interior,
    Newton,
}

impl Plan {
    pub(super) fn choose<T: Real>(model: &Model<T>, solver: Solver, storage: Storage) -> Self {
        let strategy = Strategy::choose(model, storage);
        let is_automatic = solver == Solver::Auto;
        let is_described = model.problem.is_described();
        let takes_barrier = solver != Solver::Iterative && model.is_constrained();
        // On a basis a part of S is a running cost, which a free end time would stretch.
        let sizes = reduced_sizes(model).filter(|_| match model.terms.clock.is_free() {
            true => model.storing.is_none(),
            false => !model.constraints.is_empty(),
        });
        let candidates = match (model.is_linear_quadratic(), solver) {
            (false, _) if takes_barrier && is_described => vec![(Attempt::Interior, true)],
            (false, _) => vec![
                (Attempt::OnBasis(sizes.unwrap_or_default()), takes_barrier && sizes.is_some()),
                (Attempt::Interior, takes_barrier && affords_interior(model)),
                (Attempt::Newton, true),
            ],
            (true, _) if model.algebraic.is_some() => vec![(Attempt::Sweeps, true)],
            (true, Solver::Direct) => vec![(Attempt::Direct, true)],
            (true, _) => vec![
                (Attempt::Projection, is_automatic && projection::applies(model)),
                (Attempt::Galerkin, is_automatic && galerkin::applies(model)),
                (Attempt::TerminalIteration, !strategy.is_whole && terminal::applies(model)),
                (Attempt::Sweeps, true),
                (Attempt::Direct, is_automatic && is_small(model) && storage.checkpoints.is_none()),
            ],
        };
        let attempts = candidates.into_iter().filter(|(_, applies)| *applies);
        Self {
            attempts: attempts.map(|(attempt, _)| attempt).collect(),
            strategy,
            has_multipliers: !model.constraints.is_empty(),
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
        const EXACT: &str = "a Riccati recursion on all unknowns";
        let sweeps = match self.strategy.modes {
            _ if self.strategy.is_whole => EXACT.into(),
            None => "GMRES on sweeps".into(),
            Some(size) => {
                format!(
                    "conjugate gradients on sweeps, with a Riccati recursion on {size} modes or more"
                )
            }
        };
        let rounds =
            if self.has_multipliers { "the method of multipliers, each round by " } else { "" };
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
                Attempt::OnBasis(_) => {
                    f.write_str("the interior point method on a basis that grows from the residual")
                }
                Attempt::Interior => write!(f, "the interior point method, each step by {EXACT}"),
                Attempt::Newton => write!(f, "{rounds}Newton's method, each step by {sweeps}"),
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
