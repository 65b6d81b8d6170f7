//! Bounds on the decisions, or on the rows of the constraints.

use rkopt_core::require::{self, show};
use rkopt_core::{Error, Real, Result};

use super::{Holds, Series};
use crate::problem::{Samples, unbounded};
use crate::{Signal, Unknown};

/// One of the two bounds of a control.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Bound {
    /// The control is at its lower bound.
    Lower,
    /// The control is at its upper bound.
    Upper,
}

/// The bounds at some times, and at the end node after them. One that is missing is infinite.
#[derive(Clone, Debug)]
pub(crate) struct Limits<T> {
    /// A sample of one entry holds for all entries.
    along: [Samples<T>; 2],
    end: usize,
    at_end: Vec<[T; 2]>,
}

impl<T: Real> Limits<T> {
    /// For vectors of m entries, which are `unknowns` if those are described.
    pub fn new(
        signals: &[Option<Signal<T>>; 2],
        m: usize,
        times: &[T],
        unknowns: &[Unknown<T>],
    ) -> Result<Self> {
        let sample = |side: usize, name: &str| {
            let none = unbounded::<T>(side);
            let Some(signal) = &signals[side] else { return Ok(Samples(vec![vec![none]])) };
            signal.sample_with(times, |time, values| {
                let length = if values.len() == 1 { 1 } else { m };
                require::size(&format!("the length of {name}"), values.len(), length)?;
                let Some(j) = values.iter().position(|value| !value.is_finite() && *value != none)
                else {
                    return Ok(());
                };
                let owner =
                    unknowns.get(j).map_or(String::new(), |own| format!(" of `{}`", own.name));
                let name = format!("{name}{owner} at t = {}", show(time));
                Err(Error::invalid(name, show(&values[j]), format!("finite or {}", show(&none))))
            })
        };
        let limits = Self::listed(
            [sample(0, "the lower bound")?, sample(1, "the upper bound")?],
            times.len(),
        );
        limits.require_order(m, times, unknowns).map(|()| limits)
    }

    pub fn listed(along: [Samples<T>; 2], end: usize) -> Self {
        Self { along, end, at_end: Vec::new() }
    }

    /// The two bounds of one number, once they are checked.
    pub fn pair([lower, upper]: [Option<T>; 2], name: &str) -> Result<[T; 2]> {
        let pair = [lower.unwrap_or_else(|| unbounded(0)), upper.unwrap_or_else(|| unbounded(1))];
        if let Some(side) =
            (0..2).find(|&side| !pair[side].is_finite() && pair[side] != unbounded(side))
        {
            return Err(Error::invalid(format!("a bound of {name}"), show(&pair[side]), "finite"));
        }
        if pair[0] > pair[1] {
            let requirement = format!("at most the upper bound {}", show(&pair[1]));
            return Err(Error::invalid(
                format!("the lower bound of {name}"),
                show(&pair[0]),
                requirement,
            ));
        }
        Ok(pair)
    }

    /// The same with more entries after the first m, at every time.
    pub fn followed_by(mut self, m: usize, more: &[[T; 2]]) -> Self {
        for (side, samples) in self.along.iter_mut().enumerate().filter(|_| !more.is_empty()) {
            for sample in &mut samples.0 {
                sample.resize(m, sample[0].clone());
                sample.extend(more.iter().map(|pair| pair[side].clone()));
            }
        }
        self
    }

    /// Gives one of m entries another bound at all times before the end.
    pub fn replace(&mut self, side: Bound, [entry, m]: [usize; 2], bound: &T) {
        for sample in &mut self.along[side as usize].0 {
            sample.resize(m, sample[0].clone());
            sample[entry].assign(bound);
        }
    }

    /// Gives one of m entries other bounds at one slot.
    pub fn set(&mut self, [slot, entry]: [usize; 2], m: usize, bounds: [T; 2]) {
        for (Samples(samples), bound) in self.along.iter_mut().zip(bounds) {
            if samples.len() < self.end {
                samples.resize(self.end, samples[0].clone());
            }
            let common = samples[slot][0].clone();
            samples[slot].resize(m, common);
            samples[slot][entry] = bound;
        }
    }

    pub fn ending_with(self, at_end: Vec<[T; 2]>) -> Self {
        Self { at_end, ..self }
    }

    /// Gives each held entry the tightest bounds within its interval.
    pub fn tighten(&mut self, holds: &Holds, times: &[T], unknowns: &[Unknown<T>]) -> Result<()> {
        let m = holds.is_held.len();
        for (samples, tighter) in self.along.iter_mut().zip([T::max, T::min]) {
            for hold in holds.list.iter().filter(|_| samples.0.len() > 1).collect::<Vec<_>>() {
                for (slots, &j) in hold
                    .intervals
                    .iter()
                    .flat_map(|slots| hold.entries.iter().map(move |j| (slots, j)))
                {
                    let within = &mut samples.0[slots.clone()];
                    within.iter_mut().for_each(|sample| sample.resize(m, sample[0].clone()));
                    let tightest = within
                        .iter()
                        .map(|sample| sample[j].clone())
                        .fold(within[0][j].clone(), tighter);
                    within.iter_mut().for_each(|sample| sample[j].assign(&tightest));
                }
            }
        }
        self.require_order(m, times, unknowns)
    }

    fn require_order(&self, m: usize, times: &[T], unknowns: &[Unknown<T>]) -> Result<()> {
        let distinct = self.along[0].0.len().max(self.along[1].0.len());
        let mut places = (0..distinct).flat_map(|slot| (0..m).map(move |j| (slot, j)));
        let is_crossed = |&(slot, j): &(usize, usize)| {
            self.at(Bound::Lower, slot, j) > self.at(Bound::Upper, slot, j)
        };
        let Some((slot, component)) = places.find(is_crossed) else { return Ok(()) };
        let time = show(&times[slot]);
        let pair = self.both(slot, component);
        if let Some(unknown) = unknowns.get(component) {
            Self::pair(
                pair.map(|bound| Some(bound.clone())),
                &format!("`{}` at t = {time}", unknown.name),
            )?;
        }
        let [lower, upper] = pair.map(show);
        Err(Error::CrossedBounds { component, time, lower, upper })
    }

    #[inline]
    pub fn at(&self, side: Bound, node: usize, entry: usize) -> &T {
        if node == self.end {
            return &self.at_end[entry][side as usize];
        }
        let values = self.along[side as usize].at(node);
        &values[entry.min(values.len() - 1)]
    }

    #[inline]
    pub fn both(&self, node: usize, entry: usize) -> [&T; 2] {
        [Bound::Lower, Bound::Upper].map(|side| self.at(side, node, entry))
    }

    /// The bound that a value reaches or passes.
    #[inline]
    pub fn reached(&self, node: usize, entry: usize, value: &T) -> Option<Bound> {
        let upper = (value >= self.at(Bound::Upper, node, entry)).then_some(Bound::Upper);
        upper.or((value <= self.at(Bound::Lower, node, entry)).then_some(Bound::Lower))
    }

    /// The bound that a value is as near to as a barrier leaves one that rests there.
    pub fn touched(&self, node: usize, entry: usize, value: &T) -> Option<Bound> {
        let [lower, upper] = self.both(node, entry);
        let width = Some(upper.clone() - lower).filter(T::is_finite).unwrap_or_else(T::zero);
        let near = (value.clone().abs() * T::epsilon().sqrt())
            .max(width.max(T::one()) * T::epsilon().cbrt().powi(2));
        [Bound::Lower, Bound::Upper]
            .into_iter()
            .find(|&side| (self.at(side, node, entry).clone() - value).abs() <= near)
    }

    /// How far a value lies above its upper bound, or minus how far below its lower one.
    #[inline]
    pub fn excess(&self, node: usize, entry: usize, value: &T) -> T {
        self.reached(node, entry, value)
            .map_or_else(T::zero, |side| value.clone() - self.at(side, node, entry))
    }

    /// The bound that a multiplier of this sign belongs to, and the value less that bound.
    #[inline]
    pub fn against(&self, node: usize, entry: usize, value: &T, multiplier: &T) -> (Bound, T) {
        let side = if *multiplier > T::zero() { Bound::Upper } else { Bound::Lower };
        (side, value.clone() - self.at(side, node, entry))
    }

    /// Moves the vector of a node into the box, entry by entry.
    pub fn clip(&self, node: usize, vector: &mut [T]) {
        for (j, value) in vector.iter_mut().enumerate() {
            if let Some(side) = self.reached(node, j, value) {
                value.assign(self.at(side, node, j));
            }
        }
    }

    pub fn clip_all(&self, decisions: &mut Series<T>) {
        (0..=self.end).for_each(|node| self.clip(node, decisions.at_mut(node)));
    }

    /// Puts each decision that has a side on that bound.
    pub fn put_on(&self, sides: &Series<Option<Bound>>, decisions: &mut Series<T>) {
        for (index, (value, side)) in decisions.iter_mut().zip(sides.iter()).enumerate() {
            if let Some(side) = side {
                let (node, entry) = sides.place(index);
                value.assign(self.at(*side, node, entry));
            }
        }
    }

    pub fn has_any(&self) -> bool {
        let along = self.along.iter().flat_map(|samples| samples.0.iter().flatten());
        along.chain(self.at_end.iter().flatten()).any(T::is_finite)
    }

    /// Whether the two bounds of an entry coincide.
    pub fn is_fixed(&self, node: usize, entry: usize) -> bool {
        self.at(Bound::Lower, node, entry) == self.at(Bound::Upper, node, entry)
    }
}
