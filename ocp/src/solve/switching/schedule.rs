//! The level that each switched control has in each of its intervals.

use std::ops::Range;
use std::rc::Rc;

use rkopt_core::vector::zeros;
use rkopt_core::{Error, Real, Result};

use crate::Problem;
use crate::discrete::{Model, Series};

#[derive(Clone)]
pub(super) struct Schedule<T> {
    /// By entry, and then in time.
    pub choices: Rc<[Choice<T>]>,
    /// The level of each choice.
    chosen: Vec<usize>,
    /// With all that are not switched.
    pub decisions: Series<T>,
}

/// One interval of one entry of the control.
pub(super) struct Choice<T> {
    pub entry: usize,
    pub slots: Range<usize>,
    /// Those within its bounds, rising.
    levels: Vec<T>,
}

/// A choice goes to its next level, upwards or downwards.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct Shift {
    pub choice: usize,
    pub is_up: bool,
}

impl<T> PartialEq for Schedule<T> {
    fn eq(&self, other: &Self) -> bool {
        self.chosen == other.chosen
    }
}

impl<T: Real> Schedule<T> {
    /// Each choice takes the level that keeps the integral of its control nearest to that of the `relaxed` one. The model is
    /// that of the relaxed problem.
    pub fn rounded(problem: &Problem<T>, model: &Model<T>, relaxed: Series<T>) -> Result<Self> {
        let choices: Rc<[_]> = choices(problem, model, relaxed.tail())?.into();
        let stretch = model.terms.clock.stretch(relaxed.tail());
        let mut schedule =
            Self { chosen: vec![0; choices.len()], choices: choices.clone(), decisions: relaxed };
        let mut leads = zeros::<T>(model.layout.m);
        for (index, Choice { entry, slots, levels }) in choices.iter().enumerate() {
            let lead = &mut leads[*entry];
            let mut length = T::zero();
            for slot in slots.clone() {
                let weight = stretch.linear(slot).clone() * model.time.weight(slot);
                lead.add_product(&weight, &schedule.decisions.at(slot)[*entry]);
                length += weight;
            }
            let miss = |level: usize| (levels[level].clone() * &length - &*lead).abs();
            let nearest = (1..levels.len())
                .fold(0, |best, next| if miss(next) < miss(best) { next } else { best });
            lead.sub_product(&levels[nearest], &length);
            schedule.choose(index, nearest);
        }
        Ok(schedule)
    }

    fn choose(&mut self, index: usize, level: usize) {
        let Choice { entry, slots, levels } = &self.choices[index];
        self.chosen[index] = level;
        slots.clone().for_each(|slot| self.decisions.at_mut(slot)[*entry].assign(&levels[level]));
    }

    /// What a shift adds to its control, unless there is no such level.
    pub fn change(&self, Shift { choice, is_up }: Shift) -> Option<T> {
        let (levels, own) = (&self.choices[choice].levels, self.chosen[choice]);
        let next = if is_up { own + 1 } else { own.checked_sub(1)? };
        Some(levels.get(next)?.clone() - &levels[own])
    }

    pub fn shift(&mut self, Shift { choice, is_up }: Shift) {
        let own = self.chosen[choice];
        self.choose(choice, if is_up { own + 1 } else { own - 1 });
    }

    fn is_switched(&self, entry: usize) -> bool {
        self.choices.binary_search_by_key(&entry, |choice| choice.entry).is_ok()
    }

    /// Whether the model has other decisions.
    pub fn leaves_choices(&self, model: &Model<T>) -> bool {
        model.layout.q > 0 || !(0..model.layout.m).all(|entry| self.is_switched(entry))
    }

    /// The switched controls at a time of the model's grid. A step includes its end.
    pub fn pins(&self, model: &Model<T>) -> impl Fn(&T) -> Vec<Option<T>> + Clone + use<T> {
        let layout = model.layout;
        let ends: Rc<[T]> = model.time.grid.points()[1..layout.steps].into();
        let of_step = |k: usize| {
            let control = self.decisions.at(k * layout.stages).iter().enumerate();
            control.map(|(entry, value)| self.is_switched(entry).then(|| value.clone())).collect()
        };
        let steps: Rc<[Vec<_>]> = (0..layout.steps).map(of_step).collect();
        move |time| steps[ends.partition_point(|end| end < time)].clone()
    }
}

fn choices<T: Real>(problem: &Problem<T>, model: &Model<T>, q: &[T]) -> Result<Vec<Choice<T>>> {
    let Model { layout, holds, time, limits, .. } = model;
    let steps = (0..layout.steps).filter(|&k| !time.grid.is_instant(k));
    let steps: Vec<_> = steps.map(|k| layout.slots_of(k)).collect();
    let mut all = Vec::new();
    for entry in (0..layout.m).filter(|&entry| !problem.levels_of(entry).is_empty()) {
        let hold = holds.list.iter().find(|hold| hold.entries.contains(&entry));
        for slots in hold.map_or(&steps, |hold| &hold.intervals) {
            let is_allowed = |level: &&T| {
                let mut bounds = limits.iter().flat_map(|limits| {
                    slots.clone().map(move |slot| limits.excess(slot, entry, level))
                });
                bounds.all(|excess| excess.is_zero())
            };
            let levels: Vec<T> =
                problem.levels_of(entry).iter().filter(is_allowed).cloned().collect();
            if levels.is_empty() {
                let (name, time) =
                    (model.name_of(layout.n + entry), model.show_time(slots.start, q));
                return Err(Error::unsupported(format!(
                    "none of the values of {name} lies within its bounds at t = {time}"
                )));
            }
            all.push(Choice { entry, slots: slots.clone(), levels });
        }
    }
    Ok(all)
}
