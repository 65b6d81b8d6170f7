//! What a solve has reached, for another to go on from.

use super::Series;

/// What a solve has reached so far. [`Options::on_iterate`](crate::Options::on_iterate) hands it out, and
/// [`Options::resume`](crate::Options::resume) takes it back.
///
/// V is a slice or a `Vec`. Each method fills the lists that it has. They are only a start, and no
/// solution: with a feedback, the controls lack that feedback's part.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct SavedIterate<V> {
    /// One for each stage, ordered by step, and then one with the parameters if there are any.
    pub controls: Vec<V>,
    /// One for each grid point.
    pub states: Vec<V>,
    /// One for each grid point.
    pub adjoints: Vec<V>,
    /// The states that span the space of a projection.
    pub basis: Vec<V>,
}

impl<V> Default for SavedIterate<V> {
    fn default() -> Self {
        Self { controls: Vec::new(), states: Vec::new(), adjoints: Vec::new(), basis: Vec::new() }
    }
}

impl<T: Clone> SavedIterate<&[T]> {
    pub(crate) fn list(decisions: &Series<T>) -> Vec<&[T]> {
        decisions.vectors().chain(Some(decisions.tail()).filter(|tail| !tail.is_empty())).collect()
    }

    /// A copy that outlives the solve.
    pub fn copied(&self) -> SavedIterate<Vec<T>> {
        let copy = |list: &[&[T]]| list.iter().map(|vector| vector.to_vec()).collect();
        SavedIterate {
            controls: copy(&self.controls),
            states: copy(&self.states),
            adjoints: copy(&self.adjoints),
            basis: copy(&self.basis),
        }
    }
}
