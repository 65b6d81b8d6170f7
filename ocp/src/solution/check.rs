//! What the check against the continuous problem has found of a solution.

use rkopt_core::{Error, Real};

use super::Solution;
use crate::Bound;

/// A solution passes with flaws of up to this fraction. Beyond the second, it may be an artefact.
const SLIGHT: i64 = 50;
const GROSS: i64 = 4;

#[derive(Clone, Debug)]
pub(crate) struct Check<T> {
    pub of_state: Flaw<T>,
    pub of_constraints: Flaw<T>,
    /// Whether a path constraint is grossly violated. Unlike a bound, that can be an obstacle with a far side.
    pub leaps_constraint: bool,
    /// `None` if the cost tells nothing.
    pub of_cost: Option<Flaw<T>>,
    pub pole: Option<Pole>,
}

#[derive(Clone, Debug)]
pub(crate) struct Flaw<T> {
    /// Relative to the size of what has it.
    pub size: T,
    pub in_steps: Vec<T>,
    /// In words, if it is more than slight.
    pub finding: String,
}

#[derive(Clone, Debug)]
pub(crate) struct Pole {
    pub finding: String,
    /// A state that passes 0 there, and the bound at 0 that would stop it.
    pub state: Option<(usize, Bound)>,
}

impl<T: Real> Flaw<T> {
    pub fn slight() -> T {
        T::ratio(1, SLIGHT)
    }

    pub fn gross() -> T {
        T::ratio(1, GROSS)
    }

    pub fn new(size: T, in_steps: Vec<T>, describe: impl FnOnce() -> String) -> Self {
        Self {
            finding: if size <= Self::slight() { String::new() } else { describe() },
            size,
            in_steps,
        }
    }

    pub fn is_gross(&self) -> bool {
        !self.size.is_finite() || self.size > Self::gross()
    }
}

impl<T: Real> Check<T> {
    /// The error for a solution that has failed for good.
    pub fn to_error(&self) -> Error {
        let cure = match self.pole {
            Some(_) => "Add a bound that keeps the divisor away from 0",
            None => {
                "Neither other starts nor a finer grid have mended that. Guess states that keep the \
                     constraints, or bound the controls"
            }
        };
        Error::NotVerified { finding: self.finding().unwrap_or_default().into(), cure: cure.into() }
    }

    /// The gravest flaw in words, unless the solution passes.
    pub fn finding(&self) -> Option<&str> {
        let flaws = [&self.of_constraints, &self.of_state].into_iter().chain(&self.of_cost);
        let of_pole = self.pole.iter().map(|pole| &pole.finding);
        let gross = flaws.clone().filter(|flaw| flaw.is_gross());
        let mut findings = of_pole.chain(gross.chain(flaws).map(|flaw| &flaw.finding));
        findings.find(|finding| !finding.is_empty()).map(String::as_str)
    }

    /// Whether it does between its stages what the problem forbids, as it might on any grid.
    pub fn slips_through(&self) -> bool {
        self.pole.is_some() || self.leaps_constraint
    }

    /// Whether finer steps alone would not explain what it does.
    pub fn is_artefact(&self) -> bool {
        self.pole.is_some() || self.slips_through() && self.of_state.finding.is_empty()
    }

    /// Whether it may have nothing to do with a solution of the differential equation.
    pub fn is_gross(&self) -> bool {
        self.slips_through()
            || self.of_state.is_gross() && self.of_cost.as_ref().is_none_or(Flaw::is_gross)
    }
}

impl<T: Real> Solution<T> {
    /// Whether it has passed the check against the continuous equations and constraints. If not, a
    /// [warning](Self::warnings) says why. It is `None` for a linear equation without path constraints,
    /// with checkpoints, and without [`Options::verify`](crate::Options::verify).
    pub fn verified(&self) -> Option<bool> {
        self.check.as_ref().map(|check| check.finding().is_none())
    }

    /// Whether a solve that starts from it may be led astray.
    pub(crate) fn misleads(&self) -> bool {
        let has_no_digit = |check: &Check<T>| {
            check.of_cost.as_ref().is_some_and(|flaw| flaw.size >= T::ratio(1, 2))
        };
        self.check
            .as_ref()
            .is_some_and(|check| check.is_artefact() || check.is_gross() && has_no_digit(check))
    }

    pub(crate) fn is_suspect(&self) -> bool {
        self.check.as_ref().is_some_and(Check::is_gross)
    }
}
