//! The controls at many times, with their inner product and the projection onto their bounds.

use std::cell::RefCell;

use rkopt_core::krylov::{Stop, System, conjugate_gradients};
use rkopt_core::vector::{add, clear, copy, difference, zeros};
use rkopt_core::{Error, Real, Result};

use super::{Bound, Limits};
use crate::discrete::model::Model;

/// For each entry of a control, the bound at which it is held.
pub(crate) type Sides = [Option<Bound>];

/// Controls with the inner product `Σ wₖ uₖᵀ R vₖ` over their slots.
pub(crate) struct ControlSpace<'m, 'p, T: Real> {
    model: &'m Model<'p, T>,
    weights: Vec<T>,
    pub limits: Option<&'m Limits<T>>,
    /// The diagonal of R, if it is known, and whether it is all of R.
    diagonal: Option<(Vec<T>, bool)>,
    work: RefCell<Vec<T>>,
}

impl<'m, 'p, T: Real> ControlSpace<'m, 'p, T> {
    /// The stage controls, with the weights `τₖ |bᵢ|`.
    pub fn of_stages(model: &'m Model<'p, T>) -> Self {
        Self::new(
            model,
            (0..model.time.slots()).map(|slot| model.time.weight(slot).abs()).collect(),
            model.limits.as_ref(),
        )
    }

    pub fn new(model: &'m Model<'p, T>, weights: Vec<T>, limits: Option<&'m Limits<T>>) -> Self {
        let norm = model
            .actuator
            .matrices()
            .map(|(_, r)| r)
            .or(model.operator.matrices().map(|pair| pair.mass_matrix()));
        let diagonal = norm.map(|r| {
            ((0..r.rows()).filter_map(|i| r.get(i, i).cloned()).collect(), r.nnz() == r.rows())
        });
        Self { model, weights, limits, diagonal, work: RefCell::new(zeros(model.layout.m)) }
    }

    /// The number of entries of a control.
    pub fn len(&self) -> usize {
        self.weights.len() * self.model.layout.m
    }

    /// `Rᵢᵢ`, or 1 if it is not known.
    pub fn diagonal(&self, i: usize) -> T {
        self.diagonal.as_ref().map_or_else(T::one, |(diagonal, _)| diagonal[i].clone())
    }

    pub fn dot(&self, x: &[T], y: &[T]) -> T {
        let (m, mut work, mut sum) = (self.model.layout.m, self.work.borrow_mut(), T::zero());
        for ((x, y), weight) in x.chunks(m).zip(y.chunks(m)).zip(&self.weights) {
            let product = match &self.diagonal {
                // A nonlinear model is not distributed, and often too small to be worth a call.
                Some((diagonal, true)) if self.model.dynamics.is_some() => {
                    x.iter().zip(y).zip(diagonal).map(|((x, y), r)| x.clone() * y * r).sum()
                }
                _ => {
                    self.apply(y, &mut work);
                    self.model.operator.dot(x, &work)
                }
            };
            sum.add_product(&product, weight);
        }
        sum
    }

    pub fn norm(&self, x: &[T]) -> T {
        self.dot(x, x).sqrt()
    }

    /// Moves each entry of `u` to the bound that `sides` names for it, and the others into the box.
    pub fn clip(&self, u: &mut [T], sides: &Sides) {
        let (Some(limits), m) = (self.limits, self.model.layout.m) else { return };
        for (index, u) in u.iter_mut().enumerate() {
            let side = sides
                .get(index)
                .copied()
                .flatten()
                .or_else(|| limits.reached(index / m, index % m, u));
            side.into_iter().for_each(|side| u.assign(limits.at(side, index / m, index % m)));
        }
    }

    /// `x ← R⁻¹ x` in one slot.
    pub fn riesz(&self, x: &mut [T]) -> Result<()> {
        if let Some((diagonal, true)) = &self.diagonal {
            x.iter_mut().zip(diagonal).for_each(|(x, r)| *x /= r);
            return Ok(());
        }
        let (rhs, free) = (x.to_vec(), vec![None; x.len()]);
        clear(x);
        self.solve_free(&free, &rhs, x, &T::epsilon())
    }

    /// Projects `x` orthogonally onto the controls that vanish at the held entries.
    pub fn restrict(&self, x: &mut [T], sides: &Sides, tolerance: &T) -> Result<()> {
        let m = self.model.layout.m;
        x.chunks_mut(m).zip(sides.chunks(m)).try_for_each(|(x, sides)| {
            let target = x.to_vec();
            mask(x, sides);
            self.approach(&target, x, sides, tolerance)
        })
    }

    /// Sets `v` to the control within the bounds that is nearest to `q`, and `sides` to the bounds
    /// that hold it.
    ///
    /// Clipping gives this only for a diagonal R. Otherwise each slot is a small quadratic program,
    /// solved by the block pivoting of Júdice and Pires, which ends for every definite R.
    pub fn project(&self, q: &[T], v: &mut [T], sides: &mut Sides, tolerance: &T) -> Result<()> {
        let m = self.model.layout.m;
        let mut slots = q.chunks(m).zip(v.chunks_mut(m)).zip(sides.chunks_mut(m)).enumerate();
        slots
            .try_for_each(|(slot, ((q, v), sides))| self.project_slot(slot, q, v, sides, tolerance))
    }

    pub fn project_slot(
        &self,
        slot: usize,
        q: &[T],
        v: &mut [T],
        sides: &mut Sides,
        tolerance: &T,
    ) -> Result<()> {
        const PATIENCE: usize = 4;
        copy(v, q);
        let Some(limits) = self.limits else { return Ok(()) };
        sides
            .iter_mut()
            .zip(q)
            .enumerate()
            .for_each(|(j, (side, q))| *side = limits.reached(slot, j, q));
        let (mut fewest, mut idle, mut force) = (usize::MAX, 0, Vec::new());
        for _ in 0..100 + 10 * self.model.profile.total_dim {
            (0..v.len()).for_each(|j| {
                sides[j].into_iter().for_each(|side| v[j].assign(limits.at(side, slot, j)))
            });
            if self.is_diagonal() {
                return Ok(());
            }
            self.approach(q, v, sides, tolerance)?;
            let excess = difference(q, v);
            force.resize_with(v.len(), T::zero);
            self.apply(&excess, &mut force);

            // Violations that the solve's own error could cause are none.
            let typical =
                |x: &[T]| (self.model.operator.dot(x, x) / T::count(self.count(|_| true))).sqrt();
            let slack =
                typical(&excess) * tolerance * T::int(8) + typical(v) * T::epsilon() * T::int(8);
            let unit = self.diagonal.is_none().then(|| self.model.profile.mass_norm.clone());
            let change = |j: usize| {
                let pull = force[j].clone() / unit.clone().unwrap_or_else(|| self.diagonal(j));
                match sides[j] {
                    None if v[j].clone() - &slack > *limits.at(Bound::Upper, slot, j) => {
                        Some(Some(Bound::Upper))
                    }
                    None if v[j].clone() + &slack < *limits.at(Bound::Lower, slot, j) => {
                        Some(Some(Bound::Lower))
                    }
                    Some(Bound::Upper) if pull < -slack.clone() => Some(None),
                    Some(Bound::Lower) if pull > slack => Some(None),
                    _ => None,
                }
            };
            let changes: Vec<Option<Option<Bound>>> = (0..v.len()).map(change).collect();
            let count = self.count(|j| changes[j].is_some());
            if count == 0 {
                (0..v.len()).for_each(|j| {
                    limits
                        .reached(slot, j, &v[j])
                        .into_iter()
                        .for_each(|side| v[j].assign(limits.at(side, slot, j)))
                });
                return Ok(());
            }
            (fewest, idle) = if count < fewest { (count, 0) } else { (fewest, idle + 1) };
            let changes =
                changes.into_iter().enumerate().filter_map(|(j, change)| Some((j, change?)));
            changes
                .take(if idle < PATIENCE { usize::MAX } else { 1 })
                .for_each(|(j, side)| sides[j] = side);
        }
        let (method, tolerance) = ("the projection onto the bounds".into(), "0".into());
        Err(Error::NotConverged {
            method,
            iterations: idle,
            residual: format!("{fewest} violations"),
            tolerance,
        })
    }

    /// Moves the free entries of `x` to where `|x − target|_R` is least.
    fn approach(&self, target: &[T], x: &mut [T], sides: &Sides, tolerance: &T) -> Result<()> {
        if self.is_diagonal() {
            return Ok(());
        }
        let (mut force, mut step) = (zeros(x.len()), zeros(x.len()));
        self.apply(&difference(target, x), &mut force);
        mask(&mut force, sides);
        self.solve_free(sides, &force, &mut step, tolerance)?;
        add(x, &step);
        Ok(())
    }

    /// Solves with the rows and columns of R that are free.
    fn solve_free(&self, sides: &Sides, rhs: &[T], x: &mut [T], tolerance: &T) -> Result<()> {
        let stop = Stop {
            tolerance: tolerance.clone(),
            max_iterations: 10 * (self.model.profile.total_dim + T::PRECISION as usize),
        };
        let outcome =
            conjugate_gradients(&mut FreePart { space: self, sides }, rhs, x, &stop, true)?;
        stop.require("the solve with the control norm R", &outcome)
    }

    /// How many components have a property, over all parts of a distributed control.
    fn count(&self, chosen: impl Fn(usize) -> bool) -> usize {
        let flags: Vec<T> = (0..self.model.layout.m).map(|j| T::int(chosen(j).into())).collect();
        self.model.operator.dot(&flags, &flags).to_f64() as usize
    }

    fn is_diagonal(&self) -> bool {
        matches!(self.diagonal, Some((_, true)))
    }

    /// `out ← R x`
    #[inline]
    fn apply(&self, x: &[T], out: &mut [T]) {
        match &self.diagonal {
            Some((diagonal, true)) => {
                copy(out, x);
                out.iter_mut().zip(diagonal).for_each(|(out, r)| *out *= r);
            }
            _ => self.model.actuator.norm(x, out),
        }
    }
}

fn mask<T: Real>(x: &mut [T], sides: &Sides) {
    x.iter_mut().zip(sides).filter(|(_, side)| side.is_some()).for_each(|(x, _)| x.set_zero());
}

struct FreePart<'s, 'm, 'p, T: Real> {
    space: &'s ControlSpace<'m, 'p, T>,
    sides: &'s Sides,
}

impl<T: Real> System<T> for FreePart<'_, '_, '_, T> {
    fn apply(&mut self, x: &[T], out: &mut [T]) -> Result<()> {
        self.space.apply(x, out);
        mask(out, self.sides);
        Ok(())
    }

    fn dot(&mut self, x: &[T], y: &[T]) -> T {
        self.space.model.operator.dot(x, y)
    }

    fn precondition(&mut self, residual: &[T], out: &mut [T]) -> Result<bool> {
        let Some((diagonal, _)) = &self.space.diagonal else { return Ok(false) };
        copy(out, residual);
        out.iter_mut().zip(diagonal).for_each(|(x, r)| *x /= r);
        Ok(true)
    }
}
