//! The named states, controls and parameters of a file, with its cost.

use rkopt::internal::{Expression, require};
use rkopt::lowering::{Variable, unbounded};
use rkopt::sprs::CsMat;
use rkopt::{Constraint, Real, Result, Signal, Unknown};

use super::constraints::{Condition, bounded};
use super::lowering::{Lowering, Moment};
use super::outputs::{Output, lacking_control};
use super::report::Listed;
use super::scope::{Kind, Place, Symbol};
use crate::problem::coefficient::{bound_at, guess_at};
use crate::problem::document::{Item, optional};
use crate::problem::field::{infinite, limit};
use crate::problem::given::Given;
use crate::problem::lexicon::END_TIME;
use crate::problem::phases;
use crate::problem::sections::{Sections, UnknownKeys, is_periodic, levels};
use crate::problem::time::Time;

/// A state of the solver that belongs to no field.
pub struct State<T> {
    pub name: String,
    pub unknown: Unknown<'static, T>,
    pub slope: Expression<T>,
    /// Its initial value, or the guess of that.
    pub first: T,
    pub is_algebraic: bool,
}

pub struct Named<'a, T: Real> {
    pub lowering: &'a Lowering<'a, T>,
    outputs: &'a [Output<T>],
    time: &'a Time<T>,
    pub states: Vec<State<T>>,
    /// A field has the matrix of its norm.
    pub controls: Vec<(Unknown<'static, T>, Option<CsMat<T>>)>,
    pub parameters: Vec<(Unknown<'static, T>, Option<CsMat<T>>)>,
    pub conditions: Vec<Condition<T>>,
    /// Those that the results list.
    pub listed: Vec<Listed<T>>,
    pub running_cost: Expression<T>,
    pub terminal_cost: Expression<T>,
    /// What the end of a phase adds to a state of a soft constraint, after that phase and that state.
    pub readings: Vec<(usize, usize, Expression<T>)>,
}

impl<'a, T: Real> Named<'a, T> {
    pub fn read(
        sections: &Sections,
        lowering: &'a Lowering<T>,
        outputs: &'a [Output<T>],
        time: &'a Time<T>,
    ) -> Result<Self> {
        let nothing = || Expression::number(T::zero());
        let mut all = Self {
            lowering,
            outputs,
            time,
            states: Vec::new(),
            controls: Vec::new(),
            parameters: Vec::new(),
            conditions: Vec::new(),
            listed: Vec::new(),
            readings: Vec::new(),
            running_cost: nothing(),
            terminal_cost: nothing(),
        };
        all.running_cost = optional(&sections.cost.running, |item| all.number(item, Place::Path))?
            .unwrap_or_else(nothing);
        all.terminal_cost = optional(&sections.cost.terminal, |item| all.number(item, Place::End))?
            .unwrap_or_else(nothing);
        let mut integrals = Vec::new();
        for (section, keys) in &sections.constraints {
            all.add_constraint(section, keys, &mut integrals)?;
        }
        for (name, (_, section, keys)) in sections.unknowns().enumerate() {
            match lowering.scope.names[name].kind {
                Kind::State => {
                    let slope = all.number(section.require("slope", &keys.slope)?, Place::Path)?;
                    all.add_state(name, lowering.layout.spots[name].entries.start, keys, slope)?;
                }
                Kind::Parameter => all.add_parameter(name, keys, sections)?,
                _ => all.add_control(name, keys)?,
            }
        }
        all.states.append(&mut integrals);
        Ok(all)
    }

    /// An expression that has one value at a time.
    pub fn number(&self, item: &Item, place: Place) -> Result<Expression<T>> {
        let expression = self.lowering.scope.read(item, place, &[])?;
        // In a simulation a rate carries nothing, and the last control stands in.
        let control = lacking_control(self.lowering, &expression, self.outputs)
            .filter(|_| place != Place::Path);
        match control {
            Some(control) => {
                Err(item
                    .error(format!("the control `{control}` has no value at the start or the end")))
            }
            None => Ok(expression),
        }
    }

    /// A named state, or the one that carries a control with a rate.
    fn add_state(
        &mut self,
        name: usize,
        state: usize,
        keys: &UnknownKeys,
        slope: Expression<T>,
    ) -> Result<()> {
        let Lowering { scope, body, starts, .. } = self.lowering;
        let text = &scope.names[name].text;
        let is_beside_fields = body.nodes > 0;
        let [first, last] =
            [Moment::Start, Moment::End].map(|moment| self.lowering.state(state, moment));
        let mut unknown = self.course(text, keys, &last, is_beside_fields)?;
        let given = starts
            .iter()
            .find(|(own, _)| *own == state)
            .map(|(_, value)| scope.frozen(value, &[], 0).evaluate(&[]));
        let is_algebraic = keys.is_algebraic;
        let given = given.or_else(|| is_algebraic.then(|| scope.names[name].typical.clone()));
        unknown = given
            .iter()
            .cloned()
            .fold(if is_algebraic { unknown.algebraic() } else { unknown }, Unknown::initial);
        match optional(&keys.last, Item::number)? {
            Some(value) if is_beside_fields => {
                self.require(Constraint::end(text).equals(value), last.clone(), Moment::End)
            }
            value => unknown = value.into_iter().fold(unknown, Unknown::last),
        }
        if is_periodic(&keys.initial) {
            self.require(
                Constraint::end(format!("{text} - initial({text})")).equals(T::zero()),
                last - first.clone(),
                Moment::End,
            );
        }
        let at_start =
            [self.start_bound(&keys.lower, T::gt)?, self.start_bound(&keys.upper, T::lt)?];
        if given.is_none() && at_start.iter().any(Option::is_some) {
            self.require(bounded(Constraint::start(text), at_start), first, Moment::Start);
        }
        let first = given.unwrap_or_else(|| scope.names[name].typical.clone());
        self.states.push(State { name: text.clone(), unknown, slope, first, is_algebraic });
        Ok(())
    }

    /// A bound that is tighter at the start than just after it, where the stages are.
    fn start_bound(
        &self,
        item: &Option<Item>,
        is_tighter: fn(&T, &T) -> bool,
    ) -> Result<Option<T>> {
        let Some(item) = item.as_ref().filter(|item| infinite::<T>(item).is_none()) else {
            return Ok(None);
        };
        let bound = self.in_time(item)?;
        let moment = (self.time.end().clone() - self.time.start()) * T::epsilon().sqrt();
        let [first, second, third] =
            [0, 1, 2].map(|count| bound(&(moment.clone() * T::int(count) + self.time.start())));
        let jumps = !second.is_finite()
            || (first.clone() - &second).abs() * T::epsilon().sqrt().sqrt()
                > (third - &second).abs();
        Ok((jumps && first.is_finite() && is_tighter(&first, &second)).then_some(first))
    }

    fn in_time(&self, item: &Item) -> Result<impl Fn(&T) -> T + use<T>> {
        let (formula, end) = (item.expression::<T>(&["t", END_TIME])?, self.time.end().clone());
        Ok(move |time: &T| formula.evaluate(&[time.clone(), end.clone()]))
    }

    fn add_control(&mut self, name: usize, keys: &UnknownKeys) -> Result<()> {
        let Lowering { scope, layout, body, .. } = self.lowering;
        let (text, spot) = (&scope.names[name].text, &layout.spots[name]);
        let mut unknown = match (&spot.field, spot.carrier, &keys.rate) {
            (Some(field), ..) => {
                let domain = body.domain();
                let bound = |side: usize| {
                    optional([&keys.lower, &keys.upper][side], |item| {
                        bound_at(item, domain, &field.nodes, side)
                    })
                };
                let guess = optional(&keys.guess, |item| guess_at(item, domain, &field.nodes))?;
                Unknown::named(text).with_signals([bound(0)?, bound(1)?], guess)
            }
            (_, Some(carrier), Some(rate)) => {
                self.add_state(
                    name,
                    carrier,
                    keys,
                    self.lowering.of(Variable::Control(spot.entries.start)),
                )?;
                let rate: T = rate.number_that(require::positive, "the rate")?;
                Unknown::named(format!("the rate of {text}")).lower(-rate.clone()).upper(rate)
            }
            _ => self.course(text, keys, &scope.of(Symbol::Named(name)), false)?,
        };
        unknown = optional(&keys.values, levels)?.into_iter().fold(unknown, Unknown::values);
        unknown = optional(&keys.hold, Item::number)?.into_iter().fold(unknown, Unknown::hold);
        self.controls.push((unknown, spot.field.as_ref().map(|field| field.norm.clone())));
        Ok(())
    }

    fn add_parameter(
        &mut self,
        name: usize,
        keys: &UnknownKeys,
        sections: &Sections,
    ) -> Result<()> {
        let Lowering { scope, layout, body, .. } = self.lowering;
        let text = &scope.names[name].text;
        let Some(field) = &layout.spots[name].field else {
            let unknown =
                constant(text, [optional(&keys.lower, limit)?, optional(&keys.upper, limit)?]);
            self.parameters.push((
                optional(&keys.guess, Item::number)?.into_iter().fold(unknown, Unknown::guess),
                None,
            ));
            return Ok(());
        };
        let domain = body.domain();
        let is_it =
            |initial: &Option<Item>| initial.as_ref().is_some_and(|item| item.source() == *text);
        let starts = sections.species.iter().position(|(_, keys)| is_it(&keys.initial));
        let given =
            starts.map_or(Vec::new(), |species| body.dirichlet_values(species, &scope.start));
        // An initial value has no choice at the Dirichlet nodes.
        let at_nodes = |stated: Option<Signal<T>>, default: T| -> Signal<'static, T> {
            let stated = stated.map_or(vec![default], |stated| stated.at(&scope.start));
            let pairs = field.nodes.iter().zip(stated.iter().cycle());
            pairs
                .map(|(&node, own)| {
                    given.get(node).cloned().flatten().unwrap_or_else(|| own.clone())
                })
                .collect::<Vec<T>>()
                .into()
        };
        let bound = |side: usize| {
            let stated = optional([&keys.lower, &keys.upper][side], |item| {
                bound_at(item, domain, &field.nodes, side)
            });
            stated.map(|stated| Some(at_nodes(stated, unbounded(side))))
        };
        let guess = at_nodes(
            optional(&keys.guess, |item| guess_at(item, domain, &field.nodes))?,
            T::zero(),
        );
        let unknown = Unknown::named(text).with_signals([bound(0)?, bound(1)?], Some(guess));
        self.parameters.push((unknown, Some(field.norm.clone())));
        Ok(())
    }

    /// The guess and the bounds of a state or a control. Bounds are path constraints if they move with a free
    /// end time, and for a state beside fields, which has a unit of its own.
    fn course(
        &mut self,
        name: &str,
        keys: &UnknownKeys,
        subject: &Expression<T>,
        is_beside_fields: bool,
    ) -> Result<Unknown<'static, T>> {
        let mut unknown = Unknown::named(name);
        if let Some(function @ Given::Function(_)) = keys.guess.as_ref().and_then(Item::given) {
            unknown = unknown.guess_at(function.number_in_time()?);
        } else if let Some(item) = &keys.guess {
            unknown = unknown.guess_at(self.in_time(item)?);
        }
        let mut fixed = [None, None];
        for (side, item) in [&keys.lower, &keys.upper].into_iter().enumerate() {
            let Some(item) = item else { continue };
            if infinite::<T>(item).is_some()
                || item.expression::<T>(&["t", END_TIME])?.variables().is_empty()
            {
                fixed[side] = Some(limit(item)?);
            } else if is_beside_fields
                || self.time.is_free()
                    && phases::dependence(&Some(item.clone()), &self.time.phases)[0]
            {
                let text = format!("{name} - ({})", item.source());
                let margin = subject.clone() - self.lowering.scope.read(item, Place::Path, &[])?;
                let zero = [0, 1].map(|own| (own == side).then(T::zero));
                self.listed.push(Listed {
                    text: text.clone(),
                    is_along_path: true,
                    number: Some(self.conditions.len()),
                    drawn: None,
                });
                self.require(bounded(Constraint::path(text), zero), margin, Moment::Path);
            } else {
                unknown = if side == 0 {
                    unknown.lower_at(self.in_time(item)?)
                } else {
                    unknown.upper_at(self.in_time(item)?)
                };
            }
        }
        if is_beside_fields && fixed.iter().flatten().any(T::is_finite) {
            self.require(bounded(Constraint::path(name), fixed), subject.clone(), Moment::Path);
            return Ok(unknown);
        }
        Ok(with_bounds(unknown, fixed))
    }
}

pub fn constant<T: Real>(name: &str, bounds: [Option<T>; 2]) -> Unknown<'static, T> {
    with_bounds(Unknown::named(name), bounds)
}

fn with_bounds<T: Real>(
    unknown: Unknown<'static, T>,
    [lower, upper]: [Option<T>; 2],
) -> Unknown<'static, T> {
    upper.into_iter().fold(lower.into_iter().fold(unknown, Unknown::lower), Unknown::upper)
}
