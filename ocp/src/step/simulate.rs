//! The state that a control brings about, with a damped Newton method for the stages of each step.

use std::ops::Range;

use rkopt_core::require::{show, show_rounded};
use rkopt_core::vector::{add, add_scaled, clear, copy, relative, subtract, zeros};
use rkopt_core::{Error, Real, Result, Transpose};

use super::{Step, StepValues, Stepper};

use crate::discrete::{Model, Path, Series};
use crate::problem::{Derivatives, Nodes, Wanted};

/// A line search ends after so many halvings.
pub(crate) const HALVINGS: usize = 12;
/// How much more accurate than strictly needed a Newton correction is.
const MARGIN: i64 = 64;
/// A correction moves a melting front by only a few points, so with a stored quantity there may be this many times as many.
const FRONTS: u32 = 8;

/// Runs the state equation. `tolerance` is the relative accuracy of the stages.
pub(crate) fn simulate<'p, T: Real>(
    model: &Model<'p, T>,
    stepper: &mut Stepper<'p, T>,
    control: &Series<T>,
    tolerance: &T,
) -> Result<Path<T>> {
    stepper.reset();
    stepper.stretch(model, &model.terms.clock.stretch(control.tail()))?;
    let start = model.first_state(control.tail());
    simulate_steps(model, stepper, control, tolerance, 0..model.layout.steps, &start)
}

/// The same for some steps, from the state at which they start.
pub(crate) fn simulate_steps<T: Real>(
    model: &Model<T>,
    stepper: &mut Stepper<T>,
    control: &Series<T>,
    tolerance: &T,
    steps: Range<usize>,
    start: &[T],
) -> Result<Path<T>> {
    let mut solver = StageSolver::new(model, stepper, control, tolerance);
    let mut path = Path::in_steps(model.layout, &steps);
    copy(path.points.at_mut(steps.start), start);
    let mut first_size = T::zero();
    for k in steps {
        let before = model.parts.max_norm(path.points.at(k));
        if first_size.is_zero() {
            first_size = before.clone();
        }
        let solved = solver.extend(&mut path, k, None)?;
        let overflows = !model.parts.max_norm(path.points.at(k + 1)).powi(2).is_finite();
        if !solved || overflows {
            // Growth that leaves no digit of the first state is blow-up, however the step fails.
            let is_vast = before.clone() * T::epsilon() > first_size;
            let time = show(&model.time.grid.points()[k]);
            let size = show_rounded(&before);
            return Err(match solved || is_vast {
                true => Error::BlowUp { step: k, time, size },
                false => Error::StageNotConverged { step: k, time, size },
            });
        }
    }
    Ok(path)
}

fn nodes<'a, T: Real>(
    model: &'a Model<T>,
    k: usize,
    values: &'a StepValues<T>,
    control: &'a Series<T>,
) -> Nodes<'a, T> {
    model.nodes(model.layout.slots_of(k), [&values.stages, control.step(k), control.tail()])
}

pub(crate) struct StageSolver<'a, 'm, 'p, T: Real> {
    model: &'a Model<'m, T>,
    stepper: &'a mut Stepper<'p, T>,
    control: &'a Series<T>,
    tolerance: &'a T,
    values: StepValues<T>,
    /// The state before the step.
    start: Vec<T>,
    correction: StepValues<T>,
    /// The equation's right-hand side at the stages, less their drive.
    defect: Vec<T>,
    derivatives: Derivatives<T>,
}

impl<'a, 'm, 'p, T: Real> StageSolver<'a, 'm, 'p, T> {
    pub fn new(
        model: &'a Model<'m, T>,
        stepper: &'a mut Stepper<'p, T>,
        control: &'a Series<T>,
        tolerance: &'a T,
    ) -> Self {
        let layout = model.layout;
        let nodes = if model.terms.has_slope { layout.stages } else { 0 };
        Self {
            model,
            stepper,
            control,
            tolerance,
            values: StepValues::new(layout),
            start: zeros(layout.n),
            correction: StepValues::new(layout),
            defect: zeros(layout.stages * layout.n),
            derivatives: Derivatives::new(model.terms.shape, nodes),
        }
    }

    /// Takes a path across step k, and returns whether its stages were found. They start as those of a
    /// guessed `forcing`, or else as the state.
    pub fn extend(&mut self, path: &mut Path<T>, k: usize, forcing: Option<&[T]>) -> Result<bool> {
        copy(&mut self.start, path.points.at(k));
        copy(&mut self.values.value, &self.start);
        // Without its G, a step may not determine the algebraic unknowns.
        match forcing.filter(|_| self.model.terms.has_slope && self.model.algebraic.is_none()) {
            Some(forcing) => {
                copy(&mut self.values.drive, forcing);
                let step = Step::new(self.model, k, Transpose::No, &[], self.tolerance);
                self.stepper.take(step, &mut self.values)?;
            }
            None => self.hold_state(),
        }
        let is_solved = self.solve(k)?;
        copy(path.points.at_mut(k + 1), &self.values.value);
        copy(path.stages.step_mut(k), &self.values.stages);
        copy(path.drive.step_mut(k), &self.values.drive);
        Ok(is_solved)
    }

    fn solve(&mut self, k: usize) -> Result<bool> {
        let mut defect = self.evaluate(k);
        let mut accuracy = T::ratio(1, MARGIN * MARGIN);
        let mut last_change: Option<T> = None;
        for _ in 0..T::precision() * if self.model.storing.is_some() { FRONTS } else { 1 } {
            if !defect.is_finite() || !self.find_correction(k, &accuracy)? {
                return Ok(false);
            }
            self.advance(&T::one());
            let parts = self.model.parts;
            let change = relative(
                parts.max_norm(&self.correction.stages),
                parts.max_norm(&self.values.stages),
            );
            // A tiny correction that gains little has met the rounding of a stiff f.
            let has_stalled = change <= T::epsilon().cbrt().powi(2)
                && last_change.as_ref().is_some_and(|last| change.clone() * T::int(2) > *last);
            let remaining = last_change.map_or(T::one(), |last| change.clone() / last) * &change;
            if !self.model.terms.has_slope
                || self.model.time.grid.is_instant(k)
                || remaining <= *self.tolerance
                || has_stalled
            {
                return Ok(true);
            }
            defect = match self.work().filter(|work| *work > T::zero()) {
                Some(work) => self.settle(k, &work),
                None => self.shorten(k, &defect, &change),
            };
            // Newton's method gains no more than the change's own size, and needs no more than asked.
            let useful = change.clone().max(self.tolerance.clone() / &change);
            accuracy = accuracy.min(useful / T::int(MARGIN));
            last_change = Some(change);
        }
        Ok(false)
    }

    /// Starts from stages that equal the state.
    fn hold_state(&mut self) {
        let StepValues { value, drive, stages } = &mut self.values;
        let (first, others) = drive.split_at_mut(value.len());
        self.model.operator.stiffness(value, first);
        for drive in others.chunks_mut(value.len()) {
            copy(drive, first);
        }
        for stage in stages.chunks_mut(value.len()) {
            copy(stage, value);
        }
    }

    /// Sets the defect, and returns its size.
    fn evaluate(&mut self, k: usize) -> T {
        self.model.forcing(nodes(self.model, k, &self.values, self.control), &mut self.defect);
        add(&mut self.defect, &self.model.stored_losses(k, [&self.start, &self.values.stages]));
        subtract(&mut self.defect, &self.values.drive);
        self.model.parts.max_norm(&self.defect)
    }

    /// Newton's correction is the linearised step under the defect. Returns whether there is one.
    fn find_correction(&mut self, k: usize, accuracy: &T) -> Result<bool> {
        let model = self.model;
        if model.terms.has_slope {
            let at = nodes(model, k, &self.values, self.control);
            let wanted = Wanted { first: true, weights: None };
            model.parts.agree(model.terms.differentiate(at, wanted, &mut self.derivatives))?;
            let stretch = model.terms.clock.stretch(at.parameters);
            for jacobian in &mut self.derivatives.slopes {
                // The first correction leads away from where a root has no derivative.
                jacobian.keep_finite();
                jacobian.scale_since(0, stretch.of_terms(at.first));
            }
        }
        clear(&mut self.correction.value);
        copy(&mut self.correction.drive, &self.defect);
        let jacobians = &self.derivatives.slopes;
        let capacities = model.capacities(k, [&self.start, &self.values.stages]);
        let step = Step::new(model, k, Transpose::No, jacobians, accuracy).storing(
            model,
            &capacities,
            &[],
        );
        self.stepper.forget(k);
        let result = self.stepper.take(step, &mut self.correction);
        self.stepper.forget(k);
        match result {
            Err(Error::Singular { .. } | Error::NotConverged { .. }) if !jacobians.is_empty() => {
                Ok(false)
            }
            result => result.map(|()| true),
        }
    }

    /// Takes back half of the correction until the defect is below `before`, and returns the defect.
    fn shorten(&mut self, k: usize, before: &T, change: &T) -> T {
        let a = self.model.time.tableau.a();
        // In an explicit scheme each correction settles one more stage, whatever the defect does.
        let is_explicit = (0..a.nrows()).all(|i| (i..a.nrows()).all(|j| a[(i, j)].is_zero()));
        // A smoothed kink may be so narrow that even a tiny correction leaps it.
        let is_steep = !self.model.terms.widths().is_empty();
        let harmless = if is_steep { T::epsilon().cbrt().powi(2) } else { T::epsilon().sqrt() };
        let is_safe = is_explicit || *change <= harmless;
        let mut defect = self.evaluate(k);
        let mut length = T::one();
        for _ in 0..if is_steep { T::precision() as usize } else { HALVINGS } {
            if is_safe || defect < *before {
                break;
            }
            length /= T::int(2);
            self.advance(&-length.clone());
            defect = self.evaluate(k);
        }
        defect
    }

    /// `Σ bᵢ aᵢⱼ δYᵢ · defectⱼ`, if there is a stored quantity. That rises with the state, so this falls along the correction.
    fn work(&self) -> Option<T> {
        self.model.storing.as_ref()?;
        let (tableau, n) = (&self.model.time.tableau, self.model.layout.n);
        let mut work = T::zero();
        for (i, change) in self.correction.stages.chunks(n).enumerate() {
            for (j, defect) in self.defect.chunks(n).enumerate() {
                work += self.model.operator.dot(change, defect)
                    * &tableau.b()[i]
                    * &tableau.a()[(i, j)];
            }
        }
        Some(work)
    }

    /// Bisects the correction to where its work has fallen from `first` to about 0, and returns the defect. That leads into a
    /// narrow melting range, at whose edge the size of the defect would stop it.
    fn settle(&mut self, k: usize, first: &T) -> T {
        let slight = first.clone() / T::int(4);
        let mut defect = self.evaluate(k);
        let mut length = T::one();
        for halvings in 0..T::precision() {
            let work = self.work().filter(T::is_finite).unwrap_or_else(|| -first.clone());
            if work >= -slight.clone() && (halvings == 0 || work <= slight) {
                break;
            }
            length /= T::int(2);
            self.advance(&if work > T::zero() { length.clone() } else { -length.clone() });
            defect = self.evaluate(k);
        }
        defect
    }

    fn advance(&mut self, length: &T) {
        add_scaled(&mut self.values.value, length, &self.correction.value);
        add_scaled(&mut self.values.drive, length, &self.correction.drive);
        add_scaled(&mut self.values.stages, length, &self.correction.stages);
    }
}
