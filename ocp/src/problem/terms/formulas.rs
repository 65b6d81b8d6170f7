//! The formulas that a user writes once, as a term with automatic sparse derivatives.

use std::rc::Rc;

use rkopt_core::vector::zeros;
use rkopt_core::{Error, Real, Result, Traced, memory};

use super::{Derivatives, Nodes, Term, Wanted};
use crate::Problem;
use crate::problem::Reach;

/// What a formula may use. Each is a [`Traced`] number, so the formula needs no derivatives.
#[non_exhaustive]
pub struct Variables<T> {
    /// The time. In a terminal cost or an end constraint it is the end time.
    pub t: Traced<T>,
    /// The state at that time.
    pub y: Vec<Traced<T>>,
    /// The control at that time. At the start and the end its entries are no numbers.
    pub u: Vec<Traced<T>>,
    /// The parameters in the order in which they were stated, with all entries of each field.
    pub q: Vec<Traced<T>>,
    /// The state at the start.
    pub initial: Vec<Traced<T>>,
    /// The number of the [phase](crate::Problem::phase), from 0.
    pub phase: usize,
}

type Rule<'a, T> = dyn Fn(&Variables<T>, &mut [Traced<T>]) + 'a;

#[derive(Clone)]
pub(crate) struct Formula<'a, T> {
    pub role: Role,
    pub rule: Rc<Rule<'a, T>>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Role {
    Slope,
    RunningCost,
    InitialValue,
    TerminalCost,
    Constraint(usize),
    Measured(usize),
}

impl<'a, T: Real> Formula<'a, T> {
    pub fn vector(role: Role, rule: impl Fn(&Variables<T>, &mut [Traced<T>]) + 'a) -> Self {
        Self { role, rule: Rc::new(rule) }
    }

    pub fn scalar(role: Role, rule: impl Fn(&Variables<T>) -> Traced<T> + 'a) -> Self {
        Self::vector(role, move |at, out| out[0] = rule(at))
    }

    fn evaluate(&self, at: &Variables<T>, count: usize) -> Vec<Traced<T>> {
        let mut values = zeros(count);
        (self.rule)(at, &mut values);
        values
    }
}

/// A formula with the time at which it is taken, and its outputs.
struct Placed<'p, T> {
    formula: &'p Formula<'p, T>,
    reach: Reach,
    first: usize,
    count: usize,
}

pub(super) struct Formulas<'p, T> {
    initial: Vec<&'p Formula<'p, T>>,
    others: Vec<Placed<'p, T>>,
    /// Their initial values are the last parameters.
    free_states: &'p [usize],
    has_controls: bool,
}

/// Which of a problem's formulas make a term.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Selection {
    Stated,
    /// Those that are measured, as the path functions.
    Measured,
    /// The jump of a phase, and the constraints at its end.
    Closing(usize),
}

/// Hears of a node, one of its outputs, and what a formula adds to that.
type Visit<'v, T> = &'v mut dyn FnMut(usize, usize, &Traced<T>);

impl<'p, T: Real> Formulas<'p, T> {
    pub fn new(problem: &'p Problem<T>, selection: Selection) -> Self {
        let n = problem.operator.dim();
        let firsts = problem.first_functions();
        let placed = |formula: &'p Formula<T>| {
            let (owner, reach, first, count) = match formula.role {
                Role::InitialValue => return None,
                Role::Measured(index) => (Selection::Measured, Reach::Path, n + 1 + index, 1),
                Role::Slope => (Selection::Stated, Reach::Path, 0, n),
                Role::RunningCost => (Selection::Stated, Reach::Path, n, 1),
                Role::TerminalCost => (Selection::Stated, Reach::End, n, 1),
                Role::Constraint(index) => {
                    let constraint = &problem.constraints[index];
                    let closed = constraint.phase.filter(|_| constraint.is_closing);
                    let owner = closed.map_or(Selection::Stated, Selection::Closing);
                    (owner, constraint.reach, n + 1 + firsts[index], constraint.count)
                }
            };
            (owner == selection).then_some(Placed { formula, reach, first, count })
        };
        let jumps = match selection {
            Selection::Closing(phase) => &problem.phases[phase].jumps[..],
            _ => &[],
        };
        let jumps =
            jumps.iter().map(|formula| Placed { formula, reach: Reach::Path, first: 0, count: n });
        Self {
            initial: problem.formulas.iter().filter(|own| own.role == Role::InitialValue).collect(),
            others: problem.formulas.iter().filter_map(placed).chain(jumps).collect(),
            free_states: &problem.free_states,
            has_controls: !matches!(selection, Selection::Closing(_)),
        }
    }

    /// Without `bends` it takes no derivatives, and otherwise the second ones if that is true.
    #[inline(never)]
    fn run(&self, at: Nodes<T>, bends: Option<bool>, visit: Visit<T>) {
        let own: Vec<_> =
            self.others.iter().filter(|placed| placed.reach.is_at_end() == at.is_end).collect();
        if own.is_empty() && !at.is_end {
            return;
        }
        let traced = |value: T, unknown: usize, slope: T| match bends {
            Some(bends) => Traced::varying(value, unknown, slope, bends),
            None => Traced::constant(value),
        };
        let unknowns = |values: &[T], first: usize| -> Vec<_> {
            let numbered = values.iter().zip(first..);
            numbered.map(|(value, unknown)| traced(value.clone(), unknown, T::one())).collect()
        };
        let start = self.start(at, unknowns(at.parameters, at.shape.first_parameter()));
        let mut now = Variables {
            t: start.t.clone(),
            y: Vec::new(),
            u: start.u.clone(),
            q: start.q.clone(),
            initial: start.initial.clone(),
            phase: 0,
        };
        for i in 0..at.len() {
            let changes = at.paces(i).map(|(unknown, pace)| traced(T::zero(), unknown, pace));
            now.t = changes.fold(Traced::constant(at.time(i)), |time, change| time + change);
            now.phase = at.stint(i).phase;
            now.y = unknowns(at.state(i), 0);
            match at.is_end {
                true => {
                    start.y.iter().enumerate().for_each(|(state, value)| visit(i, state, value))
                }
                false if self.has_controls => now.u = unknowns(at.control(i), at.shape.states),
                false => {}
            }
            for Placed { formula, reach, first, count } in &own {
                let values =
                    formula.evaluate(if *reach == Reach::Start { &start } else { &now }, *count);
                values.iter().zip(*first..).for_each(|(value, output)| visit(i, output, value));
            }
        }
    }

    /// The variables at the first time, as functions of all parameters.
    fn start(&self, at: Nodes<T>, mut q: Vec<Traced<T>>) -> Variables<T> {
        let mut y: Vec<_> = at.initial.iter().cloned().map(Traced::constant).collect();
        let free = q.split_off(q.len() - self.free_states.len());
        for (&state, value) in self.free_states.iter().zip(free) {
            y[state] = value;
        }
        let u = vec![Traced::constant(T::zero() / T::zero()); at.shape.controls];
        let t = Traced::constant(at.clock.start.clone());
        let mut start = Variables { t, initial: y.clone(), y, u, q, phase: 0 };
        for formula in &self.initial {
            let values = formula.evaluate(&start, start.y.len());
            rkopt_core::vector::add(&mut start.initial, &values);
        }
        start.y.clone_from(&start.initial);
        start
    }
}

impl<T: Real> Term<T> for Formulas<'_, T> {
    fn add_values(&self, at: Nodes<T>, outputs: &mut [T]) {
        if at.is_end {
            // The formulas give the whole initial value.
            rkopt_core::vector::clear(&mut outputs[..at.shape.states]);
        }
        self.run(at, None, &mut |i, output, term| {
            outputs[i * at.outputs() + output] += term.value()
        });
    }

    fn add_derivatives(
        &self,
        at: Nodes<T>,
        wanted: Wanted<T>,
        out: &mut Derivatives<T>,
    ) -> Result<()> {
        let mut result = Ok(());
        self.run(at, Some(wanted.weights.is_some()), &mut |i, output, term| {
            for (variable, slope) in term.slopes().filter(|_| wanted.first) {
                out.add(i, output, variable, slope.clone());
            }
            let Some(weights) = wanted.weights.filter(|_| result.is_ok()) else { return };
            result = require_sparse(term, at);
            for (row, column, bend) in term.bends() {
                out.hessians[i].add_both(
                    row,
                    column,
                    bend.clone() * &weights[i * at.outputs() + output],
                );
            }
        });
        result
    }
}

/// A nonlinear function of a long sum has a full Hessian.
fn require_sparse<T: Real>(term: &Traced<T>, at: Nodes<T>) -> Result<()> {
    if term.is_too_dense() {
        return Err(Error::unsupported(
            "a formula has second derivatives by millions of pairs of unknowns. State the square of a \
             long sum as an `Observation`, or make the sum a state",
        ));
    }
    match term.bends().count() {
        count if count <= at.shape.variables() => Ok(()),
        count => {
            memory::require("the Hessian of a formula", memory::scalars::<T>(4 * count * at.len()))
        }
    }
}
