//! The phases of a problem, one after the other.

use std::rc::Rc;

use rkopt_core::{Error, Real, Result, Traced, require};

use super::grid::Joint;
use super::{Expressions, Formula, Parameter, Problem, Reach, Role, TimeGrid, Unknown, Variables};

/// A part of the horizon with equations and constraints of its own. See [`Problem::phase`].
#[derive(Clone)]
#[must_use]
pub struct Phase<'a, T> {
    /// It has the name, and the duration or its guess and bounds.
    duration: Unknown<'a, T>,
    is_free: bool,
    /// The place of a free duration among the parameters' entries.
    pub(crate) parameter: Option<usize>,
    pub(super) jumps: Vec<Formula<'a, T>>,
    /// What a file states for its end: the jump as slopes, and the constraints.
    pub(super) closing: Option<Rc<Expressions<T>>>,
}

impl<'a, T: Real> Phase<'a, T> {
    /// A phase that lasts so long.
    pub fn fixed(name: impl Into<String>, duration: T) -> Self {
        Self { is_free: false, ..Self::free(Unknown::named(name).guess(duration)) }
    }

    /// A phase whose duration is the next parameter. The length of the grid is its default guess, and 0 its default lower bound.
    pub fn free(duration: Unknown<'a, T>) -> Self {
        Self { duration, is_free: true, parameter: None, jumps: Vec::new(), closing: None }
    }

    /// Adds to `M y` at the end of the phase. The formula gets the state before the jump and no control, and writes to a vector
    /// of zeros. A solution has steps of no length there, with the state before the jump first, and that after it last.
    pub fn jump(mut self, formula: impl Fn(&Variables<T>, &mut [Traced<T>]) + 'a) -> Self {
        self.jumps.push(Formula::vector(Role::Slope, formula));
        self
    }

    #[doc(hidden)]
    pub fn closing_with(self, expressions: Option<Expressions<T>>) -> Self {
        Self { closing: expressions.map(Rc::new), ..self }
    }

    pub(crate) fn name(&self) -> &str {
        &self.duration.name
    }

    /// Makes a free duration the next of these parameters.
    pub(super) fn among(mut self, parameters: &mut Vec<Parameter<'a, T>>) -> Self {
        if self.is_free {
            self.parameter = Some(parameters.iter().map(Parameter::len).sum());
            parameters.push(Parameter { unknown: self.duration.clone(), norm: None });
        }
        self
    }

    /// The same span of time, in which nothing is stated.
    pub(crate) fn bare(&self) -> Self {
        Self { jumps: Vec::new(), closing: None, ..self.clone() }
    }

    fn first_duration(&self, default: T) -> Result<T> {
        let guess = self.duration.guess.as_ref().and_then(|guess| guess.number_at(&T::zero()));
        let [lower, upper] = self.duration.bounds_at(&T::zero());
        let duration = lower.into_iter().fold(guess.unwrap_or(default), T::max);
        let duration = upper.into_iter().fold(duration, T::min);
        require::positive(&format!("the duration of `{}`", self.name()), &duration)
            .map(|()| duration)
    }
}

impl<'a, T: Real> Problem<'a, T> {
    /// Adds the next phase. Each phase then gets a copy of the grid, stretched to its duration. Formulas tell the phases apart by
    /// [`Variables::phase`], and a constraint can hold [`during`](crate::Constraint::during) one. Held intervals begin anew
    /// with each.
    ///
    /// ```
    /// # use rkopt_ocp::{Phase, Problem, TimeGrid, Unknown};
    /// # use rkopt_rk::Gauss;
    /// // Speed up and then brake, to come to rest after the distance 1.
    /// let states = vec![Unknown::named("x").initial(0.0).last(1.0), Unknown::named("v").initial(0.0).last(0.0)];
    /// let solution = Problem::model(states, vec![])?
    ///     .phase(Phase::free(Unknown::named("push")))
    ///     .phase(Phase::free(Unknown::named("brake")))
    ///     .slope(|at, out| {
    ///         out[0] = at.y[1].clone();
    ///         out[1] = rkopt_core::Traced::constant([3.0, -6.0][at.phase]);
    ///     })
    ///     .solve(&Gauss(2), &TimeGrid::uniform(1.0, 2)?)?;
    /// assert!((solution.durations()[0] - 2.0_f64 / 3.0).abs() < 1e-10);
    /// # Ok::<(), rkopt_core::Error>(())
    /// ```
    pub fn phase(mut self, phase: Phase<'a, T>) -> Self {
        self.phases.push(phase.among(&mut self.parameters));
        self
    }

    /// Says whether the bounds and the targets depend on the times of the given grid, and so move with free durations.
    #[doc(hidden)]
    pub fn following_grid(self, [bounds_follow_grid, targets_follow_grid]: [bool; 2]) -> Self {
        Self { bounds_follow_grid, targets_follow_grid, ..self }
    }

    /// Whether the end time or the duration of a phase is a parameter.
    pub(crate) fn has_free_time(&self) -> bool {
        self.end_time.is_some() || self.phases.iter().any(|phase| phase.is_free)
    }

    pub(crate) fn has_jumps(&self) -> bool {
        let has_slope = |closing: &Rc<Expressions<T>>| closing.has_slope();
        self.phases.iter().any(|own| !own.jumps.is_empty() || own.closing.iter().any(has_slope))
    }

    /// Whether a jump may change a stored quantity.
    pub(crate) fn jumps_in_store(&self) -> bool {
        let stored = self.stored.as_ref().map_or(0, |own| own.quantity.dims().0);
        let moves = |closing: &Rc<Expressions<T>>| closing.moves_any(0..stored);
        stored > 0
            && self.phases.iter().any(|own| !own.jumps.is_empty() || own.closing.iter().any(moves))
    }

    /// The grid with this problem's phases. One that has them already keeps its steps.
    pub(crate) fn in_phases(&self, grid: &TimeGrid<T>) -> Result<TimeGrid<T>> {
        for constraint in &self.constraints {
            let Some(phase) = constraint.phase else { continue };
            require::index(
                &format!("the phase of `{}`", constraint.name),
                phase,
                self.phases.len(),
            )?;
            if constraint.reach == Reach::Start {
                return Err(Error::unsupported(format!(
                    "`{}` holds at the start, and so during no phase",
                    constraint.name
                )));
            }
        }
        if self.end_time.is_some() && !self.phases.is_empty() {
            return Err(Error::unsupported(
                "a problem with phases has no free end time; free the duration of its last phase",
            ));
        }
        if grid.joints().is_empty() && !self.phases.is_empty() {
            let durations = self.phases.iter().map(|phase| phase.first_duration(grid.duration()));
            return self.in_phases(&grid.repeated(&durations.collect::<Result<Vec<_>>>()?)?);
        }
        require::size("the number of the grid's phases", grid.joints().len(), self.phases.len())?;
        let joint = |(number, (phase, joint)): (usize, (&Phase<T>, &Joint<T>))| Joint {
            time: joint.time.clone(),
            has_instant: !phase.jumps.is_empty()
                || phase.closing.is_some()
                || self.constraints.iter().any(|own| own.closes(number)),
        };
        let joints: Vec<_> = self.phases.iter().zip(grid.joints()).enumerate().map(joint).collect();
        Ok(if joints == grid.joints() { grid.clone() } else { grid.joined_at(&joints) })
    }
}
