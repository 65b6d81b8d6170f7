//! Supernodal LDLᵀ without pivoting, for real symmetric and complex symmetric (not Hermitian)
//! matrices in any scalar.

mod analysis;
mod factor;
mod solve;

use std::sync::Arc;

pub use analysis::Analysis;

use crate::Number;

/// `P K Pᵀ = L D Lᵀ`
pub(super) struct Ldl<E> {
    analysis: Arc<Analysis>,
    /// For each part, the panels of its supernodes by columns. `1 / D` lies on their diagonals.
    panels: Vec<Vec<E>>,
    /// The permuted right-hand side, with one stretch for each part.
    work: Vec<E>,
    /// For each part, room for the rows of one supernode.
    fronts: Vec<Vec<E>>,
}

impl<E: Number> Ldl<E> {
    /// The entries of D in the order of elimination, each with its row in the original matrix.
    pub(super) fn pivots(&self) -> impl Iterator<Item = (usize, E)> {
        self.analysis.parts.iter().zip(&self.panels).flat_map(|(part, panels)| {
            part.supernodes.iter().flat_map(move |node| {
                (0..node.width).map(move |j| {
                    let inverse = panels[node.panel + j * (node.height() + 1)].clone();
                    (part.originals[node.first + j] as usize, inverse.recip())
                })
            })
        })
    }
}
