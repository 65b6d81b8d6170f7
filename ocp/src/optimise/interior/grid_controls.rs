//! The controls at the grid points, which are no unknowns of the program.

use rkopt_core::Real;
use rkopt_core::matrix::Cholesky;
use rkopt_core::nalgebra::DMatrix;
use rkopt_core::vector::{copy, dot, subtract};

use super::Stationary;
use crate::discrete::{Derivatives, Program, Series};

/// The variables at each grid point.
///
/// A control that makes the Hamiltonian stationary there has the full order of the scheme. Where that
/// does not define it, it is the control of the nearest stage: on a singular arc, at a bound, and
/// beside an active path constraint.
pub(crate) fn grid_controls<T: Real>(
    program: &Program<T>,
    found: &Stationary<T>,
    is_active: &[bool],
) -> Series<T> {
    let Program { shape, time, .. } = program;
    let times = time.grid.points();
    let nearest: Vec<usize> = (0..times.len()).map(|k| nearest_slot(program, k)).collect();
    let mut nodes = Series::zeros(times.len(), shape.quantities());
    let mut weights = Series::zeros(times.len(), shape.quantities());
    for (k, &slot) in nearest.iter().enumerate() {
        copy(nodes.at_mut(k), found.iterate.primal.quantities.at(slot));
        copy(nodes.at_mut(k), found.iterate.primal.points.at(k));
        subtract(
            &mut weights.at_mut(k)[shape.variables..shape.cost()],
            found.iterate.adjoints.at(k),
        );
        weights.at_mut(k)[shape.cost()] = T::one();
    }
    let mut free: Vec<Vec<usize>> =
        vec![(shape.states..shape.variables).collect(); program.nodes().len()];
    for (row, _) in program.rows.iter().zip(is_active).filter(|(_, is_active)| **is_active) {
        free[row.node]
            .retain(|&control| control != row.quantity && shape.is_independent(row.quantity));
    }

    let mut polished = nodes.clone();
    let mut open: Vec<usize> = (0..times.len()).filter(|&k| !free[nearest[k]].is_empty()).collect();
    let mut derivatives = Derivatives::new(shape, times.len());
    for _ in 0..T::precision().ilog2() + 2 {
        if open.is_empty() {
            break;
        }
        program.along.differentiate(0, times, &polished, &weights, &mut derivatives);
        open.retain(|&k| {
            let controls = &free[nearest[k]];
            let Some(step) = newton_step(&derivatives, k, weights.at(k), controls, shape.variables)
            else {
                return false;
            };
            let mut has_converged = true;
            for (&control, step) in controls.iter().zip(step) {
                has_converged &=
                    step.clone().abs() <= T::epsilon().sqrt() * &found.scales.quantities[control];
                polished.at_mut(k)[control] -= step;
            }
            if has_converged {
                copy(nodes.at_mut(k), polished.at(k));
            }
            !has_converged
        });
    }
    nodes
}

fn nearest_slot<T: Real>(program: &Program<T>, k: usize) -> usize {
    let Program { layout, time, .. } = program;
    let slots =
        layout.slots_of(k.saturating_sub(1)).start..layout.slots_of(k.min(layout.steps - 1)).end;
    let distance = |slot: usize| (time.times[slot].clone() - &time.grid.points()[k]).abs();
    slots
        .reduce(|best, slot| if distance(slot) < distance(best) { slot } else { best })
        .unwrap_or(0)
}

/// `H_uu⁻¹ H_u` for some controls, if the Hamiltonian is strictly convex in them.
fn newton_step<T: Real>(
    derivatives: &Derivatives<T>,
    k: usize,
    weights: &[T],
    controls: &[usize],
    variables: usize,
) -> Option<Vec<T>> {
    let hessian = derivatives.hessians.at(k);
    let curvature = DMatrix::from_fn(controls.len(), controls.len(), |i, j| {
        hessian[controls[i] * variables + controls[j]].clone()
    });
    let slope = |&control: &usize| {
        let column: Vec<T> =
            derivatives.jacobians.at(k).iter().skip(control).step_by(variables).cloned().collect();
        dot(&column, &weights[variables..])
    };
    let mut step: Vec<T> = controls.iter().map(slope).collect();
    Cholesky::new(curvature)?.solve(&mut step);
    Some(step)
}
