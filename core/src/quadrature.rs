//! Gaussian quadrature and Lagrange polynomials on [0, 1], computed in the working precision.

use crate::{Real, vector};

/// Nodes and weights on [0, 1].
#[derive(Clone, Debug)]
pub struct Rule<T> {
    pub nodes: Vec<T>,
    pub weights: Vec<T>,
}

impl<T: Real> Rule<T> {
    /// The Gauss-Legendre rule, exact to degree `2 points − 1`.
    pub fn gauss(points: usize) -> Self {
        Self::gauss_jacobi(points, 0)
    }

    /// The Gauss rule for the weight function `(1 − t)^alpha`.
    pub fn gauss_jacobi(points: usize, alpha: i64) -> Self {
        let roots = jacobi_roots::<T>(points, alpha, 0);
        let weight = |x: &T| {
            let slope = jacobi_slope(points, alpha, 0, x);
            ((T::one() - x) * (T::one() + x) * slope.powi(2)).recip()
        };
        Self { weights: roots.iter().map(weight).collect(), nodes: to_unit_interval(roots) }
    }
}

/// The rising nodes of the most accurate rule that includes the chosen ends of [0, 1]: Gauss for
/// neither, Radau for one, Lobatto for both.
pub fn nodes<T: Real>(points: usize, with_left: bool, with_right: bool) -> Vec<T> {
    let inner = points - usize::from(with_left) - usize::from(with_right);
    let inner = to_unit_interval(jacobi_roots(inner, with_right.into(), with_left.into()));
    with_left.then(T::zero).into_iter().chain(inner).chain(with_right.then(T::one)).collect()
}

/// The Lagrange polynomials `ℓⱼ` of distinct nodes.
#[derive(Clone, Debug)]
pub struct LagrangeBasis<T> {
    nodes: Vec<T>,
    /// `Π_{k≠j} (nodeⱼ − nodeₖ)`
    denominators: Vec<T>,
}

impl<T: Real> LagrangeBasis<T> {
    pub fn new(nodes: &[T]) -> Self {
        let denominator = |(j, node): (usize, &T)| {
            let others = nodes[..j].iter().chain(&nodes[j + 1..]);
            others.fold(T::one(), |product, other| product * (node.clone() - other))
        };
        Self {
            nodes: nodes.to_vec(),
            denominators: nodes.iter().enumerate().map(denominator).collect(),
        }
    }

    /// Every `ℓⱼ(t)`.
    pub fn values(&self, t: &T) -> Vec<T> {
        let numerators = products_without_one(&self.nodes, t);
        numerators.into_iter().zip(&self.denominators).map(|(above, below)| above / below).collect()
    }

    /// Every `∫₀ᵗ ℓⱼ`, for each `t` of `ends`.
    pub fn integrals(&self, ends: &[T]) -> Vec<Vec<T>> {
        let rule = Rule::<T>::gauss(self.nodes.len() / 2 + 1);
        let up_to = |end: &T| {
            let mut sums = vector::zeros(self.nodes.len());
            for (node, weight) in rule.nodes.iter().zip(&rule.weights) {
                let values = self.values(&(node.clone() * end));
                vector::add_scaled(&mut sums, &(weight.clone() * end), &values);
            }
            sums
        };
        ends.iter().map(up_to).collect()
    }
}

/// `Π_{k≠j} (t − nodeₖ)` for every j, from one pass in each direction.
fn products_without_one<T: Real>(nodes: &[T], t: &T) -> Vec<T> {
    let mut products = vec![T::one(); nodes.len()];
    let (mut before, mut after) = (T::one(), T::one());
    for (j, k) in (0..nodes.len()).zip((0..nodes.len()).rev()) {
        products[j] *= &before;
        before *= t.clone() - &nodes[j];
        products[k] *= &after;
        after *= t.clone() - &nodes[k];
    }
    products
}

fn to_unit_interval<T: Real>(points: Vec<T>) -> Vec<T> {
    points.into_iter().map(|x| (x + T::one()) / T::int(2)).collect()
}

/// The Jacobi polynomial `Pₙ^(α,β)(x)`, by its three-term recurrence.
fn jacobi<T: Real>(degree: usize, alpha: i64, beta: i64, x: &T) -> T {
    if degree == 0 {
        return T::one();
    }
    let mut previous = T::one();
    let mut current = (T::int(alpha + beta + 2) * x + T::int(alpha - beta)) / T::int(2);
    for n in 2..=degree as i64 {
        let m = 2 * n + alpha + beta;
        let linear = T::int(m * (m - 2)) * x + T::int(alpha * alpha - beta * beta);
        let next = (T::int(m - 1) * linear * &current
            - T::int(2 * (n + alpha - 1) * (n + beta - 1) * m) * previous)
            / T::int(2 * n * (n + alpha + beta) * (m - 2));
        previous = std::mem::replace(&mut current, next);
    }
    current
}

fn jacobi_slope<T: Real>(degree: usize, alpha: i64, beta: i64, x: &T) -> T {
    T::ratio(degree as i64 + alpha + beta + 1, 2) * jacobi(degree - 1, alpha + 1, beta + 1, x)
}

/// The rising roots of `Pₙ^(α,β)`, by Newton's method from their asymptotic positions.
fn jacobi_roots<T: Real>(degree: usize, alpha: i64, beta: i64) -> Vec<T> {
    let n = degree as i64;
    let root = |k: i64| {
        let mut x =
            (T::pi() * T::ratio(4 * k + 2 * alpha - 1, 4 * n + 2 * (alpha + beta + 1))).cos();
        // The correct bits double with each step, once the first few have homed in.
        for _ in 0..T::precision().ilog2() + 6 {
            let step = jacobi(degree, alpha, beta, &x) / jacobi_slope(degree, alpha, beta, &x);
            x -= &step;
            if step.abs() <= T::epsilon() {
                break;
            }
        }
        x
    };
    (1..=n).rev().map(root).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn gauss_jacobi_rules_reach_their_degree_and_no_more() {
        for (points, alpha) in (1..=6).flat_map(|points| (0..3).map(move |alpha| (points, alpha))) {
            let rule = Rule::<f64>::gauss_jacobi(points, alpha);
            let error = |power: i32| {
                let terms = rule.nodes.iter().zip(&rule.weights);
                let sum: f64 = terms.map(|(t, w)| w * (1.0 - t).powi(power)).sum();
                (sum - 1.0 / (f64::from(power) + alpha as f64 + 1.0)).abs()
            };
            assert!((0..2 * points as i32).all(|power| error(power) < 1e-15));
            assert!(error(2 * points as i32) > 1e-10);
        }
    }

    #[test]
    fn many_nodes_stay_distinct() {
        for (left, right) in [(false, false), (true, false), (false, true), (true, true)] {
            let nodes = nodes::<f64>(100, left, right);
            assert!(nodes.windows(2).all(|pair| pair[1] - pair[0] > 1e-4));
        }
    }
}
