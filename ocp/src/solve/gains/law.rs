//! The gain at a grid point, from the law by which the control there minimises the Hamiltonian H:
//!
//! ```text
//! Hᵤᵤ δu = −Hᵤᵧ δy − Hᵤₚ δp − …,      (M + ∂S/∂y)ᵀ δp = −P δy
//! ```
//!
//! Like that control, it has the full order of the scheme. Where the law does not hold, as under an active path constraint,
//! the gain is that of the polynomial through the stages.

use rkopt_core::matrix::{self, Cholesky, Columns, Lu};
use rkopt_core::nalgebra::DMatrix;
use rkopt_core::require::show;
use rkopt_core::{Real, Result};

use crate::discrete::{Evaluation, Images, Layout, Map, Model, Trajectory};
use crate::linear::{Basis, Exact, Quadratic, Response};
use crate::optimise::{GridPoint, differentiate};
use crate::problem::{Derivatives, Nodes};
use crate::{Block, Solution};

/// A step resolves a feedback that is up to so many times as fast as itself. There the default scheme is off by less than a percent.
const RESOLVED_RATE: i64 = 2;

/// The rows of the gain at each point, and the warnings.
pub(super) type Gains<T> = (Vec<Vec<Vec<T>>>, Vec<String>);

pub(super) struct Law<'a, 'p, T: Real> {
    problem: &'a Quadratic<'a, 'p, T>,
    solution: &'a Solution<T>,
    along: Option<&'a Trajectory<T>>,
    /// V and `M V`, unless the recursion has all states.
    basis: Option<(&'a DMatrix<T>, DMatrix<T>)>,
    /// B, and `ν R`.
    input: DMatrix<T>,
    price: DMatrix<T>,
}

/// The derivatives of H's gradient by the control. Each matrix has a column for each control.
struct Hamiltonian<T: Real> {
    /// By the adjoint with a minus, and by the multipliers of the integrals.
    input: DMatrix<T>,
    integrands: DMatrix<T>,
    /// By the states, and by the controls and the parameters.
    by_states: DMatrix<T>,
    by_decisions: DMatrix<T>,
}

impl<'a, 'p, T: Real> Law<'a, 'p, T> {
    pub fn new(
        problem: &'a Quadratic<'a, 'p, T>,
        solution: &'a Solution<T>,
        along: Option<&'a Trajectory<T>>,
        basis: Option<&'a Basis<T>>,
    ) -> Self {
        let model = problem.model;
        let Layout { n, m, .. } = model.layout;
        let mut price = images(model, Map::R, m, &matrix::identity(m));
        model.actuator.idle.iter().for_each(|&j| price[(j, j)] += &model.actuator.lumped[j]);
        Self {
            basis: basis.map(|basis| (&basis.vectors, images(model, Map::M, n, &basis.vectors))),
            input: images(model, Map::B, n, &matrix::identity(m)),
            price: price * model.nu.clone(),
            problem,
            solution,
            along,
        }
    }

    /// `exact` has factorised the `small` problem, which is this one or its projection.
    pub fn gains(&self, small: &Quadratic<T>, exact: &Exact<T>) -> Result<Gains<T>> {
        let model = self.problem.model;
        let grid = &model.time.grid;
        let mut gains: Vec<Vec<Vec<T>>> = Vec::new();
        let mut unresolved = None;
        let mut inertia = None;
        for k in 0..=model.layout.steps {
            let durations = model.terms.clock.parameters_from(grid.phase_of(k));
            let open: Vec<_> = durations
                .filter(|&j| k > 0 && !self.problem.is_active(model.layout.end(), j))
                .collect();
            let response = exact.response(small.model.layout, k, &open);
            if k == 0 || model.storing.is_some() {
                inertia = Lu::new(capacity(small, k));
            }
            let free = self.free_controls(k)?;
            let by_law = match inertia.as_ref().filter(|_| !self.is_pushed(k)) {
                Some(inertia) => self.by_law(k, &free, &response, inertia)?,
                None => None,
            };
            if let Some((_, rate)) =
                by_law.as_ref().filter(|_| k < grid.steps() && !grid.is_instant(k))
            {
                let is_fast = rate.clone() * self.solution.grid().tau(k) > T::int(RESOLVED_RATE);
                unresolved = unresolved.or(is_fast.then_some(k));
            }
            let Some(of_free) =
                by_law.map(|(gain, _)| gain).or_else(|| self.by_stages(&free, &response))
            else {
                gains.push(gains[k - 1].clone());
                continue;
            };
            let mut gain = self.of_held(&response);
            free.iter().zip(of_free.column_iter()).for_each(|(&j, own)| gain.set_column(j, &own));
            gains.push(Columns::from(&gain).iter().map(<[T]>::to_vec).collect());
        }
        let warning = unresolved.map(|k| {
            let time = show(&self.solution.times()[k]);
            format!("at t = {time} the feedback is faster than the steps, so the gains may be off by percents or more. Take shorter steps")
        });
        Ok((gains, warning.into_iter().chain(self.moving_data()).collect()))
    }

    /// Those that are neither held nor on a bound.
    fn free_controls(&self, k: usize) -> Result<Vec<usize>> {
        let Model { layout, holds, grid_limits, .. } = self.problem.model;
        let mut free: Vec<usize> = (0..layout.m).filter(|&j| !holds.is_held[j]).collect();
        if let Some(limits) = grid_limits {
            let control = self.solution.control(k)?;
            free.retain(|&j| limits.touched(k, j, &control[j]).is_none());
        }
        Ok(free)
    }

    /// Whether a constraint is active at a point.
    fn is_pushed(&self, k: usize) -> bool {
        let layout = self.problem.model.layout;
        let nodes = if k < layout.steps {
            k * layout.stages..k * layout.stages + 1
        } else {
            layout.end() - 1..layout.end() + 1
        };
        let mut rows = self
            .problem
            .stiffness
            .iter()
            .flat_map(|all| nodes.clone().flat_map(|node| all.at(node)));
        rows.any(|stiffness| !stiffness.is_zero())
    }

    /// The gain of each free control as a column, and the fastest rate that a control gives its own input.
    fn by_law(
        &self,
        k: usize,
        free: &[usize],
        response: &Response<T>,
        inertia: &Lu<T>,
    ) -> Result<Option<(DMatrix<T>, T)>> {
        let model = self.problem.model;
        let whole = self.hamiltonian(k)?;
        let [input, integrands, by_states, by_decisions] =
            [&whole.input, &whole.integrands, &whole.by_states, &whole.by_decisions]
                .map(|all| all.select_columns(free));
        let is_algebraic = |matrix: &DMatrix<T>| {
            model.massless().iter().any(|&i| matrix.row(i).iter().any(|entry| !entry.is_zero()))
        };
        let curvature = Cholesky::new(by_decisions.select_rows(free));
        let Some(curvature) =
            curvature.filter(|_| !is_algebraic(&input) && !is_algebraic(&by_states))
        else {
            return Ok(None);
        };

        let mut impulses = self.restricted(&input);
        inertia.solve(impulses.as_mut_slice());
        let on_basis = self.restricted(&by_states);
        let mut forces = response.of_costates(&stacked(&impulses, &integrands))
            + response.of_variables(&stacked(&on_basis, &by_decisions));
        curvature.solve(forces.as_mut_slice());
        let rate =
            matrix::product(&forces, &impulses).diagonal().iter().cloned().fold(T::zero(), T::max);
        // What δy has beyond the basis acts only through `Hᵤᵧ`.
        let mut beyond = (by_states - self.lifted(&on_basis)).transpose();
        curvature.solve(beyond.as_mut_slice());
        Ok(Some((self.lifted(&forces.transpose()) + beyond.transpose(), rate)))
    }

    fn by_stages(&self, free: &[usize], response: &Response<T>) -> Option<DMatrix<T>> {
        let polynomial = &self.problem.model.time.polynomial;
        let weights = polynomial.stages.iter().copied().zip(polynomial.weights(&T::zero()));
        Some(-self.lifted(&response.of_stages(weights)?.select_rows(free).transpose()))
    }

    /// A column for each control, which is 0 unless that is held.
    fn of_held(&self, response: &Response<T>) -> DMatrix<T> {
        let model = self.problem.model;
        let Layout { n, m, .. } = model.layout;
        if model.holds.is_empty() {
            return matrix::zeros(n, m);
        }
        let states = self.basis.as_ref().map_or(n, |(vectors, _)| vectors.ncols());
        -self.lifted(
            &response
                .of_variables(&stacked(&matrix::zeros(states, m), &matrix::identity(m)))
                .transpose(),
        )
    }

    fn hamiltonian(&self, k: usize) -> Result<Hamiltonian<T>> {
        let model = self.problem.model;
        let Layout { n, m, q, .. } = model.layout;
        let mut own = Hamiltonian {
            input: self.input.clone(),
            integrands: matrix::zeros(model.constraints.integrals, m),
            by_states: matrix::zeros(n, m),
            by_decisions: stacked(&self.price, &matrix::zeros(q, m)),
        };
        if let Some(along) = self.along.filter(|_| model.terms.has_controls) {
            let [state, adjoint] =
                [Block::State, Block::Adjoint].map(|block| self.solution.values.get(block(k)));
            let point = GridPoint {
                k,
                state,
                adjoint,
                control: self.solution.control(k)?,
                is_fixed: Vec::new(),
            };
            own.add_terms(
                model,
                &differentiate(model, [(&point.control[..], &point)].into_iter(), along)?,
            );
        }
        Ok(own)
    }

    /// `Vᵀ x` and `M V x`
    fn restricted(&self, vectors: &DMatrix<T>) -> DMatrix<T> {
        self.basis.as_ref().map_or_else(
            || vectors.clone(),
            |(basis, _)| matrix::transposed_product(*basis, vectors),
        )
    }

    fn lifted(&self, coordinates: &DMatrix<T>) -> DMatrix<T> {
        self.basis.as_ref().map_or_else(
            || coordinates.clone(),
            |(_, weighted)| matrix::product(weighted, coordinates),
        )
    }

    /// A duration that changes at a later point stretches its whole phase, and so moves that point's own time too.
    fn moving_data(&self) -> Option<String> {
        let model = self.problem.model;
        let along = self.along.filter(|_| model.terms.clock.is_free())?;
        let at = model.slots_of(along);
        let first = vec![model.terms.clock.start.clone(); at.len()];
        (*model.terms.values(Nodes { times: &first, ..at }) != *Evaluation::of(model, along).outputs).then(|| {
            "the problem depends on t and has a free duration, so only its first gain is exact. Solve again from a later state".into()
        })
    }
}

impl<T: Real> Hamiltonian<T> {
    fn add_terms(&mut self, model: &Model<T>, terms: &Derivatives<T>) {
        let Layout { n, m, .. } = model.layout;
        let control = |variable: usize| variable.checked_sub(n).filter(|&j| j < m);
        for (i, j, entry) in
            terms.slopes[0].iter().filter_map(|(i, j, entry)| Some((i, control(j)?, entry)))
        {
            self.input[(i, j)] += entry;
        }
        for (function, j, entry) in terms.functions[0].iter() {
            if let Some(place) = function.checked_sub(model.constraints.paths).zip(control(j)) {
                self.integrands[place] += entry;
            }
        }
        terms.hessians[0].visit_all(|i, j, entry| match (i.checked_sub(n), control(j)) {
            (None, Some(j)) => self.by_states[(i, j)] += entry,
            (Some(decision), Some(j)) => self.by_decisions[(decision, j)] += entry,
            _ => {}
        });
    }
}

/// `M + ∂S/∂y` at a point, with 1 for each algebraic unknown.
fn capacity<T: Real>(problem: &Quadratic<T>, k: usize) -> DMatrix<T> {
    let model = problem.model;
    let Layout { n, steps, stages, .. } = model.layout;
    let mut capacity = images(model, Map::M, n, &matrix::identity(n));
    model.massless().iter().for_each(|&i| capacity[(i, i)].set_one());
    if let Some(stored) =
        problem.capacities(k.min(steps - 1), Clone::clone).get(if k < steps { 0 } else { stages })
    {
        stored.iter().for_each(|(i, j, entry)| capacity[(i, j)] += entry);
    }
    capacity
}

fn images<T: Real>(model: &Model<T>, map: Map, rows: usize, vectors: &DMatrix<T>) -> DMatrix<T> {
    DMatrix::from_vec(
        rows,
        vectors.ncols(),
        model.apply_to_each(map, vectors.ncols(), vectors.as_slice()).into_vec(),
    )
}

fn stacked<T: Real>(upper: &DMatrix<T>, lower: &DMatrix<T>) -> DMatrix<T> {
    DMatrix::from_fn(upper.nrows() + lower.nrows(), upper.ncols(), |i, j| {
        match i.checked_sub(upper.nrows()) {
            Some(i) => lower[(i, j)].clone(),
            None => upper[(i, j)].clone(),
        }
    })
}
