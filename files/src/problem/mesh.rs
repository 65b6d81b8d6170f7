//! The mesh of a problem file, with the regions and boundaries that the file names.

use rkopt::internal::require;
use rkopt::{Mesh, Real, Result, Shape};

use super::document::{Item, forbid, optional};
use super::field::{VARIABLES, evaluate, on_level};
use super::sections::{Sections, SpaceKeys};

const MAX_REFINEMENTS: usize = 12;

pub fn mesh<T: Real>(sections: &Sections) -> Result<Mesh<T>> {
    let (section, space) = &sections.space;
    forbid(&[&space.mass], "it goes with `stiffness`, not with a mesh")?;
    let mut mesh = match &space.mesh {
        Some(item) => {
            forbid(&[&space.shape, &space.size], "it goes with `cells`")?;
            item.check(|| Mesh::read_gmsh(item.input_path()?))?
        }
        None => unit_box(section.require("cells", &space.cells)?, space)?,
    };
    let is_joined = sections.boundaries.iter().any(|(_, keys)| keys.periodic.is_some());
    for warning in
        mesh.warnings().iter().filter(|warning| !is_joined || *warning != Mesh::<T>::UNJOINED)
    {
        section.warn(warning);
    }
    if let Some(item) = &space.refine {
        let times = item.count()?;
        let cells =
            mesh.cell_count().saturating_mul(1 << (mesh.dim() * times.min(MAX_REFINEMENTS)));
        item.check(|| require::at_most("the number of refinements", times, MAX_REFINEMENTS))?;
        item.check(|| {
            rkopt::internal::memory::require("the refined mesh", cells.saturating_mul(256))
        })?;
        mesh = item.check(|| (0..times).try_fold(mesh, |mesh, _| mesh.refined()))?;
    }

    let unknowns = || sections.unknowns().map(|(.., keys)| keys);
    let outputs = || sections.outputs.iter().map(|(.., keys)| keys);
    let regions = sections.goals().map(|goal| &goal.region).chain([&sections.control.region]);
    let regions = regions
        .chain(unknowns().map(|keys| &keys.region))
        .chain(outputs().map(|keys| &keys.region));
    let regions = regions.flatten().map(|item| Ok((item.group_name()?, item.clone())));
    for region in regions.chain(conditions(sections).into_iter().map(Ok)) {
        let (name, item) = region?;
        mesh = define(mesh, &item, &name, Mesh::region_size, |mesh, name, inside| {
            mesh.with_region(name, inside)
        })?;
    }
    let others = unknowns().map(|keys| &keys.boundary).chain(outputs().map(|keys| &keys.boundary));
    let own = [&sections.control.boundary, &sections.control.dirichlet];
    let mut boundaries: Vec<Item> = own.into_iter().chain(others).flatten().cloned().collect();
    for (section, keys) in &sections.boundaries {
        boundaries.extend(section.require("on", &keys.on)?.one_or_list()?);
        boundaries.extend(optional(&keys.periodic, Item::one_or_list)?.unwrap_or_default());
    }
    let add = |mesh, item: &Item| {
        define(mesh, item, &item.group_name()?, Mesh::boundary_size, |mesh, name, inside| {
            mesh.with_boundary(name, inside)
        })
    };
    boundaries.iter().try_fold(mesh, add)
}

/// The keys of the tables by region that are conditions.
fn conditions<'a>(sections: &Sections<'a>) -> Vec<(String, Item<'a>)> {
    let control = &sections.control;
    let mut open: Vec<Item> = [&control.lower, &control.upper, &control.actuators]
        .into_iter()
        .flatten()
        .cloned()
        .collect();
    open.extend(sections.species.iter().flat_map(|(_, keys)| keys.all()).cloned());
    open.extend(sections.goals().flat_map(|keys| &keys.target).cloned());
    open.extend(
        sections
            .unknowns()
            .flat_map(|(.., keys)| [&keys.lower, &keys.upper, &keys.guess])
            .flatten()
            .cloned(),
    );
    let tables = open.iter().flat_map(|item| item.one_or_list().unwrap_or_default());
    let entries = tables.flat_map(|item| item.entries().unwrap_or_default());
    entries
        .filter(|(key, _)| key.contains(['<', '>']))
        .map(|(key, item)| (key.into(), item))
        .collect()
}

type Inside<'a, T> = &'a dyn Fn(&[T]) -> bool;

/// Checks the name of a group. One like `x > 0.5` that the mesh lacks is defined by that condition.
fn define<T: Real>(
    mut mesh: Mesh<T>,
    item: &Item,
    name: &str,
    require: fn(&Mesh<T>, &str) -> Result<usize>,
    add: fn(Mesh<T>, &str, Inside<T>) -> Mesh<T>,
) -> Result<Mesh<T>> {
    if name.contains(['<', '>']) && require(&mesh, name).is_err() {
        let condition = on_level(item, item.read(name, &&VARIABLES[..])?, mesh.level());
        if condition.uses(0) {
            return Err(item.error("a part of the mesh cannot depend on t"));
        }
        mesh = add(mesh, name, &|x| evaluate(&condition, &T::zero(), x) > T::zero());
    }
    item.check(|| require(&mesh, name)).map(|_| mesh)
}

fn unit_box<T: Real>(cells: &Item, space: &SpaceKeys) -> Result<Mesh<T>> {
    let counts: Vec<usize> = cells.one_or_list()?.iter().map(Item::count).collect::<Result<_>>()?;
    let named = |item: &Item| match item.string()? {
        "line" => Ok(Shape::Line),
        "triangle" => Ok(Shape::Triangle),
        "quadrilateral" => Ok(Shape::Quadrilateral),
        "tetrahedron" => Ok(Shape::Tetrahedron),
        "hexahedron" => Ok(Shape::Hexahedron),
        "prism" => Ok(Shape::Prism),
        _ => Err(item.expected("line, triangle, quadrilateral, tetrahedron, prism or hexahedron")),
    };
    let simplex = [Shape::Line, Shape::Triangle, Shape::Tetrahedron]
        .get(counts.len().wrapping_sub(1))
        .copied();
    let simplex = simplex.ok_or_else(|| cells.expected("one, two or three numbers of cells"))?;
    let shape = optional(&space.shape, named)?.unwrap_or(simplex);
    let mesh = cells.check(|| Mesh::unit_box(&counts, shape))?;
    let Some(item) = &space.size else { return Ok(mesh) };
    item.check(|| {
        mesh.stretched(&item.one_or_list()?.iter().map(Item::number).collect::<Result<Vec<T>>>()?)
    })
}
