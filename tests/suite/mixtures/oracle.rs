//! A dense method of multipliers, all of whose derivatives are differences.

use rkopt::nalgebra::{DMatrix, DVector};

/// A cost, and the numbers that have bounds.
pub struct Outcome {
    pub cost: f64,
    pub rows: Vec<f64>,
}

const FIRST_STRIDE: f64 = 1e-5;
const SECOND_STRIDE: f64 = 1e-4;

struct Round<'a, F> {
    run: &'a F,
    bounds: &'a [[f64; 2]],
    estimates: DVector<f64>,
    penalty: f64,
}

impl<F: Fn(&[f64]) -> Outcome> Round<'_, F> {
    fn values(&self, x: &DVector<f64>) -> (f64, DVector<f64>) {
        let Outcome { cost, rows } = (self.run)(x.as_slice());
        (cost, rows.into())
    }

    fn multipliers(&self, rows: &DVector<f64>) -> DVector<f64> {
        let shifted = rows + &self.estimates / self.penalty;
        let excess = |i: usize| shifted[i] - shifted[i].clamp(self.bounds[i][0], self.bounds[i][1]);
        DVector::from_fn(rows.len(), |i, _| excess(i) * self.penalty)
    }

    fn merit(&self, x: &DVector<f64>) -> f64 {
        let (cost, rows) = self.values(x);
        let gain = self.multipliers(&rows).norm_squared() - self.estimates.norm_squared();
        cost + gain / self.penalty / 2.0
    }

    /// Newton's step for the merit, with the eigenvalues of its Hessian made positive.
    fn step(&self, x: &DVector<f64>) -> DVector<f64> {
        let n = x.len();
        let multipliers = self.multipliers(&self.values(x).1);
        let lagrangian = |(cost, rows): &(f64, DVector<f64>)| cost + rows.dot(&multipliers);
        let moved = |stride: f64, entries: &[usize]| {
            let mut x = x.clone();
            entries.iter().for_each(|&i| x[i] += stride);
            self.values(&x)
        };
        let mut gradient = DVector::zeros(n);
        let mut active = DMatrix::zeros(multipliers.len(), n);
        for i in 0..n {
            let [ahead, behind] = [FIRST_STRIDE, -FIRST_STRIDE].map(|stride| moved(stride, &[i]));
            gradient[i] = (lagrangian(&ahead) - lagrangian(&behind)) / (2.0 * FIRST_STRIDE);
            let slopes = (ahead.1 - behind.1) / (2.0 * FIRST_STRIDE);
            active.set_column(
                i,
                &slopes.zip_map(&multipliers, |g, force| g * f64::from(force != 0.0)),
            );
        }
        let at = |entries: &[usize]| lagrangian(&moved(SECOND_STRIDE, entries));
        let (here, singles) = (at(&[]), Vec::from_iter((0..n).map(|i| at(&[i]))));
        let mut hessian = active.tr_mul(&active) * self.penalty;
        for (i, j) in (0..n).flat_map(|i| (0..=i).map(move |j| (i, j))) {
            hessian[(i, j)] +=
                (at(&[i, j]) - singles[i] - singles[j] + here) / SECOND_STRIDE.powi(2);
        }
        let mut eigen = hessian.symmetric_eigen();
        eigen.eigenvalues.apply(|value| *value = value.abs().max(1e-6).recip());
        -(eigen.recompose() * gradient)
    }

    fn minimise(&self, x: &mut DVector<f64>) {
        for _ in 0..100 {
            let (here, step) = (self.merit(x), self.step(x));
            let mut trials = (0..30).map(|halvings| &*x + &step / f64::from(1 << halvings));
            let Some(better) = trials.find(|trial| self.merit(trial) < here) else { return };
            *x = better;
            if here - self.merit(x) < 1e-13 {
                return;
            }
        }
    }
}

pub fn least_cost(run: impl Fn(&[f64]) -> Outcome, bounds: &[[f64; 2]], start: Vec<f64>) -> f64 {
    let mut x = DVector::from(start);
    let mut round =
        Round { run: &run, bounds, estimates: DVector::zeros(bounds.len()), penalty: 10.0 };
    for _ in 0..40 {
        round.minimise(&mut x);
        let multipliers = round.multipliers(&round.values(&x).1);
        if (&multipliers - &round.estimates).norm() < 1e-8 * round.penalty {
            return round.merit(&x);
        }
        round.estimates = multipliers;
        round.penalty = f64::min(round.penalty * 10.0, 1e6);
    }
    panic!("the dense method does not converge");
}
