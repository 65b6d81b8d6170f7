//! Intervals over which entries of the control are constant.

use std::ops::Range;

use rkopt_core::vector::zeros;
use rkopt_core::{Real, Result, require};

use super::{Layout, Timeline};
use crate::Problem;

/// The entries that are held for one length of time.
pub(crate) struct Hold {
    pub entries: Vec<usize>,
    /// The slots of each interval.
    pub intervals: Vec<Range<usize>>,
}

pub(crate) struct Holds {
    pub list: Vec<Hold>,
    /// For each entry of the control.
    pub is_held: Vec<bool>,
    /// Whether the control is held as a whole, or not at all.
    pub is_uniform: bool,
}

impl Holds {
    pub fn new<T: Real>(problem: &Problem<T>, m: usize, time: &Timeline<T>) -> Result<Self> {
        let stated = &problem.holds;
        if stated.len() > 1 {
            require::size("the number of lengths for which controls are held", stated.len(), m)?;
        }
        let length_of = |entry: usize| stated.get(entry).or(stated.first())?.as_ref();
        let mut lengths: Vec<&T> = Vec::new();
        let mut list = Vec::new();
        for (entry, length) in stated.iter().enumerate() {
            let Some(length) = length.as_ref().filter(|length| !lengths.contains(length)) else {
                continue;
            };
            lengths.push(length);
            let name = problem
                .controls
                .get(entry)
                .map_or("the control".into(), |own| format!("`{}`", own.name));
            let slots =
                |steps: Range<usize>| steps.start * time.stages()..steps.end * time.stages();
            list.push(Hold {
                intervals: time.grid.intervals(length, &name)?.into_iter().map(slots).collect(),
                entries: (0..m).filter(|&entry| length_of(entry) == Some(length)).collect(),
            });
        }
        let is_held = (0..m).map(|entry| length_of(entry).is_some()).collect();
        Ok(Self { list, is_held, is_uniform: stated.windows(2).all(|pair| pair[0] == pair[1]) })
    }

    /// Holds each of these entries for one step at a time, unless it is held already.
    pub fn add_steps(&mut self, layout: Layout, mut entries: Vec<usize>) {
        entries.retain(|&entry| !std::mem::replace(&mut self.is_held[entry], true));
        if !entries.is_empty() {
            self.is_uniform = entries.len() == layout.m;
            let intervals = (0..layout.steps).map(|k| layout.slots_of(k)).collect();
            self.list.push(Hold { entries, intervals });
        }
    }

    pub fn is_empty(&self) -> bool {
        self.list.is_empty()
    }

    /// Replaces each held entry by its mean over the interval. That is the orthogonal projection
    /// onto the held controls, and so also takes a gradient to the one among them.
    pub fn average<T: Real>(&self, weights: &[T], controls: &mut [T]) {
        let m = self.is_held.len();
        for Hold { entries, intervals } in &self.list {
            for slots in intervals {
                let duration: T = weights[slots.clone()].iter().cloned().sum();
                let mut sums = zeros::<T>(entries.len());
                for slot in slots.clone() {
                    for (sum, entry) in sums.iter_mut().zip(entries) {
                        sum.add_product(&weights[slot], &controls[slot * m + entry]);
                    }
                }
                for slot in slots.clone() {
                    for (sum, entry) in sums.iter().zip(entries) {
                        controls[slot * m + entry] = sum.clone() / &duration;
                    }
                }
            }
        }
    }
}
