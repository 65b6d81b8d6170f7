//! Vectors in NumPy's `.npy` format.

use npyz::{NpyFile, Order};
use rkopt::{Error, Real, Result};

/// A header may be this long. NumPy's own take 128 bytes.
const LONGEST_HEADER: usize = 4096;

/// An array of floats, integers or booleans with at most one axis longer than 1.
pub fn vector<T: Real>(bytes: &[u8]) -> Result<Vec<T>> {
    array(bytes, 1)
}

/// The entries, with the last index running fastest. Only so many axes may be longer than 1.
pub fn array<T: Real>(bytes: &[u8], axes: usize) -> Result<Vec<T>> {
    require_whole_header(bytes)?;
    let file = NpyFile::new(bytes).map_err(Error::parse)?;
    let long_axes = file.shape().iter().filter(|&&extent| extent != 1).count();
    if long_axes > axes {
        let allowed =
            if axes == 1 { "one row or column".into() } else { format!("of {axes} axes") };
        return Err(Error::invalid("the shape", format!("{:?}", file.shape()), allowed));
    }
    if long_axes > 1 && file.order() != Order::C {
        return Err(Error::parse(
            "the array is in Fortran's order; save it with `np.ascontiguousarray`",
        ));
    }
    let values = read::<f64, T>(bytes, T::from_f64)
        .or_else(|| read::<f32, T>(bytes, |x| T::from_f64(x.into())))
        .or_else(|| read::<i64, T>(bytes, whole))
        .or_else(|| read::<i32, T>(bytes, whole))
        .or_else(|| read::<i16, T>(bytes, whole))
        .or_else(|| read::<i8, T>(bytes, whole))
        .or_else(|| read::<u64, T>(bytes, |n| T::parse(&n.to_string()).ok()))
        .or_else(|| read::<u32, T>(bytes, whole))
        .or_else(|| read::<u16, T>(bytes, whole))
        .or_else(|| read::<u8, T>(bytes, whole))
        .or_else(|| read::<bool, T>(bytes, whole));
    values.unwrap_or_else(|| {
        let allowed = "float64, float32, an integer type or bool";
        Err(Error::invalid("the type", file.dtype().descr(), allowed))
    })
}

fn whole<N: Into<i64>, T: Real>(number: N) -> Option<T> {
    Some(T::int(number.into()))
}

/// `None` if the file holds another type than `N`.
fn read<N: npyz::Deserialize, T>(
    bytes: &[u8],
    convert: fn(N) -> Option<T>,
) -> Option<Result<Vec<T>>> {
    let file = NpyFile::new(bytes).ok()?;
    let promised = file.len();
    let cut_short = || {
        Error::parse(format!("the file ends before the {promised} values that its header promises"))
    };
    // Values are collected as they come, so a header that promises too many costs nothing.
    let values = file.data::<N>().ok()?.map(|value| {
        convert(value.map_err(|_| cut_short())?)
            .ok_or_else(|| Error::parse("a value is out of range"))
    });
    Some(values.collect())
}

/// The length that the header declares must end at its line feed, or it could ask for any memory.
fn require_whole_header(bytes: &[u8]) -> Result<()> {
    let (start, length) = match bytes.get(6..12) {
        Some(&[1, _, low, high, ..]) => (10, usize::from(u16::from_le_bytes([low, high]))),
        Some(&[_, _, a, b, c, d]) => (12, u32::from_le_bytes([a, b, c, d]) as usize),
        _ => (0, 0),
    };
    let line_feed = bytes.iter().skip(start).take(LONGEST_HEADER).position(|&byte| byte == b'\n');
    if line_feed.is_some_and(|at| at + 1 == length) {
        return Ok(());
    }
    Err(Error::parse("the header of the .npy file is damaged"))
}
