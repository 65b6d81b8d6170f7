//! The one term of a [`Projection`]'s small model. It evaluates the large model's terms at the large states.

use rkopt_core::matrix;
use rkopt_core::nalgebra::DMatrix;
use rkopt_core::vector::{add, add_scaled, copy, difference, dot, subtract, zeros};
use rkopt_core::{Real, Result};

use super::projection::{Projection, expanded, listed, restricted, width};
use crate::Entries;
use crate::discrete::Model;
use crate::problem::{Derivatives, Nodes, Term, Wanted, add_product};

pub(super) struct Lifted<'a, T: Real> {
    pub projection: &'a Projection<'a, 'a, T>,
    pub watched: &'a [Vec<usize>],
}

impl<T: Real> Term<T> for Lifted<'_, T> {
    fn add_values(&self, at: Nodes<T>, outputs: &mut [T]) {
        let Projection { model, basis, around, start, sources, costs, gradients, .. } =
            self.projection;
        let r = basis.len();
        for (slot, outputs) in
            (at.first..).zip(outputs.chunks_mut(at.outputs())).filter(|_| !at.is_end)
        {
            let change = difference(at.state(slot - at.first), start.state.at(slot));
            let (by_state, by_control) = gradients.at(slot).split_at(r);
            add(outputs, sources.at(slot));
            outputs[r] += dot(by_state, &change)
                + dot(by_control, at.control(slot - at.first))
                + &costs[slot];
            for (output, state) in self.watched_states(slot) {
                outputs[output] += dot(basis.row(state), &change) + &around.state.at(slot)[state];
            }
        }
        if !at.is_end && !model.terms.act_along_path() {
            return;
        }
        let states = self.projection.states(at.first, at.states);
        let large = self.large(at, &states);
        let mut values = model.terms.values(large);
        if at.is_end {
            outputs[r] += model.terminal_cost(&states)
                + dot(self.projection.remainder.tail(), around.state.points.at(0));
            model
                .exact_target()
                .inspect(|misfit| misfit.observe(&states, &mut outputs[r + 1..][..misfit.dim()]));
        }
        let n = model.layout.n;
        let slopes: Vec<T> =
            values.chunks(large.outputs()).flat_map(|values| &values[..n]).cloned().collect();
        let slopes = restricted(self.tests(at), &slopes);
        for (i, (outputs, values)) in
            outputs.chunks_mut(at.outputs()).zip(values.chunks_mut(large.outputs())).enumerate()
        {
            add(outputs, &slopes[i * r..][..r]);
            outputs[r] +=
                values[n].clone() - dot(self.projection.remainder.at(at.first + i), &values[..n]);
            self.functions(at.first + i)
                .for_each(|(output, function)| outputs[output] += &values[n + 1 + function]);
        }
    }

    fn add_derivatives(
        &self,
        at: Nodes<T>,
        wanted: Wanted<T>,
        out: &mut Derivatives<T>,
    ) -> Result<()> {
        let Projection { model, basis, gradients, .. } = self.projection;
        for (i, slot) in
            (at.first..at.first + at.len()).enumerate().filter(|_| wanted.first && !at.is_end)
        {
            add(out.cost_mut(i), gradients.at(slot));
            for (output, state) in self.watched_states(slot) {
                basis
                    .row(state)
                    .iter()
                    .enumerate()
                    .for_each(|(j, entry)| out.add(i, output, j, entry.clone()));
            }
        }
        if !at.is_end && !model.terms.act_along_path() {
            return Ok(());
        }
        let states = self.projection.states(at.first, at.states);
        let large = self.large(at, &states);
        let weights = wanted.weights.map(|weights| self.large_weights(at, large, weights));
        let mut derivatives = Derivatives::new(large.shape, at.len());
        model.terms.differentiate(
            large,
            Wanted { weights: weights.as_deref(), ..wanted },
            &mut derivatives,
        )?;
        if at.is_end {
            self.add_terminal_misfit(&states, wanted, &mut derivatives, out);
        }
        for i in 0..at.len() {
            if wanted.first {
                self.add_first(at, i, &mut derivatives, out);
            }
            for (row, column, entry) in listed(&self.project(&derivatives.hessians[i])) {
                out.hessians[i].add(row, column, entry);
            }
        }
        Ok(())
    }
}

impl<T: Real> Lifted<'_, T> {
    fn large<'s>(&'s self, at: Nodes<'s, T>, states: &'s [T]) -> Nodes<'s, T> {
        self.projection
            .model
            .nodes(at.first..at.first + at.len(), [states, at.controls, at.parameters])
    }

    /// What the slopes are multiplied by, or at the end the initial value.
    fn tests(&self, at: Nodes<T>) -> &DMatrix<T> {
        if at.is_end { &self.projection.weighted } else { &self.projection.basis.vectors }
    }

    /// The outputs of a slot that are states, each with its state.
    fn watched_states(&self, slot: usize) -> impl Iterator<Item = (usize, usize)> {
        let Projection { model, basis, .. } = self.projection;
        (basis.len() + 1..)
            .zip(self.watched[slot].iter().copied())
            .filter(|(_, row)| *row < model.constraints.states)
    }

    /// The outputs of a node that are functions of the large model, each with its function.
    fn functions(&self, node: usize) -> impl Iterator<Item = (usize, usize)> {
        let Projection { model: Model { constraints, terms, .. }, basis, .. } = self.projection;
        let first = basis.len() + 1;
        let (watched, others) = match self.watched.get(node) {
            Some(rows) => (
                &rows[..],
                (first + width(self.watched)..).zip(constraints.paths..terms.shape.functions[0]),
            ),
            None => (&[][..], (first + constraints.outputs..).zip(0..terms.shape.functions[1])),
        };
        let paths = (first..)
            .zip(watched)
            .filter_map(|(output, row)| Some((output, row.checked_sub(constraints.states)?)));
        paths.chain(others)
    }

    fn large_weights(&self, at: Nodes<T>, large: Nodes<T>, weights: &[T]) -> Vec<T> {
        let (n, r) = (large.shape.states, at.shape.states);
        let of_slopes: Vec<T> =
            weights.chunks(at.outputs()).flat_map(|weights| &weights[..r]).cloned().collect();
        let of_slopes = expanded(self.tests(at), &of_slopes);
        let mut all = zeros(at.len() * large.outputs());
        for (i, (large, weights)) in
            all.chunks_mut(large.outputs()).zip(weights.chunks(at.outputs())).enumerate()
        {
            copy(large, &of_slopes[i * n..][..n]);
            add_scaled(large, &-weights[r].clone(), self.projection.remainder.at(at.first + i));
            large[n].assign(&weights[r]);
            self.functions(at.first + i)
                .for_each(|(output, function)| large[n + 1 + function].assign(&weights[output]));
        }
        all
    }

    fn add_terminal_misfit(
        &self,
        y: &[T],
        wanted: Wanted<T>,
        large: &mut Derivatives<T>,
        out: &mut Derivatives<T>,
    ) {
        let Projection { model, basis, .. } = self.projection;
        let r = basis.len();
        model
            .terminal
            .iter()
            .for_each(|misfit| misfit.add_gradient(y, 0, &T::one(), large.cost_mut(0)));
        for (weights, (i, j, entry)) in wanted
            .weights
            .iter()
            .flat_map(|weights| listed(&basis.terminal).map(move |entry| (weights, entry)))
        {
            out.hessians[0].add(i, j, entry * &weights[r]);
        }
        if let Some(misfit) = model.exact_target().filter(|_| wanted.first) {
            let mut outputs = matrix::zeros(misfit.dim(), r);
            misfit.observe(basis.vectors.as_slice(), outputs.as_mut_slice());
            listed(&outputs).for_each(|(output, j, entry)| out.functions[0].add(output, j, entry));
        }
    }

    fn add_first(
        &self,
        at: Nodes<T>,
        i: usize,
        large: &mut Derivatives<T>,
        out: &mut Derivatives<T>,
    ) {
        let Projection { model, basis, remainder, weighted, .. } = self.projection;
        let (n, r) = (model.layout.n, basis.len());
        let mut gradient = zeros(large.cost(i).len());
        add_product(large.slopes[i].transposed(), remainder.at(at.first + i), &mut gradient);
        subtract(&mut gradient, large.cost(i));
        subtract(
            out.cost_mut(i),
            &[&restricted(&basis.vectors, &gradient[..n]), &gradient[n..]].concat(),
        );
        if at.is_end {
            for (state, j, entry) in large.slopes[i].iter() {
                (0..r).for_each(|row| {
                    out.slopes[i].add(row, j + r - n, weighted[(state, row)].clone() * entry)
                });
            }
        } else {
            listed(&self.project(&large.slopes[i]))
                .for_each(|(row, j, entry)| out.slopes[i].add(row, j, entry));
        }
        let mut places = vec![None; model.terms.shape.functions[usize::from(at.is_end)]];
        let outputs: Vec<_> = self
            .functions(at.first + i)
            .enumerate()
            .map(|(place, (output, function))| {
                places[function] = Some(place);
                output
            })
            .collect();
        let mut gradients = matrix::zeros(at.shape.variables(), outputs.len());
        for (place, j, entry) in large.functions[i]
            .iter()
            .filter_map(|(function, j, entry)| Some((places[function]?, j, entry)))
        {
            self.spread(j, entry, &mut gradients.as_mut_slice()[place * at.shape.variables()..]);
        }
        listed(&gradients).for_each(|(j, place, entry)| out.add(i, outputs[place], j, entry));
    }

    /// Adds a multiple of the derivative of a large variable by the small ones.
    fn spread(&self, variable: usize, factor: &T, out: &mut [T]) {
        let Projection { model, basis, .. } = self.projection;
        match variable.checked_sub(model.layout.n) {
            None => add_scaled(out, factor, basis.row(variable)),
            Some(input) => out[basis.len() + input] += factor,
        }
    }

    /// A matrix in the large variables as one in the small.
    fn project(&self, entries: &Entries<T>) -> DMatrix<T> {
        let Projection { model, basis, .. } = self.projection;
        let (n, r) = (model.layout.n, basis.len());
        let is_empty = entries.len() == 0 && entries.outers().next().is_none();
        let size = if is_empty { 0 } else { r + model.layout.m + model.layout.q };
        let mut projected = matrix::zeros(size, size);
        if size > 0 {
            projected.view_mut((0, 0), (r, r)).copy_from(&basis.project(model, entries));
        }
        for (i, j, entry) in entries.iter().filter(|&(i, j, _)| i.max(j) >= n) {
            match j.checked_sub(n) {
                Some(input) => {
                    self.spread(i, entry, &mut projected.as_mut_slice()[(r + input) * size..])
                }
                None => basis.row(j).iter().enumerate().for_each(|(column, own)| {
                    projected[(r + i - n, column)].add_product(entry, own)
                }),
            }
        }
        for factors in entries.outers() {
            let [column, row] = factors.map(|factor| {
                let mut small = zeros(size);
                factor
                    .iter()
                    .for_each(|(variable, entry)| self.spread(*variable, entry, &mut small));
                small
            });
            for (i, j) in (0..size)
                .flat_map(|i| (0..size).map(move |j| (i, j)))
                .filter(|&(i, j)| i.max(j) >= r)
            {
                projected[(i, j)].add_product(&column[i], &row[j]);
            }
        }
        projected
    }
}
