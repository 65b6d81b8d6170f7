//! Tells the author of a model which derivative is wrong.

use std::fmt;

use rkopt_core::require::{self, show_rounded};
use rkopt_core::vector::{add_scaled, difference, max_norm, noise, one_if_zero, scale, zeros};
use rkopt_core::{Real, Result};

use super::{Dynamics, Entries, add_product};

/// One of the derivatives that [`Dynamics`] supplies.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Derivative {
    /// `∂f/∂y`
    StateJacobian,
    /// `∂f/∂u`
    ControlJacobian,
    /// `∂ℓ/∂y`
    RunningStateGradient,
    /// `∂ℓ/∂u`
    RunningControlGradient,
    /// The second derivative of `ℓ − pᵀ f`.
    Hessian,
    /// `∇φ`
    TerminalGradient,
    /// `∇²φ`
    TerminalHessian,
}

/// A derivative that disagrees with the function that it belongs to.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct DerivativeFault {
    /// Which one.
    pub derivative: Derivative,
    /// The row that is furthest off.
    pub row: usize,
    /// By how much, relative to the largest row.
    pub error: String,
}

impl fmt::Display for DerivativeFault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "{:?} differs from a difference quotient by {}, most in row {}",
            self.derivative, self.error, self.row
        )
    }
}

/// Compares each derivative at `(t, y, u)` with central differences along a direction of noise, and
/// returns those that disagree beyond `ε^(1/3)`. Choose a point at which no term happens to vanish.
///
/// A Hessian is compared with the first derivatives, so it is tested only once those are right.
pub fn check_derivatives<T: Real>(
    model: &impl Dynamics<T>,
    t: &T,
    y: &[T],
    u: &[T],
) -> Result<Vec<DerivativeFault>> {
    faults(model, t, y, u, Stride::Uniform)
}

/// How far a difference quotient moves each entry.
#[derive(Clone, Copy)]
pub(crate) enum Stride {
    /// By a fraction of the largest, which also tests the entries that are nearly 0.
    Uniform,
    /// By a fraction of its own size, which suits entries in different units.
    Relative,
}

pub(crate) fn faults<T: Real>(
    model: &dyn Dynamics<T>,
    t: &T,
    y: &[T],
    u: &[T],
    stride: Stride,
) -> Result<Vec<DerivativeFault>> {
    let (n, m) = model.dims();
    require::vector("the state", y, n)?;
    require::vector("the control", u, m)?;
    let (z, p) = ([y, u].concat(), noise::<T>(n, 2));
    let jacobian =
        |z: &[T]| entries("Jacobian", (n, n + m), |out| model.jacobian(t, &z[..n], &z[n..], out));
    let filled = |length: usize, fill: &dyn Fn(&mut [T])| {
        let mut out = zeros(length);
        fill(&mut out);
        out
    };
    let running = |z: &[T]| filled(n + m, &|out| model.running_gradient(t, &z[..n], &z[n..], out));
    let terminal =
        |z: &[T]| filled(n, &|out| model.terminal_derivatives(&z[..n], out, &mut Entries::new()));
    let as_row = |gradient: Vec<T>| {
        entries("gradient", (1, n + m), |out| {
            gradient.into_iter().enumerate().for_each(|(j, g)| out.add(0, j, g))
        })
    };

    let slope = |z: &[T]| Ok(filled(n, &|out| model.slope(t, &z[..n], &z[n..], out)));
    let cost = |z: &[T]| Ok(vec![model.running_cost(t, &z[..n], &z[n..])]);
    let mut faults = Vec::new();
    for (part, of_slope, of_cost) in [
        (0..n, Derivative::StateJacobian, Derivative::RunningStateGradient),
        (n..n + m, Derivative::ControlJacobian, Derivative::RunningControlGradient),
    ] {
        faults.extend(compare(stride, of_slope, &z, part.clone(), &slope, &jacobian(&z)?)?);
        faults.extend(compare(stride, of_cost, &z, part, &cost, &as_row(running(&z))?)?);
    }
    if faults.is_empty() {
        let lagrangian = |z: &[T]| {
            let mut pulled = zeros(n + m);
            add_product(jacobian(z)?.transposed(), &p, &mut pulled);
            Ok(difference(&running(z), &pulled))
        };
        let hessian = entries("Hessian", (n + m, n + m), |out| model.hessian(t, y, u, &p, out))?;
        faults.extend(compare(stride, Derivative::Hessian, &z, 0..n + m, &lagrangian, &hessian)?);
    }
    let hessian = entries("terminal Hessian", (n, n), |out| {
        model.terminal_derivatives(y, &mut zeros(n), out)
    })?;
    let first = compare(
        stride,
        Derivative::TerminalGradient,
        y,
        0..n,
        &|y| Ok(vec![model.terminal_cost(y)]),
        &as_row(terminal(y))?,
    )?;
    faults.extend(first.or(compare(
        stride,
        Derivative::TerminalHessian,
        y,
        0..n,
        &|y| Ok(terminal(y)),
        &hessian,
    )?));
    Ok(faults)
}

fn entries<T: Real>(
    name: &str,
    shape: (usize, usize),
    fill: impl FnOnce(&mut Entries<T>),
) -> Result<Entries<T>> {
    let mut entries = Entries::new();
    entries.fill(name, shape, fill).map(|()| entries)
}

type Function<'a, T> = dyn Fn(&[T]) -> Result<Vec<T>> + 'a;

/// Varies the entries `part` of z.
fn compare<T: Real>(
    stride: Stride,
    derivative: Derivative,
    z: &[T],
    part: std::ops::Range<usize>,
    function: &Function<T>,
    claimed: &Entries<T>,
) -> Result<Option<DerivativeFault>> {
    let step = T::epsilon().cbrt();
    let largest = one_if_zero(max_norm(&z[part.clone()]));
    let mut direction = zeros(z.len());
    for (i, weight) in part.clone().zip(noise::<T>(part.len(), 1)) {
        let size = match stride {
            Stride::Uniform => &largest,
            Stride::Relative => &z[i],
        };
        direction[i] = weight * size * &step;
    }
    let moved = |sign: i64| {
        let mut z = z.to_vec();
        add_scaled(&mut z, &T::int(sign), &direction);
        function(&z)
    };
    let (ahead, behind) = (moved(1)?, moved(-1)?);
    let (mut measured, mut predicted) = (difference(&ahead, &behind), zeros(ahead.len()));
    scale(&mut measured, &T::ratio(1, 2));
    add_product(claimed.iter(), &direction, &mut predicted);

    let (gaps, size) =
        (difference(&measured, &predicted), max_norm(&measured).max(max_norm(&predicted)));
    let (worst, allowed) =
        (max_norm(&gaps), size.clone() * step + max_norm(&ahead) * T::epsilon() * T::int(64));
    let row = gaps.iter().position(|gap| !gap.is_finite() || gap.abs() == worst).unwrap_or(0);
    Ok((!worst.is_finite() || worst > allowed).then(|| DerivativeFault {
        derivative,
        row,
        error: show_rounded(&(worst / size)),
    }))
}
