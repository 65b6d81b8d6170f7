//! The part of the Hessian that the decisions have by themselves, in a form that is cheap to invert.

use std::cell::RefCell;

use rkopt_core::matrix::Columns;
use rkopt_core::nalgebra::DMatrix;
use rkopt_core::sparse::{self, Factors};
use rkopt_core::vector::{
    add, add_scaled, clear, copy, difference, dot, max_norm, pieces, pieces_mut, scale, subtract,
    zeros,
};
use rkopt_core::{Real, Transpose};

use super::{Form, Quadratic};
use crate::discrete::{Model, Order, Series};
use crate::problem::Prior;

/// D, which is `ν R` in the Riesz form and a diagonal in the nodal one.
pub(super) enum Metric<T: Real> {
    Riesz {
        reciprocal: T,
    },
    /// The reciprocals are 0 for active entries.
    Diagonal {
        reciprocals: Series<T>,
        is_positive: bool,
        priors: Vec<PriorBlock<T>>,
    },
}

/// `Fᵀ D⁻¹ F` at a slot.
pub(super) struct Gram<T: Real> {
    pub matrix: DMatrix<T>,
    slot: usize,
    /// How many rows of F have been added or taken away since it was last formed anew.
    updates: usize,
}

/// The precision of a smooth field takes the place of its diagonal, with which the iterations would grow with the mesh.
pub(super) struct PriorBlock<T: Real> {
    /// Its free parameters.
    entries: Vec<usize>,
    factors: RefCell<Factors<T>>,
}

impl<T: Real> PriorBlock<T> {
    fn new(problem: &Quadratic<T>, prior: &Prior<T>) -> Option<Self> {
        let Model { layout, problem: stated, .. } = problem.model;
        let all = stated.entries_of(&prior.name).filter(|all| all.len() > 1)?;
        let entries: Vec<usize> =
            all.clone().filter(|&j| !problem.is_active(layout.end(), j)).collect();
        let own: Vec<_> = all.map(|j| entries.binary_search(&j).ok()).collect();
        let added = entries
            .iter()
            .map(|&j| problem.diagonal.map_or_else(T::zero, |diagonal| diagonal.tail()[j].clone()));
        let precision = sparse::submatrix(&prior.precision, &own, &own);
        let matrix =
            sparse::shifted_sum(&sparse::diagonal(added.collect()), &prior.weight, &precision);
        let factors = (!entries.is_empty()).then(|| Factors::definite("", &matrix).ok())??;
        Some(Self { factors: factors.into(), entries })
    }

    fn solve(&self, gradient: &mut [T]) {
        let mut own: Vec<T> = self.entries.iter().map(|&j| gradient[j].clone()).collect();
        if self.factors.borrow_mut().solve(&mut own, Transpose::No).is_ok() {
            self.entries.iter().zip(own).for_each(|(&j, value)| gradient[j] = value);
        }
    }
}

impl<T: Real> Metric<T> {
    pub fn new(problem: &Quadratic<T>) -> Self {
        if problem.form == Form::Riesz {
            return Self::Riesz { reciprocal: problem.nu.clone().recip() };
        }
        let model = problem.model;
        let layout = model.layout;
        let mut reciprocals = problem.own_curvatures();
        for (entry, rough) in reciprocals.tail_mut().iter_mut().zip(problem.parameter_curvatures) {
            *entry = entry.clone().max(rough.clone());
        }
        problem.diagonal.into_iter().for_each(|diagonal| add(&mut reciprocals, diagonal));
        let mut is_positive = true;
        for node in layout.nodes() {
            for (j, entry) in reciprocals.at_mut(node).iter_mut().enumerate() {
                if problem.is_active(node, j) {
                    entry.set_zero();
                } else if *entry > T::zero() {
                    *entry = entry.clone().recip();
                } else {
                    is_positive = false;
                }
            }
        }
        let priors: Vec<_> = model
            .problem
            .fit
            .priors
            .iter()
            .filter_map(|prior| PriorBlock::new(problem, prior))
            .collect();
        priors
            .iter()
            .flat_map(|block| &block.entries)
            .for_each(|&j| reciprocals.tail_mut()[j].set_one());
        Self::Diagonal { reciprocals, is_positive: !model.parts.any(!is_positive), priors }
    }

    /// Whether the control has a positive curvature in each free entry.
    pub fn is_positive(&self) -> bool {
        !matches!(self, Self::Diagonal { is_positive: false, .. })
    }

    /// Whether it has lumped a norm that is not diagonal.
    pub fn has_excess(&self, problem: &Quadratic<T>) -> bool {
        matches!(self, Self::Diagonal { .. })
            && !problem.nu.is_zero()
            && !problem.model.actuator.is_lumped
    }

    /// `u ← ν (lumped − R) u`, for the controls of all slots. The parameters become 0.
    pub fn excess(problem: &Quadratic<T>, decisions: &mut [T]) {
        let Model { layout, actuator, .. } = problem.model;
        let (controls, q) = decisions.split_at_mut(layout.controls());
        let mut images = zeros(layout.stages * layout.m);
        for (k, u) in pieces_mut(controls, layout.steps).enumerate() {
            let nu = problem.nu.clone() * problem.stretch.of_terms(k * layout.stages);
            actuator.norm(layout.stages, u, &mut images);
            for u in pieces_mut(u, layout.stages) {
                u.iter_mut().zip(&actuator.lumped).for_each(|(u, lumped)| *u *= lumped);
            }
            subtract(u, &images);
            scale(u, &nu);
        }
        clear(q);
    }

    /// `u ← D u`, where no entry is active.
    pub fn multiply(&self, decisions: &mut [T]) {
        match self {
            Self::Riesz { reciprocal } => scale(decisions, &reciprocal.clone().recip()),
            Self::Diagonal { reciprocals, .. } => {
                decisions
                    .iter_mut()
                    .zip(reciprocals.iter())
                    .for_each(|(u, reciprocal)| *u /= reciprocal);
            }
        }
    }

    /// `g ← D⁻¹ g`, for the gradients of the slots from `first` on.
    pub fn solve(&self, first: usize, gradients: &mut [T]) {
        match self {
            Self::Riesz { reciprocal } => scale(gradients, reciprocal),
            Self::Diagonal { reciprocals, priors, .. } => {
                let own = &reciprocals[first * reciprocals.width()..];
                for (gradient, reciprocal) in gradients.iter_mut().zip(own) {
                    *gradient *= reciprocal;
                }
                if gradients.len() == own.len() {
                    let by_q = &mut gradients[own.len() - reciprocals.tail().len()..];
                    priors.iter().for_each(|block| block.solve(by_q));
                }
            }
        }
    }

    /// That of nodal gradients F, which are `R riesz_forces` in the Riesz form. An `earlier` one for the same F is
    /// updated while that has taken fewer rows than it has, which also bounds the cancellation.
    pub fn gram(
        &self,
        model: &Model<T>,
        slot: usize,
        [forces, riesz_forces]: [&DMatrix<T>; 2],
        earlier: Option<Gram<T>>,
    ) -> Gram<T> {
        let reciprocals = match self {
            Self::Riesz { reciprocal } => {
                let formed = || model.parts.overlaps(forces, riesz_forces) * reciprocal.clone();
                return earlier.unwrap_or_else(|| Gram { matrix: formed(), slot, updates: 0 });
            }
            Self::Diagonal { reciprocals, .. } => reciprocals,
        };
        let rows =
            |weights: &[T]| model.parts.count(weights.iter().filter(|own| !own.is_zero()).count());
        let weights = reciprocals.at(slot);
        if let Some(earlier) = earlier {
            let changes = difference(weights, reciprocals.at(earlier.slot));
            let updates = earlier.updates + rows(&changes);
            if updates < rows(weights) {
                return Gram {
                    matrix: earlier.matrix + weighted_gram(model, forces, &changes),
                    slot,
                    updates,
                };
            }
        }
        Gram { matrix: weighted_gram(model, forces, weights), slot, updates: 0 }
    }

    /// The largest `⟨g, D⁻¹ g⟩^½` of any slot. The residual check takes a maximum over time too.
    pub fn norm(&self, problem: &Quadratic<T>, gradient: &[T]) -> T {
        let layout = problem.model.layout;
        let (gradient, by_q) = gradient.split_at(layout.controls());
        let mut control = zeros(layout.stages * layout.m);
        let mut squares = Vec::with_capacity(layout.slots());
        for (k, gradient) in pieces(gradient, layout.steps).enumerate() {
            copy(&mut control, gradient);
            self.solve(k * layout.stages, &mut control);
            squares.extend(problem.own_pairings(gradient, &control));
        }
        let mut q = by_q.to_vec();
        self.solve(layout.slots(), &mut q);
        squares.push(dot(by_q, &q) / problem.model.time.grid.duration());
        problem.model.parts.add_up(&mut squares);
        max_norm(&squares).sqrt()
    }
}

impl<T: Real> Quadratic<'_, '_, T> {
    /// Whether the cost curves downwards in a decision that is not active, while all else stays.
    pub fn has_concave_decision(&self) -> bool {
        let mut curvatures = self.own_curvatures();
        self.model.layout.nodes().for_each(|node| self.mask(node, curvatures.at_mut(node)));
        self.model.parts.any(curvatures.iter().any(|curvature| *curvature < T::zero()))
    }

    /// The diagonal of the Hessian in the decisions, with R lumped.
    fn own_curvatures(&self) -> Series<T> {
        let Model { layout, actuator, terms, .. } = self.model;
        let mut curvatures = Series::decisions(*layout);
        for slot in 0..layout.slots() {
            let nu = self.nu.clone() * self.stretch.of_terms(slot);
            add_scaled(curvatures.at_mut(slot), &nu, &actuator.lumped);
        }
        if terms.has_controls || layout.q > 0 {
            layout.nodes().for_each(|node| add_curvature(self, node, &mut curvatures));
        }
        curvatures
    }
}

/// `Fᵀ diag(weights) F`, from the rows that have a weight.
fn weighted_gram<T: Real>(model: &Model<T>, forces: &DMatrix<T>, weights: &[T]) -> DMatrix<T> {
    let used: Vec<usize> = (0..weights.len()).filter(|&j| !weights[j].is_zero()).collect();
    let [mut plain, mut weighted] =
        [(); 2].map(|()| Vec::with_capacity(used.len() * forces.ncols()));
    for force in Columns::from(forces).iter() {
        plain.extend(used.iter().map(|&j| force[j].clone()));
        weighted.extend(used.iter().map(|&j| force[j].clone() * &weights[j]));
    }
    model
        .parts
        .overlaps(Columns::new(&plain, forces.ncols()), Columns::new(&weighted, forces.ncols()))
}

/// Adds the diagonal of what the terms and the rows of a node give the Hessian in the decisions.
fn add_curvature<T: Real>(problem: &Quadratic<T>, node: usize, diagonal: &mut Series<T>) {
    let Model { terms, time, constraints, .. } = problem.model;
    let Some(expansion) = problem.expansion_at(node, Order::Second) else { return };
    let own = expansion
        .hessian(node)
        .iter()
        .filter(|(i, j, _)| i == j)
        .map(|(_, j, entry)| (j, entry.clone()));
    let of_rows = expansion.functions(node).iter().filter_map(|(function, j, entry)| {
        let (owner, row) = constraints.row_of(node, function);
        let stiffness = &problem.stiffness.filter(|_| owner == node)?.at(node)[row];
        Some((j, entry.clone() * entry * stiffness))
    });
    let shape = terms.shape;
    for (j, entry) in
        own.chain(of_rows).filter(|(j, _)| (shape.states..shape.variables()).contains(j))
    {
        match j.checked_sub(shape.first_parameter()) {
            Some(parameter) => {
                diagonal.tail_mut()[parameter].add_product(&entry, time.weight(node))
            }
            None => diagonal.at_mut(node)[j - shape.states] += entry,
        }
    }
}
