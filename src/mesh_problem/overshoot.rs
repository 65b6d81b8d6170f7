//! Bounds hold at the nodes. Elements of higher degree can leave them in between.

use rkopt_core::Real;
use rkopt_fem::Assembled;
use rkopt_ocp::{Signal, Solution};

/// An excess below this share of the control's range is not worth a warning.
const NEGLIGIBLE: f64 = 1e-3;

/// Measures a control that lies on these nodes against its lower and upper bound. Doubles suffice
/// for the two digits of the message.
pub(super) fn warning<T: Real>(
    pde: &Assembled<T>,
    nodes: &[usize],
    bounds: &[Option<Signal<T>>; 2],
    solution: &Solution<T>,
) -> Option<String> {
    let peak = pde.space().peak_sampler();
    let mut excess = 0.0_f64;
    let mut range = [f64::INFINITY, f64::NEG_INFINITY];
    let mut beyond = vec![None; pde.unknowns().len()];
    for step in 0..solution.steps() {
        for stage in 0..solution.stages() {
            let time = solution.stage_time(step, stage).ok()?;
            let control = solution.stage_control(step, stage).ok()?;
            for u in control.iter().take(nodes.len()).map(T::to_f64) {
                range = [range[0].min(u), range[1].max(u)];
            }
            for (bound, sign) in bounds.iter().zip([-1.0, 1.0]) {
                let Some(bound) = bound.as_ref().map(|bound| bound.at(&time)) else { continue };
                for ((&node, u), limit) in nodes.iter().zip(&control).zip(bound.iter().cycle()) {
                    beyond[node] = limit.is_finite().then(|| sign * (u.to_f64() - limit.to_f64()));
                }
                excess = beyond.chunks(pde.space().dim()).map(&peak).fold(excess, f64::max);
            }
        }
    }
    let share = excess / (range[1] - range[0]);
    (share > NEGLIGIBLE).then(|| {
        format!(
            "the bounds hold at the nodes, but between them the control exceeds them by {excess:.1e}, \
             which is {:.1}% of its range. Elements of degree 1 keep them everywhere",
            100.0 * share
        )
    })
}
