//! Sums and decisions over all parts of a distributed operator.
//!
//! Each part runs the same code on its own entries. They stay in step as long as every branch rests on
//! a number that has come through here or through the operator's `dot`.

use rkopt_core::matrix::{self, Columns};
use rkopt_core::nalgebra::DMatrix;
use rkopt_core::{Error, Operator, Real, Result, vector};

/// The operator, if other threads or processes hold parts of its vectors.
pub(crate) struct Parts<'p, T>(Option<&'p dyn Operator<T>>);

impl<T> Clone for Parts<'_, T> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<T> Copy for Parts<'_, T> {}

impl<'p, T: Real> Parts<'p, T> {
    pub fn of(operator: &'p dyn Operator<T>) -> Self {
        let ones = vec![T::one(); operator.dim()];
        Self((operator.dot(&ones, &ones) != T::count(ones.len())).then_some(operator))
    }

    pub fn is_distributed(self) -> bool {
        self.0.is_some()
    }

    /// Replaces each number by its sum over all parts.
    #[inline]
    pub fn add_up(self, numbers: &mut [T]) {
        if let Some(operator) = self.0 {
            operator.add_up(numbers);
        }
    }

    #[inline]
    pub fn sum(self, mut own: T) -> T {
        self.add_up(std::slice::from_mut(&mut own));
        own
    }

    pub fn count(self, own: usize) -> usize {
        if self.is_distributed() { self.sum(T::count(own)).to_f64() as usize } else { own }
    }

    /// Whether it holds on any part.
    pub fn any(self, holds: bool) -> bool {
        self.count(holds.into()) > 0
    }

    /// `Σ xᵢ yᵢ`, for slices of any length.
    pub fn dot(self, x: &[T], y: &[T]) -> T {
        self.sum(vector::dot(x, y))
    }

    /// `Xᵀ Y`
    pub fn overlaps<'a>(
        self,
        x: impl Into<Columns<'a, T>>,
        y: impl Into<Columns<'a, T>>,
    ) -> DMatrix<T> {
        let mut overlaps = matrix::transposed_product(x, y);
        self.add_up(overlaps.as_mut_slice());
        overlaps
    }

    /// The largest of a number, found by sums alone: each round averages the numbers above the last
    /// average.
    pub fn largest(self, own: T) -> T {
        if !self.is_distributed() {
            return own;
        }
        let mut level: Option<T> = None;
        loop {
            let is_above = level.as_ref().is_none_or(|level| own > *level);
            let mut sums = if is_above { [T::one(), own.clone()] } else { [T::zero(), T::zero()] };
            self.add_up(&mut sums);
            let [count, sum] = sums;
            let mean = sum / &count;
            match level {
                Some(level) if count.is_zero() || mean <= level => return level,
                _ => level = Some(mean),
            }
        }
    }

    pub fn least_count(self, own: usize) -> usize {
        if self.is_distributed() { -self.largest(-T::count(own)).to_f64() as usize } else { own }
    }

    pub fn max_norm(self, x: &[T]) -> T {
        self.largest(vector::max_norm(x))
    }

    /// Whether a number is the largest of all parts, up to the rounding of an average.
    pub fn is_largest(own: &T, largest: &T) -> bool {
        const ROUNDING: i64 = 1024;
        *own >= largest.clone() - largest.abs() * T::epsilon() * T::int(ROUNDING)
    }

    /// The finite numbers of all parts. It takes several sums for each, so they should be few.
    pub fn merged(self, mut own: Vec<T>) -> Vec<T> {
        if !self.is_distributed() {
            return own;
        }
        let mut all = Vec::new();
        while self.any(!own.is_empty()) {
            let largest = self.largest(own.iter().cloned().fold(-T::zero().recip(), T::max));
            let taken = own.extract_if(.., |number| Self::is_largest(number, &largest)).count();
            all.extend(vec![largest; self.count(taken)]);
        }

        all
    }

    /// Fails on all parts if it has on any, so that none is left waiting.
    pub fn agree<V>(self, result: Result<V>) -> Result<V> {
        let has_failed = self.any(result.is_err());
        result.and_then(|value| if has_failed { Err(Error::FailedElsewhere) } else { Ok(value) })
    }
}
