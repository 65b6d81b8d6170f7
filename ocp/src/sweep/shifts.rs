//! The solvers for `M + z A` that have been made so far.

use rkopt_core::{Complex, Operator, Real, Result, ShiftedSolver, Transpose};

pub(crate) struct Shifts<'p, T: Real> {
    operator: &'p dyn Operator<T>,
    solvers: Vec<(Complex<T>, Box<dyn ShiftedSolver<T> + 'p>)>,
}

impl<'p, T: Real> Shifts<'p, T> {
    pub fn new(operator: &'p dyn Operator<T>) -> Self {
        Self { operator, solvers: Vec::new() }
    }

    /// The index of the solver for z, which is made if it is new.
    pub fn prepare(&mut self, z: Complex<T>) -> Result<usize> {
        if let Some(index) = self.solvers.iter().position(|(known, _)| *known == z) {
            return Ok(index);
        }
        let solver = self.operator.shifted(&z)?;
        self.solvers.push((z, solver));
        Ok(self.solvers.len() - 1)
    }

    pub fn solver(&mut self, index: usize) -> &mut dyn ShiftedSolver<T> {
        &mut *self.solvers[index].1
    }

    /// `x ← (M + z A)⁻¹ x` for a real z.
    pub fn solve(&mut self, z: T, x: &mut [T]) -> Result<()> {
        let index = self.prepare(z.into())?;
        self.solver(index).solve_real(x, Transpose::No)
    }
}
