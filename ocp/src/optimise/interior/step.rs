//! Newton's step for the conditions of optimality.
//!
//! A side with the shortfall r has the equations
//!
//! ```text
//! Δmargin − Δs + δ Δz = −r,      z Δs + s Δz = μ − s z,
//! ```
//!
//! which leave the term `½ Δmargin² / (δ + s/z)` in the cost of the step. So equations and
//! inequalities are alike to the Riccati recursion. The small δ keeps that term finite, also where
//! constraints repeat each other. It acts on the change of z alone, and so moves no solution.

use rkopt_core::vector::zeros;
use rkopt_core::{Error, Real, Result};

use super::Iterate;
use super::conditions::Conditions;
use super::merit::{Aim, Target};
use super::scales::OUTGROWN;
use crate::discrete::{Series, Trajectory};
use crate::linear::{Exact, Quadratic};
use crate::optimise::slacks::{Of, Side, Sides, Slacks};

/// The first damping, as a fraction of the cost's scale.
const FIRST_DAMPING: i64 = 10_000;
/// A damping that does not suffice grows by this factor. One that did shrinks by the second.
const GROWTH: i64 = 8;
const DECAY: i64 = 3;
/// A step keeps at least this fraction of each slack, or less as μ falls.
const KEPT: i64 = 100;

pub(super) struct Step<T> {
    pub change: Trajectory<T>,
    /// The changes of the margins to first order, and those of the slacks and the multipliers.
    pub margins: Vec<T>,
    pub bounds: Slacks<T>,
    /// The longest parts that keep the slacks, and the multipliers, positive.
    pub length: T,
    pub dual_length: T,
}

/// What the primal equations lack.
pub(super) struct Lack<T> {
    pub defects: Series<T>,
    pub shortfalls: Vec<T>,
}

pub(super) struct Stepper<'a, T: Real> {
    sides: &'a Sides<'a, 'a, T>,
    exact: Exact<T>,
    /// `1 / (δ + s/z)` for each side, and its sums for the decisions and the rows.
    stiffness: Vec<T>,
    sums: [Series<T>; 2],
    /// The multiple of the scaled identity that the Hessian has gained, once there is a factorisation.
    pub damping: Option<T>,
    /// The last damping that convexity has asked for.
    last_needed: Option<T>,
    /// The least damping, which keeps steps short where they have failed.
    least: T,
}

impl<'a, T: Real> Stepper<'a, T> {
    pub fn new(sides: &'a Sides<'a, 'a, T>, aim: &Aim<T>) -> Result<Self> {
        let model = sides.model;
        Ok(Self {
            sides,
            exact: Exact::new(model, &aim.defect_weights(model))?,
            stiffness: zeros(sides.list.len()),
            sums: [Series::decisions(model.layout), model.constraints.zeros()],
            damping: None,
            last_needed: None,
            least: if aim.target == Target::Cost { T::zero() } else { T::ratio(1, FIRST_DAMPING) },
        })
    }

    /// The step with the least damping that makes its problem convex. `None` if none does.
    pub fn step(
        &mut self,
        conditions: &Conditions<T>,
        iterate: &Iterate<T>,
        aim: &Aim<T>,
    ) -> Result<Option<Step<T>>> {
        let is_convex = self.prepare(self.least.clone(), conditions, iterate, aim)?;
        Ok(is_convex.then(|| self.step_for(self.lack(iterate, aim), conditions, iterate, aim)))
    }

    fn lack(&self, iterate: &Iterate<T>, aim: &Aim<T>) -> Lack<T> {
        Lack {
            defects: iterate.values.defects.clone(),
            shortfalls: aim.shortfalls(self.sides, iterate),
        }
    }

    /// Whether the last factors leave an equation far from holding, even to first order. The iterate is
    /// then a singular point, as is a straight chain that must be longer.
    pub fn is_stuck(&self, conditions: &Conditions<T>, iterate: &Iterate<T>, aim: &Aim<T>) -> bool {
        if !self.exact.is_factorised() || !self.sides.list.iter().any(Side::is_equation) {
            return false;
        }
        let step = self.step_for(self.lack(iterate, aim), conditions, iterate, aim);
        let left = |index: usize| {
            (step.margins[index].clone() + &iterate.margins[index]).abs() / &aim.scales.sides[index]
        };
        let mut equations =
            (0..self.sides.list.len()).filter(|&index| self.sides.list[index].is_equation());
        equations.any(|index| left(index) > T::ratio(1, KEPT))
    }

    /// A short step that ignores the defects. Its multipliers are a least-squares estimate.
    pub fn balancing_step(
        &mut self,
        conditions: &Conditions<T>,
        iterate: &Iterate<T>,
        aim: &Aim<T>,
    ) -> Result<Option<Step<T>>> {
        let mut lack = Lack {
            defects: iterate.values.defects.clone(),
            shortfalls: zeros(self.sides.list.len()),
        };
        lack.defects.fill(T::zero());
        let is_convex = self.prepare(T::one(), conditions, iterate, aim)?;
        self.last_needed = None;
        Ok(is_convex.then(|| self.step_for(lack, conditions, iterate, aim)))
    }

    /// Factorises with the `least` damping, or with as much as makes the problem convex.
    fn prepare(
        &mut self,
        least: T,
        conditions: &Conditions<T>,
        iterate: &Iterate<T>,
        aim: &Aim<T>,
    ) -> Result<bool> {
        let model = self.sides.model;
        self.linearise(conditions, iterate, aim).map_err(|k| {
            let time = model
                .terms
                .clock
                .time(&model.time.grid.points()[k], iterate.trajectory.parameters());
            let time = rkopt_core::require::show(&time);
            Error::Singular {
                name: format!("the stage equation at t = {time}, whose step may be too long,"),
            }
        })?;
        let first = self
            .last_needed
            .clone()
            .map_or(T::ratio(1, FIRST_DAMPING), |last| last / T::int(DECAY));
        let mut damping = least;
        while !self.factorise(damping.clone(), conditions, aim) {
            damping = (damping * T::int(GROWTH)).max(first.clone());
            if damping > T::epsilon().powi(-2) {
                return Ok(false);
            }
            self.last_needed = Some(damping.clone());
        }
        Ok(true)
    }

    /// Whether the problem of a step needs more damping than rounding explains.
    pub fn is_at_saddle(
        &mut self,
        conditions: &Conditions<T>,
        iterate: &Iterate<T>,
        aim: &Aim<T>,
    ) -> bool {
        let harmless = T::ratio(10, FIRST_DAMPING);
        let was_convex = self.damping.as_ref().is_some_and(|damping| *damping <= harmless);
        !was_convex
            && self.linearise(conditions, iterate, aim).is_ok()
            && !self.factorise(harmless, conditions, aim)
    }

    /// Damps the next steps more. Returns false if that has been tried enough.
    pub fn shorten_steps(&mut self) -> bool {
        let last = self.damping.clone().unwrap_or_else(T::zero);
        self.least = (last * T::int(GROWTH).powi(2)).max(T::epsilon().sqrt());
        self.least < T::int(FIRST_DAMPING)
    }

    /// After a long step the next may be damped less.
    pub fn note_length(&mut self, length: &T) {
        if *length > T::ratio(1, 2) {
            self.least /= T::int(GROWTH);
        }
    }

    fn factorise(&mut self, damping: T, conditions: &Conditions<T>, aim: &Aim<T>) -> bool {
        let diagonal: Vec<T> = aim
            .scales
            .variables
            .iter()
            .map(|size| damping.clone() * &aim.scales.cost / size / size)
            .collect();
        self.damping = Some(damping);
        self.exact.factorise(&with_sides(conditions, &self.sums), &diagonal)
    }

    /// Takes the Jacobians, and the stiffness of each side.
    fn linearise(
        &mut self,
        conditions: &Conditions<T>,
        iterate: &Iterate<T>,
        aim: &Aim<T>,
    ) -> Result<(), usize> {
        let Slacks { slacks, multipliers } = &iterate.bounds;
        let has_control = rows_with_controls(conditions);
        let small = T::epsilon().cbrt().powi(2);
        for (index, side) in self.sides.list.iter().enumerate() {
            // This is δ without its units. The recursion loses digits like `ε/δ`, and the rows converge like δ.
            // The term of a bound on a decision lies on the diagonal, where no size does harm. The force of a
            // row on states alone may gather at one stage, so it must not be softer where the step is short.
            let softness = match (side.of, side.is_equation()) {
                (Of::Decision, false) => T::zero(),
                (Of::Row, _) if aim.target == Target::Feasibility => T::one(),
                (Of::Row, false) if side.pick(&has_control).is_zero() => {
                    small.clone() * self.sides.share(side)
                }
                _ => small.clone(),
            };
            let delta = softness / aim.weight(index, side);
            let last = &mut self.stiffness[index];
            if !side.is_equation() {
                *last = (slacks[index].clone() / &multipliers[index] + delta).recip();
            } else if aim.target == Target::Feasibility || !is_about_one(delta.clone() * &*last) {
                // Otherwise the last δ serves, and with it perhaps the last factors.
                *last = delta.recip();
            }
        }
        for (of, sums) in [Of::Decision, Of::Row].into_iter().zip(&mut self.sums) {
            sums.fill(T::zero());
            self.sides.scatter(of, sums, |index, _| self.stiffness[index].clone());
        }
        self.exact.linearise(&with_sides(conditions, &self.sums))
    }

    /// The step that makes up for this lack, with the factors of the last [`step`](Self::step).
    pub fn step_for(
        &self,
        lack: Lack<T>,
        conditions: &Conditions<T>,
        iterate: &Iterate<T>,
        aim: &Aim<T>,
    ) -> Step<T> {
        let sides = self.sides;
        let model = sides.model;
        let now = &iterate.bounds;
        let mut defects = conditions.defects.clone();
        defects.state = lack.defects;
        // A defect that has a price should become the one that its adjoint stands for.
        let prices = aim.defect_weights(model);
        for ((defect, adjoint), price) in defects
            .state
            .iter_mut()
            .zip(&*iterate.trajectory.adjoint.stages)
            .zip(prices.iter().cycle())
        {
            *defect += adjoint.clone() / price;
        }
        // Until the margins are known, these are the changes that the slacks and the margins would like.
        let mut slacks = zeros::<T>(sides.list.len());
        let mut multipliers = lack.shortfalls;
        for (index, (side, wanted)) in sides.list.iter().zip(&mut multipliers).enumerate() {
            if !side.is_equation() {
                slacks[index] =
                    side.density.clone() * &aim.mu / &now.multipliers[index] - &now.slacks[index];
            }
            *wanted = slacks[index].clone() - &*wanted;
            if aim.target == Target::Feasibility && side.of == Of::Row {
                *wanted -= now.multipliers[index].clone() / aim.weight(index, side);
            }
        }
        let force = |index: usize, _: &_| multipliers[index].clone() * &self.stiffness[index];
        let mut on_rows = model.constraints.zeros();
        sides.add_forces(Of::Decision, &mut defects.control, force);
        sides.add_forces(Of::Row, &mut on_rows, force);
        defects.add_row_forces(model, &conditions.expansion, &on_rows);

        let change = self.exact.solve(&with_sides(conditions, &self.sums), &defects);
        let changes: [&Series<T>; 2] =
            [&change.control, &conditions.expansion.row_changes(model, &change)];
        let margins: Vec<T> = sides
            .list
            .iter()
            .map(|side| side.inwards(side.pick(changes[side.of as usize]).clone()))
            .collect();
        for (index, side) in sides.list.iter().enumerate() {
            multipliers[index] -= &margins[index];
            multipliers[index] *= &self.stiffness[index];
            if !side.is_equation() {
                slacks[index].sub_product(
                    &(now.slacks[index].clone() / &now.multipliers[index]),
                    &multipliers[index],
                );
            }
        }
        let reach =
            T::one() - aim.relative_barrier().min(T::ratio(1, KEPT)).max(T::epsilon().sqrt());
        let length = sides.longest(&reach, |index, _| slacks[index].clone() / &now.slacks[index]);
        let dual_length =
            sides.longest(&reach, |index, _| multipliers[index].clone() / &now.multipliers[index]);
        Step { change, margins, bounds: Slacks { slacks, multipliers }, length, dual_length }
    }
}

fn with_sides<'c, 'a, T: Real>(
    conditions: &'c Conditions<'a, T>,
    [decisions, rows]: &'c [Series<T>; 2],
) -> Quadratic<'c, 'a, T> {
    let diagonal = conditions.sides.model.limits.as_ref().map(|_| decisions);
    Quadratic { diagonal, stiffness: Some(rows), ..conditions.problem() }
}

/// It is 1 for the rows that depend on a control which is not held.
fn rows_with_controls<T: Real>(conditions: &Conditions<T>) -> Series<T> {
    let model = conditions.sides.model;
    let mut marks = model.constraints.zeros();
    for slot in (0..model.layout.slots()).filter(|_| model.constraints.paths > 0) {
        let is_free = |j: usize| {
            j.checked_sub(model.layout.n).and_then(|j| model.holds.is_held.get(j)) == Some(&false)
        };
        for (function, ..) in conditions
            .expansion
            .functions(slot)
            .iter()
            .filter(|&(i, j, _)| i < model.constraints.paths && is_free(j))
        {
            marks.at_mut(slot)[model.constraints.states + function].set_one();
        }
    }
    marks
}

fn is_about_one<T: Real>(ratio: T) -> bool {
    (T::ratio(1, OUTGROWN)..T::int(OUTGROWN)).contains(&ratio)
}
