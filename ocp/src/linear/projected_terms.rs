//! The derivatives of the terms by the states, on a basis.

use rkopt_core::Real;
use rkopt_core::nalgebra::DMatrix;

use super::{Basis, Quadratic};
use crate::discrete::Order;

/// Projecting is dear. So where the basis is only a model of the states, the middle stage stands for its step.
pub(super) struct ProjectedTerms<T: Real> {
    /// So many slots share their derivatives.
    sharing: usize,
    /// The last is that of the end.
    nodes: Vec<AtNode<T>>,
}

pub(super) struct AtNode<T: Real> {
    pub jacobian: Option<DMatrix<T>>,
    pub hessian: Option<DMatrix<T>>,
}

impl<T: Real> ProjectedTerms<T> {
    pub fn new(problem: &Quadratic<T>, basis: &Basis<T>) -> Self {
        let model = problem.model;
        let end = model.layout.end();
        let is_whole = basis.len() == model.profile.total_dim;
        let sharing = if is_whole { 1 } else { model.layout.stages };
        let project = |node: usize| {
            let expansion = (!model.terms.is_empty())
                .then(|| problem.expansion_at(node, Order::Second))
                .flatten();
            let coupling = expansion.as_ref().filter(|_| model.terms.couples_states && node < end);
            AtNode {
                jacobian: coupling.map(|own| basis.project(model, own.jacobian(node))),
                hessian: expansion.map(|own| basis.project(model, own.hessian(node))),
            }
        };
        Self {
            sharing,
            nodes: (sharing / 2..end).step_by(sharing).chain([end]).map(project).collect(),
        }
    }

    pub fn at(&self, node: usize) -> &AtNode<T> {
        &self.nodes[node / self.sharing]
    }
}
