//! What the interior point method minimises, and how good an iterate is by that.

use rkopt_core::Real;

use super::iterate::is_function;
use super::{Iterate, Scales};
use crate::discrete::Model;
use crate::optimise::slacks::{Side, Sides};

/// While feasibility is restored, a defect of the scheme costs so much more than a violation.
const DEFECT_PRICE: i64 = 100;

/// What a run of steps minimises.
#[derive(Clone)]
pub(super) struct Aim<T> {
    pub target: Target,
    pub mu: T,
    pub scales: Scales<T>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Target {
    Cost,
    /// The squares of the defects, and of all violations but those of the decisions.
    Feasibility,
}

/// How good an iterate is, in numbers without units.
#[derive(Clone)]
pub(super) struct Standing<T> {
    pub violation: T,
    /// What is minimised, with the barrier.
    pub merit: T,
    /// Half the squares that [`Target::Feasibility`] minimises.
    pub squares: T,
}

impl<T: Real> Aim<T> {
    pub fn relative_barrier(&self) -> T {
        self.mu.clone() / &self.scales.cost
    }

    /// `margin − slack`. The equations can leave a constraint function without an interior, so it is
    /// loosened by an amount that vanishes with μ.
    pub fn shortfalls(&self, sides: &Sides<T>, iterate: &Iterate<T>) -> Vec<T> {
        let loosening = self.relative_barrier().min(T::epsilon().sqrt());
        let mut shortfalls =
            rkopt_core::vector::difference(&iterate.margins, &iterate.bounds.slacks);
        for (index, _) in sides.inequalities().filter(|(_, side)| is_function(sides, side)) {
            shortfalls[index].add_product(&loosening, &self.scales.sides[index]);
        }
        shortfalls
    }

    /// The price `½ weight r²` of a side's shortfall r, per unit of time.
    #[inline]
    pub fn weight(&self, index: usize, side: &Side<T>) -> T {
        let size = &self.scales.sides[index];
        side.density.clone() * &self.scales.cost / size / size
    }

    /// The slack that minimises `½ weight (margin − s)² − μ log s`.
    pub fn smoothed(&self, index: usize, side: &Side<T>, margin: T) -> T {
        let half = margin / T::int(2);
        let product = side.density.clone() * &self.mu / self.weight(index, side);
        let root = (half.clone() * &half + &product).sqrt();
        if half > T::zero() { half + root } else { product / (root - half) }
    }

    /// The price of the defect of each state, while feasibility is restored.
    pub fn defect_weights(&self, model: &Model<T>) -> Vec<T> {
        let weight = |rate: &T| T::int(DEFECT_PRICE) / &model.terms.clock.duration / rate / rate;
        self.scales
            .rates
            .iter()
            .filter(|_| self.target == Target::Feasibility)
            .map(weight)
            .collect()
    }

    pub fn standing(&self, sides: &Sides<T>, iterate: &Iterate<T>) -> Standing<T> {
        let Model { time, terms, .. } = sides.model;
        let defects = &iterate.values.defects;
        let mut violation = T::zero();
        let mut squares = T::zero();
        for (defects, weight) in defects.vectors().zip(&time.weights) {
            let share = &(weight.clone() / &terms.clock.duration);
            for (defect, rate) in defects.iter().zip(&self.scales.rates) {
                let defect = defect.clone() / rate;
                squares += defect.clone() * &defect * share;
                violation += defect.abs() * share;
            }
        }
        squares *= T::int(DEFECT_PRICE);
        violation += defects
            .tail()
            .iter()
            .zip(&self.scales.variables)
            .map(|(defect, size)| defect.clone().abs() / size)
            .sum::<T>();
        let mut logarithms = T::zero();
        for (index, (side, shortfall)) in
            sides.list.iter().zip(self.shortfalls(sides, iterate)).enumerate()
        {
            let (share, size) = (&sides.share(side), &self.scales.sides[index]);
            let shortfall = shortfall / size;
            squares += shortfall.clone() * &shortfall * share;
            violation += shortfall.abs() * share;
            if !side.is_equation() {
                logarithms += (iterate.bounds.slacks[index].clone() / size).ln() * share;
            }
        }
        squares /= T::int(2);
        let objective =
            if self.target == Target::Cost { iterate.values.cost() } else { squares.clone() };
        Standing {
            violation,
            merit: (objective - logarithms * &self.mu) / &self.scales.cost,
            squares,
        }
    }
}
