//! How large the defects of Newton's iterate are beside the terms of their equations.
//!
//! Norms alone would overlook a component whose units make it small. So each defect is also weighted
//! entry by entry with the unknown that is dual to it, which gives a change of the cost in any units.

use rkopt_core::vector::{dot, larger, max_norm, noise, relative, zeros};
use rkopt_core::{Real, Result};

use crate::discrete::{Evaluation, Images, Map, Model, Order, Path, Series, Trajectory};
use crate::linear::{Defects, Form, Quadratic};

pub(super) struct Residuals<T> {
    pub defects: Defects<T>,
    /// What the cost would gain if the equations and the active rows held, to first order.
    pub cost_correction: T,
    /// The relative defect of the state equation.
    pub infeasibility: T,
    /// The relative defect of the state and the adjoint equation.
    equations: T,
    /// The size of the terms of the control law, and of the law of each parameter.
    pub force: T,
    pub parameter_forces: Vec<T>,
    /// What the defects of the adjoint change in the cost to first order, if the state moved by its
    /// own size, and the same for the terms of all equations.
    adjoint_effect: T,
    total_effect: T,
}

/// The defects of one equation over time, and its largest terms.
struct Balance<T> {
    /// Their weighted sum, since the solution integrates them.
    defect: T,
    terms: T,
    /// The defects and the right-hand sides, weighted with the dual unknown.
    defect_effect: T,
    total_effect: T,
}

impl<T: Real> Balance<T> {
    /// `more_terms` are those of a slot that may have cancelled in its right-hand side.
    fn of(
        model: &Model<T>,
        defects: &Series<T>,
        [own, dual]: [&Path<T>; 2],
        more_terms: impl Fn(usize) -> T,
    ) -> Self {
        let inertia = inertia(model);
        let [mut defect, mut terms, mut defect_effect, mut total_effect] =
            [(); 4].map(|()| T::zero());
        for (slot, weight) in model.time.weights.iter().enumerate() {
            let size = model.norm(defects.at(slot));
            defect.add_product(&size, &weight.abs());
            let of_slot =
                size + model.norm(own.drive.at(slot)) + model.norm(own.stages.at(slot)) * &inertia;
            terms = larger(of_slot + more_terms(slot), terms);
            defect_effect += effect(dual.stages.at(slot), defects.at(slot)) * weight.abs();
            total_effect += effect(dual.stages.at(slot), own.drive.at(slot)) * weight.abs();
        }
        Self {
            defect: defect / model.time.grid.duration(),
            terms,
            total_effect: total_effect + &defect_effect,
            defect_effect,
        }
    }

    /// The adjoint should have its value at the end, and no jumps.
    fn of_ends(problem: &Quadratic<T>, defects: &Defects<T>, iterate: &Trajectory<T>) -> Self {
        let model = problem.model;
        let (end, mass) = (model.layout.end(), &model.profile.mass_norm);
        let lack = model.norm(defects.adjoint.tail()) / mass;
        let sizes = iterate.adjoint.points.vectors().map(|p| model.norm(p));
        let defect_effect = effect(iterate.state.at(end), defects.adjoint.tail());
        Self {
            defect: defects.jumps.vectors().map(|jump| model.norm(jump)).sum::<T>() + &lack,
            terms: sizes.fold(cost_terms(problem, iterate, end) / mass + lack, larger),
            total_effect: effect(
                iterate.state.at(end),
                &model.apply(Map::M, iterate.adjoint.at(end)),
            ) + &defect_effect,
            defect_effect,
        }
    }

    fn error(&self) -> T {
        relative(self.defect.clone(), self.terms.clone())
    }
}

/// `Σ |xᵢ yᵢ|`
pub(super) fn effect<T: Real>(x: &[T], y: &[T]) -> T {
    x.iter().zip(y).map(|(x, y)| (x.clone() * y).abs()).sum()
}

/// The size of `M y'` for a y that changes by itself within the horizon, over that of y.
fn inertia<T: Real>(model: &Model<T>) -> T {
    model.profile.mass_norm.clone() / model.time.grid.duration()
}

/// The size that the cost's gradient by the state would have if state and target did not cancel in it.
fn cost_terms<T: Real>(problem: &Quadratic<T>, iterate: &Trajectory<T>, node: usize) -> T {
    let model = problem.model;
    let expansion = problem.expansion_at(node, Order::First);
    let of_terms = expansion
        .map_or_else(T::zero, |expansion| model.norm(&expansion.gradient(node)[..model.layout.n]));
    let Some(misfit) = model.misfit_at(node) else { return of_terms };
    let mut shortfall = zeros(misfit.dim());
    let mut load = zeros(model.layout.n);
    misfit.shortfall(iterate.state.at(node), Some(node), &mut shortfall);
    misfit.load(&shortfall, &mut load);
    let [shortfall, target] =
        [&shortfall, misfit.target.at(node)].map(|outputs| model.norm(outputs));
    relative(model.norm(&load), shortfall.clone()) * (target * &misfit.weight + shortfall)
        + of_terms
}

impl<T: Real> Residuals<T> {
    /// `problem` has the model's own ν and the expansion along the iterate.
    pub fn of(
        problem: &Quadratic<T>,
        iterate: &Trajectory<T>,
        values: &Evaluation<T>,
    ) -> Result<Self> {
        let model = problem.model;
        let Trajectory { state, adjoint, .. } = iterate;
        let mut defects = Defects::of(problem, iterate, values)?;
        let of_state = Balance::of(model, &defects.state, [state, adjoint], |_| T::zero());
        let of_adjoint = Balance::of(model, &defects.adjoint, [adjoint, state], |slot| {
            cost_terms(problem, iterate, slot)
        });
        let of_ends = Balance::of_ends(problem, &defects, iterate);
        let at_start =
            relative(model.norm(defects.state.tail()), model.parts.max_norm(&state.points))
                .min(T::one());

        // Where state and target cancel, the adjoint is known only to their rounding.
        let uncancelled = of_adjoint.terms.clone() / inertia(model) + &of_ends.terms;
        let force = control_terms(
            problem,
            iterate,
            &(uncancelled.clone() * T::epsilon().sqrt()),
            &defects.control,
        )?;
        let of_entry = uncancelled / T::count(model.layout.n).sqrt();
        let expansion = problem.expansion_at(0, Order::First);
        let mut parameter_forces = expansion
            .map_or(Vec::new(), |expansion| expansion.parameter_sizes(model, iterate, &of_entry));
        model.parameters.by_group(&mut parameter_forces, max_norm);
        model.hold(&mut defects.control);

        let balances = [&of_state, &of_adjoint, &of_ends];
        let total_effect =
            model.parts.sum(balances.iter().map(|balance| balance.total_effect.clone()).sum());
        let state_effect =
            relative(model.parts.sum(of_state.defect_effect.clone()), total_effect.clone());
        Ok(Self {
            cost_correction: cost_correction(model, iterate, values),
            infeasibility: larger(of_state.error(), at_start.clone()),
            equations: balances
                .map(Balance::error)
                .into_iter()
                .fold(larger(state_effect.min(T::one()), at_start), larger),
            adjoint_effect: model
                .parts
                .sum(of_adjoint.defect_effect.clone() + &of_ends.defect_effect),
            defects,
            force,
            parameter_forces,
            total_effect,
        })
    }

    /// Those of a control whose state and adjoint are exact, which leaves only the gradient.
    pub fn of_gradient(model: &Model<T>, gradient: Series<T>, force: T, cost: &T) -> Self {
        Self {
            defects: Defects::of_control(model.layout, gradient),
            cost_correction: T::zero(),
            infeasibility: T::zero(),
            equations: T::zero(),
            force,
            parameter_forces: Vec::new(),
            adjoint_effect: T::zero(),
            total_effect: cost.abs(),
        }
    }

    /// The largest relative defect, with that of the decisions as it now stands.
    pub fn error(&self, model: &Model<T>, form: Form, control: &Series<T>) -> T {
        let mut largest = T::zero();
        let mut control_effect = T::zero();
        for ((defect, u), weight) in
            self.defects.control.vectors().zip(control.vectors()).zip(&model.time.weights)
        {
            largest = larger(model.norm(defect), largest);
            let of_slot = match form {
                Form::Nodal => effect(u, defect),
                Form::Riesz => effect(&model.apply(Map::R, u), defect),
            };
            control_effect.add_product(&of_slot, weight);
        }
        // The cost is stationary, so a wrong gradient changes it only to second order.
        let gradient_effect = relative(
            model.parts.sum(control_effect) + &self.adjoint_effect,
            self.total_effect.clone(),
        );
        let laws = self.defects.control.tail().iter().zip(&self.parameter_forces);
        let of_parameters =
            laws.map(|(defect, force)| relative(defect.clone().abs(), force.clone()).min(T::one()));
        let others = [relative(largest, self.force.clone()), gradient_effect.powi(2).min(T::one())];
        of_parameters.chain(others).fold(self.equations.clone(), larger)
    }
}

/// The Lagrangian less the cost.
fn cost_correction<T: Real>(
    model: &Model<T>,
    iterate: &Trajectory<T>,
    values: &Evaluation<T>,
) -> T {
    let at_node = |node: usize| {
        let p = model.adjoint_at(node, iterate);
        let mut sum = -dot(&values.defects.at(node)[..p.len()], &p);
        let multipliers = iterate.multipliers.iter().flat_map(|all| all.at(node)).enumerate();
        for (row, multiplier) in multipliers.filter(|(_, multiplier)| !multiplier.is_zero()) {
            sum.add_product(
                multiplier,
                &model
                    .constraints
                    .limits
                    .against(node, row, &values.rows.at(node)[row], multiplier)
                    .1,
            );
        }
        sum * model.time.weight(node)
    };
    model.parts.sum(model.layout.nodes().map(at_node).sum())
}

/// The size of the terms of the control law at the iterate's slots. In that, the adjoint counts at no less
/// than `least_adjoint`.
pub(super) fn control_terms<T: Real>(
    problem: &Quadratic<T>,
    iterate: &Trajectory<T>,
    least_adjoint: &T,
    defects: &Series<T>,
) -> Result<T> {
    let model = problem.model;
    let (layout, slots) = (model.layout, iterate.control.indices());
    let probe = noise(layout.n, 4);
    let mut image = zeros(layout.m);
    problem.gradient(slots.start, &zeros(layout.m), &probe, &mut image)?;
    let input_norm = model.norm(&image) / model.norm(&probe);
    let mut sizes = zeros(model.terms.shape.variables());
    let mut force = T::zero();
    for slot in slots {
        let mut terms = (model.norm(iterate.adjoint.stages.at(slot)) + least_adjoint) * &input_norm
            + model.norm(defects.at(slot));
        if let Some(expansion) = problem.expansion_in_control(slot) {
            expansion.force_sizes(model, iterate, slot, &T::zero(), &mut sizes);
            terms += model.norm(&sizes[layout.n..layout.n + layout.m]);
        }
        force = larger(terms, force);
    }
    Ok(force)
}
