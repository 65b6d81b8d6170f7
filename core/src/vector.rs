//! Kernels on slices. They work in place, so that the algorithms above them need no clones.

use crate::scalar::is_on_heap;
use crate::{Number, Real};

pub fn zeros<E: Number>(length: usize) -> Vec<E> {
    // `vec!` asks for zeroed memory, which suits long vectors but misses the allocator's fast cache.
    const SHORT: usize = 128;
    if length > SHORT {
        return vec![E::zero(); length];
    }
    let mut vector = Vec::with_capacity(length);
    vector.resize_with(std::hint::black_box(length), E::zero);
    vector
}

/// `x ← 0`
#[inline(always)]
pub fn clear<E: Number>(x: &mut [E]) {
    x.iter_mut().for_each(E::set_zero);
}

/// `y ← x`
#[inline(always)]
pub fn copy<E: Number>(y: &mut [E], x: &[E]) {
    y.iter_mut().zip(x).for_each(|(y, x)| y.assign(x));
}

/// `x ← α x`
#[inline(always)]
pub fn scale<E: Number>(x: &mut [E], alpha: &E) {
    x.iter_mut().for_each(|x| *x *= alpha);
}

/// `y ← y + x`
#[inline(always)]
pub fn add<E: Number>(y: &mut [E], x: &[E]) {
    y.iter_mut().zip(x).for_each(|(y, x)| *y += x);
}

/// `y ← y − x`
#[inline(always)]
pub fn subtract<E: Number>(y: &mut [E], x: &[E]) {
    y.iter_mut().zip(x).for_each(|(y, x)| *y -= x);
}

/// `y ← y + α x`
#[inline(always)]
pub fn add_scaled<E: Number>(y: &mut [E], alpha: &E, x: &[E]) {
    if !alpha.is_zero() {
        y.iter_mut().zip(x).for_each(|(y, x)| y.add_product(alpha, x));
    }
}

/// `y ← y + Σ αⱼ xⱼ`, where the `xⱼ` lie one after another in `xs`.
pub fn add_combination<'a, E: Number>(
    y: &mut [E],
    alphas: impl IntoIterator<Item = &'a E>,
    xs: &[E],
) {
    for (alpha, x) in alphas.into_iter().zip(xs.chunks(y.len().max(1))) {
        add_scaled(y, alpha, x);
    }
}

/// So many vectors that lie one after another. Unlike chunks they may be empty, as the controls are
/// on a process that has none.
#[inline]
pub fn pieces<E>(
    all: &[E],
    count: usize,
) -> impl DoubleEndedIterator<Item = &[E]> + ExactSizeIterator {
    let length = all.len() / count.max(1);
    (0..count).map(move |index| &all[index * length..(index + 1) * length])
}

/// The same, to write to.
#[inline]
pub fn pieces_mut<E>(mut all: &mut [E], count: usize) -> impl Iterator<Item = &mut [E]> {
    let length = all.len() / count.max(1);
    (0..count).map_while(move |_| all.split_off_mut(..length))
}

/// `sumᵢ ← sumᵢ + weight · xᵢ²`
pub fn add_squares<T: Real>(sums: &mut [T], weight: &T, x: &[T]) {
    for (sum, x) in sums.iter_mut().zip(x) {
        sum.add_product(&(x.clone() * weight), x);
    }
}

/// `x − y`
pub fn difference<E: Number>(x: &[E], y: &[E]) -> Vec<E> {
    x.iter().zip(y).map(|(x, y)| x.clone() - y).collect()
}

/// The point at a fraction of the way from one to another.
pub fn interpolated<T: Real>(from: &[T], to: &[T], fraction: &T) -> Vec<T> {
    from.iter().zip(to).map(|(from, to)| (to.clone() - from) * fraction + from).collect()
}

/// `Σ xᵢ yᵢ`, with no conjugation.
#[inline(always)]
pub fn dot<E: Number>(x: &[E], y: &[E]) -> E {
    let mut sum = E::zero();
    if const { is_on_heap::<E>() } {
        sum.add_products(x.iter().zip(y));
        return sum;
    }
    // Independent partial sums let the compiler use vector instructions.
    const LANES: usize = 16;
    let ((x_lanes, x_rest), (y_lanes, y_rest)) = (x.as_chunks::<LANES>(), y.as_chunks::<LANES>());
    if !x_lanes.is_empty() {
        let mut partial: [E; LANES] = std::array::from_fn(|_| E::zero());
        for (x, y) in x_lanes.iter().zip(y_lanes) {
            (0..LANES).for_each(|lane| partial[lane].add_product(&x[lane], &y[lane]));
        }
        partial.iter().for_each(|term| sum += term);
    }
    x_rest.iter().zip(y_rest).for_each(|(x, y)| sum.add_product(x, y));
    sum
}

/// The larger of two numbers. Unlike `max` it keeps a NaN, so that a check on the result fails.
pub fn larger<T: Real>(a: T, b: T) -> T {
    if a >= b || !a.is_finite() { a } else { b }
}

/// `maxᵢ |Re xᵢ| + |Im xᵢ|`
pub fn max_norm<T: Real, E: Number<RealField = T>>(x: &[E]) -> T {
    x.iter().map(|x| x.clone().norm1()).fold(T::zero(), larger)
}

/// It does not stop at the first that is not, which lets it use vector instructions.
pub fn are_finite<T: Real>(x: &[T]) -> bool {
    x.iter().fold(true, |so_far, x| so_far & x.is_finite())
}

/// `part / whole`, where nothing out of nothing is 0.
pub fn relative<T: Real>(part: T, whole: T) -> T {
    if part.is_zero() { part } else { part / whole }
}

/// A size that can be divided by, with 1 in place of 0.
pub fn one_if_zero<T: Real>(size: T) -> T {
    if size.is_zero() { T::one() } else { size }
}

/// A reproducible vector of noise in (−1, 1), for probing linear maps.
pub fn noise<T: Real>(length: usize, seed: u64) -> Vec<T> {
    const HALF_RANGE: i64 = 1 << 24;
    let unit = T::ratio(1, HALF_RANGE);
    let entry = |index: u64| {
        // The SplitMix64 finaliser.
        let mut bits = (index + 1).wrapping_add(seed << 40).wrapping_mul(0x9e37_79b9_7f4a_7c15);
        bits = (bits ^ (bits >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        bits = (bits ^ (bits >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
        T::int(((bits >> 39) as i64 | 1) - HALF_RANGE) * &unit
    };
    (0..length as u64).map(entry).collect()
}
