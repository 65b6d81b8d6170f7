//! What two grids can both miss: a layer that is far thinner than a step, and a switch between stages.

use std::collections::BTreeSet;

use rkopt_core::quadrature::LagrangeBasis;
use rkopt_core::vector::add_scaled;
use rkopt_core::{Real, Result};

use crate::discrete::StagePolynomial;
use crate::problem::Parts;
use crate::{Problem, Solution};

/// A layer that a step may hold at one of its ends.
pub(super) struct Layer<T> {
    pub step: usize,
    pub side: Side,
    /// What it may cost.
    pub doubt: T,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Side {
    Start,
    End,
}

/// Two stages in a row, between which constraints become active or inactive.
pub(super) struct Switch<T> {
    pub from: T,
    pub to: T,
    /// The longer step of the two.
    pub step: T,
    /// What the wrong time may cost.
    pub doubt: T,
    /// The likely time of each switch among this part's constraints.
    pub times: Vec<T>,
}

/// The state has layers after a corner, and the adjoint before it. Their height is how far the
/// stages' polynomial misses the grid value, and at worst they last for the whole step.
pub(super) fn layers<T: Real>(
    subject: &Problem<T>,
    solution: &Solution<T>,
    corners: &BTreeSet<usize>,
) -> Result<Vec<Layer<T>>> {
    /// The size of a state or an adjoint is taken from so many grid points.
    const SAMPLED_POINTS: usize = 8;
    let steps = solution.steps();
    let scale: T = solution.step_costs.iter().map(|cost| cost.clone().abs()).sum();
    let per_time = scale.max(solution.cost().clone().abs()) / solution.grid().duration();
    let mut layers = Vec::new();
    for side in [Side::Start, Side::End] {
        let (at_point, at_stage, node): (AtPoint<T>, AtStage<T>, _) = match side {
            Side::Start if !subject.curves_in_state() => continue,
            Side::Start => (Solution::state, Solution::stage_state, T::zero()),
            Side::End => (Solution::adjoint, Solution::stage_adjoint, T::one()),
        };
        let stages: Vec<usize> = StagePolynomial::distinct(&solution.nodes)
            .into_iter()
            .filter(|&i| solution.nodes[i] != node)
            .collect();
        if stages.is_empty() {
            continue;
        }
        let nodes: Vec<T> = stages.iter().map(|&i| solution.nodes[i].clone()).collect();
        let weights = LagrangeBasis::new(&nodes).values(&node);
        let typical = (0..=SAMPLED_POINTS).map(|k| at_point(solution, k * steps / SAMPLED_POINTS));
        let typical = typical.collect::<Result<Vec<_>>>()?;
        for &corner in corners {
            let step = if side == Side::Start { Some(corner) } else { corner.checked_sub(1) };
            let Some(step) = step.filter(|&step| step < steps) else { continue };
            let mut height = at_point(solution, corner)?;
            for (&i, weight) in stages.iter().zip(&weights) {
                add_scaled(&mut height, &-weight.clone(), &at_stage(solution, step, i)?);
            }
            let square = subject.relative_square(&height, &typical).min(T::one());
            layers.push(Layer {
                step,
                side,
                doubt: square * solution.grid().tau(step) * &per_time,
            });
        }
    }
    Ok(layers)
}

type AtPoint<T> = fn(&Solution<T>, usize) -> Result<Vec<T>>;
type AtStage<T> = fn(&Solution<T>, usize, usize) -> Result<Vec<T>>;

/// All that is bounded at one stage.
struct Bounded<T> {
    step: usize,
    time: T,
    values: Vec<T>,
    multipliers: Vec<T>,
}

/// A switch may be anywhere between its two stages, and being wrong costs the change of the value
/// times that of its multiplier for each unit of time. One across a corner has its point already.
pub(super) fn switches<T: Real>(
    parts: Parts<T>,
    solution: &Solution<T>,
    corners: &BTreeSet<usize>,
) -> Result<Vec<Switch<T>>> {
    let mut switches = Vec::new();
    if !solution.has_multipliers() {
        return Ok(switches);
    }
    let grid = &solution.given;
    let stages = StagePolynomial::distinct(&solution.nodes);
    let mut places = (0..grid.steps())
        .filter(|&k| !grid.is_instant(k))
        .flat_map(|k| stages.iter().map(move |&i| (k, i)));
    let mut next = || {
        let Some((step, i)) = places.next() else { return Ok(None) };
        let (values, multipliers) = solution.bounded(step, i)?;
        let time = grid.stage_time(step, &solution.nodes[i]);
        Ok::<_, rkopt_core::Error>(Some(Bounded { step, time, values, multipliers }))
    };
    let mut window = [None, next()?, next()?, next()?];
    while let [earlier, Some(before), Some(after), later] = &window {
        let are_joined =
            |a: &Bounded<T>, b: &Bounded<T>| a.step == b.step || !corners.contains(&b.step);
        if are_joined(before, after) {
            let earlier = earlier.as_ref().filter(|earlier| are_joined(earlier, before));
            let later = later.as_ref().filter(|later| are_joined(after, later));
            let (rate, times) = changes([earlier, later], before, after);
            let rate = parts.largest(rate);
            if rate > T::zero() && after.time > before.time {
                let stretch = solution.grid().tau(after.step).clone() / grid.tau(after.step);
                switches.push(Switch {
                    doubt: rate * (after.time.clone() - &before.time) * &stretch,
                    from: before.time.clone(),
                    to: after.time.clone(),
                    step: grid.tau(before.step).clone().max(grid.tau(after.step).clone()),
                    times,
                });
            }
        }
        window.rotate_left(1);
        window[3] = next()?;
    }
    Ok(switches)
}

/// The steps in which a model's kinks leave an error.
pub(super) fn kinks<T: Real>(solution: &Solution<T>) -> Vec<Switch<T>> {
    let grid = &solution.given;
    let felt = solution.kink_doubts.iter().enumerate().filter(|(_, doubt)| !doubt.is_zero());
    let switch = |(k, doubt): (usize, &T)| Switch {
        from: grid.points()[k].clone(),
        to: grid.points()[k + 1].clone(),
        step: grid.tau(k).clone(),
        doubt: doubt.clone(),
        times: Vec::new(),
    };
    felt.map(switch).collect()
}

/// The largest cost per time of any one switch between two stages, and the time of each. The errors
/// of many switches in one step average out, and show in its share.
fn changes<T: Real>(
    [earlier, later]: [Option<&Bounded<T>>; 2],
    before: &Bounded<T>,
    after: &Bounded<T>,
) -> (T, Vec<T>) {
    let side = |at: &Bounded<T>, j: usize| at.multipliers[j].partial_cmp(&T::zero());
    let mut rate = T::zero();
    let mut times = Vec::new();
    for j in (0..before.values.len()).filter(|&j| side(before, j) != side(after, j)) {
        // The value may take one more stage to leave its bound.
        let spans = [(before, after), (earlier.unwrap_or(before), later.unwrap_or(after))];
        let [near, far] = spans.map(|(from, to)| (to.values[j].clone() - &from.values[j]).abs());
        let of_value = near.max(far);
        let of_multiplier = after.multipliers[j].clone() - &before.multipliers[j];
        rate = rate.max((of_value * of_multiplier).abs());

        // The multiplier falls to zero at the switch, unless it has the spike of a junction.
        let root = |[a, b]: [Option<&Bounded<T>>; 2]| {
            let [a, b] = [a?, b?];
            let [first, second] = [a, b].map(|at| at.multipliers[j].clone());
            let is_active = !first.is_zero() && !second.is_zero();
            let root = (b.time.clone() - &a.time) * &first / (first - second) + &a.time;
            (is_active && before.time <= root && root <= after.time).then_some(root)
        };
        let pairs = [[Some(before), Some(after)], [earlier, Some(before)], [Some(after), later]];
        // A stage between two that rest at opposite bounds is at the switch.
        let on_stage = [(before, earlier, after), (after, later, before)]
            .into_iter()
            .find(|(_, beyond, other)| {
                beyond.is_some_and(|at| {
                    (at.multipliers[j].clone() * &other.multipliers[j]) < T::zero()
                })
            })
            .filter(|(at, ..)| at.multipliers[j].is_zero())
            .map(|(at, ..)| at.time.clone());
        let middle = || (before.time.clone() + &after.time) / T::int(2);
        times.push(pairs.into_iter().find_map(root).or(on_stage).unwrap_or_else(middle));
    }
    (rate, times)
}
