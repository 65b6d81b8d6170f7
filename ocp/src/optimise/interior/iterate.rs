//! A trajectory with its values, and with the slacks and the multipliers of all sides.

use rkopt_core::Real;
use rkopt_core::vector::add_scaled;

use super::Scales;
use super::merit::Aim;
use super::step::Step;
use crate::discrete::{Evaluation, Series, Trajectory};
use crate::optimise::slacks::{Of, Side, Sides, Slacks};

/// A slack starts at this fraction of its scale or more, unless it is that of a bound that holds.
const FIRST_SLACK: i64 = 100;
/// An estimate of an adjoint may be this many times its scale.
const PLAUSIBLE_ADJOINT: i64 = 1000;
/// A multiplier stays within `2^CENTRAL_BITS` of its value on the path.
const CENTRAL_BITS: i32 = 33;

#[derive(Clone)]
pub(super) struct Iterate<T> {
    pub trajectory: Trajectory<T>,
    pub values: Evaluation<T>,
    pub bounds: Slacks<T>,
    /// How far the entry of each side is from its bound.
    pub margins: Vec<T>,
}

impl<T: Real> Iterate<T> {
    /// It has no slacks yet.
    pub fn at(sides: &Sides<T>, trajectory: Trajectory<T>) -> Self {
        let values = Evaluation::of(sides.model, &trajectory);
        let bounded: [&Series<T>; 2] = [&trajectory.control, &values.rows];
        let margins =
            sides.list.iter().map(|side| sides.margin(side, bounded[side.of as usize])).collect();
        Self {
            trajectory,
            values,
            margins,
            bounds: Slacks { slacks: Vec::new(), multipliers: Vec::new() },
        }
    }

    /// Gives it its first slacks.
    pub fn started(self, sides: &Sides<T>, aim: &Aim<T>) -> Self {
        let slack = |((side, margin), size): ((&Side<T>, &T), &T)| match () {
            () if side.is_equation() => T::zero(),
            () if !is_function(sides, side) && *margin > T::zero() => margin.clone(),
            () => margin.clone().max(size.clone() / T::int(FIRST_SLACK)),
        };
        let slacks =
            sides.list.iter().zip(&self.margins).zip(&aim.scales.sides).map(slack).collect();
        self.on_path(sides, slacks, aim)
    }

    /// Without adjoints, and with `s z = μ`.
    pub fn on_path(self, sides: &Sides<T>, slacks: Vec<T>, aim: &Aim<T>) -> Self {
        let Trajectory { state, control, .. } = self.trajectory;
        let trajectory = Trajectory::without_adjoint(sides.model.layout, state, control);
        Self { trajectory, ..self }.with_bounds(sides, sides.centred(slacks, &aim.mu))
    }

    pub fn with_bounds(mut self, sides: &Sides<T>, bounds: Slacks<T>) -> Self {
        let mut multipliers = sides.model.constraints.zeros();
        sides.add_forces(Of::Row, &mut multipliers, |index, _| bounds.multipliers[index].clone());
        self.trajectory.multipliers = Some(multipliers);
        Self { bounds, ..self }
    }

    /// Takes the changes of the equations' multipliers from a step, unless they are implausibly large.
    pub fn take_multipliers(&mut self, sides: &Sides<T>, step: Step<T>, aim: &Aim<T>) {
        let Scales { cost, variables, masses, .. } = &aim.scales;
        let limit = cost.clone() * T::int(PLAUSIBLE_ADJOINT);
        let sizes = variables.iter().zip(masses).map(|(size, mass)| size.clone() * mass).cycle();
        if !step
            .change
            .adjoint
            .points
            .iter()
            .zip(sizes)
            .all(|(adjoint, size)| adjoint.clone().abs() * size <= limit)
        {
            return;
        }
        self.trajectory.adjoint = step.change.adjoint;
        self.trajectory.jumps = step.change.jumps;
        let mut bounds = self.bounds.clone();
        for index in (0..sides.list.len()).filter(|&index| sides.list[index].is_equation()) {
            bounds.multipliers[index] += &step.bounds.multipliers[index];
        }
        *self = self.clone().with_bounds(sides, bounds);
    }

    /// The iterate after a part of a step. The multipliers of the inequalities have their own length.
    pub fn moved(&self, sides: &Sides<T>, step: &Step<T>, length: &T, aim: &Aim<T>) -> Self {
        let mut trajectory = self.trajectory.clone();
        trajectory.advance(length, &step.change);
        let next = Self::at(sides, trajectory);
        let Slacks { mut slacks, mut multipliers } = self.bounds.clone();
        add_scaled(&mut slacks, length, &step.bounds.slacks);
        let spread = T::int(2).powi(CENTRAL_BITS);
        let resolution = T::epsilon().sqrt();
        for (index, (side, multiplier)) in sides.list.iter().zip(&mut multipliers).enumerate() {
            if side.is_equation() {
                multiplier.add_product(length, &step.bounds.multipliers[index]);
                continue;
            }
            // A larger slack lowers both the violation and the barrier.
            if next.margins[index].clone() - &slacks[index]
                > resolution.clone() * &aim.scales.sides[index]
            {
                slacks[index].assign(&next.margins[index]);
            }
            multiplier.add_product(&step.dual_length, &step.bounds.multipliers[index]);
            let central = side.density.clone() * &aim.mu / &slacks[index];
            *multiplier = multiplier.clone().min(central.clone() * &spread).max(central / &spread);
        }
        next.with_bounds(sides, Slacks { slacks, multipliers })
    }
}

/// Whether a side bounds more than a variable.
#[inline]
pub(super) fn is_function<T: Real>(sides: &Sides<T>, side: &Side<T>) -> bool {
    side.of == Of::Row && side.entry() >= sides.model.constraints.states
}
