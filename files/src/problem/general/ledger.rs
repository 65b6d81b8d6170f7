//! What the layers add to the balance of heat.

use std::rc::Rc;

use rkopt::internal::Entry;
use rkopt::lowering::{Layer, Readout, Variable};
use rkopt::{Assembled, MeshProblem, Real, Result, Solution};

use super::equation::Equation;
use super::intake::{Piece, Role};

pub struct Ledger<T> {
    /// Each term at all nodes, with the name of its account.
    terms: Vec<(Option<String>, Readout<T>)>,
    /// The number of the solver's states.
    states: usize,
}

impl<T: Real> Ledger<T> {
    pub fn none() -> Self {
        Self { terms: Vec::new(), states: 0 }
    }

    /// No term reads the states that a solution does not show, so others may stand in their places.
    pub fn entries<'a>(&'a self, solution: &'a Solution<T>) -> Vec<Entry<'a, T>> {
        let entry = |(name, readout): &'a (Option<String>, Readout<T>)| -> Entry<'a, T> {
            let at = move |(k, time): (usize, &T), state: &[T], control: &[T]| {
                let mut state = state.to_vec();
                state.resize(self.states, T::zero());
                readout.at(
                    (time, solution.grid().phase_of(k)),
                    [&state, control, solution.parameters()],
                )
            };
            (name.clone(), Box::new(at))
        };
        self.terms.iter().map(entry).collect()
    }
}

impl<T: Real> Equation<'_, T> {
    /// The `inner` layers give the outputs. It is `None` if a capacity stores no definite heat.
    pub fn ledger(&mut self, inner: &[Rc<Layer<T>>]) -> Result<Option<Ledger<T>>> {
        if (0..self.species()).any(|species| self.is_divided(species)) {
            return Ok(None);
        }
        self.is_for_ledger = true;
        let layout = &self.lowering.layout;
        let wanted = || (layout.ledger..layout.numbering.inner).map(Variable::Inner).collect();
        let mut terms = Vec::new();
        let mut book = |name: Option<String>, layers: Vec<Rc<Layer<T>>>| {
            if !layers.is_empty() {
                terms.push((
                    name,
                    Readout::new(layout.numbering, &[inner, &layers].concat(), wanted()),
                ));
            }
        };
        for piece in self.pieces.iter().filter(|piece| piece.varies) {
            self.add_piece(piece)?;
            book(account(piece), std::mem::take(&mut self.layers));
        }
        (0..self.species()).try_for_each(|species| self.add_rate(species))?;
        book(Some(MeshProblem::<T>::CONTROL.into()), std::mem::take(&mut self.layers));
        Ok(Some(Ledger { terms, states: layout.numbering.states }))
    }
}

fn account<T: Real>(piece: &Piece<T>) -> Option<String> {
    match piece.role {
        Role::Load | Role::Reaction if piece.zone.is_boundary => piece.zone.name.clone(),
        Role::Load | Role::Reaction | Role::Nonlinearity => Some(Assembled::<T>::SOURCE.into()),
        Role::Convection(_) => Some(Assembled::<T>::CONVECTION.into()),
        Role::Shape(_) => Some(MeshProblem::<T>::CONTROL.into()),
        _ => None,
    }
}
