//! The variables between the stages.

use rkopt_core::quadrature::LagrangeBasis;
use rkopt_core::vector::{add_scaled, clear, interpolated};
use rkopt_core::{Real, sorting};
use rkopt_rk::Tableau;

use super::{Model, Trajectory};
use crate::problem::Nodes;

/// A bisection ends after so many halvings.
const BISECTIONS: usize = 30;

/// The polynomial through the values at the stages of a step.
#[derive(Clone, Debug)]
pub(crate) struct StagePolynomial<T> {
    /// Those that it passes, by rising node.
    pub stages: Vec<usize>,
    basis: LagrangeBasis<T>,
    /// Stages of order 1 lie off the solution, so then it is the line through the outermost.
    pub is_accurate: bool,
}

impl<T: Real> StagePolynomial<T> {
    pub fn of(tableau: &Tableau<T>) -> Self {
        let nodes = tableau.c();
        let mut stages = Self::distinct(nodes.as_slice());
        let is_accurate = tableau.simplifying().c >= 2;
        if !is_accurate && stages.len() > 2 {
            stages.drain(1..stages.len() - 1);
        }
        let places: Vec<T> = stages.iter().map(|&i| nodes[i].clone()).collect();
        Self { stages, basis: LagrangeBasis::new(&places), is_accurate }
    }

    /// The stages by rising node, one for each.
    pub fn distinct(nodes: &[T]) -> Vec<usize> {
        let mut stages: Vec<usize> = (0..nodes.len()).collect();
        sorting::sort_by(&mut stages, |&i, &j| nodes[i].to_f64().total_cmp(&nodes[j].to_f64()));
        stages.dedup_by(|i, j| (nodes[*i].clone() - &nodes[*j]).abs() <= T::epsilon().sqrt());
        stages
    }

    /// Those of its stages at a fraction of the step.
    pub fn weights(&self, fraction: &T) -> Vec<T> {
        self.basis.values(fraction)
    }

    pub fn combine<'a>(&self, weights: &[T], at_stage: impl Fn(usize) -> &'a [T], out: &mut [T]) {
        clear(out);
        for (&i, weight) in self.stages.iter().zip(weights) {
            add_scaled(out, weight, at_stage(i));
        }
    }
}

/// The straight line from the variables of one slot to those of the next.
pub(crate) struct Chord<'a, 'p, T: Real> {
    pub model: &'a Model<'p, T>,
    pub along: &'a Trajectory<T>,
    pub slot: usize,
}

impl<T: Real> Chord<'_, '_, T> {
    /// What `read` makes of the variables at a share of the way.
    pub fn at<R>(&self, share: &T, read: impl FnOnce(Nodes<T>) -> R) -> R {
        let Self { model, along, slot } = *self;
        let blend = |from: &[T], to: &[T]| interpolated(from, to, share);
        let [[y, u, q], [next_y, next_u, _]] = [slot, slot + 1].map(|slot| along.variables(slot));
        let times = blend(&model.time.times[slot..], &model.time.times[slot + 1..=slot + 1]);
        let (y, u) = (blend(y, next_y), blend(u, next_u));
        read(Nodes { times: &times, ..model.nodes(slot..slot + 1, [&y, &u, q]) })
    }

    pub fn outputs(&self, share: &T) -> Vec<T> {
        self.at(share, |at| self.model.terms.values(at))
    }

    /// The shares on both sides of a place, given whether a share lies before it. `None` gives up.
    pub fn bisect(mut is_before: impl FnMut(&T) -> Option<bool>) -> Option<[T; 2]> {
        let mut shares = [T::zero(), T::one()];
        for _ in 0..BISECTIONS {
            let middle = (shares[0].clone() + &shares[1]) / T::int(2);
            let side = usize::from(!is_before(&middle)?);
            shares[side] = middle;
        }
        Some(shares)
    }
}
