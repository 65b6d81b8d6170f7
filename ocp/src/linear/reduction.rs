//! The Galerkin matrices of a linear-quadratic problem on a basis V, stage by stage.
//!
//! Of many controls only a few directions reach the basis: at each slot the columns of
//! `W = D⁻¹ Bᵀ V X`, where X makes them orthonormal in the [`Metric`] D.

use std::ops::Add;
use std::rc::Rc;

use rkopt_core::Real;
use rkopt_core::matrix::{self, PivotedCholesky};
use rkopt_core::nalgebra::DMatrix;

use super::basis::Basis;
use super::condense::{Condensed, Stage, StageEquations, StepMaps};
use super::metric::{Gram, Metric};
use super::projected_terms::ProjectedTerms;
use super::{Feedback, Quadratic};
use crate::Entries;
use crate::discrete::{Layout, Order};

/// Directions that reach the basis by less than so many ε of the strongest are rounding.
const NEGLIGIBLE_REACH: i64 = 4096;

/// What the reduced problem is made of.
pub(super) struct Reduction<'a, 'p, T: Real> {
    pub problem: &'a Quadratic<'a, 'p, T>,
    pub basis: &'a Rc<Basis<T>>,
    pub terms: &'a ProjectedTerms<T>,
    /// Its parts that act on the stages.
    pub feedback: Feedback<'a, T>,
    pub metric: Rc<Metric<T>>,
    pub curvature: Curvature,
    /// That of the slot before, from which the next may differ in a few active entries alone.
    pub last_gram: Option<Gram<T>>,
}

/// Which second derivatives the reduced problem has.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Curvature {
    All,
    /// Those of the linear-quadratic part and of the rows, which are convex on any basis.
    Convex,
}

#[derive(Clone)]
pub(super) struct ReducedStep<T: Real> {
    pub condensed: Condensed<T>,
    /// X at each stage.
    pub combinations: Vec<Rc<DMatrix<T>>>,
}

impl<T: Real> Reduction<'_, '_, T> {
    /// `equations` are those of a step of the same size and rates, and are made if there are none.
    pub fn step(
        &mut self,
        k: usize,
        equations: &mut Option<StageEquations<T>>,
    ) -> Option<ReducedStep<T>> {
        let model = self.problem.model;
        let mut stages = Vec::with_capacity(model.layout.stages);
        let mut combinations = Vec::new();
        for slot in model.layout.slots_of(k) {
            let reach = self.reach(slot);
            let own = reach.combinations();
            stages.push(self.stage(slot, reach.factor, &own));
            combinations.push(own.into());
        }
        if equations.is_none() {
            let project = |capacity: &_| self.basis.project(model, capacity);
            let capacities = self.problem.capacities(k, project);
            let stored = model.storing.as_ref().map(|storing| (&storing.inverse, &capacities[..]));
            *equations = StageEquations::new(&model.time, k, &stages, None, stored);
        }
        let maps = StepMaps::new(&model.time, k, &stages, equations.as_ref()?);
        Some(ReducedStep { condensed: maps.condensed(&model.time, k, &stages), combinations })
    }

    /// The Hessian of a node by the states.
    pub fn state_weight(&self, node: usize) -> DMatrix<T> {
        let Self { problem, basis, .. } = self;
        let model = problem.model;
        let own = if node == model.layout.end() { &basis.terminal } else { &basis.tracking };
        let mut weight = own * problem.cost_factor(node);
        if let Some(hessian) =
            self.terms.at(node).hessian.as_ref().filter(|_| self.curvature == Curvature::All)
        {
            weight += hessian;
        }
        if let Some((stiffness, expansion)) =
            problem.stiffness.and_then(|all| Some((all, problem.expansion_at(node, Order::First)?)))
        {
            weight +=
                basis.project_rows(model, node, expansion.functions(node), stiffness.at(node));
        }
        weight
    }

    /// The factors of `Vᵀ B D⁻¹ Bᵀ V`, with `∂f/∂u` in B. The factor itself is `Vᵀ B W`.
    fn reach(&mut self, slot: usize) -> PivotedCholesky<T> {
        let Self { problem, basis, metric, last_gram, .. } = self;
        let stretch = problem.stretch.linear(slot);
        let varying = (problem.model.terms.has_controls || !stretch.is_one()).then(|| {
            let mut forces = &basis.forces * stretch.clone();
            if let Some(expansion) = problem.expansion_in_control(slot) {
                basis.add_forces(problem.model, expansion.jacobian(slot), &mut forces);
            }
            forces
        });
        let forces = varying.as_ref().unwrap_or(&basis.forces);
        let earlier = last_gram.take().filter(|_| varying.is_none());
        let gram = metric.gram(problem.model, slot, [forces, &basis.riesz_forces], earlier);
        let reach = PivotedCholesky::new(&gram.matrix, &(T::epsilon() * T::int(NEGLIGIBLE_REACH)));
        *last_gram = varying.is_none().then_some(gram);
        reach
    }

    /// A stage whose controls have the identity as their Hessian.
    fn stage(&self, slot: usize, input: DMatrix<T>, combinations: &DMatrix<T>) -> Stage<T> {
        let Self { problem, basis, .. } = self;
        let mut stage = Stage {
            rates: &basis.stiffness * problem.stretch.linear(slot).clone(),
            state_weight: self.state_weight(slot),
            cross_weight: None,
            control_weight: matrix::identity(input.ncols()),
            input,
        };
        if let Some(jacobian) = &self.terms.at(slot).jacobian {
            stage.rates -= jacobian;
        }
        if let Some(gain) = self.gain(slot, &stage.input, combinations) {
            let feedback = -gain;
            stage.rates -= matrix::product(&stage.input, &feedback);
            stage.state_weight += matrix::transposed_product(&feedback, &feedback);
            stage.cross_weight = Some(feedback);
        }
        stage
    }

    /// `−K` of the feedbacks that act on a stage, in the coordinates of W.
    fn gain(
        &self,
        slot: usize,
        input: &DMatrix<T>,
        combinations: &DMatrix<T>,
    ) -> Option<DMatrix<T>> {
        let Quadratic { model, nu, .. } = self.problem;
        let Layout { n, stages, .. } = model.layout;
        let local = self
            .feedback
            .local
            .map(|local| input.transpose() * (local.gain(model, slot).clone() * nu));
        let damping =
            self.feedback.restraint.and_then(|restraint| restraint.damping(slot / stages));
        let restraint = damping.map(|damping| {
            let own = &damping[slot % stages * n..][..n];
            let projected = self.basis.project_rows(model, slot, &Entries::new(), own);
            matrix::transposed_product(combinations, &projected)
        });
        local.into_iter().chain(restraint).reduce(Add::add)
    }
}
