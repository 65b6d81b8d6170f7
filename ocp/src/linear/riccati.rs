//! The Riccati recursion for a discrete linear-quadratic problem, as in Rao, Wright and Rawlings,
//! *Application of interior-point methods to model predictive control*.

use std::rc::Rc;

use rkopt_core::Real;
use rkopt_core::matrix::{self, Cholesky, Columns};
use rkopt_core::nalgebra::DMatrix;
use rkopt_core::vector::{add, clear, copy, dot, noise, scale, subtract, zeros};

use super::condense::Condensed;
use crate::discrete::Series;

/// The factors of the problem's Hessian. In the feedforward `v = w − K x` it is block diagonal.
pub(super) struct Riccati<T: Real> {
    states: usize,
    steps: Vec<RiccatiStep<T>>,
    /// The Hessian of the cost from each grid point on, if adjoints are wanted.
    costs_to_go: Vec<DMatrix<T>>,
}

struct RiccatiStep<T: Real> {
    /// `[Φ Γ]` of `x⁺ = Φ x + Γ w`.
    transition: Rc<DMatrix<T>>,
    /// K
    gain: DMatrix<T>,
    /// The block of the Hessian in v.
    hessian: Cholesky<T>,
}

impl<T: Real> Riccati<T> {
    /// Runs backwards from the cost `½ xᵀ terminal x`. `None` unless the problem is strictly convex.
    pub fn new(
        terminal: DMatrix<T>,
        steps: usize,
        mut step: impl FnMut(usize) -> Option<Condensed<T>>,
    ) -> Option<Self> {
        Self::recur(terminal, steps, &mut step, &mut drop)
    }

    /// The same, but it keeps what [`solve`](Self::solve) needs.
    pub fn with_adjoints(
        terminal: DMatrix<T>,
        steps: usize,
        mut step: impl FnMut(usize) -> Option<Condensed<T>>,
    ) -> Option<Self> {
        let mut costs_to_go = Vec::with_capacity(steps + 1);
        let riccati = Self::recur(terminal, steps, &mut step, &mut |cost| costs_to_go.push(cost))?;
        costs_to_go.reverse();
        Some(Self { costs_to_go, ..riccati })
    }

    fn recur(
        terminal: DMatrix<T>,
        steps: usize,
        step: &mut dyn FnMut(usize) -> Option<Condensed<T>>,
        retire: &mut dyn FnMut(DMatrix<T>),
    ) -> Option<Self> {
        let r = terminal.nrows();
        let mut cost_to_go = terminal;
        let mut done = Vec::with_capacity(steps);
        for k in (0..steps).rev() {
            let Condensed { transition, cost: mut total } = step(k)?;
            let carried = matrix::product(&cost_to_go, &*transition);
            matrix::add_transposed_product(
                total.as_mut_slice(),
                (&*transition).into(),
                (&carried).into(),
            );

            let controls = total.nrows() - r;
            let hessian = Cholesky::new(block(&total, (r, r), (controls, controls)))?;
            let coupling = block(&total, (r, 0), (controls, r));
            let mut gain = -&coupling;
            hessian.solve(gain.as_mut_slice());

            retire(std::mem::replace(&mut cost_to_go, block(&total, (0, 0), (r, r))));
            matrix::add_transposed_product(
                cost_to_go.as_mut_slice(),
                (&coupling).into(),
                (&gain).into(),
            );
            // An antisymmetric error would not see the feedback, and grow with the open loop.
            cost_to_go.fill_upper_triangle_with_lower_triangle();
            done.push(RiccatiStep { transition, gain, hessian });
        }
        retire(cost_to_go);
        done.reverse();
        Some(Self { states: r, steps: done, costs_to_go: Vec::new() })
    }

    /// Minimises the cost with linear terms, from the state zero.
    ///
    /// `z` comes with the gradient of each step in its state and controls, and leaves with their
    /// values. `points` comes with what each step adds to the next state, and leaves with the states.
    /// `adjoints` comes with the gradient of the terminal cost at its end.
    pub fn solve(&self, z: &mut [T], points: &mut Series<T>, adjoints: &mut Series<T>) {
        let r = self.states;
        let mut carried = zeros(r);
        let mut rest = &mut *z;
        for (k, step) in self.steps.iter().enumerate().rev() {
            let own;
            (rest, own) = rest.split_at_mut(rest.len() - step.transition.ncols());
            copy(&mut carried, adjoints.at(k + 1));
            matrix::add_product(
                &mut carried,
                (&self.costs_to_go[k + 1]).into(),
                Columns::single(points.at(k + 1)),
            );
            matrix::add_transposed_product(
                own,
                (&*step.transition).into(),
                Columns::single(&carried),
            );
            let (by_state, by_controls) = own.split_at_mut(r);
            matrix::add_transposed_product(
                by_state,
                (&step.gain).into(),
                Columns::single(by_controls),
            );
            copy(adjoints.at_mut(k), by_state);
            step.hessian.solve(by_controls);
            scale(by_controls, &-T::one());
        }
        let mut rest = z;
        for (k, step) in self.steps.iter().enumerate() {
            let own;
            (own, rest) = rest.split_at_mut(step.transition.ncols());
            let (state, controls) = own.split_at_mut(r);
            copy(state, points.at(k));
            matrix::add_product(controls, (&step.gain).into(), Columns::single(state));
            matrix::add_product(
                points.at_mut(k + 1),
                (&*step.transition).into(),
                Columns::single(own),
            );
        }
        for (k, cost_to_go) in self.costs_to_go.iter().enumerate() {
            matrix::add_product(
                adjoints.at_mut(k),
                cost_to_go.into(),
                Columns::single(points.at(k)),
            );
        }
        scale(adjoints, &-T::one());
    }

    pub fn gain(&self, k: usize) -> &DMatrix<T> {
        &self.steps[k].gain
    }

    pub fn transition(&self, k: usize) -> &DMatrix<T> {
        &self.steps[k].transition
    }

    /// The Hessian of the cost from step k on, if adjoints were wanted.
    pub fn cost_to_go(&self, k: usize) -> &DMatrix<T> {
        &self.costs_to_go[k]
    }

    /// `c ← H⁻¹ c`, for the Hessian in the feedforward.
    pub fn solve_closed_loop(&self, mut c: &mut [T]) {
        for step in &self.steps {
            let own;
            (own, c) = c.split_at_mut(step.gain.nrows());
            step.hessian.solve(own);
        }
    }

    /// `c ← H⁻¹ c`, for the Hessian in the controls themselves.
    pub fn solve_open_loop(&self, c: &mut [T]) {
        let r = self.states;
        // To the gradient in the feedforward, by the adjoint of the closed loop.
        let mut adjoint = zeros(r);
        let mut rest = &mut *c;
        for step in self.steps.iter().rev() {
            let own;
            (rest, own) = rest.split_at_mut(rest.len() - step.gain.nrows());
            let carried = matrix::transposed_product(&*step.transition, Columns::single(&adjoint));
            add(own, &carried.as_slice()[r..]);
            copy(&mut adjoint, carried.as_slice());
            matrix::add_transposed_product(&mut adjoint, (&step.gain).into(), Columns::single(own));
        }
        self.solve_closed_loop(c);
        // From the feedforward to the controls, by the closed loop.
        let mut state = zeros(r);
        let mut rest = c;
        for step in &self.steps {
            let own;
            (own, rest) = rest.split_at_mut(step.gain.nrows());
            matrix::add_product(own, (&step.gain).into(), Columns::single(&state));
            let z = [&state[..], own].concat();
            clear(&mut state);
            matrix::add_product(&mut state, (&*step.transition).into(), Columns::single(&z));
        }
    }

    /// `w ← H w`, which undoes [`solve_open_loop`](Self::solve_open_loop).
    pub fn multiply_open_loop(&self, w: &mut [T]) {
        let r = self.states;
        // To the feedforward `w − K x`, and to the gradient by that.
        let mut state = zeros(r);
        let mut rest = &mut *w;
        for step in &self.steps {
            let own;
            (own, rest) = rest.split_at_mut(step.gain.nrows());
            let z = [&state[..], own].concat();
            subtract(own, matrix::product(&step.gain, Columns::single(&state)).as_slice());
            step.hessian.multiply(own);
            state = matrix::product(&*step.transition, Columns::single(&z)).data.into();
        }
        // To the gradient by the controls, by the adjoint of the open loop.
        let mut adjoint = zeros(r);
        let mut rest = w;
        for step in self.steps.iter().rev() {
            let own;
            (rest, own) = rest.split_at_mut(rest.len() - step.gain.nrows());
            let carried = matrix::transposed_product(&*step.transition, Columns::single(&adjoint));
            copy(&mut adjoint, carried.as_slice());
            subtract(
                &mut adjoint,
                matrix::transposed_product(&step.gain, Columns::single(own)).as_slice(),
            );
            add(own, &carried.as_slice()[r..]);
        }
    }

    /// The largest factor by which some state grows without control, over any span of steps.
    pub fn open_loop_growth(&self) -> T {
        let mut state = noise::<T>(self.states, 1);
        let mut growth = T::one();
        let mut largest = T::one();
        for step in &self.steps {
            let size = dot(&state, &state).sqrt();
            if size.is_zero() {
                break;
            }
            scale(&mut state, &size.recip());
            let phi = Columns::from(&*step.transition).part(0, self.states);
            state = matrix::product(phi, Columns::single(&state)).as_slice().to_vec();
            growth = (growth * dot(&state, &state).sqrt()).max(T::one());
            largest = largest.max(growth.clone());
        }
        largest
    }
}

fn block<T: Real>(
    matrix: &DMatrix<T>,
    corner: (usize, usize),
    shape: (usize, usize),
) -> DMatrix<T> {
    let mut entries = Vec::with_capacity(shape.0 * shape.1);
    for column in Columns::from(matrix).part(corner.1, shape.1).iter() {
        entries.extend_from_slice(&column[corner.0..corner.0 + shape.0]);
    }
    DMatrix::from_vec(shape.0, shape.1, entries)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_product_is_that_of_the_condensed_hessian() {
        // x⁺ = 2x + w from x = 0, with the cost ½ (x² + 3w²) in each of two steps and ½ 5x² at the end.
        let step = Condensed {
            transition: DMatrix::from_vec(1, 2, vec![2.0, 1.0]).into(),
            cost: DMatrix::from_vec(2, 2, vec![1.0, 0.0, 0.0, 3.0]),
        };
        let terminal = DMatrix::from_vec(1, 1, vec![5.0]);
        let riccati = Riccati::<f64>::new(terminal, 2, |_| Some(step.clone())).unwrap();
        for (mut w, column) in [([1.0, 0.0], [24.0, 10.0]), ([0.0, 1.0], [10.0, 8.0])] {
            riccati.multiply_open_loop(&mut w);
            assert!((w[0] - column[0]).abs() + (w[1] - column[1]).abs() < 1e-13, "{w:?}");
        }
    }
}
