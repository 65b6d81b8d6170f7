//! What is known of the states, controls, parameters and constraints of a problem.

use rkopt_core::{Error, Real, Result, require};

use super::Signal;

/// A parameter of any problem, or a state or a control of a small model. At first it is free.
#[derive(Clone)]
#[must_use]
pub struct Unknown<'a, T> {
    pub(crate) name: String,
    pub(crate) initial: Option<T>,
    pub(crate) last: Option<T>,
    /// The lower and the upper bound.
    pub(crate) bounds: [Option<Signal<'a, T>>; 2],
    pub(crate) guess: Option<Signal<'a, T>>,
    pub(crate) hold: Option<T>,
    pub(crate) levels: Vec<T>,
    pub(crate) is_algebraic: bool,
}

impl<'a, T: Real> Unknown<'a, T> {
    /// An unknown that messages call by this name.
    pub fn named(name: impl Into<String>) -> Self {
        Self {
            name: name.into(),
            initial: None,
            last: None,
            bounds: [None, None],
            guess: None,
            hold: None,
            levels: Vec::new(),
            is_algebraic: false,
        }
    }

    /// The value of a state at the start.
    pub fn initial(mut self, value: T) -> Self {
        self.initial = Some(value);
        self
    }

    /// Makes a state algebraic: its slope is then an equation that is 0. The search for its first value starts from its guess.
    pub fn algebraic(mut self) -> Self {
        self.is_algebraic = true;
        self
    }

    /// The value of a state at the end.
    pub fn last(mut self, value: T) -> Self {
        self.last = Some(value);
        self
    }

    /// A lower bound. It holds at the stages.
    pub fn lower(mut self, bound: T) -> Self {
        self.bounds[0] = Some(vec![bound].into());
        self
    }

    /// An upper bound. It holds at the stages.
    pub fn upper(mut self, bound: T) -> Self {
        self.bounds[1] = Some(vec![bound].into());
        self
    }

    /// A lower bound that varies in time. With a free end time, state it as a path constraint.
    pub fn lower_at(mut self, bound: impl Fn(&T) -> T + 'a) -> Self {
        self.bounds[0] = Some(Signal::varying(move |time| vec![bound(time)]));
        self
    }

    /// An upper bound that varies in time. With a free end time, state it as a path constraint.
    pub fn upper_at(mut self, bound: impl Fn(&T) -> T + 'a) -> Self {
        self.bounds[1] = Some(Signal::varying(move |time| vec![bound(time)]));
        self
    }

    /// The value to start from. The default is the line from a state's initial to its last value,
    /// and otherwise 0. Any guess is moved inside the bounds.
    pub fn guess(mut self, value: T) -> Self {
        self.guess = Some(vec![value].into());
        self
    }

    /// The values to start from, for each entry of a [field](super::Problem::field).
    pub fn guess_each(mut self, values: Vec<T>) -> Self {
        self.guess = Some(values.into());
        self
    }

    /// The values to start from, as a function of time.
    pub fn guess_at(mut self, value: impl Fn(&T) -> T + 'a) -> Self {
        self.guess = Some(Signal::varying(move |time| vec![value(time)]));
        self
    }

    /// Keeps a control constant over intervals of this length, whose ends must be grid points. With
    /// a free end time, they stretch with the grid.
    pub fn hold(mut self, length: T) -> Self {
        self.hold = Some(length);
        self
    }

    /// Lets a control take only these values, as [`Problem::control_values`](super::Problem::control_values) does.
    pub fn values(mut self, values: Vec<T>) -> Self {
        self.levels = super::levels::rising(values);
        for (bound, level) in self.bounds.iter_mut().zip([self.levels.first(), self.levels.last()])
        {
            *bound = bound.take().or(level.map(|level| vec![level.clone()].into()));
        }
        self
    }

    /// Bounds and a guess with an entry for all of a field's entries, or for each.
    #[doc(hidden)]
    pub fn with_signals(
        self,
        bounds: [Option<Signal<'a, T>>; 2],
        guess: Option<Signal<'a, T>>,
    ) -> Self {
        Self { bounds, guess, ..self }
    }

    pub(crate) fn bounds_at(&self, time: &T) -> [Option<T>; 2] {
        self.bounds.each_ref().map(|bound| bound.as_ref()?.number_at(time))
    }

    pub(crate) fn has_varying_bound(&self) -> bool {
        self.bounds.iter().flatten().any(|bound| !bound.is_constant())
    }

    pub(super) fn require_state(&self) -> Result<()> {
        for value in self.initial.iter().chain(&self.last) {
            require::finite(
                &format!("the given value of `{}`", self.name),
                std::slice::from_ref(value),
            )?;
        }
        self.refuse(!self.levels.is_empty(), "is no control, so it cannot have a list of values")?;
        self.refuse(self.hold.is_some(), "is no control, so it cannot be held")
    }

    pub(super) fn require_control(&self) -> Result<()> {
        let has_value = self.initial.is_some() || self.last.is_some();
        self.refuse(self.is_algebraic, "is no state, so it cannot be algebraic")?;
        self.refuse(has_value, "is no state, so it has no initial or last value")
    }

    pub(crate) fn require_parameter(&self) -> Result<()> {
        self.require_control().and(self.require_state())?;
        self.refuse(self.has_varying_bound(), "is a parameter, so its bounds cannot vary in time")
    }

    fn refuse(&self, is_at_fault: bool, cause: &str) -> Result<()> {
        if is_at_fault {
            Err(Error::unsupported(format!("`{}` {cause}", self.name)))
        } else {
            Ok(())
        }
    }
}

/// The lower bound −∞ for the side 0, and the upper bound ∞ for the side 1.
pub fn unbounded<T: Real>(side: usize) -> T {
    T::int(2 * side as i64 - 1) / T::zero()
}

/// Where a [formula](super::Problem::constraint) or a [model's function](super::Ode::constraint) is
/// bounded, and by what.
#[derive(Clone, Debug)]
#[must_use]
pub struct Constraint<T> {
    pub(crate) name: String,
    pub(crate) reach: Reach,
    pub(crate) bounds: [Option<T>; 2],
    /// The number of functions.
    pub(crate) count: usize,
    pub(crate) phase: Option<usize>,
    /// Whether it holds at the end of its phase. It is then an integral over the instant there.
    pub(crate) is_closing: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Reach {
    Path,
    Integral,
    Start,
    End,
}

impl Reach {
    /// Whether the end node has the function. The first state depends on the parameters alone.
    pub fn is_at_end(self) -> bool {
        matches!(self, Self::Start | Self::End)
    }
}

impl<T: Real> Constraint<T> {
    /// Bounds the function at every stage. Messages call it by the name.
    pub fn path(name: impl Into<String>) -> Self {
        Self::new(name.into(), Reach::Path)
    }

    /// Bounds the function at the start, where it must not depend on the controls.
    pub fn start(name: impl Into<String>) -> Self {
        Self::new(name.into(), Reach::Start)
    }

    /// Bounds the function at the end time, where it must not depend on the controls.
    pub fn end(name: impl Into<String>) -> Self {
        Self::new(name.into(), Reach::End)
    }

    /// Bounds the function's integral, which is taken with the scheme's weights.
    pub fn integral(name: impl Into<String>) -> Self {
        Self::new(name.into(), Reach::Integral)
    }

    /// The least value.
    pub fn lower(mut self, bound: T) -> Self {
        self.bounds[0] = Some(bound);
        self
    }

    /// The greatest value.
    pub fn upper(mut self, bound: T) -> Self {
        self.bounds[1] = Some(bound);
        self
    }

    /// The only value.
    pub fn equals(self, value: T) -> Self {
        self.lower(value.clone()).upper(value)
    }

    /// Confines a path or an integral constraint to a [phase](crate::Problem::phase), counted from 0. An end constraint then
    /// holds at the end of that phase, before any jump.
    pub fn during(self, phase: usize) -> Self {
        let is_closing = self.is_closing || self.reach == Reach::End;
        let reach = if is_closing { Reach::Integral } else { self.reach };
        Self { phase: Some(phase), is_closing, reach, ..self }
    }

    pub(crate) fn closes(&self, phase: usize) -> bool {
        self.is_closing && self.phase == Some(phase)
    }

    fn new(name: String, reach: Reach) -> Self {
        Self { name, reach, bounds: [None, None], count: 1, phase: None, is_closing: false }
    }
}
