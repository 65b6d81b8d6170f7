//! Where each variable lies among the states and the controls of the recursion.

use rkopt_core::Real;

use super::super::Quadratic;
use crate::discrete::{Layout, Model};

/// ```text
/// states, integrals │ held controls, parameters │ other controls
/// ╰──── moving ─────╯                           │
/// ╰────────────────── states ───────────────────╯
/// ```
pub(super) struct Places {
    pub moving: usize,
    pub states: usize,
    pub width: usize,
    /// For the model's states, controls and parameters.
    pub of_variables: Vec<usize>,
    /// The steps of the recursion.
    pub events: Vec<Event>,
}

pub(super) enum Event {
    /// Some variables take new values before step k.
    Release(usize, Vec<usize>),
    Step(usize),
}

impl Places {
    pub fn new<T: Real>(model: &Model<T>) -> Self {
        let Layout { steps, stages, n, m, q } = model.layout;
        let moving = n + model.constraints.integrals;
        let (held, free): (Vec<usize>, Vec<usize>) =
            (n..n + m).partition(|j| model.holds.is_held[j - n]);
        let states = moving + held.len() + q;
        let mut of_variables: Vec<usize> = (0..n + m + q).collect();
        for (variable, place) in held.into_iter().chain(n + m..n + m + q).chain(free).zip(moving..)
        {
            of_variables[variable] = place;
        }
        let mut released = vec![Vec::new(); steps];
        for hold in &model.holds.list {
            for slots in &hold.intervals {
                released[slots.start / stages].extend(hold.entries.iter().map(|entry| n + entry));
            }
        }
        released[0].extend(n + m..n + m + q);
        let mut events = Vec::new();
        for (k, variables) in released.into_iter().enumerate() {
            events.extend((!variables.is_empty()).then_some(Event::Release(k, variables)));
            events.push(Event::Step(k));
        }
        Self { moving, states, width: moving + m + q, of_variables, events }
    }

    /// The places of those controls of an event that stay zero, counted after the states.
    pub fn active_inputs<T: Real>(&self, problem: &Quadratic<T>, event: &Event) -> Vec<usize> {
        let layout @ Layout { n, m, .. } = problem.model.layout;
        let is_active = |slot: usize, variable: usize| match variable.checked_sub(n + m) {
            Some(parameter) => problem.is_active(layout.end(), parameter),
            None => problem.is_active(slot, variable - n),
        };
        let are_active: Vec<bool> = match event {
            _ if problem.active.is_none() => return Vec::new(),
            Event::Release(k, variables) => {
                variables.iter().map(|&j| is_active(k * layout.stages, j)).collect()
            }
            Event::Step(k) => {
                let free = || (n..n + m).filter(|&j| self.of_variables[j] >= self.states);
                layout
                    .slots_of(*k)
                    .flat_map(|slot| free().map(move |j| is_active(slot, j)))
                    .collect()
            }
        };
        (self.states..)
            .zip(are_active)
            .filter_map(|(place, is_active)| is_active.then_some(place))
            .collect()
    }
}
