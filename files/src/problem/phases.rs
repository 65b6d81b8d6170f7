//! The sections `[[phase]]`: their names and their durations.

use rkopt::internal::require;
use rkopt::{Real, Result, TimeGrid};

use super::document::{Item, forbid};
use super::lexicon::{END_TIME, Word};
use super::sections::{PhaseKeys, Sections};
use super::time::Length;

const MOST: usize = 1000;

pub struct Phase<T> {
    pub name: String,
    pub length: Length<T>,
}

pub fn read<T: Real>(all: &[(Item, PhaseKeys)]) -> Result<Vec<Phase<T>>> {
    let phase = |(section, keys): &(Item, PhaseKeys)| {
        section.check(|| require::at_most("the number of phases", all.len(), MOST))?;
        let name = section.require("name", &keys.name)?.string()?.into();
        let duration = section.require("duration", &keys.duration)?;
        let length = Length::read(duration, &T::zero())?;
        duration.check(|| require::positive("it, or its guess,", &length.value))?;
        Ok(Phase { name, length })
    };
    all.iter().map(phase).collect()
}

/// Makes each name known to the data that are functions of time, in which it is 1 during its part of the given grid.
pub fn define<T: Real>(sections: &Sections, grid: &TimeGrid<T>, reserved: &[&str]) -> Result<()> {
    let last = sections.phases.len().saturating_sub(1);
    for (number, ((_, keys), span)) in sections.phases.iter().zip(grid.spans()).enumerate() {
        let Some(item) = &keys.name else { continue };
        let [start, end] = span.map(T::to_decimal);
        let after = if number == 0 { "1".into() } else { format!("(t > {start})") };
        let before = if number == last { "1".into() } else { format!("(t <= {end})") };
        item.require_new_name(item.string()?, reserved)?;
        item.define(item.string()?, Word::Phase(format!("{after} * {before}")));
    }
    Ok(())
}

/// Whether any part of a value depends on the time itself, and whether any depends on the phase.
pub fn dependence<T: Real>(item: &Option<Item>, phases: &[Phase<T>]) -> [bool; 2] {
    const OTHERS: [&str; 5] = ["t", END_TIME, "x", "y", "z"];
    let names: Vec<&str> = OTHERS.into_iter().chain(phases.iter().map(|own| &*own.name)).collect();
    let parts = item.iter().flat_map(Item::leaves).flat_map(|part| part.expression::<T>(&names));
    let used: Vec<usize> = parts.flat_map(|formula| formula.variables()).collect();
    let is_function =
        matches!(item.as_ref().and_then(Item::given), Some(super::Given::Function(_)));
    [is_function || used.iter().any(|&own| own < 2), used.iter().any(|&own| own >= OTHERS.len())]
}

/// Whether the bounds of the fields, and the tracking targets, can follow phases whose durations are free.
pub fn follow_grid<T: Real>(sections: &Sections, phases: &[Phase<T>]) -> Result<[bool; 2]> {
    let is_free = phases.iter().any(|phase| phase.length.bounds.is_some());
    let of_species = sections.species.iter().flat_map(|(_, keys)| [&keys.lower, &keys.upper]);
    let fields = sections.controls.iter().filter(|(.., keys)| keys.is_field() == Ok(true));
    let mut bounds = of_species
        .chain(fields.flat_map(|(.., keys)| [&keys.lower, &keys.upper]))
        .chain([&sections.control.lower, &sections.control.upper]);
    let targets = || sections.tracking.iter().map(|keys| &keys.target);
    let has_phase = targets().any(|target| dependence(target, phases)[1]);
    let timed: Vec<_> =
        targets().filter(|target| is_free && has_phase && dependence(target, phases)[0]).collect();
    forbid(
        &timed,
        "with a free duration, the targets may depend on t or on the phase, but not on both. State this misfit in [cost]",
    )?;
    Ok([is_free && !bounds.any(|bound| dependence(bound, phases)[0]), has_phase])
}
