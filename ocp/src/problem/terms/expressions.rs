//! The expressions of a problem file as a term.

use std::cell::RefCell;
use std::rc::Rc;

use rkopt_core::expression::{Compiled, Kink, Smoothed};
use rkopt_core::vector::zeros;
use rkopt_core::{Expression, Real, Result};

use super::{Derivatives, Nodes, Shape, Term, Wanted};
use crate::Problem;

/// A model as a problem file states it. Its inputs are the states, the parameters, the controls and t.
#[derive(Clone)]
#[doc(hidden)]
pub struct Expressions<T> {
    pub slopes: Vec<Expression<T>>,
    pub parameters: usize,
    pub controls: usize,
    pub running_cost: Expression<T>,
    pub terminal_cost: Expression<T>,
    pub constraints: Vec<Expression<T>>,
}

pub(crate) struct Program<T> {
    /// For the slots and for the end.
    sites: [Site<T>; 2],
    /// The place in z of each input but the time.
    variables: Vec<usize>,
    parameters: usize,
    /// Those of all [kinks](Self::kinks) while these are smoothed, and otherwise none.
    pub widths: RefCell<Vec<T>>,
}

struct Site<T> {
    exact: Compiled<T>,
    smoothed: Option<Smoothed<T>>,
    /// The output of each expression.
    places: Vec<usize>,
}

impl<T> Site<T> {
    fn kinks(&self) -> &[(Kink, usize)] {
        self.smoothed.as_ref().map_or(&[], |smoothed| &smoothed.kinks)
    }
}

impl<T: Real> Expressions<T> {
    pub(super) fn compiled(&self, problem: &Problem<T>, shape: Shape) -> Program<T> {
        let n = shape.states;
        let parameters = (shape.first_parameter()..).take(self.parameters);
        let variables: Vec<usize> = (0..n).chain(parameters).chain(n..n + self.controls).collect();
        let mut sites: [Vec<_>; 2] = [
            self.slopes.iter().chain([&self.running_cost]).zip(0..).collect(),
            vec![(&self.terminal_cost, n)],
        ];
        let functions = problem.constraints.iter().zip(problem.first_functions());
        for (expression, (constraint, first)) in self.constraints.iter().zip(functions) {
            sites[usize::from(constraint.reach.is_at_end())].push((expression, n + 1 + first));
        }
        let varying = variables.len() + usize::from(problem.end_time.is_some());
        let sites = sites.map(|site| {
            let (expressions, places): (Vec<_>, _) = site.into_iter().unzip();
            let inputs = variables.len() + 1;
            let smoothed = Smoothed::new(expressions.clone(), inputs, varying);
            Site { exact: Compiled::new(expressions, inputs, varying), smoothed, places }
        });
        Program { sites, variables, parameters: self.parameters, widths: RefCell::default() }
    }
}

impl<T: Real> Program<T> {
    /// Each with its output, and whether that is one of the end.
    pub fn kinks(&self) -> impl Iterator<Item = (Kink, usize, bool)> {
        self.sites.iter().zip([false, true]).flat_map(|(site, is_end)| {
            site.kinks()
                .iter()
                .map(move |&(kink, expression)| (kink, site.places[expression], is_end))
        })
    }

    /// The arguments of the kinks of these nodes, one node after the other, with none of them smoothed.
    pub fn arguments(&self, at: Nodes<T>) -> Vec<T> {
        let site = &self.sites[usize::from(at.is_end)];
        let mut inputs = Vec::new();
        for i in 0..at.len() {
            self.push_inputs(at, i, &mut inputs);
            inputs.extend(site.kinks().iter().map(|_| T::epsilon().powi(2)));
        }
        let mut arguments = zeros(at.len() * site.kinks().len());
        site.smoothed.iter().for_each(|smoothed| smoothed.arguments(&inputs, &mut arguments));
        arguments
    }

    /// The expressions that count at some nodes, their outputs, and the widths that they take.
    fn in_use(&self, at: Nodes<T>) -> (&Compiled<T>, &[usize], Vec<T>) {
        let site = &self.sites[usize::from(at.is_end)];
        let first = if at.is_end { self.sites[0].kinks().len() } else { 0 };
        match (&site.smoothed, self.widths.borrow().get(first..first + site.kinks().len())) {
            (Some(smoothed), Some(widths)) => (&smoothed.compiled, &site.places, widths.to_vec()),
            _ => (&site.exact, &site.places, Vec::new()),
        }
    }

    fn push_inputs(&self, at: Nodes<T>, i: usize, inputs: &mut Vec<T>) {
        let end = inputs.len() + self.variables.len();
        inputs.extend_from_slice(at.state(i));
        inputs.extend_from_slice(&at.parameters[..self.parameters]);
        inputs.extend_from_slice(at.control(i));
        inputs.resize_with(end, T::zero);
        inputs.push(at.time(i));
    }
}

impl<T: Real> Term<T> for Rc<Program<T>> {
    fn add_values(&self, at: Nodes<T>, outputs: &mut [T]) {
        let (compiled, places, widths) = self.in_use(at);
        let mut inputs = Vec::with_capacity(at.len() * (self.variables.len() + 1));
        for i in 0..at.len() {
            self.push_inputs(at, i, &mut inputs);
            inputs.extend_from_slice(&widths);
        }
        let mut values = zeros(at.len() * places.len());
        compiled.values(&inputs, &mut values);
        for (outputs, values) in outputs.chunks_mut(at.outputs()).zip(values.chunks(places.len())) {
            for (&output, value) in places.iter().zip(values) {
                outputs[output] += value;
            }
        }
    }

    fn add_derivatives(
        &self,
        at: Nodes<T>,
        wanted: Wanted<T>,
        out: &mut Derivatives<T>,
    ) -> Result<()> {
        let (compiled, places, widths) = self.in_use(at);
        let mut inputs = Vec::with_capacity(at.len() * (self.variables.len() + 1 + places.len()));
        for i in 0..at.len() {
            self.push_inputs(at, i, &mut inputs);
            inputs.extend_from_slice(&widths);
            let weights = wanted.weights.map(|weights| &weights[i * at.outputs()..]);
            inputs.extend(
                places
                    .iter()
                    .map(|&output| weights.map_or_else(T::zero, |all| all[output].clone())),
            );
        }
        let sparsity = &compiled.sparsity;
        let count = sparsity.jacobian.len() + sparsity.hessian.len();
        let mut entries = zeros(at.len() * count);
        compiled.derivatives(&inputs, &mut entries);
        for i in 0..at.len() {
            // What depends on the time depends on a free end time.
            let by = |input: usize, entry: T| match self.variables.get(input) {
                Some(&variable) => (variable, entry),
                None => at.pace(i).map_or((0, T::zero()), |(end, pace)| (end, entry * pace)),
            };
            let (slopes, bends) = entries[i * count..][..count].split_at(sparsity.jacobian.len());
            for (&(output, input), slope) in
                sparsity.jacobian.iter().zip(slopes).filter(|_| wanted.first)
            {
                let (variable, slope) = by(input, slope.clone());
                out.add(i, places[output], variable, slope);
            }
            for (&(first, second), bend) in
                sparsity.hessian.iter().zip(bends).filter(|_| wanted.weights.is_some())
            {
                let (row, bend) = by(first, bend.clone());
                let (column, bend) = by(second, bend);
                match first == second {
                    true => out.hessians[i].add(row, column, bend),
                    false => out.hessians[i].add_both(row, column, bend),
                }
            }
        }
        Ok(())
    }
}
