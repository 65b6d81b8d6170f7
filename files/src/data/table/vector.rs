//! Finds the one vector in a table.

use rkopt::{Error, Real, Result};

use super::cells::Row;
use super::{Column, Selection, Table};
use crate::data::numbers::{is_value, is_whole};
use crate::data::require_length;

/// The numbers of some columns, with what was assumed in reading them.
pub fn parse_columns<T: Real>(
    bytes: &[u8],
    columns: &[Column],
    decimal: Option<char>,
) -> Result<(Vec<Vec<T>>, Vec<String>)> {
    let table = Table::parse(&rkopt::internal::text::decode(bytes), decimal, &[])?;
    let numbers = columns.iter().map(|column| table.column(column)).collect::<Result<_>>()?;
    Ok((numbers, table.warnings))
}

impl Table {
    /// The chosen column, or else the only column or row of values. It has one of the `lengths`.
    pub(in crate::data) fn vector<T: Real>(
        text: &str,
        selection: &Selection,
        lengths: &[usize],
    ) -> Result<(Vec<T>, Vec<String>)> {
        let row_lengths = if selection.column.is_some() { &[] } else { lengths };
        let mut table = Self::parse(text, selection.decimal, row_lengths)?;
        table.drop_heading_zero(lengths)?;
        let values = match (&selection.column, &table.rows[..]) {
            (Some(column), _) => table.column(column)?,
            (None, [row]) => table.along(row)?,
            (None, _) => table.only_column()?,
        };
        require_length(values.len(), lengths).map_err(|error| match table.headings.last() {
            Some(last) => Error::parse(format!("{error}; the headings end in line {}", last.line)),
            None => error,
        })?;
        if let ([row], None) = (&table.rows[..], &selection.column)
            && row.cells.iter().skip_while(|cell| cell.is_empty()).any(String::is_empty)
        {
            table.warnings.push(format!("the empty cells in line {} are passed over", row.line));
        }
        Ok((values, table.warnings))
    }

    /// pandas heads a series without a name by `0`. A column that is one too long and starts so may
    /// also be the wrong vector, so its other values must look like those of pandas.
    fn drop_heading_zero(&mut self, lengths: &[usize]) -> Result<()> {
        let [first, rest @ ..] = &self.rows[..] else { return Ok(()) };
        let is_one_too_long = lengths.contains(&rest.len()) && !lengths.contains(&self.rows.len());
        if !is_one_too_long || first.cells != ["0"] || !self.headings.is_empty() || rest.is_empty()
        {
            return Ok(());
        }
        let doubt = format!("there are {} numbers for {} values", self.rows.len(), rest.len());
        if rest.iter().any(|row| is_whole(row.cell(0))) {
            let cure = "if the first, 0, is a heading from pandas, give the column a name";
            return Err(Error::parse(format!("{doubt}; {cure}")).at_line(first.line));
        }
        self.warnings.push(format!("{doubt}, so the first, 0, is taken as a heading from pandas"));
        self.headings.push(self.rows.remove(0));
        Ok(())
    }

    /// The values of a row, after its label or its index.
    fn along<T: Real>(&self, row: &Row) -> Result<Vec<T>> {
        let has_index = self.is_unnamed(0) && !row.cell(0).is_empty();
        let mut cells = row.filled().map(|(_, cell)| cell).skip(usize::from(has_index)).peekable();
        cells.next_if(|cell| cell.starts_with(char::is_alphabetic) && !is_value(cell));
        let mut values = Vec::new();
        for cell in cells {
            // A line may mix its separators.
            let is_gap = |c: char| c.is_whitespace() && !is_value(cell);
            for word in cell.split(is_gap).filter(|word| !word.is_empty()) {
                values.push(self.mark.read(word).map_err(|error| error.at_line(row.line))?);
            }
        }
        Ok(values)
    }

    /// Labels and an index may stand before the values. Nothing but an index may follow them, or a
    /// column of values that cannot be read would be passed over.
    fn only_column<T: Real>(&mut self) -> Result<Vec<T>> {
        let mut places: Vec<usize> = (0..self.width).filter(|&at| self.holds_values(at)).collect();
        // An index that was saved and read back stands beside the new one.
        while places.len() > 2 && self.is_index(places[0]) && self.is_index(places[1]) {
            places.remove(0);
        }
        let named =
            self.names().filter(|names| names.cells.len() > 1).map_or(0, |names| names.cells.len());
        let last = self.width - 1;
        match places[..] {
            [0] if named > self.width && self.counts_up(0) => self.numbers_at(self.width),
            [.., place] if place < last => self.numbers_at(last).map_err(|error| {
                Error::parse(format!(
                    "{error}; if the values are in another column, give it as `column`"
                ))
            }),
            [place] => self.numbers_at(place),
            [index, place] if self.counts_up(index) => self.numbers_at(place),
            [index, place] if self.is_index(index) || index == 0 && self.is_unnamed(0) => {
                let warning =
                    "the index does not count up; the values are taken in the order of the rows";
                self.warnings.push(warning.into());
                self.numbers_at(place)
            }
            _ if self.rows.iter().all(|row| row.filled().count() == 1)
                && self.headings.is_empty() =>
            {
                let read = |row: &Row| {
                    self.mark
                        .read(row.cell(row.cells.len() - 1))
                        .map_err(|error| error.at_line(row.line))
                };
                self.rows.iter().map(read).collect()
            }
            _ => Err(Error::parse(format!(
                "the table has {} columns of numbers; choose one with `column`, by its number from 1{}",
                places.len(),
                self.listed_names().iter().map(|name| format!(" or {name}")).collect::<String>()
            ))),
        }
    }
}
