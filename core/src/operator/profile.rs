//! What a few products with noise reveal about an operator.

use super::Operator;
use crate::require::{self, show_rounded};
use crate::vector::{noise, relative, zeros};
use crate::{Error, Real, Result};

/// The sizes and the symmetry of an operator, found by probing it.
#[derive(Clone, Debug)]
pub struct Profile<T> {
    /// `|M x| / |x|` for noise x: the root mean square of the singular values.
    pub mass_norm: T,
    /// `|A x| / |x|` for noise x.
    pub stiffness_norm: T,
    /// Whether A equals its transpose up to rounding.
    pub symmetric: bool,
    /// The dimension, summed over all parts of a distributed operator.
    pub total_dim: usize,
}

impl<T: Real> Profile<T> {
    /// The relative defect up to which a probe puts a difference down to rounding.
    pub fn rounding() -> T {
        T::epsilon() * T::int(1024)
    }

    /// Probes an operator, and refuses one that would lead a solver to a wrong answer.
    pub fn of<O: Operator<T> + ?Sized>(operator: &O) -> Result<Self> {
        let n = operator.dim();
        require::at_least("the dimension of the operator", n, 1)?;
        if let Some(matrices) = operator.matrices() {
            require::size("the dimension of the operator's matrices", matrices.dim(), n)?;
        }
        let (x, y) = (noise::<T>(n, 1), noise::<T>(n, 2));
        let image = |name, x: &[T], product: fn(&O, &[T], &mut [T])| {
            let mut out = zeros(n);
            product(operator, x, &mut out);
            require::finite(name, &out).map(|()| out)
        };
        let (mx, my) = (image("M x", &x, O::mass)?, image("M x", &y, O::mass)?);
        let (ax, ay) = (image("A x", &x, O::stiffness)?, image("A x", &y, O::stiffness)?);
        let atx = image("Aᵀ x", &x, O::stiffness_transposed)?;

        let norm = |v: &[T]| operator.dot(v, v).sqrt();
        // How far ⟨left, y⟩ is from ⟨x, right⟩.
        let defect = |left: &[T], right: &[T]| {
            let gap = (operator.dot(left, &y) - operator.dot(&x, right)).abs();
            relative(gap, norm(left) * norm(&y) + norm(&x) * norm(right))
        };
        let require_zero = |defect: T, name: &str, claim: &str| {
            if defect <= Self::rounding() {
                return Ok(());
            }
            let evidence = format!("{claim} (relative defect {})", show_rounded(&defect));
            Err(Error::NotSymmetric { name: name.into(), evidence })
        };
        require_zero(defect(&mx, &my), "the mass operator M", "⟨M x, y⟩ differs from ⟨x, M y⟩")?;
        let advice = "⟨Aᵀ x, y⟩ differs from ⟨x, A y⟩, so `Operator::stiffness_transposed` is \
                      missing or wrong";
        require_zero(defect(&atx, &ay), "the operator A", advice)?;

        let energy = operator.dot(&x, &mx);
        if energy <= T::zero() {
            let evidence = format!("xᵀ M x is {} for some x", show_rounded(&energy));
            return Err(Error::NotPositiveDefinite { name: "the mass matrix M".into(), evidence });
        }
        let ones = vec![T::one(); n];
        Ok(Self {
            mass_norm: norm(&mx) / norm(&x),
            stiffness_norm: norm(&ax) / norm(&x),
            symmetric: match operator.matrices() {
                Some(matrices) => matrices.is_symmetric(),
                None => defect(&ax, &ay) <= Self::rounding(),
            },
            total_dim: operator.dot(&ones, &ones).to_f64() as usize,
        })
    }
}
