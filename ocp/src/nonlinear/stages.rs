//! Steps of `M y' + A y = h + G y`, where G differs from stage to stage.
//!
//! Let S take a forcing to the stages of the linear step with A alone. The stages with G solve
//! `(I − S G) Y = Y₀`, where `Y₀` are those without G. So the linear stepper does the stiff work,
//! and what is left is near the identity unless G is stiff too.

use rkopt_core::krylov::{Stop, System, gmres};
use rkopt_core::sparse::{self, Factors};
use rkopt_core::vector::{clear, copy, dot, zeros};
use rkopt_core::{Error, Real, Result, Transpose};

use super::Entries;
use super::small::{SmallLu, multiply};
use crate::discrete::model::Model;
use crate::sweep::Stepper;

/// Up to this many unknowns in a step, everything is a dense matrix.
const DENSE: usize = 48;
/// If GMRES needs more iterations than this, the coupled stages are factorised.
const PATIENCE: usize = 40;

/// One step in one direction.
#[derive(Clone, Copy)]
pub(super) struct Place {
    pub step: usize,
    pub side: Transpose,
}

impl Place {
    pub fn index(self) -> usize {
        2 * self.step + usize::from(self.side == Transpose::Yes)
    }

    /// An index that steps of equal size share.
    fn class<T: Real>(self, model: &Model<T>) -> usize {
        Self { step: model.time.grid.class(self.step), ..self }.index()
    }
}

/// The results of a step that its caller reads.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Wanted {
    Stages,
    End,
    Both,
}

/// What is known of `(I − S G)⁻¹` for one place. It must be forgotten when G changes.
#[derive(Default)]
pub(super) enum Inverse<T: Real> {
    #[default]
    Unknown,
    Dense(SmallLu<T>),
    Sparse(Box<Factors<T>>),
}

pub(super) struct Stages<'p, T: Real> {
    stepper: Stepper<'p, T>,
    /// For a small system, each step size and side: the rows of the map from `(h, y)` to `(Y, y⁺)`.
    maps: Vec<Vec<T>>,
    iterate: bool,
    work: Vec<T>,
}

impl<'p, T: Real> Stages<'p, T> {
    pub fn new(model: &Model<'p, T>) -> Result<Self> {
        let (time, n, size) = (&model.time, model.layout.n, model.layout.n * model.layout.stages);
        let mut stepper = Stepper::new(model.operator, time, T::zero())?;
        let mut maps =
            vec![Vec::new(); if size <= DENSE { 2 * time.grid.sizes().len() } else { 0 }];
        for (step, side) in
            (0..time.steps()).flat_map(|step| [(step, Transpose::No), (step, Transpose::Yes)])
        {
            if let Some(map) =
                maps.get_mut(Place { step, side }.class(model)).filter(|map| map.is_empty())
            {
                *map = zeros((size + n).pow(2));
                for j in 0..size + n {
                    let mut column = zeros(size + n);
                    column[j] = T::one();
                    let (stages, y) = column.split_at_mut(size);
                    stepper.step(time, step, side, y, stages, true)?;
                    map[j..].iter_mut().step_by(size + n).zip(column).for_each(|(to, x)| *to = x);
                }
            }
        }
        Ok(Self { stepper, maps, iterate: true, work: zeros(size + n) })
    }

    /// `x ← M⁻¹ x`
    pub fn solve_mass(&mut self, x: &mut [T]) -> Result<()> {
        self.stepper.shifts.solve(T::zero(), x)
    }

    /// The linear step with A alone. `stages` brings the forcing. What is not wanted is left in
    /// no particular state.
    #[inline(always)]
    pub fn propagate(
        &mut self,
        model: &Model<T>,
        place: Place,
        y: &mut [T],
        stages: &mut [T],
        wanted: Wanted,
    ) -> Result<()> {
        let Some(map) = self.maps.get(place.class(model)) else {
            return self.stepper.step(&model.time, place.step, place.side, y, stages, true);
        };
        let (size, known) = (stages.len(), &mut self.work[..]);
        copy(known, stages);
        copy(&mut known[size..], y);
        if wanted != Wanted::End {
            multiply(map, known, stages);
        }
        if wanted != Wanted::Stages {
            multiply(&map[size * known.len()..], known, y);
        }
        Ok(())
    }

    /// `x ← (I − S G)⁻¹ x`, for the Jacobians G of the step's stages.
    pub fn correct(
        &mut self,
        model: &Model<T>,
        place: Place,
        jacobians: &[Entries<T>],
        inverse: &mut Inverse<T>,
        x: &mut [T],
        accuracy: &T,
    ) -> Result<()> {
        if let Inverse::Unknown = inverse {
            if !self.maps.is_empty() {
                let factors = SmallLu::new(self.dense(model, place, jacobians), x.len());
                let singular = || Error::Singular { name: "a stage equation".into() };
                *inverse = Inverse::Dense(factors.ok_or_else(singular)?);
            } else if !self.iterate {
                *inverse = Inverse::Sparse(
                    Factors::new("a stage equation", &coupled(model, place, jacobians), None)?
                        .into(),
                );
            }
        }
        match inverse {
            Inverse::Dense(factors) => {
                factors.solve(x);
                Ok(())
            }
            // I − S G is the coupled matrix without G, inverted, times that with G.
            Inverse::Sparse(factors) => {
                copy(x, &sparse::image(&coupled(model, place, &[]), x));
                factors.solve(x, Transpose::No)
            }
            Inverse::Unknown => {
                let can_factorise = model.operator.matrices().is_some();
                let tolerance = accuracy.clone().max(T::epsilon() * T::int(4));
                let stop = Stop {
                    tolerance,
                    max_iterations: PATIENCE * T::PRECISION as usize
                        / if can_factorise { 53 } else { 4 },
                };
                let mut solved = zeros(x.len());
                let outcome = gmres(
                    &mut Correction { stages: self, model, place, jacobians },
                    x,
                    &mut solved,
                    &stop,
                    4 * PATIENCE,
                )?;
                if can_factorise && !stop.is_met(&outcome) && outcome.residual.is_finite() {
                    self.iterate = false;
                    return self.correct(model, place, jacobians, inverse, x, accuracy);
                }
                copy(x, &solved);
                stop.require("the Krylov solve of a stage equation", &outcome)
            }
        }
    }

    /// `I − S G` of a small system, by columns.
    fn dense(&self, model: &Model<T>, place: Place, jacobians: &[Entries<T>]) -> Vec<T> {
        let (n, size) = (model.layout.n, model.layout.n * model.layout.stages);
        let map = &self.maps[place.class(model)];
        let mut columns = zeros::<T>(size * size);
        columns.iter_mut().step_by(size + 1).for_each(T::set_one);
        for (stage, jacobian) in jacobians.iter().enumerate() {
            for (i, j, g) in oriented(jacobian, n, place.side) {
                let column = &mut columns[(stage * n + j) * size..][..size];
                for (row, entry) in column.iter_mut().enumerate() {
                    entry.sub_product(&map[row * (size + n) + stage * n + i], g);
                }
            }
        }
        columns
    }
}

/// The entries of `∂f/∂y` or of its transpose.
#[inline]
fn oriented<T: Real>(
    jacobian: &Entries<T>,
    n: usize,
    side: Transpose,
) -> impl Iterator<Item = (usize, usize, &T)> {
    jacobian
        .iter()
        .filter(move |entry| entry.1 < n)
        .map(move |(i, j, g)| if side == Transpose::No { (i, j, g) } else { (j, i, g) })
}

/// `forcing ← forcing + G stages`
#[inline]
pub(super) fn add_coupling<T: Real>(
    jacobians: &[Entries<T>],
    side: Transpose,
    stages: &[T],
    forcing: &mut [T],
) {
    let n = stages.len() / jacobians.len();
    for ((jacobian, stage), forcing) in
        jacobians.iter().zip(stages.chunks(n)).zip(forcing.chunks_mut(n))
    {
        match side {
            Transpose::No => jacobian.add_product(stage, forcing),
            Transpose::Yes => jacobian.add_transposed_product(stage, forcing),
        }
    }
}

/// `I ⊗ M + τ (a ⊗ I) diag(A − Gᵢ)`, or the same for the reversed adjoint.
fn coupled<T: Real>(
    model: &Model<T>,
    place: Place,
    jacobians: &[Entries<T>],
) -> rkopt_core::sprs::CsMat<T> {
    let (n, s, tableau, tau) =
        (model.layout.n, model.layout.stages, &model.time.tableau, model.time.grid.tau(place.step));
    let mut entries = Vec::new();
    for (matrices, i, j) in model
        .operator
        .matrices()
        .into_iter()
        .flat_map(|pair| (0..s * s).map(move |k| (pair, k / s, k % s)))
    {
        let (a, b, forwards) = (tableau.a(), tableau.b(), place.side == Transpose::No);
        let factor =
            if forwards { a[(i, j)].clone() } else { a[(j, i)].clone() * &b[j] / &b[i] } * tau;
        let mut put = |row: usize, column: usize, value: T| {
            entries.push((i * n + row, j * n + column, value))
        };
        sparse::entries(matrices.mass_matrix())
            .filter(|_| i == j)
            .for_each(|(row, column, m)| put(row, column, m.clone()));
        for (row, column, a) in sparse::entries(matrices.stiffness_matrix()) {
            let (row, column) = if forwards { (row, column) } else { (column, row) };
            put(row, column, factor.clone() * a);
        }
        jacobians
            .get(j)
            .into_iter()
            .flat_map(|g| oriented(g, n, place.side))
            .for_each(|(row, column, g)| put(row, column, -factor.clone() * g));
    }
    sparse::from_entries((s * n, s * n), entries)
}

struct Correction<'s, 'p, 'm, T: Real> {
    stages: &'s mut Stages<'p, T>,
    model: &'s Model<'m, T>,
    place: Place,
    jacobians: &'s [Entries<T>],
}

impl<T: Real> System<T> for Correction<'_, '_, '_, T> {
    fn apply(&mut self, x: &[T], out: &mut [T]) -> Result<()> {
        clear(out);
        add_coupling(self.jacobians, self.place.side, x, out);
        let y = &mut zeros(self.model.layout.n);
        self.stages.propagate(self.model, self.place, y, out, Wanted::Stages)?;
        out.iter_mut().zip(x).for_each(|(out, x)| *out = x.clone() - &*out);
        Ok(())
    }

    fn dot(&mut self, x: &[T], y: &[T]) -> T {
        dot(x, y)
    }
}
