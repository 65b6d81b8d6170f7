//! Eigenfunctions of the Laplacian on an interval or a box.

use rkopt_core::quadrature::Rule;
use rkopt_core::vector::{add_scaled, dot, zeros};
use rkopt_core::{DiagonalOperator, Real, Result, require};

/// The most modes in one direction, and in all.
const MAX_MODES: (usize, usize) = (100_000, 100_000_000);

/// An orthonormal basis of eigenfunctions of `−Δ` on `(0, L₁) × … × (0, L_d)`.
///
/// A function is the vector of its coefficients, with the first direction's mode running fastest.
///
/// ```
/// # use rkopt_fem::Spectral;
/// use std::f64::consts::PI;
///
/// let basis = Spectral::dirichlet(&[1.0], &[8])?;
/// let wave = basis.project(|x| (2.0 * PI * x[0]).sin());
/// assert!((basis.evaluate(&wave, &[0.25])? - 1.0).abs() < 1e-14);
/// assert!((basis.laplacian()?.eigenvalues()[1] - 4.0 * PI * PI).abs() < 1e-13);
/// # Ok::<(), rkopt_core::Error>(())
/// ```
#[derive(Clone, Debug)]
pub struct Spectral<T> {
    axes: Vec<Axis<T>>,
}

#[derive(Clone, Debug)]
struct Axis<T> {
    length: T,
    modes: usize,
    dirichlet: bool,
}

impl<T: Real> Spectral<T> {
    /// Products of `cos(k π x / L)` for k = 0, 1, …: no flux through the boundary. Give one length
    /// and one number of modes for each direction.
    pub fn neumann(lengths: &[T], modes: &[usize]) -> Result<Self> {
        Self::new(lengths, modes, false)
    }

    /// Products of `sin(k π x / L)` for k = 1, 2, …: zero on the boundary.
    pub fn dirichlet(lengths: &[T], modes: &[usize]) -> Result<Self> {
        Self::new(lengths, modes, true)
    }

    fn new(lengths: &[T], modes: &[usize], dirichlet: bool) -> Result<Self> {
        require::at_least("the number of directions", lengths.len(), 1)?;
        require::at_most("the number of directions", lengths.len(), 3)?;
        require::size("the number of mode counts", modes.len(), lengths.len())?;
        let axis = |(length, &modes): (&T, &usize)| {
            require::positive("the length of the domain", length)?;
            require::at_least("the number of modes", modes, 1)?;
            require::at_most("the number of modes in one direction", modes, MAX_MODES.0)?;
            Ok(Axis { length: length.clone(), modes, dirichlet })
        };
        let basis = Self { axes: lengths.iter().zip(modes).map(axis).collect::<Result<_>>()? };
        require::at_most("the number of modes", basis.dim(), MAX_MODES.1)?;
        Ok(basis)
    }

    /// The number of basis functions.
    pub fn dim(&self) -> usize {
        self.axes.iter().map(|axis| axis.modes).product()
    }

    /// `−Δ` in this basis: `M = I`, and A holds the eigenvalues `Σ (k π / L)²`.
    pub fn laplacian(&self) -> Result<DiagonalOperator<T>> {
        let add_axis = |sums: Vec<T>, axis: &Axis<T>| {
            let squares = axis.wave_numbers().map(|k| k.powi(2));
            squares.flat_map(|square| sums.iter().map(move |sum| square.clone() + sum)).collect()
        };
        DiagonalOperator::new(self.axes.iter().fold(vec![T::zero()], add_axis))
    }

    /// The coefficients `∫ f eₖ`. The quadrature is exact to rounding for any `f` that oscillates
    /// no faster than the basis, or than eight half waves.
    pub fn project(&self, f: impl Fn(&[T]) -> T) -> Vec<T> {
        let rule = Rule::gauss(T::precision() as usize / 6 + 8);
        let rules: Vec<_> = self.axes.iter().map(|axis| axis.quadrature(&rule)).collect();
        integrate(&rules, &self.axes, &mut zeros(self.axes.len()), &f)
    }

    /// `Σ cₖ eₖ(x)`
    pub fn evaluate(&self, coefficients: &[T], x: &[T]) -> Result<T> {
        require::vector("the coefficients", coefficients, self.dim())?;
        require::vector("the point", x, self.axes.len())?;
        let contract = |rest: Vec<T>, (axis, x): (&Axis<T>, &T)| {
            let values = axis.values(x);
            rest.chunks(axis.modes).map(|line| dot(line, &values)).collect()
        };
        Ok(self.axes.iter().zip(x).fold(coefficients.to_vec(), contract).remove(0))
    }
}

/// Integrates one direction at a time, the last outermost. `x` holds the coordinates fixed so far.
fn integrate<T: Real>(
    rules: &[Rule<T>],
    axes: &[Axis<T>],
    x: &mut [T],
    f: &dyn Fn(&[T]) -> T,
) -> Vec<T> {
    let Some((axis, inner_axes)) = axes.split_last() else { return vec![f(x)] };
    let rule = &rules[inner_axes.len()];
    let mut sums = zeros(axes.iter().map(|axis| axis.modes).product());
    for (node, weight) in rule.nodes.iter().zip(&rule.weights) {
        x[inner_axes.len()] = node.clone();
        let inner = integrate(rules, inner_axes, x, f);
        for (sums, value) in sums.chunks_mut(inner.len()).zip(axis.values(node)) {
            add_scaled(sums, &(value * weight), &inner);
        }
    }
    sums
}

impl<T: Real> Axis<T> {
    fn wave_numbers(&self) -> impl Iterator<Item = T> {
        let (first, unit) = (usize::from(self.dirichlet), T::pi() / &self.length);
        (first..first + self.modes).map(move |k| T::count(k) * &unit)
    }

    fn values(&self, x: &T) -> Vec<T> {
        let amplitude = (T::int(2) / &self.length).sqrt();
        let value = |k: T| match self.dirichlet {
            true => (k * x).sin() * &amplitude,
            false if k.is_zero() => self.length.clone().recip().sqrt(),
            false => (k * x).cos() * &amplitude,
        };
        self.wave_numbers().map(value).collect()
    }

    /// `rule` on panels that each hold at most two half waves of the highest mode.
    fn quadrature(&self, rule: &Rule<T>) -> Rule<T> {
        let panels = self.modes.div_ceil(2).max(4);
        let width = self.length.clone() / T::count(panels);
        let points = (0..panels).flat_map(|panel| {
            let scaled = rule.nodes.iter().zip(&rule.weights);
            scaled.map(move |(node, weight)| (T::count(panel) + node, weight.clone()))
        });
        let (nodes, weights) =
            points.map(|(node, weight)| (node * &width, weight * &width)).unzip();
        Rule { nodes, weights }
    }
}
