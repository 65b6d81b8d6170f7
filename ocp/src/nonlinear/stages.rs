//! Steps of `M y' + A y = h + G y`, where G differs from stage to stage.
//!
//! Let S take a forcing to the stages of the linear step with A alone. The stages with G solve
//! `(I − S G) Y = Y₀`, where `Y₀` are those without G. So the linear stepper does the stiff work,
//! and what is left is near the identity unless G is stiff too.

use rkopt_core::krylov::{Stop, System, gmres};
use rkopt_core::sparse::{self, Factors};
use rkopt_core::vector::{add_combination, clear, copy, dot, scale, zeros};
use rkopt_core::{Error, Real, Result, Transpose};

use super::Entries;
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
}

/// What is known of `(I − S G)⁻¹` for one place. It must be forgotten when G changes.
#[derive(Default)]
pub(super) enum Inverse<T: Real> {
    #[default]
    Unknown,
    /// By rows.
    Dense(Vec<T>),
    Sparse(Box<Factors<T>>),
}

pub(super) struct Stages<'p, T: Real> {
    stepper: Stepper<'p, T>,
    /// For a small system, each step size and side: the columns of the map from `(h, y)` to `(Y, y⁺)`.
    maps: Vec<Vec<T>>,
    iterate: bool,
    work: [Vec<T>; 2],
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
            if let Some(map) = maps
                .get_mut(Place { step: time.grid.class(step), side }.index())
                .filter(|map| map.is_empty())
            {
                *map = zeros((size + n).pow(2));
                for (j, column) in map.chunks_mut(size + n).enumerate() {
                    column[j] = T::one();
                    let (stages, y) = column.split_at_mut(size);
                    stepper.step(time, step, side, y, stages, true)?;
                }
            }
        }
        Ok(Self {
            stepper,
            maps,
            iterate: true,
            work: [zeros(size + n), zeros(2 * size * size.min(DENSE))],
        })
    }

    /// `x ← M⁻¹ x`
    pub fn solve_mass(&mut self, x: &mut [T]) -> Result<()> {
        self.stepper.shifts.solve(T::zero(), x)
    }

    /// The linear step with A alone. `stages` brings the forcing.
    #[inline]
    pub fn propagate(
        &mut self,
        model: &Model<T>,
        place: Place,
        y: &mut [T],
        stages: &mut [T],
    ) -> Result<()> {
        let Some(map) =
            self.maps.get(Place { step: model.time.grid.class(place.step), ..place }.index())
        else {
            return self.stepper.step(&model.time, place.step, place.side, y, stages, true);
        };
        let out = &mut self.work[0];
        clear(out);
        add_combination(out, stages.iter().chain(&*y), map);
        copy(stages, out);
        copy(y, &out[stages.len()..]);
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
                *inverse = Inverse::Dense(self.invert(model, place, jacobians)?);
            } else if !self.iterate {
                *inverse = Inverse::Sparse(
                    Factors::new("a stage equation", &coupled(model, place, jacobians), None)?
                        .into(),
                );
            }
        }
        match inverse {
            Inverse::Dense(rows) => {
                let known = &mut self.work[0][..x.len()];
                copy(known, x);
                x.iter_mut()
                    .zip(rows.chunks(known.len()))
                    .for_each(|(x, row)| *x = dot(row, known));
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

    /// Gauss-Jordan elimination on `[I − S G, I]`, in place since it runs thousands of times.
    fn invert(
        &mut self,
        model: &Model<T>,
        place: Place,
        jacobians: &[Entries<T>],
    ) -> Result<Vec<T>> {
        let (n, size) = (model.layout.n, model.layout.n * model.layout.stages);
        let map = &self.maps[Place { step: model.time.grid.class(place.step), ..place }.index()];
        let (width, table) = (2 * size, &mut self.work[1]);
        clear(table);
        for (i, row) in table.chunks_mut(width).enumerate() {
            (row[i], row[size + i]) = (T::one(), T::one());
            for (stage, jacobian) in jacobians.iter().enumerate() {
                for (from, to, g) in oriented(jacobian, n, place.side) {
                    row[stage * n + to].sub_product(&map[(stage * n + from) * (size + n) + i], g);
                }
            }
        }
        for k in 0..size {
            let magnitude = |i: usize| table[i * width + k].clone().abs();
            let best = (k + 1..size)
                .fold(k, |best, i| if magnitude(i) > magnitude(best) { i } else { best });
            (k..width).for_each(|j| table.swap(k * width + j, best * width + j));
            let (above, rest) = table.split_at_mut(k * width);
            let (pivot_row, below) = rest.split_at_mut(width);
            let inverse = pivot_row[k].clone().recip();
            if !inverse.is_finite() {
                return Err(Error::Singular { name: "a stage equation".into() });
            }
            scale(&mut pivot_row[k..], &inverse);
            for row in above.chunks_mut(width).chain(below.chunks_mut(width)) {
                let factor = -row[k].clone();
                rkopt_core::vector::add_scaled(&mut row[k..], &factor, &pivot_row[k..]);
            }
        }
        let mut rows = Vec::with_capacity(size * size);
        table.chunks(width).for_each(|row| rows.extend_from_slice(&row[size..]));
        Ok(rows)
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
        self.stages.propagate(self.model, self.place, &mut zeros(self.model.layout.n), out)?;
        out.iter_mut().zip(x).for_each(|(out, x)| *out = x.clone() - &*out);
        Ok(())
    }

    fn dot(&mut self, x: &[T], y: &[T]) -> T {
        dot(x, y)
    }
}
