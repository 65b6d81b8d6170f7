//! The cost of measurements and snapshots, as a term of the stages.
//!
//! A sample reads the polynomial through the stages of its step. The rows of a step are folded into a triangle R once,
//! so its cost is `1/2 |R o − c|² + rest` in the quantity o at the stages, however long the log is.
//!
//! A term has no second derivatives across stages. So each stage takes the sum of its row of `Rᵀ R`. That is exact
//! for a sample at a stage, and nearly so for a dense log or a change that is smooth in time. Cost and gradient are always exact.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::rc::Rc;

use rkopt_core::sprs::CsMat;
use rkopt_core::vector::{add_scaled, dot, scale, zeros};
use rkopt_core::{Error, Real, Result, sparse};

use super::{Model, Timeline};
use crate::problem::{Derivatives, Misfit, Nodes, Term, Terms, Wanted, require_within};

pub(crate) struct Sampled<'p, T: Real> {
    time: Timeline<T>,
    quantities: Terms<'p, T>,
    /// For each step that has rows, those of each measurement.
    steps: BTreeMap<usize, BTreeMap<usize, Folded<T>>>,
    snapshots: Vec<Snapshot<'p, T>>,
    pub curvature: Cell<Curvature>,
}

/// What stands for the Hessian of a fit.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Curvature {
    Full,
    /// Without all that the residuals weigh.
    GaussNewton,
    /// That with the term of Levenberg and Marquardt.
    Damped,
}

struct Folded<T> {
    /// The rows of `[R c]`.
    triangle: Vec<Vec<T>>,
    rest: T,
}

struct Snapshot<'p, T: Real> {
    step: usize,
    weights: Vec<T>,
    misfit: Misfit<'p, T>,
    hessian: CsMat<T>,
}

impl<T: Real> Timeline<T> {
    /// The step of a time, and the weight of each of its stages there. A step includes its end.
    pub fn locate(&self, time: &T) -> (usize, Vec<T>) {
        let points = self.grid.points();
        let rounding = (points[0].clone().abs() + self.grid.end().clone().abs()) * T::epsilon();
        let is_before = |point: &T| rounding.clone() + point < *time && point < self.grid.end();
        let k = points[1..self.steps()].partition_point(is_before);
        let fraction = (time.clone() - &points[k]) / (points[k + 1].clone() - &points[k]);
        let mut weights = zeros(self.stages());
        for (&stage, weight) in
            self.polynomial.stages.iter().zip(self.polynomial.weights(&fraction))
        {
            weights[stage] = weight;
        }
        (k, weights)
    }
}

impl<T: Real> Folded<T> {
    fn new(stages: usize) -> Self {
        Self { triangle: vec![zeros(stages + 1); stages], rest: T::zero() }
    }

    /// Takes in a row by Givens rotations.
    fn add(&mut self, mut row: Vec<T>) {
        for (i, own) in self.triangle.iter_mut().enumerate() {
            if row[i].is_zero() {
                continue;
            }
            let length = own[i].clone().hypot(row[i].clone());
            let (cos, sin) = (own[i].clone() / &length, row[i].clone() / length);
            for (own, other) in own.iter_mut().zip(&mut row).skip(i) {
                let rotated = cos.clone() * &*own + sin.clone() * &*other;
                *other = cos.clone() * &*other - sin.clone() * &*own;
                *own = rotated;
            }
        }
        self.rest += row[self.triangle.len()].clone().powi(2) / T::int(2);
    }

    /// The cost and its gradient. `datum` is 1, or 0 for the quadratic part alone.
    fn cost(&self, at_stages: &[T], datum: i64) -> (T, Vec<T>) {
        let extended = [at_stages, &[T::int(-datum)]].concat();
        let (mut cost, mut gradient) = (self.rest.clone(), zeros(at_stages.len()));
        for row in &self.triangle {
            let residual = dot(row, &extended);
            add_scaled(&mut gradient, &residual, &row[..at_stages.len()]);
            cost += residual.powi(2) / T::int(2);
        }
        (cost, gradient)
    }

    fn curvatures(&self) -> Vec<T> {
        lumped(self.cost(&vec![T::one(); self.triangle.len()], 0).1)
    }
}

/// The same sum, without a negative part.
fn lumped<T: Real>(sums: Vec<T>) -> Vec<T> {
    let total: T = sums.iter().cloned().sum();
    let mut shares: Vec<T> = sums.into_iter().map(|sum| sum.max(T::zero())).collect();
    let factor = total / shares.iter().cloned().sum::<T>();
    scale(&mut shares, &factor);
    shares
}

impl<'p, T: Real> Sampled<'p, T> {
    pub fn new(model: &Model<'p, T>) -> Result<Self> {
        let Model { problem, time, operator, parts, .. } = model;
        let mut steps: BTreeMap<usize, BTreeMap<_, _>> = BTreeMap::new();
        for (index, measurement) in problem.fit.measurements.iter().enumerate() {
            measurement.require_valid(&time.grid)?;
            for (moment, value, sigma) in measurement.rows() {
                let (k, mut row) = time.locate(moment);
                row.push(value.clone());
                scale(&mut row, &sigma.recip());
                let of_step = steps.entry(k).or_default();
                of_step.entry(index).or_insert_with(|| Folded::new(time.stages())).add(row);
            }
        }
        let mut snapshots = Vec::new();
        for (moment, goal) in &problem.fit.snapshots {
            require_within("the time of a snapshot", moment, &time.grid)?;
            let misfit =
                Misfit::new("snapshot", goal, *operator, *parts, std::slice::from_ref(moment))?;
            let hessian =
                misfit.hessian().or_else(|| Some(operator.matrices()?.mass_matrix().clone()));
            let hessian = hessian.ok_or_else(|| {
                Error::unsupported(
                    "a snapshot needs the entries of M, or an observation with matrices of its own",
                )
            })?;
            let (step, weights) = time.locate(moment);
            snapshots.push(Snapshot { step, weights, misfit, hessian });
        }
        let quantities = model.terms.measured(problem);
        Ok(Self {
            time: time.clone(),
            quantities,
            steps,
            snapshots,
            curvature: Curvature::Full.into(),
        })
    }

    /// Each measured quantity at the stages of step k.
    pub fn quantities(&self, at: Nodes<T>, k: usize) -> Option<Vec<Vec<T>>> {
        let (_, own) = self.stages_of(at, k)?;
        let values = self.quantities.values(own);
        let course =
            |output: usize| values[output..].iter().step_by(own.outputs()).cloned().collect();
        Some((own.shape.states + 1..own.outputs()).map(course).collect())
    }

    /// The stages of step k if the nodes have them, with the place of the first.
    fn stages_of<'a>(&self, at: Nodes<'a, T>, k: usize) -> Option<(usize, Nodes<'a, T>)> {
        let (stages, n) = (self.time.stages(), at.shape.states);
        let first = (k * stages)
            .checked_sub(at.first)
            .filter(|first| !at.is_end && first + stages <= at.len())?;
        let own = Nodes {
            shape: self.quantities.shape,
            first: k * stages,
            times: &at.times[first..][..stages],
            states: &at.states[first * n..][..stages * n],
            controls: &at.controls[first * at.shape.controls..],
            ..at
        };
        Some((first, own))
    }

    fn steps_among(
        &self,
        at: Nodes<T>,
    ) -> impl Iterator<Item = (&usize, &BTreeMap<usize, Folded<T>>)> {
        self.steps.range(at.first / self.time.stages()..(at.first + at.len()) / self.time.stages())
    }

    fn add_measured(
        &self,
        at: Nodes<T>,
        k: usize,
        wanted: Wanted<T>,
        out: &mut Derivatives<T>,
    ) -> Result<()> {
        let Some(((first, own), courses)) = self.stages_of(at, k).zip(self.quantities(at, k))
        else {
            return Ok(());
        };
        let n = at.shape.states;
        let slopes: BTreeMap<usize, [Vec<T>; 2]> = self.steps[&k]
            .iter()
            .map(|(&index, folded)| {
                (index, [folded.cost(&courses[index], 1).1, folded.curvatures()])
            })
            .collect();
        let per_time = |i: usize| self.time.weights[own.first + i].clone().recip();
        let of_cost =
            |i: usize| wanted.weights.map(|all| per_time(i) * &all[(first + i) * at.outputs() + n]);

        let mut weights = zeros::<T>(own.len() * own.outputs());
        for (i, weights) in weights.chunks_mut(own.outputs()).enumerate() {
            let Some(factor) = of_cost(i) else { break };
            slopes.iter().for_each(|(index, [slope, _])| {
                weights[n + 1 + index] = factor.clone() * &slope[i]
            });
        }
        let weights = wanted
            .weights
            .filter(|_| self.curvature.get() == Curvature::Full)
            .map(|_| &weights[..]);
        let mut inner = Derivatives::new(own.shape, own.len());
        self.quantities.differentiate(own, Wanted { first: true, weights }, &mut inner)?;

        for i in 0..own.len() {
            let mut gradients = vec![Vec::new(); courses.len()];
            inner.functions[i]
                .iter()
                .for_each(|(index, j, slope)| gradients[index].push((j, slope.clone())));
            for (&index, [slope, curvature]) in &slopes {
                let times = |factor: T| {
                    gradients[index].iter().map(move |(j, own)| (*j, factor.clone() * own))
                };
                for (j, share) in times(per_time(i) * &slope[i]).filter(|_| wanted.first) {
                    out.cost_mut(first + i)[j] += share;
                }
                if let Some(factor) = of_cost(i).filter(|_| !curvature[i].is_zero()) {
                    let half = times(factor * &curvature[i] / T::int(2)).collect();
                    out.hessians[first + i].add_outer([half, gradients[index].clone()]);
                }
            }
            out.hessians[first + i].append(&mut inner.hessians[i]);
        }
        Ok(())
    }

    fn add_snapshot(
        &self,
        at: Nodes<T>,
        snapshot: &Snapshot<T>,
        wanted: Wanted<T>,
        out: &mut Derivatives<T>,
    ) {
        let Some((first, own)) = self.stages_of(at, snapshot.step) else { return };
        let Snapshot { weights, misfit, hessian, .. } = snapshot;
        let state = snapshot.state(own);
        for (i, (weight, curvature)) in weights.iter().zip(lumped(weights.clone())).enumerate() {
            let length = &self.time.weights[own.first + i];
            if wanted.first {
                misfit.add_gradient(&state, 0, &(weight.clone() / length), out.cost_mut(first + i));
            }
            let Some(all) = wanted.weights.filter(|_| !curvature.is_zero()) else { continue };
            let factor =
                curvature * &misfit.weight * &all[(first + i) * at.outputs() + state.len()]
                    / length;
            for (row, column, entry) in sparse::entries(hessian) {
                out.hessians[first + i].add(row, column, factor.clone() * entry);
            }
        }
    }
}

impl<T: Real> Snapshot<'_, T> {
    fn state(&self, stages: Nodes<T>) -> Vec<T> {
        let mut state = zeros(stages.shape.states);
        self.weights
            .iter()
            .enumerate()
            .for_each(|(i, weight)| add_scaled(&mut state, weight, stages.state(i)));
        state
    }
}

impl<T: Real> Term<T> for Rc<Sampled<'_, T>> {
    /// The cost of a step is spread evenly over it.
    fn add_values(&self, at: Nodes<T>, outputs: &mut [T]) {
        let mut add = |k: usize, cost: T| {
            let rate = cost / self.time.grid.tau(k);
            let stages = outputs.chunks_mut(at.outputs()).skip(k * self.time.stages() - at.first);
            stages.take(self.time.stages()).for_each(|outputs| outputs[at.shape.states] += &rate);
        };
        for (&k, of_step) in self.steps_among(at) {
            if let Some(courses) = self.quantities(at, k) {
                add(
                    k,
                    of_step.iter().map(|(&index, folded)| folded.cost(&courses[index], 1).0).sum(),
                );
            }
        }
        for snapshot in &self.snapshots {
            if let Some((_, own)) = self.stages_of(at, snapshot.step) {
                add(snapshot.step, snapshot.misfit.cost(&snapshot.state(own), 0));
            }
        }
    }

    fn add_derivatives(
        &self,
        at: Nodes<T>,
        wanted: Wanted<T>,
        out: &mut Derivatives<T>,
    ) -> Result<()> {
        self.snapshots.iter().for_each(|snapshot| self.add_snapshot(at, snapshot, wanted, out));
        self.steps_among(at).try_for_each(|(&k, _)| self.add_measured(at, k, wanted, out))
    }
}
