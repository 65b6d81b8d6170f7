//! What the stage controls say of the control at the grid points.
//!
//! The control law divides the adjoint's error by the control's weight, so with a cheap control it can
//! give nonsense. The stages then show that: it lies further from their polynomial than that can be wrong.

use std::ops::Range;

use rkopt_core::Real;
use rkopt_core::vector::{add_scaled, larger, zeros};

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
    /// At each grid point that is kept.
    values: Vec<BlockVector<T>>,
    /// The entries that have one unit, and for each step the square of their largest change.
    units: Vec<Range<usize>>,
    changes: Vec<T>,
    /// The last step, with its control if it has only one.
    last: Option<(usize, Vec<T>)>,
}

impl<T: Real> Trend<T> {
    pub fn new(model: &Model<T>) -> Self {
        let Model { layout, time, problem, .. } = model;
        let polynomial = &time.polynomial;
        let node = |place: usize| time.tableau.c()[polynomial.stages[place]].clone();
        let lead = T::one() - node(polynomial.stages.len() - 1) - node(0);
        let is_symmetric = lead.clone().abs() <= T::epsilon().sqrt();
        let (count, width) = if problem.is_described() { (layout.m, 1) } else { (1, usize::MAX) };
        Self {
            weights: [T::zero(), T::one()].map(|fraction| polynomial.weights(&fraction)),
            later_share: if is_symmetric {
                T::ratio(1, 2)
            } else {
                T::int((lead > T::zero()).into())
            },
            values: vec![BlockVector::new(); layout.steps + 1],
            units: (0..count).map(|unit| unit * width..(unit + 1) * width).collect(),
            changes: zeros(count * layout.steps),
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
        let shares = [
            if k == 0 { T::one() } else { self.later_share.clone() },
            if k + 1 == model.layout.steps { T::one() } else { T::one() - &self.later_share },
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
        let others = stages[1..].iter().map(|&i| at_stage(i));
        for other in others.chain(neighbour.as_ref().map(|(_, control)| &control[..])) {
            for (change, unit) in self.changes[k * self.units.len()..].iter_mut().zip(&self.units) {
                *change = larger(square_distance(other, at_stage(stages[0]), unit), change.clone());
            }
        }
        self.last = (stages.len() == 1).then(|| (k, at_stage(0).to_vec()));
    }

    /// Call it once all steps are added.
    pub fn complete(&mut self, model: &Model<T>) {
        model.parts.add_up(&mut self.changes);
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
        let Model { layout, time, parts, .. } = model;
        let own = self.at(k);
        if own.len() != control.len() || layout.steps * time.polynomial.stages.len() == 1 {
            return;
        }
        // The squares of how far the polynomial may be off, in changes over a step.
        let margin =
            if is_smooth && time.polynomial.is_accurate { T::ratio(1, 4) } else { T::int(4) };
        for (index, unit) in self.units.iter().enumerate() {
            let unit = &(unit.start..unit.end.min(own.len()));
            let steps = k.saturating_sub(NEIGHBOURS)..layout.steps.min(k + NEIGHBOURS);
            let change = steps
                .map(|step| self.changes[step * self.units.len() + index].clone())
                .fold(T::zero(), larger);
            let may_hide_layer = k == layout.steps
                && change.clone() * T::int(RESOLVED.pow(2))
                    > parts.dot(&own[unit.clone()], &own[unit.clone()]);
            if parts.sum(square_distance(control, own, unit)) > change * &margin && !may_hide_layer
            {
                let free = unit.clone().filter(|&j| is_fixed.get(j) != Some(&true));
                free.for_each(|j| control[j].assign(&own[j]));
            }
        }
    }
}

fn square_distance<T: Real>(x: &[T], y: &[T], entries: &Range<usize>) -> T {
    let pairs = x.iter().zip(y).skip(entries.start).take(entries.len());
    pairs.map(|(x, y)| (x.clone() - y).powi(2)).sum()
}
