//! The pair (M, A) that the steps run on, with its solvers for `M + z A`.

use rkopt_core::vector::{add_scaled, clear, scale, zeros};
use rkopt_core::{
    Complex, Operator, Real, Result, ShiftedSolver, SparseOperator, Transpose, sparse,
};

/// The user's operator, or that operator with a feedback taken into A.
#[derive(Clone)]
pub(crate) enum Pencil<'p, T: Real> {
    Plain(&'p dyn Operator<T>),
    /// `A + σ M` in place of A.
    Damped(&'p dyn Operator<T>, T),
    Assembled(SparseOperator<T>),
}

impl<'p, T: Real> Pencil<'p, T> {
    /// The operator, without the σ of [`Damped`](Self::Damped).
    pub fn operator(&self) -> &dyn Operator<T> {
        match self {
            Self::Plain(operator) | Self::Damped(operator, _) => *operator,
            Self::Assembled(operator) => operator,
        }
    }

    /// `out ← A x`, or the same with `Aᵀ`.
    pub fn stiffness(&self, side: Transpose, x: &[T], out: &mut [T]) {
        match side {
            Transpose::No => self.operator().stiffness(x, out),
            Transpose::Yes => self.operator().stiffness_transposed(x, out),
        }
        if let Self::Damped(operator, sigma) = self {
            let mut weighted = zeros(x.len());
            operator.mass(x, &mut weighted);
            add_scaled(out, sigma, &weighted);
        }
    }

    /// The entries of M and of A. Without matrices this takes a product for each column.
    pub fn entries(&self) -> [Vec<(usize, usize, T)>; 2] {
        let operator = self.operator();
        let Some(pair) = operator.matrices() else {
            return [
                probe(operator.dim(), |x, out| operator.mass(x, out)),
                probe(operator.dim(), |x, out| self.stiffness(Transpose::No, x, out)),
            ];
        };
        let [mass, mut stiffness] = [pair.mass_matrix(), pair.stiffness_matrix()].map(|matrix| {
            sparse::entries(matrix).map(|(i, j, value)| (i, j, value.clone())).collect::<Vec<_>>()
        });
        if let Self::Damped(_, sigma) = self {
            stiffness.extend(mass.iter().map(|(i, j, value)| (*i, *j, sigma.clone() * value)));
        }
        [mass, stiffness]
    }

    fn solver(&self, z: &Complex<T>) -> Result<Box<dyn ShiftedSolver<T> + 'p>> {
        match self {
            Self::Plain(operator) => (*operator).shifted(z),
            Self::Assembled(operator) => operator.factorise(z),
            Self::Damped(operator, sigma) => {
                // M + z (A + σ M) = (1 + z σ) (M + z / (1 + z σ) · A)
                let gain = (z.scale(sigma.clone()) + T::one()).inv();
                let solver = (*operator).shifted(&(z.clone() * &gain))?;
                Ok(Box::new(Scaled { solver, gain }))
            }
        }
    }
}

fn probe<T: Real>(n: usize, product: impl Fn(&[T], &mut [T])) -> Vec<(usize, usize, T)> {
    let mut entries = Vec::new();
    let mut unit = zeros::<T>(n);
    let mut column = zeros(n);
    for j in 0..n {
        clear(&mut unit);
        unit[j].set_one();
        product(&unit, &mut column);
        entries.extend(column.iter().enumerate().map(|(i, value)| (i, j, value.clone())));
    }
    entries
}

struct Scaled<'p, T: Real> {
    solver: Box<dyn ShiftedSolver<T> + 'p>,
    gain: Complex<T>,
}

impl<T: Real> ShiftedSolver<T> for Scaled<'_, T> {
    fn solve(&mut self, x: &mut [Complex<T>], transpose: Transpose) -> Result<()> {
        scale(x, &self.gain);
        self.solver.solve(x, transpose)
    }

    fn solve_real(&mut self, x: &mut [T], transpose: Transpose) -> Result<()> {
        scale(x, &self.gain.re);
        self.solver.solve_real(x, transpose)
    }
}

/// The solvers for `M + z A` that have been made so far.
pub(crate) struct Shifts<'p, T: Real> {
    pub pencil: Pencil<'p, T>,
    solvers: Vec<(Complex<T>, Box<dyn ShiftedSolver<T> + 'p>)>,
}

impl<'p, T: Real> Shifts<'p, T> {
    pub fn new(pencil: Pencil<'p, T>) -> Self {
        Self { pencil, solvers: Vec::new() }
    }

    pub fn of(operator: &'p dyn Operator<T>) -> Self {
        Self::new(Pencil::Plain(operator))
    }

    /// The index of the solver for z, which is made if it is new.
    pub fn prepare(&mut self, z: Complex<T>) -> Result<usize> {
        if let Some(index) = self.solvers.iter().position(|(known, _)| *known == z) {
            return Ok(index);
        }
        let solver = self.pencil.solver(&z)?;
        self.solvers.push((z, solver));
        Ok(self.solvers.len() - 1)
    }

    pub fn solver(&mut self, index: usize) -> &mut dyn ShiftedSolver<T> {
        &mut *self.solvers[index].1
    }

    /// `x ← (M + z A)⁻¹ x` for a real z, or the same with `Aᵀ`.
    pub fn solve(&mut self, z: T, side: Transpose, x: &mut [T]) -> Result<()> {
        let index = self.prepare(z.into())?;
        self.solver(index).solve_real(x, side)
    }

    /// `x ← M⁻¹ x`
    pub fn solve_mass(&mut self, x: &mut [T]) -> Result<()> {
        self.solve(T::zero(), Transpose::No, x)
    }
}
