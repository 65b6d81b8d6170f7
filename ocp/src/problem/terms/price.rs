//! The cost `1/2 uᵀ P u` of the leading controls, where ν R cannot hold it since others have none.

use rkopt_core::sprs::CsMat;
use rkopt_core::vector::{add, dot};
use rkopt_core::{Real, Result, sparse};

use super::{Derivatives, Nodes, Term, Wanted};

pub(super) struct Price<'p, T>(pub &'p CsMat<T>);

impl<T: Real> Price<'_, T> {
    fn gradient(&self, at: Nodes<T>, i: usize) -> Vec<T> {
        sparse::image(self.0, &at.control(i)[..self.0.cols()])
    }
}

impl<T: Real> Term<T> for Price<'_, T> {
    fn add_values(&self, at: Nodes<T>, outputs: &mut [T]) {
        for (i, outputs) in outputs.chunks_mut(at.outputs()).enumerate().filter(|_| !at.is_end) {
            outputs[at.shape.states] +=
                dot(&self.gradient(at, i), &at.control(i)[..self.0.cols()]) / T::int(2);
        }
    }

    fn add_derivatives(
        &self,
        at: Nodes<T>,
        wanted: Wanted<T>,
        out: &mut Derivatives<T>,
    ) -> Result<()> {
        let n = at.shape.states;
        for i in (0..at.len()).filter(|_| !at.is_end) {
            if wanted.first {
                add(&mut out.cost_mut(i)[n..], &self.gradient(at, i));
            }
            let Some(weights) = wanted.weights else { continue };
            for (row, column, entry) in sparse::entries(self.0) {
                out.hessians[i].add(
                    n + row,
                    n + column,
                    entry.clone() * &weights[i * at.outputs() + n],
                );
            }
        }
        Ok(())
    }
}
