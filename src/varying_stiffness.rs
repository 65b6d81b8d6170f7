//! A part of the operator that varies in time.

use std::cell::RefCell;
use std::rc::Rc;

use rkopt_core::require::show;
use rkopt_core::sprs::CsMat;
use rkopt_core::{Error, Real, sparse};
use rkopt_ocp::{Dynamics, Entries};

use crate::memo::Memo;

type MatrixInTime<'a, T> = dyn Fn(&T) -> CsMat<T> + 'a;

/// The term `A₁(t) y` on the left-hand side, to pass to [`Problem::dynamics`](crate::Problem::dynamics).
///
/// The stiffness is then `A + A₁(t)`, for any [`Operator`](crate::Operator). Keep a typical value in
/// the operator's A, whose solver does the stiff work, and give the difference here.
///
/// ```
/// use rkopt::prelude::*;
/// use rkopt::{VaryingStiffness, sprs::CsMat};
///
/// // y' + (1 + t) y = 0
/// let growing = VaryingStiffness::new(1, |t: &f64| CsMat::eye(1).map(|one: &f64| one * t));
/// let problem = Problem::new(DiagonalOperator::scalar(1.0)?).dynamics(growing).initial(vec![1.0]);
/// let solution = problem.solve(&Gauss(4), &TimeGrid::uniform(1.0, 8)?)?;
/// assert!((solution.state(8)?[0].ln() + 1.5).abs() < 1e-10);
/// # Ok::<(), rkopt::Error>(())
/// ```
pub struct VaryingStiffness<'a, T> {
    dim: usize,
    matrix: Box<MatrixInTime<'a, T>>,
    entries: Memo<T, (usize, usize, T)>,
    obstacle: RefCell<Option<Error>>,
}

impl<'a, T: Real> VaryingStiffness<'a, T> {
    /// `matrix` gives `A₁(t)`, with `dim` rows and columns.
    pub fn new(dim: usize, matrix: impl Fn(&T) -> CsMat<T> + 'a) -> Self {
        Self {
            dim,
            matrix: Box::new(matrix),
            entries: Memo::default(),
            obstacle: RefCell::default(),
        }
    }

    /// A matrix that does not fit counts as one with a single entry that is no number.
    fn entries_at(&self, time: &T) -> Rc<[(usize, usize, T)]> {
        self.entries.at(time, || {
            let matrix = sparse::by_rows((self.matrix)(time));
            let name = format!("the varying stiffness at t = {}", show(time));
            if let Err(fault) = sparse::require_shape(&name, &matrix, self.dim, self.dim) {
                self.obstacle.borrow_mut().get_or_insert(fault);
                return vec![(0, 0, T::zero() / T::zero())];
            }
            sparse::entries(&matrix).map(|(i, j, entry)| (i, j, entry.clone())).collect()
        })
    }
}

impl<T: Real> Dynamics<T> for VaryingStiffness<'_, T> {
    fn dims(&self) -> (usize, usize) {
        (self.dim, 0)
    }

    fn slope(&self, t: &T, y: &[T], _: &[T], out: &mut [T]) {
        for (i, j, entry) in &*self.entries_at(t) {
            out[*i].sub_product(entry, &y[*j]);
        }
    }

    fn jacobian(&self, t: &T, _: &[T], _: &[T], out: &mut Entries<T>) {
        for (i, j, entry) in &*self.entries_at(t) {
            out.add(*i, *j, -entry.clone());
        }
    }

    fn hessian(&self, _: &T, _: &[T], _: &[T], _: &[T], _: &mut Entries<T>) {}

    /// The fault lies in the matrices and not in a state, so it stays.
    fn take_obstacle(&self) -> Option<Error> {
        self.obstacle.borrow().clone()
    }
}
