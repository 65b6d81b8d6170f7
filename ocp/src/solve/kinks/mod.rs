//! Solves a problem whose expressions have corners or jumps.
//!
//! Newton's method fails where a stage comes to rest on a corner. At a jump it does not see that the time
//! of the crossing moves, and converges to a wrong result. Both are cured by rounding the kinks off, over
//! widths that fall from solve to solve. That of a jump stops at what the grid resolves, and that of a
//! corner once no stage is within it.

mod course;
mod doubts;

use rkopt_core::expression::Kink;
use rkopt_core::require::show_rounded;
use rkopt_core::{Error, Real, Result};

use super::guess::{interpolated, stated};
use super::{Discretisation, Options};
use crate::discrete::Model;
use crate::problem::Owner;
use crate::{Solution, verify};
use course::{Course, courses};

/// A way of taking the kinks gets so many iterations while there are others to try.
pub(super) const TRIAL_ITERATIONS: usize = 200;

impl<T: Real> Discretisation<'_, T> {
    pub(super) fn around_kinks(&mut self, options: &mut Options<T>) -> Result<Solution<T>> {
        if self.model.terms.program.as_ref().is_none_or(|program| program.kinks().next().is_none())
        {
            return self.follow_plan(options);
        }
        let result = self.sharp_or_smoothed(options);
        let mut solution = result?;
        if options.is_round {
            solution.kink_doubts = doubts::of(&self.model, &solution)?;
        }
        Ok(solution)
    }

    pub(super) fn has_sigmoid(&self) -> bool {
        let mut kinks = self.model.terms.program.iter().flat_map(|program| program.kinks());
        kinks.any(|(kink, ..)| kink == Kink::Sigmoid)
    }

    fn sharp_or_smoothed(&mut self, options: &mut Options<T>) -> Result<Solution<T>> {
        let is_final = |result: &Result<Solution<T>>| {
            matches!(result, Ok(_) | Err(Error::Cancelled { .. } | Error::OutOfMemory { .. }))
        };
        let given = self.guess.clone();
        if let Some(near) = given.clone().filter(|_| !self.earlier_widths.is_empty()) {
            let courses = courses(&self.model, &near.into_trajectory(&self.model, false));
            let widths = courses
                .iter()
                .zip(&self.earlier_widths)
                .map(|(course, earlier)| course.first(earlier, options.is_simulation))
                .collect();
            let result = self.narrow(widths, options);
            if is_final(&result) {
                return result;
            }
        }

        let own_limit = options.max_iterations;
        options.max_iterations =
            Some(own_limit.map_or(TRIAL_ITERATIONS, |own| own.min(TRIAL_ITERATIONS)));
        let sharp = self.follow_plan(options);
        options.max_iterations = own_limit;
        if self.model.storage.checkpoints.is_some() {
            return sharp.map(|solution| self.with_doubt_of_jumps(solution));
        }
        let along = match (&sharp, &self.best_iterate) {
            (Err(_), _) if is_final(&sharp) => return sharp,
            (Ok(solution), _) | (_, Some(solution)) => verify::trajectory(&self.model, solution)?,
            _ => stated(&self.model, options)?.into_trajectory(&self.model, false),
        };
        let courses = courses(&self.model, &along);
        let misleads = |course: &Course<T>| {
            course.jumps && (course.kink == Kink::Jump || options.doubts_sigmoids)
        };
        let jump = courses.iter().position(misleads).filter(|_| !options.is_simulation);
        if sharp.is_ok() && jump.is_none() {
            return sharp;
        }

        if options.is_simulation {
            let narrowest = self.narrow(courses.iter().map(Course::narrowest).collect(), options);
            if is_final(&narrowest) {
                return narrowest;
            }
        }
        self.guess.clone_from(&given);
        let first_width = |course: &Course<T>| match sharp.is_ok() && !course.jumps {
            true => course.resolved.clone(),
            false => course.range.clone() / T::int(2),
        };
        let smoothed = self.narrow(courses.iter().map(first_width).collect(), options);
        if is_final(&smoothed) || options.is_simulation {
            return smoothed;
        }
        if let Some(jump) = jump {
            return smoothed.map_err(|failure| Error::NotVerified {
                finding: format!("{} is a jump, and with that smoothed, {failure}", name(&self.model, jump)),
                cure: "Write the jump with tanh, or guess states that cross it where the solution does".into(),
            });
        }
        self.guess = given;
        self.follow_plan(options).map_err(|failure| blame(&self.model, &courses, failure))
    }

    /// With checkpoints there is no trajectory to find the crossings on.
    fn with_doubt_of_jumps(&self, mut solution: Solution<T>) -> Solution<T> {
        let mut kinks = self.model.terms.program.iter().flat_map(|program| program.kinks());
        if let Some(jump) = kinks.position(|(kink, _)| kink == Kink::Jump) {
            let name = name(&self.model, jump);
            solution.add_warning(format!("{name} cannot be smoothed in so little memory, so the optimum misses that its jump moves"));
        }
        solution
    }

    /// Solves with these widths, and then with ever smaller ones.
    fn narrow(&mut self, mut widths: Vec<T>, options: &mut Options<T>) -> Result<Solution<T>> {
        let mut last: Option<(Solution<T>, Vec<Course<T>>)> = None;
        let mut iterations = 0;
        let own_limit = options.max_iterations;
        for _ in 0..T::precision() {
            self.model.terms.smooth(widths.clone());
            let result = self.follow_plan(options);
            self.model.terms.smooth(Vec::new());
            let solution = match (result, &last) {
                (Ok(solution), _) => solution,
                (Err(failure @ Error::Cancelled { .. }), _) | (Err(failure), None) => {
                    options.max_iterations = own_limit;
                    return Err(failure);
                }
                _ => break,
            };
            options.max_iterations = own_limit.or(Some(TRIAL_ITERATIONS));
            iterations += solution.iterations();
            let courses = courses(&self.model, &verify::trajectory(&self.model, &solution)?);
            let next: Vec<T> = courses
                .iter()
                .zip(&widths)
                .map(|(course, width)| course.next(width, options.is_simulation))
                .collect();
            let is_settled = next
                .iter()
                .zip(&widths)
                .all(|(next, width)| next.clone() * T::int(4) > width.clone() * T::int(3));
            self.guess = interpolated(&self.model, &solution, true);
            last = Some((solution, courses));
            widths = next;
            if is_settled {
                break;
            }
        }
        options.max_iterations = own_limit;
        self.guess = None;
        let (mut solution, courses) = last.expect("the first solve has succeeded");
        solution.iterations = iterations;
        let is_felt = |index: &usize| courses[*index].is_felt(&solution.widths[*index]);
        let felt = (0..courses.len()).find(is_felt).filter(|_| !options.is_round);
        if let Some(index) = felt {
            let (name, width) = (name(&self.model, index), show_rounded(&solution.widths[index]));
            solution.add_warning(format!("{name} is smoothed where its argument is within {width} of 0. Shorter steps narrow that"));
        }
        Ok(solution)
    }
}

fn name<T: Real>(model: &Model<T>, index: usize) -> String {
    let found = model.terms.program.as_ref().and_then(|program| program.kinks().nth(index));
    found.map_or(String::new(), |(kink, owner)| {
        let function = match kink {
            Kink::Corner => "`abs`, `min` or `max`",
            Kink::Jump => "the comparison",
            Kink::Sigmoid => "the sigmoid",
        };
        match owner {
            Owner::Output { output, is_end } => {
                format!("{function} in {}", model.name_of_output(output, is_end))
            }
            Owner::Layer(name) => format!("{function} in {name}"),
        }
    })
}

/// Names a corner that the failed iterate has come near to.
fn blame<T: Real>(model: &Model<T>, courses: &[Course<T>], failure: Error) -> Error {
    let near = courses
        .iter()
        .position(|course| course.kink != Kink::Sigmoid && course.distance < course.resolved);
    match (failure, near) {
        (Error::LineSearchFailed { iterations, residual, obstacle: None }, Some(index)) => {
            let reason = format!(
                "the path meets the kink of {}. Round it off, as with sqrt(x^2 + d^2) for abs(x)",
                name(model, index)
            );
            Error::LineSearchFailed {
                iterations,
                residual,
                obstacle: Some(Error::unsupported(reason).into()),
            }
        }
        (failure, _) => failure,
    }
}
