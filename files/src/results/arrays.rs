//! A solution as NumPy arrays, and above f64 as CSV with every digit.

use std::io;

use npyz::{WriteOptions, WriterBuilder};
use rkopt::internal::memory;
use rkopt::{Lagrange, Real, Result, Solution};

use crate::ResultFolder;
use crate::problem::View;

/// What an `.npy` file holds, with the last index running fastest.
#[allow(missing_docs, reason = "only the front ends see it")]
pub struct Array {
    pub name: String,
    pub shape: Vec<usize>,
    pub entries: Vec<f64>,
}

impl Array {
    /// A row for each node of a space.
    pub fn coordinates<T: Real>(name: &'static str, space: &Lagrange<T>) -> Self {
        let entries = space.nodes().flatten().map(T::to_f64).collect();
        Self { name: name.into(), shape: vec![space.dim(), space.mesh().axes()], entries }
    }
}

/// One array, whose leading axes are those of time.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Quantity {
    Times,
    StageTimes,
    State,
    Adjoint,
    Control,
    Multiplier,
    StateMultiplier,
    GridControl,
    Gains,
}

impl Quantity {
    fn all<T: Real>(
        view: &View<T>,
        solution: Option<&Solution<T>>,
    ) -> impl Iterator<Item = (Self, &'static str)> {
        let all = [
            (Self::Times, "times"),
            (Self::StageTimes, "stage_times"),
            (Self::State, "state"),
            (Self::Adjoint, "adjoint"),
            (Self::Control, "control"),
            (Self::Multiplier, "multiplier"),
            (Self::StateMultiplier, "state_multiplier"),
            (Self::GridControl, "grid_control"),
            (Self::Gains, "gains"),
        ];
        all.into_iter().filter(move |(quantity, _)| match quantity {
            Self::Gains => solution.is_some_and(|own| !own.gains().is_empty()),
            Self::Multiplier => view.bounded,
            Self::StateMultiplier => view.has_state_bounds,
            _ => true,
        })
    }

    /// All but the last.
    fn leading_axes<T: Real>(self, solution: &Solution<T>, view: &View<T>) -> Vec<usize> {
        match self {
            Self::StageTimes | Self::Control | Self::Multiplier | Self::StateMultiplier => {
                vec![solution.steps(), solution.stages()]
            }
            Self::Gains => vec![solution.steps() + 1, view.controls],
            _ => vec![solution.steps() + 1],
        }
    }

    fn shape<T: Real>(self, solution: &Solution<T>, view: &View<T>) -> Result<Vec<usize>> {
        let mut shape = self.leading_axes(solution, view);
        if !matches!(self, Self::Times | Self::StageTimes) {
            shape.push(self.row(solution, view, 0)?.len());
        }
        Ok(shape)
    }

    fn rows<T: Real>(
        self,
        solution: &Solution<T>,
        view: &View<T>,
    ) -> impl Iterator<Item = Result<Vec<T>>> {
        let count = self.leading_axes(solution, view).iter().product();
        (0..count).map(move |index| self.row(solution, view, index))
    }

    /// The values at one grid point or stage.
    fn row<T: Real>(self, solution: &Solution<T>, view: &View<T>, index: usize) -> Result<Vec<T>> {
        let step = index / solution.stages();
        let stage = index % solution.stages();
        let control = match self {
            Self::Times => return Ok(vec![solution.times()[index].clone()]),
            Self::StageTimes => return Ok(vec![solution.stage_time(step, stage)?]),
            Self::State => return view.state(solution, index),
            Self::Adjoint => return Ok(view.forces(solution.adjoint(index)?)),
            Self::StateMultiplier => {
                return Ok(view.forces(solution.state_multiplier(step, stage)?));
            }
            Self::Gains => {
                return Ok(
                    view.gain(&solution.gains()[index / view.controls], index % view.controls)
                );
            }
            Self::Control => solution.stage_control(step, stage)?,
            Self::Multiplier => solution.multiplier(step, stage)?,
            Self::GridControl => solution.control(index)?,
        };
        Ok(view.shown_control(control))
    }
}

fn has_more_digits<T: Real>() -> bool {
    T::precision() > f64::PRECISION
}

/// The files that [`write_arrays`] writes.
pub fn names<T: Real>(view: &View<T>) -> Vec<String> {
    let mut names = Vec::new();
    for (_, name) in Quantity::all(view, None) {
        names.push(format!("{name}.npy"));
        names.extend(has_more_digits::<T>().then(|| format!("{name}.csv")));
    }
    if let Some(mesh) = &view.mesh {
        names.push("nodes.npy".into());
        names.extend(mesh.control_nodes().map(|_| "control_nodes.npy".into()));
    }
    names
}

/// The same arrays in memory. On a mesh, three more serve to draw it: `points`, the node that has each
/// one's value in `point_nodes`, and `triangles` of points.
pub fn in_memory<T: Real>(solution: &Solution<T>, view: &View<T>) -> Result<Vec<Array>> {
    let mut arrays = Vec::new();
    for (quantity, name) in Quantity::all(view, Some(solution)) {
        let shape = quantity.shape(solution, view)?;
        let count = shape.iter().product();
        memory::require("the arrays of the solution", memory::scalars::<f64>(count))?;
        let mut entries = Vec::with_capacity(count);
        for row in quantity.rows(solution, view) {
            entries.extend(row?.iter().map(T::to_f64));
        }
        arrays.push(Array { name: name.into(), shape, entries });
    }
    if let Some(mesh) = &view.mesh {
        let space = mesh.pde().space();
        let (unjoined, nodes) = space.unjoined();
        arrays.extend([
            Array::coordinates("nodes", space),
            Array::coordinates("points", unjoined),
            indices("point_nodes", &nodes),
        ]);
        arrays.extend(mesh.control_nodes().map(|nodes| indices("control_nodes", &nodes)));
        if space.mesh().dim() > 1 {
            let triangles = unjoined.surface_triangles();
            arrays.push(Array {
                shape: vec![triangles.len(), 3],
                ..indices("triangles", triangles.as_flattened())
            });
        }
    }
    Ok(arrays)
}

fn indices(name: &'static str, values: &[usize]) -> Array {
    Array {
        name: name.into(),
        shape: vec![values.len()],
        entries: values.iter().map(|&index| index as f64).collect(),
    }
}

pub fn write_arrays<T: Real>(
    folder: &mut ResultFolder,
    solution: &Solution<T>,
    view: &View<T>,
) -> Result<()> {
    for (quantity, name) in Quantity::all(view, Some(solution)) {
        let shape = quantity.shape(solution, view)?;
        let rows = || quantity.rows(solution, view).map(|row| row.map_err(io::Error::other));
        write_npy(
            folder,
            name,
            &shape,
            rows().map(|row| Ok(row?.iter().map(T::to_f64).collect())),
        )?;
        if has_more_digits::<T>() {
            let line = |row: Vec<T>| row.iter().map(T::to_decimal).collect::<Vec<_>>().join(",");
            folder.write(&format!("{name}.csv"), |out| {
                rows().try_for_each(|row| writeln!(out, "{}", line(row?)))
            })?;
        }
    }
    if let Some(mesh) = &view.mesh {
        let Array { name, shape, entries } = Array::coordinates("nodes", mesh.pde().space());
        write_npy(folder, &name, &shape, [Ok(entries)].into_iter())?;
        if let Some(nodes) = mesh.control_nodes() {
            let numbers = nodes.iter().map(|&node| Ok(vec![node as i64]));
            write_npy(folder, "control_nodes", &[nodes.len()], numbers)?;
        }
    }
    Ok(())
}

pub fn write_npy<N: npyz::AutoSerialize>(
    folder: &mut ResultFolder,
    name: &str,
    shape: &[usize],
    mut rows: impl Iterator<Item = io::Result<Vec<N>>>,
) -> Result<()> {
    let shape: Vec<u64> = shape.iter().map(|&extent| extent as u64).collect();
    folder.write(&format!("{name}.npy"), |out| {
        let mut writer =
            WriteOptions::<N>::new().default_dtype().shape(&shape).writer(out).begin_nd()?;
        rows.try_for_each(|row| writer.extend(row?))?;
        writer.finish()
    })
}
