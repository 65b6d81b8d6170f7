//! The trait for a nonlinear model with its derivatives.

use rkopt_core::{Error, LinearMap, Real, Traced};

use super::{Entries, Variables};

/// The nonlinear parts of a problem, with their derivatives:
///
/// ```text
/// min  φ(y(T)) + ∫ ℓ(t, y, u) dt,      M y' = f(t, y, u)
/// ```
///
/// It is for a model whose derivatives you have: as sparse entries, which
/// [`check_derivatives`](crate::check_derivatives) tests. A formula such as
/// [`Problem::slope`](crate::Problem::slope) needs none, and neither does an [`Ode`](crate::Ode).
///
/// Derivatives are taken with respect to `z = (y, u)`: index `n + j` stands for `uⱼ`. Outputs come
/// zeroed or empty, repeated entries add up, and a Hessian lists both of its triangles.
///
/// With a distributed operator, each part gives f and the gradients for its own entries, and its share
/// of ℓ, φ and the Hessians. Terms that couple the parts need a [`halo`](Self::halo).
pub trait Dynamics<T: Real> {
    /// The number of states n, and the number of controls m. A model that is added to a linear
    /// problem and does not depend on the control may give m = 0.
    fn dims(&self) -> (usize, usize);

    /// `out ← f(t, y, u)`
    fn slope(&self, t: &T, y: &[T], u: &[T], out: &mut [T]);

    /// `ℓ(t, y, u)`
    fn running_cost(&self, _t: &T, _y: &[T], _u: &[T]) -> T {
        T::zero()
    }

    /// `φ(y)`
    fn terminal_cost(&self, _y: &[T]) -> T {
        T::zero()
    }

    /// `∂f/∂z`, an n × (n + m) matrix.
    fn jacobian(&self, t: &T, y: &[T], u: &[T], out: &mut Entries<T>);

    /// `∂ℓ/∂z`
    fn running_gradient(&self, _t: &T, _y: &[T], _u: &[T], _out: &mut [T]) {}

    /// The second derivative of `ℓ − pᵀ f` with respect to z. An inexact one slows Newton's method,
    /// but does not change the solution.
    fn hessian(&self, t: &T, y: &[T], u: &[T], p: &[T], out: &mut Entries<T>);

    /// The gradient and the Hessian of φ.
    fn terminal_derivatives(&self, _y: &[T], _gradient: &mut [T], _hessian: &mut Entries<T>) {}

    /// Why [`slope`](Self::slope) gave no number, if it has done so since the last call. Solvers keep away
    /// from such states, and report this when they cannot.
    fn take_obstacle(&self) -> Option<Error> {
        None
    }

    /// With a distributed operator, the map from z to those entries of other parts that the derivatives
    /// refer to. Index `n + m + g` then stands for its entry g, in the columns of the Jacobian and in the
    /// rows and columns of the Hessians. Either all parts have one, or none.
    fn halo(&self) -> Option<&dyn LinearMap<T>> {
        None
    }

    /// Those of an [`Ode`](crate::Ode).
    #[doc(hidden)]
    fn constraint_functions(&self) -> Vec<ConstraintFunction<'_, T>> {
        Vec::new()
    }
}

/// One model can serve many problems, as `&model as &dyn Dynamics<_>`.
impl<T: Real> Dynamics<T> for &dyn Dynamics<T> {
    fn dims(&self) -> (usize, usize) {
        (**self).dims()
    }
    fn slope(&self, t: &T, y: &[T], u: &[T], out: &mut [T]) {
        (**self).slope(t, y, u, out);
    }
    fn running_cost(&self, t: &T, y: &[T], u: &[T]) -> T {
        (**self).running_cost(t, y, u)
    }
    fn terminal_cost(&self, y: &[T]) -> T {
        (**self).terminal_cost(y)
    }
    fn jacobian(&self, t: &T, y: &[T], u: &[T], out: &mut Entries<T>) {
        (**self).jacobian(t, y, u, out);
    }
    fn running_gradient(&self, t: &T, y: &[T], u: &[T], out: &mut [T]) {
        (**self).running_gradient(t, y, u, out);
    }
    fn hessian(&self, t: &T, y: &[T], u: &[T], p: &[T], out: &mut Entries<T>) {
        (**self).hessian(t, y, u, p, out);
    }
    fn terminal_derivatives(&self, y: &[T], gradient: &mut [T], hessian: &mut Entries<T>) {
        (**self).terminal_derivatives(y, gradient, hessian);
    }
    fn take_obstacle(&self) -> Option<Error> {
        (**self).take_obstacle()
    }
    fn halo(&self) -> Option<&dyn LinearMap<T>> {
        (**self).halo()
    }
    fn constraint_functions(&self) -> Vec<ConstraintFunction<'_, T>> {
        (**self).constraint_functions()
    }
}

pub(super) type ConstraintFunction<'a, T> = Box<dyn Fn(&Variables<T>) -> Traced<T> + 'a>;
