//! The first iterate of Newton's method.

use rkopt_core::vector::{add, add_scaled, copy, difference, scale, zeros};
use rkopt_core::{Real, Transpose};

use crate::discrete::{Model, Path, Series, Trajectory};
use crate::step::Pencil;

/// Whether the first control says anything about the solution.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Start {
    Cold,
    Guessed,
}

/// What is known of the solution.
pub(crate) struct Guess<T> {
    pub control: Series<T>,
    /// At the grid points. Without them the initial value is held.
    pub states: Option<Series<T>>,
    pub adjoints: Option<Series<T>>,
}

impl<T: Real> Guess<T> {
    /// The trajectory that is linear between the grid points.
    pub fn into_trajectory(self, model: &Model<T>) -> Trajectory<T> {
        let layout = model.layout;
        let held =
            || Series::from_points(layout, vec![model.initial.clone(); layout.steps + 1].concat());
        let mut states = self.states.unwrap_or_else(held);
        copy(states.at_mut(0), &model.initial);
        let state = path_through(model, states, Transpose::No);
        let mut trajectory = Trajectory::without_adjoint(layout, state, self.control);
        if let Some(adjoints) = self.adjoints {
            copy(trajectory.jumps.at_mut(layout.steps), adjoints.at(layout.steps));
            trajectory.adjoint = path_through(model, adjoints, Transpose::Yes);
        }
        trajectory
    }
}

/// The path with one slope in each step, and the drive that brings it about.
fn path_through<T: Real>(model: &Model<T>, points: Series<T>, side: Transpose) -> Path<T> {
    let layout = model.layout;
    let tableau = if side == Transpose::No { &model.time.tableau } else { &model.time.adjoint };
    let pencil = Pencil::Plain(model.operator);
    let total_weight = tableau.b().sum();
    let mut stages = Series::at_stages(layout, layout.n);
    let mut drive = stages.clone();
    let mut inertia = zeros(layout.n);
    for k in 0..layout.steps {
        let mut change = difference(points.at(k + 1), points.at(k));
        scale(&mut change, &total_weight.clone().recip());
        model.operator.mass(&change, &mut inertia);
        let direction = if side == Transpose::No { T::one() } else { -T::one() };
        scale(&mut inertia, &(direction / model.time.grid.tau(k)));
        for (slot, c) in layout.slots_of(k).zip(tableau.c().iter()) {
            copy(stages.at_mut(slot), points.at(k));
            add_scaled(stages.at_mut(slot), c, &change);
            pencil.stiffness(side, stages.at(slot), drive.at_mut(slot));
            add(drive.at_mut(slot), &inertia);
        }
    }
    Path { points, stages, drive }
}
