//! How the optimum from a grid point on answers a change δy of the state there.

use rkopt_core::Real;
use rkopt_core::matrix::{self, Columns, PivotedCholesky};
use rkopt_core::nalgebra::DMatrix;

use super::Exact;
use super::places::{Event, Places};
use crate::discrete::Layout;

/// Each of its matrices has a column for each entry of δy.
pub(crate) struct Response<'a, T: Real> {
    places: &'a Places,
    layout: Layout,
    /// The changes of all states of the recursion, once what is released at the point has followed δy.
    states: DMatrix<T>,
    cost_to_go: &'a DMatrix<T>,
    /// That of the next step, if there is one.
    gain: Option<&'a DMatrix<T>>,
}

impl<T: Real> Exact<T> {
    /// At point k, by the last factorisation, which must have succeeded. The `open` parameters are chosen anew there.
    pub fn response(&self, layout: Layout, k: usize, open: &[usize]) -> Response<'_, T> {
        let riccati = self.riccati.as_ref().expect("the problem was factorised");
        let places @ Places { of_variables, events, .. } = &self.places;
        let mut index =
            events.partition_point(|(Event::Release(own, _) | Event::Step(own))| *own < k);
        let mut states = DMatrix::identity(places.states, layout.n);

        let open: Vec<usize> = open.iter().map(|j| of_variables[layout.n + layout.m + j]).collect();
        let coupling = riccati.cost_to_go(index).select_rows(&open);
        let changes = -least_solution(
            &coupling.select_columns(&open),
            &coupling.columns(0, layout.n).into_owned(),
        );
        open.iter()
            .zip(changes.row_iter())
            .for_each(|(&place, change)| states.set_row(place, &change));

        if let Some(Event::Release(..)) = events.get(index) {
            let transition = Columns::from(riccati.transition(index));
            let released = matrix::product(riccati.gain(index), &states);
            states = matrix::product(transition.part(0, places.states), &states)
                + matrix::product(transition.part(places.states, released.nrows()), &released);
            index += 1;
        }
        let gain = (index < events.len()).then(|| riccati.gain(index));
        Response { places, layout, states, cost_to_go: riccati.cost_to_go(index), gain }
    }
}

/// A solution of `H x = b` for a semidefinite H, which is 0 in the directions that H does not see.
fn least_solution<T: Real>(hessian: &DMatrix<T>, loads: &DMatrix<T>) -> DMatrix<T> {
    let sizes =
        hessian.diagonal().map(|own| if own > T::zero() { own.sqrt().recip() } else { T::zero() });
    let scaling = DMatrix::from_diagonal(&sizes);
    let inverse_root = &scaling
        * PivotedCholesky::new(&(&scaling * hessian * &scaling), &T::epsilon().cbrt().powi(2))
            .combinations();
    &inverse_root * (inverse_root.transpose() * loads)
}

impl<T: Real> Response<'_, T> {
    /// The changes of some linear functions of the states, the held controls and the parameters. `weights` has a column for
    /// each function, and a row for each of the model's variables.
    pub fn of_variables(&self, weights: &DMatrix<T>) -> DMatrix<T> {
        let mut of_states = matrix::zeros(self.places.states, weights.ncols());
        for (row, &place) in weights.row_iter().zip(&self.places.of_variables) {
            if place < self.places.states {
                of_states.set_row(place, &row);
            }
        }
        matrix::transposed_product(&of_states, &self.states)
    }

    /// The same for the gradient of the cost to go, by the states and then the integrals.
    pub fn of_costates(&self, weights: &DMatrix<T>) -> DMatrix<T> {
        let forces =
            matrix::product(Columns::from(self.cost_to_go).part(0, weights.nrows()), weights);
        matrix::transposed_product(&forces, &self.states)
    }

    /// The changes of the controls that are not held, in a combination of the stages of the next step. `None` at the end.
    pub fn of_stages(&self, weights: impl Iterator<Item = (usize, T)>) -> Option<DMatrix<T>> {
        let Places { states, width, of_variables, .. } = self.places;
        let gain = self.gain?;
        let mut combined = matrix::zeros::<T>(self.layout.m, *states);
        for (i, weight) in weights {
            for (mut row, place) in combined.row_iter_mut().zip(&of_variables[self.layout.n..]) {
                if let Some(input) = place.checked_sub(*states) {
                    row += gain.row(i * (width - states) + input) * weight.clone();
                }
            }
        }
        Some(matrix::product(&combined, &self.states))
    }
}
