//! The pair of sweeps: the state forwards from a control, and the adjoint backwards from the state.
//!
//! The parameters follow the controls in one vector of decisions.
//!
//! With feedback the sweeps take a *feedforward* v, and the control is `u = v + K y`. The optimum is
//! the same for every K, but a good one keeps the sweeps stable and the Hessian in v well
//! conditioned.
//!
//! The adjoint needs the states. With checkpoints the state sweep leaves only the start of each
//! segment, and the adjoint sweep runs a segment forwards again before it goes through it backwards.

use std::ops::Range;

use rkopt_core::vector::{
    add, add_scaled, clear, copy, difference, pieces, pieces_mut, subtract, zeros,
};
use rkopt_core::{Real, Result, Transpose};

use super::last_adjoint::{last_adjoint, spill};
use super::{Data, Feedback, Quadratic, Visitor};
use crate::discrete::{Expansion, Images, Map, Model, Order, Series};
use crate::step::{Pencil, Step, StepValues, Stepper};

pub(crate) struct Sweeps<'p, T: Real> {
    pub stepper: Stepper<'p, T>,
    values: StepValues<T>,
    /// With a stored quantity, what the last step of the adjoint carries back.
    carried: Vec<T>,
    /// With a singular mass, what `M p_N` lacks.
    spill: Vec<T>,
    /// What the state sweep leaves for the adjoint sweep at each slot: `β (y_d − C y)`, and the
    /// product of the Hessian of terms and rows with z. The last is also kept for the end.
    shortfalls: Option<Series<T>>,
    curvatures: Option<Series<T>>,
    last_curvature: Vec<T>,
    /// The changes of the rows, if they have a stiffness.
    rows: Option<Series<T>>,
    /// The state at the start of each segment.
    checkpoints: Vec<Vec<T>>,
    /// How many pairs have been run.
    pub pairs: usize,
}

impl<'p, T: Real> Sweeps<'p, T> {
    pub fn new(model: &Model<'p, T>) -> Result<Self> {
        Self::on(model, Pencil::Plain(model.operator))
    }

    pub(super) fn on(model: &Model<'p, T>, pencil: Pencil<'p, T>) -> Result<Self> {
        Ok(Self {
            stepper: Stepper::new(pencil, &model.time)?,
            values: StepValues::new(model.layout),
            carried: Vec::new(),
            spill: Vec::new(),
            shortfalls: None,
            curvatures: None,
            last_curvature: Vec::new(),
            rows: None,
            checkpoints: Vec::new(),
            pairs: 0,
        })
    }

    /// Replaces a feedforward by the gradient of the cost there.
    pub fn gradient(
        &mut self,
        problem: &Quadratic<'_, 'p, T>,
        feedback: Feedback<T>,
        data: Data<T>,
        decisions: &mut [T],
        visitor: &mut dyn Visitor<T>,
    ) -> Result<()> {
        let model = problem.model;
        let last_state = self.forward(problem, feedback, data, decisions, visitor)?;
        self.measure_end(problem, &last_state, &decisions[model.layout.controls()..]);
        let mut load = self.last_curvature[..model.layout.n].to_vec();
        if let Data::Defects(defects) = data {
            subtract(&mut load, defects.adjoint.tail());
        }
        let shortfall = Self::terminal_shortfall(model, &last_state, data);
        let last_adjoint = last_adjoint(model, self.stepper.shifts(), &shortfall, &load)?;
        self.spill = spill(model, &shortfall, &load);
        self.backward(problem, feedback, data, &last_adjoint, decisions, visitor)
    }

    /// Runs the state equation, turns the feedforward into the control, and returns `y_N`.
    pub fn forward(
        &mut self,
        problem: &Quadratic<'_, 'p, T>,
        feedback: Feedback<T>,
        data: Data<T>,
        decisions: &mut [T],
        visitor: &mut dyn Visitor<T>,
    ) -> Result<Vec<T>> {
        let model = problem.model;
        let layout = model.layout;
        let (controls, q) = decisions.split_at_mut(layout.controls());
        self.stepper.stretch(model, &problem.stretch)?;
        clear(&mut self.values.value);
        match data {
            Data::Model => copy(&mut self.values.value, &model.initial),
            Data::Defects(defects) => copy(&mut self.values.value, defects.state.tail()),
            Data::Zero => {}
        }
        problem.add_nonlinear_input(layout.end(), &[], q, &mut self.values.value);
        visitor.first_state(&self.values.value, q);
        self.checkpoints.clear();
        self.rows = problem.stiffness.map(|_| model.constraints.zeros());
        if !is_curved(problem) {
            self.curvatures = None;
        }
        for (k, controls) in pieces_mut(controls, layout.steps).enumerate() {
            if model.storage.checkpoints.is_some_and(|checkpoints| k % checkpoints.spacing == 0) {
                self.checkpoints.push(self.values.value.clone());
            }
            if let Some(modal) = feedback.modal {
                modal.add_feedback(problem, k, &self.values.value, controls);
            }
            self.force_state(problem, data, k, controls, q);
            self.step(problem, feedback, k, Transpose::No)?;
            feedback.add_at_stages(model, k, &self.values.stages, controls)?;
            if model.storage.checkpoints.is_none() {
                self.measure(problem, data, &(0..layout.steps), k, [controls, q]);
            }
            visitor.state_step(k, &self.values, controls);
        }
        Ok(self.values.value.clone())
    }

    /// Runs the adjoint equation along the last state sweep, and turns the decisions into the gradient.
    pub fn backward(
        &mut self,
        problem: &Quadratic<T>,
        feedback: Feedback<T>,
        data: Data<T>,
        last_adjoint: &[T],
        decisions: &mut [T],
        visitor: &mut dyn Visitor<T>,
    ) -> Result<()> {
        let layout = problem.model.layout;
        let (controls, q) = decisions.split_at_mut(layout.controls());
        let mut gradients = zeros(layout.stages * layout.m);
        let mut pull = zeros(layout.q);
        let mut jump = zeros(layout.n);
        self.pairs += 1;
        self.carried.clear();
        copy(&mut self.values.value, last_adjoint);
        visitor.last_adjoint(last_adjoint);
        for k in (0..layout.steps).rev() {
            self.replay_up_to(problem, data, k, controls, visitor)?;
            let controls = &mut controls[layout.controls_of(k)];
            self.force_adjoint(problem, feedback, data, k, controls);
            self.step(problem, feedback, k, Transpose::Yes)?;
            if let Some(storing) = &problem.model.storing {
                self.carried =
                    storing.pull(&problem.model.time, 0..layout.stages, &self.values.stages);
            }
            self.stage_gradients(problem, data, k, controls, &mut gradients)?;
            self.add_pull(problem, k, &mut pull);
            clear(&mut jump);
            if let Data::Defects(defects) = data {
                add(&mut jump, defects.jumps.at(k));
            }
            // The feedback on a first state that is given has no adjoint.
            if let Some(modal) = feedback.modal.filter(|_| k > 0 || layout.q > 0) {
                modal.add_adjoint_feedback(problem, k, &gradients, &mut jump);
            }
            add(&mut self.values.value, &jump);
            visitor.adjoint_step(k, &self.values, &jump, controls);
            copy(controls, &gradients);
        }
        if layout.q > 0 {
            self.parameter_gradient(problem, data, pull, q);
        }
        Ok(())
    }

    /// Adds what step k gives the negative gradient by the parameters.
    fn add_pull(&self, problem: &Quadratic<T>, k: usize, pull: &mut [T]) {
        let Model { layout, time, terms, .. } = problem.model;
        let Some(curvatures) = self.curvatures.as_ref().filter(|_| layout.q > 0) else { return };
        let mut own = zeros(layout.q);
        for (slot, p) in layout.slots_of(k).zip(self.values.stages.chunks(layout.n)) {
            clear(&mut own);
            problem.add_nonlinear_force(slot, p, &mut [], &mut own);
            subtract(&mut own, &curvatures.at(slot)[terms.shape.first_parameter()..]);
            add_scaled(pull, &time.weights[slot], &own);
        }
    }

    /// Turns the parameters into the gradient by them, once the adjoint has reached the start.
    fn parameter_gradient(
        &self,
        problem: &Quadratic<T>,
        data: Data<T>,
        mut pull: Vec<T>,
        q: &mut [T],
    ) {
        let model = problem.model;
        let end = model.layout.end();
        let mut multiplier = model.apply(Map::M, &self.values.value);
        if let Some(capacity) = problem
            .expansion_at(0, Order::First)
            .as_ref()
            .and_then(|own| own.capacities(0..0).first())
        {
            model.add_capacity_force(capacity, &self.carried, &mut multiplier);
        }
        problem.add_nonlinear_force(end, &multiplier, &mut [], &mut pull);
        let mut gradient =
            difference(&self.last_curvature[model.terms.shape.first_parameter()..], &pull);
        problem.add_diagonal(model.layout.controls(), q, &mut gradient);
        if let Data::Defects(defects) = data {
            add(&mut gradient, defects.control.tail());
        }
        problem.mask(end, &mut gradient);
        copy(q, &gradient);
    }

    /// `α (y_D − C y_N)`, which is empty without a terminal misfit.
    pub fn terminal_shortfall(model: &Model<T>, last_state: &[T], data: Data<T>) -> Vec<T> {
        let Some(misfit) = &model.terminal else { return Vec::new() };
        let mut shortfall = zeros(misfit.dim());
        misfit.shortfall(last_state, matches!(data, Data::Model).then_some(0), &mut shortfall);
        shortfall
    }

    fn step(
        &mut self,
        problem: &Quadratic<T>,
        feedback: Feedback<T>,
        k: usize,
        side: Transpose,
    ) -> Result<()> {
        let model = problem.model;
        let expansion = problem
            .expansion
            .filter(|_| model.terms.couples_states)
            .map(|all| all.near(k, Order::First));
        let jacobians = match (feedback.local, &expansion) {
            (Some(local), _) => local.jacobians(model, k),
            (None, Some(expansion)) => expansion.jacobians(model.layout.slots_of(k)),
            (None, None) => &[],
        };
        let capacities =
            expansion.as_ref().map_or(&[][..], |own| own.capacities(model.layout.slots_of(k)));
        let step = Step::new(model, k, side, jacobians, &problem.accuracy).storing(
            model,
            capacities,
            &self.carried,
        );
        match feedback.restraint.and_then(|restraint| restraint.damping(k)) {
            Some(damping) => self.stepper.take_damped(step, damping, &mut self.values)?,
            None => self.stepper.take(step, &mut self.values)?,
        }
        match feedback.local {
            Some(local) => local.add_to_drive(model, &mut self.values),
            None => Ok(()),
        }
    }

    /// Sets the forcing of the state equation in step k.
    fn force_state(
        &mut self,
        problem: &Quadratic<T>,
        data: Data<T>,
        k: usize,
        controls: &[T],
        q: &[T],
    ) {
        let layout = problem.model.layout;
        problem.input(k * layout.stages, controls, q, &mut self.values.drive);
        for (slot, forcing) in layout.slots_of(k).zip(self.values.drive.chunks_mut(layout.n)) {
            match (data, &problem.model.source) {
                (Data::Model, Some(source)) => add(forcing, source.at(slot)),
                (Data::Defects(defects), _) => add(forcing, defects.state.at(slot)),
                _ => {}
            }
        }
    }

    /// Runs the state through the segment that ends with step k, if there is one and the adjoint
    /// depends on it. The controls hold their feedback already.
    fn replay_up_to(
        &mut self,
        problem: &Quadratic<T>,
        data: Data<T>,
        k: usize,
        controls: &[T],
        visitor: &mut dyn Visitor<T>,
    ) -> Result<()> {
        let model = problem.model;
        let Some(checkpoints) = model.storage.checkpoints else { return Ok(()) };
        let segment = checkpoints.segment_of(k);
        let steps = checkpoints.steps_of(segment);
        if k + 1 < steps.end || model.tracking.is_none() && problem.expansion.is_none() {
            return Ok(());
        }
        let adjoint = std::mem::replace(&mut self.values.value, self.checkpoints[segment].clone());
        self.shortfalls = None;
        self.curvatures = None;
        for k in steps.clone() {
            let controls = &controls[model.layout.controls_of(k)];
            self.force_state(problem, data, k, controls, &[]);
            self.step(problem, Feedback::NONE, k, Transpose::No)?;
            self.measure(problem, data, &steps, k, [controls, &[]]);
            visitor.state_step_again(k, &self.values);
        }
        self.values.value = adjoint;
        Ok(())
    }

    /// Keeps what the adjoint sweep needs of the stages of step k, which is one of `steps`.
    fn measure(
        &mut self,
        problem: &Quadratic<T>,
        data: Data<T>,
        steps: &Range<usize>,
        k: usize,
        [controls, q]: [&[T]; 2],
    ) {
        let model = problem.model;
        let layout = model.layout;
        let stages = self.values.stages.chunks(layout.n).zip(pieces(controls, layout.stages));
        for (slot, (y, u)) in layout.slots_of(k).zip(stages) {
            if let Some(misfit) = &model.tracking {
                let all = self
                    .shortfalls
                    .get_or_insert_with(|| Series::in_steps(layout, steps, misfit.dim()));
                misfit.shortfall(y, matches!(data, Data::Model).then_some(slot), all.at_mut(slot));
            }
            if let Some(expansion) =
                problem.expansion_at(slot, Order::Second).filter(|_| is_curved(problem))
            {
                let width = model.terms.shape.variables();
                let all =
                    self.curvatures.get_or_insert_with(|| Series::in_steps(layout, steps, width));
                curve(model, &expansion, slot, [y, u, q], all.at_mut(slot), &mut self.rows);
            }
        }
    }

    /// The same for the end. Only then are the integrals known, and so the forces of the rows.
    fn measure_end(&mut self, problem: &Quadratic<T>, y: &[T], q: &[T]) {
        let model = problem.model;
        let end = model.layout.end();
        self.last_curvature = zeros(model.terms.shape.variables());
        let Some(expansion) = problem.expansion_at(end, Order::Second) else { return };
        curve(model, &expansion, end, [y, &[], q], &mut self.last_curvature, &mut self.rows);
        let (Some(rows), Some(stiffness), Some(curvatures)) =
            (&mut self.rows, problem.stiffness, &mut self.curvatures)
        else {
            return;
        };
        rows.iter_mut().zip(stiffness.iter()).for_each(|(row, stiffness)| *row *= stiffness);
        (0..end)
            .for_each(|slot| expansion.add_row_forces(model, slot, rows, curvatures.at_mut(slot)));
        expansion.add_row_forces(model, end, rows, &mut self.last_curvature);
    }

    /// Sets the forcing of the adjoint equation in step k.
    fn force_adjoint(
        &mut self,
        problem: &Quadratic<T>,
        feedback: Feedback<T>,
        data: Data<T>,
        k: usize,
        controls: &[T],
    ) {
        let model = problem.model;
        let layout = model.layout;
        let drive = &mut self.values.drive;
        match (&model.tracking, &self.shortfalls) {
            (Some(misfit), Some(shortfalls)) => misfit.load(shortfalls.step(k), drive),
            _ => clear(drive),
        }
        problem.stretch_step(k * layout.stages, drive);
        for (slot, forcing) in layout.slots_of(k).zip(drive.chunks_mut(layout.n)) {
            if let Some(curvatures) = &self.curvatures {
                subtract(forcing, curvatures.at(slot));
            }
            if let Data::Defects(defects) = data {
                add(forcing, defects.adjoint.at(slot));
            }
            if slot + 1 == layout.end() {
                model.spill(&self.spill, forcing);
            }
        }
        if feedback.acts_on_stages() {
            // This is the gradient without its part in p, which the damped operator holds.
            let mut known = match data {
                Data::Defects(defects) => defects.control.step(k).to_vec(),
                _ => zeros(controls.len()),
            };
            add_scaled(&mut known, &problem.nu, controls);
            feedback.add_adjoint_at_stages(model, k, known, drive);
        }
    }

    fn stage_gradients(
        &self,
        problem: &Quadratic<T>,
        data: Data<T>,
        k: usize,
        controls: &[T],
        gradients: &mut [T],
    ) -> Result<()> {
        let layout = problem.model.layout;
        problem.gradient(k * layout.stages, controls, &self.values.stages, gradients)?;
        for (slot, out) in layout.slots_of(k).zip(pieces_mut(gradients, layout.stages)) {
            if let Some(curvatures) =
                self.curvatures.as_ref().filter(|_| problem.model.terms.has_controls)
            {
                add(out, &curvatures.at(slot)[layout.n..]);
            }
            if let Data::Defects(defects) = data {
                add(out, defects.control.at(slot));
            }
            problem.mask(slot, out);
        }
        Ok(())
    }
}

/// Whether terms or rows add to the Hessian.
fn is_curved<T: Real>(problem: &Quadratic<T>) -> bool {
    problem.expansion.is_some() && !problem.model.terms.is_empty() || problem.stiffness.is_some()
}

/// Sets the product of the terms' Hessian at a node with z, and adds what z changes the rows by.
fn curve<T: Real>(
    model: &Model<T>,
    expansion: &Expansion<T>,
    node: usize,
    z: [&[T]; 3],
    out: &mut [T],
    rows: &mut Option<Series<T>>,
) {
    clear(out);
    model.terms.halo.add_product(
        expansion.hessian(node),
        Transpose::No,
        z,
        model.terms.shape.split(out),
    );
    rows.iter_mut().for_each(|rows| expansion.add_row_changes(model, node, z, rows));
}
