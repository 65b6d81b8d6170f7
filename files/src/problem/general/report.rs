//! What the results need to know of a file's names.

use std::borrow::Cow;
use std::ops::Range;
use std::rc::Rc;

use rkopt::internal::Expression;
use rkopt::internal::expression::Dependence;
use rkopt::internal::vector::{scale, subtract, zeros};
use rkopt::lowering::{Layer, Readout, Variable};
use rkopt::{Real, Result, Solution};

use super::holds::rounding;
use super::lowering::{Lowering, Moment};
use super::named::Named;
use super::scope::{Kind, Scope, Symbol};
use crate::problem::document::{Item, optional};
use crate::problem::field::infinite;
use crate::problem::lexicon::END_TIME;
use crate::problem::phases;
use crate::problem::sections::Sections;
use crate::problem::time::Time;

/// A target or a bound at the end is drawn over this fraction of the horizon.
const DRAWN: i64 = 10;

/// A constraint as the results list it.
pub struct Listed<T> {
    pub text: String,
    pub is_along_path: bool,
    /// The solver's number for it. A soft one has none.
    pub number: Option<usize>,
    /// Its function and its bounds.
    pub drawn: Option<(Expression<T>, Moment, [Option<T>; 2])>,
}

/// Of the time and the end time. Where it is no number, nothing is drawn.
pub type Guide<T> = Rc<dyn Fn(&T, &T) -> T>;

/// A name with its entries in the state, the control or the parameters of a solution.
pub struct Column<T> {
    pub name: String,
    pub kind: Kind,
    pub entries: Range<usize>,
    /// Those of a field.
    pub nodes: Option<Vec<usize>>,
    pub bounds: [Option<Guide<T>>; 2],
    /// The targets and the bounds that the cost and the constraints give it.
    pub guides: Vec<Guide<T>>,
    /// Whether the solution has the multiplier of its bounds.
    pub has_multiplier: bool,
}

/// The state of a solution has the unknowns of the fields, the named states, the outputs and the driven nodes.
pub struct Report<T> {
    pub columns: Vec<Column<T>>,
    pub constraints: Vec<Listed<T>>,
    pub measurements: Vec<rkopt::Measurement<T>>,
    restatement: Option<Restatement<T>>,
    /// Whether the solver has other controls than the file.
    pub has_other_controls: bool,
    pub has_free_start: bool,
    pub phases: Vec<String>,
    /// The number of its states.
    pub states: usize,
}

struct Restatement<T> {
    readout: Readout<T>,
    /// The numbers of states and controls that the file has.
    sizes: [usize; 2],
    /// The named states, and the mass of each.
    singles: (Range<usize>, T),
    /// The number of outputs and driven nodes.
    added: usize,
    negative: Option<usize>,
    /// Each control with a rate, and its value in terms of the readout.
    carried: Vec<(usize, Expression<T>)>,
    /// What takes a grid point into the next step.
    nudge: T,
}

impl<T: Real> Report<T> {
    pub fn new(
        sections: &Sections,
        lowering: &Lowering<T>,
        named: &mut Named<T>,
        layers: &[Rc<Layer<T>>],
        (time, mass): (&Time<T>, T),
    ) -> Result<Self> {
        let Lowering { scope, layout, body, .. } = lowering;
        let states = layout.unknowns + sections.states.len();
        let mut keys = sections.unknowns().map(|(.., keys)| keys);
        let mut columns = Vec::new();
        for (index, (name, spot)) in scope.names.iter().zip(&layout.spots).enumerate() {
            let has_curve = !name.is_field && name.kind != Kind::Parameter;
            let bounds = keys
                .next()
                .filter(|_| has_curve)
                .map_or([&None, &None], |keys| [&keys.lower, &keys.upper]);
            // Such a bound knows only the times of the given grid.
            let bounds = bounds.map(|own| {
                if time.is_free() && phases::dependence(own, &time.phases)[1] { &None } else { own }
            });
            let first = if name.kind == Kind::Output { states } else { 0 };
            columns.push(Column {
                name: name.text.clone(),
                kind: name.kind,
                entries: first + spot.entries.start..first + spot.entries.end,
                nodes: spot.field.as_ref().map(|field| field.nodes.clone()),
                bounds: [
                    optional(bounds[0], bound)?.flatten(),
                    optional(bounds[1], bound)?.flatten(),
                ],
                guides: guides(scope, named, scope.number_of(Symbol::Named(index))),
                has_multiplier: spot.carrier.is_none()
                    && (name.kind == Kind::Control || body.nodes == 0),
            });
        }

        let inner = (0..layout.outputs).chain(layout.driven..layout.driven + body.driven().len());
        let mut wanted: Vec<Variable> = inner.map(Variable::Inner).collect();
        let added = wanted.len();
        let mut carried = Vec::new();
        for (name, spot) in
            layout.spots.iter().enumerate().filter(|(_, spot)| spot.carrier.is_some())
        {
            let mut value = lowering.lowered(&scope.of(Symbol::Named(name)), Moment::Path);
            let (first, variables) = (wanted.len(), value.variables());
            wanted.extend(
                scope
                    .symbols(&value)
                    .into_iter()
                    .filter_map(|own| if let Symbol::Solver(own) = own { Some(own) } else { None }),
            );
            value.renumber(|variable| first + variables.partition_point(|known| *known < variable));
            carried.push((spot.entries.start, value));
        }
        let has_other_controls = !carried.is_empty() || layout.negative.is_some();
        let is_restated =
            has_other_controls || added > 0 || layout.numbering.states > states || body.nodes > 0;
        let restatement = is_restated.then(|| Restatement {
            readout: Readout::new(layout.numbering, layers, wanted),
            sizes: [states, layout.negative.unwrap_or(layout.numbering.controls)],
            singles: (layout.unknowns..states, mass),
            added,
            negative: layout.negative,
            nudge: if lowering.holds.is_empty() { T::zero() } else { rounding(time) * T::int(2) },
            carried,
        });
        Ok(Self {
            columns,
            constraints: std::mem::take(&mut named.listed),
            measurements: Vec::new(),
            restatement,
            has_other_controls,
            phases: scope.phases.clone(),
            has_free_start: !layout.free_states.is_empty(),
            states: layout.numbering.states,
        })
    }

    /// The names of one kind that are single numbers.
    pub fn singles(&self, kind: Kind) -> impl Iterator<Item = &Column<T>> {
        self.columns.iter().filter(move |column| column.kind == kind && column.nodes.is_none())
    }

    pub fn fields(&self) -> impl Iterator<Item = (&Column<T>, &[usize])> {
        self.columns.iter().filter_map(|column| Some((column, column.nodes.as_deref()?)))
    }

    /// A solution in the file's own terms.
    pub fn restated<'s>(&self, solution: Cow<'s, Solution<T>>) -> Cow<'s, Solution<T>> {
        let Some(own) = self.restatement.as_ref().filter(|_| !solution.is_restated()) else {
            return solution;
        };
        let nudge =
            (solution.times()[solution.steps()].clone() - &solution.times()[0]) * &own.nudge;
        let variables = |(time, phase): (&T, usize), has_next: bool, z: [&[T]; 3]| {
            own.variables((&if has_next { nudge.clone() + time } else { time.clone() }, phase), z)
        };
        let mut solution =
            solution.into_owned().restated(&variables, &|adjoint| own.adjoint(adjoint));
        solution.gains_mut().iter_mut().for_each(|rows| own.gain(rows));
        Cow::Owned(solution)
    }

    pub fn has_rates(&self) -> bool {
        self.restatement.as_ref().is_some_and(|own| !own.carried.is_empty())
    }
}

impl<T: Real> Restatement<T> {
    fn variables(&self, time: (&T, usize), [y, u, q]: [&[T]; 3]) -> [Vec<T>; 2] {
        let values = self.readout.at(time, [y, u, q]);
        let mut control = u[..self.sizes[1]].to_vec();
        self.negative.iter().for_each(|&first| subtract(&mut control, &u[first..]));
        self.carried.iter().for_each(|(entry, value)| control[*entry] = value.evaluate(&values));
        [[&y[..self.sizes[0]], &values[..self.added]].concat(), control]
    }

    fn gain(&self, rows: &mut Vec<Vec<T>>) {
        let negative = rows.split_off(self.sizes[1]);
        rows.iter_mut().zip(&negative).for_each(|(row, negative)| subtract(row, negative));
        for row in rows {
            row.truncate(self.sizes[0]);
            row.extend(zeros::<T>(self.added));
        }
    }

    fn adjoint(&self, mut adjoint: Vec<T>) -> Vec<T> {
        scale(&mut adjoint[self.singles.0.clone()], &self.singles.1);
        [&adjoint[..self.sizes[0]], &zeros(self.added)].concat()
    }
}

fn bound<T: Real>(item: &Item) -> Result<Option<Guide<T>>> {
    let formula = infinite::<T>(item)
        .is_none()
        .then(|| item.expression::<T>(&["t", END_TIME]))
        .transpose()?;
    Ok(formula.map(|formula| {
        Rc::new(move |time: &T, end: &T| formula.evaluate(&[time.clone(), end.clone()])) as Guide<T>
    }))
}

/// The values of a variable at which the constraints that have it alone reach their bounds, and such squares vanish.
fn guides<T: Real>(scope: &Scope<T>, named: &Named<T>, subject: usize) -> Vec<Guide<T>> {
    let times = [Symbol::Time, Symbol::FreeEnd].map(|symbol| scope.number_of(symbol));
    let kinds = |variable: usize| match variable {
        _ if variable == subject => Dependence::Affine,
        _ if times.contains(&variable) => Dependence::Steady,
        _ => Dependence::Nonlinear,
    };
    let mut levels = Vec::new();
    for (function, moment, bounds) in named.listed.iter().flat_map(|listed| &listed.drawn) {
        levels.extend(
            bounds.iter().flatten().map(|bound| (function.clone(), *moment, bound.clone())),
        );
    }
    for (cost, moment) in [(&named.running_cost, Moment::Path), (&named.terminal_cost, Moment::End)]
    {
        let roots =
            cost.terms(&kinds).into_iter().filter_map(|term| term.factored(&kinds).1.root());
        levels.extend(
            roots
                .filter(|root| {
                    root.variables() != [subject] || !root.evaluate_with(&|_| T::zero()).is_zero()
                })
                .map(|root| (root, moment, T::zero())),
        );
    }
    levels.retain(|(function, moment, _)| {
        *moment != Moment::Start && function.dependence(&kinds) == Dependence::Affine
    });
    let guide = |(function, moment, level): (Expression<T>, Moment, T)| -> Guide<T> {
        let start = scope.start.clone();
        Rc::new(move |time, end| {
            let is_early = moment == Moment::End
                && (end.clone() - time) * T::int(DRAWN) > end.clone() - &start;
            let now = if moment == Moment::End { end } else { time };
            let [at_zero, at_one] = [T::zero(), T::one()].map(|own| {
                function.evaluate_with(&|variable| {
                    if variable == subject {
                        &own
                    } else if variable == times[0] {
                        now
                    } else {
                        end
                    }
                    .clone()
                })
            });
            if is_early {
                T::zero() / T::zero()
            } else {
                (level.clone() - &at_zero) / (at_one - at_zero)
            }
        })
    };
    levels.into_iter().map(guide).collect()
}
