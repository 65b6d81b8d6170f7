//! Newton's method with a line search, for a smooth cost within the bounds.

use rkopt_core::krylov::{Outcome, Stop};
use rkopt_core::require::show_rounded;
use rkopt_core::vector::{add_scaled, difference, relative, zeros};
use rkopt_core::{Error, Real, Result};

use super::Entries;
use crate::bounds::newton::{Hessian, Quadratic};
use crate::bounds::space::ControlSpace;
use crate::discrete::model::Model;

const HALVINGS: usize = 30;
const DAMPINGS: usize = 12;
/// Newton steps on the bounds within one quadratic model.
const INNER_STEPS: usize = 25;

pub(crate) trait Smooth<T> {
    fn cost(&mut self, control: &[T]) -> Result<T>;

    /// Moves to the control of the last cost, and sets the gradient there.
    fn linearise(&mut self, gradient: &mut [T]) -> Result<()>;

    /// The curvature that the cost has in the control alone.
    fn convexity(&self) -> T;

    fn as_hessian(&mut self) -> &mut dyn Hessian<T>;
}

/// ν, plus the least positive curvature that the model's Hessians have in any one control.
pub(super) fn convexity<T: Real>(
    model: &Model<T>,
    space: &ControlSpace<T>,
    hessians: &[Entries<T>],
) -> T {
    let diagonal = hessians
        .iter()
        .flat_map(Entries::iter)
        .filter(|&(i, j, value)| i == j && i >= model.layout.n && *value > T::zero());
    let least = diagonal
        .map(|(i, _, value)| value.clone() / space.diagonal(i - model.layout.n))
        .reduce(T::min);
    Some(least.unwrap_or_else(T::zero) + &model.nu)
        .filter(|nu| !nu.is_zero())
        .unwrap_or_else(T::one)
}

/// Each step minimises the quadratic model within the bounds, then shortens the way there until the
/// cost falls. Where that fails, the model is damped, which turns the step towards the gradient.
pub(crate) struct Minimiser<'a, 'm, 'p, T: Real> {
    pub smooth: &'a mut dyn Smooth<T>,
    pub space: &'a ControlSpace<'m, 'p, T>,
    pub control: Vec<T>,
    pub iterations: usize,
    pub products: usize,
    cost: T,
    gradient: Vec<T>,
    /// The size of the projected gradient.
    stationarity: T,
}

impl<'a, 'm, 'p, T: Real> Minimiser<'a, 'm, 'p, T> {
    pub fn start(
        smooth: &'a mut dyn Smooth<T>,
        space: &'a ControlSpace<'m, 'p, T>,
        mut control: Vec<T>,
    ) -> Result<Self> {
        space.clip(&mut control, &[]);
        let (cost, gradient) = (smooth.cost(&control)?, zeros(space.len()));
        rkopt_core::require::finite("the cost of the first guess", std::slice::from_ref(&cost))?;
        let mut start = Self {
            smooth,
            space,
            control,
            iterations: 0,
            products: 0,
            cost,
            gradient,
            stationarity: T::zero(),
        };
        start.linearise().map(|()| start)
    }

    /// Ends well once the gradient meets the tolerance, or rounding keeps it from falling further.
    pub fn run(
        &mut self,
        stop: &Stop<T>,
        report: &mut dyn FnMut(usize, &T) -> Result<()>,
    ) -> Result<()> {
        let first = self.stationarity.clone();
        loop {
            // At the optimum the control's own pull cancels the adjoint's.
            let reference = self.space.norm(&self.control) * self.smooth.convexity()
                + self.space.norm(&self.gradient);
            let residual = relative(self.stationarity.clone(), reference.clone());
            let outcome = Outcome { iterations: self.iterations, residual, indefinite: false };
            if self.iterations > 0 {
                report(self.iterations, &outcome.residual)?;
            }
            if stop.is_met(&outcome)
                || self.iterations >= stop.max_iterations
                || !outcome.residual.is_finite()
            {
                return stop.require("Newton's method", &outcome);
            }
            // Far from the solution a rough step does as well; near it, this gives quadratic convergence.
            let progress = (self.stationarity.clone() / &first).min(outcome.residual.clone());
            let forcing = progress.min(T::ratio(1, 8));
            // A step that would end just short of the goal goes all the way, which saves the next.
            let enough = stop.tolerance.clone() * reference / &self.stationarity / T::int(4);
            let tolerance = if forcing > enough.clone() * T::int(64) { forcing } else { enough };
            let before = self.stationarity.clone();
            let resolved = self.step(&tolerance, &outcome.residual)?;
            self.iterations += 1;
            if !resolved && self.stationarity.clone() * T::int(2) > before {
                return Ok(());
            }
        }
    }

    /// Takes one step. Returns false if it was too small for the cost to tell whether it helps.
    fn step(&mut self, tolerance: &T, residual: &T) -> Result<bool> {
        let stop = Stop { tolerance: tolerance.clone(), max_iterations: INNER_STEPS };
        let rounding = self.cost.clone().abs() * T::epsilon() * T::int(1024);
        let (mut damping, mut obstacle) = (T::zero(), None);
        for _ in 0..DAMPINGS {
            let (centre, gradient, reference) =
                (self.control.clone(), self.gradient.clone(), self.stationarity.clone());
            let (mut trial, outcome) =
                self.quadratic(damping.clone()).minimise(&centre, &gradient, &reference, &stop)?;
            let direction = difference(&trial, &centre);
            let (slope, mut length) = (self.space.dot(&gradient, &direction), T::one());
            let tiny =
                self.space.norm(&direction) <= self.space.norm(&centre) * T::epsilon().sqrt();
            let unresolved = stop.is_met(&outcome)
                && damping.is_zero()
                && (tiny || slope.clone().abs() <= rounding);
            for _ in (0..HALVINGS).take_while(|_| slope < T::zero() || unresolved) {
                match self.smooth.cost(&trial) {
                    Ok(cost)
                        if cost.is_finite()
                            && (unresolved
                                || cost <= length.clone() * &slope / T::int(1024) + &self.cost) =>
                    {
                        (self.control, self.cost) = (trial, cost);
                        return self.linearise().map(|()| !unresolved);
                    }
                    Err(error @ (Error::StageNotConverged { .. } | Error::BlowUp { .. })) => {
                        obstacle = Some(error.into())
                    }
                    other => drop(other?),
                }
                length /= T::int(2);
                trial.clone_from(&centre);
                add_scaled(&mut trial, &length, &direction);
                self.space.clip(&mut trial, &[]);
            }
            damping = (damping * T::int(10)).max(self.smooth.convexity());
        }
        Err(Error::LineSearchFailed {
            iterations: self.iterations,
            residual: show_rounded(residual),
            obstacle,
        })
    }

    fn linearise(&mut self) -> Result<()> {
        self.smooth.linearise(&mut self.gradient)?;
        let (control, gradient) = (self.control.clone(), self.gradient.clone());
        self.stationarity = self.quadratic(T::zero()).stationarity(&control, &gradient)?;
        Ok(())
    }

    fn quadratic(&mut self, damping: T) -> Quadratic<'_, 'm, 'p, T> {
        let convexity = self.smooth.convexity();
        Quadratic {
            space: self.space,
            hessian: self.smooth.as_hessian(),
            damping,
            convexity,
            products: &mut self.products,
        }
    }
}
