//! What a term takes, and what it gives.

use rkopt_core::Real;
use rkopt_core::vector::{clear, zeros};

use super::Variable;
use crate::{Entries, TimeGrid};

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

/// A free end time stretches the grid from its start. Solvers keep the grid as it was given, and
/// multiply each rate by the stretch.
#[derive(Clone)]
pub(crate) struct Clock<T> {
    pub start: T,
    pub duration: T,
    /// The parameter that is the end time.
    pub end: Option<usize>,
}

impl<T: Real> Clock<T> {
    pub fn new(grid: &TimeGrid<T>, end: Option<usize>) -> Self {
        Self { start: grid.points()[0].clone(), duration: grid.duration(), end }
    }

    pub fn stretch(&self, q: &[T]) -> T {
        self.end.map_or_else(T::one, |end| (q[end].clone() - &self.start) / &self.duration)
    }

    /// A time of the given grid, once that is stretched.
    #[inline]
    pub fn time(&self, time: &T, q: &[T]) -> T {
        let Some(end) = self.end else { return time.clone() };
        let fraction = self.fraction(time);
        (T::one() - &fraction) * &self.start + fraction * &q[end]
    }

    /// The share of the horizon that has passed, which is also `∂t/∂T`.
    #[inline]
    pub fn fraction(&self, time: &T) -> T {
        (time.clone() - &self.start) / &self.duration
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
            Variable::Inner(_) => T::zero(),
        }
    }

    /// The place in z that a variable depends on, and its derivative by that.
    #[inline]
    pub fn gradient(self, i: usize, variable: Variable, initials: usize) -> Option<(usize, T)> {
        let place = match variable {
            Variable::State(j) => j,
            Variable::Control(j) if j < self.control(i).len() => self.shape.states + j,
            Variable::Parameter(k) => self.shape.first_parameter() + k,
            Variable::Initial(k) => self.shape.variables() - initials + k,
            Variable::Time => return self.pace(i),
            Variable::Control(_) | Variable::Inner(_) => return None,
        };
        Some((place, T::one()))
    }

    /// The place of a free end time in z, and the derivative of a node's time by it.
    #[inline]
    pub fn pace(self, i: usize) -> Option<(usize, T)> {
        Some((self.shape.first_parameter() + self.clock.end?, self.clock.fraction(&self.times[i])))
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
