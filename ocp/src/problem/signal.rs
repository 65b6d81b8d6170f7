//! Data that may vary in time, and their values at the stages.

use std::rc::Rc;

use rkopt_core::require::{self, show};
use rkopt_core::{Real, Result};

/// A vector that is constant or varies in time. A `Vec` converts into a constant one.
///
/// ```
/// # use rkopt_ocp::Signal;
/// let constant = Signal::from(vec![1.0, 0.0]);
/// let circling = Signal::varying(|t: &f64| vec![t.cos(), t.sin()]);
/// assert_eq!(circling.at(&0.0), constant.at(&0.0));
/// ```
#[derive(Clone)]
pub struct Signal<'a, T>(Source<'a, T>);

type Function<'a, T> = dyn Fn(&T) -> Vec<T> + 'a;

#[derive(Clone)]
enum Source<'a, T> {
    Constant(Vec<T>),
    Varying(Rc<Function<'a, T>>),
}

impl<'a, T: Real> Signal<'a, T> {
    /// A function of time. Solvers evaluate it at the stage times `tₖ + cᵢ τₖ`.
    pub fn varying(function: impl Fn(&T) -> Vec<T> + 'a) -> Self {
        Self(Source::Varying(Rc::new(function)))
    }

    /// The value at a time.
    pub fn at(&self, time: &T) -> Vec<T> {
        match &self.0 {
            Source::Constant(value) => value.clone(),
            Source::Varying(function) => function(time),
        }
    }

    /// Whether it is independent of time.
    pub fn is_constant(&self) -> bool {
        matches!(self.0, Source::Constant(_))
    }

    /// Some signals one after the other, each with its length. One entry stands for all, and `default` for a
    /// signal that is missing. `None` if all are.
    #[doc(hidden)]
    pub fn joined(parts: Vec<(Option<Self>, usize)>, default: T) -> Option<Self> {
        let given = parts.iter().flat_map(|(part, _)| part);
        let is_constant = given.map(Self::is_constant).reduce(|all, own| all && own)?;
        Some(Self::new(is_constant, move |time| {
            let mut all = Vec::new();
            for (part, length) in &parts {
                match part.as_ref().map_or_else(|| vec![default.clone()], |part| part.at(time)) {
                    one if one.len() == 1 => all.resize(all.len() + length, one[0].clone()),
                    mut each => all.append(&mut each),
                }
            }
            all
        }))
    }

    #[doc(hidden)]
    pub fn map(self, function: impl Fn(Vec<T>) -> Vec<T> + 'a) -> Self {
        Self::new(self.is_constant(), move |time| function(self.at(time)))
    }

    #[doc(hidden)]
    pub fn new(is_constant: bool, function: impl Fn(&T) -> Vec<T> + 'a) -> Self {
        if is_constant { function(&T::zero()).into() } else { Self::varying(function) }
    }

    /// The first entry at a time.
    pub(crate) fn number_at(&self, time: &T) -> Option<T> {
        match &self.0 {
            Source::Constant(value) => value.first().cloned(),
            Source::Varying(function) => function(time).into_iter().next(),
        }
    }

    /// The values at `times`, each checked to have the given length and finite entries.
    pub(crate) fn sample(&self, name: &str, length: usize, times: &[T]) -> Result<Samples<T>> {
        self.sample_with(times, |time, value| {
            require::vector(name, value, length).or_else(|error| match self.is_constant() {
                true => Err(error),
                false => require::vector(&format!("{name} at t = {}", show(time)), value, length),
            })
        })
    }

    /// All values are taken before any is checked, since the parts of a distributed signal must stay in step.
    pub(crate) fn sample_with(
        &self,
        times: &[T],
        check: impl Fn(&T, &[T]) -> Result<()>,
    ) -> Result<Samples<T>> {
        let times = if self.is_constant() { &times[..1] } else { times };
        let values: Vec<Vec<T>> = times.iter().map(|time| self.at(time)).collect();
        times.iter().zip(&values).try_for_each(|(time, value)| check(time, value))?;
        Ok(Samples(values))
    }
}

impl<T> From<Vec<T>> for Signal<'_, T> {
    fn from(value: Vec<T>) -> Self {
        Self(Source::Constant(value))
    }
}

/// A signal at every stage of every step. A constant one is held once.
#[derive(Clone, Debug)]
pub(crate) struct Samples<T>(pub Vec<Vec<T>>);

impl<T> Samples<T> {
    /// The value at stage i of step k, for `slot = k s + i`.
    pub fn at(&self, slot: usize) -> &[T] {
        &self.0[slot.min(self.0.len() - 1)]
    }

    pub fn is_constant(&self) -> bool {
        self.0.len() == 1
    }
}
