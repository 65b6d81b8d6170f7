//! A tuned operator: the fractional Laplacian `(−Δ)^s` on a circle, with products and shifted
//! solves by FFT. Its matrix is dense and is never formed.
//!
//! The problem steers a cold ring towards a square wave. The Fourier modes decouple, so the exact
//! series gives the cost to compare with.

use std::sync::Arc;

use rkopt::prelude::*;
use rkopt::{Complex, Result, ShiftedSolver};
use rustfft::{Fft, FftPlanner};

struct FractionalLaplacian {
    /// `|k|^2s` for each wave number k.
    symbol: Vec<f64>,
    forward: Arc<dyn Fft<f64>>,
    inverse: Arc<dyn Fft<f64>>,
}

impl FractionalLaplacian {
    fn new(n: usize, s: f64) -> Self {
        let (mut planner, symbol) =
            (FftPlanner::new(), |k: usize| (k.min(n - k) as f64).powf(2.0 * s));
        Self {
            symbol: (0..n).map(symbol).collect(),
            forward: planner.plan_fft_forward(n),
            inverse: planner.plan_fft_inverse(n),
        }
    }

    /// `x ← f(A) x`
    fn apply(&self, x: &mut [Complex<f64>], f: impl Fn(f64) -> Complex<f64>) {
        self.forward.process(x);
        x.iter_mut().zip(&self.symbol).for_each(|(x, &lambda)| *x *= f(lambda) / self.dim() as f64);
        self.inverse.process(x);
    }
}

impl Operator<f64> for FractionalLaplacian {
    fn dim(&self) -> usize {
        self.symbol.len()
    }

    fn mass(&self, x: &[f64], out: &mut [f64]) {
        out.copy_from_slice(x);
    }

    fn stiffness(&self, x: &[f64], out: &mut [f64]) {
        let mut work: Vec<_> = x.iter().map(Complex::from).collect();
        self.apply(&mut work, Complex::from);
        out.iter_mut().zip(work).for_each(|(out, value)| *out = value.re);
    }

    // A is symmetric, so the transposed solve is the same.
    fn shifted(&self, &z: &Complex<f64>) -> Result<Box<dyn ShiftedSolver<f64> + '_>> {
        Ok(Box::new(move |x: &mut [Complex<f64>], _| {
            self.apply(x, |lambda| 1.0 / (1.0 + z * lambda));
            Ok(())
        }))
    }
}

fn main() -> Result<()> {
    let (n, nu) = (1024, 1e-2);
    let ring = FractionalLaplacian::new(n, 0.3);
    assert_eq!(rkopt::check_operator(&ring), []);

    let target: Vec<f64> = (0..n).map(|i| f64::from(i < n / 2)).collect();
    let problem = Problem::new(&ring).terminal_target(target.clone()).control_weight(nu);
    let solution = problem.solve(&RadauIIA(3), &TimeGrid::uniform(1.0, 64)?)?;

    let mut modes: Vec<_> = target.iter().map(Complex::from).collect();
    ring.forward.process(&mut modes);
    let amplitudes: Vec<f64> = modes.iter().map(|mode| mode.norm() / (n as f64).sqrt()).collect();
    let exact = EigenSeries::new(&ring.symbol, &vec![0.0; n], &amplitudes, nu, 1.0)?;
    println!(
        "cost {:.8}, exact {:.8}, {} iterations",
        solution.cost(),
        exact.cost(),
        solution.iterations()
    );
    Ok(())
}
