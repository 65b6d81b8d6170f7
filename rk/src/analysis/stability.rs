//! The stability function, and A-, L- and algebraic stability.

use rkopt_core::Complex;

use super::polynomial::{divide, is_hurwitz, is_non_negative, mirrored, remainders, trimmed};
use super::{Notation, approximate, brief};
use crate::ball::{Ball, Field};
use crate::coefficients::Coefficients;

/// How a scheme treats `y' = λ y`: one step multiplies y by `R(τλ) = P(τλ) / Q(τλ)`.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Stability {
    /// The coefficients of P in rising degree, as fractions or decimals.
    pub numerator: Vec<String>,
    /// The coefficients of Q.
    pub denominator: Vec<String>,
    /// Whether `|R(z)| ≤ 1` for `Re z ≤ 0`. It is `None` if the digits cannot decide.
    pub a_stable: Option<bool>,
    /// Whether it is A-stable and `R(∞) = 0`.
    pub l_stable: Option<bool>,
    /// Whether `bᵢ ≥ 0` and `bᵢ aᵢⱼ + bⱼ aⱼᵢ − bᵢ bⱼ` is positive semidefinite.
    pub algebraically_stable: bool,
}

impl Stability {
    /// `R(z)` to the accuracy of a plot. The coefficients are converted once, for many calls.
    pub fn function(&self) -> impl Fn(Complex<f64>) -> Complex<f64> + use<> {
        let [p, q] = [&self.numerator, &self.denominator]
            .map(|p| p.iter().map(|c| approximate(c)).collect::<Vec<_>>());
        let horner = |p: &[f64], z| {
            p.iter().rev().fold(Complex::from(0.0), |sum: Complex<f64>, c| sum * z + c)
        };
        move |z: Complex<f64>| horner(&p, z) / horner(&q, z)
    }

    /// `R(z)` as a formula.
    pub(super) fn formula(&self) -> String {
        let write = |p: &[String]| {
            let terms =
                p.iter().enumerate().skip(1).filter(|(_, c)| brief(c) != "0").map(|(k, c)| {
                    let (sign, size) = (
                        if c.starts_with('-') { '-' } else { '+' },
                        brief(c.trim_start_matches('-')),
                    );
                    let factor = if size == "1" { String::new() } else { size + " " };
                    format!(
                        " {sign} {factor}z{}",
                        if k == 1 { String::new() } else { format!("^{k}") }
                    )
                });
            format!("1{}", terms.collect::<String>())
        };
        match (write(&self.numerator), write(&self.denominator)) {
            (p, q) if q == "1" => p,
            (p, q) => format!("({p}) / ({q})"),
        }
    }
}

/// P and Q, with every coefficient that may vanish set to zero.
#[derive(Clone)]
pub(super) struct Quotient<F> {
    p: Vec<Ball<F>>,
    q: Vec<Ball<F>>,
    /// Whether the digits tell the degrees of P and Q.
    decided: bool,
}

/// The first `length` coefficients of a product.
fn convolve<F: Field>(x: &[Ball<F>], y: &[Ball<F>], length: usize) -> Vec<Ball<F>> {
    let coefficient = |k: usize| (0..=k).filter_map(|i| Some(x.get(i)? * y.get(k - i)?)).sum();
    (0..length).map(coefficient).collect()
}

fn mids<F: Field>(p: &[Ball<F>]) -> Vec<F> {
    trimmed(p.iter().map(|c| if c.may_vanish() { F::zero() } else { c.mid.clone() }).collect())
}

fn mirrored_balls<F: Field>(p: &[Ball<F>]) -> Vec<Ball<F>> {
    let signs = mirrored(&vec![F::one(); p.len()]);
    p.iter().zip(signs).map(|(c, sign)| c * &Ball::exact(sign)).collect()
}

impl<F: Field> Quotient<F> {
    /// `Q(z) = det(I − z a)`, and `P = Q · (1 + Σ zᵏ bᵀ aᵏ⁻¹ 1)` up to the degree s.
    pub fn new(scheme: &Coefficients<F>) -> Self {
        let (s, q) = (scheme.stages(), determinant(scheme));
        let powers = std::iter::successors(Some(scheme.ones()), |x| Some(scheme.apply(x)));
        let series = powers.take(s).map(|x| Ball::dot(&scheme.b, &x));
        let series: Vec<_> = std::iter::once(Ball::fraction(1, 1)).chain(series).collect();
        let mut parts = [convolve(&q, &series, s + 1), q];

        // The coefficients of Gauss fall by up to s² from one to the next. A bound that is not well
        // below that could hide one.
        let mut decided = true;
        for part in &mut parts {
            let length = mids(part).len();
            let hidden = part.get(length).map_or_else(F::zero, |next| next.radius.clone());
            decided &= hidden * F::fraction(16 * (s * s) as u64, 1) <= part[length - 1].mid.abs();
            part.truncate(length);
        }
        if parts.iter().flatten().all(|c| c.radius.is_zero()) {
            let common = remainders(mids(&parts[0]), mids(&parts[1])).pop().unwrap_or_default();
            let common: Vec<F> = common.iter().map(|c| c.clone() / &common[0]).collect();
            parts = parts
                .map(|part| divide(&mids(&part), &common).0.into_iter().map(Ball::exact).collect());
        }
        let [p, q] = parts;
        Self { p, q, decided }
    }

    /// The adjoint scheme has `R̂(z) = 1 / R(−z)`.
    pub fn adjoint(&self) -> Self {
        Self { p: mirrored_balls(&self.q), q: mirrored_balls(&self.p), decided: self.decided }
    }

    pub fn report(&self, scheme: &Coefficients<F>, write: Notation<F>) -> Stability {
        let a_stable = self.decided.then(|| self.is_a_stable());
        Stability {
            numerator: mids(&self.p).iter().map(write).collect(),
            denominator: mids(&self.q).iter().map(write).collect(),
            a_stable,
            l_stable: a_stable.map(|stable| stable && self.p.len() < self.q.len()),
            algebraically_stable: is_algebraically_stable(scheme),
        }
    }

    /// No pole lies to the left, and `E(y²) = |Q(iy)|² − |P(iy)|²` is nowhere surely negative.
    fn is_a_stable(&self) -> bool {
        let length = 2 * self.p.len().max(self.q.len());
        let [pp, qq] = [&self.p, &self.q].map(|p| convolve(p, &mirrored_balls(p), length));
        let even: Vec<_> = qq.into_iter().zip(&pp).map(|(qq, pp)| qq - pp).step_by(2).collect();
        let upper_bound = |e: Ball<F>| if e.may_vanish() { F::zero() } else { e.mid + e.radius };
        is_hurwitz(&mirrored(&mids(&self.q)))
            && is_non_negative(mirrored_balls(&even).into_iter().map(upper_bound).collect())
    }
}

/// `det(I − z a)` by Berkowitz's method, which adds one row and column at a time and never divides.
fn determinant<F: Field>(scheme: &Coefficients<F>) -> Vec<Ball<F>> {
    let zero = || Ball::fraction(0, 1);
    (0..scheme.stages()).fold(vec![Ball::fraction(1, 1)], |known, k| {
        let mut factor = vec![Ball::fraction(1, 1), zero() - &scheme.a[k][k]];
        let mut column = scheme.column(k)[..k].to_vec();
        for _ in 0..k {
            factor.push(zero() - &Ball::dot(&scheme.a[k], &column));
            column = scheme.a[..k].iter().map(|row| Ball::dot(row, &column)).collect();
        }
        convolve(&known, &factor, k + 2)
    })
}

/// Eliminates at the largest diagonal entry while it is surely positive. What is left must vanish.
fn is_algebraically_stable<F: Field>(scheme: &Coefficients<F>) -> bool {
    let Coefficients { a, b } = scheme;
    let mut m =
        scheme.with_matrix(|i, j| &b[i] * &a[i][j] + &(&b[j] * &a[j][i]) - &(&b[i] * &b[j])).a;
    let is_positive = |x: &Ball<F>| x.mid > x.radius;
    while let Some(k) = (0..m.len())
        .filter(|&k| is_positive(&m[k][k]))
        .reduce(|k, l| if m[l][l].mid > m[k][k].mid { l } else { k })
    {
        let mut pivot_row = m.remove(k);
        let pivot = pivot_row.remove(k);
        for row in &mut m {
            let factor = row.remove(k) / &pivot;
            row.iter_mut().zip(&pivot_row).for_each(|(x, p)| *x = x.clone() - &(&factor * p));
        }
    }
    b.iter().all(|b| is_positive(b) || b.may_vanish()) && m.iter().flatten().all(Ball::may_vanish)
}
