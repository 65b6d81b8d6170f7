//! A problem that is given by a mesh and an equation.

use std::rc::Rc;

use rkopt::internal::sparse;
use rkopt::internal::vector::copy;
use rkopt::lowering::unbounded;
use rkopt::prelude::*;
use rkopt::sprs::CsMat;
use rkopt::{Assembled, Ratio, Result, Zone};

use super::coefficient::{Domain, bound_at, data, is_by_region, nodal};
use super::document::{Item, at_most_one, optional};
use super::field::{bound, nonlinearity};
use super::general::Stated;
use super::general::body::Body;
use super::general::intake::{Intake, Role};
use super::general::scope::Scope;
use super::matrices::{
    control_matrices, last_target, observation_matrices, snapshot_time, target, weight,
};
use super::places::Places;
use super::sections::{ControlKeys, GoalKeys, Sections, SpeciesKeys, is_set};
use super::{Linear, Outputs, Setting, View, equation};

pub(super) fn problem<T: Real>(
    stated: &Stated<T>,
    scope: &Rc<Scope<T>>,
    setting: &Setting<T>,
    intake: Option<Intake<T>>,
) -> Result<Linear<T>> {
    let Stated { sections, time, .. } = *stated;
    let (domain, levels) = equation::domain(stated, scope, setting, intake)?;
    let mut initial = equation::initial_values(sections, &domain, time.start())?;
    let pde = equation::assemble(sections, &domain, time.start(), &initial)?;
    for (own, (_, keys)) in sections.species.iter().enumerate() {
        let projected = optional(&keys.initial, |item| {
            domain.projected(item, &Zone::EVERYWHERE, &pde, &[own], false)
        })?;
        projected
            .flatten()
            .into_iter()
            .for_each(|values| copy(&mut initial[own], &values.at(time.start())));
    }
    let is_timed = pde.varying().has_terms()
        || pde.varying().has(Ratio::Rest)
        || time.is_free() && !pde.is_steady();
    if domain.intake.is_some() && is_timed {
        return Err(sections.space.0.error(NO_FUNCTION));
    }

    let mut view = View::new(sections, pde.unknowns().len(), pde.operator().dim());
    view.levels = levels;
    view.has_derived_data |= domain.integrates;
    let mut mesh = controlled(sections, &domain, &pde, &mut view)?.initial(initial.concat());
    mesh = with_species(mesh, sections, &domain)?;
    if sections.is_terminal_exact()? {
        mesh = mesh.terminal_exact();
    }
    let mut further = Vec::new();
    for (is_end, (place, keys)) in [(true, &sections.terminal), (false, &sections.tracking)]
        .into_iter()
        .flat_map(|(is_end, all)| all.iter().enumerate().map(move |own| (is_end, own)))
    {
        let Goal { sensor, mut target, output } = goal(keys, &domain, &pde)?;
        if is_end {
            target = last_target(keys, &target, time)?.into();
        }
        if place > 0 {
            further.push((is_end, mesh.misfit(sensor, target, time.end())?, weight(keys)?));
            continue;
        }
        view.outputs =
            output.map(|matrix| Outputs { matrix, target: target.clone() }).or(view.outputs);
        let last = target.at(time.end());
        view.target_entries[usize::from(!is_end)] = last.len();
        mesh = if is_end {
            mesh.terminal(sensor, last, weight(keys)?)
        } else {
            mesh.tracking(sensor, target, weight(keys)?)
        };
    }
    let mut problem = mesh.problem(&time.grid)?;
    for (is_end, (observation, target), weight) in further {
        problem = problem.with_misfit(is_end, observation, target, weight)?;
    }

    for (section, keys) in &sections.snapshots {
        let moment = snapshot_time(section, keys, time)?;
        let Goal { sensor, target, .. } = goal(keys, &domain, &pde)?;
        let (observation, target) = mesh.misfit(sensor, target, &moment)?;
        problem = problem.snapshot(moment.clone(), observation, target.at(&moment), weight(keys)?);
    }

    let guesses = of_all_species(
        sections,
        |keys| optional(&keys.guess, |item| nodal(item, &domain)),
        &initial,
    )?;
    let first = pde.to_unknowns(initial.concat(), time.start())?;
    let state_guess = guesses.map(|at_nodes| {
        Signal::varying(move |time| pde.to_unknowns(at_nodes.at(time), time).unwrap_or_default())
    });
    let body = Body::on_mesh(mesh.clone(), domain, view.own_controls, first);
    Ok(Linear { problem, body, view: View { mesh: Some(mesh), ..view }, state_guess })
}

const NO_FUNCTION: &str = "beside named unknowns or a free end time, a function of time cannot stand here. Give it as an \
                           expression, or as a series";

/// The problem with the control u, of which the view gets the sizes and the bounds.
fn controlled<T: Real>(
    sections: &Sections,
    domain: &Domain<T>,
    pde: &Assembled<T>,
    view: &mut View<T>,
) -> Result<MeshProblem<'static, T>> {
    let keys = &sections.control;
    let (mut problem, mut count) = (MeshProblem::uncontrolled(pde), 0);
    if sections.has_control {
        let actuator;
        (actuator, count) = self::actuator(keys, domain)?;
        problem = MeshProblem::new(pde, actuator)?;
    }
    let nodes = problem
        .control_nodes()
        .map(|nodes| nodes.iter().map(|node| node % domain.nodes.len()).collect::<Vec<_>>());
    view.controls = nodes.as_ref().map_or(count, Vec::len);
    for (side, item) in [&keys.lower, &keys.upper].into_iter().enumerate() {
        view.bounds[side] = optional(item, |item| match &nodes {
            Some(nodes) => bound_at(item, Some(domain), nodes, side),
            None => bound(item, &Places::unplaced(count)),
        })?;
    }
    if sections.is_bounded() {
        problem = problem.bounds(view.bounds[0].clone(), view.bounds[1].clone());
    }
    view.own_controls = problem.off_control_nodes(vec![T::zero(); view.controls]).len();
    problem = optional(&keys.hold, Item::number)?.into_iter().fold(problem, MeshProblem::hold);
    Ok(if domain.intake.is_some() { problem.with_layers() } else { problem })
}

/// Adds the nonlinearity and the bounds of each species.
fn with_species<T: Real>(
    mut problem: MeshProblem<'static, T>,
    sections: &Sections,
    domain: &Domain<T>,
) -> Result<MeshProblem<'static, T>> {
    for (own, (name, keys)) in sections.species.iter().enumerate() {
        match (&keys.nonlinearity, &domain.intake) {
            (Some(item), Some(intake)) => drop(intake.take(
                item,
                &(Role::Nonlinearity, Zone::EVERYWHERE),
                own,
                domain.space.mesh().level(),
            )?),
            (Some(item), None) => {
                problem = problem.nonlinearity_of(
                    name,
                    nonlinearity(item, domain.nodes.level(), &domain.species, own)?,
                )
            }
            (None, _) => {}
        }
    }
    if sections.has_state_bounds() && !problem.driven_nodes().is_empty() {
        sections.space.0.warn("the bounds on the state do not hold at the Dirichlet values that depend on unknowns. Bound those instead");
    }
    let nodes: Vec<usize> = (0..domain.nodes.len()).collect();
    let read = |side: usize| {
        let own = |keys: &SpeciesKeys| {
            optional([&keys.lower, &keys.upper][side], |item| {
                bound_at(item, Some(domain), &nodes, side)
            })
        };
        of_all_species(
            sections,
            own,
            &vec![vec![unbounded::<T>(side); nodes.len()]; domain.species.len()],
        )
    };
    Ok(problem.state_bounds(read(0)?, read(1)?))
}

/// A field of each species, one after the other, if any has one. The others have their default.
fn of_all_species<T: Real>(
    sections: &Sections,
    read: impl Fn(&SpeciesKeys) -> Result<Option<Signal<'static, T>>>,
    defaults: &[Vec<T>],
) -> Result<Option<Signal<'static, T>>> {
    let given: Vec<_> =
        sections.species.iter().map(|(_, keys)| read(keys)).collect::<Result<_>>()?;
    if given.iter().all(Option::is_none) {
        return Ok(None);
    }
    let parts = given
        .into_iter()
        .zip(defaults)
        .map(|(given, default)| given.unwrap_or_else(|| default.clone().into()));
    Ok(Some(stacked(parts.collect(), defaults[0].len())))
}

/// A part with one entry stands for `length` equal ones.
fn stacked<T: Real>(mut parts: Vec<Signal<'static, T>>, length: usize) -> Signal<'static, T> {
    if parts.len() == 1 {
        return parts.remove(0);
    }
    let parts = parts.into_iter().map(|part| (Some(part), length));
    Signal::joined(parts.collect(), T::zero()).expect("there is a species")
}

/// The actuator, and the number of its controls unless they lie at nodes.
fn actuator<T: Real>(keys: &ControlKeys, domain: &Domain<T>) -> Result<(Actuator<T>, usize)> {
    let shape =
        |(index, item): (usize, &Item)| match data(item, &domain.in_cells(Role::Shape(index)))? {
            moving if domain.intake.is_some() && !moving.is_steady() => {
                Err(item.error(NO_FUNCTION))
            }
            shape => Ok(shape),
        };
    let shapes = |item: &Item| item.list()?.iter().enumerate().map(shape).collect();
    let choices = [
        optional(&keys.region, Item::group_name)?.map(Actuator::Region),
        optional(&keys.boundary, Item::group_name)?.map(Actuator::Boundary),
        optional(&keys.dirichlet, Item::group_name)?.map(Actuator::Dirichlet),
        optional(&keys.actuators, shapes)?.map(Actuator::Shapes),
        control_matrices(keys, &domain.nodes)?
            .map(|[input, norm]| Actuator::Matrices { input, norm }),
    ];
    let actuator = choices.into_iter().flatten().next().unwrap_or(Actuator::Everywhere);
    let amplitudes = match &actuator {
        Actuator::Shapes(shapes) => shapes.len(),
        Actuator::Matrices { input, .. } => input.cols(),
        _ => 0,
    };
    Ok(match domain.chosen(&keys.species)? {
        Some(one) => (Actuator::Species(domain.species[one].clone(), actuator.into()), amplitudes),
        None => (actuator, amplitudes * domain.species.len()),
    })
}

struct Goal<T> {
    sensor: Sensor<T>,
    target: Signal<'static, T>,
    /// C on the nodes of all species, if the sensor has outputs.
    output: Option<CsMat<T>>,
}

fn goal<T: Real>(keys: &GoalKeys, domain: &Domain<T>, pde: &Assembled<T>) -> Result<Goal<T>> {
    let (sensor, places) = sensor(keys, domain)?;
    let output = match &sensor {
        Sensor::Points(points) => Some(domain.space.sampling(points)?),
        Sensor::Matrices { output, .. } if keys.output.is_some() => Some(output.clone()),
        _ => None,
    };
    let target = match &keys.target {
        Some(item) if is_by_region(item) && places.len() == domain.nodes.len() => {
            nodal(item, domain)?
        }
        _ => target(keys, &places)?,
    };
    let chosen = domain.chosen(&keys.species)?;
    let zone = match &sensor {
        _ if is_set(&keys.exact)? => None,
        Sensor::Everywhere => Some(Zone::EVERYWHERE),
        Sensor::Region(name) => Some(Zone::region(name)),
        _ => None,
    };
    let species = chosen.map_or((0..domain.species.len()).collect(), |one| vec![one]);
    let projected = keys
        .target
        .as_ref()
        .zip(zone)
        .map(|(item, zone)| domain.projected(item, &zone, pde, &species, true));
    let output = output.map(|own| {
        let block = |species| match chosen.is_none_or(|one| one == species) {
            true => own.clone(),
            false => CsMat::zero((0, own.cols())),
        };
        sparse::block_diagonal((0..domain.species.len()).map(block).collect())
    });
    let sensor = chosen
        .into_iter()
        .fold(sensor, |sensor, one| Sensor::Species(domain.species[one].clone(), sensor.into()));
    Ok(match projected.transpose()?.flatten() {
        Some(target) => Goal { sensor: Sensor::Projected(sensor.into()), target, output },
        None => Goal { sensor, target: stacked(vec![target; species.len()], places.len()), output },
    })
}

/// The sensor, and the places of its target.
fn sensor<T: Real>(keys: &GoalKeys, domain: &Domain<T>) -> Result<(Sensor<T>, Places<T>)> {
    at_most_one(&[&keys.region, &keys.points, &keys.output])?;
    at_most_one(&[&keys.region, &keys.points, &keys.norm])?;
    if let Some(item) = &keys.points {
        let point = |item: &Item| item.one_or_list()?.iter().map(Item::number).collect();
        let points: Vec<Vec<T>> = item.list()?.iter().map(point).collect::<Result<_>>()?;
        item.check(|| domain.space.sampling(&points))?;
        let places = Places::points(points.iter().map(Vec::as_slice), &domain.space);
        return Ok((Sensor::Points(points), places));
    }
    Ok(match observation_matrices(keys, &domain.nodes)? {
        Some([output, norm]) => {
            let places = if keys.output.is_some() {
                Places::unplaced(output.rows())
            } else {
                domain.nodes.clone()
            };
            (Sensor::Matrices { output, norm }, places)
        }
        None => (
            optional(&keys.region, Item::group_name)?.map_or(Sensor::Everywhere, Sensor::Region),
            domain.nodes.clone(),
        ),
    })
}
