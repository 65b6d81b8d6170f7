//! The part of the Hessian that the decisions have by themselves, in a form that is cheap to invert.

use std::cell::RefCell;

use rkopt_core::matrix::Columns;
use rkopt_core::nalgebra::DMatrix;
use rkopt_core::sparse::{self, Factors};
use rkopt_core::vector::{add, add_scaled, copy, dot, max_norm, pieces, scale, zeros};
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
        let (layout, lumped) = (model.layout, &model.actuator.lumped);
        let mut reciprocals = Series::decisions(layout);
        for slot in 0..layout.slots() {
            let nu = problem.nu.clone() * problem.stretch.of_terms(slot);
            add_scaled(reciprocals.at_mut(slot), &nu, lumped);
        }
        if model.terms.has_controls || layout.q > 0 {
            layout.nodes().for_each(|node| add_curvature(problem, node, &mut reciprocals));
        }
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

    /// `Fᵀ D⁻¹ F` at a slot, for nodal gradients F that are `R riesz_forces` in the Riesz form.
    pub fn gram(
        &self,
        model: &Model<T>,
        slot: usize,
        forces: &DMatrix<T>,
        riesz_forces: &DMatrix<T>,
    ) -> DMatrix<T> {
        let reciprocals = match self {
            Self::Riesz { reciprocal } => {
                return model.parts.overlaps(forces, riesz_forces) * reciprocal.clone();
            }
            Self::Diagonal { reciprocals, .. } => reciprocals.at(slot),
        };
        // Active entries add nothing.
        let roots: Vec<(usize, T)> = reciprocals
            .iter()
            .enumerate()
            .filter(|(_, reciprocal)| !reciprocal.is_zero())
            .map(|(j, reciprocal)| (j, reciprocal.clone().sqrt()))
            .collect();
        let mut entries = Vec::with_capacity(roots.len() * forces.ncols());
        for force in Columns::from(forces).iter() {
            entries.extend(roots.iter().map(|(j, root)| force[*j].clone() * root));
        }
        let scaled = Columns::new(&entries, forces.ncols());
        model.parts.overlaps(scaled, scaled)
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
