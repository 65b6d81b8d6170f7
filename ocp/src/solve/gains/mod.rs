//! The feedback along an optimum.
//!
//! To first order, the optimum answers a change of the state as the linear-quadratic problem of a Newton step does, with the
//! active constraints as equations. The Riccati recursion solves that for all states at once: on all unknowns, or with few
//! controls on a basis of what those can change. The [`law`] of the control turns its result into the gains.

mod law;

use rkopt_core::vector::{copy, difference, larger, max_norm, one_if_zero, relative, scale};
use rkopt_core::{Error, Real, Result};

use super::verdict::FINER_SCALAR;
use super::{Discretisation, Options};
use crate::discrete::{Expansion, Layout, Model, Series, Trajectory};
use crate::linear::{Exact, Form, Quadratic, has_few_inputs, responses};
use crate::optimise::projected;
use crate::{Block, Bound, Solution, verify};
use law::Law;

/// Fails unless a model can have gains, and has the memory for them.
pub(super) fn require<T: Real>(model: &Model<T>, options: &Options<T>) -> Result<()> {
    let Layout { steps, n, m, .. } = model.layout;
    if model.parts.is_distributed() {
        return Err(Error::unsupported("a distributed problem cannot have gains"));
    }
    if m == 0 || options.is_simulation {
        return Err(Error::unsupported("gains need a solve of a problem with a control"));
    }
    if !model.time.tableau.has_positive_weights() {
        return Err(Error::unsupported("gains need a scheme with positive weights"));
    }
    let recursion = if has_few_inputs(model) { 0 } else { Exact::scalars(model, 0) };
    let what = format!("the gains of {} × {m} × {n} numbers", steps + 1);
    // Active constraints take a second run, which measures the rounding.
    let runs = if model.constraints.is_empty() { 1 } else { 2 };
    model.require_memory(
        &what,
        (runs * (steps + 1)).saturating_mul(m * n).saturating_add(recursion),
        options.memory,
    )
}

impl<T: Real> Discretisation<'_, T> {
    #[inline(never)]
    pub(super) fn add_gains(
        &mut self,
        solution: &mut Solution<T>,
        options: &mut Options<T>,
    ) -> Result<()> {
        self.model.terms.smooth(solution.widths.clone());
        let result = self.gains(solution, options);
        self.model.terms.smooth(Vec::new());
        let (gains, warnings) = result?;
        solution.gains = gains;
        solution.warnings.extend(warnings);
        Ok(())
    }

    fn gains(&mut self, solution: &Solution<T>, options: &mut Options<T>) -> Result<law::Gains<T>> {
        let model = &self.model;
        if !model.is_linear_quadratic() && !solution.has_stage_states() {
            return Err(Error::unsupported(
                "gains need the whole trajectory, for which the memory is too small",
            ));
        }
        let along = model.is_expanded().then(|| trajectory(model, solution)).transpose()?;
        let expansion = along.as_ref().map(|along| Expansion::along(model, along)).transpose()?;
        let active = active_set(model, solution)?;
        let stiffness = along.as_ref().and_then(|along| stiffness(model, solution, along));
        let plain = Quadratic { active: active.as_ref(), ..Quadratic::of(model, Form::Nodal) }
            .with_expansion(expansion.as_ref());
        let problem = Quadratic { stiffness: stiffness.as_ref(), ..plain.clone() };
        let basis = match has_few_inputs(model) {
            true => {
                let solver = Self::solver(model, &mut self.solver)?;
                solver.forget_terms();
                let plain = Quadratic { form: solver.strategy.form, ..plain };
                Some(responses(
                    &plain,
                    stiffness.as_ref(),
                    (solver, &mut self.shifts),
                    &options.acceptable_for(model),
                    options,
                )?)
            }
            false => None,
        };
        let law = Law::new(&problem, solution, along.as_ref(), basis.as_ref());
        let solve =
            |small: &Quadratic<T>| law.gains(small, &factorised(small, solution, along.as_ref())?);
        let gains_of = |problem: &Quadratic<T>| match &basis {
            Some(basis) => projected(problem, basis, along.as_ref(), solve),
            None => solve(problem),
        };
        let (gains, mut warnings) = gains_of(&problem)?;
        // Stiff rows cost digits. Slightly stiffer ones round differently, and so show how many.
        if let Some(mut stiffer) = stiffness.clone() {
            scale(&mut stiffer, &(T::one() + T::epsilon().sqrt()));
            let (again, _) = gains_of(&Quadratic { stiffness: Some(&stiffer), ..problem.clone() })?;
            warnings.extend(rounding_warning(&gains, &again));
        }
        Ok((gains, warnings))
    }
}

/// There is one if two runs share less than a quarter of the digits.
fn rounding_warning<T: Real>(gains: &[Vec<Vec<T>>], again: &[Vec<Vec<T>>]) -> Option<String> {
    let rows = || gains.iter().flatten();
    let size = rows().map(|row| max_norm(row)).fold(T::zero(), larger);
    let changes =
        rows().zip(again.iter().flatten()).map(|(row, other)| max_norm(&difference(row, other)));
    let change = relative(changes.fold(T::zero(), larger), size);
    (change > T::epsilon().sqrt().sqrt()).then(|| {
        format!("beside the active constraints, rounding changes the gains by a relative {change:.0e}. Use {FINER_SCALAR}")
    })
}

/// That of a solution, with its adjoint and its multipliers but without drives.
fn trajectory<T: Real>(model: &Model<T>, solution: &Solution<T>) -> Result<Trajectory<T>> {
    let layout = model.layout;
    let Trajectory { state, control, .. } = verify::trajectory(model, solution)?;
    let mut along = Trajectory::without_adjoint(layout, state, control);
    for k in 0..=layout.steps {
        copy(along.adjoint.points.at_mut(k), &solution.block(Block::Adjoint(k))?);
    }
    for slot in 0..layout.slots() {
        copy(
            along.adjoint.stages.at_mut(slot),
            &solution.block(Block::StageAdjoint(slot / layout.stages, slot % layout.stages))?,
        );
    }
    along.multipliers = Some(solution.multipliers_for(model, along.parameters(), |slot| slot));
    Ok(along)
}

/// The decisions that cannot follow a change of the state, if there are any. A free initial value is among them.
fn active_set<T: Real>(
    model: &Model<T>,
    solution: &Solution<T>,
) -> Result<Option<Series<Option<Bound>>>> {
    let layout = model.layout;
    let mut sides = vec![None; layout.decisions()];
    if let Some(limits) = &model.limits {
        for slot in 0..layout.slots() {
            let own = solution.active_set(slot / layout.stages, slot % layout.stages)?;
            for (j, side) in own.into_iter().enumerate() {
                sides[slot * layout.m + j] =
                    side.or(limits.is_fixed(slot, j).then_some(Bound::Lower));
            }
        }
        for (j, value) in solution.constrained.q.iter().enumerate() {
            sides[layout.controls() + j] = limits.touched(layout.end(), j, value);
        }
    }
    sides[layout.decisions() - model.problem.free_states.len()..].fill(Some(Bound::Lower));
    Ok(sides.iter().any(Option::is_some).then(|| Series::from_decisions(layout, sides)))
}

/// Makes each active row as stiff as rounding allows: the recursion loses the digits that the rows gain.
fn stiffness<T: Real>(
    model: &Model<T>,
    solution: &Solution<T>,
    along: &Trajectory<T>,
) -> Option<Series<T>> {
    let (constraints, multipliers) = (&model.constraints, along.multipliers.as_ref()?);
    let mut stiffness = constraints.zeros();
    for (group, (size, _)) in constraints.groups.iter().zip(&solution.constrained.groups) {
        let size = one_if_zero(size.clone());
        let own = cost_scale(solution) / size.powi(2) / T::epsilon().sqrt();
        for (node, row) in group.places() {
            if !multipliers.at(node)[row].is_zero() || constraints.limits.is_fixed(node, row) {
                stiffness.at_mut(node)[row] = own.clone() / model.time.weight(node);
            }
        }
    }
    stiffness.iter().any(|own| !own.is_zero()).then_some(stiffness)
}

fn cost_scale<T: Real>(solution: &Solution<T>) -> T {
    one_if_zero(verify::cost_scale(solution))
}

/// A decision that has no effect at all, as a thrust's angle while the engine is off, gets a slight price.
fn factorised<T: Real>(
    problem: &Quadratic<T>,
    solution: &Solution<T>,
    along: Option<&Trajectory<T>>,
) -> Result<Exact<T>> {
    let model = problem.model;
    let mut exact = Exact::new(model, &[])?;
    let slight = || {
        let Layout { m, q, .. } = model.layout;
        let mut sizes = along.map_or(Vec::new(), |along| {
            crate::discrete::magnitudes(
                Layout { n: along.state.points.width(), ..model.layout },
                along,
            )
        });
        let price = |size: T| {
            cost_scale(solution) * T::epsilon().sqrt()
                / if size.is_zero() { T::one() } else { size.powi(2) }
        };
        let of_decisions =
            sizes.split_off(sizes.len().saturating_sub(m + q)).into_iter().map(price);
        std::iter::repeat_n(T::zero(), model.layout.n).chain(of_decisions).collect::<Vec<_>>()
    };
    match exact.linearise(problem).is_ok()
        && (exact.factorise(problem, &[]) || exact.factorise(problem, &slight()))
    {
        true => Ok(exact),
        false => Err(Error::unsupported(
            "the solution is no strict minimum, and so has no gains. A small price on the controls may make it one",
        )),
    }
}
