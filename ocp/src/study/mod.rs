//! Convergence studies: errors against a reference, and the orders that they show.

mod series;
mod span;

use std::fmt;

use rkopt_core::vector::{difference, larger, zeros};
use rkopt_core::{DiagonalOperator, Error, Operator, Real, Result, require};

use crate::problem::Parts;
use crate::{Block, OdeProblem, Problem, Solution};
pub use series::EigenSeries;
use span::Span;

/// What errors are measured against: an exact solution, or one on a finer grid.
///
/// A closure from the time to the pair of state and adjoint is a reference.
pub trait Reference<T> {
    /// The state and the adjoint at a time.
    fn at(&self, time: &T) -> Result<(Vec<T>, Vec<T>)>;

    /// The control at a time, if it is known.
    fn exact_control(&self, _time: &T) -> Option<Vec<T>> {
        None
    }

    /// The cost, if it is known.
    fn exact_cost(&self) -> Option<T> {
        None
    }
}

impl<T, F: Fn(&T) -> (Vec<T>, Vec<T>)> Reference<T> for F {
    fn at(&self, time: &T) -> Result<(Vec<T>, Vec<T>)> {
        Ok(self(time))
    }
}

/// A solution on a finer grid stands in for an unknown exact one.
impl<T: Real> Reference<T> for Solution<T> {
    fn at(&self, time: &T) -> Result<(Vec<T>, Vec<T>)> {
        Ok((self.state_at(time)?, self.adjoint_at(time)?))
    }

    fn exact_control(&self, time: &T) -> Option<Vec<T>> {
        self.control_at(time).ok()
    }

    fn exact_cost(&self) -> Option<T> {
        Some(self.cost().clone())
    }
}

/// The paper's two error measures, and two more where the reference has them.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct ErrorNorms<T> {
    /// `maxₖ |yₖ − y(tₖ)|_M`
    pub state: T,
    /// `maxₖ |pₖ − p(tₖ)|_M`
    pub adjoint: T,
    /// The largest entry of any `uₖ − u(tₖ)`.
    pub control: Option<T>,
    /// `|J − J*|`
    pub cost: Option<T>,
}

impl<T: Real> ErrorNorms<T> {
    fn all(&self) -> [Option<&T>; 4] {
        [Some(&self.state), Some(&self.adjoint), self.control.as_ref(), self.cost.as_ref()]
    }

    #[inline(never)]
    fn measure(
        operator: &dyn Operator<T>,
        solution: &Solution<T>,
        reference: &dyn Reference<T>,
        times: &[T],
    ) -> Result<Self> {
        let mut weighted = zeros(operator.dim());
        // Setting it up costs as much as two errors for each vector of the basis.
        let pays = |basis: &&Vec<Vec<T>>| {
            2 * basis.len() < solution.steps() && basis.iter().all(|v| v.len() == operator.dim())
        };
        let mut span = solution.basis.as_ref().filter(pays).map(|basis| Span::new(operator, basis));
        let mut distance = |block: Block, exact: Vec<T>| {
            require::vector("the reference", &exact, weighted.len())?;
            let stored = Some(solution.values.get(block)).filter(|stored| !stored.is_empty());
            if let Some(distance) = span.as_mut().and_then(|span| span.distance(stored?, &exact)) {
                return Ok(distance);
            }
            let computed = solution.block(block)?;
            require::vector("the solution", &computed, weighted.len())?;
            let error = difference(&computed, &exact);
            operator.mass(&error, &mut weighted);
            Ok::<T, Error>(operator.dot(&error, &weighted).sqrt())
        };
        let cost = reference.exact_cost().map(|exact| (exact - solution.cost()).abs());
        let mut errors = Self { state: T::zero(), adjoint: T::zero(), control: None, cost };
        // A reference tells only the values before a jump.
        for (k, time) in
            times.iter().enumerate().filter(|&(k, time)| k == 0 || times[k - 1] < *time)
        {
            let (state, adjoint) = reference.at(time)?;
            errors.state = larger(errors.state, distance(Block::State(k), state)?);
            errors.adjoint = larger(errors.adjoint, distance(Block::Adjoint(k), adjoint)?);
            let controls = reference
                .exact_control(time)
                .and_then(|exact| Some((solution.control(k).ok()?, exact)));
            if let Some((computed, exact)) =
                controls.filter(|(computed, exact)| computed.len() == exact.len())
            {
                let error = Parts::of(operator).max_norm(&difference(&computed, &exact));
                errors.control = Some(errors.control.into_iter().fold(error, larger));
            }
        }
        Ok(errors)
    }
}

impl<T: Real> Problem<'_, T> {
    /// The paper's error measures: the largest distance from `reference` at a grid point, in the
    /// norm of M.
    pub fn errors(
        &self,
        solution: &Solution<T>,
        reference: &impl Reference<T>,
    ) -> Result<ErrorNorms<T>> {
        ErrorNorms::measure(&*self.operator, solution, reference, solution.times())
    }
}

impl<T: Real> OdeProblem<'_, T> {
    /// The largest Euclidean distances from `reference` at a grid point. A free end time differs a
    /// little between the two, so each point is compared at the same share of the horizon, which for
    /// the reference ends at `end`.
    pub fn errors(
        &self,
        solution: &Solution<T>,
        reference: &impl Reference<T>,
        end: &T,
    ) -> Result<ErrorNorms<T>> {
        ErrorNorms::euclidean(solution, reference, std::slice::from_ref(end))
    }
}

impl<T: Real> ErrorNorms<T> {
    #[doc(hidden)]
    pub fn euclidean(
        solution: &Solution<T>,
        reference: &impl Reference<T>,
        ends: &[T],
    ) -> Result<Self> {
        let identity = DiagonalOperator::new(zeros(solution.state(0)?.len()))?;
        Self::measure(&identity, solution, reference, &solution.grid().times_ending_at(ends))
    }
}

/// One run of a [`Convergence`] study.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct ConvergenceRow<T> {
    /// The number of steps N.
    pub steps: usize,
    /// The errors with N steps.
    pub errors: ErrorNorms<T>,
    /// `log(previous error / error) / log(N / previous N)` for the state. It is `None` in the first
    /// row and where an error is zero.
    pub state_order: Option<f64>,
    /// The same for the adjoint.
    pub adjoint_order: Option<f64>,
    /// The same for the control.
    pub control_order: Option<f64>,
    /// The same for the cost.
    pub cost_order: Option<f64>,
}

/// Errors for rising numbers of steps. It prints as a table.
///
/// ```
/// # use rkopt_core::DiagonalOperator;
/// # use rkopt_ocp::{Convergence, EigenSeries, Problem, TimeGrid};
/// # use rkopt_rk::RadauIIA;
/// let problem = Problem::new(DiagonalOperator::scalar(2.0)?).terminal_target(vec![1.0]);
/// let exact = EigenSeries::new(&[2.0], &[0.0], &[1.0], 1.0, 1.0)?;
/// let study = Convergence::measure(&[16, 32], |steps| {
///     problem.errors(&problem.solve(&RadauIIA(2), &TimeGrid::uniform(1.0, steps)?)?, &exact)
/// })?;
/// assert!((study.rows()[1].state_order.unwrap() - 3.0).abs() < 0.1);
/// # Ok::<(), rkopt_core::Error>(())
/// ```
#[derive(Clone, Debug, PartialEq)]
pub struct Convergence<T> {
    rows: Vec<ConvergenceRow<T>>,
}

impl<T: Real> Convergence<T> {
    /// Calls `errors` for each number of steps. The closure may refine the mesh as well.
    pub fn measure(
        steps: &[usize],
        mut errors: impl FnMut(usize) -> Result<ErrorNorms<T>>,
    ) -> Result<Self> {
        if steps.is_empty() || steps.contains(&0) {
            return Err(Error::NoSteps);
        }
        if !steps.is_sorted_by(|a, b| a < b) {
            return Err(Error::invalid("the list of steps", format!("{steps:?}"), "increasing"));
        }
        let mut rows: Vec<ConvergenceRow<T>> = Vec::new();
        for &steps in steps {
            let errors = errors(steps)?;
            let [state_order, adjoint_order, control_order, cost_order] =
                [0, 1, 2, 3].map(|kind| {
                    let previous = rows.last()?;
                    let gain = previous.errors.all()[kind]?.clone() / errors.all()[kind]?;
                    let order = gain.ln() / (T::count(steps) / T::count(previous.steps)).ln();
                    order.is_finite().then(|| order.to_f64())
                });
            rows.push(ConvergenceRow {
                steps,
                errors,
                state_order,
                adjoint_order,
                control_order,
                cost_order,
            });
        }
        Ok(Self { rows })
    }

    /// The runs, from the coarsest to the finest.
    pub fn rows(&self) -> &[ConvergenceRow<T>] {
        &self.rows
    }
}

impl<T: Real> fmt::Display for Convergence<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let order = |order: Option<f64>| order.map_or("-".into(), |order| format!("{order:.2}"));
        let headings = ["  state error", " adjoint error", " control error", "  cost error"];
        let known = |kind: &usize| self.rows.iter().all(|row| row.errors.all()[*kind].is_some());
        let kinds: Vec<usize> = (0..headings.len()).filter(known).collect();
        write!(f, "  steps")?;
        kinds.iter().try_for_each(|&kind| write!(f, " {}  order", headings[kind]))?;
        for row in &self.rows {
            write!(f, "\n{:7}", row.steps)?;
            let orders = [row.state_order, row.adjoint_order, row.control_order, row.cost_order];
            for (kind, error) in
                kinds.iter().filter_map(|&kind| Some((kind, row.errors.all()[kind]?)))
            {
                let width = headings[kind].len();
                write!(f, " {error:width$.4e} {:>6}", order(orders[kind]))?;
            }
        }
        Ok(())
    }
}
