//! Takes from a saved iterate what a method can start from.

use rkopt_core::{Real, Result, require};

use super::Options;

use crate::discrete::{Model, Series};
use crate::optimise::Guess;

/// Fails unless its vectors are those of this problem. Its grid may be another.
pub(super) fn check<T: Real>(model: &Model<T>, options: &Options<T>) -> Result<()> {
    let Some(saved) = &options.resumed else { return Ok(()) };
    let mut states = saved.states.iter().chain(&saved.adjoints).chain(&saved.basis);
    let of_states = states.try_for_each(|state| {
        require::vector("a state of the saved iterate", state, model.layout.n)
    });
    let (controls, parameters) =
        saved.controls.split_at(saved.controls.len().saturating_sub(model.layout.q.min(1)));
    let of_controls = controls.iter().try_for_each(|control| {
        require::vector("a control of the saved iterate", control, model.layout.m)
    });
    let of_parameters = parameters.iter().try_for_each(|q| {
        require::vector("the parameters of the saved iterate", q, model.layout.q)
    });
    model.parts.agree(of_states.and(of_controls).and(of_parameters))
}

/// Whether an iteration on the controls of this grid was under way.
pub(super) fn has_controls<T: Real>(model: &Model<T>, options: &Options<T>) -> bool {
    options
        .resumed
        .as_ref()
        .is_some_and(|saved| saved.controls.len() == model.layout.slots() + model.layout.q.min(1))
}

pub(super) fn take_guess<T: Real>(model: &Model<T>, options: &mut Options<T>) -> Option<Guess<T>> {
    let layout = model.layout;
    let saved = has_controls(model, options).then(|| options.resumed.take())??;
    let at_points = |vectors: Vec<Vec<T>>| {
        (vectors.len() == layout.steps + 1).then(|| Series::from_points(layout, vectors.concat()))
    };
    Some(Guess {
        control: Series::from_decisions(layout, saved.controls.concat()),
        states: at_points(saved.states),
        adjoints: at_points(saved.adjoints),
        whole: None,
    })
}

pub(super) fn take_basis<T: Real>(options: &mut Options<T>) -> Vec<Vec<T>> {
    options.resumed.as_mut().map(|saved| std::mem::take(&mut saved.basis)).unwrap_or_default()
}
