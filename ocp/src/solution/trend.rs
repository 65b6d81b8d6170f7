//! What the stage controls say of the control at the grid points.
//!
//! The control law divides the adjoint's error by the control's weight, so with a cheap control it can
//! give nonsense. The stages then show that: it lies further from their polynomial than that can be wrong.

use rkopt_core::Real;
use rkopt_core::vector::{add_scaled, difference, dot, larger, max_norm};

use crate::Block::StageControl;
use crate::discrete::{BlockVector, Model, Values};

/// So many steps on each side of a point tell how fast the control changes.
const NEIGHBOURS: usize = 2;
/// Stages that change by more than this fraction of their size may hide a layer at the end.
const RESOLVED: i64 = 4;

pub(super) struct Trend<T> {
    /// The weights of the stages at the start and at the end of a step.
    weights: [Vec<T>; 2],
    /// The share of the step after a point, beside that of the step before it.
    later_share: T,
    /// Whether the stage controls lie on the solution, to second order.
    is_accurate: bool,
    /// Whether the values are coefficients in an orthonormal basis.
    pub has_basis: bool,
    /// At each grid point that is kept.
    values: Vec<BlockVector<T>>,
    /// For each step, the [squares](Self::squares) of the largest change.
    changes: Vec<BlockVector<T>>,
    /// The last step with its first control, where a step alone does not show a change.
    last: Option<(usize, Vec<T>)>,
}

impl<T: Real> Trend<T> {
    pub fn new(model: &Model<T>) -> Self {
        let Model { layout, time, .. } = model;
        let (polynomial, nodes) = (&time.polynomial, time.tableau.c());
        let [first, last] =
            [0, polynomial.stages.len() - 1].map(|place| &nodes[polynomial.stages[place]]);
        let lead = T::one() - last - first;
        let is_symmetric = lead.clone().abs() <= T::epsilon().sqrt();
        let lag = max_norm(&difference(nodes.as_slice(), time.adjoint.c().as_slice()));
        Self {
            weights: [T::zero(), T::one()].map(|fraction| polynomial.weights(&fraction)),
            later_share: if is_symmetric {
                T::ratio(1, 2)
            } else {
                T::int((lead > T::zero()).into())
            },
            is_accurate: polynomial.is_accurate
                && polynomial.stages.len() > 1
                && lag <= T::epsilon().sqrt(),
            has_basis: false,
            values: vec![BlockVector::new(); layout.steps + 1],
            changes: vec![BlockVector::new(); layout.steps],
            last: None,
        }
    }

    pub fn add_step(
        &mut self,
        model: &Model<T>,
        k: usize,
        values: &Values<T>,
        is_kept: impl Fn(usize) -> bool,
    ) {
        let stages = &model.time.polynomial.stages;
        let at_stage = |i: usize| values.get(StageControl(k, i));
        let grid = &model.time.grid;
        if grid.is_instant(k) {
            return;
        }
        let is_first = k == 0 || grid.opens_phase(k);
        let shares = [
            if is_first { T::one() } else { self.later_share.clone() },
            match k + 1 {
                next if next == grid.steps() || grid.is_instant(next) => T::one(),
                next if grid.opens_phase(next) => T::zero(),
                _ => T::one() - &self.later_share,
            },
        ];
        for ((point, share), weights) in
            (k..).zip(shares).zip(&self.weights).filter(|((point, _), _)| is_kept(*point))
        {
            self.values[point].resize(at_stage(0).len(), T::zero());
            for (&i, weight) in stages.iter().zip(weights) {
                add_scaled(&mut self.values[point], &(share.clone() * weight), at_stage(i));
            }
        }
        let neighbour = self.last.take().filter(|(step, _)| step.abs_diff(k) == 1);
        self.last = (!self.is_accurate).then(|| (k, at_stage(stages[0]).to_vec()));
        if !(k.saturating_sub(NEIGHBOURS)..=k + NEIGHBOURS + 1).any(is_kept) {
            return;
        }
        let within = stages[1..].iter().map(|&i| (k, at_stage(i)));
        for (step, other) in
            within.chain(neighbour.as_ref().map(|(step, control)| (*step, &control[..])))
        {
            let squares = self.squares(model, other, at_stage(stages[0]));
            raise(&mut self.changes[step.min(k)], &squares);
        }
    }

    pub fn at(&self, k: usize) -> &[T] {
        &self.values[k]
    }

    /// Replaces the recovered control where the stages contradict it, but for the entries that are fixed.
    pub fn correct(
        &self,
        model: &Model<T>,
        k: usize,
        is_smooth: bool,
        control: &mut [T],
        is_fixed: &[bool],
    ) {
        let steps = model.layout.steps;
        let own = self.at(k);
        let mut changes = BlockVector::new();
        for step in k.saturating_sub(NEIGHBOURS)..steps.min(k + NEIGHBOURS) {
            raise(&mut changes, &self.changes[step]);
        }
        if own.len() != control.len() || changes.is_empty() || steps == 1 && !self.is_accurate {
            return;
        }
        // The squares of how far the polynomial may be off, in changes over a step.
        let margin = if is_smooth && self.is_accurate { T::ratio(1, 4) } else { T::int(4) };
        let distances = self.squares(model, control, own);
        let sizes = (k == steps).then(|| self.squares(model, own, &vec![T::zero(); own.len()]));
        for (j, value) in
            control.iter_mut().enumerate().filter(|(j, _)| is_fixed.get(*j) != Some(&true))
        {
            let unit = j.min(changes.len() - 1);
            let may_hide_layer = sizes
                .as_ref()
                .is_some_and(|sizes| changes[unit].clone() * T::int(RESOLVED.pow(2)) > sizes[unit]);
            if distances[unit] > changes[unit].clone() * &margin && !may_hide_layer {
                value.assign(&own[j]);
            }
        }
    }

    /// That of each entry of a difference in a small model, and otherwise that of its norm.
    fn squares(&self, model: &Model<T>, x: &[T], y: &[T]) -> BlockVector<T> {
        let mut change: BlockVector<T> = x.iter().zip(y).map(|(x, y)| x.clone() - y).collect();
        if model.problem.is_described() {
            change.iter_mut().for_each(|entry| *entry *= entry.clone());
            return change;
        }
        let square = if self.has_basis {
            dot(&change, &change)
        } else {
            model.actuator.dot(&change, &change)
        };
        [square].into_iter().collect()
    }
}

fn raise<T: Real>(largest: &mut BlockVector<T>, values: &[T]) {
    largest.resize(largest.len().max(values.len()), T::zero());
    for (largest, value) in largest.iter_mut().zip(values) {
        *largest = larger(value.clone(), largest.clone());
    }
}
