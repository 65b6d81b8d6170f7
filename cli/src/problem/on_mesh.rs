//! A problem that is given by a mesh and an equation.

use std::rc::Rc;

use rkopt::prelude::*;
use rkopt::{Assembled, Result};

use super::coefficient::{is_by_region, scalar, tensor, vector};
use super::document::{Item, at_most_one, optional};
use super::field::{Places, bound, field, nonlinearity};
use super::matrices::{control_matrices, observation_matrices, target_and_weight};
use super::sections::{ControlKeys, GoalKeys, Sections};
use super::{Stated, Time, View};
use crate::console::Warnings;

pub(super) fn problem<T: Real>(
    sections: &Sections,
    time: &Time<T>,
    degree: Option<usize>,
    warnings: &mut Warnings,
) -> Result<Stated<T>> {
    let (section, keys) = &sections.space;
    let mesh = super::mesh::mesh(sections)?;
    mesh.warnings().iter().for_each(|warning| warnings.add(warning));
    let degree = degree.or(optional(&keys.degree, Item::count)?).unwrap_or(1);
    let space = keys.degree.as_ref().unwrap_or(section).check(|| Lagrange::new(mesh, degree))?;
    let nodes = Places::Points(space.nodes().flatten().cloned().collect(), space.mesh().dim());

    let (pde, actuator) = (equation(sections, &space)?, actuator(&sections.control, &space)?);
    let amplitudes = match &actuator {
        Actuator::Shapes(shapes) => shapes.len(),
        Actuator::Matrices { input, .. } => input.cols(),
        _ => 0,
    };
    let (mut problem, mut output) = (MeshProblem::new(&pde, actuator)?, None);
    problem = optional(&sections.state.nonlinearity, |item| nonlinearity(item, true))?
        .into_iter()
        .fold(problem, MeshProblem::nonlinearity);
    if sections.is_bounded() {
        let ControlKeys { lower, upper, .. } = &sections.control;
        let points: Vec<&[T]> = space.nodes().collect();
        let at_nodes = |nodes: Vec<usize>| {
            Places::Points(
                nodes.into_iter().flat_map(|node| points[node]).cloned().collect(),
                space.mesh().dim(),
            )
        };
        let places = problem.control_nodes().map_or(Places::Abstract(amplitudes), at_nodes);
        problem = problem.bounds(
            optional(lower, |item| bound(item, &places))?,
            optional(upper, |item| bound(item, &places))?,
        );
    }
    if let Some(item) = &sections.state.initial {
        problem = problem.initial(nodal(item, &space, &nodes)?.at(time.start()));
    }
    let mut read_goal = |keys: &GoalKeys| {
        let (sensor, places) = sensor(keys, &space, &nodes)?;
        match &sensor {
            Sensor::Points(points) => {
                output = optional(&keys.points, |item| item.check(|| space.sampling(points)))?
            }
            Sensor::Matrices { output: c, .. } if keys.output.is_some() => output = Some(c.clone()),
            _ => {}
        }
        let by_region =
            keys.target.as_ref().filter(|item| is_by_region(item) && places.len() == nodes.len());
        let (target, weight) = match by_region {
            Some(item) => (
                nodal(item, &space, &nodes)?,
                target_and_weight(&GoalKeys { target: None, ..keys.clone() }, &places)?.1,
            ),
            None => target_and_weight(keys, &places)?,
        };
        Ok::<_, rkopt::Error>((sensor, target, weight))
    };
    if let Some((sensor, target, weight)) =
        sections.terminal.as_ref().map(&mut read_goal).transpose()?
    {
        problem = problem.terminal(sensor, target.at(time.end()), weight);
    }
    if let Some((sensor, target, weight)) =
        sections.tracking.as_ref().map(&mut read_goal).transpose()?
    {
        problem = problem.tracking(sensor, target, weight);
    }
    let state_guess =
        optional(&sections.state.guess, |item| nodal(item, &space, &nodes))?.map(|at_nodes| {
            Signal::varying(move |time| {
                pde.to_unknowns(at_nodes.at(time), time).unwrap_or_default()
            })
        });
    Ok(Stated {
        problem: problem.problem(&time.grid)?,
        view: View { mesh: Some(problem), output, bounded: sections.is_bounded() },
        state_guess,
    })
}

/// A field at the nodes, which may be given by region.
fn nodal<T: Real>(
    item: &Item,
    space: &Lagrange<T>,
    nodes: &Places<T>,
) -> Result<Signal<'static, T>> {
    if !is_by_region(item) {
        return field(item, nodes);
    }
    let (pieces, space) = (scalar(item, space)?, space.clone());
    let first = item.check(|| space.interpolate_field(&pieces, &T::zero()))?;
    if pieces.is_steady() {
        return Ok(first.into());
    }
    Ok(Signal::varying(move |time| space.interpolate_field(&pieces, time).unwrap_or_default()))
}

fn equation<T: Real>(sections: &Sections, space: &Lagrange<T>) -> Result<Assembled<T>> {
    let ((section, keys), mut pde) = (&sections.space, Pde::new(space));
    let read = |item: &Option<Item>| optional(item, |item| scalar(item, space));
    pde = read(&keys.capacity)?.into_iter().fold(pde, Pde::capacity);
    pde = read(&keys.reaction)?.into_iter().fold(pde, Pde::reaction);
    pde = read(&sections.state.source)?.into_iter().fold(pde, Pde::source);
    pde = optional(&keys.convection, |item| vector(item, space))?
        .into_iter()
        .fold(pde, Pde::convection);
    if let Some(item) = &keys.diffusion {
        pde = match tensor(item, space)? {
            Some(rows) => pde.diffusion_tensor(rows),
            None => pde.diffusion(scalar(item, space)?),
        };
    }
    for (section, keys) in &sections.boundaries {
        at_most_one(&[&keys.dirichlet, &keys.robin])?;
        at_most_one(&[&keys.dirichlet, &keys.flux])?;
        for item in section.require("on", &keys.on)?.one_or_list()? {
            let name = item.group_name()?;
            pde = match (read(&keys.dirichlet)?, read(&keys.robin)?, read(&keys.flux)?) {
                (Some(g), ..) => pde.dirichlet(&name, g),
                (_, Some(r), g) => pde.robin(&name, r, g.unwrap_or_else(|| T::zero().into())),
                (.., Some(g)) => pde.neumann(&name, g),
                _ => return Err(section.error("one of `dirichlet`, `robin` and `flux` is needed")),
            };
        }
    }
    section.check(|| pde.assemble())
}

fn actuator<T: Real>(keys: &ControlKeys, space: &Lagrange<T>) -> Result<Actuator<T>> {
    let shapes = |item: &Item| item.list()?.iter().map(|item| scalar(item, space)).collect();
    let choices = [
        optional(&keys.region, Item::group_name)?.map(Actuator::Region),
        optional(&keys.boundary, Item::group_name)?.map(Actuator::Boundary),
        optional(&keys.actuators, shapes)?.map(Actuator::Shapes),
        control_matrices(keys, space.dim())?
            .map(|[input, norm]| Actuator::Matrices { input, norm }),
    ];
    Ok(choices.into_iter().flatten().next().unwrap_or(Actuator::Everywhere))
}

/// The sensor, and the places of its target.
fn sensor<T: Real>(
    keys: &GoalKeys,
    space: &Lagrange<T>,
    nodes: &Places<T>,
) -> Result<(Sensor<T>, Places<T>)> {
    at_most_one(&[&keys.region, &keys.points, &keys.output])?;
    at_most_one(&[&keys.region, &keys.points, &keys.norm])?;
    if let Some(item) = &keys.points {
        let point = |item: &Item| item.one_or_list()?.iter().map(Item::number).collect();
        let points: Vec<Vec<T>> = item.list()?.iter().map(point).collect::<Result<_>>()?;
        item.check(|| space.sampling(&points))?;
        let places = Places::Points(Rc::from(points.concat()), space.mesh().dim());
        return Ok((Sensor::Points(points), places));
    }
    Ok(match observation_matrices(keys, space.dim())? {
        Some([output, norm]) => {
            let places =
                if keys.output.is_some() { Places::Abstract(output.rows()) } else { nodes.clone() };
            (Sensor::Matrices { output, norm }, places)
        }
        None => (
            optional(&keys.region, Item::group_name)?.map_or(Sensor::Everywhere, Sensor::Region),
            nodes.clone(),
        ),
    })
}
