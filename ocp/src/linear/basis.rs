//! A basis V of states, orthonormal in M, with the Galerkin matrices of the model's linear part.

use rkopt_core::matrix::{self, Columns, columns_mut};
use rkopt_core::nalgebra::DMatrix;
use rkopt_core::sorting;
use rkopt_core::vector::{add_scaled, noise, zeros};
use rkopt_core::{Error, Real, Result, Transpose, dense};

use super::lanczos::Lanczos;
use crate::Entries;
use crate::discrete::{Images, Map, Model};
use crate::problem::{Misfit, Terms};
use crate::step::Shifts;

/// The Krylov space is that of `(M + γ A)⁻¹ M`. Its γ is this many times shorter than the horizon, but
/// longer where that is needed to damp a typical mode by this factor.
const SEPARATION: i64 = 256;
/// Two vectors of noise find both modes of the pairs that symmetric domains have.
const SEEDS: [u64; 2] = [8, 9];
/// How often the search for slow modes starts anew, with another shift or size.
const ATTEMPTS: usize = 6;
/// A projection takes so many rows of V at a time, which stay in the cache.
const CACHED_ROWS: usize = 512;

pub(crate) struct Basis<T: Real> {
    pub vectors: DMatrix<T>,
    /// `Vᵀ` with the ghosts, for terms and rows: sparse products are faster on its long rows.
    transposed: DMatrix<T>,

    /// `Vᵀ A V`
    pub stiffness: DMatrix<T>,
    /// `β Vᵀ Cᵀ Q C V`, and the same for the terminal cost.
    pub tracking: DMatrix<T>,
    pub terminal: DMatrix<T>,
    /// `Bᵀ V` and `R⁻¹ Bᵀ V`
    pub forces: DMatrix<T>,
    pub riesz_forces: DMatrix<T>,
}

impl<T: Real> Basis<T> {
    /// The Krylov space of `(M + γ A)⁻¹ M` that holds what some loads bring about.
    pub fn of_loads(model: &Model<T>, gamma: &T, loads: Vec<Vec<T>>, size: usize) -> Result<Self> {
        let mut shifts = Shifts::of(model.operator);
        let mut lanczos = Lanczos::new(model.operator, gamma.clone());
        for mut load in loads {
            shifts.solve(gamma.clone(), Transpose::No, &mut load)?;
            lanczos.include_beyond(load, &T::epsilon().sqrt());
        }
        lanczos.grow(&mut shifts, Transpose::No, size.saturating_sub(lanczos.len()))?;
        Self::new(model, lanczos.into_vectors())
    }

    pub fn whole(model: &Model<T>) -> Result<Self> {
        let mut span = Lanczos::new(model.operator, T::zero());
        for unit in rkopt_core::matrix::identity(model.layout.n).as_slice().chunks(model.layout.n) {
            span.include(unit.to_vec());
        }
        Self::new(model, span.into_vectors())
    }

    /// About `size` of the slowest modes. Where many modes grow it takes more, up to `largest`.
    pub fn slow_modes(model: &Model<T>, mut size: usize, largest: usize) -> Result<Self> {
        let horizon = model.time.grid.duration();
        let separating = T::int(SEPARATION) / model.typical_rate();
        let mut gamma = separating.clamp(horizon.clone() / T::int(SEPARATION), horizon);
        let mut attempt = 1;
        loop {
            let found = match model.profile.symmetric {
                true => symmetric_modes(model, &gamma, size),
                false => two_sided_space(model, &gamma, size),
            };
            let found = found.and_then(|vectors| consistent(model, &gamma, vectors));
            let basis = match found {
                // The shift has met an eigenvalue, or lies among some that an iteration cannot pass.
                Err(Error::Singular { .. } | Error::InnerSolveFailed { .. })
                    if attempt < ATTEMPTS =>
                {
                    None
                }
                found => Some(Self::new(model, found?)?),
            };
            let rates: Vec<T> = basis.iter().flat_map(Self::rates).collect();
            let growth = -rates.iter().cloned().fold(T::zero(), T::min);
            let growing = rates.iter().filter(|rate| **rate < T::zero()).count();
            // A mode that grows faster than the shift resolves may hide a faster one.
            let hides_modes = growth.clone() * &gamma > T::ratio(1, 2);
            let lacks_modes = 2 * growing > size && size < largest;
            match basis {
                Some(basis) if attempt == ATTEMPTS || !(hides_modes || lacks_modes) => {
                    return Ok(basis);
                }
                None => gamma /= T::int(3),
                Some(_) if hides_modes => gamma = (growth * T::int(4)).recip(),
                Some(_) => size = largest.min(2 * size),
            }
            attempt += 1;
        }
    }

    /// The basis with what it lacks of more vectors, up to a size.
    pub fn extended(&self, model: &Model<T>, more: Vec<Vec<T>>, size: usize) -> Result<Self> {
        Self::spanning(
            model,
            self.to_vectors(),
            consistent(model, model.time.grid.longest(), more)?,
            size,
        )
    }

    /// A basis of the same size, from the parts of the first vectors.
    pub fn split_at_control(self, model: &Model<T>) -> Result<Self> {
        if model.actuator.unknowns().is_none() {
            return Ok(self);
        }
        let growing = self.rates().iter().filter(|rate| **rate < T::zero()).count();
        // Only the modes of a symmetric A are in order, so that the last may go.
        let size =
            if model.profile.symmetric { self.len().max(3 * growing) } else { 2 * self.len() };
        Self::spanning(model, Vec::new(), split_at_control(model, self.to_vectors()), size)
    }

    fn spanning(
        model: &Model<T>,
        orthonormal: Vec<Vec<T>>,
        more: Vec<Vec<T>>,
        size: usize,
    ) -> Result<Self> {
        let mut span = Lanczos::with_vectors(model.operator, orthonormal);
        for vector in more {
            if span.len() < size {
                span.include_beyond(vector, &T::epsilon().sqrt());
            }
        }
        Self::new(model, span.into_vectors())
    }

    fn to_vectors(&self) -> Vec<Vec<T>> {
        Columns::from(&self.vectors).iter().map(<[T]>::to_vec).collect()
    }

    /// The vectors must be orthonormal.
    pub(super) fn new(model: &Model<T>, vectors: Vec<Vec<T>>) -> Result<Self> {
        let (n, m, r) = (model.layout.n, model.layout.m, vectors.len());
        let vectors = DMatrix::from_iterator(n, r, vectors.into_iter().flatten());
        let images = |map: Map, rows: usize| {
            DMatrix::from_vec(rows, r, model.apply_to_each(map, r, vectors.as_slice()).into_vec())
        };
        let galerkin = |map: Map| model.parts.overlaps(&vectors, &images(map, n));
        let hessian = |misfit: &Option<Misfit<T>>, map: Map| match misfit {
            Some(misfit) if misfit.is_mass() => DMatrix::identity(r, r) * misfit.weight.clone(),
            Some(misfit) => galerkin(map) * misfit.weight.clone(),
            None => matrix::zeros(r, r),
        };
        let mut riesz_forces = matrix::zeros(m, r);
        model.actuator.riesz(vectors.as_slice(), riesz_forces.as_mut_slice())?;
        Ok(Self {
            stiffness: galerkin(Map::A),
            tracking: hessian(&model.tracking, Map::TrackingQ),
            terminal: hessian(&model.terminal, Map::TerminalQ),
            forces: images(Map::BTransposed, m),
            riesz_forces,
            transposed: if model.is_expanded() {
                rows_with_ghosts(model, &vectors)
            } else {
                matrix::zeros(0, 0)
            },
            vectors,
        })
    }

    pub fn len(&self) -> usize {
        self.vectors.ncols()
    }

    /// `vᵀ A v` for each vector.
    pub fn rates(&self) -> Vec<T> {
        self.stiffness.diagonal().as_slice().to_vec()
    }

    /// `Vᵀ M y`
    pub fn coordinates(&self, model: &Model<T>, y: &[T]) -> DMatrix<T> {
        model.parts.overlaps(&self.vectors, Columns::single(&model.apply(Map::M, y)))
    }

    /// `y ← y + V x`
    pub fn add_combination(&self, x: &[T], y: &mut [T]) {
        matrix::add_product(y, (&self.vectors).into(), Columns::single(x));
    }

    /// The entries of all vectors for one state.
    #[inline]
    pub fn row(&self, state: usize) -> &[T] {
        Columns::from(&self.transposed).column(state)
    }

    /// `Vᵀ E V`, for those entries of E that lie among the states.
    pub fn project(&self, model: &Model<T>, entries: &Entries<T>) -> DMatrix<T> {
        let n = self.vectors.nrows();
        let r = self.len();
        let first_ghost = model.terms.shape.variables();
        let row_of = |index: usize| {
            if index < n {
                Some(index)
            } else {
                index.checked_sub(first_ghost).map(|ghost| n + ghost)
            }
        };
        let among_states =
            entries.iter().filter_map(|(i, j, entry)| Some((row_of(i)?, row_of(j)?, entry)));

        // Only the rows that have entries count, which for active bounds are few.
        let rows = Columns::from(&self.transposed);
        let mut projected = matrix::zeros(r, r);
        let mut places = vec![None; rows.count()];
        let mut used = Vec::new();
        let mut images = Vec::new();
        let mut among_states = among_states.peekable();
        while among_states.peek().is_some() {
            while let Some((i, j, entry)) =
                among_states.next_if(|(i, ..)| used.len() < CACHED_ROWS || places[*i].is_some())
            {
                let place = *places[i].get_or_insert_with(|| {
                    used.push(i);
                    images.resize_with(used.len() * r, T::zero);
                    images.len() - r
                });
                add_scaled(&mut images[place..], entry, rows.column(j));
            }
            let own = rows.select(used.iter().copied());
            projected += matrix::outer_product((&own).into(), Columns::new(&images, used.len()));
            used.drain(..).for_each(|i| places[i] = None);
            images.clear();
        }
        for factors in entries.outers() {
            let [column, row] = factors.map(|factor| self.restricted(factor));
            matrix::columns_mut(&mut projected)
                .zip(&row)
                .for_each(|(own, entry)| add_scaled(own, entry, &column));
        }
        model.parts.add_up(projected.as_mut_slice());
        projected
    }

    /// `Vᵀ` times the entries that a sparse vector has for the states.
    pub fn restricted(&self, vector: &[(usize, T)]) -> Vec<T> {
        let mut sum = vec![T::zero(); self.len()];
        for (state, entry) in vector.iter().filter(|(index, _)| *index < self.vectors.nrows()) {
            add_scaled(&mut sum, entry, self.row(*state));
        }
        sum
    }

    /// `Vᵀ Gᵀ D G V` for the rows of a node, whose `functions` have this Jacobian.
    pub fn project_rows(
        &self,
        model: &Model<T>,
        node: usize,
        functions: &Entries<T>,
        stiffness: &[T],
    ) -> DMatrix<T> {
        let constraints = &model.constraints;
        let r = self.len();
        let mut places = vec![None; stiffness.len()];
        let mut gradients = Vec::new();
        let mut add_row = |row: usize, factor: &T, gradient: &[T]| {
            if stiffness[row].is_zero() {
                return;
            }
            let place = *places[row].get_or_insert_with(|| {
                gradients.resize_with(gradients.len() + r, T::zero);
                gradients.len() - r
            });
            add_scaled(
                &mut gradients[place..],
                &(stiffness[row].clone().sqrt() * factor),
                gradient,
            );
        };
        (0..constraints.states).for_each(|state| add_row(state, &T::one(), self.row(state)));
        if let Some(misfit) = model.exact_target().filter(|_| node == model.layout.end()) {
            let mut outputs = matrix::zeros(misfit.dim(), r);
            misfit.observe(self.vectors.as_slice(), outputs.as_mut_slice());
            for (row, gradient) in
                (constraints.states..).zip(Columns::from(&outputs.transpose()).iter())
            {
                add_row(row, &T::one(), gradient);
            }
        }
        for (function, j, entry) in functions.iter().filter(|entry| entry.1 < model.layout.n) {
            if let (owner, row) = constraints.row_of(node, function)
                && owner == node
            {
                add_row(row, entry, self.row(j));
            }
        }
        let gradients = Columns::with_rows(&gradients, r);
        let mut projected = matrix::outer_product(gradients, gradients);
        model.parts.add_up(projected.as_mut_slice());
        projected
    }

    /// `out ← out + Eᵀ V`, for the columns of a Jacobian E that are controls, or the ghosts of controls.
    pub fn add_forces(&self, model: &Model<T>, jacobian: &Entries<T>, out: &mut DMatrix<T>) {
        let Terms { shape, halo, .. } = &model.terms;
        let mut of_ghosts = matrix::zeros::<T>(halo.ghosts(), self.len());
        for (i, j, entry) in jacobian.iter() {
            let (forces, j) = match j.checked_sub(shape.variables()) {
                Some(ghost) => (&mut of_ghosts, ghost),
                None if (shape.states..shape.first_parameter()).contains(&j) => {
                    (&mut *out, j - shape.states)
                }
                None => continue,
            };
            for (v, force) in self.row(i).iter().zip(columns_mut(forces)) {
                force[j].add_product(entry, v);
            }
        }
        for (ghosts, force) in Columns::from(&of_ghosts).iter().zip(columns_mut(out)) {
            halo.give_back(ghosts, &mut [], force);
        }
    }
}

/// Each vector as two: its entries where the control acts, and the others. A local feedback damps
/// only the first, and a vector that mixed both would let the reduced problem leak from one side to
/// the other.
pub(super) fn split_at_control<T: Real>(model: &Model<T>, vectors: Vec<Vec<T>>) -> Vec<Vec<T>> {
    let Some(unknowns) = model.actuator.unknowns() else { return vectors };
    let mut parts = Vec::new();
    for mut outside in vectors {
        let mut inside = zeros::<T>(outside.len());
        for &i in unknowns.iter().flatten() {
            inside[i] += std::mem::replace(&mut outside[i], T::zero());
        }
        parts.extend([inside, outside]);
    }
    parts
}

/// A column for each row of V, and then for each ghost.
fn rows_with_ghosts<T: Real>(model: &Model<T>, vectors: &DMatrix<T>) -> DMatrix<T> {
    let n = vectors.nrows();
    let ghosts: Vec<Vec<T>> =
        Columns::from(vectors).iter().map(|v| model.terms.halo.fetch(v, &[])).collect();
    DMatrix::from_fn(vectors.ncols(), n + model.terms.halo.ghosts(), |column, row| {
        match row.checked_sub(n) {
            Some(ghost) => ghosts[column][ghost].clone(),
            None => vectors[(row, column)].clone(),
        }
    })
}

/// Orthonormal vectors near these that satisfy the algebraic equations, if there are any. Among such vectors M is definite,
/// and the equation is a differential one. Each `(M + γ A)⁻¹ M` removes one index.
fn consistent<T: Real>(model: &Model<T>, gamma: &T, vectors: Vec<Vec<T>>) -> Result<Vec<Vec<T>>> {
    const HIGHEST_INDEX: usize = 2;
    if model.algebraic.is_none() {
        return Ok(vectors);
    }
    let mut shifts = Shifts::of(model.operator);
    let mut span = Lanczos::new(model.operator, T::zero());
    for mut vector in vectors {
        for _ in 0..HIGHEST_INDEX {
            vector = model.apply(Map::M, &vector).into_vec();
            shifts.solve(gamma.clone(), Transpose::No, &mut vector)?;
        }
        span.include_beyond(vector, &T::epsilon().cbrt());
    }
    Ok(span.into_vectors())
}

fn krylov_space<'p, T: Real>(
    model: &Model<'p, T>,
    shifts: &mut Shifts<T>,
    gamma: &T,
    side: Transpose,
    size: usize,
) -> Result<Lanczos<'p, T>> {
    let mut lanczos = Lanczos::new(model.operator, gamma.clone());
    for seed in SEEDS {
        lanczos.include(noise(model.layout.n, seed));
    }
    lanczos.grow(shifts, side, size)?;
    Ok(lanczos)
}

/// The lowest Ritz vectors of a Krylov space of twice their number.
fn symmetric_modes<T: Real>(model: &Model<T>, gamma: &T, size: usize) -> Result<Vec<Vec<T>>> {
    let mut shifts = Shifts::of(model.operator);
    let lanczos = krylov_space(model, &mut shifts, gamma, Transpose::No, 2 * size)?;
    let Some(ritz) = lanczos.ritz() else { return Ok(lanczos.into_basis()) };
    let space = lanczos.into_basis();
    let mut pairs: Vec<_> = ritz.values.iter().zip(Columns::from(&ritz.vectors).iter()).collect();
    sorting::sort_by(&mut pairs, |a, b| a.0.to_f64().total_cmp(&b.0.to_f64()));
    let expand = |&(_, coefficients): &(&T, &[T])| {
        let mut mode = zeros(model.layout.n);
        dense::add_combination(&mut mode, coefficients, &space);
        mode
    };
    Ok(pairs.iter().take(size).map(expand).collect())
}

/// The Krylov spaces of A and of `Aᵀ` together: a feedback needs the growing modes of both.
fn two_sided_space<T: Real>(model: &Model<T>, gamma: &T, size: usize) -> Result<Vec<Vec<T>>> {
    let mut shifts = Shifts::of(model.operator);
    let mut span = Lanczos::new(model.operator, T::zero());
    for side in [Transpose::No, Transpose::Yes] {
        for vector in krylov_space(model, &mut shifts, gamma, side, size.div_ceil(2))?.into_basis()
        {
            span.include_beyond(vector, &T::epsilon().sqrt());
        }
    }
    Ok(span.into_vectors())
}
