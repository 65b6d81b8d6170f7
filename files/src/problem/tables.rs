//! The section `[tables]`: functions of one or two arguments that are given by their values.

use rkopt::internal::require::{self, show};
use rkopt::internal::{Curve, sorting};
use rkopt::{Error, Real, Result};

use super::document::{Item, forbid, optional};
use super::files::{column, decimal_mark};
use super::lexicon::Word;
use crate::data::{SERIES_FILE, parse_columns};

const MOST_VALUES: usize = 100_000;
/// Each value of a second argument adds to the work of an evaluation.
const MOST_COLUMNS: usize = 64;

/// The values at all pairs of some arguments, with the last one running fastest.
struct Grid<T> {
    axes: Vec<Vec<T>>,
    values: Vec<T>,
}

/// Makes each table known to all later expressions. No name may be one of the `variables`.
pub fn define<T: Real>(section: &Item, variables: &[&str]) -> Result<()> {
    for (name, item) in section.entries()? {
        item.require_new_name(name, variables)?;
        let digits = |mut curve: Curve<T>| {
            curve.name = Some(name.into());
            curve.try_map(|number| Ok(number.to_decimal()))
        };
        let products =
            read::<T>(&item)?.into_iter().map(|curves| curves.into_iter().map(digits).collect());
        item.define(name, Word::Table(products.collect::<Result<_>>()?));
    }
    Ok(())
}

fn read<T: Real>(item: &Item) -> Result<Vec<Vec<Curve<T>>>> {
    let [file, argument, chosen, decimal, arguments, values, between, scale] = item.keys([
        "file",
        "argument",
        "column",
        "decimal",
        "arguments",
        "values",
        "between",
        "scale",
    ])?;
    let mut grid: Grid<T> = match &file {
        Some(file) => {
            forbid(&[&arguments, &values], "it cannot be given together with `file`")?;
            let mut columns = item.require("argument", &argument)?.one_or_list()?;
            columns.push(item.require("column", &chosen)?.clone());
            Grid::of_file(item, file, &columns, &decimal)?
        }
        None => {
            forbid(&[&argument, &chosen, &decimal], "it needs `file`")?;
            Grid::of_lists(
                item.require("arguments", &arguments)?,
                item.require("values", &values)?,
            )?
        }
    };
    item.check(|| grid.require_valid())?;
    if let Some(scale) = optional(&scale, Item::number::<T>)? {
        grid.values.iter_mut().for_each(|value| *value *= &scale);
    }
    let is_smooth = optional(&between, |item| match item.string()? {
        "smooth" => Ok(true),
        "linear" => Ok(false),
        _ => Err(item.expected(r#""smooth" or "linear""#)),
    })?;
    Ok(grid.products(is_smooth.unwrap_or(true)))
}

impl<T: Real> Grid<T> {
    fn of_lists(arguments: &Item, values: &Item) -> Result<Self> {
        let lists = arguments.list()?;
        if !lists.first().is_some_and(|first| first.value.is_array()) {
            return Ok(Self { axes: vec![arguments.numbers()?], values: values.numbers()? });
        }
        let axes: Vec<_> = lists.iter().map(Item::numbers::<T>).collect::<Result<_>>()?;
        let rows: Vec<_> = values.list()?.iter().map(Item::numbers::<T>).collect::<Result<_>>()?;
        for row in &rows {
            values.check(|| {
                require::size("the length of a row", row.len(), axes[axes.len() - 1].len())
            })?;
        }
        Ok(Self { axes, values: rows.concat() })
    }

    /// Each row has the arguments and their value. The rows may come in any order.
    fn of_file(item: &Item, file: &Item, columns: &[Item], decimal: &Option<Item>) -> Result<Self> {
        let columns: Vec<_> = columns.iter().map(column).collect::<Result<_>>()?;
        let decimal = optional(decimal, decimal_mark)?;
        let path = file.input_path()?;
        let (mut axes, warnings) = item.check(|| {
            SERIES_FILE.read(&path, |bytes| parse_columns::<T>(bytes, &columns, decimal))
        })?;
        warnings.iter().for_each(|warning| item.warn(format!("{}: {warning}", path.display())));
        axes.iter().try_for_each(|column| item.check(|| require::finite("the table", column)))?;
        let values = axes.pop().unwrap_or_default();
        let order =
            |first: &T, second: &T| first.partial_cmp(second).unwrap_or(std::cmp::Ordering::Equal);
        let mut rows: Vec<usize> = (0..values.len()).collect();
        let by_arguments = |&i: &usize, &j: &usize| {
            axes.iter().fold(i.cmp(&i), |known, axis| known.then(order(&axis[i], &axis[j])))
        };
        sorting::sort_by(&mut rows, by_arguments);
        if let Some(pair) = rows.windows(2).find(|pair| by_arguments(&pair[0], &pair[1]).is_eq()) {
            let place: Vec<String> = axes.iter().map(|axis| show(&axis[pair[0]])).collect();
            return Err(item.error(format!("it has two rows for {}", place.join(", "))));
        }
        for axis in &mut axes {
            sorting::sort_by(axis, order);
            axis.dedup();
        }
        Ok(Self { axes, values: rows.into_iter().map(|row| values[row].clone()).collect() })
    }

    fn require_valid(&self) -> Result<()> {
        require::at_least("the number of arguments", self.axes.len(), 1)?;
        require::at_most("the number of arguments", self.axes.len(), 2)?;
        require::at_most("the number of values", self.values.len(), MOST_VALUES)?;
        for (axis, most) in self.axes.iter().zip([MOST_VALUES, MOST_COLUMNS]) {
            require::at_least("the number of values of an argument", axis.len(), 2)?;
            require::at_most("the number of values of an argument", axis.len(), most)?;
            if axis.windows(2).any(|pair| pair[0] >= pair[1]) {
                return Err(Error::parse("the arguments must rise"));
            }
        }
        let name = "the number of values, with one for each choice of the arguments,";
        require::size(name, self.values.len(), self.axes.iter().map(Vec::len).product())
    }

    /// With two arguments it is `Σⱼ fⱼ(a) Hⱼ(b) + dⱼ(a) Kⱼ(b)`. Column j has the values fⱼ and the slopes dⱼ along b,
    /// and H and K are Hermite's basis.
    fn products(&self, is_smooth: bool) -> Vec<Vec<Curve<T>>> {
        let slopes = |axis: usize, values: &[T]| {
            Curve::lines(self.axes[axis].clone(), values.to_vec()).monotone_slopes()
        };
        let curve = |axis: usize, values: Vec<T>, slopes: &[T]| match is_smooth {
            true => Curve::hermite(self.axes[axis].clone(), values, slopes),
            false => Curve::lines(self.axes[axis].clone(), values),
        };
        let along_first = |values: Vec<T>| curve(0, values.clone(), &slopes(0, &values));
        let Some(count) = self.axes.get(1).map(Vec::len) else {
            return vec![vec![along_first(self.values.clone())]];
        };
        let across: Vec<T> = self.values.chunks(count).flat_map(|row| slopes(1, row)).collect();
        let zero = vec![T::zero(); count];
        let mut products = Vec::new();
        for j in 0..count {
            let column = |all: &[T]| along_first(all[j..].iter().step_by(count).cloned().collect());
            let unit: Vec<T> = (0..count).map(|own| T::int((own == j).into())).collect();
            products
                .extend(is_smooth.then(|| vec![column(&across), curve(1, zero.clone(), &unit)]));
            products.push(vec![column(&self.values), curve(1, unit, &zero)]);
        }
        products
    }
}
