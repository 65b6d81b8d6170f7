//! A problem in which further unknowns stand for the corners of its expressions.
//!
//! Each is kept at or beyond its corner by two constraints, which the interior point method takes exactly.

use rkopt_core::{Expression, Real};

use super::terms::GIVEN_INPUTS;
use super::{Constraint, Expressions, Parameter, Problem, Reach, Unknown, Variable};

const NAME: &str = "abs, min or max";

/// How many of the last controls and parameters are such unknowns. Their constraints come last too.
#[derive(Clone, Copy)]
pub(crate) struct Lifted {
    pub controls: usize,
    pub parameters: usize,
    /// Whether nothing is known to press some of them onto their corners.
    pub is_relaxed: bool,
}

impl<T: Real> Problem<'_, T> {
    /// Lifts the corners that the costs and the one-sided constraints rise with. If it `relaxes`, it also lifts
    /// those that a control has in the slopes and the running cost. `None` if that leaves nothing to do.
    pub(crate) fn lifted(&self, relaxes: bool) -> Option<(Self, Lifted)> {
        let mut model = self.expressions.as_deref()?.clone();
        let at_end = self.margins(&mut model, true);
        let parameters = at_end.len();
        let first = self.parameters.iter().map(Parameter::len).sum();
        let place = model.variables.len() - model.controls;
        insert(
            &mut model,
            at_end,
            self.constraints.len(),
            place,
            (first..).map(Variable::Parameter),
        );

        let mut along = self.margins(&mut model, false);
        let (certain, time) = (along.len(), model.variables.len());
        let slopes = model.slopes.iter_mut().map(|(_, slope)| slope);
        for expression in slopes.chain([&mut model.running_cost]).filter(|_| relaxes) {
            expression.relax(time - model.controls..time, time + GIVEN_INPUTS, &mut along);
        }
        let lifted =
            Lifted { controls: along.len(), parameters, is_relaxed: along.len() > certain };
        if relaxes != lifted.is_relaxed || lifted.controls + lifted.parameters == 0 {
            return None;
        }
        let controls = (model.numbering.controls..).map(Variable::Control);
        insert(&mut model, along, self.constraints.len() + 2 * parameters, time, controls);
        model.controls += lifted.controls;

        let margins =
            [(Constraint::end(NAME), lifted.parameters), (Constraint::path(NAME), lifted.controls)];
        let margins = margins.map(|(margin, count)| vec![margin.lower(T::zero()); 2 * count]);
        let problem = self.clone().with_expressions(Some(model), margins.concat());
        let problem =
            problem.with_controls(vec![(Unknown::named(NAME), None); lifted.controls]).ok()?;
        Some((
            (0..parameters).fold(problem, |problem, _| problem.parameter(Unknown::named(NAME))),
            lifted,
        ))
    }

    /// Lifts the expressions of the end, or those along the path. The new variables follow all inputs.
    fn margins(&self, model: &mut Expressions<T>, is_end: bool) -> Vec<[Expression<T>; 2]> {
        let places = [model.variables.len(), model.variables.len() + GIVEN_INPUTS];
        let mut margins = Vec::new();
        let cost = if is_end { &mut model.terminal_cost } else { &mut model.running_cost };
        cost.lift(true, places, &mut margins);
        for (index, function) in &mut model.constraints {
            let Some(constraint) = self.constraints.get(*index) else { continue };
            let [has_lower, has_upper] =
                constraint.bounds.each_ref().map(|bound| bound.as_ref().is_some_and(T::is_finite));
            if has_lower != has_upper
                && constraint.phase.is_none()
                && constraint.reach != Reach::Start
                && constraint.reach.is_at_end() == is_end
            {
                function.lift(has_upper, places, &mut margins);
            }
        }
        margins
    }
}

/// Adds the margins as the constraints from `first` on, and moves their variables to a place among the inputs.
fn insert<T: Real>(
    model: &mut Expressions<T>,
    margins: Vec<[Expression<T>; 2]>,
    first: usize,
    place: usize,
    variables: impl Iterator<Item = Variable>,
) {
    let (count, time) = (margins.len(), model.variables.len());
    if count == 0 {
        return;
    }
    model.constraints.extend((first..).zip(margins.into_iter().flatten()));
    model.variables.splice(place..place, variables.take(count));
    for expression in model.all_mut() {
        expression.renumber(|index| match index {
            _ if index < place => index,
            _ if index < time + GIVEN_INPUTS => index + count,
            _ => index - (time + GIVEN_INPUTS) + place,
        });
    }
}
