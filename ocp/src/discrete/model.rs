//! A problem once it is checked, with its data evaluated at the stages.

use rkopt_core::nalgebra::{DMatrix, DVector};
use rkopt_core::{Error, Operator, Profile, Real, Result, memory, require, vector};
use rkopt_rk::Tableau;

use super::blocks::Layout;
use super::equations::Map;
use super::residual::Images;
use crate::bounds::Limits;
use crate::problem::control::Actuator;
use crate::problem::observation::Misfit;
use crate::problem::signal::Samples;
use crate::{Dynamics, Problem, TimeGrid};

/// A scheme and its adjoint on a grid. A *slot* `k s + i` names stage i of step k.
#[derive(Clone, Debug)]
pub(crate) struct Timeline<T: Real> {
    pub grid: TimeGrid<T>,
    pub tableau: Tableau<T>,
    pub adjoint: Tableau<T>,
}

impl<T: Real> Timeline<T> {
    pub fn new(tableau: Tableau<T>, grid: &TimeGrid<T>) -> Result<Self> {
        Ok(Self { grid: grid.clone(), adjoint: tableau.adjoint()?, tableau })
    }

    pub fn steps(&self) -> usize {
        self.grid.steps()
    }

    pub fn stages(&self) -> usize {
        self.tableau.stages()
    }

    pub fn slots(&self) -> usize {
        self.steps() * self.stages()
    }

    /// `tₖ + cᵢ τₖ` for each slot.
    pub fn stage_times(&self) -> Vec<T> {
        let in_step = |k| self.tableau.c().iter().map(move |c| self.grid.stage_time(k, c));
        (0..self.steps()).flat_map(in_step).collect()
    }

    /// `τₖ bᵢ`, the weight of a slot in the scheme's quadrature.
    pub fn weight(&self, slot: usize) -> T {
        self.grid.tau(slot / self.stages()).clone() * &self.tableau.b()[slot % self.stages()]
    }
}

pub(crate) struct Model<'p, T: Real> {
    pub operator: &'p dyn Operator<T>,
    pub profile: Profile<T>,
    pub time: Timeline<T>,
    pub layout: Layout,
    pub initial: Vec<T>,
    pub source: Option<Samples<T>>,
    pub actuator: Actuator<'p, T>,
    pub nu: T,
    pub terminal: Option<Misfit<'p, T>>,
    pub tracking: Option<Misfit<'p, T>>,
    /// The bounds at the stages, and at the grid points.
    pub limits: Option<Limits<T>>,
    pub grid_limits: Option<Limits<T>>,
    pub dynamics: Option<&'p dyn Dynamics<T>>,
}

impl<'p, T: Real> Model<'p, T> {
    pub fn new(problem: &'p Problem<T>, tableau: Tableau<T>, grid: &TimeGrid<T>) -> Result<Self> {
        let dynamics = problem.dynamics.as_deref();
        let sets_own_cost = dynamics.is_some_and(|dynamics| dynamics.dims().1 > 0);
        (if sets_own_cost { require::non_negative } else { require::positive })(
            "the control weight nu",
            &problem.control_weight,
        )?;
        if (dynamics.is_some() || problem.bounds.iter().any(Option::is_some))
            && let Some(i) = tableau.b().iter().position(|b| *b < T::zero())
        {
            return Err(Error::unsupported(format!(
                "the scheme's weight b_{} is negative, so the discrete cost has no minimum; bounds and \
         nonlinear problems need a scheme with positive weights",
                i + 1
            )));
        }
        let time = Timeline::new(tableau, grid)?;
        let operator = &*problem.operator;
        let (profile, n) = (Profile::of(operator)?, operator.dim());
        Profile::require_definite_mass(operator)?;
        let initial = problem.initial.clone().unwrap_or_else(|| vector::zeros(n));
        require::vector("the initial value", &initial, n)?;
        let actuator = Actuator::new(&problem.control, operator)?;
        let layout = Layout { steps: time.steps(), stages: time.stages(), n, m: actuator.dim() };

        if let Some((states, controls)) = dynamics.map(Dynamics::dims) {
            require::size("the number of states of the nonlinear model", states, n)?;
            require::size(
                "the number of controls of the nonlinear model",
                controls,
                if controls == 0 { 0 } else { layout.m },
            )?;
            if profile.total_dim != n {
                return Err(Error::unsupported(
                    "a nonlinear model needs an operator that is not distributed",
                ));
            }
        }
        let targets = problem.tracking.iter().flat_map(|goal| &goal.target);
        let varying = targets
            .chain(&problem.source)
            .chain(problem.bounds.iter().flatten())
            .filter(|signal| !signal.is_constant());
        let sampled = varying.map(|signal| signal.at(grid.end()).len()).sum::<usize>();
        // Each block costs some bookkeeping, beside its values.
        memory::require(
            "the problem's data",
            memory::scalars::<T>(time.slots().saturating_mul(sampled) + 24 * layout.block_count()),
        )?;

        let (times, end) = (time.stage_times(), [grid.end().clone()]);
        let source = problem.source.as_ref().map(|f| f.sample("the source", n, &times));
        let terminal =
            problem.terminal.as_ref().map(|goal| Misfit::new("terminal", goal, operator, &end));
        let tracking =
            problem.tracking.as_ref().map(|goal| Misfit::new("tracking", goal, operator, &times));
        Ok(Self {
            limits: Limits::new(&problem.bounds, layout.m, &times)?,
            grid_limits: Limits::new(&problem.bounds, layout.m, grid.points())?,
            dynamics,
            source: source.transpose()?,
            terminal: terminal.transpose()?,
            tracking: tracking.transpose()?,
            nu: problem.control_weight.clone(),
            operator,
            profile,
            time,
            layout,
            initial,
            actuator,
        })
    }

    /// Whether `B = R = M` and each cost has the Hessian M.
    pub fn is_all_mass(&self) -> bool {
        self.actuator.matrices().is_none()
            && self.terminal.iter().chain(&self.tracking).all(Misfit::acts_as_mass)
    }

    /// Warnings about what can be solved, but is hardly what was meant.
    pub fn oddities(&self) -> impl Iterator<Item = String> {
        let sum = self.time.tableau.b().sum();
        let inconsistent = ((sum.clone() - T::one()).abs() > T::epsilon().sqrt()).then(|| {
            format!(
                "the scheme's weights sum to {}, not 1, so it does not converge",
                require::show(&sum)
            )
        });
        let aimless =
            (self.terminal.is_none() && self.tracking.is_none() && self.dynamics.is_none())
                .then(|| "the problem has neither a terminal nor a tracking cost".into());
        inconsistent.into_iter().chain(aimless)
    }

    /// A warning if the longest step magnifies the modes that A damps most.
    pub fn instability(&self) -> Option<String> {
        let (tableau, s, sizes) = (&self.time.tableau, self.layout.stages, self.time.grid.sizes());
        let z =
            self.profile.stiffness_norm.clone() / &self.profile.mass_norm * &sizes[sizes.len() - 1];
        let stages = (tableau.a() * z.clone() + DMatrix::identity(s, s))
            .lu()
            .solve(&DVector::repeat(s, T::one()))?;
        let growth = (T::one() - tableau.b().dot(&stages) * &z).abs();
        (growth > T::one() + T::epsilon().sqrt() * z).then(|| {
        format!("the scheme is unstable at this step size: a step multiplies a stiff mode by {growth:.2e}")
    })
    }

    /// One slot's share of the cost: `τ b (β/2 |C y − y_d|²_Q + ν/2 |u|²_R)`.
    pub fn running_cost(&self, slot: usize, y: &[T], u: &[T]) -> T {
        let mut effort = T::zero();
        if !self.nu.is_zero() {
            effort = self.operator.dot(u, &self.apply(Map::R, u)) * &self.nu / T::int(2);
        }
        let misfit = self.tracking.as_ref().map_or_else(T::zero, |misfit| misfit.cost(y, slot));
        (effort + misfit) * self.time.weight(slot)
    }

    /// `α/2 |C y − y_D|²_Q`
    pub fn terminal_cost(&self, y: &[T]) -> T {
        self.terminal.as_ref().map_or_else(T::zero, |misfit| misfit.cost(y, 0))
    }

    /// `u = R⁻¹ Bᵀ p / ν`
    pub fn optimal_control(&self, p: &[T], u: &mut [T]) -> Result<()> {
        self.actuator.riesz(p, u)?;
        vector::scale(u, &self.nu.clone().recip());
        Ok(())
    }
}
