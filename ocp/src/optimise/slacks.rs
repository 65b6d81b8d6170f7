//! Bounds on decisions and rows as a barrier sees them: each with a slack s and a multiplier z.
//!
//! On the central path `s z = μ d`. The densities d make μ mean the same on every grid and mesh.

use rkopt_core::Real;
use rkopt_core::vector::larger;

use crate::Bound;
use crate::discrete::{Limits, Model, Series};

/// What is bounded. It is the index into a pair of series, one of the decisions and one of the rows.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Of {
    Decision,
    Row,
}

/// One finite bound of one entry at one node, or an equation if it has no `bound` of its own.
pub(super) struct Side<T> {
    pub of: Of,
    pub bound: Option<Bound>,
    place: [u32; 2],
    pub density: T,
}

impl<T: Real> Side<T> {
    #[inline]
    pub fn node(&self) -> usize {
        self.place[0] as usize
    }

    #[inline]
    pub fn entry(&self) -> usize {
        self.place[1] as usize
    }

    #[inline]
    pub fn is_equation(&self) -> bool {
        self.bound.is_none()
    }

    #[inline]
    pub fn pick<'s, E: Clone>(&self, series: &'s Series<E>) -> &'s E {
        &series.at(self.node())[self.entry()]
    }

    #[inline]
    pub fn pick_mut<'s, E: Clone>(&self, series: &'s mut Series<E>) -> &'s mut E {
        &mut series.at_mut(self.node())[self.entry()]
    }

    /// A change of the entry as one of the margin.
    #[inline]
    pub fn inwards(&self, change: T) -> T {
        if self.bound == Some(Bound::Upper) { -change } else { change }
    }
}

pub(super) struct Sides<'a, 'p, T: Real> {
    pub model: &'a Model<'p, T>,
    pub list: Vec<Side<T>>,
}

/// One of each for each side. An equation has the slack 0, and a multiplier of either sign.
#[derive(Clone)]
pub(super) struct Slacks<T> {
    /// They are unknowns of their own, so that they can fall below the rounding of their entries.
    pub slacks: Vec<T>,
    pub multipliers: Vec<T>,
}

impl<'a, 'p, T: Real> Sides<'a, 'p, T> {
    pub fn new(model: &'a Model<'p, T>) -> Self {
        Self { model, list: Vec::new() }
    }

    /// Adds the bounds of some entries at a node, but for those that get no density.
    pub fn add(
        &mut self,
        of: Of,
        node: usize,
        entries: std::ops::Range<usize>,
        density: impl Fn(usize, Option<Bound>) -> Option<T>,
    ) {
        let limits = if of == Of::Row {
            Some(&self.model.constraints.limits)
        } else {
            self.model.limits.as_ref()
        };
        let Some(limits) = limits else { return };
        for entry in entries {
            let bounds = match limits.is_fixed(node, entry) {
                true => &[None][..],
                false => &[Some(Bound::Lower), Some(Bound::Upper)],
            };
            for &bound in bounds
                .iter()
                .filter(|bound| bound.is_none_or(|side| limits.at(side, node, entry).is_finite()))
            {
                let place = [node as u32, entry as u32];
                self.list.extend(density(entry, bound).map(|density| Side {
                    of,
                    bound,
                    place,
                    density,
                }));
            }
        }
    }

    #[inline]
    pub fn inequalities(&self) -> impl Iterator<Item = (usize, &Side<T>)> {
        self.list.iter().enumerate().filter(|(_, side)| !side.is_equation())
    }

    #[inline]
    pub fn limits(&self, of: Of) -> &'a Limits<T> {
        self.model
            .limits
            .as_ref()
            .filter(|_| of == Of::Decision)
            .unwrap_or(&self.model.constraints.limits)
    }

    #[inline]
    pub fn limit(&self, side: &Side<T>) -> &'a T {
        self.limits(side.of).at(side.bound.unwrap_or(Bound::Lower), side.node(), side.entry())
    }

    /// How far an entry is on the allowed side of its bound.
    #[inline]
    pub fn margin(&self, side: &Side<T>, values: &Series<T>) -> T {
        side.inwards(side.pick(values).clone() - self.limit(side))
    }

    /// The weight of a side in the barrier.
    #[inline]
    pub fn share(&self, side: &Side<T>) -> T {
        side.density.clone() * self.model.time.weight(side.node())
    }

    /// The sum of a number of each inequality, with their shares.
    pub fn integral(&self, number: impl Fn(usize, &Side<T>) -> T) -> T {
        self.model.parts.sum(
            self.inequalities().map(|(index, side)| number(index, side) * self.share(side)).sum(),
        )
    }

    pub fn largest(&self, number: impl Fn(usize, &Side<T>) -> T) -> T {
        self.model.parts.largest(
            self.inequalities().map(|(index, side)| number(index, side)).fold(T::zero(), larger),
        )
    }

    /// The longest step, up to 1, in which no inequality loses more than a `reach` of some value. `change`
    /// gives the relative change of that in a whole step.
    pub fn longest(&self, reach: &T, change: impl Fn(usize, &Side<T>) -> T) -> T {
        reach.clone() / self.largest(|index, side| -change(index, side)).max(reach.clone())
    }

    /// Adds a number of each side of one kind to its entry.
    pub fn scatter(&self, of: Of, out: &mut Series<T>, number: impl Fn(usize, &Side<T>) -> T) {
        for (index, side) in self.list.iter().enumerate().filter(|(_, side)| side.of == of) {
            *side.pick_mut(out) += number(index, side);
        }
    }

    /// Adds to a gradient the forces by which the sides push inwards.
    pub fn add_forces(
        &self,
        of: Of,
        gradient: &mut Series<T>,
        force: impl Fn(usize, &Side<T>) -> T,
    ) {
        self.scatter(of, gradient, |index, side| -side.inwards(force(index, side)));
    }

    /// Some slacks with their multipliers on the central path. Those of the equations are 0.
    pub fn centred(&self, slacks: Vec<T>, mu: &T) -> Slacks<T> {
        let mut multipliers = vec![T::zero(); slacks.len()];
        for (index, side) in self.inequalities() {
            multipliers[index] = side.density.clone() * mu / &slacks[index];
        }
        Slacks { slacks, multipliers }
    }
}
