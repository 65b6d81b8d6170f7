//! Finds the cell that holds a point.

use rkopt_core::{Real, vector};

use rstar::RTree;
use rstar::primitives::{GeomWithData, Rectangle};

use super::elements::Kind;
use super::geometry::{cross, dot, zero};
use super::{Mesh, padded};
use crate::element::Table;

/// A point in the reference coordinates of a cell.
pub(crate) struct Position<T> {
    pub reference: [T; 3],
    /// How far outside the reference cell it lies. It is 0 inside.
    pub excess: T,
}

impl<T: Real> Mesh<T> {
    /// A cell that holds the point, or whose side may stand for a curve through it, with the point's
    /// reference coordinates.
    pub(crate) fn locate(&self, point: &[T]) -> Option<(usize, [T; 3])> {
        self.locate_among(point, 0..self.cell_count())
    }

    /// The same for many points.
    pub(crate) fn locator(&self) -> impl Fn(&[T]) -> Option<(usize, [T; 3])> {
        // Doubles only choose the candidates, and the scalar decides.
        let entry = |cell: usize| {
            let margin = if self.cells.kind(cell).degree > 1 { T::ratio(1, 4) } else { rounding() };
            let [low, high] = self.rough_box(cell, &margin);
            GeomWithData::new(Rectangle::from_corners(low, high), cell)
        };
        let tree = RTree::bulk_load((0..self.cell_count()).map(entry).collect());
        move |point| {
            let near = tree.locate_all_at_point(&padded(point.iter().map(T::to_f64)));
            self.locate_among(point, near.map(|entry| entry.data)).or_else(|| self.locate(point))
        }
    }

    fn locate_among(
        &self,
        point: &[T],
        cells: impl Iterator<Item = usize>,
    ) -> Option<(usize, [T; 3])> {
        let mut nearest: Option<(usize, Position<T>)> = None;
        for cell in cells {
            // A curved cell can bulge out of the box of its nodes.
            let is_near = self
                .bounds(cell, &T::ratio(1, 2))
                .zip(point)
                .all(|([low, high], x)| low <= *x && *x <= high);
            let Some(position) = is_near.then(|| self.position(cell, point)).flatten() else {
                continue;
            };
            if position.excess <= rounding() {
                return Some((cell, position.reference));
            }
            if nearest.as_ref().is_none_or(|(_, best)| position.excess < best.excess) {
                nearest = Some((cell, position));
            }
        }
        let (cell, position) = nearest?;
        (position.excess <= self.rim_width(cell)).then_some((cell, position.reference))
    }

    /// The lowest and the highest corner of a cell's bounds, as points of a search tree.
    pub(super) fn rough_box(&self, cell: usize, share: &T) -> [[f64; 3]; 2] {
        let bounds: Vec<[T; 2]> = self.bounds(cell, share).collect();
        [0, 1].map(|end| padded(bounds.iter().map(|range| range[end].to_f64())))
    }

    /// The range of a cell's nodes along each axis, widened on both sides by a share of its length.
    pub(super) fn bounds(&self, cell: usize, share: &T) -> impl Iterator<Item = [T; 2]> {
        let nodes = self.cells.get(cell).1;
        // A cell in space may have no extent along an axis.
        let reach = |&node: &u32| {
            vector::max_norm(&vector::difference(self.point(node), self.point(nodes[0])))
        };
        let least = nodes.iter().filter(|_| self.is_in_space()).map(reach).fold(T::zero(), T::max);
        (0..self.axes).map(move |axis| {
            let coordinates = || nodes.iter().map(|&node| self.point(node)[axis].clone());
            let low = coordinates().reduce(T::min).unwrap_or_else(T::zero);
            let high = coordinates().reduce(T::max).unwrap_or_else(T::zero);
            let margin = (high.clone() - &low).max(least.clone()) * share;
            [low - &margin, high + margin]
        })
    }

    /// Inverts a cell's map by Newton's method. `None` if that does not converge.
    pub(crate) fn position(&self, cell: usize, point: &[T]) -> Option<Position<T>> {
        /// The steps before the digits start to double.
        const APPROACH: u32 = 10;
        let (kind, nodes) = self.cells.get(cell);
        let Kind { shape, degree } = self.cells.kinds[kind];
        let mut reference = shape.centre();
        let mut step_size = T::one();
        // The distance from a cell in space, over its size.
        let mut excess = T::zero();
        for _ in 0..APPROACH + T::precision().ilog2() {
            let basis = Table::new(shape, degree, std::slice::from_ref(&reference));
            let mapping = self.mapping(&basis.rows[0], nodes);
            let mut miss = zero::<T>();
            vector::add(&mut miss, &vector::difference(point, &mapping.x));
            let step = mapping.gradients().map(|gradient| dot(&gradient, &miss));
            let (step, across) = step.split_at(self.dim);
            excess = vector::max_norm(across) / vector::max_norm(&mapping.tangents[0]);
            vector::add(&mut reference, step);
            step_size =
                if shape.is_simplex() && degree == 1 { T::zero() } else { vector::max_norm(step) };
            if step_size.clone().powi(2) <= T::epsilon().min(rounding::<T>().powi(2)) {
                break;
            }
        }
        for axes in shape.factors() {
            let coordinates = &reference[axes.clone()];
            excess = excess.max(coordinates.iter().cloned().sum::<T>() - T::one());
            excess = coordinates.iter().fold(excess, |excess, x| excess.max(-x.clone()));
        }
        (step_size <= rounding()).then_some(Position { reference, excess })
    }

    /// The share of a cell by which the true boundary may lie outside it.
    ///
    /// If neighbouring sides of length h turn by θ, the curve through their ends rises `h θ / 8`
    /// above a straight side, and less than θ times that above a parabola. Twice that is allowed. A
    /// flat boundary does not turn, and a turn of a radian or more is a corner.
    ///
    /// A surface in space may turn anywhere, by up to a radian.
    fn rim_width(&self, cell: usize) -> T {
        if self.is_in_space() {
            return T::ratio(1, 4);
        }
        let (kind, own) = self.cells.get(cell);
        let sides = self.outer_facets().iter().copied();
        let touching =
            sides.filter(|&facet| self.facets.get(facet).1.iter().any(|node| own.contains(node)));
        let normals: Vec<[T; 3]> = touching.filter_map(|facet| self.unit_normal(facet)).collect();
        let mut turn = T::zero();
        for (index, first) in normals.iter().enumerate() {
            for second in &normals[..index] {
                let normal = cross(first, second);
                let angle = dot(&normal, &normal).sqrt().atan2(dot(first, second).abs());
                turn = if angle < T::one() { turn.max(angle) } else { turn };
            }
        }
        turn.powi(self.cells.kinds[kind].degree as i32) / T::int(4)
    }

    /// A normal of a facet at its middle, of either sign. A point has none.
    fn unit_normal(&self, facet: usize) -> Option<[T; 3]> {
        let (kind, nodes) = self.facets.get(facet);
        let Kind { shape, degree } = self.facets.kinds[kind];
        let middle = Table::new(shape, degree, &shape.quadrature(1).0);
        let [first, second, third] = self.mapping(&middle.rows[0], nodes).tangents;
        let normal = cross(&first, if self.dim == 2 { &third } else { &second });
        let length = dot(&normal, &normal).sqrt();
        (self.dim > 1).then(|| normal.map(|x| x / &length))
    }
}

/// The error of reference coordinates. Points may have been rounded to doubles, whatever the scalar.
fn rounding<T: Real>() -> T {
    T::ratio(1, 2).powi(f64::PRECISION as i32 * 2 / 3)
}
