//! Matrices and vectors that a problem file names.

use std::path::Path;

use npyz::NpyFile;
use rkopt::internal::{require, sparse, text};
use rkopt::sprs::{CsMat, TriMat};
use rkopt::{Error, Real, Result, matrix_market};

use super::document::{Item, optional};

const MAX_BYTES: u64 = 1 << 32;

/// `"A.mtx"` or `{ file = "A.mtx", scale = -1 }`, as the path and the scale.
fn scaled_file<T: Real>(item: &Item) -> Result<(std::path::PathBuf, T)> {
    if !item.value.is_table() {
        return Ok((item.path()?, T::one()));
    }
    let [file, scale] = item.keys(["file", "scale"])?;
    Ok((
        item.require("file", &file)?.path()?,
        optional(&scale, Item::number)?.unwrap_or_else(T::one),
    ))
}

/// A matrix whose rows and columns must number as given, where they are given.
pub fn matrix<T: Real>(item: &Item, shape: [Option<usize>; 2]) -> Result<CsMat<T>> {
    /// Beyond this size, a header must be borne out by entries before memory is spent on it.
    const PLAUSIBLE: usize = 1_000_000;
    let (path, scale) = scaled_file::<T>(item)?;
    item.check(|| {
        let entries: TriMat<T> = matrix_market::read(&path)?;
        for (name, found, expected) in
            [("rows", entries.rows(), shape[0]), ("columns", entries.cols(), shape[1])]
        {
            let name = format!("the number of {name} of {}", path.display());
            require::at_least(&name, found, 1)?;
            require::size(&name, found, expected.unwrap_or(found))?;
            if expected.is_none() && found > PLAUSIBLE.max(entries.nnz()) {
                return Err(Error::parse(format!(
                    "{name} is {found}, but it holds only {} entries",
                    entries.nnz()
                )));
            }
        }
        Ok(entries.to_csr().map(|value| value.clone() * &scale))
    })
}

/// A vector of the given length from Matrix Market, NumPy or plain text, told apart by content.
pub fn vector<T: Real>(item: &Item, length: usize) -> Result<Vec<T>> {
    let (path, scale) = scaled_file::<T>(item)?;
    item.check(|| {
        let bytes = text::read_bytes(&path, MAX_BYTES)?;
        let values = parse_vector(&bytes, length).map_err(|error| error.in_file(&path))?;
        require::vector(&shown(&path), &values, length)?;
        Ok(values.into_iter().map(|value: T| value * &scale).collect())
    })
}

fn shown(path: &Path) -> String {
    format!("the vector in {}", path.display())
}

fn parse_vector<T: Real>(bytes: &[u8], length: usize) -> Result<Vec<T>> {
    if bytes.starts_with(b"\x93NUMPY") {
        return numpy(bytes)?
            .into_iter()
            .map(|x| T::from_f64(x).ok_or_else(|| Error::parse("a value is out of range")))
            .collect();
    }
    let text = text::decode(bytes);
    if !text
        .trim_start()
        .trim_start_matches('%')
        .get(..12)
        .is_some_and(|word| word.eq_ignore_ascii_case("MatrixMarket"))
    {
        return column(&text);
    }
    let entries: TriMat<T> = matrix_market::parse(&text)?;
    if entries.shape() != (length, 1) && entries.shape() != (1, length) {
        let shape = format!("{} by {}", entries.rows(), entries.cols());
        return Err(Error::invalid(
            "the shape",
            shape,
            format!("one row or column of {length} values"),
        ));
    }
    let mut values = vec![T::zero(); length];
    sparse::entries(&entries.to_csr()).for_each(|(i, j, value)| values[i + j] += value);
    Ok(values)
}

fn numpy(bytes: &[u8]) -> Result<Vec<f64>> {
    fn all<N: npyz::Deserialize>(
        bytes: &[u8],
        convert: fn(N) -> f64,
    ) -> Option<std::io::Result<Vec<f64>>> {
        // Values are collected as they come, so a header that promises too many costs nothing.
        let values = NpyFile::new(bytes).ok()?.data::<N>().ok()?;
        Some(values.into_iter().try_fold(Vec::new(), |mut all, value| {
            all.push(convert(value?));
            Ok(all)
        }))
    }
    let header_end =
        bytes.iter().take(4096).skip(10).position(|&byte| byte == b'\n').map_or(0, |at| at + 11);
    let declared = match bytes.get(6..12) {
        Some(&[1, _, low, high, ..]) => 10 + usize::from(u16::from_le_bytes([low, high])),
        Some(&[_, _, a, b, c, d]) => 12 + u32::from_le_bytes([a, b, c, d]) as usize,
        _ => usize::MAX,
    };
    if declared != header_end {
        return Err(Error::parse("the header of the .npy file is damaged"));
    }
    let file = NpyFile::new(bytes).map_err(Error::parse)?;
    if file.shape().iter().filter(|&&extent| extent != 1).count() > 1 {
        return Err(Error::invalid(
            "the shape",
            format!("{:?}", file.shape()),
            "one row or column",
        ));
    }
    let values = all::<f64>(bytes, |x| x)
        .or_else(|| all::<f32>(bytes, f64::from))
        .or_else(|| all::<i64>(bytes, |n| n as f64))
        .or_else(|| all::<i32>(bytes, f64::from))
        .or_else(|| all::<bool>(bytes, f64::from));
    let values = values.ok_or_else(|| {
        Error::invalid("the type", file.dtype().descr(), "float64, float32, int64, int32 or bool")
    })?;
    values.map_err(|_| {
        Error::parse(format!(
            "the file ends before the {} values that its header promises",
            file.len()
        ))
    })
}

/// One number to a line, or all in one line. A first line of words is a heading.
fn column<T: Real>(text: &str) -> Result<Vec<T>> {
    let content = |(number, line)| {
        Some((number, text::before_comment(text::before_comment(line, '#')?, '%')?))
    };
    let is_padding = |c: char| c.is_whitespace() || ",;\"".contains(c);
    let lines = (1..)
        .zip(text.lines())
        .filter_map(content)
        .map(|(number, line)| (number, line.trim_matches(is_padding)));
    let mut lines: Vec<(usize, &str)> = lines.filter(|(_, line)| !line.is_empty()).collect();
    if lines.first().is_some_and(|(_, line)| {
        line.starts_with(char::is_alphabetic) && line.parse::<f64>().is_err()
    }) {
        lines.remove(0);
    }
    if let [(number, line)] = lines[..] {
        lines = line
            .split(is_padding)
            .filter(|word| !word.is_empty())
            .map(|word| (number, word))
            .collect();
    }
    lines
        .into_iter()
        .map(|(number, word)| text::number(word).map_err(|error| error.at_line(number)))
        .collect()
}
