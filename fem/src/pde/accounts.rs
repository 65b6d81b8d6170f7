//! The parts of an equation through which a body gains and loses heat.

#![allow(missing_docs, reason = "only the sibling crates see it")]

use rkopt_core::{Real, Result};

use super::{Assembled, Diffusion, Pde};
use crate::Field;

#[doc(hidden)]
impl<T: Real> Assembled<T> {
    pub const SOURCE: &'static str = "source";
    pub const CONVECTION: &'static str = "convection";

    /// The sources with the reactions, the convection, and each boundary with a flux, as equations of their own.
    pub fn accounts(&self) -> Result<Vec<(String, Self)>> {
        let mut names = Vec::new();
        for pde in self.equations() {
            let has_source = pde.source.is_some() || !pde.reaction.is_zero();
            let inner =
                [(Self::SOURCE, has_source), (Self::CONVECTION, !pde.convection.is_empty())];
            names.extend(
                inner.into_iter().filter(|(_, exists)| *exists).map(|(name, _)| (false, name)),
            );
            names.extend(pde.fluxes.iter().map(|(name, _)| (true, name.as_str())));
        }
        names.sort_unstable();
        names.dedup();
        let assembled = |(is_boundary, name): (bool, &str)| {
            let parts: Vec<_> =
                self.equations().iter().map(|pde| pde.account(is_boundary, name)).collect();
            let named: Vec<_> = self.species().iter().map(String::as_str).zip(&parts).collect();
            Ok((name.into(), Pde::assemble_species(&named)?))
        };
        names.into_iter().map(assembled).collect()
    }

    /// For each node with a Dirichlet value, the boundary that gives it.
    pub fn dirichlet_names(&self) -> Result<Vec<Option<&str>>> {
        let space = self.space();
        let mut names = vec![None; self.unknowns().len()];
        for (pde, names) in self.equations().iter().zip(names.chunks_mut(space.dim())) {
            for name in pde
                .controlled
                .iter()
                .chain(&pde.driven)
                .chain(pde.dirichlet.iter().map(|(name, _)| name))
            {
                for node in space.nodes_on_boundary(name)? {
                    names[node] = Some(name.as_str());
                }
            }
        }
        Ok(names)
    }
}

impl<T: Real> Pde<T> {
    fn account(&self, is_boundary: bool, name: &str) -> Self {
        let mut part = Self::new(&self.space)
            .around(self.reference_time.clone(), self.reference_state.clone());
        part.diffusion = Diffusion::Scalar(T::zero().into());
        let own = |all: &[(String, Field<T>)]| {
            all.iter().filter(|(own, _)| own == name).cloned().collect()
        };
        match name {
            _ if is_boundary => {
                Self { fluxes: own(&self.fluxes), transfers: own(&self.transfers), ..part }
            }
            _ if name == Assembled::<T>::SOURCE => {
                Self { source: self.source.clone(), reaction: self.reaction.clone(), ..part }
            }
            _ => Self { convection: self.convection.clone(), ..part },
        }
    }
}
