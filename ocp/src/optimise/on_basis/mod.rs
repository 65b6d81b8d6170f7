//! The interior point method for a large problem with few controls and parameters.
//!
//! What so few inputs can change in the state lies nearly in a small basis V. So a round solves the
//! [`projection`] of the problem around the iterate: the small model for `y + V x` and `p + V ξ`, with
//! only those rows of each slot that are *watched*. One pair of sweeps then corrects the state and the
//! adjoint beyond the basis. A fixed point solves the whole problem, whatever the basis is worth: a poor
//! one costs rounds, and then grows by the correction.

mod lifted;
mod projection;
mod stored;

use rkopt_core::matrix::{self, Columns};
use rkopt_core::vector::{larger, max_norm, noise, relative};
use rkopt_core::{Real, Result};

use super::interior::improve;
use super::{Counter, Goal, Start, correct};
use crate::discrete::{Expansion, Kind, Model, Order, Series, Trajectory};
use crate::linear::{Basis, Form, Quadratic, Sweeps, inputs};
use projection::Projection;

/// At each slot, so many of a constraint's rows are taken in at a time.
const NEW_ROWS: usize = 4;
/// A round should lower the correction by this factor, and a solve within it the violation.
const GAIN: i64 = 100;

pub(crate) struct OnBasis<'a, 'p, T: Real> {
    pub model: &'a Model<'p, T>,
    sweeps: &'a mut Sweeps<'p, T>,
    pub basis: Basis<T>,
    /// The number of vectors that it starts with and grows by, and the most that it may have.
    sizes: [usize; 2],
    /// That of the first solve.
    start: Start,
    watched: Vec<Vec<usize>>,
    pub iterate: Trajectory<T>,
    /// The typical cost of the small model.
    pub cost: T,
    /// The relative size of the last round's correction.
    correction: Option<T>,
}

impl<'a, 'p, T: Real> OnBasis<'a, 'p, T> {
    /// A shifted plan goes on with the `earlier` basis of the same model, if there is one.
    pub fn new(
        model: &'a Model<'p, T>,
        sweeps: &'a mut Sweeps<'p, T>,
        mut iterate: Trajectory<T>,
        start: Start,
        sizes: [usize; 2],
        earlier: Option<Basis<T>>,
    ) -> Result<Self> {
        let is_shifted = start == Start::Shifted;
        let multipliers = iterate
            .multipliers
            .take()
            .filter(|_| is_shifted)
            .unwrap_or_else(|| model.constraints.zeros());
        iterate.multipliers = Some(multipliers.clone());
        correct(model, sweeps, &mut iterate, false)?;
        let basis = match earlier.filter(|_| is_shifted) {
            Some(basis) => basis,
            None => first_basis(model, &iterate, sizes[0])?,
        };

        // The first rows are those of small constraints, and the states that each input moves most and least.
        let mut first: Vec<usize> = Vec::new();
        for group in model.constraints.groups.iter().filter(|group| group.nodes.start == 0) {
            let responses =
                Columns::from(&basis.vectors).iter().take(model.layout.m + model.layout.q);
            match group.kind {
                Kind::States => first.extend(responses.flat_map(extremes)),
                _ => first.extend(group.rows.clone().take(NEW_ROWS)),
            }
        }
        let of_slot = |pushes: &[T]| {
            let mut rows = [first.clone(), pushed(pushes)].concat();
            rows.sort_unstable();
            rows.dedup();
            rows
        };
        Ok(Self {
            model,
            sweeps,
            basis,
            sizes,
            start: if start == Start::Simulated { Start::Plain } else { start },
            watched: multipliers.vectors().map(of_slot).collect(),
            iterate,
            cost: T::zero(),
            correction: None,
        })
    }

    /// Returns the relative size of the correction, or `None` if the basis does not serve the problem.
    pub fn round(&mut self, counter: &mut Counter<T>) -> Result<Option<T>> {
        if self.basis.len() == 0 {
            return Ok(None);
        }
        let goal = counter.goal.clone();
        let solved = self.solve_on_basis(&goal, counter);
        counter.goal = goal;
        solved?;
        let (step, _) = correct(self.model, self.sweeps, &mut self.iterate, false)?;
        let Self { model, iterate, .. } = self;
        let correction = relative(max_norm(&step.state.stages), max_norm(&iterate.state.stages));
        counter.announce(&correction, Some(&iterate.saved()))?;
        let last = self.correction.replace(correction.clone()).unwrap_or_else(|| T::ratio(1, GAIN));
        if correction.clone() * T::int(GAIN) > last && correction > counter.goal.tolerance {
            let [growth, largest] = self.sizes;
            if self.basis.len() >= largest && correction.clone() * T::int(2) > last {
                return Ok(None);
            }
            let slots = model.layout.slots();
            let mixtures = matrix::product(
                Columns::new(&step.state.stages, slots),
                Columns::new(&noise(slots * growth, 11), growth),
            );
            let vectors = Columns::from(&mixtures).iter().map(<[T]>::to_vec).collect();
            self.basis = self.basis.extended(model, vectors, largest)?;
        }
        Ok(Some(correction))
    }

    /// Solves the small model as accurately as the next correction is expected to leave it, and ever
    /// more accurately on the way there, as the watched rows become the right ones.
    fn solve_on_basis(&mut self, goal: &Goal<T>, counter: &mut Counter<T>) -> Result<()> {
        let projection = Projection::around(self.model, &self.basis, &self.iterate);
        let expected = self
            .correction
            .clone()
            .map_or(T::epsilon().cbrt(), |last| last.powi(2).min(T::ratio(1, GAIN * GAIN)));
        let target = expected.max(goal.tolerance.clone());
        let mut distance = self.correction.clone().map(|last| last.max(target.clone()));
        let mut tolerance = if distance.is_some() { target.clone() } else { target.clone().sqrt() };
        let mut multipliers =
            self.iterate.multipliers.clone().unwrap_or_else(|| self.model.constraints.zeros());
        let mut small = projection.start.clone();
        loop {
            counter.goal = Goal {
                acceptable: tolerance.clone().max(goal.acceptable.clone()),
                tolerance: tolerance.clone(),
                ..goal.clone()
            };
            let problem = projection.problem(&self.watched)?;
            let model = projection.model(&problem, &self.watched)?;
            small.multipliers = Some(projection.of_watched(&model, &self.watched, &multipliers));
            let ending = improve(&model, small, distance.as_ref().ok_or(self.start), counter);
            self.cost = ending.outcome?.typical.cost;
            small = ending.trajectory.expect("a solution has its trajectory");
            let own = small.multipliers.as_ref().expect("a solution has its multipliers");
            projection.places(&self.watched).for_each(|(node, row, whole)| {
                multipliers.at_mut(node)[whole].assign(&own.at(node)[row])
            });
            drop(model);
            let violation = watch(self.model, &projection.rows(&small), &target, &mut self.watched);
            if violation.is_zero() && tolerance <= target {
                break;
            }
            distance = Some(larger(violation.clone(), tolerance.clone()));
            tolerance = (violation / T::int(GAIN)).min(tolerance).max(target.clone());
        }
        self.iterate = Trajectory { multipliers: Some(multipliers), ..projection.lifted(&small) };
        Ok(())
    }
}

/// What the inputs bring about along an iterate.
fn first_basis<T: Real>(
    model: &Model<T>,
    iterate: &Trajectory<T>,
    size: usize,
) -> Result<Basis<T>> {
    let clock = &model.terms.clock;
    let stretch = clock.horizon(iterate.parameters()) / &clock.duration;
    let mut expansion = Expansion::in_steps(model, &(0..model.layout.steps));
    expansion.update(model, iterate, &[Order::First], None)?;
    let loads = inputs(&Quadratic::of(model, Form::Nodal).with_expansion(Some(&expansion)));
    Basis::of_loads(model, &(stretch * model.time.grid.longest()), loads, size)
}

/// The rows that have a force.
fn pushed<T: Real>(forces: &[T]) -> Vec<usize> {
    (0..forces.len()).filter(|&row| !forces[row].is_zero()).collect()
}

/// Gives `solve` the problem of a step from a solution, on a basis. The rows that have a `stiffness` are those that count.
pub(crate) fn projected<T: Real, V>(
    problem: &Quadratic<T>,
    basis: &Basis<T>,
    along: Option<&Trajectory<T>>,
    solve: impl FnOnce(&Quadratic<T>) -> Result<V>,
) -> Result<V> {
    let Quadratic { model, active, .. } = *problem;
    let Some(along) = along else {
        let linear = projection::whole_linear_part(model, basis)?;
        let small = Model::new(&linear, model.time.tableau.clone(), &model.time.grid)?;
        return solve(&Quadratic { active, ..Quadratic::of(&small, Form::Nodal) });
    };
    let stiffness = problem.stiffness.cloned().unwrap_or_else(|| model.constraints.zeros());
    let watched: Vec<_> = stiffness.vectors().map(pushed).collect();
    let projection = Projection::around(model, basis, along);
    let stated = projection.problem(&watched)?;
    let small = projection.model(&stated, &watched)?;
    let multipliers =
        along.multipliers.as_ref().map(|all| projection.of_watched(&small, &watched, all));
    let expansion =
        Expansion::along(&small, &Trajectory { multipliers, ..projection.start.clone() })?;
    let stiffness = Some(&projection.of_watched(&small, &watched, &stiffness));
    solve(
        &Quadratic { active, stiffness, ..Quadratic::of(&small, Form::Nodal) }
            .with_expansion(Some(&expansion)),
    )
}

fn extremes<T: Real>(vector: &[T]) -> [usize; 2] {
    let furthest = |is_beyond: fn(&T, &T) -> bool| {
        (0..vector.len())
            .fold(0, |best, next| if is_beyond(&vector[next], &vector[best]) { next } else { best })
    };
    [furthest(T::lt), furthest(T::gt)]
}

/// Watches the worst of the other rows that are violated by more than a relative `tolerance`, and
/// returns the largest such violation.
fn watch<T: Real>(
    model: &Model<T>,
    rows: &Series<T>,
    tolerance: &T,
    watched: &mut [Vec<usize>],
) -> T {
    let mut largest = T::zero();
    for group in model.constraints.groups.iter().filter(|group| group.nodes.start == 0) {
        let size =
            rows.vectors().map(|rows| max_norm(&rows[group.rows.clone()])).fold(T::zero(), larger);
        let negligible = size.clone() * tolerance;
        for (slot, watched) in watched.iter_mut().enumerate() {
            let values = rows.at(slot);
            let excess =
                |row: usize| (model.constraints.limits.excess(slot, row, &values[row]).abs(), row);
            let mut violated: Vec<_> = group
                .rows
                .clone()
                .map(excess)
                .filter(|(excess, row)| *excess > negligible && !watched.contains(row))
                .collect();
            for _ in 0..NEW_ROWS.min(violated.len()) {
                let worst = (0..violated.len()).fold(0, |worst, next| {
                    if violated[next].0 > violated[worst].0 { next } else { worst }
                });
                let (excess, row) = violated.swap_remove(worst);
                largest = larger((excess / &size).min(T::one()), largest);
                watched.push(row);
            }
        }
    }
    largest
}
