//! A scheme and its adjoint on a grid.

use rkopt_core::nalgebra::{DMatrix, DVector};
use rkopt_core::vector::add_scaled;
use rkopt_core::{Real, Result, Transpose};
use rkopt_rk::Tableau;

use super::StagePolynomial;
use crate::TimeGrid;

/// A *slot* `k s + i` names stage i of step k.
#[derive(Clone, Debug)]
pub(crate) struct Timeline<T: Real> {
    pub grid: TimeGrid<T>,
    pub tableau: Tableau<T>,
    pub adjoint: Tableau<T>,
    pub polynomial: StagePolynomial<T>,
    /// `tₖ + cᵢ τₖ` for each slot.
    pub times: Vec<T>,
    /// `τₖ bᵢ`, the weight of each slot in the scheme's quadrature.
    pub weights: Vec<T>,
    /// `bⱼ aⱼᵢ / bᵢ`. Read backwards in time, the adjoint takes steps with these in place of a.
    backward: DMatrix<T>,
    /// An instant has these in place of a and of â: 0, and b in each row.
    of_instants: [DMatrix<T>; 2],
    /// The weight of the end node.
    one: T,
}

impl<T: Real> Timeline<T> {
    pub fn new(tableau: Tableau<T>, grid: &TimeGrid<T>) -> Result<Self> {
        let adjoint = tableau.adjoint()?;
        let mut times = Vec::new();
        let mut weights = Vec::new();
        for k in 0..grid.steps() {
            times.extend(tableau.c().iter().map(|c| grid.stage_time(k, c)));
            weights.extend(tableau.b().iter().map(|b| grid.tau(k).clone() * b));
        }
        let (a, b) = (tableau.a(), tableau.b());
        let backward = DMatrix::from_fn(b.len(), b.len(), |i, j| a[(j, i)].clone() * &b[j] / &b[i]);
        let of_instants =
            [0, 1].map(|factor| DMatrix::from_fn(b.len(), b.len(), |_, j| T::int(factor) * &b[j]));
        let polynomial = StagePolynomial::of(&tableau);
        Ok(Self {
            grid: grid.clone(),
            polynomial,
            tableau,
            adjoint,
            times,
            weights,
            backward,
            of_instants,
            one: T::one(),
        })
    }

    #[inline]
    pub fn weight(&self, node: usize) -> &T {
        self.weights.get(node).unwrap_or(&self.one)
    }

    pub fn time(&self, node: usize) -> &T {
        self.times.get(node).unwrap_or(self.grid.end())
    }

    /// The coefficients of the state's stages, or those of the adjoint's as it runs backwards.
    #[inline]
    pub fn coefficients(&self, side: Transpose) -> &DMatrix<T> {
        if side == Transpose::No { self.tableau.a() } else { &self.backward }
    }

    /// a or â in step k, both of which lead forwards in time.
    pub fn forwards(&self, side: Transpose, k: usize) -> &DMatrix<T> {
        match side {
            _ if self.grid.is_instant(k) => &self.of_instants[usize::from(side == Transpose::Yes)],
            Transpose::No => self.tableau.a(),
            Transpose::Yes => self.adjoint.a(),
        }
    }

    /// `out ← out + τₖ Σⱼ aᵢⱼ Kⱼ`, which leads from where step k starts to its stage i.
    #[inline]
    pub fn add_to_stage<'a>(
        &self,
        side: Transpose,
        (k, i): (usize, usize),
        slopes: impl Iterator<Item = &'a [T]>,
        out: &mut [T],
    ) {
        for (weight, slope) in self.stage_weights(side, (k, i)).zip(slopes) {
            add_scaled(out, &weight, slope);
        }
    }

    /// `τₖ aᵢⱼ` for each j.
    #[inline]
    pub fn stage_weights(
        &self,
        side: Transpose,
        (k, i): (usize, usize),
    ) -> impl Iterator<Item = T> {
        let all =
            if self.grid.is_instant(k) { &self.of_instants[0] } else { self.coefficients(side) };
        let row = all.as_slice()[i..].iter().step_by(self.stages());
        row.map(move |a| a.clone() * self.grid.tau(k))
    }

    /// `out ← out + τₖ Σⱼ bⱼ Kⱼ`, which leads across the step.
    #[inline]
    pub fn add_to_end<'a>(&self, k: usize, slopes: impl Iterator<Item = &'a [T]>, out: &mut [T]) {
        for (weight, slope) in self.weights[k * self.stages()..].iter().zip(slopes) {
            add_scaled(out, weight, slope);
        }
    }

    pub fn steps(&self) -> usize {
        self.grid.steps()
    }

    pub fn stages(&self) -> usize {
        self.tableau.stages()
    }

    /// The stages and the result of a step of `y' + λ y = 0` from 1, for `z = τ λ`.
    pub fn decay(&self, side: Transpose, z: T) -> Option<(DVector<T>, T)> {
        let s = self.stages();
        let matrix = self.coefficients(side) * z.clone() + DMatrix::identity(s, s);
        let stages = matrix.lu().solve(&DVector::repeat(s, T::one()))?;
        let result = T::one() - self.tableau.b().dot(&stages) * z;
        Some((stages, result))
    }

    /// The factor by which the longest step multiplies a mode that decays at this rate, if it
    /// exceeds 1 by more than rounding.
    pub fn amplification(&self, rate: &T) -> Option<T> {
        let z = self.grid.longest().clone() * rate;
        let factor = self.decay(Transpose::No, z.clone())?.1.abs();
        (factor > T::one() + T::epsilon().sqrt() * z).then_some(factor)
    }
}
