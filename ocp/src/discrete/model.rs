//! A problem once it is checked, with its data evaluated at the stages.

use std::rc::Rc;

use rkopt_core::{Error, Operator, Profile, Real, Result, memory, require, vector};
use rkopt_rk::Tableau;

use super::algebraic::Algebraic;
use super::samples::{Curvature, Sampled};
use super::stored::{Stated, Storing};
use super::stretch::MovingData;
use super::{Constraints, Holds, Layout, Limits, Parameters, Series, Storage, Timeline};
use crate::problem::{Actuator, Clock, Misfit, Parts, Samples, Terms};
use crate::{Problem, Signal, TimeGrid};

/// The bookkeeping of one block of unknowns, counted in scalars.
const BLOCK_OVERHEAD: usize = 24;

pub(crate) struct Model<'p, T: Real> {
    pub problem: &'p Problem<'p, T>,
    pub operator: &'p dyn Operator<T>,
    pub parts: Parts<'p, T>,
    pub profile: Profile<T>,
    pub time: Timeline<T>,
    pub layout: Layout,
    pub initial: Vec<T>,
    pub source: Option<Samples<T>>,
    pub actuator: Actuator<'p, T>,
    pub nu: T,
    pub terminal: Option<Misfit<'p, T>>,
    pub tracking: Option<Misfit<'p, T>>,
    pub terms: Terms<'p, T>,
    pub storing: Option<Storing<'p, T>>,
    pub algebraic: Option<Algebraic<T>>,
    /// The term of the measurements and snapshots.
    pub samples: Option<Rc<Sampled<'p, T>>>,
    pub parameters: Parameters<T>,
    /// The bounds on the decisions, and those on the control at the grid points.
    pub limits: Option<Limits<T>>,
    pub grid_limits: Option<Limits<T>>,
    pub holds: Holds,
    pub constraints: Constraints<T>,
    /// That of the latest solve.
    pub storage: Storage,
}

impl<'p, T: Real> Model<'p, T> {
    pub fn new(
        problem: &'p Problem<'p, T>,
        tableau: Tableau<T>,
        grid: &TimeGrid<T>,
    ) -> Result<Self> {
        let operator = &*problem.operator;
        let parts = Parts::of(operator);
        require_combination(problem, parts)?;
        let profile = Profile::of(operator)?;
        Profile::require_sound_mass(operator)?;
        let n = operator.dim();
        let initial = problem.initial.clone().unwrap_or_else(|| vector::zeros(n));
        parts.agree(require::vector("the initial value", &initial, n))?;
        let algebraic = Algebraic::of(operator, &tableau, &grid.duration())?;
        require_instants(problem, grid, algebraic.is_some())?;
        let massless = algebraic.as_ref().map_or(&[][..], |own| &own.massless);
        let actuator = Actuator::new(&problem.control, operator, parts, &profile, massless)?;
        let m = actuator.dim();
        let layout = Layout {
            steps: grid.steps(),
            stages: tableau.stages(),
            n,
            m,
            q: problem.parameter_count(),
        };
        let stores = problem.stores_under(&tableau);
        let terms =
            Terms::new(problem, m, stores, Clock::new(problem, grid, layout.stages), parts)?;
        let storing = problem.stored.as_ref().filter(|_| stores).and_then(|stored| {
            let quantity = Box::new(Stated { stored, shape: terms.shape });
            Some(Storing { quantity, inverse: tableau.inverse()? })
        });
        match terms.has_controls || actuator.total_dim == 0 || problem.is_described() {
            false => require::positive("the control weight nu", &problem.control_weight)?,
            true => require::non_negative("the control weight nu", &problem.control_weight)?,
        }
        parts.agree(require_memory(problem, layout, grid.end()))?;

        let time = Timeline::new(tableau, grid)?;
        let source = problem.source.as_ref().map(|f| f.sample("the source", n, &time.times));
        let source = parts.agree(source.transpose())?;
        let misfit = |name, goal: &'p Option<_>, times| {
            goal.as_ref().map(|goal| Misfit::new(name, goal, operator, parts, times)).transpose()
        };
        let terminal = misfit("terminal", &problem.terminal, std::slice::from_ref(grid.end()))?;
        let tracking = misfit("tracking", &problem.tracking, &time.times)?;
        let masses = mass_diagonal(operator, &profile, massless);
        let mut model = Self {
            parameters: Parameters::new(problem, grid, &initial, &masses)?,
            holds: Holds::new(problem, m, &time)?,
            constraints: parts.agree(Constraints::new(
                problem,
                layout,
                &time,
                terminal.as_ref(),
            ))?,
            nu: problem.control_weight.clone(),
            samples: None,
            limits: None,
            grid_limits: None,
            storage: Storage::default(),
            problem,
            operator,
            parts,
            profile,
            time,
            layout,
            initial,
            source,
            actuator,
            terminal,
            tracking,
            terms,
            storing,
            algebraic,
        };
        parts.agree(model.add_limits())?;
        if problem.has_free_time() {
            model.let_data_move()?;
        }
        if problem.fit.has_samples() {
            let samples = Rc::new(Sampled::new(&model)?);
            model.terms.add(samples.clone());
            model.samples = Some(samples);
        }
        if !model.is_linear_quadratic() {
            require_positive_weights(&model.time.tableau)?;
        }
        Ok(model)
    }

    /// Gives each of these controls one value for each step, unless it is held already.
    pub fn hold_each_step(&mut self, entries: Vec<usize>) -> Result<()> {
        self.holds.add_steps(self.layout, entries);
        self.add_limits()
    }

    fn add_limits(&mut self) -> Result<()> {
        let Self { problem, time, layout, .. } = self;
        let has_bounds = problem.bounds.iter().any(Option::is_some);
        if has_bounds
            || self.terms.clock.has_instants()
            || self.parameters.bounds.iter().flatten().any(T::is_finite)
        {
            let mut limits =
                Limits::new(&problem.bounds, layout.m, &time.times, &problem.controls)?;
            limits.tighten(&self.holds, &time.times, &problem.controls)?;
            // A control does nothing within an instant, so it is given no choice there.
            for slot in
                (0..layout.slots()).filter(|&slot| time.grid.is_instant(slot / layout.stages))
            {
                for j in (0..layout.m).filter(|&j| !self.holds.is_held[j]) {
                    let idle = T::zero() - limits.excess(slot, j, &T::zero());
                    limits.set([slot, j], layout.m, [idle.clone(), idle]);
                }
            }
            self.limits = Some(limits.ending_with(self.parameters.bounds.clone()));
        }
        if has_bounds {
            self.grid_limits = Some(Limits::new(
                &problem.bounds,
                layout.m,
                &(0..=layout.steps).map(|k| time.grid.opening_time(k)).collect::<Vec<_>>(),
                &problem.controls,
            )?);
        }
        Ok(())
    }

    /// Hands the data that vary in time to a term, which takes them at the stretched times.
    fn let_data_move(&mut self) -> Result<()> {
        let problem = self.problem;
        let varies = |signal: &&Signal<T>| !signal.is_constant();
        let mut data = MovingData { states: self.layout.n, source: None, target: None };
        if let (Some(signal), Some(samples)) =
            (problem.source.as_ref().filter(varies), &mut self.source)
        {
            samples.0.truncate(1);
            data.source = Some((signal, samples.at(0).to_vec()));
        }
        if let (Some(goal), Some(misfit)) = (&problem.tracking, &mut self.tracking)
            && let Some(signal) = goal.target.as_ref().filter(varies)
            && !problem.targets_follow_grid
        {
            misfit.target.0.truncate(1);
            let own =
                Misfit::new("tracking", goal, self.operator, self.parts, &self.time.times[..1])?;
            data.target = Some((signal, own));
        }
        if data.source.is_some() || data.target.is_some() {
            self.terms.add_model(Rc::new(data));
        }
        Ok(())
    }

    /// Whether `B = R = M` and each cost has the Hessian M.
    pub fn is_all_mass(&self) -> bool {
        self.actuator.is_mass()
            && self.terminal.iter().chain(&self.tracking).all(Misfit::acts_as_mass)
    }

    /// Fails on all parts unless each has room for its scalars, within a limit and on the machine.
    pub fn require_memory(&self, what: &str, scalars: usize, limit: Option<usize>) -> Result<()> {
        let needed = memory::scalars::<T>(scalars);
        self.parts.agree(match limit.filter(|&limit| needed > limit) {
            Some(available) => Err(Error::OutOfMemory { name: what.into(), needed, available }),
            None => memory::require(what, needed),
        })
    }

    /// Whether the entries of all matrices are known.
    pub fn has_entries(&self) -> bool {
        self.operator.matrices().is_some()
            && self.actuator.norm_matrix().is_some()
            && !self.terminal.iter().chain(&self.tracking).any(Misfit::lacks_entries)
    }

    /// A small model holds all of its dynamics in terms, and leaves A without entries.
    #[inline]
    pub fn has_stiffness(&self) -> bool {
        !self.profile.stiffness_norm.is_zero()
    }

    /// Whether the problem has terms or rows, and so an [`Expansion`](super::Expansion).
    pub fn is_expanded(&self) -> bool {
        !self.terms.is_empty() || !self.constraints.is_empty()
    }

    /// Whether it has rows or parameters, which couple the times in other ways than through the state.
    pub fn is_constrained(&self) -> bool {
        !self.constraints.is_empty() || self.layout.q > 0
    }

    /// Whether it only has controls, which are free, and a linear equation with quadratic costs.
    pub fn is_linear_quadratic(&self) -> bool {
        !self.is_expanded()
            && self.limits.is_none()
            && self.holds.is_empty()
            && self.actuator.total_dim > 0
    }

    /// Projects decisions, or a gradient by them, onto those that are held.
    pub fn hold(&self, decisions: &mut [T]) {
        self.holds.average(&self.time.weights, decisions);
    }

    /// Makes decisions keep their holds and their bounds.
    pub fn admit(&self, decisions: &mut Series<T>) {
        self.hold(decisions);
        self.limits.iter().for_each(|limits| limits.clip_all(decisions));
    }

    pub fn curvature(&self) -> Curvature {
        self.samples.as_ref().map_or(Curvature::Full, |samples| samples.curvature.get())
    }

    pub fn take_curvature(&self, curvature: Curvature) {
        self.samples.iter().for_each(|samples| samples.curvature.set(curvature));
    }

    /// `|A| / |M|`, the rate of a typical mode.
    pub fn typical_rate(&self) -> T {
        self.profile.stiffness_norm.clone() / &self.profile.mass_norm
    }

    pub fn masses(&self) -> Vec<T> {
        mass_diagonal(self.operator, &self.profile, self.massless())
    }

    #[inline]
    pub fn misfit_at(&self, node: usize) -> Option<&Misfit<'p, T>> {
        if node == self.layout.end() { self.terminal.as_ref() } else { self.tracking.as_ref() }
    }

    /// `u = R⁻¹ Bᵀ p / ν`
    pub fn optimal_control(&self, p: &[T], u: &mut [T]) -> Result<()> {
        self.actuator.riesz(p, u)?;
        vector::scale(u, &self.nu.clone().recip());
        Ok(())
    }
}

/// The diagonal of M, or its typical size where that is not known or there is none.
fn mass_diagonal<T: Real>(
    operator: &dyn Operator<T>,
    profile: &Profile<T>,
    massless: &[usize],
) -> Vec<T> {
    let mut masses =
        operator.mass_diagonal().unwrap_or_else(|| vec![profile.mass_norm.clone(); operator.dim()]);
    massless.iter().for_each(|&i| masses[i].assign(&profile.mass_norm));
    masses
}

/// Refuses by name what does not go together.
fn require_combination<T: Real>(problem: &Problem<T>, parts: Parts<T>) -> Result<()> {
    if let Some(goal) = problem.terminal.as_ref().filter(|_| problem.is_terminal_exact) {
        require::positive("the weight of an exact terminal target", &goal.weight)?;
    }
    let name = "the number of constraints that are stated for the models";
    require::at_most(name, problem.model_constraints, problem.model_functions())?;
    for (is_stated, feature) in [
        (problem.end_time.is_some(), "a free end time"),
        (!problem.phases.is_empty(), "phases"),
        (problem.has_levels(), "a control with a list of values"),
        (!problem.free_states.is_empty(), "a free or periodic initial value"),
        (!problem.parameters.is_empty(), "parameters"),
        (problem.fit.has_samples(), "measurements or snapshots"),
        (!problem.constraints.is_empty(), "path, start, end or integral constraints"),
        (problem.holds.len() > 1, "controls that are held each in its own way"),
    ] {
        if parts.is_distributed() && parts.any(is_stated) {
            return Err(Error::unsupported(format!("a distributed problem cannot have {feature}")));
        }
    }
    if problem.fit.has_samples() && problem.has_free_time() {
        return Err(Error::unsupported("measurements and snapshots need a fixed end time"));
    }
    let varies = problem
        .bounds
        .iter()
        .chain(&problem.state_bounds)
        .flatten()
        .any(|bound| !bound.is_constant());
    if varies && problem.has_free_time() && !problem.bounds_follow_grid {
        let unknown =
            problem.states.iter().chain(&problem.controls).find(|own| own.has_varying_bound());
        let name = unknown.map_or("the problem".into(), |own| format!("`{}`", own.name));
        return Err(Error::unsupported(format!(
            "{name} has a bound that varies while the end time is free; state it as a path constraint"
        )));
    }
    Ok(())
}

/// In an instant, M alone determines the state.
fn require_instants<T: Real>(
    problem: &Problem<T>,
    grid: &TimeGrid<T>,
    is_algebraic: bool,
) -> Result<()> {
    if is_algebraic && grid.joints().iter().any(|joint| joint.has_instant) {
        return Err(Error::unsupported(
            "with algebraic equations, a phase can have neither a jump nor a constraint at its end",
        ));
    }
    if problem.jumps_in_store() {
        return Err(Error::unsupported(
            "a field with latent heat or with a capacity that varies cannot jump",
        ));
    }
    Ok(())
}

fn require_positive_weights<T: Real>(tableau: &Tableau<T>) -> Result<()> {
    match tableau.b().iter().position(|b| *b < T::zero()) {
        Some(i) => Err(Error::unsupported(format!(
            "the scheme's weight b_{} is negative, so the discrete cost has no minimum; bounds and \
             nonlinear problems need a scheme with positive weights",
            i + 1
        ))),
        None => Ok(()),
    }
}

/// Signals that vary are sampled at every slot.
fn require_memory<T: Real>(problem: &Problem<T>, layout: Layout, end: &T) -> Result<()> {
    let targets = problem.tracking.iter().flat_map(|goal| &goal.target);
    let signals = targets
        .chain(&problem.source)
        .chain(problem.bounds.iter().chain(&problem.state_bounds).flatten());
    let varying = signals.filter(|signal| !signal.is_constant());
    let sampled: usize = varying.map(|signal| signal.at(end).len()).sum();
    let scalars = layout.slots().saturating_mul(sampled) + BLOCK_OVERHEAD * layout.block_count();
    memory::require("the problem's data", memory::scalars::<T>(scalars))
}
