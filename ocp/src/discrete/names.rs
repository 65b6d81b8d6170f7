//! What messages call the variables, the outputs and the rows.

use rkopt_core::require::{show, show_rounded};
use rkopt_core::{Error, Real, Result};

use super::{Bound, Evaluation, Expansion, Group, Kind, Layout, Model};
use crate::problem::Reach;

impl<T: Real> Model<'_, T> {
    /// The name of a state, a control or a parameter, which are numbered in this order.
    pub fn name_of(&self, variable: usize) -> String {
        let Layout { n, m, .. } = self.layout;
        let (kind, index) = if variable < n { (0, variable) } else { (1, variable - n) };
        let quantity =
            self.problem.quantities[kind].iter().find(|own| own.entries.contains(&index));
        if let Some(own) = quantity.filter(|own| kind == 1 || own.entries.len() == 1) {
            return entry_of(&own.name, index - own.entries.start, own.entries.len());
        }
        let naming = self.problem.naming.as_ref().filter(|_| variable < n);
        if let Some(name_of_entry) = naming {
            let spread = self.problem.spreads().map(|spreads| &spreads.states);
            return name_of_entry(spread.map_or(variable, |spread| spread.own()[variable]));
        }
        let (unknowns, index, whole) = match variable {
            _ if variable < n => (&self.problem.states, variable, "state"),
            _ if variable < n + m => (&self.problem.controls, variable - n, "control"),
            _ => {
                let own = self
                    .parameters
                    .groups
                    .iter()
                    .find(|(_, own)| own.contains(&(variable - n - m)));
                return own.map_or(String::new(), |(name, own)| {
                    entry_of(name, variable - n - m - own.start, own.len())
                });
            }
        };
        unknowns
            .get(index)
            .map_or(format!("entry {index} of the {whole}"), |own| format!("`{}`", own.name))
    }

    /// The name of an output of the terms, at a slot or at the end.
    pub fn name_of_output(&self, output: usize, is_end: bool) -> String {
        match output.checked_sub(self.layout.n) {
            None => format!("the slope of {}", self.name_of(output)),
            Some(0) => "the cost".into(),
            Some(after_cost) => {
                let node = if is_end { self.layout.end() } else { 0 };
                let (owner, row) = self.constraints.row_of(node, after_cost - 1);
                self.name_of_row(owner, row)
            }
        }
    }

    /// The error for a row that lies beyond a bound by an `excess`, which is negative below the lower.
    pub fn infeasible(&self, place: (usize, usize), excess: &T, q: &[T]) -> Error {
        let (constraint, time) = self.violated(place, excess, q);
        Error::Infeasible { constraint, violation: show_rounded(&excess.clone().abs()), time }
    }

    /// The constraint of such a row, and its time.
    pub fn violated(&self, (node, row): (usize, usize), excess: &T, q: &[T]) -> (String, String) {
        let side = if *excess > T::zero() { Bound::Upper } else { Bound::Lower };
        let bound = show(self.constraints.limits.at(side, node, row));
        let sign = match side {
            _ if self.constraints.limits.is_fixed(node, row) => '=',
            Bound::Lower => '≥',
            Bound::Upper => '≤',
        };
        let group = self.constraints.group_of(node, row);
        let constraint = match group {
            Some(Group { name: Some(_), .. }) => {
                format!("{} {sign} {bound}", self.name_of_row(node, row))
            }
            Some(Group { kind: Kind::Target, rows, .. }) => {
                format!("the terminal target {bound} of output {}", row - rows.start)
            }
            _ => {
                format!("the {} bound on {}", ["lower", "upper"][side as usize], self.name_of(row))
            }
        };
        let is_at_start = group.is_some_and(|group| group.kind == Kind::Function(Reach::Start));
        let mut stated = self.problem.constraints.iter().zip(&self.constraints.groups);
        let own = stated.find(|(_, own)| own.nodes.contains(&node) && own.rows.contains(&row));
        let phase = own.and_then(|(own, _)| own.phase).filter(|_| node == self.layout.end());
        let time = match phase {
            Some(phase) => show(&self.terms.clock.time(&self.time.grid.joints()[phase].time, q)),
            None if is_at_start => show(&self.terms.clock.start),
            None => self.show_time(node, q),
        };
        (constraint, time)
    }

    pub fn show_time(&self, node: usize, q: &[T]) -> String {
        show(&self.terms.clock.time(self.time.time(node), q))
    }

    pub fn name_of_row(&self, node: usize, row: usize) -> String {
        match self.constraints.group_of(node, row) {
            Some(Group { name: Some(name), rows, .. }) => {
                entry_of(name, row - rows.start, rows.len())
            }
            _ => "a constraint".into(),
        }
    }

    /// Names the first value, or else the first derivative, that is no finite number.
    pub fn require_finite(
        &self,
        values: &Evaluation<T>,
        expansion: Option<&Expansion<T>>,
        q: &[T],
    ) -> Result<()> {
        let Layout { n, stages, .. } = self.layout;
        let bad = |values: &[T]| values.iter().position(|value| !value.is_finite());
        let bad_entry = |entries: &crate::Entries<T>| {
            entries.iter().find(|entry| !entry.2.is_finite()).map(|(i, j, _)| (i, j))
        };
        let slope = |node: usize, state: usize| match node < self.layout.end() {
            true => format!("the slope of {}", self.name_of(state)),
            false => format!("the initial value of {}", self.name_of(state)),
        };
        let fault_at = |node: usize| {
            let cost = values.costs.get(node / stages).unwrap_or(&values.terminal_cost);
            let of_slope = bad(&values.defects.at(node)[..n]).map(|state| slope(node, state));
            let of_row = || bad(values.rows.at(node)).map(|row| self.name_of_row(node, row));
            let of_cost = || (!cost.is_finite()).then(|| "the cost".to_string());
            if let Some(name) = of_slope.or_else(of_cost).or_else(of_row) {
                return Some(name);
            }
            let expansion = expansion?;
            let of_slope =
                bad_entry(expansion.jacobian(node)).map(|(state, by)| (slope(node, state), by));
            let of_cost = || bad(expansion.gradient(node)).map(|by| ("the cost".into(), by));
            let of_row = || {
                let (function, by) = bad_entry(expansion.functions(node))?;
                let (owner, row) = self.constraints.row_of(node, function);
                Some((self.name_of_row(owner, row), by))
            };
            let (name, by) = of_slope.or_else(of_cost).or_else(of_row)?;
            Some(format!("the derivative of {name} by {}", self.name_of(by)))
        };
        match self.layout.nodes().find_map(|node| Some((node, fault_at(node)?))) {
            None => Ok(()),
            Some((node, name)) => Err(Error::unsupported(format!(
                "{name} is not finite at t = {}. Give a guess or bounds that keep the model inside \
                 its domain",
                self.show_time(node, q)
            ))),
        }
    }
}

fn entry_of(name: &str, index: usize, count: usize) -> String {
    if count == 1 { name.into() } else { format!("entry {index} of {name}") }
}
