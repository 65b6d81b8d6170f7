//! One Runge-Kutta step of `M y' + A y = g`, forwards for the state or backwards for the adjoint.

use std::iter::once;

use rkopt_core::dense::accumulate;
use rkopt_core::vector::{add_scaled, copy, scale, zeros};
use rkopt_core::{Complex, Operator, Real, Result, Transpose, parallel};

use super::Shifts;
use super::decoupling::{Decoupling, Similarity};
use crate::discrete::model::Timeline;

/// Read backwards in time, the adjoint equation is the state equation with `Aᵀ`, and its scheme has
/// the same eigenvalues. So one routine and one set of factors serve both.
pub(crate) struct Stepper<'p, T: Real> {
    operator: &'p dyn Operator<T>,
    /// The steps use `A + damping · M` in place of A.
    damping: T,
    /// For the state and for the adjoint.
    decouplings: [Decoupling<T>; 2],
    pub shifts: Shifts<'p, T>,
    /// For each step size, the solver of the block that starts at each stage.
    assigned: Vec<Vec<usize>>,
    slopes: Vec<T>,
    /// `τ` times a row of coefficients.
    factors: Vec<T>,
    work: [Vec<T>; 4],
    pair: Vec<Complex<T>>,
}

impl<'p, T: Real> Stepper<'p, T> {
    pub fn new(operator: &'p dyn Operator<T>, time: &Timeline<T>, damping: T) -> Result<Self> {
        let (n, tableau) = (operator.dim(), &time.tableau);
        let similarity = Similarity::new(tableau.a())?;
        let adjoint = similarity.adjoint(tableau.b());
        let mut stepper = Self {
            operator,
            decouplings: [similarity.decoupling(tableau), adjoint.decoupling(tableau)],
            shifts: Shifts::new(operator),
            assigned: Vec::new(),
            slopes: zeros(n * time.stages()),
            factors: zeros(time.stages()),
            work: [(); 4].map(|()| zeros(n)),
            damping,
            pair: zeros(n),
        };
        for tau in time.grid.sizes() {
            let mut assigned = vec![0; time.stages()];
            for (block, z) in stepper.decouplings[0].blocks.clone() {
                // M + z (A + σ M) = (1 + z σ) (M + z / (1 + z σ) · A)
                let z = z.scale(tau.clone());
                let shift = if stepper.damping.is_zero() {
                    z
                } else {
                    z.clone() / (z.scale(stepper.damping.clone()) + T::one())
                };
                assigned[block.start] = stepper.shifts.prepare(shift)?;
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
        let [a_y, earlier, a_earlier, weighted] = &mut self.work;
        let mut stiffness = |x: &[T], out: &mut [T]| {
            match side {
                Transpose::No => self.operator.stiffness(x, out),
                Transpose::Yes => self.operator.stiffness_transposed(x, out),
            }
            if !self.damping.is_zero() {
                self.operator.mass(x, weighted);
                add_scaled(out, &self.damping, weighted);
            }
        };
        stiffness(y, a_y);

        let minus_tau = -tau.clone();
        for (block, z) in &plan.blocks {
            for i in block.clone() {
                let coupled = plan.coupling[i].iter().any(|u| !u.is_zero());
                if coupled {
                    accumulate(earlier, true, plan.coupling[i].iter().zip(self.slopes.chunks(n)));
                    stiffness(earlier, a_earlier);
                }
                let forcing = plan.forcing[i].iter().zip(stages.chunks(n)).take(if forced {
                    usize::MAX
                } else {
                    0
                });
                let terms = once((&plan.shared[i], &a_y[..]))
                    .chain(coupled.then_some((&minus_tau, &a_earlier[..])));
                accumulate(&mut self.slopes[i * n..][..n], true, terms.chain(forcing));
            }
            let solver = self.shifts.solver(self.assigned[time.grid.class(k)][block.start]);
            let slopes = &mut self.slopes[block.start * n..block.end * n];
            let gain = (!self.damping.is_zero())
                .then(|| (z.scale(tau.clone() * &self.damping) + T::one()).inv());
            if block.len() == 1 {
                solver.solve_real(slopes, side)?;
                gain.iter().for_each(|gain| scale(slopes, &gain.re));
            } else {
                exchange(slopes, &mut self.pair);
                solver.solve(&mut self.pair, side)?;
                gain.iter().for_each(|gain| scale(&mut self.pair, gain));
                exchange(slopes, &mut self.pair);
            }
        }

        let (one, factors) = (T::one(), &mut self.factors);
        let times_tau = |factors: &mut [T], row: &[T]| {
            copy(factors, row);
            scale(factors, tau);
        };
        for (stage, row) in stages.chunks_mut(n).zip(&plan.stages) {
            times_tau(factors, row);
            accumulate(
                stage,
                true,
                factors.iter().zip(self.slopes.chunks(n)).chain(once((&one, &*y))),
            );
        }
        times_tau(factors, &plan.weights);
        accumulate(y, false, factors.iter().zip(self.slopes.chunks(n)));
        Ok(())
    }
}

/// Swaps two adjacent real vectors with the parts of a complex one.
fn exchange<T: Real>(parts: &mut [T], pair: &mut [Complex<T>]) {
    let ((re, im), share) =
        (parts.split_at_mut(pair.len()), parallel::share::<f64>(pair.len(), 4 * pair.len()));
    parallel::for_each(
        re.chunks_mut(share).zip(im.chunks_mut(share)).zip(pair.chunks_mut(share)),
        |((re, im), pair)| {
            for ((re, im), z) in re.iter_mut().zip(im).zip(pair) {
                std::mem::swap(re, &mut z.re);
                std::mem::swap(im, &mut z.im);
            }
        },
    );
}
