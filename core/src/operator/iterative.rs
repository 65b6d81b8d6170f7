//! The default solver for `M + z A`, which needs nothing but products.

use num_complex::Complex;

use super::{Operator, Profile, ShiftedSolver, Transpose, join, shifted_name, split};
use crate::krylov::{Stop, System, conjugate_gradients, gmres};
use crate::vector::{add_scaled, clear, copy, zeros};
use crate::{Number, Real, Result};

/// GMRES keeps this many vectors.
const RESTART: usize = 200;

pub(super) struct IterativeSolver<'a, T, O: ?Sized> {
    operator: &'a O,
    z: Complex<T>,
    symmetric: bool,
    stop: Stop<T>,
    pub transpose: Transpose,
    work: Vec<T>,
}

impl<'a, T: Real, O: Operator<T> + ?Sized> IterativeSolver<'a, T, O> {
    pub(super) fn new(operator: &'a O, z: &Complex<T>) -> Result<Self> {
        let profile = Profile::of(operator)?;
        // In exact arithmetic n iterations suffice. Rounding delays that, more for more digits.
        let max_iterations = 10 * (profile.total_dim + T::precision() as usize);
        Ok(Self {
            operator,
            z: z.clone(),
            symmetric: profile.symmetric,
            stop: Stop { tolerance: T::epsilon() * T::int(4), max_iterations },
            transpose: Transpose::No,
            work: zeros(operator.dim()),
        })
    }

    fn iterate<E: Number<RealField = T>>(&mut self, x: &mut [E], transpose: Transpose) -> Result<()>
    where
        Self: System<E>,
    {
        self.transpose = transpose;
        let (b, stop) = (x.to_vec(), self.stop.clone());
        // Short recurrences are cheaper, but can break down where the matrix is not definite.
        if self.symmetric {
            clear(x);
            if stop.is_met(&conjugate_gradients(self, &b, x, &stop, false)?) {
                return Ok(());
            }
        }
        clear(x);
        let outcome = gmres(self, &b, x, &stop, RESTART)?;
        stop.require(&format!("the Krylov solve with {}", shifted_name(&self.z)), &outcome)
    }

    /// `out ← M x + (Re z) A x`, leaving `A x` in `work`.
    fn real_product(&mut self, x: &[T], out: &mut [T]) {
        self.operator.mass(x, out);
        match self.transpose {
            Transpose::No => self.operator.stiffness(x, &mut self.work),
            Transpose::Yes => self.operator.stiffness_transposed(x, &mut self.work),
        }
        add_scaled(out, &self.z.re, &self.work);
    }

    /// The four real products `[re·re, im·im, re·im, im·re]` of two complex vectors.
    fn part_products(&self, x: &[Complex<T>], y: &[Complex<T>]) -> [T; 4] {
        let (x, y) = (split(x), split(y));
        [(0, 0), (1, 1), (0, 1), (1, 0)].map(|(i, j)| self.operator.dot(&x[i], &y[j]))
    }
}

impl<T: Real, O: Operator<T> + ?Sized> ShiftedSolver<T> for IterativeSolver<'_, T, O> {
    fn solve(&mut self, x: &mut [Complex<T>], transpose: Transpose) -> Result<()> {
        self.iterate(x, transpose)
    }

    fn solve_real(&mut self, x: &mut [T], transpose: Transpose) -> Result<()> {
        self.iterate(x, transpose)
    }
}

impl<T: Real, O: Operator<T> + ?Sized> System<T> for IterativeSolver<'_, T, O> {
    fn apply(&mut self, x: &[T], out: &mut [T]) -> Result<()> {
        self.real_product(x, out);
        Ok(())
    }

    fn dot(&mut self, x: &[T], y: &[T]) -> T {
        self.operator.dot(x, y)
    }
}

impl<T: Real, O: Operator<T> + ?Sized> System<Complex<T>> for IterativeSolver<'_, T, O> {
    fn apply(&mut self, x: &[Complex<T>], out: &mut [Complex<T>]) -> Result<()> {
        let [mut re, im] = split(x);
        let (mut out_re, mut out_im) = (zeros(x.len()), zeros(x.len()));
        self.real_product(&re, &mut out_re);
        copy(&mut re, &self.work);
        self.real_product(&im, &mut out_im);
        add_scaled(&mut out_re, &-self.z.im.clone(), &self.work);
        add_scaled(&mut out_im, &self.z.im, &re);
        join(out, [out_re, out_im]);
        Ok(())
    }

    fn dot(&mut self, x: &[Complex<T>], y: &[Complex<T>]) -> Complex<T> {
        let [rr, ii, ri, ir] = self.part_products(x, y);
        Complex::new(rr + ii, ri - ir)
    }

    fn pairing(&mut self, x: &[Complex<T>], y: &[Complex<T>]) -> Complex<T> {
        let [rr, ii, ri, ir] = self.part_products(x, y);
        Complex::new(rr - ii, ri + ir)
    }
}
