//! What an equation stores beyond `M y`, as the problem states it.
#![allow(missing_docs, reason = "only the sibling crates see it")]

use std::rc::Rc;

use rkopt_core::vector::zeros;
use rkopt_core::{Error, Real, Result};
use rkopt_rk::Tableau;

use super::{Dynamics, Problem};

/// The S of `d/dt [M y + S(t, y)]`.
#[derive(Clone)]
#[doc(hidden)]
pub struct Stored<'a, T: Real> {
    /// Its slope is S. It takes the leading states, and no control.
    pub quantity: Rc<dyn Dynamics<T> + 'a>,
    pub depends_on_time: bool,
    /// For a scheme that cannot step S, a model that takes the place of S and of so many of the first models.
    pub instead: Option<(Rc<dyn Dynamics<T> + 'a>, usize)>,
}

impl<T: Real> Stored<'_, T> {
    pub(crate) fn at(&self, time: &T, y: &[T]) -> Vec<T> {
        let (own, _) = self.quantity.dims();
        let mut values = zeros(y.len());
        self.quantity.slope(time, &y[..own], &[], &mut values[..own]);
        values
    }
}

#[doc(hidden)]
impl<'a, T: Real> Problem<'a, T> {
    pub fn with_stored(self, stored: Stored<'a, T>) -> Self {
        Self { stored: Some(stored), ..self }
    }

    /// Whether it has an S that this scheme steps.
    pub fn stores_under(&self, tableau: &Tableau<T>) -> bool {
        let has_derivatives = |own: &Stored<T>| !own.depends_on_time || !self.has_free_time();
        self.stored.as_ref().is_some_and(has_derivatives) && tableau.can_store()
    }

    /// Those that add to the slope, if S is stepped or if it is not.
    pub(crate) fn models(&self, stores: bool) -> Result<Vec<&Rc<dyn Dynamics<T> + 'a>>> {
        match self.stored.as_ref().filter(|_| !stores).map(|stored| &stored.instead) {
            None => Ok(self.dynamics.iter().collect()),
            Some(Some((model, replaced))) => {
                Ok([model].into_iter().chain(&self.dynamics[*replaced..]).collect())
            }
            Some(None) => Err(Error::unsupported(
                "latent heat, or a capacity beside named unknowns, needs a stiffly accurate scheme without an explicit stage, such as radau-iia-3, \
                 and with a free end time steady Dirichlet values",
            )),
        }
    }

    /// Why one of its models has given no number.
    pub(crate) fn take_obstacle(&self) -> Option<Error> {
        let of_stored = self.stored.iter().flat_map(|stored| {
            [&stored.quantity].into_iter().chain(stored.instead.as_ref().map(|(model, _)| model))
        });
        of_stored.chain(&self.dynamics).map(|model| model.take_obstacle()).fold(None, Option::or)
    }
}
