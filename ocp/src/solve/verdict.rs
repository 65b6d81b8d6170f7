//! Whether a result may pass, what its reader should know, and why a solve failed.

use rkopt_core::require::{show, show_rounded};
use rkopt_core::vector::zeros;
use rkopt_core::{Error, Real, Result};
use rkopt_rk::Tableau;

use super::{Options, Solver, memory};
use crate::discrete::{Model, Trajectory};
use crate::problem::{Derivative, Stride, faults};
use crate::solution::Check;
use crate::{Dynamics, Method, Solution};

pub(super) const FINER_SCALAR: &str = "a finer scalar (`--precision dd`, or `Dd`)";

/// Lets no result through that fails the residual check.
pub(super) fn accept<T: Real>(solution: Solution<T>, acceptable: &T) -> Result<Solution<T>> {
    if solution.residual() <= acceptable && solution.cost().is_finite() {
        return Ok(solution);
    }
    Err(Error::NotConverged {
        method: format!("the {} solver", solution.method()),
        iterations: solution.iterations(),
        residual: show_rounded(solution.residual()),
        tolerance: show_rounded(acceptable),
    })
}

/// Warns of what can be solved but is hardly what was meant, and of what rounding leaves uncertain.
pub(super) fn add_warnings<T: Real>(
    model: &Model<T>,
    options: &Options<T>,
    solution: &mut Solution<T>,
) {
    let method = solution.method();
    let mut warnings = if options.is_simulation { on_steps(model) } else { foreseen(model) };
    if options.solver == Solver::Direct && method != Method::Direct {
        warnings.push(format!(
            "the direct solver takes no singular mass, bounds or nonlinear terms, so the {method} solver was used"
        ));
    }
    if solution.is_saddle {
        warnings.push("the solution is a saddle point, not a minimum; give another guess".into());
    }
    if let Some(finding) = solution.check.as_ref().and_then(Check::finding) {
        warnings.push(format!(
            "the grid is too coarse: {finding}. Take more steps, or give an accuracy"
        ));
    }
    warnings.extend(rounding(model, options, solution));
    warnings.extend(beyond_table(model, solution));
    solution.warnings.splice(..0, warnings);
}

fn beyond_table<T: Real>(model: &Model<T>, solution: &Solution<T>) -> Option<String> {
    let program = model.terms.program.as_ref().filter(|program| program.has_tables())?;
    let along = crate::verify::trajectory(model, solution).ok()?;
    program
        .beyond_table(model.slots_of(&along))
        .or_else(|| program.beyond_table(model.end_of(&along)))
}

/// Marks the best result of a solve that has failed.
pub(super) fn unfinished<T: Real>(mut best: Solution<T>, failure: &Error) -> Solution<T> {
    best.add_warning(format!(
        "this is only the best result of a run that has not finished: {failure}"
    ));
    best
}

fn on_steps<T: Real>(model: &Model<T>) -> Vec<String> {
    let mut warnings = on_scheme(&model.time.tableau);
    warnings.extend(instability(model));
    if let Some(algebraic) = &model.algebraic {
        warnings.extend(algebraic.warning.clone());
        let warning = "the scheme is not stiffly accurate, so with algebraic equations it loses order. At the grid points it \
                       misses them, and with index 2 its multipliers and controls may not converge there. Prefer one like radau-iia-3";
        warnings.extend((!algebraic.spills).then(|| warning.into()));
    }
    warnings
}

/// The warnings that are known before a solve.
pub(super) fn foreseen<T: Real>(model: &Model<T>) -> Vec<String> {
    let mut warnings = on_steps(model);
    let problem = model.problem;
    if model.terminal.is_none() && model.tracking.is_none() && !model.is_expanded() {
        warnings.push("the problem has neither a terminal nor a tracking cost".into());
    }
    let ends = [&model.time.grid.points()[0], model.time.grid.end()];
    for state in problem.states.iter().filter(|state| !state.is_algebraic) {
        for (value, time) in [&state.initial, &state.last].into_iter().zip(ends) {
            let Some(value) = value else { continue };
            let [lower, upper] = state.bounds_at(time);
            if lower.is_some_and(|lower| *value < lower)
                || upper.is_some_and(|upper| *value > upper)
            {
                warnings.push(format!(
                    "the given value {} of `{}` lies outside its bounds, which hold only at the stages",
                    show(value),
                    state.name
                ));
            }
        }
    }
    if problem.has_free_time() && problem.holds.iter().any(Option::is_some) {
        warnings.push(
            "the end time is free, so the intervals of a held control stretch with it".into(),
        );
    }
    if problem.model_constraints < problem.model_functions() {
        warnings.push("a constraint function of the model has no bounds, and so no effect; give them with `Problem::model_constraint`".into());
    }
    warnings
}

fn on_scheme<T: Real>(tableau: &Tableau<T>) -> Vec<String> {
    let mut warnings = tableau.notes().to_vec();
    if !tableau.has_positive_weights() {
        let warning = "the scheme has a negative weight, so the discrete cost is indefinite and the \
                       solution is a stationary point, not a minimum";
        warnings.push(warning.into());
    }
    let sum = tableau.b().sum();
    if (sum.clone() - T::one()).abs() > T::epsilon().sqrt() {
        warnings.push(format!(
            "the scheme's weights sum to {}, not 1, so it does not converge",
            show(&sum)
        ));
    }
    warnings
}

/// A warning if the longest step magnifies the modes that A damps most.
fn instability<T: Real>(model: &Model<T>) -> Option<String> {
    let growth = model.time.amplification(&model.typical_rate())?;
    Some(format!(
        "the scheme is unstable at this step size: a step multiplies a stiff mode by {growth:.2e}"
    ))
}

/// A warning if the rounding of A may reach the leading digits of the cost.
fn rounding<T: Real>(
    model: &Model<T>,
    options: &Options<T>,
    solution: &Solution<T>,
) -> Option<String> {
    // A cost that has all but vanished is compared with that of the targets alone.
    let nothing = zeros(model.layout.n);
    let terminal = model.terminal.as_ref().map_or_else(T::zero, |misfit| misfit.cost(&nothing, 0));
    let tracking = model.tracking.as_ref().map_or_else(T::zero, |misfit| {
        misfit.cost(&nothing, model.layout.slots() - 1) * model.time.grid.duration()
    });
    let cost = solution.cost().abs().max((terminal + tracking) * T::epsilon().sqrt());
    let share = solution.cost_rounding.clone() / cost;
    let harmless = T::epsilon().powf(T::ratio(2, 5)).max(options.acceptable());
    (share > harmless && share.is_finite()).then(|| {
        format!(
            "rounding may change the cost by a relative {:.0e}, whatever the residual: the \
             equation's rates reach {:.0e} over the horizon. Use {FINER_SCALAR}",
            share.min(T::one()),
            model.typical_rate() * model.time.grid.duration(),
        )
    })
}

/// Puts the likely cause of a failed iteration, and what to try, before its message.
pub(super) fn explain<T: Real>(model: &Model<T>, options: &Options<T>, failure: Error) -> Error {
    if model.problem.is_described() {
        return failure;
    }
    let Error::NotConverged { method, iterations, residual, tolerance } = failure else {
        return failure;
    };
    let reached = T::parse(&residual).ok().filter(T::is_finite);
    let is_cut_short = options.max_iterations.is_some_and(|limit| iterations >= limit);
    let is_short_of_memory = model.storage.checkpoints.is_some()
        || model.storage.limit.is_some() && !memory::affords_trajectory(model, options);
    let cause = match (instability(model), reached) {
        (Some(instability), _) => {
            format!("{instability} (take an implicit scheme or shorter steps)")
        }
        _ if is_cut_short => "the limit on the iterations was reached (raise it)".into(),
        _ if !model.levels().is_empty() => format!(
            "{} is known only up to a constant, so its equations must have sources that add up to 0, and the cost must not see \
             that constant (or else fix one of its values)",
            model.name_of(model.levels()[0].unknowns[0])
        ),
        _ if is_short_of_memory => {
            "the limit on the memory allows only a less robust method (allow more, or loosen the tolerance)".into()
        }
        (_, None) => "the values overflowed (check the signs and the units, or shorten the horizon)".into(),
        (_, Some(reached)) if reached <= rounding_of_steps(model) => {
            format!("rounding limits this problem (loosen the tolerance, or use {FINER_SCALAR})")
        }
        (_, Some(reached)) if reached <= T::epsilon().cbrt() => {
            format!("the iteration stalled near the solution (loosen the tolerance, or use {FINER_SCALAR})")
        }
        _ if model.terms.has_slope => "the iteration found no way on from its start (guess the states, \
             shorten the steps or widen the bounds)"
            .into(),
        _ => format!(
            "the problem is too ill-conditioned (raise the control's weight, widen its bounds, or use {FINER_SCALAR})"
        ),
    };
    Error::NotConverged {
        method: format!("{cause}, and {method}"),
        iterations,
        residual,
        tolerance,
    }
}

/// The residual that the rounding of all steps can leave by itself.
fn rounding_of_steps<T: Real>(model: &Model<T>) -> T {
    T::epsilon()
        * (T::count(model.layout.slots()) + model.typical_rate() * model.time.grid.duration())
}

/// Gives a failure of Newton's method a better cause, if its last iterate shows one. `obstacle` is
/// why the state of the last control does not survive.
pub(super) fn diagnose<T: Real>(
    model: &Model<T>,
    last: &Trajectory<T>,
    failure: Error,
    obstacle: Option<Error>,
) -> Error {
    let (Error::NotConverged { iterations, residual, .. }
    | Error::LineSearchFailed { iterations, residual, .. }) = &failure
    else {
        return failure;
    };
    let fault = model
        .problem
        .dynamics
        .iter()
        .find_map(|dynamics| wrong_derivative(model, &**dynamics, last));
    let cause = match (fault, &failure) {
        (Some(fault), _) => fault,
        (None, Error::LineSearchFailed { .. }) if obstacle.is_some() => {
            return obstacle.unwrap_or(failure);
        }
        _ => return failure,
    };
    Error::LineSearchFailed {
        iterations: *iterations,
        residual: residual.clone(),
        obstacle: Some(cause.into()),
    }
}

/// A first derivative that is wrong both early and late in a trajectory, and with both strides. One
/// finding alone may be a kink, or a difference quotient that is too coarse.
fn wrong_derivative<T: Real>(
    model: &Model<T>,
    dynamics: &dyn Dynamics<T>,
    along: &Trajectory<T>,
) -> Option<Error> {
    // The test looks at single entries, on which the parts of a distributed model would disagree.
    if model.parts.is_distributed() || model.storage.checkpoints.is_some() {
        return None;
    }
    let faults_at = |slot: usize, stride| {
        let u = &along.control.at(slot)[..dynamics.dims().1];
        faults(dynamics, &model.time.times[slot], along.state.stages.at(slot), u, stride).ok()
    };
    let slots = model.layout.slots();
    let early = faults_at(slots / 3, Stride::Uniform)?;
    let fault = faults_at(2 * slots / 3, Stride::Relative)?.into_iter().find(|fault| {
        !matches!(fault.derivative, Derivative::Hessian | Derivative::TerminalHessian)
            && early.iter().any(|other| other.derivative == fault.derivative)
    })?;
    // Those who name the unknowns, as meshes and files do, have derivatives that are right.
    Some(Error::unsupported(match &model.problem.naming {
        Some(_) => {
            "the nonlinear terms have a kink or a jump along the path. Round it off, as with \
                    sqrt(x^2 + d^2) for abs(x), or with tanh for a comparison"
                .into()
        }
        None => format!(
            "the model's {fault}; correct it with `check_derivatives`, or smooth the model if it has a kink"
        ),
    }))
}
