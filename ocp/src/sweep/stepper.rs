//! One Runge-Kutta step of `M y' + A y = g`, forwards for the state or backwards for the adjoint.

use rkopt_core::vector::{add_combination, add_scaled, clear, copy, zeros};
use rkopt_core::{Complex, Operator, Real, Result, Transpose};

use super::Shifts;
use super::decoupling::{Decoupling, Similarity};
use crate::discrete::model::Timeline;

/// Read backwards in time, the adjoint equation is the state equation with `Aᵀ`, and its scheme has
/// the same eigenvalues. So one routine and one set of factors serve both.
pub(crate) struct Stepper<'p, T: Real> {
    operator: &'p dyn Operator<T>,
    /// For the state and for the adjoint.
    decouplings: [Decoupling<T>; 2],
    pub shifts: Shifts<'p, T>,
    /// For each step size, the solver of the block that starts at each stage.
    assigned: Vec<Vec<usize>>,
    slopes: Vec<T>,
    work: [Vec<T>; 3],
    pair: Vec<Complex<T>>,
}

impl<'p, T: Real> Stepper<'p, T> {
    pub fn new(operator: &'p dyn Operator<T>, time: &Timeline<T>) -> Result<Self> {
        let (n, tableau) = (operator.dim(), &time.tableau);
        let similarity = Similarity::new(tableau.a())?;
        let adjoint = similarity.adjoint(tableau.b());
        let mut stepper = Self {
            operator,
            decouplings: [similarity.decoupling(tableau), adjoint.decoupling(tableau)],
            shifts: Shifts::new(operator),
            assigned: Vec::new(),
            slopes: zeros(n * time.stages()),
            work: [zeros(n), zeros(n), zeros(n)],
            pair: zeros(n),
        };
        for tau in time.grid.sizes() {
            let mut assigned = vec![0; time.stages()];
            for (block, z) in stepper.decouplings[0].blocks.clone() {
                assigned[block.start] = stepper.shifts.prepare(z.scale(tau.clone()))?;
            }
            stepper.assigned.push(assigned);
        }
        Ok(stepper)
    }

    /// Takes `y` across step k. `stages` brings the forcing `gᵢ` if `forced`, and receives the
    /// stage values.
    ///
    /// The slopes solve `(I ⊗ M + τ a ⊗ A) K = g − 1 ⊗ A y`, which needs no inverse of `a`.
    pub fn step(
        &mut self,
        time: &Timeline<T>,
        k: usize,
        side: Transpose,
        y: &mut [T],
        stages: &mut [T],
        forced: bool,
    ) -> Result<()> {
        let (n, tau) = (y.len(), time.grid.tau(k));
        let plan = &self.decouplings[usize::from(side == Transpose::Yes)];
        let stiffness = |x: &[T], out: &mut [T]| match side {
            Transpose::No => self.operator.stiffness(x, out),
            Transpose::Yes => self.operator.stiffness_transposed(x, out),
        };
        let [a_y, earlier, a_earlier] = &mut self.work;
        stiffness(y, a_y);

        for (block, _) in &plan.blocks {
            for i in block.clone() {
                let coupled = plan.coupling.row(i).iter().any(|u| !u.is_zero());
                if coupled {
                    clear(earlier);
                    add_combination(earlier, plan.coupling.row(i), &self.slopes);
                    stiffness(earlier, a_earlier);
                }
                let rhs = &mut self.slopes[i * n..][..n];
                clear(rhs);
                add_scaled(rhs, &-plan.shared[i].clone(), a_y);
                if forced {
                    add_combination(rhs, plan.forcing.row(i), stages);
                }
                if coupled {
                    add_scaled(rhs, &-tau.clone(), a_earlier);
                }
            }
            let solver = self.shifts.solver(self.assigned[time.grid.class(k)][block.start]);
            let slopes = &mut self.slopes[block.start * n..block.end * n];
            if block.len() == 1 {
                solver.solve_real(slopes, side)?;
            } else {
                exchange(slopes, &mut self.pair);
                solver.solve(&mut self.pair, side)?;
                exchange(slopes, &mut self.pair);
            }
        }

        let slopes = || self.slopes.chunks(n);
        for (stage, row) in stages.chunks_mut(n).zip(plan.stages.row_iter()) {
            copy(stage, y);
            row.iter().zip(slopes()).for_each(|(a, w)| add_scaled(stage, &(a.clone() * tau), w));
        }
        plan.weights.iter().zip(slopes()).for_each(|(b, w)| add_scaled(y, &(b.clone() * tau), w));
        Ok(())
    }
}

/// Swaps two adjacent real vectors with the parts of a complex one.
fn exchange<T>(parts: &mut [T], pair: &mut [Complex<T>]) {
    let (re, im) = parts.split_at_mut(pair.len());
    for ((re, im), z) in re.iter_mut().zip(im).zip(pair) {
        std::mem::swap(re, &mut z.re);
        std::mem::swap(im, &mut z.im);
    }
}
