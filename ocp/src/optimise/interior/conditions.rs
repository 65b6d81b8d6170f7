//! By how much an iterate misses the conditions of optimality, with each variable in its own scale.

use rkopt_core::vector::{add_scaled, larger, zeros};
use rkopt_core::{Real, Result};

use super::merit::{Aim, Target};
use super::{Iterate, Scales, density};
use crate::discrete::{Expansion, Layout, Model, Order, Series};
use crate::linear::{Defects, Form, Quadratic};
use crate::optimise::slacks::{Of, Sides};

/// How far an iterate is from each kind of condition.
pub(super) struct Errors<T> {
    /// The largest relative defect of the scheme or of a constraint.
    pub infeasibility: T,
    /// The largest gradient of the Lagrangian, relative to its terms and to the scale of the cost.
    imbalance: T,
    /// The largest `s z`, relative to the resolved cost.
    gap: T,
    /// The largest `|s z − μ|`, relative to the scale of the cost.
    off_centre: T,
    /// The size of the cost, unless that is mostly constant or has vanished.
    pub resolved_cost: T,
}

pub(super) struct Conditions<'a, T: Real> {
    pub sides: &'a Sides<'a, 'a, T>,
    pub expansion: Expansion<T>,
    /// With the forces of the bounds on the decisions.
    pub defects: Defects<T>,
    pub errors: Errors<T>,
}

impl<'a, T: Real> Conditions<'a, T> {
    pub fn new(sides: &'a Sides<'a, 'a, T>) -> Self {
        let layout = sides.model.layout;
        let [infeasibility, imbalance, gap, off_centre, resolved_cost] = [(); 5].map(|()| T::one());
        Self {
            sides,
            expansion: Expansion::in_steps(sides.model, &(0..layout.steps)),
            defects: Defects::of_control(layout, Series::zeros(0, 0)),
            errors: Errors { infeasibility, imbalance, gap, off_centre, resolved_cost },
        }
    }

    /// The model with its terms at the last iterate.
    pub fn problem(&self) -> Quadratic<'_, 'a, T> {
        Quadratic::of(self.sides.model, Form::Nodal).with_expansion(Some(&self.expansion))
    }

    /// Takes the derivatives, and fails if the model has none there.
    pub fn expand(&mut self, iterate: &Iterate<T>, target: Target) -> Result<()> {
        let model = self.sides.model;
        let Iterate { trajectory, values, .. } = iterate;
        self.expansion.cost_weight = T::int((target == Target::Cost).into());
        self.expansion.update(model, trajectory, &[Order::First, Order::Second], Some(values))?;
        self.defects = Defects::of(&self.problem(), trajectory, values)?;
        Ok(())
    }

    pub fn update(&mut self, iterate: &Iterate<T>, aim: &Aim<T>) -> Result<()> {
        let model = self.sides.model;
        self.expand(iterate, aim.target)?;
        self.sides.add_forces(Of::Decision, &mut self.defects.control, |index, _| {
            iterate.bounds.multipliers[index].clone()
        });
        model.hold(&mut self.defects.control);
        self.measure(iterate, aim);
        if self.error().is_finite() && self.expansion.has_finite_hessians() {
            return Ok(());
        }
        model.require_finite(
            &iterate.values,
            Some(&self.expansion),
            iterate.trajectory.parameters(),
        )
    }

    /// The largest relative defect of any condition.
    pub fn error(&self) -> T {
        let Errors { infeasibility, imbalance, gap, .. } = &self.errors;
        [imbalance, gap].into_iter().cloned().fold(infeasibility.clone(), larger)
    }

    /// The same with `s z = μ` in place of `s z = 0`.
    pub fn distance_from_path(&self) -> T {
        let Errors { infeasibility, imbalance, off_centre, .. } = &self.errors;
        [imbalance, off_centre].into_iter().cloned().fold(infeasibility.clone(), larger)
    }

    /// Must be called when the scales change.
    pub fn measure(&mut self, iterate: &Iterate<T>, aim: &Aim<T>) {
        let scale = &aim.scales.cost;
        let resolved_cost =
            iterate.values.cost().abs().max(T::epsilon().cbrt() * scale).min(scale.clone());
        let mut gap = T::zero();
        let mut off_centre = T::zero();
        let rounding = T::epsilon();
        for (index, side) in self.sides.inequalities() {
            let force = iterate.bounds.multipliers[index].clone() / &side.density;
            // A slack is known only to the rounding of its entry.
            let uncertain = rounding.clone() * &aim.scales.sides[index] * &force;
            let product = force * &iterate.bounds.slacks[index];
            off_centre = larger((product.clone() - &aim.mu).abs() - &uncertain, off_centre);
            gap = larger(product - uncertain, gap);
        }
        self.errors = Errors {
            infeasibility: self.infeasibility(iterate, aim),
            imbalance: self.imbalance(iterate, &aim.scales),
            gap: gap / &resolved_cost,
            off_centre: off_centre / scale,
            resolved_cost,
        };
    }

    pub fn infeasibility(&self, iterate: &Iterate<T>, aim: &Aim<T>) -> T {
        let Scales { rates, variables, sides, .. } = &aim.scales;
        let defects = &iterate.values.defects;
        let shortfalls = aim.shortfalls(self.sides, iterate);
        let of_scheme = defects.vectors().flat_map(|defects| defects.iter().zip(rates));
        let all = of_scheme
            .chain(defects.tail().iter().zip(variables))
            .chain(shortfalls.iter().zip(sides));
        all.map(|(defect, size)| defect.clone().abs() / size).fold(T::zero(), larger)
    }

    fn imbalance(&self, iterate: &Iterate<T>, scales: &Scales<T>) -> T {
        let model @ Model { layout, time, .. } = self.sides.model;
        let Layout { n, m, q, .. } = *layout;
        let Defects { adjoint, jumps, control, .. } = &self.defects;
        let along = &iterate.trajectory;
        let typical: Vec<T> =
            scales.variables.iter().map(|size| scales.cost.clone() / size).collect();
        let of_adjoint = |j: usize, p: &[T]| p[j].clone().abs() * &scales.masses[j] + &typical[j];
        let mut of_bounds = Series::decisions(*layout);
        self.sides.scatter(Of::Decision, &mut of_bounds, |index, _| {
            iterate.bounds.multipliers[index].clone().abs()
        });
        let mut largest = T::zero();
        let mut note =
            |defect: T, terms: T| largest = larger(defect.abs() / terms, largest.clone());
        let mut sizes = zeros(n + m + q);
        for node in layout.nodes() {
            self.expansion.force_sizes(model, along, node, &T::zero(), &mut sizes);
            add_scaled(of_bounds.tail_mut(), time.weight(node), &sizes[n + m..]);
            let is_end = node == layout.end();
            let span = if is_end { T::one() } else { time.grid.tau(node / layout.stages).clone() };
            for (j, defect) in adjoint.at(node).iter().enumerate() {
                note(
                    defect.clone() * &span,
                    of_adjoint(j, along.adjoint.at(node)) + sizes[j].clone() * &span,
                );
            }
            let (first, density) =
                if is_end { (n + m, T::one()) } else { (n, density(model, node)) };
            for (j, (defect, force)) in
                (first..).zip(control.at(node).iter().zip(of_bounds.at(node)))
            {
                note(defect.clone(), typical[j].clone() * &density + force + &sizes[j]);
            }
        }
        for (jump, p) in jumps.vectors().zip(along.adjoint.points.vectors()) {
            (0..n).for_each(|j| note(jump[j].clone() * &scales.masses[j], of_adjoint(j, p)));
        }
        largest
    }
}
