//! Arithmetic on a few numbers at once, for the triangular solves.

use crate::Number;

/// The defaults serve any scalar.
pub(crate) trait Lanes<T: Number, const N: usize>: Copy {
    /// `sum ← sum + a b` in each lane.
    #[inline(always)]
    fn add_products(self, sum: &mut [T; N], a: &[T; N], b: &[T; N]) {
        (0..N).for_each(|lane| sum[lane].add_product(&a[lane], &b[lane]));
    }

    /// `sum ← sum − a b` in each lane.
    #[inline(always)]
    fn sub_products(self, sum: &mut [T; N], a: &[T; N], b: &[T; N]) {
        (0..N).for_each(|lane| sum[lane].sub_product(&a[lane], &b[lane]));
    }
}

#[derive(Clone, Copy)]
pub(crate) struct Portable;

impl<T: Number, const N: usize> Lanes<T, N> for Portable {}

/// AVX2 with fused multiplication, which the compiler does not find by itself in these loops.
#[cfg(target_arch = "x86_64")]
impl Lanes<f64, 4> for pulp::x86::V3 {
    #[inline(always)]
    fn add_products(self, sum: &mut [f64; 4], a: &[f64; 4], b: &[f64; 4]) {
        *sum = pulp::cast(self.mul_add_f64x4(pulp::cast(*a), pulp::cast(*b), pulp::cast(*sum)));
    }

    #[inline(always)]
    fn sub_products(self, sum: &mut [f64; 4], a: &[f64; 4], b: &[f64; 4]) {
        *sum =
            pulp::cast(self.negate_mul_add_f64x4(pulp::cast(*a), pulp::cast(*b), pulp::cast(*sum)));
    }
}
