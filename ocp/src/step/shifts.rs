//! The pair (M, A) that the steps run on, with its solvers for `M + z A`.

use rkopt_core::sorting;
use rkopt_core::vector::{add_scaled, clear, scale, zeros};
use rkopt_core::{
    Complex, Error, Operator, Real, Result, ShiftedSolver, SparseOperator, Transpose, memory,
    sparse,
};

use crate::problem::Parts;

/// The user's operator, or that operator with a feedback taken into A.
#[derive(Clone)]
pub(crate) enum Pencil<'p, T: Real> {
    Plain(&'p dyn Operator<T>),
    /// `A + σ M` in place of A.
    Damped(&'p dyn Operator<T>, T),
    /// `σ A` in place of A, for a free end time.
    Stretched(&'p dyn Operator<T>, T),
    Assembled(SparseOperator<T>),
}

impl<'p, T: Real> Pencil<'p, T> {
    /// The operator, without any σ.
    pub fn operator(&self) -> &dyn Operator<T> {
        match self {
            Self::Plain(operator) | Self::Damped(operator, _) | Self::Stretched(operator, _) => {
                *operator
            }
            Self::Assembled(operator) => operator,
        }
    }

    /// `out ← A x`, or the same with `Aᵀ`.
    pub fn stiffness(&self, side: Transpose, x: &[T], out: &mut [T]) {
        match side {
            Transpose::No => self.operator().stiffness(x, out),
            Transpose::Yes => self.operator().stiffness_transposed(x, out),
        }
        if let Self::Stretched(_, sigma) = self {
            scale(out, sigma);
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
        if let Self::Stretched(_, sigma) = self {
            stiffness.iter_mut().for_each(|(.., entry)| *entry *= sigma);
        }
        if let Self::Damped(_, sigma) = self {
            stiffness.extend(mass.iter().map(|(i, j, value)| (*i, *j, sigma.clone() * value)));
        }
        [mass, stiffness]
    }

    /// The same with a diagonal added to A.
    pub fn damped(&self, diagonal: &[T]) -> Result<Self> {
        let n = diagonal.len();
        let pair = self
            .operator()
            .matrices()
            .ok_or_else(|| Error::unsupported("a damping needs matrices"))?;
        let [_, mut stiffness] = self.entries();
        stiffness.extend(diagonal.iter().enumerate().map(|(i, entry)| (i, i, entry.clone())));
        pair.reweighted(sparse::from_entries((n, n), stiffness)).map(Self::Assembled)
    }

    fn solver(&self, z: &Complex<T>) -> Result<Box<dyn ShiftedSolver<T> + 'p>> {
        match self {
            Self::Plain(operator) => (*operator).shifted(z),
            Self::Stretched(operator, sigma) => (*operator).shifted(&z.scale(sigma.clone())),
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

    fn bytes(&self) -> usize {
        self.solver.bytes()
    }
}

/// Solvers that take less than this are always kept. Beyond it they share this fraction of the memory.
const UNCOUNTED_BYTES: usize = 1 << 24;
const SHARE_OF_MEMORY: usize = 3;
/// So many stay in any case, since a step cycles through its own.
const LEAST_KEPT: usize = 4;

/// The solvers for `M + z A`. When memory is short, those that have rested longest are dropped.
pub(crate) struct Shifts<'p, T: Real> {
    pub pencil: Pencil<'p, T>,
    shifts: Vec<Shift<'p, T>>,
    uses: u64,
}

struct Shift<'p, T: Real> {
    z: Complex<T>,
    solver: Option<Box<dyn ShiftedSolver<T> + 'p>>,
    last_use: u64,
}

impl<'p, T: Real> Shifts<'p, T> {
    pub fn new(pencil: Pencil<'p, T>) -> Self {
        Self { pencil, shifts: Vec::new(), uses: 0 }
    }

    pub fn of(operator: &'p dyn Operator<T>) -> Self {
        Self::new(Pencil::Plain(operator))
    }

    /// The index by which z is known from now on.
    pub fn index(&mut self, z: Complex<T>) -> usize {
        self.shifts.iter().position(|known| known.z == z).unwrap_or_else(|| {
            self.shifts.push(Shift { z, solver: None, last_use: 0 });
            self.shifts.len() - 1
        })
    }

    /// The solver with this index, which is made if need be.
    pub fn solver(&mut self, index: usize) -> Result<&mut (dyn ShiftedSolver<T> + 'p)> {
        let solver = match self.shifts[index].solver.take() {
            Some(solver) => solver,
            None => {
                self.make_room(memory::available);
                self.pencil.solver(&self.shifts[index].z)?
            }
        };
        self.uses += 1;
        self.shifts[index].last_use = self.uses;
        Ok(&mut **self.shifts[index].solver.insert(solver))
    }

    /// All parts drop the same solvers, since they make them together.
    fn make_room(&mut self, available: impl FnOnce() -> usize) {
        let bytes = |shift: &Shift<T>| shift.solver.as_ref().map_or(0, |solver| solver.bytes());
        let mut held: usize = self.shifts.iter().map(bytes).sum();
        let mut kept: Vec<_> =
            self.shifts.iter_mut().filter(|shift| shift.solver.is_some()).collect();
        if kept.len() <= LEAST_KEPT {
            return;
        }
        let parts = Parts::of(self.pencil.operator());
        if !parts.any(held > UNCOUNTED_BYTES) {
            return;
        }
        let budget = (held + available()) / SHARE_OF_MEMORY;
        sorting::sort_by_key(&mut kept, |shift| std::cmp::Reverse(shift.last_use));
        while kept.len() > LEAST_KEPT && parts.any(held > budget) {
            let Some(oldest) = kept.pop() else { break };
            held -= bytes(oldest);
            oldest.solver = None;
        }
    }

    /// `x ← (M + z A)⁻¹ x` for a real z, or the same with `Aᵀ`.
    pub fn solve(&mut self, z: T, side: Transpose, x: &mut [T]) -> Result<()> {
        let index = self.index(z.into());
        self.solver(index)?.solve_real(x, side)
    }

    /// The same to a few digits.
    pub fn estimate(&mut self, z: T, side: Transpose, x: &mut [T]) -> Result<()> {
        let index = self.index(z.into());
        self.solver(index)?.estimate_real(x, side)
    }

    /// `x ← M⁻¹ x`
    pub fn solve_mass(&mut self, x: &mut [T]) -> Result<()> {
        self.solve(T::zero(), Transpose::No, x)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_oldest_solvers_make_room_and_come_back() {
        let n = 200_000;
        let operator = SparseOperator::new(sparse::identity(n), sparse::identity(n)).unwrap();
        let mut shifts = Shifts::<f64>::of(&operator);
        let solve = |shifts: &mut Shifts<f64>, z: f64| {
            let mut x = vec![1.0 + z; n];
            shifts.solve(z, Transpose::No, &mut x).unwrap();
            assert!(x.iter().all(|x| (x - 1.0).abs() < 1e-15));
        };
        for z in 0..18 {
            solve(&mut shifts, z.into());
        }
        shifts.make_room(|| 0);
        let kept = (0..18).filter(|&index| shifts.shifts[index].solver.is_some());
        assert_eq!(kept.collect::<Vec<_>>(), [12, 13, 14, 15, 16, 17]);
        solve(&mut shifts, 3.0);
    }
}
