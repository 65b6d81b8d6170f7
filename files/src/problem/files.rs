//! Matrices and vectors that a problem file names.

use std::path::PathBuf;

use rkopt::internal::{require, sparse};
use rkopt::sprs::{CsMat, TriMat};
use rkopt::{Error, Real, Result, matrix_market};

use super::document::{Item, forbid, optional};
use super::given::Given;
use super::places::{MeshOrder, Places};
use crate::data::{Column, Selection, VECTOR_FILE, parse_vector};

/// Beyond this size, a header must be borne out by entries before memory is spent on it.
const PLAUSIBLE: usize = 1_000_000;

/// `"A.mtx"`, or `{ file = "A.mtx", … }`.
struct Reference<'a, T> {
    item: Item<'a>,
    path: PathBuf,
    scale: T,
    order: Option<Order>,
    column: Option<Item<'a>>,
    decimal: Option<Item<'a>>,
}

/// The order in which a file lists the nodes.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Order {
    Nodes,
    Mesh,
}

impl<'a, T: Real> Reference<'a, T> {
    fn read(item: &Item<'a>, is_scaled: bool) -> Result<Self> {
        let [file, scale, order, column, decimal] = match item.value.is_table() {
            true => item.keys(["file", "scale", "order", "column", "decimal"])?,
            false => [Some(item.clone()), None, None, None, None],
        };
        let order = optional(&order, |item| match item.string()? {
            "nodes" => Ok(Order::Nodes),
            "mesh" => Ok(Order::Mesh),
            _ => Err(item.expected(r#""nodes" or "mesh""#)),
        })?;
        Ok(Self {
            item: item.clone(),
            path: item.require("file", &file)?.input_path()?,
            scale: optional(&scale.filter(|_| is_scaled), Item::number)?.unwrap_or_else(T::one),
            order,
            column,
            decimal,
        })
    }

    fn selection(&self) -> Result<Selection> {
        Ok(Selection {
            column: optional(&self.column, column)?,
            decimal: optional(&self.decimal, decimal_mark)?,
        })
    }

    /// The mesh file's order of these places, if the file is in that order.
    fn mesh_order<'p>(&self, places: &'p Places<T>) -> Option<&'p MeshOrder> {
        let order = places.in_mesh_file.as_deref()?;
        if self.order.is_none() && !order.points.is_sorted() {
            self.item.warn(format!(
                "{} is taken in the order of nodes.npy, which differs from that of the mesh file. Say \
                 which is meant, with `order = \"nodes\"` or `order = \"mesh\"`",
                self.path.display()
            ));
        }
        (self.order == Some(Order::Mesh)).then_some(order)
    }

    fn require_order_used(&self, is_used: bool) -> Result<()> {
        if self.order == Some(Order::Mesh) && !is_used {
            return Err(self.item.error(
                "`order = \"mesh\"` needs values at the nodes of a mesh file, without `refine`, and \
                 with the degree 1 or that of the file's cells",
            ));
        }
        Ok(())
    }
}

pub fn column(item: &Item) -> Result<Column> {
    match item.value.is_integer() {
        true => item.count().map(Column::Number),
        false => item.string().map(|name| Column::Name(name.into())),
    }
}

pub fn decimal_mark(item: &Item) -> Result<char> {
    match item.string()? {
        "," => Ok(','),
        "." => Ok('.'),
        _ => Err(item.expected(r#""," or ".""#)),
    }
}

/// A matrix with a row and a column for each of the places, where they are given.
pub fn matrix<T: Real>(item: &Item, places: [Option<&Places<T>>; 2]) -> Result<CsMat<T>> {
    matrix_as(item, places, true)
}

/// Unless it `is_scaled`, the caller sees to the `scale`.
pub fn matrix_as<T: Real>(
    item: &Item,
    places: [Option<&Places<T>>; 2],
    is_scaled: bool,
) -> Result<CsMat<T>> {
    if let Some((given, scale)) = in_memory::<T>(item, is_scaled)? {
        return item.check(|| {
            let entries = given.entries()?;
            require_extent("the number of rows", entries.rows(), places[0], entries.nnz())?;
            require_extent("the number of columns", entries.cols(), places[1], entries.nnz())?;
            Ok(given.matrix::<T>()?.map(|entry| entry.clone() * &scale))
        });
    }
    let file = Reference::<T>::read(item, is_scaled)?;
    forbid(&[&file.column, &file.decimal], "it applies only to a table of text")?;
    let orders = places.map(|places| file.mesh_order(places?));
    file.require_order_used(orders.iter().any(Option::is_some))?;
    item.check(|| {
        let entries: TriMat<T> = matrix_market::read(&file.path)?;
        let found = [entries.rows(), entries.cols()];
        for (axis, name) in ["rows", "columns"].into_iter().enumerate() {
            let name = format!("the number of {name} of {}", file.path.display());
            if orders[axis].is_none_or(|order| order.total != found[axis]) {
                require_extent(&name, found[axis], places[axis], entries.nnz())?;
            }
        }
        let mut matrix: CsMat<T> = entries.to_csr().map(|value| value.clone() * &file.scale);
        if let Some(order) = orders[0] {
            matrix = sparse::product(&selection(order, found[0]), &matrix);
        }
        if let Some(order) = orders[1] {
            matrix = sparse::product(&matrix, &sparse::transposed(&selection(order, found[1])));
        }
        Ok(matrix)
    })
}

/// A value in memory with its scale. It may stand in place of a reference, or of the file in that.
fn in_memory<'a, T: Real>(item: &Item<'a>, is_scaled: bool) -> Result<Option<(&'a Given, T)>> {
    let Some(given) = item.get("file").and_then(|file| file.given()) else {
        return Ok(item.given().map(|given| (given, T::one())));
    };
    let [_, scale] = item.keys(["file", "scale"])?;
    Ok(Some((given, optional(&scale.filter(|_| is_scaled), Item::number)?.unwrap_or_else(T::one))))
}

/// Without places to match, a large extent must be borne out by as many entries.
fn require_extent<T: Real>(
    name: &str,
    found: usize,
    places: Option<&Places<T>>,
    entries: usize,
) -> Result<()> {
    require::at_least(name, found, 1)?;
    match places {
        Some(places) => require::size(name, found, places.len()),
        None if found <= PLAUSIBLE.max(entries) => Ok(()),
        None => {
            Err(Error::parse(format!("{name} is {found}, but it holds only {entries} entries")))
        }
    }
}

/// The matrix that takes a list in the mesh file's order to the entries.
fn selection<T: Real>(order: &MeshOrder, length: usize) -> CsMat<T> {
    let ones = order.sources(length).into_iter().enumerate().map(|(i, j)| (i, j, T::one()));
    sparse::from_entries((order.points.len(), length), ones)
}

/// A vector with a value for each of the places.
pub fn vector<T: Real>(item: &Item, places: &Places<T>) -> Result<Vec<T>> {
    vector_as(item, places, true)
}

pub fn vector_as<T: Real>(item: &Item, places: &Places<T>, is_scaled: bool) -> Result<Vec<T>> {
    if let Some((given, scale)) = in_memory::<T>(item, is_scaled)? {
        let values: Vec<T> = item.check(|| given.vector())?;
        item.check(|| require::vector("the array", &values, places.len()))?;
        return Ok(values.into_iter().map(|value| value * &scale).collect());
    }
    let file = Reference::<T>::read(item, is_scaled)?;
    let selection = file.selection()?;
    let order = file.mesh_order(places);
    file.require_order_used(order.is_some())?;
    let mut lengths = vec![places.len()];
    lengths.extend(order.map(|order| order.total).filter(|&total| total != places.len()));
    item.check(|| {
        let read =
            VECTOR_FILE.read(&file.path, |bytes| parse_vector::<T>(bytes, &selection, &lengths));
        let (mut values, warnings) = read.map_err(|error| match error {
            // The length may as well be a fault of the problem file.
            Error::Parse { line: None, .. } => Error::parse(error),
            _ => error,
        })?;
        for warning in warnings {
            item.warn(format!("{}: {warning}", file.path.display()));
        }
        if let Some(order) = order {
            values = order.sources(values.len()).into_iter().map(|at| values[at].clone()).collect();
        }
        require::finite(&format!("the vector in {}", file.path.display()), &values)?;
        Ok(values.into_iter().map(|value| value * &file.scale).collect())
    })
}
