//! Initial values that satisfy the algebraic equations.
//!
//! Steps of the implicit Euler method settle them, and are so short that little else moves. With index 2 the first has an
//! impulse that projects the state. The line through the next two then leads back to the start.

use rkopt_core::require::{show, show_rounded};
use rkopt_core::vector::{
    add, add_scaled, copy, difference, max_norm, noise, pieces_mut, subtract, zeros,
};
use rkopt_core::{Error, Real, Result, Transpose};
use rkopt_rk::{RadauIIA, Scheme};

use crate::discrete::{Images, Map, Model, Series};
use crate::optimise::Guess;
use crate::problem::{Derivatives, SHORTEST_STEP, Wanted};
use crate::step::{Pencil, Step, StepValues, Stepper, simulate_steps};
use crate::{Block, Solution, TimeGrid};

const STEPS: usize = 3;
/// A step has an impulse if it moves `M y` this many times as far as the next.
const IMPULSE: i64 = 4;

/// Replaces the initial value of a model by a consistent one, under the guesses of the controls and the parameters.
pub(super) fn settle_start<T: Real>(model: &mut Model<T>) -> Result<()> {
    if model.algebraic.is_none() {
        return Ok(());
    }
    let mut decisions = Guess::stated(model, &[]).control;
    model.admit(&mut decisions);
    let mut start = Start::new(model, decisions.at(0), decisions.tail())?;
    start.require_low_index()?;
    let settled = start.settled()?;
    add(&mut model.initial, &settled.change);
    let warning = start.warning(settled);
    model.algebraic.iter_mut().for_each(|own| own.warning.clone_from(&warning));
    Ok(())
}

/// Lets the algebraic part of a solution's first state follow its own control and parameters. No cost depends on that.
pub(super) fn settle_solution<T: Real>(model: &Model<T>, solution: &mut Solution<T>) -> Result<()> {
    let Some(algebraic) = model.algebraic.as_ref().filter(|_| model.layout.decisions() > 0) else {
        return Ok(());
    };
    let Ok(control) = solution.control(0) else { return Ok(()) };
    let mut start = Start::new(model, &control, &solution.constrained.q)?;
    let mut change = start.settled()?.change;
    for k in 0..=solution.steps() {
        let mut state = solution.values.get(Block::State(k)).to_vec();
        add(&mut state, &change);
        solution.values.set(Block::State(k), &state);
        if algebraic.memory.clone().abs() <= T::epsilon().sqrt() {
            break;
        }
        rkopt_core::vector::scale(&mut change, &algebraic.memory);
    }
    Ok(())
}

struct Start<'p, T: Real> {
    /// On a grid that begins with the short steps.
    model: Model<'p, T>,
    stepper: Stepper<'p, T>,
    decisions: Series<T>,
    stated: Vec<T>,
}

struct Settled<T> {
    /// What makes the stated value consistent.
    change: Vec<T>,
    has_impulse: bool,
    /// How far the state moves in a short step anyway.
    drift: T,
}

impl<'p, T: Real> Start<'p, T> {
    fn new(whole: &Model<'p, T>, control: &[T], q: &[T]) -> Result<Self> {
        let grid = &whole.time.grid;
        let first = &grid.points()[0];
        let short = (T::epsilon().sqrt() * grid.tau(0))
            .max(first.clone().abs() * T::epsilon() * T::int(SHORTEST_STEP));
        let points = (0..=STEPS).map(|k| short.clone() * T::count(k) + first);
        let mut sizes = vec![short.clone(); STEPS];
        sizes.extend((0..grid.steps()).map(|k| grid.tau(k).clone()));
        let grid = TimeGrid::with_sizes(
            points.chain(grid.points()[1..].iter().cloned()).collect(),
            &sizes,
        )?
        .in_phases_of(grid);
        let mut model = Model::new(whole.problem, RadauIIA(1).tableau()?, &grid)?;
        model.initial.clone_from(&whole.initial);

        let mut decisions = Series::decisions(model.layout);
        pieces_mut(&mut decisions[..STEPS * control.len()], STEPS)
            .for_each(|own| copy(own, control));
        copy(decisions.tail_mut(), q);
        let mut stepper = Stepper::new(Pencil::Plain(model.operator), &model.time)?;
        stepper.stretch(&model, &model.terms.clock.stretch(q))?;
        Ok(Self { stated: model.first_state(q), model, stepper, decisions })
    }

    /// Up to index 2 a short step projects `M y`. Beyond, the first magnifies it, and the second takes that back.
    fn require_low_index(&mut self) -> Result<()> {
        let Self { model, stepper, decisions, stated } = self;
        let mut derivatives =
            Derivatives::new(model.terms.shape, usize::from(model.terms.has_slope));
        if model.terms.has_slope {
            let at = model.nodes(0..1, [stated, decisions.at(0), decisions.tail()]);
            model.terms.differentiate(
                at,
                Wanted { first: true, weights: None },
                &mut derivatives,
            )?;
            derivatives.slopes.iter_mut().for_each(|jacobian| jacobian.keep_finite());
        }
        let accuracy = T::epsilon().sqrt();
        let step = Step::new(model, 0, Transpose::No, &derivatives.slopes, &accuracy);
        let mut value = noise(stated.len(), 1);
        let mut sizes = vec![model.norm(&model.apply(Map::M, &value))];
        for _ in 0..2 {
            let mut values = StepValues { value, ..StepValues::new(model.layout) };
            stepper.take(step, &mut values).map_err(|error| singular(model, error))?;
            value = values.value;
            sizes.push(model.norm(&model.apply(Map::M, &value)));
        }
        stepper.forget(0);
        if sizes[1] <= sizes[0].clone().max(sizes[2].clone()) * T::int(IMPULSE) {
            return Ok(());
        }
        Err(Error::unsupported(
            "the algebraic equations have an index above 2. State a constraint by its derivative in time, such as one on \
             positions by one on velocities",
        ))
    }

    fn settled(&mut self) -> Result<Settled<T>> {
        let Self { model, stepper, decisions, stated } = self;
        // With index 2 a short step magnifies the rounding. The later steps go on where this ends.
        let tolerance = T::epsilon().cbrt();
        let path = simulate_steps(model, stepper, decisions, &tolerance, 0..STEPS, stated).map_err(|error| match error {
            Error::StageNotConverged { .. } | Error::BlowUp { .. } => Error::unsupported(format!(
                "the algebraic equations have no solution near their guesses at t = {}. Give other guesses, of the controls too",
                show(&model.time.grid.points()[0])
            )),
            error => singular(model, error),
        })?;
        let points = &path.points;
        let [first, second] = [0, 1]
            .map(|k| model.norm(&model.apply(Map::M, &difference(points.at(k + 1), points.at(k)))));
        let rounding = model.norm(&model.apply(Map::M, stated)) * T::epsilon().cbrt().powi(2);
        let has_impulse = first > second * T::int(IMPULSE) + rounding;

        let backwards = difference(points.at(2), points.at(3));
        let mut change = difference(points.at(2), stated);
        add_scaled(&mut change, &T::int(2), &backwards);
        // Stiff modes have moved a little, which is no part of the change.
        let slight = max_norm(points.at(2)) * &tolerance;
        let mut of_masses = change.clone();
        model.clear_massless(&mut of_masses);
        of_masses
            .iter_mut()
            .filter(|own| has_impulse || (*own).clone().abs() > slight)
            .for_each(T::set_zero);
        subtract(&mut change, &of_masses);
        Ok(Settled { change, has_impulse, drift: max_norm(&backwards) })
    }

    /// A guess is no statement, and neither is a multiplier that no algebraic equation contains, such as a pressure.
    fn warning(&self, Settled { mut change, has_impulse, drift }: Settled<T>) -> Option<String> {
        let Self { model, decisions, stated, .. } = self;
        let mut defect = zeros(stated.len());
        model.forcing(model.nodes(0..1, [stated, decisions.at(0), decisions.tail()]), &mut defect);
        let size = max_norm(&defect) + max_norm(stated) * &model.profile.stiffness_norm;
        subtract(&mut defect, &model.apply(Map::A, stated));
        let guessed = model.problem.single_states().chain(
            (0..model.problem.states.len()).filter(|&i| model.problem.states[i].is_algebraic),
        );
        guessed.for_each(|i| defect[i].set_zero());
        let is_violated = model
            .massless()
            .iter()
            .any(|&i| defect[i].clone().abs() > size.clone() * T::epsilon().cbrt());
        if has_impulse || !is_violated {
            model.clear_massless(&mut change);
        }
        let largest = max_norm(&change);
        let entry = change.iter().position(|own| own.clone().abs() == largest)?;
        (largest > max_norm(stated) * T::epsilon().cbrt() + drift).then(|| {
            format!(
                "the initial value does not satisfy the algebraic equations, and was made consistent. The largest change is {}, in {}",
                show_rounded(&change[entry]),
                model.name_of(entry)
            )
        })
    }
}

fn singular<T: Real>(model: &Model<T>, error: Error) -> Error {
    let Error::Singular { .. } = error else { return error };
    let advice = if model.terms.has_slope {
        " near their guesses. Check them, or give other guesses"
    } else {
        ""
    };
    Error::unsupported(format!(
        "the pencil M + z A is singular: the equations do not determine all algebraic unknowns{advice}"
    ))
}
