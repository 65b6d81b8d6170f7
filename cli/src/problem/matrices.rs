//! A problem that is given by its matrices.

use rkopt::internal::{require, sparse};
use rkopt::prelude::*;
use rkopt::sprs::CsMat;
use rkopt::{Reaction, Result};

use super::document::{forbid, optional};
use super::field::{Places, bound, field, nonlinearity};
use super::sections::{ControlKeys, GoalKeys, Sections};
use super::{Stated, Time, View, files};
use crate::console::Warnings;

pub(super) fn problem<T: Real>(
    sections: &Sections,
    time: &Time<T>,
    warnings: &mut Warnings,
) -> Result<Stated<T>> {
    let operator = operator(sections, &(time.end().clone() - time.start()), warnings)?;
    let (n, places) = (operator.dim(), Places::Abstract(operator.dim()));
    let reaction = optional(&sections.state.nonlinearity, |item| {
        Reaction::new(operator.mass_matrix(), nonlinearity(item, false)?)
    })?;
    let (mut problem, mut output) =
        (reaction.into_iter().fold(Problem::new(operator), Problem::dynamics), None);
    if let Some(item) = &sections.state.initial {
        problem = problem.initial(field(item, &places)?.at(time.start()));
    }
    if let Some(item) = &sections.state.source {
        problem = problem.source(field(item, &places)?);
    }
    let state_guess = optional(&sections.state.guess, |item| field(item, &places))?;
    let mut controls = places;
    if let Some([input, norm]) = control_matrices(&sections.control, n)? {
        controls = Places::Abstract(input.cols());
        problem = problem.control(Control::matrix_with_norm(input, norm));
    }
    problem = optional(&sections.control.lower, |item| bound(item, &controls))?
        .into_iter()
        .fold(problem, Problem::lower_bound);
    problem = optional(&sections.control.upper, |item| bound(item, &controls))?
        .into_iter()
        .fold(problem, Problem::upper_bound);
    let mut read_goal = |keys: &GoalKeys| {
        let matrices = observation_matrices(keys, n)?;
        let (target, weight) = target_and_weight(
            keys,
            &Places::Abstract(matrices.as_ref().map_or(n, |[c, _]| c.rows())),
        )?;
        output =
            keys.output.as_ref().and(matrices.as_ref().map(|[c, _]| c.clone())).or(output.take());
        let observation =
            matrices.map_or_else(Observation::mass, |[c, q]| Observation::output_with_norm(c, q));
        Ok::<_, rkopt::Error>((observation, target, weight))
    };
    if let Some((observation, target, weight)) =
        sections.terminal.as_ref().map(&mut read_goal).transpose()?
    {
        problem = problem
            .terminal_observation(observation)
            .terminal_target(target.at(time.end()))
            .terminal_weight(weight);
    }
    if let Some((observation, target, weight)) =
        sections.tracking.as_ref().map(&mut read_goal).transpose()?
    {
        problem = problem
            .tracking_observation(observation)
            .tracking_target(target)
            .tracking_weight(weight);
    }
    Ok(Stated {
        problem,
        view: View { mesh: None, output, bounded: sections.is_bounded() },
        state_guess,
    })
}

/// B and R, if the file gives them.
pub fn control_matrices<T: Real>(keys: &ControlKeys, n: usize) -> Result<Option<[CsMat<T>; 2]>> {
    let Some(item) = &keys.matrix else {
        return forbid(&[&keys.mass], "it needs `matrix`").map(|()| None);
    };
    let input = files::matrix(item, [Some(n), None])?;
    let norm = optional(&keys.mass, |item| files::matrix(item, [Some(input.cols()); 2]))?;
    let norm = norm.unwrap_or_else(|| sparse::identity(input.cols()));
    Ok(Some([input, norm]))
}

/// C and Q, if the file gives either. The other is then the identity.
pub fn observation_matrices<T: Real>(keys: &GoalKeys, n: usize) -> Result<Option<[CsMat<T>; 2]>> {
    let output = optional(&keys.output, |item| files::matrix(item, [None, Some(n)]))?;
    let outputs = output.as_ref().map_or(n, CsMat::rows);
    let matrices = [output, optional(&keys.norm, |item| files::matrix(item, [Some(outputs); 2]))?];
    Ok(matrices
        .iter()
        .any(Option::is_some)
        .then(|| matrices.map(|given| given.unwrap_or_else(|| sparse::identity(outputs)))))
}

pub fn target_and_weight<T: Real>(
    keys: &GoalKeys,
    places: &Places<T>,
) -> Result<(Signal<'static, T>, T)> {
    let target = optional(&keys.target, |item| field(item, places))?;
    let weight =
        optional(&keys.weight, |item| item.number_that(require::non_negative, "the weight"))?;
    Ok((
        target.unwrap_or_else(|| vec![T::zero(); places.len()].into()),
        weight.unwrap_or_else(T::one),
    ))
}

fn operator<T: Real>(
    sections: &Sections,
    duration: &T,
    warnings: &mut Warnings,
) -> Result<SparseOperator<T>> {
    let Sections { space: (section, space), control, .. } = sections;
    let stiffness = space
        .stiffness
        .as_ref()
        .ok_or_else(|| section.error("one of `mesh`, `cells` and `stiffness` is needed"))?;
    let boundary = sections.boundaries.first().map(|(item, _)| item.clone());
    let geometric = [
        &space.degree,
        &space.shape,
        &space.size,
        &space.refine,
        &boundary,
        &control.region,
        &control.boundary,
        &control.actuators,
    ];
    let coefficients = [&space.capacity, &space.diffusion, &space.convection, &space.reaction];
    let sensors = sections.goals().flat_map(|goal| [&goal.region, &goal.points]);
    forbid(
        &geometric.into_iter().chain(coefficients).chain(sensors).collect::<Vec<_>>(),
        "it needs a mesh, not matrices",
    )?;

    let m: Option<CsMat<T>> = optional(&space.mass, |item| files::matrix(item, [None, None]))?;
    let a: CsMat<T> = files::matrix(stiffness, [m.as_ref().map(CsMat::rows); 2])?;
    let m = m.unwrap_or_else(|| sparse::identity(a.rows()));
    let operator = space.mass.as_ref().unwrap_or(stiffness).check(|| SparseOperator::new(m, a))?;
    if looks_negated(&operator, duration) {
        warnings.add(
            "the stiffness matrix has a negative diagonal, so the solution grows. If it is the A of \
             E x' = A x + B u, as in published benchmarks, give it as { file = \"…\", scale = -1 }",
        );
    }
    Ok(operator)
}

/// Whether A has the signs of minus a Laplacian, or a negative diagonal that means violent growth.
fn looks_negated<T: Real>(operator: &SparseOperator<T>, duration: &T) -> bool {
    let (m, a) = (operator.mass_matrix(), operator.stiffness_matrix());
    let rate = |i| a.get(i, i).zip(m.get(i, i)).map_or_else(T::zero, |(a, m)| -a.clone() / m);
    let rates: Vec<T> = (0..a.rows()).map(rate).collect();
    let coupling: T =
        sparse::entries(a).filter(|(i, j, _)| i != j).map(|(_, _, value)| value.clone()).sum();
    rates.iter().all(|rate| *rate >= T::zero())
        && rates.iter().any(|rate| {
            *rate > T::zero() && (coupling > T::zero() || rate.clone() * duration > T::int(10))
        })
}
