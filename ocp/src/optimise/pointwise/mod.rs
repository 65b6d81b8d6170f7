//! The control at a grid point, where it minimises the Hamiltonian for the state and adjoint there.
//!
//! That control has the full order of the scheme. Where the Hamiltonian is not strictly convex in it, as
//! on a singular arc, the control of the nearest stage stays.

mod box_quadratic;

use rkopt_core::vector::{add_scaled, copy, difference, larger, relative, subtract, zeros};
use rkopt_core::{Real, Result, Transpose};

use super::convergence::rounding;
use crate::Entries;
use crate::discrete::{Images, Layout, Map, Model, Trajectory, Typical};
use crate::problem::{Derivatives, Nodes, Wanted};
use box_quadratic::BoxQuadratic;

/// The terms are differentiated at so many points at once.
const BATCH: usize = 32;

pub(crate) struct GridPoint<'a, T> {
    pub k: usize,
    pub state: &'a [T],
    pub adjoint: &'a [T],
    /// It starts as that of the nearest stage.
    pub control: Vec<T>,
    /// Whether each entry stays so. It is empty if none does.
    pub is_fixed: Vec<bool>,
}

/// Returns false if the minimum exists somewhere but was not found. `along` has the parameters and the
/// multipliers, if there are any.
pub(crate) fn minimise_hamiltonians<T: Real>(
    model: &Model<T>,
    points: &mut [GridPoint<T>],
    along: Option<(&Trajectory<T>, &Typical<T>)>,
) -> Result<bool> {
    let mut open: Vec<_> = points.iter_mut().collect();
    open.retain(|point| {
        model.parts.any(point.is_fixed.len() < model.layout.m || point.is_fixed.contains(&false))
    });
    match along.filter(|_| model.terms.has_controls) {
        Some((along, typical)) => open
            .chunk_by_mut(|first, second| {
                model.time.grid.phase_of(first.k) == model.time.grid.phase_of(second.k)
            })
            .flat_map(|phase| phase.chunks_mut(BATCH))
            .try_fold(true, |all, batch| Ok(newton(model, batch, along, typical)? && all)),
        None => open.into_iter().try_for_each(|point| project(model, point)).map(|()| true),
    }
}

/// `R⁻¹ Bᵀ p / ν`, projected onto the bounds in the norm of R. That is clipping only for a diagonal R.
fn project<T: Real>(model: &Model<T>, point: &mut GridPoint<T>) -> Result<()> {
    let mut free = zeros(model.layout.m);
    model.optimal_control(point.adjoint, &mut free)?;
    if model.grid_limits.is_none() && model.holds.is_empty() && model.constraints.paths == 0 {
        point.control = free;
        return Ok(());
    }
    for (j, value) in free.iter().enumerate().filter(|(j, _)| point.is_fixed.get(*j) != Some(&true))
    {
        point.control[j].assign(value);
    }
    let gradient = model.apply(Map::R, &difference(&point.control, &free));
    let problem = BoxQuadratic {
        model,
        k: point.k,
        nu: &T::one(),
        curvature: &Entries::new(),
        is_fixed: &point.is_fixed,
    };
    problem.minimise(&gradient, &mut point.control).map(drop)
}

/// Newton's method for `ℓ + ν/2 |u|²_R − pᵀ (f + B u)`, with the integrands at the price of their multipliers.
fn newton<T: Real>(
    model: &Model<T>,
    points: &mut [&mut GridPoint<T>],
    along: &Trajectory<T>,
    typical: &Typical<T>,
) -> Result<bool> {
    let Layout { n, m, .. } = model.layout;
    let mut open: Vec<_> =
        points.iter_mut().map(|point| (point.control.clone(), None::<T>, point)).collect();
    let mut has_found_all = true;
    while !open.is_empty() {
        let trials = open.iter().map(|(control, _, point)| (&control[..], &***point));
        let derivatives = differentiate(model, trials, along)?;
        let mut next = Vec::new();
        for (i, (before, last_change, point)) in open.into_iter().enumerate() {
            let mut control = before.clone();
            if !take_step(model, point, (&derivatives, i), &mut control)? {
                continue;
            }
            let changes = difference(&control, &before)
                .into_iter()
                .zip(&control)
                .zip(&typical.variables[n..n + m]);
            let changes = changes
                .map(|((change, value), size)| relative(change.abs(), value.clone().abs() + size));
            let change = model.parts.largest(changes.fold(T::zero(), larger));
            let rate = last_change.as_ref().map_or_else(T::one, |last| change.clone() / last);
            let has_slowed = last_change.is_some() && rate >= T::ratio(15, 16);
            if change.clone() * rate <= rounding() || has_slowed && change <= T::epsilon().sqrt() {
                point.control = control;
            } else if has_slowed || !change.is_finite() {
                has_found_all = false;
            } else {
                next.push((control, Some(change), point));
            }
        }
        open = next;
    }
    Ok(has_found_all)
}

/// The terms of the Hamiltonian at some points, which lie in one phase.
pub(crate) fn differentiate<'a, T: Real>(
    model: &Model<T>,
    trials: impl Iterator<Item = (&'a [T], &'a GridPoint<'a, T>)>,
    along: &Trajectory<T>,
) -> Result<Derivatives<T>> {
    let constraints = &model.constraints;
    let prices = match &along.multipliers {
        Some(all) => all.tail()[constraints.integral_rows()].to_vec(),
        None => zeros(constraints.integrals),
    };
    let [mut times, mut states, mut controls, mut weights] = [(); 4].map(|()| Vec::new());
    let mut within = None;
    for (control, point) in trials {
        within = Some(model.time.grid.phase_of(point.k));
        times.push(model.time.grid.opening_time(point.k));
        states.extend_from_slice(point.state);
        controls.extend_from_slice(control);
        weights.extend(
            point
                .adjoint
                .iter()
                .map(|p| -p.clone())
                .chain([T::one()])
                .chain(zeros(constraints.paths)),
        );
        weights.extend_from_slice(&prices);
    }
    let at = Nodes {
        times: &times,
        within,
        ..model.nodes(0..0, [&states, &controls, along.parameters()])
    };
    let mut derivatives = Derivatives::new(at.shape, at.len());
    model.parts.agree(model.terms.differentiate(
        at,
        Wanted { first: true, weights: Some(&weights) },
        &mut derivatives,
    ))?;
    for (i, weights) in weights.chunks(at.outputs()).enumerate() {
        let (of_slopes, of_functions) =
            (&weights[..model.layout.n], &weights[model.layout.n + 1..]);
        let mut gradient = derivatives.cost(i).to_vec();
        model.terms.halo.add_product(
            &derivatives.slopes[i],
            Transpose::Yes,
            [of_slopes, &[], &[]],
            at.shape.split(&mut gradient),
        );
        crate::problem::add_product(
            derivatives.functions[i].transposed(),
            of_functions,
            &mut gradient,
        );
        // From here on the "cost" is the Hamiltonian of the terms.
        copy(derivatives.cost_mut(i), &gradient);
    }
    Ok(derivatives)
}

/// Moves a control to the minimum of the quadratic model, and returns false if that has none.
fn take_step<T: Real>(
    model: &Model<T>,
    point: &GridPoint<T>,
    (derivatives, i): (&Derivatives<T>, usize),
    control: &mut [T],
) -> Result<bool> {
    let Layout { n, m, .. } = model.layout;
    let mut gradient = derivatives.cost(i)[n..n + m].to_vec();
    if model.actuator.acts {
        subtract(&mut gradient, &model.apply(Map::BTransposed, point.adjoint));
    }
    if !model.nu.is_zero() {
        add_scaled(&mut gradient, &model.nu, &model.apply(Map::R, control));
    }
    // What couples the controls of several parts is left out, which costs only steps.
    let mut curvature = Entries::new();
    for (row, column, entry) in derivatives.hessians[i]
        .iter()
        .filter(|(i, j, _)| (n..n + m).contains(i) && (n..n + m).contains(j))
    {
        curvature.add(row - n, column - n, entry.clone());
    }
    BoxQuadratic {
        model,
        k: point.k,
        nu: &model.nu,
        curvature: &curvature,
        is_fixed: &point.is_fixed,
    }
    .minimise(&gradient, control)
}
