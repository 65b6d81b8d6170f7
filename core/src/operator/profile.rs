//! What a few products with noise reveal about an operator.

use super::{Fault, Operator};
use crate::krylov::{Stop, System, conjugate_gradients};
use crate::require::{self, show_rounded};
use crate::vector::{add_scaled, difference, max_norm, noise, one_if_zero, relative, zeros};
use crate::{Error, Real, Result};

/// The sizes and the symmetry of an operator, found by probing it.
#[derive(Clone, Debug)]
pub struct Profile<T> {
    /// `|M x| / |x|` for noise x: the root mean square of the singular values. It is 1 for `M = 0`.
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
        let probe = Probe::new(&operator)?;
        if let Some((_, cause)) = probe.asymmetries().into_iter().next() {
            return Err(cause);
        }
        let ones = vec![T::one(); operator.dim()];
        Ok(Self {
            mass_norm: one_if_zero(probe.norm(&probe.mx) / probe.norm(&probe.x)),
            stiffness_norm: probe.norm(&probe.ax) / probe.norm(&probe.x),
            symmetric: match operator.matrices() {
                Some(matrices) => matrices.is_symmetric(),
                None => probe.defect(&probe.ax, &probe.ay) <= Self::rounding(),
            },
            total_dim: operator.dot(&ones, &ones).to_f64() as usize,
        })
    }

    /// Refuses a mass that is indefinite, or singular without saying so. Matrices were checked when they were made.
    pub fn require_sound_mass(operator: &dyn Operator<T>) -> Result<()> {
        operator
            .matrices()
            .is_none()
            .then(|| indefinite_mass(operator))
            .flatten()
            .map_or(Ok(()), Err)
    }

    /// Solves for noise with a symmetric product on vectors of this length. The search directions of
    /// conjugate gradients turn towards the smallest eigenvalues, so one of them soon shows a matrix
    /// that is not definite.
    pub fn require_definite(
        name: &str,
        operator: &dyn Operator<T>,
        length: usize,
        product: &dyn Fn(&[T], &mut [T]),
    ) -> Result<()> {
        let stop = Stop { tolerance: T::epsilon().sqrt(), max_iterations: 500 };
        let mut watched = Watched { name, operator, product, largest: T::zero() };
        conjugate_gradients(&mut watched, &noise(length, 7), &mut zeros(length), &stop, true)
            .map(drop)
    }
}

/// Two vectors of noise and their images.
pub(super) struct Probe<'a, T> {
    operator: &'a dyn Operator<T>,
    x: Vec<T>,
    y: Vec<T>,
    mx: Vec<T>,
    my: Vec<T>,
    ax: Vec<T>,
    ay: Vec<T>,
    atx: Vec<T>,
}

impl<'a, T: Real> Probe<'a, T> {
    pub fn require_dimension(operator: &dyn Operator<T>) -> Result<()> {
        let n = operator.dim();
        require::at_least("the dimension of the operator", n, 1)?;
        require::size(
            "the dimension of the operator's matrices",
            operator.matrices().map_or(n, |m| m.dim()),
            n,
        )
    }

    pub fn new(operator: &'a dyn Operator<T>) -> Result<Self> {
        Self::require_dimension(operator)?;
        let [x, y] = [1, 2].map(|seed| noise::<T>(operator.dim(), seed));
        let image = |name, product: &dyn Fn(&mut [T])| {
            let mut out = zeros(operator.dim());
            product(&mut out);
            require::finite(name, &out).map(|()| out)
        };
        Ok(Self {
            mx: image("M x", &|out| operator.mass(&x, out))?,
            my: image("M x", &|out| operator.mass(&y, out))?,
            ax: image("A x", &|out| operator.stiffness(&x, out))?,
            ay: image("A x", &|out| operator.stiffness(&y, out))?,
            atx: image("Aᵀ x", &|out| operator.stiffness_transposed(&x, out))?,
            operator,
            x,
            y,
        })
    }

    /// The failures of `⟨M x, y⟩ = ⟨x, M y⟩` and of `⟨Aᵀ x, y⟩ = ⟨x, A y⟩`.
    pub fn asymmetries(&self) -> Vec<(Fault, Error)> {
        let mass =
            (Fault::MassNotSymmetric, "the mass operator M", "⟨M x, y⟩ differs from ⟨x, M y⟩");
        let stiffness = if self.norm(&difference(&self.atx, &self.ax)).is_zero() {
            (
                Fault::FalseSymmetry,
                "the operator A",
                "it needs its own `Operator::stiffness_transposed`",
            )
        } else {
            (
                Fault::WrongTranspose,
                "the pairing of A with its transpose",
                "`Operator::stiffness_transposed` is not Aᵀ",
            )
        };
        let tests = [
            (mass, self.defect(&self.mx, &self.my)),
            (stiffness, self.defect(&self.atx, &self.ay)),
        ];
        let failed = tests
            .into_iter()
            .filter(|(_, defect)| !defect.is_finite() || *defect > Profile::rounding());
        let error = |name: &str, claim, defect| Error::NotSymmetric {
            name: name.into(),
            evidence: format!("{claim} (relative defect {})", show_rounded(&defect)),
        };
        failed.map(|((fault, name, claim), defect)| (fault, error(name, claim, defect))).collect()
    }

    fn norm(&self, v: &[T]) -> T {
        self.operator.dot(v, v).sqrt()
    }

    /// How far `⟨left, y⟩` is from `⟨x, right⟩`.
    fn defect(&self, left: &[T], right: &[T]) -> T {
        let gap = (self.operator.dot(left, &self.y) - self.operator.dot(&self.x, right)).abs();
        relative(gap, self.norm(left) * self.norm(&self.y) + self.norm(&self.x) * self.norm(right))
    }
}

pub(super) fn indefinite_mass<T: Real>(operator: &dyn Operator<T>) -> Option<Error> {
    let mut image = zeros(operator.dim());
    operator.mass(&noise(operator.dim(), 1), &mut image);
    let size = one_if_zero(max_norm(&image));
    let rise = if operator.has_singular_mass() { size * T::epsilon().sqrt() } else { T::zero() };
    let mass = |x: &[T], out: &mut [T]| {
        operator.mass(x, out);
        add_scaled(out, &rise, x);
    };
    Profile::require_definite("the mass operator M", operator, operator.dim(), &mass).err()
}

struct Watched<'a, T> {
    name: &'a str,
    operator: &'a dyn Operator<T>,
    product: &'a dyn Fn(&[T], &mut [T]),
    /// The largest Rayleigh quotient so far.
    largest: T,
}

impl<T: Real> System<T> for Watched<'_, T> {
    fn apply(&mut self, x: &[T], out: &mut [T]) -> Result<()> {
        (self.product)(x, out);
        let quotient = self.dot(x, out) / self.dot(x, x);
        if quotient > self.largest.clone() * T::epsilon() * T::int(4) {
            self.largest = quotient.max(self.largest.clone());
            return Ok(());
        }
        let evidence =
            format!("its Rayleigh quotient is {} for some vector", show_rounded(&quotient));
        Err(Error::NotPositiveDefinite { name: self.name.into(), evidence })
    }

    fn dot(&mut self, x: &[T], y: &[T]) -> T {
        self.operator.dot(x, y)
    }
}
