//! Unknowns that a pair (M, A) determines only up to a common constant, such as the pressure in a closed cavity.
#![allow(missing_docs, reason = "only the solvers see it")]

use std::collections::BTreeMap;

use sprs::CsMat;

use super::Profile;
use crate::Real;
use crate::sparse::{self, lacks_diagonal};

#[derive(Clone, Debug)]
pub struct Level<T> {
    /// They rise.
    pub unknowns: Vec<usize>,
    /// With this on the diagonal of A at the first of them, a consistent system has the one solution that is 0 there.
    pub pin: T,
}

impl<T: Real> Level<T> {
    /// Finds the sets of unknowns without mass that share rows of A, and whose entries cancel in each.
    pub(super) fn all(mass: &CsMat<T>, stiffness: &CsMat<T>) -> Vec<Self> {
        let n = mass.rows();
        let mut levels = Vec::new();
        // Multipliers have no diagonal in A, and do not share their constant with unknowns that have one.
        for is_multiplier in [true, false] {
            let is_free: Vec<bool> = (0..n)
                .map(|j| lacks_diagonal(mass, j) && lacks_diagonal(stiffness, j) == is_multiplier)
                .collect();
            let free_in =
                |i| sparse::row(stiffness, i).filter(|(j, entry)| is_free[*j] && !entry.is_zero());
            let mut sets = Sets((0..n).collect());
            let mut largest = vec![T::zero(); n];
            for i in 0..n {
                for ((j, _), (next, _)) in free_in(i).zip(free_in(i).skip(1)) {
                    sets.join(j, next);
                }
                free_in(i).for_each(|(j, entry)| {
                    largest[j] = entry.clone().abs().max(largest[j].clone())
                });
            }
            let mut is_fixed: Vec<bool> = largest.iter().map(T::is_zero).collect();
            for i in 0..n {
                let Some((first, _)) = free_in(i).next() else { continue };
                let sum: T = free_in(i).map(|(_, entry)| entry.clone()).sum();
                let size: T = free_in(i).map(|(j, _)| largest[j].clone()).sum();
                is_fixed[sets.first(first)] |= sum.abs() > size * Profile::<T>::rounding();
            }
            let mut members = BTreeMap::<_, Vec<_>>::new();
            (0..n)
                .filter(|&j| is_free[j])
                .for_each(|j| members.entry(sets.first(j)).or_default().push(j));
            levels.extend(members.into_iter().filter(|(first, _)| !is_fixed[*first]).map(
                |(first, unknowns)| {
                    let size = largest[first].clone();
                    Self { unknowns, pin: if is_multiplier { -size } else { size } }
                },
            ));
        }
        levels
    }
}

/// Disjoint sets. Each member points to an earlier one, and the first to itself.
struct Sets(Vec<usize>);

impl Sets {
    fn first(&mut self, mut member: usize) -> usize {
        while self.0[member] != member {
            self.0[member] = self.0[self.0[member]];
            member = self.0[member];
        }
        member
    }

    fn join(&mut self, one: usize, other: usize) {
        let [one, other] = [one, other].map(|member| self.first(member));
        self.0[one.max(other)] = one.min(other);
    }
}
