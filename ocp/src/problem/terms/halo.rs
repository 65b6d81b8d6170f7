//! Products with the derivatives of the terms, whose entries may lie on other parts.

use rkopt_core::vector::{add, copy, zeros};
use rkopt_core::{LinearMap, Real, Transpose, parallel};

use super::Shape;
use crate::Entries;

/// The indices of a derivative: those of z, and then the *ghosts*, which are entries of other parts.
///
/// A vector in `z = (y, u, q)` is passed as its three parts. An empty one is zero, or is not wanted.
pub(crate) struct Halo<'p, T> {
    /// From y, or from y and u, to the ghosts.
    map: Option<&'p dyn LinearMap<T>>,
    shape: Shape,
}

impl<T> Clone for Halo<'_, T> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<T> Copy for Halo<'_, T> {}

impl<'p, T: Real> Halo<'p, T> {
    pub fn new(shape: Shape, map: Option<&'p dyn LinearMap<T>>) -> Self {
        Self { map, shape }
    }

    pub fn ghosts(self) -> usize {
        self.map.map_or(0, |map| map.shape().0)
    }

    /// The values of the ghosts.
    #[inline]
    pub fn fetch(self, y: &[T], u: &[T]) -> Vec<T> {
        let Some(map) = self.map else { return Vec::new() };
        let mut z = zeros(map.shape().1);
        copy(&mut z[..self.shape.states], y);
        copy(&mut z[self.shape.states..], u);
        let mut ghosts = zeros(self.ghosts());
        map.apply(&z, &mut ghosts);
        ghosts
    }

    /// Adds to each entry what other parts have gathered for it as their ghost.
    #[inline]
    pub fn give_back(self, ghosts: &[T], y: &mut [T], u: &mut [T]) {
        let Some(map) = self.map else { return };
        let mut z = zeros(map.shape().1);
        map.apply_transposed(ghosts, &mut z);
        add(y, &z[..self.shape.states]);
        add(u, &z[self.shape.states..]);
    }

    /// The same as [`add_product`](Self::add_product) among the states, for one Jacobian and one vector after another.
    pub fn add_products(self, jacobians: &[Entries<T>], side: Transpose, x: &[T], out: &mut [T]) {
        let n = self.shape.states;
        let tasks = jacobians.iter().zip(x.chunks(n)).zip(out.chunks_mut(n));
        let work = jacobians.iter().map(Entries::len).sum();
        if self.map.is_none() && parallel::share::<T>(jacobians.len(), work) < jacobians.len() {
            return parallel::for_each(tasks, |((jacobian, x), out)| {
                jacobian.add_image(side, x, out)
            });
        }
        for ((jacobian, x), out) in tasks {
            self.add_product(jacobian, side, [x, &[], &[]], [out, &mut [], &mut []]);
        }
    }

    /// `out ← out + D x`, or the same with `Dᵀ`.
    #[inline]
    pub fn add_product(
        self,
        derivative: &Entries<T>,
        side: Transpose,
        x: [&[T]; 3],
        out: [&mut [T]; 3],
    ) {
        let [of_y, of_u, of_q] = out;
        let is_among_states =
            x[1].is_empty() && x[2].is_empty() && of_u.is_empty() && of_q.is_empty();
        if is_among_states && self.map.is_none() && derivative.outers().next().is_none() {
            return derivative.add_image(side, x[0], of_y);
        }
        let fetched = self.fetch(x[0], x[1]);
        let mut gathered = vec![T::zero(); fetched.len()];

        let first_ghost = self.shape.variables();
        for (i, j, entry) in derivative.iter() {
            let (i, j) = if side == Transpose::No { (i, j) } else { (j, i) };
            let factor =
                if j < first_ghost { self.shape.pick(x, j) } else { fetched.get(j - first_ghost) };
            let sum = match i {
                _ if i < first_ghost => self.shape.pick_mut([of_y, of_u, of_q], i),
                _ => gathered.get_mut(i - first_ghost),
            };
            if let (Some(sum), Some(factor)) = (sum, factor) {
                sum.add_product(entry, factor);
            }
        }
        for [column, row] in derivative.outers() {
            let factor: T = row
                .iter()
                .filter_map(|(j, entry)| Some(entry.clone() * self.shape.pick(x, *j)?))
                .sum();
            for (i, entry) in column {
                let sum = self.shape.pick_mut([of_y, of_u, of_q], *i);
                sum.into_iter().for_each(|sum| sum.add_product(entry, &factor));
            }
        }
        self.give_back(&gathered, of_y, of_u);
    }
}
