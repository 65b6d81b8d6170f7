//! Small models, written once and differentiated automatically.

use rkopt_core::{Dual, Real};
use smallvec::{SmallVec, smallvec};

use super::dynamics::ConstraintFunction;
use super::{Dynamics, Entries};

/// A small model `y' = f(t, y, u)` with its costs, generic in the scalar.
///
/// Its derivatives come from evaluating it on [`Dual`] numbers: `n + m` times for a Jacobian, and
/// half the square of that for a Hessian. Beyond a few dozen unknowns, or for sizes and data
/// that are known only at run time, write formulas for [`Problem::model`](crate::Problem::model).
///
/// ```
/// # use rkopt_core::Real;
/// # use rkopt_ocp::{Ode, Problem, TimeGrid};
/// # use rkopt_rk::Gauss;
/// struct Pendulum;
///
/// impl Ode for Pendulum {
///     const STATES: usize = 2;
///     const CONTROLS: usize = 1;
///
///     fn slope<S: Real>(&self, _: &S, y: &[S], u: &[S], out: &mut [S]) {
///         out[0] = y[1].clone();
///         out[1] = u[0].clone() - y[0].clone().sin();
///     }
///     fn running_cost<S: Real>(&self, _: &S, y: &[S], u: &[S]) -> S {
///         y[0].clone().powi(2) + u[0].clone().powi(2)
///     }
/// }
///
/// let problem = Problem::nonlinear(Pendulum)?.initial(vec![2.0, 0.0]).lower_bound(vec![-0.5]);
/// let solution = problem.solve(&Gauss(2), &TimeGrid::uniform(5.0, 20)?)?;
/// assert_eq!(solution.control(0)?, [-0.5]);
/// # Ok::<(), rkopt_core::Error>(())
/// ```
pub trait Ode {
    /// The number of states n.
    const STATES: usize;
    /// The number of controls m.
    const CONTROLS: usize;
    /// The number of unknown constants. In `y` they follow the states.
    const PARAMETERS: usize = 0;
    /// The number of [`constraint`](Self::constraint) functions.
    const CONSTRAINTS: usize = 0;

    /// `out ← f(t, y, u)`
    fn slope<S: Real>(&self, t: &S, y: &[S], u: &[S], out: &mut [S]);

    /// `ℓ(t, y, u)`
    fn running_cost<S: Real>(&self, _t: &S, _y: &[S], _u: &[S]) -> S {
        S::zero()
    }

    /// `φ(y)`
    fn terminal_cost<S: Real>(&self, _y: &[S]) -> S {
        S::zero()
    }

    /// The function that the constraint with this index bounds, in an
    /// [`OdeProblem`](super::OdeProblem) or through [`Problem::model_constraint`](super::Problem::model_constraint).
    fn constraint<S: Real>(&self, _index: usize, _t: &S, _y: &[S], _u: &[S]) -> S {
        S::zero()
    }
}

/// One model can serve many problems by reference.
impl<O: Ode> Ode for &O {
    const STATES: usize = O::STATES;
    const CONTROLS: usize = O::CONTROLS;
    const PARAMETERS: usize = O::PARAMETERS;
    const CONSTRAINTS: usize = O::CONSTRAINTS;

    fn slope<S: Real>(&self, t: &S, y: &[S], u: &[S], out: &mut [S]) {
        Ode::slope(*self, t, y, u, out);
    }
    fn running_cost<S: Real>(&self, t: &S, y: &[S], u: &[S]) -> S {
        Ode::running_cost(*self, t, y, u)
    }
    fn terminal_cost<S: Real>(&self, y: &[S]) -> S {
        Ode::terminal_cost(*self, y)
    }
    fn constraint<S: Real>(&self, index: usize, t: &S, y: &[S], u: &[S]) -> S {
        Ode::constraint(*self, index, t, y, u)
    }
}

type Second<T> = Dual<Dual<T>>;

/// Derivatives are taken at every stage, so they should not allocate.
type Numbers<S> = SmallVec<[S; 12]>;

fn second<T: Real>(value: &T) -> Second<T> {
    Dual::constant(Dual::constant(value.clone()))
}

/// `z = (y, u)` as dual numbers, followed by n spare ones.
#[inline(always)]
fn lifted<T: Real, S: Real>(y: &[T], u: &[T], lift: impl Fn(T) -> S) -> Numbers<S> {
    let mut numbers = smallvec![S::zero(); 2 * y.len() + u.len()];
    numbers.iter_mut().zip(y).for_each(|(z, y)| *z = lift(y.clone()));
    numbers[y.len()..].iter_mut().zip(u).for_each(|(z, u)| *z = lift(u.clone()));
    numbers
}

/// Calls `visit` with each j, and with `z = (y, u)` varying along `zⱼ`, followed by n spare numbers.
#[inline(always)]
fn for_each_direction<T: Real>(
    y: &[T],
    u: &[T],
    mut visit: impl FnMut(usize, &[Dual<T>], &mut [Dual<T>]),
) {
    let mut numbers = lifted(y, u, Dual::constant);
    let (z, spare) = numbers.split_at_mut(y.len() + u.len());
    for (j, value) in y.iter().chain(u).enumerate() {
        z[j] = Dual::new(value.clone(), T::one());
        visit(j, z, spare);
        z[j] = Dual::constant(value.clone());
    }
}

/// The Hessian of a function of `z = (y, u)`, which is also given n spare numbers.
#[inline(always)]
fn hessian<T: Real>(
    y: &[T],
    u: &[T],
    out: &mut Entries<T>,
    mut function: impl FnMut(&[Second<T>], &mut [Second<T>]) -> Second<T>,
) {
    let mut numbers = lifted(y, u, |value| second(&value));
    let (z, spare) = numbers.split_at_mut(y.len() + u.len());
    let seed = |z: &mut Second<T>, inner: bool, outer: bool| {
        let value = Dual::new(z.value().value().clone(), T::int(inner.into()));
        *z = Dual::new(value, Dual::int(outer.into()));
    };
    for i in 0..z.len() {
        seed(&mut z[i], true, false);
        for j in 0..=i {
            seed(&mut z[j], i == j, true);
            let entry = function(z, spare).slope().slope().clone();
            seed(&mut z[j], false, false);
            if i != j {
                out.add(j, i, entry.clone());
            }
            out.add(i, j, entry);
        }
    }
}

// Slices are cut to their constant lengths, which lets the compiler unroll the loops.
// Parameters are states that do not move.
impl<T: Real, O: Ode> Dynamics<T> for O {
    fn dims(&self) -> (usize, usize) {
        (O::STATES + O::PARAMETERS, O::CONTROLS)
    }

    fn slope(&self, t: &T, y: &[T], u: &[T], out: &mut [T]) {
        Ode::slope(self, t, y, u, out);
    }

    fn running_cost(&self, t: &T, y: &[T], u: &[T]) -> T {
        Ode::running_cost(self, t, y, u)
    }

    fn terminal_cost(&self, y: &[T]) -> T {
        Ode::terminal_cost(self, y)
    }

    fn jacobian(&self, t: &T, y: &[T], u: &[T], out: &mut Entries<T>) {
        let (t, y, u) =
            (Dual::constant(t.clone()), &y[..O::STATES + O::PARAMETERS], &u[..O::CONTROLS]);
        for_each_direction(y, u, |j, z, slope| {
            rkopt_core::vector::clear(slope);
            Ode::slope(self, &t, &z[..y.len()], &z[y.len()..], slope);
            slope.iter().enumerate().for_each(|(i, f)| out.add(i, j, f.slope().clone()));
        });
    }

    fn running_gradient(&self, t: &T, y: &[T], u: &[T], out: &mut [T]) {
        let (t, y, u) =
            (Dual::constant(t.clone()), &y[..O::STATES + O::PARAMETERS], &u[..O::CONTROLS]);
        for_each_direction(y, u, |j, z, _| {
            out[j] = Ode::running_cost(self, &t, &z[..y.len()], &z[y.len()..]).slope().clone()
        });
    }

    fn hessian(&self, t: &T, y: &[T], u: &[T], p: &[T], out: &mut Entries<T>) {
        let (t, y, u) = (second(t), &y[..O::STATES + O::PARAMETERS], &u[..O::CONTROLS]);
        hessian(y, u, out, |z, slope| {
            let (y, u) = z.split_at(y.len());
            rkopt_core::vector::clear(slope);
            Ode::slope(self, &t, y, u, slope);
            slope
                .iter()
                .zip(p)
                .fold(Ode::running_cost(self, &t, y, u), |sum, (f, p)| sum - second(p) * f)
        });
    }

    fn terminal_derivatives(&self, y: &[T], gradient: &mut [T], out: &mut Entries<T>) {
        for_each_direction(y, &[], |j, y, _| {
            gradient[j] = Ode::terminal_cost(self, y).slope().clone()
        });
        hessian(y, &[], out, |y, _| Ode::terminal_cost(self, y));
    }

    fn constraint_functions(&self) -> Vec<ConstraintFunction<'_, T>> {
        let function = |index| -> ConstraintFunction<T> {
            Box::new(move |at| self.constraint(index, &at.t, &at.y, &at.u))
        };
        (0..O::CONSTRAINTS).map(function).collect()
    }
}
