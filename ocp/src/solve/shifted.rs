//! The first iterate that the rest of an earlier plan gives.

use rkopt_core::quadrature::LagrangeBasis;
use rkopt_core::vector::{add_scaled, copy};
use rkopt_core::{Real, Result, Transpose, require};

use crate::discrete::{Layout, Model, Series, StagePolynomial, Trajectory};
use crate::optimise::path_through;
use crate::step::{Stepper, simulate_steps};
use crate::{Block, Solution, WarmStart};

/// `None` if the plan lacks its stages, or has other stand-ins for the corners of its expressions.
pub(super) fn trajectory<'p, T: Real>(
    model: &Model<'p, T>,
    stepper: &mut Stepper<'p, T>,
    WarmStart { plan, passed }: &WarmStart<T>,
) -> Result<Option<Trajectory<T>>> {
    let layout = model.layout;
    let Some(plan) = plan.as_deref().filter(|plan| plan.has_stage_states()) else {
        return Ok(None);
    };
    let Layout { n, m, q, .. } = plan.values.layout;
    model.parts.agree(require::size("the number of states of the earlier plan", n, layout.n))?;
    if model.terms.program.is_some() && (m, q) != (layout.m, layout.q) {
        return Ok(None);
    }
    model.parts.agree(require::size("the number of controls of the earlier plan", m, layout.m))?;
    require::size("the number of parameters of the earlier plan", q, layout.q)?;

    let clock = &model.terms.clock;
    let mut control = Series::decisions(layout);
    copy(control.tail_mut(), &plan.constrained.q);
    clock.let_pass(passed, &plan.times()[0], control.tail_mut());
    let q = control.tail().to_vec();
    let reader = Reader::new(plan, passed.clone() + &plan.times()[0] - &clock.start);
    let [of_points, of_slots] = [model.time.grid.points(), &model.time.times].map(|times| {
        times.iter().map(|time| reader.locate(&clock.time(time, &q))).collect::<Vec<_>>()
    });
    let sources: Vec<_> = of_slots.iter().map(|place| reader.nearest_stage(place)).collect();
    for (slot, &(k, i)) in sources.iter().enumerate() {
        copy(control.at_mut(slot), plan.values.get(Block::StageControl(k, i)));
    }
    let [state, adjoint] = [Transpose::No, Transpose::Yes].map(|side| {
        let read =
            |places: &[Place<T>]| places.iter().flat_map(|place| reader.at(side, place)).collect();
        (
            Series::from_points(layout, read(&of_points)),
            Series::from_stages(layout, read(&of_slots)),
        )
    });
    crate::optimise::Guess::start_at(model, state.0.at(0), &mut control);
    model.admit(&mut control);

    let mut along = Trajectory::without_adjoint(
        layout,
        path_through(model, state.0, Transpose::No, Some(&state.1), false),
        control,
    );
    along.adjoint = path_through(model, adjoint.0, Transpose::Yes, Some(&adjoint.1), false);
    let source = |slot: usize| sources[slot].0 * plan.stages() + sources[slot].1;
    along.multipliers =
        (!model.constraints.is_empty()).then(|| plan.multipliers_for(model, &q, source));
    // Beyond the plan the state follows its last control. If it does not survive that, it stays where it was.
    if let Some(k) =
        of_points.iter().position(|place| reader.is_last(place)).filter(|&k| k < layout.steps)
    {
        stepper.stretch(model, &clock.stretch(&q))?;
        let (steps, start) = (k..layout.steps, along.state.points.at(k));
        if let Ok(later) = simulate_steps(
            model,
            stepper,
            &along.control,
            &T::epsilon().sqrt().sqrt(),
            steps,
            start,
        ) {
            along.state.take_over(&later);
        }
    }
    Ok(Some(along))
}

/// A step of the plan, and a fraction of it.
type Place<T> = (usize, T);

/// Reads a plan by the polynomials of its steps.
struct Reader<'a, T> {
    plan: &'a Solution<T>,
    /// What takes a new time to one of the plan.
    offset: T,
    /// The stages within a step, and the basis for both ends and those.
    inner: Vec<usize>,
    basis: LagrangeBasis<T>,
}

impl<'a, T: Real> Reader<'a, T> {
    fn new(plan: &'a Solution<T>, offset: T) -> Self {
        let mut inner = StagePolynomial::distinct(&plan.nodes);
        inner.retain(|&i| plan.nodes[i] > T::zero() && plan.nodes[i] < T::one());
        let nodes =
            [T::zero(), T::one()].into_iter().chain(inner.iter().map(|&i| plan.nodes[i].clone()));
        Self { basis: LagrangeBasis::new(&nodes.collect::<Vec<_>>()), plan, offset, inner }
    }

    /// A step includes its end, and all that rounding has moved beyond that.
    fn locate(&self, time: &T) -> Place<T> {
        let times = self.plan.times();
        let time = time.clone() + &self.offset;
        let slack = self.plan.grid().duration() * T::epsilon().sqrt();
        let k = times[1..self.plan.steps()].partition_point(|end| slack.clone() + end < time);
        let fraction = (time - &times[k]) / (times[k + 1].clone() - &times[k]);
        (k, if fraction.is_finite() { fraction.clamp(T::zero(), T::one()) } else { T::one() })
    }

    fn is_last(&self, (k, fraction): &Place<T>) -> bool {
        k + 1 == self.plan.steps() && T::one() - fraction <= T::epsilon().sqrt()
    }

    fn nearest_stage(&self, (k, fraction): &Place<T>) -> (usize, usize) {
        let distance = |i: usize| (self.plan.nodes[i].clone() - fraction).abs();
        (
            *k,
            (1..self.plan.stages())
                .fold(0, |best, next| if distance(next) < distance(best) { next } else { best }),
        )
    }

    /// The state or the adjoint.
    fn at(&self, side: Transpose, (k, fraction): &Place<T>) -> Vec<T> {
        let is_state = side == Transpose::No;
        let ends = [*k, k + 1].map(if is_state { Block::State } else { Block::Adjoint });
        let stages = self
            .inner
            .iter()
            .map(|&i| if is_state { Block::StageState(*k, i) } else { Block::StageAdjoint(*k, i) });
        let mut sum = vec![T::zero(); self.plan.values.layout.n];
        for (block, weight) in ends.into_iter().chain(stages).zip(self.basis.values(fraction)) {
            add_scaled(&mut sum, &weight, self.plan.values.get(block));
        }
        sum
    }
}
