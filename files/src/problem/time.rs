//! The section `[time]`.

use std::fmt;

use rkopt::internal::require::{self, show, show_rounded};
use rkopt::{Error, Grading, Real, Result, TimeGrid};

use super::document::{Item, at_most_one, forbid, optional};
use super::field::limit;
use super::phases::Phase;
use super::sections::TimeKeys;
use crate::scheme::Named;

const DEFAULT_SCHEME: &str = "radau-iia-3";
/// Where a grid starts that rkopt chooses.
const FIRST_STEPS: usize = 16;

pub struct Time<T> {
    pub scheme: Named,
    scheme_name: String,
    pub grid: TimeGrid<T>,
    spacing: Spacing<T>,
    /// With an accuracy, the grid is only the start.
    pub accuracy: Option<T>,
    /// The bounds of a free end time. The grid then ends at its guess.
    pub free_end: Option<[Option<T>; 2]>,
    pub phases: Vec<Phase<T>>,
}

/// An end time or a duration. One that is free has bounds, and its value is the guess.
pub struct Length<T> {
    pub value: T,
    pub bounds: Option<[Option<T>; 2]>,
}

impl<T: Real> Length<T> {
    /// The default guess is 1 after the `start`. Any guess is moved inside the bounds.
    pub fn read(item: &Item, start: &T) -> Result<Self> {
        if !item.value.is_table() {
            return Ok(Self { value: item.number()?, bounds: None });
        }
        let [lower, upper, guess] = item.keys(["lower", "upper", "guess"])?;
        let bounds = [optional(&lower, limit::<T>)?, optional(&upper, limit::<T>)?];
        let guess = optional(&guess, Item::number)?.unwrap_or_else(|| start.clone() + T::one());
        let [lower, upper] = bounds.clone().map(|bound| bound.filter(T::is_finite));
        let value = upper.into_iter().fold(lower.into_iter().fold(guess, T::max), T::min);
        Ok(Self { value, bounds: Some(bounds) })
    }
}

enum Spacing<T> {
    Uniform,
    Graded(T, Grading),
    Given,
}

impl<T: Real> Time<T> {
    /// The accuracy is at least `needed`, if that is given.
    pub fn read(
        section: &Item,
        keys: &TimeKeys,
        phases: Vec<Phase<T>>,
        needed: Option<T>,
    ) -> Result<Self> {
        let TimeKeys { start, end, steps, grid, accuracy, scheme, grading, towards } = keys.clone();
        at_most_one(&[&steps, &grid])?;
        at_most_one(&[&grid, &grading])?;
        at_most_one(&[&grid, &start])?;
        let start = optional(&start, Item::number)?.unwrap_or_else(T::zero);
        let scheme_name = optional(&scheme, Item::string)?.unwrap_or(DEFAULT_SCHEME).to_string();
        let scheme = scheme
            .as_ref()
            .unwrap_or(section)
            .check(|| Named::find(&scheme_name, section.folder()))?;
        if let Some(path) = scheme.path() {
            section.note_input(path);
        }
        if !phases.is_empty() {
            forbid(
                &[&end, &grid],
                "the phases give the times, and `steps` counts for each of them",
            )?;
        }
        let (end_time, free_end) = optional(&end, |item| Length::read(item, &start))?
            .map_or((None, None), |end| (Some(end.value), end.bounds));
        if grading.is_none() {
            forbid(&[&towards], "it needs `grading`")?;
        }
        let by_default = (steps.is_none() && grid.is_none()).then(|| T::ratio(1, 1_000_000));
        let accuracy =
            optional(&accuracy, |item| item.number_that(require::positive, "the accuracy"))?
                .into_iter()
                .chain(needed)
                .reduce(T::min)
                .or(by_default);
        if let Some(item) = grid {
            let grid = item.check(|| TimeGrid::new(item.numbers()?))?;
            let time = Self {
                scheme,
                scheme_name,
                grid,
                spacing: Spacing::Given,
                accuracy,
                free_end,
                phases,
            };
            let stated = optional(&end, |item| {
                if item.value.is_table() {
                    optional(&item.get("guess"), Item::number)
                } else {
                    item.number().map(Some)
                }
            })?;
            if stated.flatten().is_some_and(|end: T| end != *time.end()) {
                forbid(&[&end], &format!("the grid ends at {}", show(time.end())))?;
            }
            return Ok(time);
        }
        let side = |item: &Item| match item.string()? {
            "start" => Ok(Grading::Start),
            "end" => Ok(Grading::End),
            "both" => Ok(Grading::Both),
            _ => Err(item.expected(r#""start", "end" or "both""#)),
        };
        let towards = optional(&towards, side)?.unwrap_or(Grading::Both);
        let spacing = optional(&grading, Item::number)?
            .map_or(Spacing::Uniform, |exponent| Spacing::Graded(exponent, towards));
        let steps = optional(&steps, Item::count)?.unwrap_or(FIRST_STEPS);
        let grid = section.check(|| {
            in_phases(
                spacing.grid(
                    &start,
                    end_time.unwrap_or_else(|| start.clone() + T::one()),
                    steps,
                )?,
                &phases,
            )
        })?;
        Ok(Self { scheme, scheme_name, grid, spacing, accuracy, free_end, phases })
    }

    pub fn start(&self) -> &T {
        &self.grid.points()[0]
    }

    pub fn end(&self) -> &T {
        &self.grid.points()[self.grid.steps()]
    }

    /// Whether the end time is not known before the solve.
    pub fn is_free(&self) -> bool {
        self.free_end.is_some() || self.phases.iter().any(|phase| phase.length.bounds.is_some())
    }

    /// The latest end that its bounds allow, if there is one.
    pub fn latest(&self) -> Option<T> {
        let longest = |phase: &Phase<T>| match &phase.length.bounds {
            Some([_, upper]) => upper.clone(),
            None => Some(phase.length.value.clone()),
        };
        let latest = match &self.free_end {
            _ if !self.is_free() => Some(self.end().clone()),
            Some([_, upper]) => upper.clone(),
            None => {
                self.phases.iter().map(longest).sum::<Option<T>>().map(|all| all + self.start())
            }
        };
        latest.filter(T::is_finite)
    }

    /// A grid of the same kind with another number of steps.
    pub fn with_steps(&self, steps: usize) -> Result<TimeGrid<T>> {
        match (&self.spacing, self.grid.steps()) {
            (Spacing::Given, given) if steps.is_multiple_of(given) => {
                self.grid.refined(steps / given)
            }
            (Spacing::Given, given) => Err(Error::invalid(
                "a number of steps",
                steps,
                format!("a multiple of the {given} steps of the file's grid"),
            )),
            (spacing, _) => {
                in_phases(spacing.grid(self.start(), self.end().clone(), steps)?, &self.phases)
            }
        }
    }
}

fn in_phases<T: Real>(grid: TimeGrid<T>, phases: &[Phase<T>]) -> Result<TimeGrid<T>> {
    let durations: Vec<T> = phases.iter().map(|phase| phase.length.value.clone()).collect();
    if phases.is_empty() { Ok(grid) } else { grid.repeated(&durations) }
}

impl<T: Real> fmt::Display for Time<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let spacing = match self.spacing {
            Spacing::Uniform => "equal",
            Spacing::Graded(..) => "graded",
            Spacing::Given => "given",
        };
        let [start, end] = [self.start(), self.end()].map(show);
        let end = if self.is_free() { format!("a free end, guessed as {end},") } else { end };
        write!(f, "from {start} to {end} in {spacing} steps of {}", self.scheme_name)?;
        match &self.accuracy {
            Some(accuracy) => write!(f, ", refined to the accuracy {}", show_rounded(accuracy)),
            None => Ok(()),
        }
    }
}

impl<T: Real> Spacing<T> {
    fn grid(&self, start: &T, end: T, steps: usize) -> Result<TimeGrid<T>> {
        if !start.is_zero() && end <= *start {
            return Err(Error::invalid(
                "the end time",
                show(&end),
                format!("after the start, {}", show(start)),
            ));
        }
        let duration = end.clone() - start;
        let from_zero = match self {
            Self::Graded(exponent, towards) => {
                TimeGrid::graded(duration, steps, exponent.clone(), *towards)?
            }
            _ => TimeGrid::uniform(duration, steps)?,
        };
        match start.is_zero() {
            true => Ok(from_zero),
            false => TimeGrid::new(
                from_zero.points()[..steps]
                    .iter()
                    .map(|time| time.clone() + start)
                    .chain([end])
                    .collect(),
            ),
        }
    }
}
