//! The integral of a function from a given point, to rounding.
//!
//! Chebyshev series cover the axis outwards from there, as far as it is asked for. Their derivatives stand for the
//! function, so that all three agree exactly.

use std::cell::RefCell;
use std::rc::Rc;

use rkopt_core::Real;
use rkopt_core::vector::{dot, max_norm, one_if_zero};

/// A walk ends after so many panels, or so many doublings of its distance.
const MOST_PANELS: usize = 1 << 16;
const MOST_DOUBLINGS: i32 = 100;
/// The first distance is this small a part of the origin, or else of 1.
const FIRST: i64 = 256;
/// The rounding of a sample, in units of ε.
const ROUNDING: i64 = 32;

/// What all tables share.
pub(super) struct Sampling<T> {
    /// The points of Chebyshev and Lobatto, and the rows that take values there to coefficients.
    points: Vec<T>,
    transform: Vec<Vec<T>>,
    /// A panel is at least this many times narrower than its distance, so that a narrow peak meets a sample.
    density: usize,
}

pub(super) struct Antiderivative<T> {
    function: Box<dyn Fn(T) -> T>,
    origin: T,
    sampling: Rc<Sampling<T>>,
    /// Upwards and downwards.
    walks: [RefCell<Walk<T>>; 2],
}

struct Walk<T> {
    panels: Vec<Panel<T>>,
    /// Whether the function has no value beyond them.
    has_ended: bool,
}

struct Panel<T> {
    /// The distance of its far end, and its width.
    end: T,
    width: T,
    /// The coefficients of the integral, the function and its slope, along the walk.
    series: Vec<[T; 3]>,
}

impl<T: Real> Sampling<T> {
    /// With about so many samples for each doubling of the distance.
    pub fn new(samples: usize) -> Self {
        let degree = 4 * (T::precision() as usize / 16 + 1);
        let cosines: Vec<T> =
            (0..2 * degree).map(|j| (T::pi() * T::count(j) / T::count(degree)).cos()).collect();
        let halving = |j: usize| if j.is_multiple_of(degree) { 2 } else { 1 };
        let entry = |k: usize, j: usize| {
            cosines[j * k % (2 * degree)].clone() * T::int(2)
                / T::count(degree * halving(j) * halving(k))
        };
        let transform = (0..=degree).map(|k| (0..=degree).map(|j| entry(k, j)).collect()).collect();
        Self { points: cosines[..=degree].to_vec(), transform, density: (samples / degree).max(1) }
    }
}

impl<T: Real> Antiderivative<T> {
    pub fn new(function: impl Fn(T) -> T + 'static, origin: T, sampling: Rc<Sampling<T>>) -> Self {
        let walks = [(); 2].map(|()| Walk { panels: Vec::new(), has_ended: false }.into());
        Self { function: Box::new(function), origin, sampling, walks }
    }

    /// The integral, the function and its slope. `None` beyond a place where the function has no value.
    pub fn at(&self, place: &T) -> Option<[T; 3]> {
        let is_below = *place < self.origin;
        let sign = if is_below { -T::one() } else { T::one() };
        let distance = Some((place.clone() - &self.origin).abs()).filter(T::is_finite)?;
        let walk = &mut *self.walks[usize::from(is_below)].borrow_mut();
        while walk.panels.last().is_none_or(|last| distance > last.end) {
            if walk.has_ended || distance > self.first_distance() * T::int(2).powi(MOST_DOUBLINGS) {
                return None;
            }
            let next = self
                .next_panel(walk.panels.last(), &sign)
                .filter(|_| walk.panels.len() < MOST_PANELS);
            walk.has_ended = next.is_none();
            walk.panels.extend(next);
        }
        let panel = &walk.panels[walk.panels.partition_point(|panel| panel.end < distance)];
        let x = (distance - &panel.end) * T::int(2) / &panel.width + T::one();
        let [integral, value, slope] = sums(&panel.series, &x);
        Some([integral * &sign, value, slope * sign])
    }

    fn first_distance(&self) -> T {
        one_if_zero(self.origin.clone().abs()) / T::int(FIRST)
    }

    fn next_panel(&self, last: Option<&Panel<T>>, sign: &T) -> Option<Panel<T>> {
        let start = last.map_or_else(T::zero, |last| last.end.clone());
        let reach = start.clone().max(self.first_distance());
        let widest = reach.clone() / T::count(self.sampling.density);
        let mut width =
            last.map_or(widest.clone(), |last| widest.min(last.width.clone() * T::int(2)));
        let rounding = T::epsilon() * T::int(ROUNDING);
        let least = (reach + self.origin.clone().abs()) * &rounding;
        loop {
            let place = |x: &T| {
                ((x.clone() + T::one()) * &width / T::int(2) + &start) * sign + &self.origin
            };
            let values: Vec<T> =
                self.sampling.points.iter().map(|x| (self.function)(place(x))).collect();
            let mut series: Vec<T> =
                self.sampling.transform.iter().map(|row| dot(row, &values)).collect();
            let size = max_norm(&values);
            let noise = size.clone() * &rounding + max_norm(&series[1..]) * &least / &width;
            let quarter = series.len() / 4;
            let [body, tail] = [2, 3].map(|part| max_norm(&series[part * quarter + 1..]));
            // Coefficients that are small and no longer fall are the function's own rounding.
            let is_plateau = tail <= size * T::epsilon().sqrt() && tail.clone() * T::int(4) >= body;
            if series.iter().all(T::is_finite) && (tail <= noise || is_plateau) {
                let kept = series.iter().rposition(|entry| entry.clone().abs() > noise);
                series.truncate(kept.unwrap_or(0) + 1);
                let before =
                    last.map_or_else(T::zero, |last| sums(&last.series, &T::one())[0].clone());
                let series = with_derived(&series, &(width.clone() / T::int(2)), before);
                return Some(Panel { end: start + &width, width, series });
            }
            if width < least.clone() / T::int(4) {
                return None;
            }
            width /= T::int(2);
        }
    }
}

/// By Clenshaw's recurrence. The three run side by side, since each waits for its own last term.
fn sums<T: Real>(series: &[[T; 3]], x: &T) -> [T; 3] {
    let [mut next, mut after] = [(); 2].map(|()| [(); 3].map(|()| T::zero()));
    let twice = x.clone() + x;
    for entries in series.iter().rev() {
        let term = |i: usize| twice.clone() * &next[i] + (entries[i].clone() - &after[i]);
        (next, after) = ([term(0), term(1), term(2)], next);
    }
    std::array::from_fn(|i| next[i].clone() - after[i].clone() * x)
}

/// A series between those of its integral and its slope, on a panel of half the width `half`. The integral starts from `before`.
fn with_derived<T: Real>(series: &[T], half: &T, before: T) -> Vec<[T; 3]> {
    let entry = |k: usize| series.get(k).cloned().unwrap_or_else(T::zero);
    let mut all: Vec<_> = (0..=series.len()).map(|k| [T::zero(), entry(k), T::zero()]).collect();
    for k in (1..all.len()).rev() {
        let lower = if k == 1 { entry(0) * T::int(2) } else { entry(k - 1) };
        all[k][0] = (lower - entry(k + 1)) * half / T::count(2 * k);
        let higher = all.get(k + 1).map_or_else(T::zero, |own| own[2].clone());
        all[k - 1][2] = entry(k) * T::count(2 * k) / half + higher;
    }
    all[0][2] /= T::int(2);
    all[0][0] = before - &sums(&all, &-T::one())[0];
    all
}
