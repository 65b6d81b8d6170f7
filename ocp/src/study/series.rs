//! The exact solution of the paper's problem, mode by mode.

use rkopt_core::vector::scale;
use rkopt_core::{Real, Result, dense, require};

use super::Reference;

/// The exact solution for `B = R = M` and a terminal cost of weight 1, as a series in the
/// eigenvectors of `A e = λ M e`.
///
/// With `G(t) = (1 − e^(−2λt)) / 2λ`, a mode with initial value v and target `y_D` has
///
/// ```text
/// y(t) = (v e^(−λt) (ν + G(T − t)) + y_D e^(−λ(T−t)) G(t)) / (ν + G(T))
/// p(t) = ν (y_D − v e^(−λT)) e^(−λ(T−t)) / (ν + G(T))
/// ```
///
/// This equals the paper's formula, but holds for λ = 0 and does not overflow for large λ.
#[derive(Clone, Debug)]
pub struct EigenSeries<T> {
    modes: Vec<Mode<T>>,
    eigenvectors: Option<Vec<Vec<T>>>,
    nu: T,
    end: T,
}

#[derive(Clone, Debug)]
struct Mode<T> {
    lambda: T,
    initial: T,
    target: T,
}

impl<T: Real> EigenSeries<T> {
    /// The solution on `[0, end]` for data given by their coefficients. Its values are coefficients
    /// too, as a diagonal operator has them.
    pub fn new(eigenvalues: &[T], initial: &[T], target: &[T], nu: T, end: T) -> Result<Self> {
        require::at_least("the number of modes", eigenvalues.len(), 1)?;
        require::finite("the list of eigenvalues", eigenvalues)?;
        require::vector("the initial value", initial, eigenvalues.len())?;
        require::vector("the terminal target", target, eigenvalues.len())?;
        require::positive("the control weight nu", &nu)?;
        require::positive("the end time", &end)?;
        let mode = |i: usize| Mode {
            lambda: eigenvalues[i].clone(),
            initial: initial[i].clone(),
            target: target[i].clone(),
        };
        Ok(Self { modes: (0..eigenvalues.len()).map(mode).collect(), eigenvectors: None, nu, end })
    }

    /// Makes the values sums of these vectors, one for each mode: the interpolated eigenfunctions
    /// of a finite element space, for instance.
    pub fn expanded_in(mut self, eigenvectors: Vec<Vec<T>>) -> Result<Self> {
        require::size("the number of eigenvectors", eigenvectors.len(), self.modes.len())?;
        let length = eigenvectors[0].len();
        eigenvectors.iter().try_for_each(|e| require::vector("an eigenvector", e, length))?;
        self.eigenvectors = Some(eigenvectors);
        Ok(self)
    }

    /// The optimal cost `Σ ν (y_D − v e^(−λT))² / 2 (ν + G(T))`, for orthonormal eigenvectors.
    pub fn cost(&self) -> T {
        let cost =
            |mode: &Mode<T>| self.last_adjoint(mode) * mode.free_misfit(&self.end) / T::int(2);
        self.modes.iter().map(cost).sum()
    }

    fn last_adjoint(&self, mode: &Mode<T>) -> T {
        mode.free_misfit(&self.end) * &self.nu / (mode.gramian(&self.end) + &self.nu)
    }

    fn expand(&self, coefficients: Vec<T>) -> Vec<T> {
        let Some(eigenvectors) = &self.eigenvectors else { return coefficients };
        let mut sum = eigenvectors[0].clone();
        scale(&mut sum, &coefficients[0]);
        dense::add_combination(&mut sum, &coefficients[1..], &eigenvectors[1..]);
        sum
    }
}

impl<T: Real> Mode<T> {
    fn decay(&self, time: &T) -> T {
        (-self.lambda.clone() * time).exp()
    }

    fn gramian(&self, time: &T) -> T {
        let exponent = T::int(-2) * time * &self.lambda;
        if exponent.is_zero() {
            time.clone()
        } else {
            exponent.exp_m1() / &self.lambda / T::int(-2)
        }
    }

    /// By how much the uncontrolled state misses the target.
    fn free_misfit(&self, end: &T) -> T {
        self.target.clone() - self.decay(end) * &self.initial
    }
}

impl<T: Real> Reference<T> for EigenSeries<T> {
    fn at(&self, time: &T) -> Result<(Vec<T>, Vec<T>)> {
        let remaining = self.end.clone() - time;
        let values = |mode: &Mode<T>| {
            let from_start =
                mode.decay(time) * (mode.gramian(&remaining) + &self.nu) * &mode.initial;
            let from_end = mode.decay(&remaining) * mode.gramian(time) * &mode.target;
            let state = (from_start + from_end) / (mode.gramian(&self.end) + &self.nu);
            (state, self.last_adjoint(mode) * mode.decay(&remaining))
        };
        let (state, adjoint): (Vec<T>, Vec<T>) = self.modes.iter().map(values).unzip();
        require::finite("the exact state", &state)?;
        Ok((self.expand(state), self.expand(adjoint)))
    }

    /// Given eigenvectors need not be orthonormal, so with them it has neither this nor a cost.
    fn exact_control(&self, time: &T) -> Option<Vec<T>> {
        let remaining = self.end.clone() - time;
        let control = |mode: &Mode<T>| self.last_adjoint(mode) * mode.decay(&remaining) / &self.nu;
        self.eigenvectors.is_none().then(|| self.modes.iter().map(control).collect())
    }

    fn exact_cost(&self) -> Option<T> {
        self.eigenvectors.is_none().then(|| self.cost())
    }
}
