//! A solution as NumPy arrays, and above f64 as CSV with every digit.

use std::io;

use npyz::{WriteOptions, WriterBuilder};
use rkopt::{Real, Solution};

use crate::failure::Result;
use crate::folder::Folder;
use crate::problem::View;

/// The values at one time.
type Row<'a, T> = &'a dyn Fn(usize) -> rkopt::Result<Vec<T>>;

pub fn write_arrays<T: Real>(
    folder: &mut Folder,
    solution: &Solution<T>,
    view: &View<T>,
) -> Result<()> {
    let (steps, stages) = (solution.steps(), solution.stages());
    let complete =
        |control| view.mesh.iter().fold(control, |control, mesh| mesh.on_control_nodes(control));
    let arrays: [(&str, &[usize], bool, Row<T>); 7] = [
        ("times", &[steps + 1], false, &|k| Ok(vec![solution.times()[k].clone()])),
        ("stage_times", &[steps, stages], false, &|slot| {
            Ok(vec![solution.stage_time(slot / stages, slot % stages)?])
        }),
        ("state", &[steps + 1], true, &|k| view.state(solution, k)),
        ("adjoint", &[steps + 1], true, &|k| view.adjoint(solution, k)),
        ("control", &[steps, stages], true, &|slot| {
            solution.stage_control(slot / stages, slot % stages).map(complete)
        }),
        ("multiplier", &[steps, stages], true, &|slot| {
            solution.multiplier(slot / stages, slot % stages).map(complete)
        }),
        ("grid_control", &[steps + 1], true, &|k| solution.control(k).map(complete)),
    ];
    // CSV files are removed only if an earlier run wrote them, which always includes this one.
    let had_digits = folder.holds("grid_control.csv");
    for (name, times, is_vector, row) in arrays {
        if name == "multiplier" && !view.bounded {
            ["multiplier.npy", "multiplier.csv"].into_iter().for_each(|name| folder.remove(name));
            continue;
        }
        let rows = || (0..times.iter().product()).map(|index| row(index).map_err(io::Error::other));
        let shape: Vec<u64> = times
            .iter()
            .copied()
            .chain(is_vector.then_some(row(0)?.len()))
            .map(|n| n as u64)
            .collect();
        write_npy(
            folder,
            name,
            &shape,
            rows().map(|row| Ok(row?.iter().map(T::to_f64).collect())),
        )?;
        if T::PRECISION > f64::PRECISION {
            let line = |row: Vec<T>| row.iter().map(T::to_decimal).collect::<Vec<_>>().join(",");
            folder.write(&format!("{name}.csv"), |out| {
                rows().try_for_each(|row| writeln!(out, "{}", line(row?)))
            })?;
        } else if had_digits {
            folder.remove(&format!("{name}.csv"));
        }
    }
    if let Some(mesh) = &view.mesh {
        let space = mesh.pde().space();
        let coordinates = space.nodes().map(|x| Ok(x.iter().map(T::to_f64).collect()));
        write_npy(folder, "nodes", &[space.dim() as u64, space.mesh().dim() as u64], coordinates)?;
        if let Some(nodes) = mesh.control_nodes() {
            write_npy(
                folder,
                "control_nodes",
                &[nodes.len() as u64],
                nodes.iter().map(|&node| Ok(vec![node as i64])),
            )?;
        }
    }
    Ok(())
}

fn write_npy<N: npyz::AutoSerialize>(
    folder: &mut Folder,
    name: &str,
    shape: &[u64],
    mut rows: impl Iterator<Item = io::Result<Vec<N>>>,
) -> Result<()> {
    folder.write(&format!("{name}.npy"), |out| {
        let mut writer =
            WriteOptions::<N>::new().default_dtype().shape(shape).writer(out).begin_nd()?;
        rows.try_for_each(|row| writer.extend(row?))?;
        writer.finish()
    })
}
