//! A model in which further unknowns stand for the corners of its expressions.
//!
//! Each is kept at or beyond its corner by two constraints, which the interior point method takes exactly.

use rkopt_core::{Expression, Real};

use super::{Constraint, Expressions, OdeProblem, Reach, Unknown};

const NAME: &str = "abs, min or max";

/// How many of the last controls and parameters are such unknowns. Their constraints come last too.
#[derive(Clone, Copy)]
pub(crate) struct Lifted {
    pub controls: usize,
    pub parameters: usize,
    /// Whether nothing is known to press some of them onto their corners.
    pub is_relaxed: bool,
}

impl<T: Real> OdeProblem<'_, T> {
    /// Lifts the corners that the costs and the one-sided constraints rise with. If it `relaxes`, it also lifts
    /// those that a control has in the slopes and the running cost. `None` if that leaves nothing to do.
    pub(crate) fn lifted(&self, relaxes: bool) -> Option<(Self, Lifted)> {
        let mut model = self.expressions.clone()?;
        let first_control = model.slopes.len() + model.parameters;
        let at_end = self.margins(&mut model, true);
        model.parameters += insert(&mut model, at_end.clone(), first_control);

        let mut along = self.margins(&mut model, false);
        let (certain, time) = (along.len(), time_of(&model));
        for expression in
            model.slopes.iter_mut().chain([&mut model.running_cost]).filter(|_| relaxes)
        {
            expression.relax(time - model.controls..time, time + 1, &mut along);
        }
        let lifted = Lifted {
            controls: along.len(),
            parameters: at_end.len(),
            is_relaxed: along.len() > certain,
        };
        if relaxes != lifted.is_relaxed || lifted.controls + lifted.parameters == 0 {
            return None;
        }
        model.controls += insert(&mut model, along, time);

        let margins =
            [(Constraint::end(NAME), lifted.parameters), (Constraint::path(NAME), lifted.controls)];
        let margins = margins.map(|(margin, count)| vec![margin.lower(T::zero()); 2 * count]);
        let mut problem = Self::from_expressions(model);
        problem.mass.clone_from(&self.mass);
        problem.states.clone_from(&self.states);
        problem.controls =
            [self.controls.clone(), vec![Unknown::named(NAME); lifted.controls]].concat();
        problem.parameters.clone_from(&self.parameters);
        problem.constraints = [self.constraints.clone(), margins.concat()].concat();
        problem.end_time = self.end_time;
        Some((
            (0..lifted.parameters)
                .fold(problem, |problem, _| problem.parameter(Unknown::named(NAME))),
            lifted,
        ))
    }

    /// Lifts the expressions of the end, or those along the path. The new variables follow the time.
    fn margins(&self, model: &mut Expressions<T>, is_end: bool) -> Vec<[Expression<T>; 2]> {
        let places = [time_of(model), time_of(model) + 1];
        let mut margins = Vec::new();
        let cost = if is_end { &mut model.terminal_cost } else { &mut model.running_cost };
        cost.lift(true, places, &mut margins);
        for (function, constraint) in model.constraints.iter_mut().zip(&self.constraints) {
            let [has_lower, has_upper] =
                constraint.bounds.each_ref().map(|bound| bound.as_ref().is_some_and(T::is_finite));
            if has_lower != has_upper
                && constraint.reach != Reach::Start
                && constraint.reach.is_at_end() == is_end
            {
                function.lift(has_upper, places, &mut margins);
            }
        }
        margins
    }
}

fn time_of<T>(model: &Expressions<T>) -> usize {
    model.slopes.len() + model.parameters + model.controls
}

/// Adds the margins as constraints, moves their variables to a place, and returns their number.
fn insert<T: Real>(
    model: &mut Expressions<T>,
    margins: Vec<[Expression<T>; 2]>,
    place: usize,
) -> usize {
    let (count, time) = (margins.len(), time_of(model));
    model.constraints.extend(margins.into_iter().flatten());
    let costs = [&mut model.running_cost, &mut model.terminal_cost];
    for expression in model.slopes.iter_mut().chain(costs).chain(&mut model.constraints) {
        expression.renumber(|index| match index {
            _ if index < place => index,
            _ if index <= time => index + count,
            _ => index - (time + 1) + place,
        });
    }
    count
}
