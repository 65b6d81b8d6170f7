//! Each step of a trajectory, taken again in two halves from its own start.

use rkopt_core::vector::{add, copy, difference, pieces_mut, zeros};
use rkopt_core::{Error, Real, Result};

use crate::discrete::{Layout, Map, Model, Path, Series, Trajectory};
use crate::step::{Pencil, StageSolver, Stepper};

pub(super) struct Halves<'p, T: Real> {
    /// That on the grid of the halves.
    pub model: Model<'p, T>,
    /// Its even points are those of the given trajectory.
    pub along: Trajectory<T>,
    /// By how much the halves miss the end of each step, or `None` if they have no stages.
    pub errors: Vec<Option<Vec<T>>>,
}

impl<'p, T: Real> Halves<'p, T> {
    pub fn of(coarse: &Model<'p, T>, mut given: Trajectory<T>) -> Result<Self> {
        let Layout { steps, stages, n, .. } = coarse.layout;
        let mut model =
            Model::new(coarse.problem, coarse.time.tableau.clone(), &coarse.time.grid.refined(2)?)?;
        model.initial.clone_from(&coarse.initial);
        model
            .terms
            .smooth(coarse.terms.widths().into_iter().map(|width| width / T::int(2)).collect());

        let polynomial = &coarse.time.polynomial;
        let fraction = |slot: usize| {
            (T::count(slot / stages) + &coarse.time.tableau.c()[slot % stages]) / T::int(2)
        };
        let weights: Vec<_> =
            (0..2 * stages).map(|slot| polynomial.weights(&fraction(slot))).collect();
        let interpolate = |series: &Series<T>, half: usize, out: &mut [T]| {
            for (out, weights) in pieces_mut(out, stages).zip(&weights[half % 2 * stages..]) {
                polynomial.combine(weights, |i| series.at(half / 2 * stages + i), out);
            }
        };
        let mut control = Series::decisions(model.layout);
        (0..2 * steps).for_each(|half| interpolate(&given.control, half, control.step_mut(half)));
        copy(control.tail_mut(), given.parameters());
        model.limits.iter().for_each(|limits| limits.clip_all(&mut control));

        // Under the polynomial of the forcing, one correction is enough unless the step is far off.
        let stretch = coarse.terms.clock.stretch(control.tail());
        let mut forcing = std::mem::replace(&mut given.state.drive, Series::zeros(0, 0));
        coarse.forcing(coarse.slots_of(&given), &mut forcing);
        add(
            &mut forcing,
            &coarse.stored_losses(0, [given.state.points.at(0), &given.state.stages]),
        );
        for k in 0..steps {
            let excess = stretch.linear(k * stages).clone() - T::one();
            coarse.add_decay(Map::A, &excess, given.state.stages.step(k), forcing.step_mut(k));
        }

        let mut stepper = Stepper::new(Pencil::Plain(model.operator), &model.time)?;
        stepper.stretch(&model, &stretch)?;
        let is_near = coarse.terms.widths().is_empty() && coarse.algebraic.is_none();
        let tolerance = if is_near { T::epsilon().powf(T::ratio(1, 8)) } else { T::epsilon() };
        let mut solver = StageSolver::new(&model, &mut stepper, &control, &tolerance);
        let mut state = Path::zero(model.layout);
        let mut guess = zeros(stages * n);
        let mut errors = Vec::new();
        copy(state.points.at_mut(0), given.state.points.at(0));
        for k in 0..steps {
            let mut is_solved = true;
            for half in [2 * k, 2 * k + 1] {
                interpolate(&forcing, half, &mut guess);
                is_solved = is_solved
                    && (succeeds(solver.extend(&mut state, half, Some(&guess)))?
                        || succeeds(solver.extend(&mut state, half, None))?);
            }
            let end = given.state.points.at(k + 1);
            errors.push(is_solved.then(|| difference(state.points.at(2 * k + 2), end)));
            copy(state.points.at_mut(2 * k + 2), end);
            for half in [2 * k, 2 * k + 1].into_iter().filter(|_| !is_solved) {
                copy(state.stages.step_mut(half), given.state.stages.step(k));
            }
        }
        let along = Trajectory { state, ..Trajectory::of_control(model.layout, control) };
        Ok(Self { model, along, errors })
    }
}

fn succeeds(step: Result<bool>) -> Result<bool> {
    if matches!(step, Err(Error::Singular { .. })) { Ok(false) } else { step }
}
