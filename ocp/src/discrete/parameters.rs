//! The checked vector q of all that is constant in time: parameters, fields and free initial values.

use std::ops::Range;

use rkopt_core::sparse::Factors;
use rkopt_core::{LinearMap, Real, Result, require, sparse};

use super::Limits;
use crate::problem::{Parameter, unbounded};
use crate::{Problem, TimeGrid};

pub(crate) struct Parameters<T> {
    /// What messages call each parameter or field, and its entries.
    pub groups: Vec<(String, Range<usize>)>,
    pub guess: Vec<T>,
    pub bounds: Vec<[T; 2]>,
    /// The diagonal of the norms, and each entry's share of that of its group.
    pub diagonal: Vec<T>,
    pub shares: Vec<T>,
}

impl<T: Real> Parameters<T> {
    /// `masses` is the diagonal of M.
    pub fn new(
        problem: &Problem<T>,
        grid: &TimeGrid<T>,
        initial: &[T],
        masses: &[T],
    ) -> Result<Self> {
        let mut all = Self {
            groups: Vec::new(),
            guess: Vec::new(),
            bounds: Vec::new(),
            diagonal: Vec::new(),
            shares: Vec::new(),
        };
        for parameter in &problem.parameters {
            let place = Some(all.guess.len());
            let mut spans = problem.phases.iter().zip(grid.spans());
            let span = match spans.find(|(phase, _)| phase.parameter == place) {
                Some((_, [start, end])) => Some([T::zero(), end.clone() - start]),
                None => (problem.end_time == place)
                    .then(|| [grid.points()[0].clone(), grid.end().clone()]),
            };
            all.add_stated(parameter, span, grid)?;
        }
        if problem.is_described() {
            for &state in &problem.free_states {
                let name = format!("the initial value of `{}`", problem.states[state].name);
                all.add(name, &initial[state..=state], &[T::one()]);
            }
        } else {
            let [fields, _] = problem.fields([initial.len(), 0]);
            for field in
                fields.into_iter().filter(|field| problem.free_states.contains(&field.start))
            {
                all.add("the initial value".into(), &initial[field.clone()], &masses[field]);
            }
        }
        Ok(all)
    }

    /// An end time or a duration comes with its least value and its default guess.
    fn add_stated(
        &mut self,
        parameter: &Parameter<T>,
        span: Option<[T; 2]>,
        grid: &TimeGrid<T>,
    ) -> Result<()> {
        let Parameter { unknown, norm } = parameter;
        let name = format!("`{}`", unknown.name);
        let start = &grid.points()[0];
        unknown.require_parameter()?;
        require::at_least(&format!("the length of {name}"), parameter.len(), 1)?;
        if let Some(norm) = norm {
            let name = format!("the norm of {name}");
            sparse::require_shape(&name, norm, norm.rows(), norm.rows())?;
            Factors::definite(&name, norm)?;
        }
        let (least, default) =
            span.map_or((None, T::zero()), |[least, guess]| (Some(least), guess));
        let mut guess = unknown.guess.as_ref().map_or(vec![default], |guess| guess.at(start));
        if let [for_all] = &guess[..] {
            guess = vec![for_all.clone(); parameter.len()];
        }
        require::vector(&format!("the guess of {name}"), &guess, parameter.len())?;
        let diagonal = norm.as_ref().and_then(LinearMap::diagonal).unwrap_or(vec![T::one()]);
        let given = unknown
            .bounds
            .each_ref()
            .map(|bound| bound.as_ref().map_or(Vec::new(), |bound| bound.at(start)));
        let of_entry = |entry: usize| {
            let [lower, upper] =
                given.each_ref().map(|all| all.get(entry).or(all.first()).cloned());
            let raised =
                least.clone().filter(|least| lower.as_ref().is_none_or(|lower| lower < least));
            Limits::pair([raised.or(lower), upper], &name)
        };
        self.bounds.append(&mut (0..parameter.len()).map(of_entry).collect::<Result<_>>()?);
        self.add(name, &guess, &diagonal);
        Ok(())
    }

    /// Entries that have no bounds yet are free.
    fn add(&mut self, name: String, guess: &[T], diagonal: &[T]) {
        let trace: T = diagonal.iter().cloned().sum();
        self.groups.push((name, self.guess.len()..self.guess.len() + guess.len()));
        self.guess.extend_from_slice(guess);
        self.bounds.resize(self.guess.len(), [unbounded(0), unbounded(1)]);
        self.diagonal.extend_from_slice(diagonal);
        self.shares.extend(diagonal.iter().map(|entry| entry.clone() / &trace));
    }

    /// Replaces each entry by a number that its whole group gives.
    pub fn by_group(&self, values: &mut [T], number: impl Fn(&[T]) -> T) {
        for (_, entries) in &self.groups {
            let common = number(&values[entries.clone()]);
            values[entries.clone()].fill(common);
        }
    }
}
