//! The true time of a grid whose end, or some of whose phases, are free.
//!
//! Solvers keep the grid as it was given, and multiply each rate by the *stretch* of its phase: the true duration
//! over the given one.

use std::rc::Rc;

use rkopt_core::Real;
use smallvec::{SmallVec, smallvec};

use super::{Problem, TimeGrid};

#[derive(Clone)]
pub(crate) struct Clock<T> {
    pub start: T,
    pub duration: T,
    /// One for each phase, or one for the whole grid.
    spans: Vec<Span<T>>,
    /// Whether the parameter of a span is its end, and not its duration.
    counts_end: bool,
    is_free: bool,
    /// For each slot and the end, if there are phases.
    stints: Rc<[Stint]>,
}

/// A phase on the given grid.
#[derive(Clone)]
struct Span<T> {
    start: T,
    length: T,
    parameter: Option<usize>,
    /// The weight of the instant that does its jump.
    instant: T,
}

/// Where a slot lies among the phases.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Stint {
    pub phase: usize,
    pub is_instant: bool,
    /// Whether it is the last of the instants that end the phase.
    pub closes: bool,
}

/// The factors on the rates at each node.
#[derive(Clone)]
pub(crate) struct Stretch<T> {
    of_phases: SmallVec<[T; 1]>,
    stints: Rc<[Stint]>,
    zero_and_one: [T; 2],
}

impl Stint {
    pub fn within(phase: usize) -> Self {
        Self { phase, is_instant: false, closes: false }
    }
}

impl<T: Real> Clock<T> {
    /// That of a grid whose times are true, and that has no phases.
    pub fn fixed(start: T, duration: T) -> Self {
        let span = Span {
            start: start.clone(),
            length: duration.clone(),
            parameter: None,
            instant: T::one(),
        };
        Self {
            start,
            duration,
            spans: vec![span],
            counts_end: false,
            is_free: false,
            stints: Rc::new([]),
        }
    }

    pub fn new(problem: &Problem<T>, grid: &TimeGrid<T>, stages: usize) -> Self {
        let span = |(phase, [start, end]): (usize, [&T; 2])| Span {
            start: start.clone(),
            length: end.clone() - start,
            parameter: problem.phases.get(phase).map_or(problem.end_time, |own| own.parameter),
            instant: T::one(),
        };
        let mut spans: Vec<_> = grid.spans().enumerate().map(span).collect();
        let mut stints = Vec::new();
        for k in (0..=grid.steps()).filter(|_| !problem.phases.is_empty()) {
            let (phase, closes) = (grid.phase_of(k), grid.is_after_jump(k + 1));
            if closes {
                spans[phase].instant.assign(grid.tau(k));
            }
            let stint = Stint { phase, is_instant: grid.is_instant(k), closes };
            stints.extend(std::iter::repeat_n(stint, stages));
        }
        Self {
            start: grid.points()[0].clone(),
            duration: grid.duration(),
            counts_end: problem.end_time.is_some(),
            is_free: problem.has_free_time(),
            spans,
            stints: stints.into(),
        }
    }

    /// Whether any time depends on the parameters.
    #[inline]
    pub fn is_free(&self) -> bool {
        self.is_free
    }

    #[inline]
    pub fn stint(&self, node: usize) -> Stint {
        stint(&self.stints, node)
    }

    pub fn has_instants(&self) -> bool {
        self.stints.iter().any(|stint| stint.is_instant)
    }

    /// The weight of the instant that closes a phase.
    pub fn instant(&self, phase: usize) -> &T {
        &self.spans[phase].instant
    }

    /// The parameter that stretches a slot, and the given length of its phase.
    pub fn stretcher(&self, slot: usize) -> Option<(usize, &T)> {
        let Stint { phase, is_instant, .. } = self.stint(slot);
        let span = &self.spans[phase];
        span.parameter.filter(|_| !is_instant).map(|parameter| (parameter, &span.length))
    }

    /// The parameters that are the durations of a phase and of those after it.
    pub fn parameters_from(&self, phase: usize) -> impl Iterator<Item = usize> {
        self.spans[phase..].iter().filter_map(|span| span.parameter)
    }

    pub fn stretch(&self, q: &[T]) -> Stretch<T> {
        let of_span = |span: &Span<T>| match span.parameter {
            Some(_) => self.length(span, q) / &span.length,
            None => T::one(),
        };
        Stretch { of_phases: self.spans.iter().map(of_span).collect(), ..self.unstretched() }
    }

    pub fn unstretched(&self) -> Stretch<T> {
        Stretch {
            of_phases: smallvec![T::one(); self.spans.len()],
            stints: self.stints.clone(),
            zero_and_one: [T::zero(), T::one()],
        }
    }

    /// The true length of all phases.
    pub fn horizon(&self, q: &[T]) -> T {
        self.spans.iter().map(|span| self.length(span, q)).sum()
    }

    fn length(&self, span: &Span<T>, q: &[T]) -> T {
        match span.parameter {
            Some(end) if self.counts_end => q[end].clone() - &self.start,
            Some(duration) => q[duration].clone(),
            None => span.length.clone(),
        }
    }

    /// The true time of one on the given grid.
    #[inline]
    pub fn time(&self, time: &T, q: &[T]) -> T {
        match self.spans[0].parameter {
            _ if !self.is_free => time.clone(),
            Some(end) if self.counts_end => {
                let fraction = self.fraction(time);
                (T::one() - &fraction) * &self.start + fraction * &q[end]
            }
            _ => self.spans.iter().fold(self.start.clone(), |passed, span| {
                passed + span.fraction(time) * self.length(span, q)
            }),
        }
    }

    /// Each free duration, with the derivative of a true time by it.
    pub fn paces<'a>(&'a self, time: &'a T) -> impl Iterator<Item = (usize, T)> {
        self.spans.iter().filter_map(|span| Some((span.parameter?, span.fraction(time))))
    }

    /// The share of the given grid that has passed.
    #[inline]
    pub fn fraction(&self, time: &T) -> T {
        (time.clone() - &self.start) / &self.duration
    }

    /// Takes the time that has passed from the free durations of a plan that began at `start`, unless it has used them up.
    pub fn let_pass(&self, passed: &T, start: &T, q: &mut [T]) {
        let Span { parameter: Some(first), .. } = self.spans[0] else { return };
        let (origin, earlier) = if self.counts_end {
            (self.start.clone(), start.clone())
        } else {
            (T::zero(), T::zero())
        };
        let length = q[first].clone() - earlier;
        q[first] = origin + if length > *passed { length - passed } else { length };
    }

    /// Shortens the latest free phase that has begun by a time, to its part before that. Returns whether there is one.
    pub fn cut_at(&self, time: &T, q: &mut [T]) -> bool {
        let begun = self.spans.iter().rfind(|span| span.parameter.is_some() && span.start < *time);
        let Some(span @ Span { parameter: Some(parameter), .. }) = begun else { return false };
        let origin = if self.counts_end { self.start.clone() } else { T::zero() };
        q[*parameter] = span.fraction(time) * self.length(span, q) + origin;
        true
    }
}

impl<T: Real> Span<T> {
    fn fraction(&self, time: &T) -> T {
        ((time.clone() - &self.start) / &self.length).clamp(T::zero(), T::one())
    }
}

impl<T: Real> Stretch<T> {
    pub fn of_phases(&self) -> &[T] {
        &self.of_phases
    }

    /// That of the model's linear part at a slot, which an instant does not have.
    #[inline]
    pub fn linear(&self, slot: usize) -> &T {
        self.unless_instant(slot, 0)
    }

    /// That of the terms at a slot.
    #[inline]
    pub fn of_terms(&self, slot: usize) -> &T {
        self.unless_instant(slot, 1)
    }

    #[inline]
    fn unless_instant(&self, slot: usize, otherwise: usize) -> &T {
        match stint(&self.stints, slot) {
            Stint { is_instant: true, .. } => &self.zero_and_one[otherwise],
            Stint { phase, .. } => &self.of_phases[phase],
        }
    }

    pub fn least(&self) -> T {
        self.of_phases.iter().cloned().fold(self.of_phases[0].clone(), T::min)
    }
}

#[inline]
fn stint(stints: &[Stint], node: usize) -> Stint {
    stints.get(node).copied().unwrap_or(Stint::within(0))
}
