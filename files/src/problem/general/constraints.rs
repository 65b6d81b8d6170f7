//! The constraints of a file. A hard one becomes a condition, and a soft one a part of the cost.

use rkopt::internal::expression::Binary;
use rkopt::internal::{Expression, require};
use rkopt::lowering::Variable;
use rkopt::{Constraint, Real, Result, Unknown};

use super::lowering::Moment;
use super::named::{Named, State};
use super::report::Listed;
use super::scope::{Place, Scope};
use crate::problem::document::{Item, at_most_one, forbid, optional};
use crate::problem::field::limit;
use crate::problem::sections::ConstraintKeys;

/// An expression that is bounded, and when it is taken.
pub struct Condition<T> {
    pub bounds: Constraint<T>,
    pub function: Expression<T>,
    pub moment: Moment,
    /// The phase at whose end it holds.
    pub closes: Option<usize>,
}

impl<T: Real> Named<'_, T> {
    pub(super) fn require(
        &mut self,
        bounds: Constraint<T>,
        function: Expression<T>,
        moment: Moment,
    ) {
        self.conditions.push(Condition { bounds, function, moment, closes: None });
    }

    pub(super) fn add_constraint(
        &mut self,
        section: &Item,
        keys: &ConstraintKeys,
        integrals: &mut Vec<State<T>>,
    ) -> Result<()> {
        let phase = optional(&keys.during, |item| phase_named(self.lowering.scope, item))?;
        at_most_one(&[&keys.path, &keys.start, &keys.end, &keys.integral])?;
        let (item, place, moment, kind): (_, _, _, fn(String) -> _) =
            match (&keys.path, &keys.start, &keys.end, &keys.integral) {
                (Some(item), ..) => (item, Place::Path, Moment::Path, Constraint::path),
                (_, Some(item), ..) => (item, Place::Start, Moment::Start, Constraint::start),
                (.., Some(item), _) => (item, Place::End, Moment::End, Constraint::end),
                (.., Some(item)) => (item, Place::Path, Moment::Path, Constraint::integral),
                _ => {
                    return Err(
                        section.error("one of `path`, `start`, `end` and `integral` is needed")
                    );
                }
            };
        at_most_one(&[&keys.start, &keys.during])?;
        let function = self.number(item, place)?;
        if keys.equals.is_some() {
            forbid(&[&keys.lower, &keys.upper], "it cannot be given together with `equals`")?;
        } else if keys.lower.is_none() && keys.upper.is_none() {
            return Err(section.error("one of `lower`, `upper` and `equals` is needed"));
        }
        let equals = optional(&keys.equals, Item::number::<T>)?;
        let bounds = [
            optional(&keys.lower, limit)?.or(equals.clone()),
            optional(&keys.upper, limit)?.or(equals),
        ];
        let drawn = (keys.integral.is_none() && phase.is_none())
            .then(|| (function.clone(), moment, bounds.clone()));
        let number = keys.soft.is_none().then_some(self.conditions.len());
        self.listed.push(Listed {
            text: item.source(),
            is_along_path: keys.path.is_some(),
            number,
            drawn,
        });
        let Some(price) =
            optional(&keys.soft, |item| item.number_that::<T>(require::positive, "the price"))?
        else {
            let bounds =
                phase.into_iter().fold(bounded(kind(item.source()), bounds), Constraint::during);
            let closes = phase.filter(|_| moment == Moment::End);
            self.conditions.push(Condition { bounds, function, moment, closes });
            return Ok(());
        };

        let mut function = self.lowering.lowered(&function, moment);
        let counts = |function: Expression<T>| match phase {
            Some(phase) => self.lowering.is_during(phase).joined(Binary::Gate, function),
            None => function,
        };
        if keys.has_state() {
            let place = self.lowering.layout.first_integral + integrals.len();
            let value = std::mem::replace(&mut function, self.lowering.of(Variable::State(place)));
            let (name, slope) = match phase.filter(|_| moment == Moment::End) {
                Some(phase) => {
                    self.readings.push((phase, place, value));
                    (item.source(), Expression::number(T::zero()))
                }
                None => (format!("∫ {} dt", item.source()), counts(value)),
            };
            let unknown = Unknown::named(&name).initial(T::zero());
            integrals.push(State { name, unknown, slope, first: T::zero(), is_algebraic: false });
        }
        let excesses = bounds.into_iter().zip([-1, 1]).filter_map(|(bound, sign)| {
            let beyond = function.clone() - Expression::number(bound.filter(T::is_finite)?);
            let beyond = Expression::number(T::int(sign))
                * if keys.path.is_some() { counts(beyond) } else { beyond };
            Some(beyond.joined(Binary::Max, Expression::number(T::zero())))
        });
        let cost =
            if keys.path.is_some() { &mut self.running_cost } else { &mut self.terminal_cost };
        *cost = cost.clone() + Expression::number(price) * excesses.sum();
        Ok(())
    }
}

fn phase_named<T>(scope: &Scope<T>, item: &Item) -> Result<usize> {
    let name = item.string()?;
    let known = scope.phases.iter().position(|known| known == name);
    known.ok_or_else(|| match scope.phases.is_empty() {
        true => item.error("the file has no [[phase]]"),
        false => item.expected(&format!("one of the phases {}", scope.phases.join(", "))),
    })
}

pub fn bounded<T: Real>(
    constraint: Constraint<T>,
    [lower, upper]: [Option<T>; 2],
) -> Constraint<T> {
    upper.into_iter().fold(lower.into_iter().fold(constraint, Constraint::lower), Constraint::upper)
}
