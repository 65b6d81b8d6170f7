//! Decides where the next round needs shorter steps.

use std::collections::BTreeSet;

use rkopt_core::Real;

use super::doubts::{Layer, Side, Switch};
use super::partition::Demand;
use crate::TimeGrid;
use crate::solution::{Check, Flaw};

/// A round halves a whole step at most so often, and the end of one that holds a layer.
const MOST_HALVINGS: i32 = 3;
const MOST_GRADINGS: i32 = 8;
/// A step at a corner holds a layer if its error exceeds that of its neighbour by this factor.
const LAYER_CONTRAST: i64 = 4;
/// Each grading is expected to lower a layer's error by this factor.
const LAYER_DECAY: i64 = 4;
/// The next round aims at this fraction of what is allowed.
const MARGIN: i64 = 2;

/// What a round has found, in units of the cost.
pub(super) struct Findings<T> {
    /// If so, the shares are relative errors of the states instead.
    pub is_of_states: bool,
    /// The controls that are to be held for each step from now on.
    pub chattering: Vec<usize>,
    /// The scheme's control order.
    pub order: i32,
    /// The coarse grid, and its points at which the solution need not be smooth.
    pub grid: TimeGrid<T>,
    pub corners: BTreeSet<usize>,
    pub shares: Vec<T>,
    /// With the numbers of the coarse steps.
    pub layers: Vec<Layer<T>>,
    pub switches: Vec<Switch<T>>,
}

impl<T: Real> Findings<T> {
    /// A bound on the fine solution's error.
    pub fn total(&self) -> T {
        self.errors().chain(self.doubts()).sum()
    }

    /// The demands that should bring the total to `allowed`, or as near as one round can.
    pub fn demands(&self, allowed: &T) -> Vec<Demand<T>> {
        let order = self.order;
        let within_reach = self.total() / T::int(2).powi(MOST_HALVINGS * order);
        let limit = self.limit(&within_reach.max(allowed.clone() / T::int(MARGIN)), order);
        let mut demands = Vec::new();
        for (k, error) in self.errors().enumerate().filter(|(_, error)| *error > limit) {
            let excess = error.clone() / &limit;
            demands.push(match self.layer_in(k) {
                Some(side) => self.grading(k, side, &excess),
                None => {
                    let halvings = rounds(&excess, &T::int(2).powi(order + 1), MOST_HALVINGS);
                    let [from, to] = [k, k + 1].map(|k| self.grid.points()[k].clone());
                    Demand { from, to, size: self.halved(k, halvings) }
                }
            });
        }
        for Layer { step, side, doubt } in self.layers.iter().filter(|layer| layer.doubt > limit) {
            demands.push(self.grading(*step, *side, &(doubt.clone() / &limit)));
        }
        for switch in self.switches.iter().filter(|switch| switch.doubt > limit) {
            // The doubt falls with the square of the gap. A step has about four gaps of the fine grid.
            let gap = switch.to.clone() - &switch.from;
            let wanted = (limit.clone() / &switch.doubt).sqrt() * T::int(4) * &gap;
            let size = wanted.max(gap / T::int(2)).min(switch.step.clone());
            demands.push(Demand { from: switch.from.clone(), to: switch.to.clone(), size });
        }
        demands
    }

    /// What may be left of each share in the fine solution. Halving a step is trusted to show order 2 if
    /// the scheme has more, but only order 1 at a corner, and less if the scheme has no more than that.
    fn errors(&self) -> impl Iterator<Item = T> {
        self.shares.iter().enumerate().map(|(k, share)| {
            let is_at_corner = self.corners.range(k..=k + 1).next().is_some();
            share.clone().abs()
                * match self.order {
                    1 => T::int(2),
                    3.. if !is_at_corner => T::ratio(1, 3),
                    _ => T::one(),
                }
        })
    }

    fn doubts(&self) -> impl Iterator<Item = T> {
        let of_layers = self.layers.iter().map(|layer| layer.doubt.clone());
        of_layers.chain(self.switches.iter().map(|switch| switch.doubt.clone()))
    }

    /// The largest error that each step may have so that all sum to the goal. Equal errors take the
    /// fewest steps.
    fn limit(&self, goal: &T, order: i32) -> T {
        let per_step = T::int(2).powi(order + 1);
        let expected = |limit: &T| -> T {
            let refined = |error: T| {
                let halvings = rounds(&(error.clone() / limit), &per_step, i32::MAX);
                error / T::int(2).powi(halvings * order)
            };
            self.errors()
                .map(refined)
                .chain(self.doubts().map(|doubt| doubt.min(limit.clone())))
                .sum()
        };
        let mut limit = goal.clone();
        while expected(&limit) > *goal {
            limit /= T::int(2);
        }
        limit
    }

    fn layer_in(&self, k: usize) -> Option<Side> {
        let outweighs = |neighbour: Option<usize>| {
            let share = neighbour.and_then(|neighbour| self.shares.get(neighbour));
            share.is_some_and(|share| {
                self.shares[k].clone().abs() > share.clone().abs() * T::int(LAYER_CONTRAST)
            })
        };
        match [k, k + 1].map(|point| self.corners.contains(&point)) {
            [true, false] if outweighs(Some(k + 1)) => Some(Side::Start),
            [false, true] if outweighs(k.checked_sub(1)) => Some(Side::End),
            _ => None,
        }
    }

    /// Steps that halve again and again towards one end of step k.
    fn grading(&self, k: usize, side: Side, excess: &T) -> Demand<T> {
        let size = self.halved(k, rounds(excess, &T::int(LAYER_DECAY), MOST_GRADINGS));
        let [start, end] = [k, k + 1].map(|k| self.grid.points()[k].clone());
        let depth = size.clone() / T::int(2);
        match side {
            Side::Start => Demand { to: depth + &start, from: start, size },
            Side::End => Demand { from: end.clone() - depth, to: end, size },
        }
    }

    fn halved(&self, k: usize, halvings: i32) -> T {
        self.grid.tau(k).clone() / T::int(2).powi(halvings)
    }
}

/// Shorter steps where the solution on the halves of a grid has more than slight flaws.
pub(super) fn mendings<T: Real>(check: &Check<T>, grid: &TimeGrid<T>) -> Vec<Demand<T>> {
    let flaws = [&check.of_state, &check.of_constraints].into_iter().chain(&check.of_cost);
    let halves = flaws.flat_map(|flaw| flaw.in_steps.iter().enumerate());
    let flawed = halves.filter(|(_, size)| (*size).clone() * T::int(MARGIN) > Flaw::<T>::slight());
    flawed.map(|(half, _)| around(grid, half / 2)).collect()
}

/// Much shorter steps in place of step k, and of the one that has led to it.
pub(super) fn around<T: Real>(grid: &TimeGrid<T>, k: usize) -> Demand<T> {
    let [from, to] = [k, k + 1].map(|k| grid.points()[k].clone());
    let size = grid.tau(k).clone() / T::int(2).powi(MOST_HALVINGS - 1);
    Demand { from: from - &size, to, size }
}

/// The time after step k is likely to need the mean step of the time before it, for as long again.
pub(super) fn onwards<T: Real>(grid: &TimeGrid<T>, k: usize) -> Demand<T> {
    let from = grid.points()[k + 1].clone();
    let span = from.clone() - &grid.points()[0];
    Demand {
        to: (from.clone() + &span).min(grid.end().clone()),
        from,
        size: span / T::count(k + 1),
    }
}

/// How often an excess must fall by a factor until it is at most 1, up to a limit.
fn rounds<T: Real>(excess: &T, factor: &T, most: i32) -> i32 {
    let mut left = excess.clone();
    let mut count = 0;
    while left > T::one() && left.is_finite() && count < most {
        left /= factor;
        count += 1;
    }
    count
}
