//! Several processes that solve one problem, and which of them owns each entry of a vector.
//!
//! All of them state the problem in the numbers of a serial run. A [`Spread`] takes its vectors and
//! matrices to the shares that the solvers work on, and back.

use std::fmt::Debug;
use std::ops::Range;
use std::panic::RefUnwindSafe;
use std::sync::Arc;

use sprs::CsMat;

use crate::sorting;
use crate::{Error, LinearMap, Operator, Real, Result, ShiftedSolver, SparseOperator, sparse};

/// For each of some vertices, the numbers of its neighbours.
pub type Graph = CsMat<()>;

/// The processes, and the library that holds their matrices. All of them make each call together.
///
/// A matrix is passed as this rank's rows. Its columns count through the entries of rank 0, then those
/// of rank 1, and so on.
pub trait Ranks<T: Real>: Debug + Send + Sync + RefUnwindSafe {
    fn rank(&self) -> usize;

    fn count(&self) -> usize;

    /// The numbers of all ranks, one after another.
    fn concatenate(&self, own: &[T]) -> Vec<T>;

    /// A rank for each vertex of a graph without loops, of which each rank passes a stretch.
    fn partition(&self, stretch: &Graph) -> Result<Vec<u32>>;

    fn matrix(&self, rows: &CsMat<T>, own_columns: usize) -> Result<Box<dyn LinearMap<T>>>;

    fn operator(&self, mass: &CsMat<T>, stiffness: &CsMat<T>) -> Result<Box<dyn Operator<T>>>;

    /// For a symmetric positive definite matrix.
    fn solver(&self, rows: &CsMat<T>) -> Result<Box<dyn ShiftedSolver<T>>>;
}

/// The owner of each entry of a vector. Clones share their data.
#[derive(Clone, Debug)]
pub struct Spread<T> {
    ranks: Arc<dyn Ranks<T>>,
    owners: Arc<[u32]>,
    /// This rank's entries, rising.
    own: Arc<[usize]>,
    /// Where each entry lies once they are ordered by rank.
    places: Arc<[u32]>,
}

impl<T: Real> Spread<T> {
    /// Equal shares of a graph with few edges between them. `graph` must have the rows of the stretch.
    pub fn of_graph(
        ranks: Arc<dyn Ranks<T>>,
        size: usize,
        graph: impl FnOnce(Range<usize>) -> Result<Graph>,
    ) -> Result<Self> {
        let count = ranks.count();
        if size < count {
            return Err(too_many_ranks(count, size));
        }
        if count == 1 {
            return Ok(Self::new(ranks, vec![0; size]));
        }
        let stretch = ranks.rank() * size / count..(ranks.rank() + 1) * size / count;
        let graph = graph(stretch.clone())?;
        let mut starts = vec![0];
        let mut neighbours = Vec::new();
        for vertex in stretch {
            neighbours.extend(
                sparse::row(&graph, vertex)
                    .map(|(other, ())| other)
                    .filter(|&other| other != vertex),
            );
            starts.push(neighbours.len());
        }
        let owners = ranks.partition(&sparse::pattern(size, starts, neighbours))?;
        Ok(Self::new(ranks, owners))
    }

    /// The unknowns of a pair of matrices that every rank has whole.
    pub fn of_operator(ranks: Arc<dyn Ranks<T>>, pair: &SparseOperator<T>) -> Result<Self> {
        let both = sparse::shifted_sum(pair.mass_matrix(), &T::one(), pair.stiffness_matrix());
        let symmetric = sparse::shifted_sum(&both, &T::one(), &sparse::transposed(&both));
        Self::of_graph(ranks, pair.dim(), |_| Ok(symmetric.map(|_| ())))
    }

    fn new(ranks: Arc<dyn Ranks<T>>, owners: Vec<u32>) -> Self {
        let mut order: Vec<usize> = (0..owners.len()).collect();
        sorting::sort_by_key(&mut order, |&entry| owners[entry]);
        let mut places = vec![0; owners.len()];
        for (place, &entry) in (0..).zip(&order) {
            places[entry] = place;
        }
        let rank = ranks.rank();
        order.retain(|&entry| owners[entry] as usize == rank);
        Self { ranks, owners: owners.into(), own: order.into(), places: places.into() }
    }

    /// Other entries, each on the rank of one of these, or else on rank 0.
    pub fn following(&self, leaders: impl IntoIterator<Item = Option<usize>>) -> Self {
        let owner = |leader: Option<usize>| leader.map_or(0, |entry| self.owners[entry]);
        Self::new(self.ranks.clone(), leaders.into_iter().map(owner).collect())
    }

    /// These entries, and then the others.
    pub fn joined(&self, others: &Self) -> Self {
        Self::new(self.ranks.clone(), [&self.owners[..], &others.owners].concat())
    }

    pub fn ranks(&self) -> &dyn Ranks<T> {
        &*self.ranks
    }

    /// The number of entries of all ranks.
    pub fn total(&self) -> usize {
        self.owners.len()
    }

    pub fn own(&self) -> &[usize] {
        &self.own
    }

    pub fn owner(&self, entry: usize) -> usize {
        self.owners[entry] as usize
    }

    /// The place of an entry among this rank's.
    pub fn own_place(&self, entry: usize) -> Option<usize> {
        let first = self.places[*self.own.first()?];
        let place = self.places[entry].checked_sub(first)? as usize;
        (place < self.own.len()).then_some(place)
    }

    /// This rank's entries of a whole vector.
    pub fn part(&self, whole: &[T]) -> Vec<T> {
        self.own.iter().map(|&entry| whole[entry].clone()).collect()
    }

    /// The whole vector from the parts of all ranks.
    pub fn whole(&self, part: &[T]) -> Vec<T> {
        let by_rank = self.ranks.concatenate(part);
        self.places.iter().map(|&place| by_rank[place as usize].clone()).collect()
    }

    /// The distributed form of a matrix, of which only this rank's rows need be right.
    pub fn matrix(&self, matrix: &CsMat<T>, columns: &Self) -> Result<Box<dyn LinearMap<T>>> {
        self.ranks.matrix(&self.rows(matrix, columns), columns.own.len())
    }

    /// The map from a vector to some of its entries, which each rank chooses for itself.
    pub fn selection(&self, entries: &[usize]) -> Result<Box<dyn LinearMap<T>>> {
        let ones = entries
            .iter()
            .enumerate()
            .map(|(row, &entry)| (row, self.places[entry] as usize, T::one()));
        self.ranks
            .matrix(&sparse::from_entries((entries.len(), self.total()), ones), self.own.len())
    }

    pub fn operator(&self, pair: &SparseOperator<T>) -> Result<Box<dyn Operator<T>>> {
        self.require_entries_everywhere()?;
        self.ranks.operator(
            &self.rows(pair.mass_matrix(), self),
            &self.rows(pair.stiffness_matrix(), self),
        )
    }

    /// A solver on this rank's part.
    pub fn solver(&self, definite: &CsMat<T>) -> Result<Box<dyn ShiftedSolver<T>>> {
        self.require_entries_everywhere()?;
        self.ranks.solver(&self.rows(definite, self))
    }

    fn require_entries_everywhere(&self) -> Result<()> {
        let mut is_busy = vec![false; self.ranks.count()];
        for &owner in self.owners.iter() {
            is_busy[owner as usize] = true;
        }
        if is_busy.contains(&false) {
            Err(too_many_ranks(is_busy.len(), self.total()))
        } else {
            Ok(())
        }
    }

    fn rows(&self, matrix: &CsMat<T>, columns: &Self) -> CsMat<T> {
        let mut starts = vec![0];
        let mut entries = Vec::new();
        for &i in self.own.iter() {
            let first = entries.len();
            entries.extend(
                sparse::row(matrix, i)
                    .map(|(j, value)| (columns.places[j] as usize, value.clone())),
            );
            sorting::sort_by_key(&mut entries[first..], |(place, _)| *place);
            starts.push(entries.len());
        }
        let (places, values) = entries.into_iter().unzip();
        CsMat::new((self.own.len(), columns.total()), starts, places, values)
    }
}

fn too_many_ranks(ranks: usize, unknowns: usize) -> Error {
    Error::unsupported(format!(
        "{unknowns} unknowns are too few to give some to each of {ranks} ranks; use fewer ranks"
    ))
}
