//! Joins named states, controls and expressions to a problem that is already stated.

use std::ops::Range;
use std::rc::Rc;

use rkopt_core::sprs::CsMat;
use rkopt_core::vector::zeros;
use rkopt_core::{Error, Real, Result, SparseOperator, sparse};

use super::actuator::moved_rows;
use super::control::Kind;
use super::{
    Constraint, Control, Expressions, Observation, Problem, Signal, Stated, Unknown, unbounded,
};

/// A field, or a single number: some entries of the state or the control that have one unit.
#[derive(Clone)]
pub struct Quantity<'a, T> {
    pub(crate) name: String,
    pub(crate) entries: Range<usize>,
    pub(crate) guess: Option<Signal<'a, T>>,
}

#[doc(hidden)]
impl<'a, T: Real> Problem<'a, T> {
    /// Divides the state into fields of these lengths.
    pub fn with_fields(mut self, lengths: impl Iterator<Item = usize>) -> Self {
        lengths.for_each(|length| push(&mut self.quantities[0], "the state", length, None));
        self
    }

    /// Appends states that rest until something adds to their slopes. Each comes with its name, its initial
    /// value and its mass.
    #[inline(never)]
    pub fn with_states(mut self, states: &[(String, T, T)]) -> Result<Self> {
        if states.is_empty() {
            return Ok(self);
        }
        let (old, added) = (self.operator.dim(), states.len());
        let n = old + added;
        let pair = self.matrices()?.clone();
        self.control = Stated::Matrices(Control(match self.control_kind()?.clone() {
            Kind::Everywhere => Control::restricted(0..old, pair.mass_matrix().clone()).0,
            Kind::Matrix { input, norm } => {
                Kind::Matrix { input: sparse::placed(&input, (0, 0), (n, input.cols())), norm }
            }
            unchanged => unchanged,
        }));
        let snapshots = self.fit.snapshots.iter_mut().map(|(_, goal)| goal);
        for goal in [&mut self.terminal, &mut self.tracking].into_iter().flatten().chain(snapshots)
        {
            let [output, norm] = observation_matrices(&goal.observation, || Ok(&pair))?;
            let output = sparse::placed(&output, (0, 0), (output.rows(), n));
            goal.observation = Stated::Matrices(Observation::output_with_norm(output, norm));
        }
        let extended =
            |signal, default| Signal::joined(vec![(signal, old), (None, added)], default);
        self.source = extended(self.source, T::zero());
        self.state_bounds =
            [0, 1].map(|side| extended(self.state_bounds[side].take(), unbounded(side)));
        self.initial
            .get_or_insert_with(|| zeros(old))
            .extend(states.iter().map(|(_, initial, _)| initial.clone()));
        let masses = sparse::block_diagonal(vec![
            pair.mass_matrix().clone(),
            sparse::diagonal(states.iter().map(|(.., mass)| mass.clone()).collect()),
        ]);
        let stiffness = sparse::placed(pair.stiffness_matrix(), (0, 0), (n, n));
        self.operator = Rc::new(pair.changed(masses, stiffness)?);
        states
            .iter()
            .for_each(|(name, ..)| push(&mut self.quantities[0], &format!("`{name}`"), 1, None));
        Ok(self)
    }

    /// Appends controls that have no effect and no cost yet. A field comes with the matrix of its norm.
    #[inline(never)]
    pub fn with_controls(
        mut self,
        controls: Vec<(Unknown<'a, T>, Option<CsMat<T>>)>,
    ) -> Result<Self> {
        if controls.is_empty() {
            return Ok(self);
        }
        let [input, norm] = self.control_matrices()?;
        let old = input.cols();
        if old > 0 && !self.is_described() {
            self = self.unpriced()?;
            if self.quantities[1].is_empty() {
                push(&mut self.quantities[1], "the control", old, None);
            }
        }
        let mut norms = vec![norm];
        let mut bounds = self.bounds.clone().map(|bound| vec![(bound, old)]);
        if let [for_all] = &self.holds[..] {
            self.holds = vec![for_all.clone(); old];
        }
        self.holds.resize(old, None);
        self.levels = (0..old).map(|entry| self.levels_of(entry).to_vec()).collect();
        for (unknown, norm) in controls {
            unknown.require_control()?;
            let norm = norm.unwrap_or_else(|| sparse::identity(1));
            let length = norm.rows();
            norms.push(norm);
            bounds
                .iter_mut()
                .zip(&unknown.bounds)
                .for_each(|(all, own)| all.push((own.clone(), length)));
            self.holds.resize(self.holds.len() + length, unknown.hold.clone());
            self.levels.resize(self.levels.len() + length, unknown.levels.clone());
            match self.is_described() {
                true => self.controls.push(unknown),
                false => push(
                    &mut self.quantities[1],
                    &format!("`{}`", unknown.name),
                    length,
                    unknown.guess,
                ),
            }
        }
        self.holds.truncate(if self.holds.iter().any(Option::is_some) { usize::MAX } else { 0 });
        self.bounds =
            [0, 1].map(|side| Signal::joined(std::mem::take(&mut bounds[side]), unbounded(side)));
        let norm = sparse::block_diagonal(norms);
        let input = sparse::placed(&input, (0, 0), (input.rows(), norm.rows()));
        Ok(self.control(Control::matrix_with_norm(input, norm)).control_weight(T::zero()))
    }

    /// Makes the control's cost a term, so that ν is 0.
    pub fn unpriced(mut self) -> Result<Self> {
        if self.price.is_none() || !self.control_weight.is_zero() {
            let [_, norm] = self.control_matrices()?;
            self.price = Some(norm.map(|entry| entry.clone() * &self.control_weight));
        }
        Ok(self.control_weight(T::zero()))
    }

    /// The `constraints` follow those that it has, and the expressions give their functions.
    pub fn with_expressions(
        mut self,
        expressions: Option<Expressions<T>>,
        constraints: Vec<Constraint<T>>,
    ) -> Self {
        self.expressions = expressions.map(Rc::new);
        self.constraints.extend(constraints);
        self
    }

    /// These states, which rise, start freely. Their initial values are the guesses.
    pub fn with_free_states(self, free_states: Vec<usize>) -> Self {
        Self { free_states, ..self }
    }

    pub(crate) fn has_control(&self) -> bool {
        self.control_matrices().map_or(true, |[input, _]| input.cols() > 0)
    }

    pub fn initial_value(&self) -> &[T] {
        self.initial.as_deref().unwrap_or_default()
    }

    pub fn operator_matrices(&self) -> Option<&SparseOperator<T>> {
        self.operator.matrices()
    }

    /// B and R.
    #[inline(never)]
    pub fn control_matrices(&self) -> Result<[CsMat<T>; 2]> {
        let n = self.operator.dim();
        Ok(match self.control_kind()? {
            Kind::None => [n, 0].map(|rows| CsMat::zero((rows, 0))),
            Kind::Everywhere => {
                let mass = self.matrices()?.mass_matrix();
                [mass.clone(), mass.clone()]
            }
            Kind::Restricted { unknowns, norm } => [moved_rows(norm, unknowns, n), norm.clone()],
            Kind::Matrix { input, norm } => [input.clone(), norm.clone()],
        })
    }

    /// The entries of each field of a large problem, among the states and then the controls.
    pub(crate) fn fields(&self, [n, m]: [usize; 2]) -> [Vec<Range<usize>>; 2] {
        [(0, 0, n), (1, n, m)].map(|(kind, first, length)| match &self.quantities[kind][..] {
            [] => std::iter::once(first..first + length).collect(),
            all => {
                all.iter().map(|own| first + own.entries.start..first + own.entries.end).collect()
            }
        })
    }

    /// The states of a large problem that belong to no field.
    pub(crate) fn single_states(&self) -> impl Iterator<Item = usize> {
        self.quantities[0].iter().filter(|own| own.entries.len() == 1).map(|own| own.entries.start)
    }

    pub(super) fn matrices(&self) -> Result<&SparseOperator<T>> {
        self.operator.matrices().ok_or_else(lacks_entries)
    }

    fn control_kind(&self) -> Result<&Kind<T>> {
        if let Stated::Matrices(control) = &self.control {
            Ok(&control.0)
        } else {
            Err(lacks_entries())
        }
    }
}

/// C and Q.
pub(super) fn observation_matrices<'m, T: Real>(
    observation: &Stated<Observation<T>, T>,
    pair: impl FnOnce() -> Result<&'m SparseOperator<T>>,
) -> Result<[CsMat<T>; 2]> {
    match observation {
        Stated::Matrices(Observation(Some(own))) => Ok([own.output.clone(), own.norm.clone()]),
        Stated::Matrices(_) => pair()
            .map(|pair| [sparse::identity(pair.mass_matrix().rows()), pair.mass_matrix().clone()]),
        Stated::Products(_) => Err(lacks_entries()),
    }
}

fn push<'a, T>(
    all: &mut Vec<Quantity<'a, T>>,
    name: &str,
    length: usize,
    guess: Option<Signal<'a, T>>,
) {
    let first = all.last().map_or(0, |last| last.entries.end);
    all.push(Quantity { name: name.into(), entries: first..first + length, guess });
}

fn lacks_entries() -> Error {
    Error::unsupported(
        "this needs the entries of the matrices, and the operator gives only products",
    )
}
