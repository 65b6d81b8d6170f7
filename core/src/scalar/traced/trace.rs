//! A sparse gradient with its Hessian, and the rules of differentiation for them.

use smallvec::{SmallVec, smallvec};

use crate::{Real, sorting};

/// A list of up to so many entries is searched, and never has an index twice.
const SHORT: usize = 16;
/// A product may bring so many second derivatives: those of 4,096 unknowns with each other.
const MOST_BENDS: usize = 1 << 24;

#[derive(Clone)]
pub(super) struct Trace<T> {
    slopes: Sparse<usize, T>,
    /// The Hessian is the sum of this matrix and its transpose.
    bends: Option<Sparse<(u32, u32), T>>,
    pub is_too_dense: bool,
}

impl<T: Real> Trace<T> {
    pub fn new(unknown: usize, slope: T, bends: bool) -> Self {
        Self {
            slopes: Sparse { entries: smallvec![(unknown, slope)], distinct: 0 },
            bends: bends.then(|| Sparse { entries: SmallVec::new(), distinct: 0 }),
            is_too_dense: false,
        }
    }

    pub fn slopes(&self) -> impl Iterator<Item = (usize, &T)> {
        self.slopes.entries.iter().map(|(i, slope)| (*i, slope))
    }

    pub fn bends(&self) -> impl Iterator<Item = (usize, usize, &T)> {
        let entries = self.bends.iter().flat_map(|bends| &bends.entries);
        entries.map(|((i, j), bend)| (*i as usize, *j as usize, bend))
    }

    pub fn scale(&mut self, factor: &T) {
        self.slopes.scale(factor);
        if let Some(bends) = &mut self.bends {
            bends.scale(factor);
        }
    }

    pub fn add_scaled(&mut self, factor: &T, other: &Self) {
        self.slopes.add_scaled(factor, &other.slopes);
        if let (Some(own), Some(other)) = (&mut self.bends, &other.bends) {
            own.add_scaled(factor, other);
        }
        self.is_too_dense |= other.is_too_dense;
    }

    /// The product rule, but for the terms with this factor's own value.
    pub fn multiply(&mut self, value: &T, other: Option<&Self>) {
        if let Some(bends) = &mut self.bends {
            bends.scale(value);
            if let Some(other) = other {
                self.is_too_dense |= !bends.add_outer(&T::one(), &self.slopes, &other.slopes);
            }
        }
        self.slopes.scale(value);
    }

    /// The chain rule, for a function with these two derivatives.
    pub fn compose(&mut self, slope: &T, bend: &T) {
        if let Some(bends) = &mut self.bends {
            bends.scale(slope);
            if !bend.is_zero() {
                let half = bend.clone() / T::int(2);
                self.is_too_dense |= !bends.add_outer(&half, &self.slopes, &self.slopes);
            }
        }
        self.slopes.scale(slope);
    }
}

/// Entries with their indices. A long list may repeat an index until it has doubled, so that a sum
/// of many terms takes time in proportion to their number.
#[derive(Clone)]
struct Sparse<K, T> {
    entries: SmallVec<[(K, T); 4]>,
    /// How many there were after the last merge.
    distinct: usize,
}

impl<K: Copy + Ord, T: Real> Sparse<K, T> {
    fn scale(&mut self, factor: &T) {
        // Zero prevails over an infinite entry or factor, as in the derivative of `x √|x|` at 0.
        if factor.is_zero() {
            self.entries.clear();
            self.distinct = 0;
        }
        self.entries
            .iter_mut()
            .filter(|(_, entry)| !entry.is_zero())
            .for_each(|(_, entry)| *entry *= factor);
    }

    fn add_scaled(&mut self, factor: &T, other: &Self) {
        for (index, entry) in other.entries.iter().filter(|_| !factor.is_zero()) {
            self.add(*index, entry.clone() * factor);
        }
    }

    fn add(&mut self, index: K, term: T) {
        if self.entries.len() <= SHORT
            && let Some((_, entry)) = self.entries.iter_mut().find(|(known, _)| *known == index)
        {
            return *entry += term;
        }
        self.entries.push((index, term));
        if self.entries.len() > 2 * self.distinct.max(SHORT) {
            self.merge();
        }
    }

    #[inline(never)]
    fn merge(&mut self) {
        sorting::sort_by_key(&mut self.entries, |(index, _)| *index);
        self.entries.dedup_by(|later, earlier| {
            let is_same = later.0 == earlier.0;
            if is_same {
                earlier.1 += &later.1;
            }
            is_same
        });
        self.distinct = self.entries.len();
    }
}

impl<T: Real> Sparse<(u32, u32), T> {
    /// Adds `factor · x yᵀ`, and returns false if that would be too many entries.
    fn add_outer(&mut self, factor: &T, x: &Sparse<usize, T>, y: &Sparse<usize, T>) -> bool {
        if x.entries.len().saturating_mul(y.entries.len()) > MOST_BENDS {
            return false;
        }
        for (i, x) in &x.entries {
            let scaled = x.clone() * factor;
            for (j, y) in &y.entries {
                self.add((*i.max(j) as u32, *i.min(j) as u32), scaled.clone() * y);
            }
        }
        true
    }
}
