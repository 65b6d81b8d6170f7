//! How to show a solution. On a mesh, values are given for all nodes, Dirichlet nodes included.

use rkopt::sprs::CsMat;
use rkopt::{MeshProblem, Real, Result, Signal, Solution};

use super::levels::Levels;
use super::sections::Sections;

pub(crate) struct View<T: Real> {
    pub mesh: Option<MeshProblem<'static, T>>,
    pub outputs: Option<Outputs<T>>,
    /// Whether a solution has the multipliers of bounds on the controls, and on the states.
    pub bounded: bool,
    pub has_state_bounds: bool,
    /// Those of u.
    pub bounds: [Option<Signal<'static, T>>; 2],
    /// The numbers of states and of controls that are shown.
    pub states: usize,
    pub controls: usize,
    /// How many entries of a solution belong to the fields, to the named states after those, and to u.
    pub unknowns: usize,
    pub named_states: usize,
    pub own_controls: usize,
    /// The lengths of the terminal and of the tracking target.
    pub target_entries: [usize; 2],
    /// Whether a target or the initial value is more than its values at the nodes.
    pub has_derived_data: bool,
    pub levels: Levels<T>,
}

/// The output matrix and the target of the tracking or else the terminal cost.
pub(crate) struct Outputs<T> {
    pub matrix: CsMat<T>,
    pub target: Signal<'static, T>,
}

impl<T: Real> View<T> {
    /// For fields with so many nodes and unknowns, and so far without controls.
    pub(super) fn new(sections: &Sections, nodes: usize, unknowns: usize) -> Self {
        let has_bounds = |(.., keys): &(_, _, super::sections::UnknownKeys)| {
            [&keys.lower, &keys.upper]
                .into_iter()
                .flatten()
                .any(|item| super::field::infinite::<T>(item).is_none())
        };
        let has_parts = sections.control.sparsity.is_some()
            || sections.controls.iter().any(|(.., keys)| keys.rate.is_some());
        Self {
            mesh: None,
            outputs: None,
            bounded: !has_parts
                && (sections.is_bounded() || sections.controls.iter().any(has_bounds)),
            has_state_bounds: sections.has_state_bounds()
                || !sections.has_space && sections.states.iter().any(has_bounds),
            bounds: [None, None],
            states: nodes + sections.states.len(),
            controls: 0,
            unknowns,
            named_states: sections.states.len(),
            own_controls: 0,
            target_entries: [0; 2],
            has_derived_data: sections.has_several_misfits(),
            levels: Levels::none(),
        }
    }

    /// The number of values that one field has.
    pub fn nodes(&self) -> usize {
        self.mesh.as_ref().map_or(self.unknowns, |mesh| mesh.pde().space().dim())
    }

    pub fn state(&self, solution: &Solution<T>, k: usize) -> Result<Vec<T>> {
        let own = solution.state(k)?;
        Ok(match &self.mesh {
            Some(mesh) => [&mesh.state(solution, k)?, self.named(&own)].concat(),
            None => self.forces(own),
        })
    }

    /// An adjoint or a multiplier of the state, which vanishes on Dirichlet boundaries.
    pub fn forces(&self, mut own: Vec<T>) -> Vec<T> {
        own.truncate(self.unknowns + self.named_states);
        let named = own.split_off(self.unknowns);
        [self.mesh.iter().fold(own, |own, mesh| mesh.pde().extended(own)), named].concat()
    }

    /// A control that acts everywhere is 0 on Dirichlet boundaries, and a solution has no entries there.
    pub fn shown_control(&self, mut control: Vec<T>) -> Vec<T> {
        let named = control.split_off(self.own_controls);
        [self.mesh.iter().fold(control, |own, mesh| mesh.on_control_nodes(own)), named].concat()
    }

    /// Of the rows of a gain, the one for a control that is shown.
    pub fn gain(&self, rows: &[Vec<T>], control: usize) -> Vec<T> {
        let numbers = self.shown_control((1..=rows.len()).map(T::count).collect());
        match (numbers[control].to_f64() as usize).checked_sub(1) {
            Some(row) => self.forces(rows[row].clone()),
            None => vec![T::zero(); self.states],
        }
    }

    /// The inverse of that.
    pub fn acting_control(&self, mut control: Vec<T>) -> Vec<T> {
        let Some(mesh) = &self.mesh else { return control };
        let named =
            control.split_off(mesh.control_nodes().map_or(self.own_controls, |nodes| nodes.len()));
        [mesh.off_control_nodes(control), named].concat()
    }

    fn named<'v>(&self, state: &'v [T]) -> &'v [T] {
        &state[self.unknowns..][..self.named_states]
    }
}
