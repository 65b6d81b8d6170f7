//! What becomes of the values that the sweeps compute.

use rkopt_core::Real;
use rkopt_core::vector::copy;

use crate::discrete::Trajectory;
use crate::step::StepValues;

/// Hears of each step of the sweeps, with the controls at its stages.
pub(crate) trait Visitor<T> {
    fn first_state(&mut self, _y: &[T], _parameters: &[T]) {}

    fn state_step(&mut self, _k: usize, _values: &StepValues<T>, _controls: &[T]) {}

    /// With checkpoints, the state takes each step again before the adjoint does.
    fn state_step_again(&mut self, _k: usize, _values: &StepValues<T>) {}

    fn last_adjoint(&mut self, _p: &[T]) {}

    /// The values end at `pₖ`, of which `jump` was added at the grid point itself.
    fn adjoint_step(&mut self, _k: usize, _values: &StepValues<T>, _jump: &[T], _controls: &[T]) {}
}

pub(crate) struct Ignore;

impl<T> Visitor<T> for Ignore {}

/// Each of two visitors, if it is there.
impl<T, V: Visitor<T>, W: Visitor<T>> Visitor<T> for (Option<&mut V>, Option<&mut W>) {
    fn first_state(&mut self, y: &[T], parameters: &[T]) {
        each(self, |visitor| visitor.first_state(y, parameters));
    }

    fn state_step(&mut self, k: usize, values: &StepValues<T>, controls: &[T]) {
        each(self, |visitor| visitor.state_step(k, values, controls));
    }

    fn state_step_again(&mut self, k: usize, values: &StepValues<T>) {
        each(self, |visitor| visitor.state_step_again(k, values));
    }

    fn last_adjoint(&mut self, p: &[T]) {
        each(self, |visitor| visitor.last_adjoint(p));
    }

    fn adjoint_step(&mut self, k: usize, values: &StepValues<T>, jump: &[T], controls: &[T]) {
        each(self, |visitor| visitor.adjoint_step(k, values, jump, controls));
    }
}

fn each<T>(
    (first, second): &mut (Option<&mut impl Visitor<T>>, Option<&mut impl Visitor<T>>),
    visit: impl Fn(&mut dyn Visitor<T>),
) {
    first.iter_mut().for_each(|visitor| visit(*visitor));
    second.iter_mut().for_each(|visitor| visit(*visitor));
}

/// Stores everything.
impl<T: Real> Visitor<T> for Trajectory<T> {
    fn first_state(&mut self, y: &[T], parameters: &[T]) {
        copy(self.state.points.at_mut(0), y);
        copy(self.control.tail_mut(), parameters);
    }

    fn state_step(&mut self, k: usize, values: &StepValues<T>, controls: &[T]) {
        copy(self.state.points.at_mut(k + 1), &values.value);
        copy(self.state.stages.step_mut(k), &values.stages);
        copy(self.state.drive.step_mut(k), &values.drive);
        copy(self.control.step_mut(k), controls);
    }

    fn last_adjoint(&mut self, p: &[T]) {
        copy(self.adjoint.points.at_mut(self.state.steps().end), p);
    }

    fn adjoint_step(&mut self, k: usize, values: &StepValues<T>, jump: &[T], _: &[T]) {
        copy(self.adjoint.points.at_mut(k), &values.value);
        copy(self.adjoint.stages.step_mut(k), &values.stages);
        copy(self.adjoint.drive.step_mut(k), &values.drive);
        copy(self.jumps.at_mut(k), jump);
    }
}
