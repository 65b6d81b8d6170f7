//! A solution as the start of a later solve.

use std::sync::Arc;

use rkopt_core::{Real, Result, require};

use super::{Method, Solution};

/// An earlier plan, and the time that has passed since it began. See [`Solution::shifted`].
#[derive(Clone, Debug)]
pub struct WarmStart<T> {
    /// A linear-quadratic problem gains nothing from one.
    pub(crate) plan: Option<Arc<Solution<T>>>,
    pub(crate) passed: T,
}

impl<T: Real> WarmStart<T> {
    /// The same plan after some more time.
    pub fn shifted(&self, time: T) -> Result<Self> {
        require::non_negative("the time by which a plan is shifted", &time)?;
        Ok(Self { plan: self.plan.clone(), passed: time + &self.passed })
    }
}

impl<T: Real> Solution<T> {
    /// What is left of this plan after some time, for [`Options::start`](crate::Options::start) of the next round of predictive
    /// control. That may have any grid, and may count its time from the same origin or anew.
    ///
    /// ```
    /// # use rkopt_core::DiagonalOperator;
    /// # use rkopt_ocp::{Options, Problem, TimeGrid};
    /// # use rkopt_rk::RadauIIA;
    /// let problem = Problem::new(DiagonalOperator::scalar(-1.0)?).initial(vec![0.9]).tracking_weight(1e2).lower_bound(vec![-1.0]);
    /// let mut controller = problem.discretise(&RadauIIA(2), &TimeGrid::uniform(4.0, 40)?)?;
    /// let plan = controller.solve(Options::new())?;
    /// controller.set_initial(plan.state(1)?)?;
    /// let next = controller.solve(Options::new().start(plan.shifted(0.1)?))?;
    /// assert!(next.iterations() < plan.iterations());
    /// # Ok::<(), rkopt_core::Error>(())
    /// ```
    pub fn shifted(&self, time: T) -> Result<WarmStart<T>> {
        WarmStart { plan: (!self.is_linear()).then(|| self.plan().into()), passed: T::zero() }
            .shifted(time)
    }

    pub(super) fn is_linear(&self) -> bool {
        matches!(self.method, Method::Direct | Method::Iterative | Method::Projection)
    }

    /// The solution in the solver's own unknowns.
    pub(crate) fn plan(&self) -> Box<Self> {
        self.earlier.clone().unwrap_or_else(|| Self { gains: Vec::new(), ..self.clone() }.into())
    }
}
