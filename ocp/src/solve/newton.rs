//! The nonlinear problem, with or without bounds.

use rkopt_core::{Real, Result};

use super::precondition::Preconditioner;
use super::record::Record;
use crate::Block::{Adjoint, StageAdjoint, StageControl, StageState, State};
use crate::bounds::space::ControlSpace;
use crate::discrete::model::Model;
use crate::nonlinear::linearised::Linearised;
use crate::nonlinear::minimise::Minimiser;
use crate::nonlinear::pointwise::Hamiltonian;
use crate::{Dynamics, Method, Options, Problem, Solution, TimeGrid};

/// A fine grid starts from the solution on every so many of its points, if that leaves enough.
const COARSENING: usize = 8;
const COARSEST_STEPS: usize = 12;
const COARSE_ITERATIONS: usize = 32;

/// Returns the last iterate, which has the lowest cost, with the reason if it is not the solution.
pub(super) fn solve<'p, T: Real>(
    problem: &Problem<T>,
    model: &Model<'p, T>,
    dynamics: &'p dyn Dynamics<T>,
    options: &mut Options<T>,
) -> Result<(Solution<T>, Result<()>)> {
    let (stop, space) = (options.newton_stop()?, ControlSpace::of_stages(model));
    let mut cost = Linearised::new(model, &space, dynamics)?;
    if model.limits.is_none() && !model.nu.is_zero() {
        cost.preconditioner = Preconditioner::for_control(model)?;
    }
    let guess = if options.has_first_guess() { None } else { coarse_control(problem, model) };
    let mut minimiser = match guess.map(|guess| Minimiser::start(&mut cost, &space, guess)) {
        Some(Ok(minimiser)) => minimiser,
        _ => Minimiser::start(&mut cost, &space, options.first_control(model)?)?,
    };
    let verdict =
        minimiser.run(&stop, &mut |iteration, residual| options.report(iteration, residual));
    let counts = (minimiser.iterations, minimiser.products);

    let mut solution = record(model, dynamics, &cost)?;
    (solution.iterations, solution.inner_iterations) = counts;
    if dynamics.dims().1 > 0 {
        let (controls, recovered) = grid_controls(model, dynamics, &cost);
        solution.controls = controls.chunks(model.layout.m).map(<[T]>::to_vec).collect();
        let warning =
            |cause| format!("the controls at the grid points may lack the full order: {cause}");
        solution.warnings.extend(recovered.err().map(warning));
    }
    Ok((solution, verdict))
}

/// The optimal control of a coarser grid at the model's stages. It is only a guess, so a failure
/// there is none here.
fn coarse_control<T: Real>(problem: &Problem<T>, model: &Model<T>) -> Option<Vec<T>> {
    let (time, steps) = (&model.time, model.layout.steps);
    let coarse = Some(steps / COARSENING).filter(|&coarse| coarse >= COARSEST_STEPS)?;
    let (start, end) = (&time.grid.points()[0], time.grid.end());
    let grid = match time.grid.sizes() {
        [_] if start.is_zero() => TimeGrid::uniform(end.clone(), coarse),
        _ => TimeGrid::new(
            (0..=coarse).map(|k| time.grid.points()[k * steps / coarse].clone()).collect(),
        ),
    };
    let mut discrete = problem.discretise(&time.tableau, &grid.ok()?).ok()?;
    discrete.set_initial(model.initial.clone()).ok()?;
    let options = Options::new().tolerance(T::epsilon().sqrt()).max_iterations(COARSE_ITERATIONS);
    let solution = discrete.solve(options).ok()?;
    let mut control = Vec::with_capacity(model.layout.controls());
    for t in time.stage_times() {
        control.extend(solution.control_at(&t.clamp(start.clone(), end.clone())).ok()?);
    }
    Some(control)
}

fn record<T: Real>(
    model: &Model<T>,
    dynamics: &dyn Dynamics<T>,
    at: &Linearised<T>,
) -> Result<Solution<T>> {
    let (layout, own, mut record) = (model.layout, dynamics.dims().1, Record::new(model, at, None));
    for (k, (y, p)) in
        at.state.points.chunks(layout.n).zip(at.adjoint.points.chunks(layout.n)).enumerate()
    {
        record.values.set(State(k), y);
        record.values.set(Adjoint(k), p);
    }
    for k in 0..layout.steps {
        for (name, all) in [
            (StageState as fn(_, _) -> _, &at.state.stages),
            (StageAdjoint, &at.adjoint.stages),
            (StageControl, &at.control),
        ] {
            let length = all.len() / layout.steps;
            record.values.set_stages(k, name, &all[k * length..][..length]);
        }
        record.state_step(k);
        record.adjoint_step(k);
    }
    let slots = at
        .state
        .stages
        .chunks(layout.n)
        .zip(at.control.chunks(layout.m))
        .zip(model.time.stage_times())
        .enumerate();
    record.cost += slots
        .map(|(slot, ((y, u), t))| {
            dynamics.running_cost(&t, y, &u[..own]) * model.time.weight(slot)
        })
        .sum::<T>();
    record.cost += dynamics.terminal_cost(&at.state.points[layout.steps * layout.n..]);
    record.finish(Method::Newton)
}

/// Minimises the Hamiltonian at the grid points, starting from the stage control nearest to each.
fn grid_controls<'p, T: Real>(
    model: &Model<'p, T>,
    dynamics: &'p dyn Dynamics<T>,
    at: &Linearised<T>,
) -> (Vec<T>, Result<()>) {
    let layout = model.layout;
    let nearest = |k: usize| {
        &at.control[(k * layout.stages).min(model.time.slots() - 1) * layout.m..][..layout.m]
    };
    let mut controls: Vec<T> = (0..=layout.steps).flat_map(nearest).cloned().collect();
    let space =
        ControlSpace::new(model, vec![T::one(); layout.steps + 1], model.grid_limits.as_ref());
    let result = Hamiltonian::new(model, &space, dynamics, &at.state.points, &at.adjoint.points)
        .and_then(|mut hamiltonian| {
            let mut minimiser = Minimiser::start(&mut hamiltonian, &space, controls.clone())?;
            minimiser.run(&Options::new().newton_stop()?, &mut |_, _| Ok(()))?;
            controls = minimiser.control;
            Ok(())
        });
    (controls, result)
}
