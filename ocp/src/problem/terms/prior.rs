//! The cost of a prior.

use std::ops::Range;

use rkopt_core::vector::{add_scaled, difference, dot};
use rkopt_core::{Error, Real, Result, require, sparse};

use super::{Derivatives, Nodes, Term, Wanted};
use crate::Problem;
use crate::problem::fit::Prior;
use crate::problem::misfit::require_semidefinite;

pub(super) struct PriorCost<'p, T> {
    prior: &'p Prior<T>,
    entries: Range<usize>,
}

impl<'p, T: Real> PriorCost<'p, T> {
    pub fn new(problem: &Problem<T>, prior: &'p Prior<T>) -> Result<Self> {
        let Prior { name, mean, precision, weight } = prior;
        let entries = problem.entries_of(name);
        let entries = entries.ok_or_else(|| {
            Error::unsupported(format!("a prior names `{name}`, which is no parameter"))
        })?;
        let length = entries.len();
        require::vector(&format!("the prior mean of `{name}`"), mean, length)?;
        require::non_negative(&format!("the prior weight of `{name}`"), weight)?;
        require_semidefinite(&format!("the prior precision of `{name}`"), precision, length)?;
        Ok(Self { prior, entries })
    }

    /// d and `P d`.
    fn offsets(&self, at: Nodes<T>) -> [Vec<T>; 2] {
        let offset = difference(&at.parameters[self.entries.clone()], &self.prior.mean);
        let image = sparse::image(&self.prior.precision, &offset);
        [offset, image]
    }
}

impl<T: Real> Term<T> for PriorCost<'_, T> {
    fn add_values(&self, at: Nodes<T>, outputs: &mut [T]) {
        if at.is_end {
            let [offset, image] = self.offsets(at);
            outputs[at.shape.states] += dot(&offset, &image) * &self.prior.weight / T::int(2);
        }
    }

    fn add_derivatives(
        &self,
        at: Nodes<T>,
        wanted: Wanted<T>,
        out: &mut Derivatives<T>,
    ) -> Result<()> {
        let first = at.shape.first_parameter() + self.entries.start;
        if at.is_end && wanted.first {
            add_scaled(&mut out.cost_mut(0)[first..], &self.prior.weight, &self.offsets(at)[1]);
        }
        if let Some(weights) = wanted.weights.filter(|_| at.is_end) {
            let weight = weights[at.shape.states].clone() * &self.prior.weight;
            for (i, j, entry) in sparse::entries(&self.prior.precision) {
                out.hessians[0].add(first + i, first + j, entry.clone() * &weight);
            }
        }
        Ok(())
    }
}
