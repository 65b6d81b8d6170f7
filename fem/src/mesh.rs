//! Meshes of an interval.

use rkopt_core::{Error, Real, Result, require};

/// A mesh of an interval. It is checked when a space is built on it.
#[derive(Clone, Debug)]
pub struct Mesh<T> {
    pub(crate) points: Vec<T>,
}

impl<T: Real> Mesh<T> {
    /// (0, 1) in equal cells.
    pub fn unit_interval(cells: usize) -> Self {
        Self { points: (0..=cells).map(|i| T::count(i) / T::count(cells.max(1))).collect() }
    }

    /// The cells between rising points.
    pub fn interval(points: Vec<T>) -> Result<Self> {
        require::finite("the list of mesh points", &points)?;
        match points.windows(2).find(|pair| pair[0] >= pair[1]) {
            Some(pair) => {
                let requirement = format!("greater than {}", require::show(&pair[0]));
                Err(Error::invalid("a mesh point", require::show(&pair[1]), requirement))
            }
            None => Ok(Self { points }),
        }
    }
}
