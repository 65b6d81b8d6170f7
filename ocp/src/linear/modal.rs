//! The problem on a basis, solved by Riccati. It serves as the preconditioner and as the feedback.
//!
//! The reduced problem has the controls `W w` of its [`Reduction`], and on all other controls the
//! Hessian D. So with H its Hessian in w, the inverse of all of it is `D⁻¹ + W (H⁻¹ − I) Wᵀ`.

use std::ops::Range;
use std::rc::Rc;

use rkopt_core::Real;
use rkopt_core::matrix::{self, Columns, columns_mut};
use rkopt_core::nalgebra::DMatrix;
use rkopt_core::vector::{add, copy, pieces_mut, scale, subtract, zeros};

use super::basis::Basis;
use super::condense::StageEquations;
use super::metric::Metric;
use super::reduction::{ReducedStep, Reduction};
use super::riccati::Riccati;
use super::{Form, Quadratic};

/// Sweeps without feedback lose the square of this growth, so beyond it they get one.
const HARMLESS_GROWTH: i64 = 16;

pub(super) struct Modal<T: Real> {
    basis: Rc<Basis<T>>,
    metric: Rc<Metric<T>>,
    /// X at each slot.
    combinations: Vec<Rc<DMatrix<T>>>,
    riccati: Riccati<T>,
    /// Whether the sweeps apply the feedback. If they need not, they save its products.
    pub closes_loop: bool,
}

/// What the steps of one size have in common: with bounds their stage equations, and without all.
struct Shared<T: Real> {
    equations: Option<StageEquations<T>>,
    step: Option<ReducedStep<T>>,
}

impl<T: Real> Shared<T> {
    fn nothing() -> Self {
        Self { equations: None, step: None }
    }
}

impl<T: Real> Modal<T> {
    /// `None` unless the reduced problem is strictly convex.
    pub fn new(mut reduction: Reduction<T>) -> Option<Self> {
        let model = reduction.problem.model;
        let layout = model.layout;
        let terminal = reduction.state_weight(layout.end());
        let mut classes: Vec<Shared<T>> =
            model.time.grid.sizes().iter().map(|_| Shared::nothing()).collect();
        let mut combinations = Vec::new();
        let riccati = Riccati::new(terminal, layout.steps, |k| {
            let has_own_feedback = reduction.feedback.is_particular_to(model, k);
            let mut own = Shared::nothing();
            let shared =
                match model.terms.couples_states || model.terms.clock.is_free() || has_own_feedback
                {
                    true => &mut own,
                    false => &mut classes[model.time.grid.class(k)],
                };
            let step = shared.step.clone().or_else(|| reduction.step(k, &mut shared.equations))?;
            if reduction.problem.has_constant_steps() && shared.step.is_none() {
                shared.step = Some(step.clone());
            }
            combinations.extend(step.combinations.into_iter().rev());
            Some(step.condensed)
        })?;
        combinations.reverse();
        // A held control cannot follow the state.
        let closes_loop =
            model.holds.is_empty() && riccati.open_loop_growth() > T::int(HARMLESS_GROWTH);
        let Reduction { basis, metric, .. } = reduction;
        Some(Self { basis: basis.clone(), metric, combinations, riccati, closes_loop })
    }

    /// `out ← H⁻¹ gradient`, for the Hessian H of the reduced problem.
    pub fn precondition(&self, problem: &Quadratic<T>, gradient: &[T], out: &mut [T]) {
        let slots = 0..problem.model.layout.slots();
        let controls = problem.model.layout.controls();
        let reduced =
            self.reduce(problem, slots.clone(), &gradient[..controls], &mut out[..controls]);
        let mut w = self.weighted(problem, slots.clone(), reduced.clone());
        match self.closes_loop {
            true => self.riccati.solve_closed_loop(&mut w),
            false => self.riccati.solve_open_loop(&mut w),
        }

        subtract(&mut w, &reduced);
        copy(out, gradient);
        self.add_forces(problem, slots, &w, &mut out[..controls]);
        self.metric.solve(0, out);
    }

    /// `u ← H u`, which is `D u + D W (H − I) Wᵀ D u`, for a problem without parameters or active entries.
    pub fn multiply(&self, problem: &Quadratic<T>, controls: &mut [T]) {
        let slots = 0..problem.model.layout.slots();
        self.metric.multiply(controls);
        let reduced = self.reduce(problem, slots.clone(), controls, &mut zeros(controls.len()));
        let mut w = reduced.clone();
        self.riccati.multiply_open_loop(&mut w);
        self.scale_slots(slots.clone(), &mut w, |slot| {
            problem.model.time.weights[slot].clone().recip()
        });
        subtract(&mut w, &reduced);
        self.add_forces(problem, slots, &w, controls);
    }

    /// `controls ← controls + W K Vᵀ M y`, for the state y at the start of step k.
    pub fn add_feedback(&self, problem: &Quadratic<T>, k: usize, y: &[T], controls: &mut [T]) {
        let x = self.basis.coordinates(problem.model, y);
        let gain = self.riccati.gain(k);

        let slots = problem.model.layout.slots_of(k);
        let mut change = zeros(controls.len());
        self.add_forces(problem, slots.clone(), matrix::product(gain, &x).as_slice(), &mut change);
        self.metric.solve(slots.start, &mut change);
        add(controls, &change);
    }

    /// The transpose of [`add_feedback`](Self::add_feedback), by which the adjoint jumps.
    pub fn add_adjoint_feedback(
        &self,
        problem: &Quadratic<T>,
        k: usize,
        gradients: &[T],
        jump: &mut [T],
    ) {
        let slots = problem.model.layout.slots_of(k);
        let mut work = zeros(gradients.len());
        let reduced = self.reduce(problem, slots.clone(), gradients, &mut work);
        let weighted = self.weighted(problem, slots, reduced);
        let mut x = matrix::transposed_product(self.riccati.gain(k), Columns::single(&weighted));
        x.neg_mut();
        self.basis.add_combination(x.as_slice(), jump);
    }

    /// `Wᵀ gradient` for some slots.
    fn reduce(
        &self,
        problem: &Quadratic<T>,
        slots: Range<usize>,
        gradients: &[T],
        work: &mut [T],
    ) -> Vec<T> {
        copy(work, gradients);
        self.metric.solve(slots.start, work);
        let controls = Columns::new(work, slots.len());
        let mut sources = matrix::transposed_product(&self.basis.forces, controls);
        for ((slot, source), u) in slots.clone().zip(columns_mut(&mut sources)).zip(controls.iter())
        {
            problem.stretch_step(slot, source);
            if problem.model.terms.has_controls {
                let mut input = zeros::<T>(problem.model.layout.n);
                problem.add_nonlinear_input(slot, u, &[], &mut input);
                matrix::add_transposed_product(
                    source,
                    (&self.basis.vectors).into(),
                    Columns::single(&input),
                );
            }
        }
        problem.model.parts.add_up(sources.as_mut_slice());
        let mut reduced = Vec::new();
        for (slot, source) in slots.zip(Columns::from(&sources).iter()) {
            let w = matrix::transposed_product(&*self.combinations[slot], Columns::single(source));
            reduced.extend_from_slice(w.as_slice());
        }
        reduced
    }

    /// A reduced gradient with the weights of the quadrature.
    fn weighted(&self, problem: &Quadratic<T>, slots: Range<usize>, mut reduced: Vec<T>) -> Vec<T> {
        self.scale_slots(slots, &mut reduced, |slot| problem.model.time.weights[slot].clone());
        reduced
    }

    fn scale_slots(&self, slots: Range<usize>, mut reduced: &mut [T], factor: impl Fn(usize) -> T) {
        for slot in slots {
            let own;
            (own, reduced) = reduced.split_at_mut(self.combinations[slot].ncols());
            scale(own, &factor(slot));
        }
    }

    /// `out ← out + D W w` for some slots.
    fn add_forces(&self, problem: &Quadratic<T>, slots: Range<usize>, mut w: &[T], out: &mut [T]) {
        let layout = problem.model.layout;
        let mut adjoints = matrix::zeros(self.basis.len(), slots.len());
        let outs = pieces_mut(out, slots.len());
        for ((slot, adjoint), out) in slots.zip(columns_mut(&mut adjoints)).zip(outs) {
            let combinations = &*self.combinations[slot];
            let own;
            (own, w) = w.split_at(combinations.ncols());
            matrix::add_product(adjoint, combinations.into(), Columns::single(own));
            if problem.model.terms.has_controls {
                let mut p = zeros(layout.n);
                self.basis.add_combination(adjoint, &mut p);
                problem.add_nonlinear_force(slot, &p, out, &mut []);
            }
            problem.stretch_step(slot, adjoint);
        }
        let forces = match problem.form {
            Form::Riesz => &self.basis.riesz_forces,
            Form::Nodal => &self.basis.forces,
        };

        matrix::add_product(out, forces.into(), (&adjoints).into());
    }
}
