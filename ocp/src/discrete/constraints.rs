//! All constraints but the bounds on decisions. Each bounds one *row* at one node:
//!
//! ```text
//! at a slot    states │ path functions
//! at the end   states │ exact outputs │ integrals │ start and end functions
//! ```
//!
//! The states are rows only if some of them have bounds.

use std::ops::Range;

use rkopt_core::vector::{larger, relative, zeros};
use rkopt_core::{Real, Result};

use super::{Layout, Limits, Model, Series, Timeline};
use crate::Problem;
use crate::problem::{Misfit, Reach, unbounded};

/// The rows that a user has stated together, and that have one unit.
pub(crate) struct Group {
    pub kind: Kind,
    /// What messages call it, unless it is the whole state or the terminal target.
    pub name: Option<String>,
    pub nodes: Range<usize>,
    pub rows: Range<usize>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Kind {
    States,
    Target,
    Function(Reach),
}

pub(crate) struct Constraints<T> {
    layout: Layout,
    pub states: usize,
    pub paths: usize,
    pub outputs: usize,
    pub integrals: usize,
    ends: usize,
    pub limits: Limits<T>,
    /// First come the problem's own constraints, in their order.
    pub groups: Vec<Group>,
}

impl<T: Real> Constraints<T> {
    pub fn new(
        problem: &Problem<T>,
        layout: Layout,
        time: &Timeline<T>,
        terminal: Option<&Misfit<T>>,
    ) -> Result<Self> {
        let has_states = problem.is_described() || problem.state_bounds.iter().any(Option::is_some);
        let states = if has_states { layout.n } else { 0 };
        let target =
            terminal.filter(|_| problem.is_terminal_exact).map(|misfit| misfit.target.at(0));
        let outputs = target.map_or(0, <[T]>::len);
        let paths = problem.rows_where(|reach| reach == Reach::Path);
        let integrals = problem.rows_where(|reach| reach == Reach::Integral);
        let (along, at_end) = (0..layout.end(), layout.end()..layout.end() + 1);

        let last = |state: usize| problem.states.get(state).and_then(|own| own.last.clone());
        let of_states =
            (0..states).map(|state| Limits::pair([last(state), last(state)], "a last value"));
        let mut last_bounds = of_states.collect::<Result<Vec<_>>>()?;
        last_bounds
            .extend(target.into_iter().flatten().map(|value| [value.clone(), value.clone()]));
        let [mut path_bounds, mut end_bounds] = [Vec::new(), Vec::new()];
        let mut groups = Vec::new();
        for (constraint, first) in problem.constraints.iter().zip(problem.first_functions()) {
            let (bounds, nodes, first) = match constraint.reach {
                Reach::Path => (&mut path_bounds, &along, first),
                Reach::Integral => (&mut last_bounds, &at_end, outputs + first - paths),
                Reach::Start | Reach::End => {
                    (&mut end_bounds, &at_end, outputs + integrals + first)
                }
            };
            let is_integral = constraint.reach == Reach::Integral && !constraint.is_closing;
            let prefix = if is_integral { "the integral of " } else { "" };
            let name = format!("{prefix}`{}`", constraint.name);
            bounds.resize(
                bounds.len() + constraint.count,
                Limits::pair(constraint.bounds.clone(), &name)?,
            );
            let rows = states + first..states + first + constraint.count;
            groups.push(Group {
                kind: Kind::Function(constraint.reach),
                name: Some(name),
                nodes: nodes.clone(),
                rows,
            });
        }
        if target.is_some() {
            groups.push(Group {
                kind: Kind::Target,
                name: None,
                nodes: at_end.clone(),
                rows: states..states + outputs,
            });
        }
        for (state, unknown) in problem.states.iter().enumerate() {
            groups.extend([&along, &at_end].map(|nodes| Group {
                kind: Kind::States,
                name: Some(format!("`{}`", unknown.name)),
                nodes: nodes.clone(),
                rows: state..state + 1,
            }));
        }
        if has_states && !problem.is_described() {
            groups.push(Group { kind: Kind::States, name: None, nodes: along, rows: 0..states });
        }
        let ends = end_bounds.len();
        last_bounds.append(&mut end_bounds);
        let limits = Limits::new(&problem.state_bounds, layout.n, &time.times, &problem.states)?;
        let limits = limits.followed_by(states, &path_bounds).ending_with(last_bounds);
        let mut all = Self { layout, states, paths, outputs, integrals, ends, limits, groups };
        all.confine(problem, time);
        Ok(all)
    }

    /// Frees the rows outside their phase, and all within an instant.
    fn confine(&mut self, problem: &Problem<T>, time: &Timeline<T>) {
        let width = self.width();
        for (index, group) in self.groups.iter().enumerate().filter(|(_, own)| own.nodes.start == 0)
        {
            let phase = problem.constraints.get(index).and_then(|own| own.phase);
            let is_free = |k: usize| {
                time.grid.is_instant(k) || phase.is_some_and(|own| own != time.grid.phase_of(k))
            };
            for slot in
                (0..self.layout.steps).filter(|&k| is_free(k)).flat_map(|k| self.layout.slots_of(k))
            {
                group
                    .rows
                    .clone()
                    .for_each(|row| self.limits.set([slot, row], width, [0, 1].map(unbounded)));
            }
        }
    }

    pub fn is_empty(&self) -> bool {
        self.groups.is_empty()
    }

    /// The number of rows at a slot.
    pub fn width(&self) -> usize {
        self.states + self.paths
    }

    /// The rows at the end that are integrals.
    pub fn integral_rows(&self) -> Range<usize> {
        self.states + self.outputs..self.states + self.outputs + self.integrals
    }

    /// A zero for each row at each node.
    pub fn zeros(&self) -> Series<T> {
        Series::at_stages(self.layout, self.width())
            .with_tail(&zeros(self.integral_rows().end + self.ends))
    }

    /// A zero for each row of any slot, and as the tail for each of the end. See [`site`](Self::site).
    pub fn for_each_row(&self) -> Series<T> {
        Series::zeros(1, self.width()).with_tail(&zeros(self.integral_rows().end + self.ends))
    }

    #[inline]
    pub fn site(&self, node: usize) -> usize {
        usize::from(node == self.layout.end())
    }

    /// The node and the row that a function of a node counts for. An integrand counts for the end.
    #[inline]
    pub fn row_of(&self, node: usize, function: usize) -> (usize, usize) {
        let end = self.layout.end();
        match function.checked_sub(self.paths) {
            _ if node == end => (end, self.integral_rows().end + function),
            Some(integral) => (end, self.integral_rows().start + integral),
            None => (node, self.states + function),
        }
    }

    pub fn group_of(&self, node: usize, row: usize) -> Option<&Group> {
        self.groups.iter().find(|group| group.nodes.contains(&node) && group.rows.contains(&row))
    }
}

impl Group {
    pub fn places(&self) -> impl Iterator<Item = (usize, usize)> + use<> {
        let rows = self.rows.clone();
        self.nodes.clone().flat_map(move |node| rows.clone().map(move |row| (node, row)))
    }

    /// The largest of a number of each node and row, on all parts.
    pub fn largest<T: Real>(&self, model: &Model<T>, number: impl Fn(usize, usize) -> T) -> T {
        model
            .parts
            .largest(self.places().map(|(node, row)| number(node, row)).fold(T::zero(), larger))
    }

    /// The largest of its rows' sizes, which are listed [for each row](Constraints::for_each_row).
    pub fn size<T: Real>(&self, model: &Model<T>, sizes: &Series<T>) -> T {
        model.parts.max_norm(&sizes.at(model.constraints.site(self.nodes.start))[self.rows.clone()])
    }
}

impl<T: Real> Model<'_, T> {
    /// Adds the rows that are linear in the state at a node.
    #[inline]
    pub fn add_linear_rows(&self, node: usize, y: &[T], rows: &mut Series<T>) {
        let (states, rest) = rows.at_mut(node).split_at_mut(self.constraints.states);
        rkopt_core::vector::add(states, y);
        if let Some(misfit) = self.exact_target().filter(|_| node == self.layout.end()) {
            let mut outputs = zeros(misfit.dim());
            misfit.observe(y, &mut outputs);
            rkopt_core::vector::add(rest, &outputs);
        }
    }

    /// Adds to the row that a function of a node counts for.
    #[inline]
    pub fn add_to_row(&self, node: usize, function: usize, value: T, rows: &mut Series<T>) {
        let (owner, row) = self.constraints.row_of(node, function);
        rows.at_mut(owner)[row] +=
            if owner == node { value } else { value * self.time.weight(node) };
    }

    /// The row of this part that lies furthest beyond a bound for its size: its place, its excess, and
    /// that as a share of both.
    pub fn worst_row(&self, rows: &Series<T>, sizes: &Series<T>) -> Option<((usize, usize), T, T)> {
        let of_group = |group: &Group| {
            let size = group.size(self, sizes);
            let (place, excess) = self.worst_of(group, rows)?;
            let share = relative(excess.clone().abs(), excess.clone().abs() + size);
            Some((place, excess, share))
        };
        self.constraints
            .groups
            .iter()
            .filter_map(of_group)
            .reduce(|worst, next| if next.2 > worst.2 { next } else { worst })
    }

    /// The same within one group, by the excess alone.
    pub fn worst_of(&self, group: &Group, rows: &Series<T>) -> Option<((usize, usize), T)> {
        let excess = |(node, row)| {
            ((node, row), self.constraints.limits.excess(node, row, &rows.at(node)[row]))
        };
        let violated = group.places().map(excess).filter(|(_, excess)| !excess.is_zero());
        violated.reduce(
            |worst, next| if next.1.clone().abs() > worst.1.clone().abs() { next } else { worst },
        )
    }

    pub fn exact_target(&self) -> Option<&Misfit<'_, T>> {
        self.terminal.as_ref().filter(|_| self.problem.is_terminal_exact)
    }
}
