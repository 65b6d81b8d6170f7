//! What a term takes, and what it gives.

use rkopt_core::Real;
use rkopt_core::vector::{clear, zeros};

use super::Variable;
use crate::Entries;
use crate::problem::{Clock, Stint};

/// The sizes of `z = (y, u, q)`. It leaves the controls out if no term needs them.
#[derive(Clone, Copy)]
pub(crate) struct Shape {
    pub states: usize,
    pub controls: usize,
    pub parameters: usize,
    /// The numbers of constraint functions at a slot, and at the end.
    pub functions: [usize; 2],
}

impl Shape {
    #[inline]
    pub fn first_parameter(self) -> usize {
        self.states + self.controls
    }

    #[inline]
    pub fn variables(self) -> usize {
        self.first_parameter() + self.parameters
    }

    pub fn outputs(self, is_end: bool) -> usize {
        self.states + 1 + self.functions[usize::from(is_end)]
    }

    /// An entry of a vector in z that is given by its three parts, unless its part is empty.
    #[inline]
    pub fn pick<T>(self, [y, u, q]: [&[T]; 3], index: usize) -> Option<&T> {
        match index {
            _ if index < self.states => y.get(index),
            _ if index < self.first_parameter() => u.get(index - self.states),
            _ => q.get(index - self.first_parameter()),
        }
    }

    #[inline]
    pub fn pick_mut<T>(self, [y, u, q]: [&mut [T]; 3], index: usize) -> Option<&mut T> {
        match index {
            _ if index < self.states => y.get_mut(index),
            _ if index < self.first_parameter() => u.get_mut(index - self.states),
            _ => q.get_mut(index - self.first_parameter()),
        }
    }

    /// `out ← out + |D| |z|`
    pub fn add_sizes<T: Real>(self, derivative: &Entries<T>, z: [&[T]; 3], out: &mut [T]) {
        for (i, j, entry) in derivative.iter() {
            if let (Some(out), Some(value)) = (out.get_mut(i), self.pick(z, j)) {
                *out += (entry.clone() * value).abs();
            }
        }
        for [column, row] in derivative.outers() {
            let size: T = row
                .iter()
                .filter_map(|(j, entry)| Some((entry.clone() * self.pick(z, *j)?).abs()))
                .sum();
            column.iter().for_each(|(i, entry)| out[*i].add_product(&entry.clone().abs(), &size));
        }
    }

    /// The three parts of a vector in z.
    #[inline]
    pub fn split<T>(self, z: &mut [T]) -> [&mut [T]; 3] {
        let (y, rest) = z.split_at_mut(self.states);
        let (u, q) = rest.split_at_mut(self.controls);
        [y, u, q]
    }
}

/// The variables at some nodes. The vectors of the nodes lie one after another.
pub(crate) struct Nodes<'a, T> {
    pub shape: Shape,
    pub clock: &'a Clock<T>,
    /// The initial value, before the terms add to it.
    pub initial: &'a [T],
    /// The number of the first node.
    pub first: usize,
    pub is_end: bool,
    /// Set if the nodes are no slots, but lie anywhere within this phase.
    pub within: Option<usize>,
    /// On the given grid.
    pub times: &'a [T],
    pub states: &'a [T],
    pub controls: &'a [T],
    pub parameters: &'a [T],
}

impl<T> Clone for Nodes<'_, T> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<T> Copy for Nodes<'_, T> {}

impl<'a, T: Real> Nodes<'a, T> {
    pub fn len(self) -> usize {
        self.times.len()
    }

    pub fn outputs(self) -> usize {
        self.shape.outputs(self.is_end)
    }

    #[inline]
    pub fn time(self, i: usize) -> T {
        self.clock.time(&self.times[i], self.parameters)
    }

    #[inline]
    pub fn stint(self, i: usize) -> Stint {
        self.within.map_or_else(|| self.clock.stint(self.first + i), Stint::within)
    }

    /// Node i alone.
    pub fn single(self, i: usize) -> Self {
        let (states, controls) = (self.state(i), self.control(i));
        Self { first: self.first + i, times: &self.times[i..=i], states, controls, ..self }
    }

    #[inline]
    pub fn state(self, i: usize) -> &'a [T] {
        &self.states[i * self.shape.states..][..self.shape.states]
    }

    #[inline]
    pub fn control(self, i: usize) -> &'a [T] {
        let m = if self.is_end { 0 } else { self.shape.controls };
        &self.controls[i * m..][..m]
    }

    /// The last so many parameters are `initials`. A control that the node lacks is 0.
    #[inline]
    pub fn value(self, i: usize, variable: Variable, initials: usize) -> T {
        match variable {
            Variable::State(j) => self.state(i)[j].clone(),
            Variable::Control(j) => self.control(i).get(j).cloned().unwrap_or_else(T::zero),
            Variable::Parameter(k) => self.parameters[k].clone(),
            Variable::Initial(k) => self.parameters[self.parameters.len() - initials + k].clone(),
            Variable::Time => self.time(i),
            Variable::Phase => T::count(self.stint(i).phase),
            Variable::Inner(_) => T::zero(),
        }
    }

    /// Gives `visit` each place in z that a variable depends on, with a `factor` times its derivative by that.
    #[inline]
    pub fn chain(
        self,
        (i, variable): (usize, Variable),
        initials: usize,
        factor: &T,
        mut visit: impl FnMut(usize, T),
    ) {
        let place = match variable {
            Variable::State(j) => j,
            Variable::Control(j) if j < self.control(i).len() => self.shape.states + j,
            Variable::Parameter(k) => self.shape.first_parameter() + k,
            Variable::Initial(k) => self.shape.variables() - initials + k,
            Variable::Time => return self.paces(i).for_each(|(j, pace)| visit(j, pace * factor)),
            Variable::Control(_) | Variable::Phase | Variable::Inner(_) => return,
        };
        visit(place, factor.clone());
    }

    /// The places of the free durations in z, each with the derivative of a node's time by it.
    pub fn paces(self, i: usize) -> impl Iterator<Item = (usize, T)> {
        let first = self.shape.first_parameter();
        self.clock.paces(&self.times[i]).map(move |(parameter, pace)| (first + parameter, pace))
    }
}

pub(crate) struct Wanted<'a, T> {
    pub first: bool,
    /// One for each output, if the Hessian of their weighted sum is wanted.
    pub weights: Option<&'a [T]>,
}

impl<T> Clone for Wanted<'_, T> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<T> Copy for Wanted<'_, T> {}

/// The derivatives by z at some nodes.
#[derive(Clone)]
pub(crate) struct Derivatives<T> {
    shape: Shape,
    /// Those of the slope, or at the end of the initial value.
    pub slopes: Vec<Entries<T>>,
    costs: Vec<T>,
    pub functions: Vec<Entries<T>>,
    pub hessians: Vec<Entries<T>>,
}

impl<T: Real> Derivatives<T> {
    pub fn new(shape: Shape, nodes: usize) -> Self {
        let lists = || vec![Entries::new(); nodes];
        let costs = zeros(nodes * shape.variables());
        Self { shape, slopes: lists(), costs, functions: lists(), hessians: lists() }
    }

    #[inline]
    pub fn cost(&self, i: usize) -> &[T] {
        &self.costs[i * self.shape.variables()..][..self.shape.variables()]
    }

    #[inline]
    pub fn cost_mut(&mut self, i: usize) -> &mut [T] {
        &mut self.costs[i * self.shape.variables()..][..self.shape.variables()]
    }

    /// Adds to the derivative of an output at node i.
    #[inline]
    pub fn add(&mut self, i: usize, output: usize, variable: usize, slope: T) {
        match output.checked_sub(self.shape.states) {
            None => self.slopes[i].add(output, variable, slope),
            Some(0) => self.cost_mut(i)[variable] += slope,
            Some(after_cost) => self.functions[i].add(after_cost - 1, variable, slope),
        }
    }

    pub(super) fn clear(&mut self, wanted: Wanted<T>) {
        if wanted.first {
            self.slopes.iter_mut().chain(&mut self.functions).for_each(Entries::clear);
            clear(&mut self.costs);
        }
        if wanted.weights.is_some() {
            self.hessians.iter_mut().for_each(Entries::clear);
        }
    }
}
