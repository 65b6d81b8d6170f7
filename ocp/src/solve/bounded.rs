//! The linear-quadratic problem with bounds.

use rkopt_core::krylov::Stop;
use rkopt_core::vector::zeros;
use rkopt_core::{Real, Result};

use super::record::Record;
use super::{ROUNDS, require_sweep_memory};
use crate::bounds::newton::{Hessian, Quadratic};
use crate::bounds::space::ControlSpace;
use crate::discrete::model::Model;
use crate::sweep::{Data, Sweeps};
use crate::{Discretisation, Method, Options, Solution};

struct Linear<'s, 'p, 'o, T: Real> {
    model: &'s Model<'p, T>,
    sweeps: &'s mut Sweeps<'p, T>,
    options: &'s mut Options<'o, T>,
    iterations: usize,
}

impl<T: Real> Hessian<T> for Linear<'_, '_, '_, T> {
    fn product(&mut self, v: &[T], out: &mut [T], _: &T) -> Result<()> {
        self.sweeps.gradient(self.model, v, Data::Without, out)
    }

    fn report(&mut self, iteration: usize, residual: &T) -> Result<()> {
        self.options.report(self.iterations + iteration, residual)
    }
}

/// Returns the last iterate, with the reason if it is not the solution.
pub(super) fn solve<T: Real>(
    discrete: &mut Discretisation<T>,
    options: &mut Options<T>,
) -> Result<(Solution<T>, Result<()>)> {
    require_sweep_memory(&discrete.model, options, 14)?;
    let (aim, (model, sweeps)) = (options.newton_stop()?, discrete.sweeps()?);
    let (space, mut products) = (ControlSpace::of_stages(model), 0);
    let (mut u, mut gradient) = (options.first_control(model)?, zeros(model.layout.controls()));
    sweeps.gradient(model, &zeros(u.len()), Data::With, &mut gradient)?;
    space.clip(&mut u, &[]);
    let reference = space.norm(&gradient) + space.norm(&u) * &model.nu;

    let mut hessian = Linear { model, sweeps, options, iterations: 0 };
    let (mut tolerance, mut round) = (aim.tolerance.clone(), 1);
    loop {
        hessian.sweeps.gradient(model, &u, Data::With, &mut gradient)?;
        let stop = Stop {
            tolerance: tolerance.clone(),
            max_iterations: aim.max_iterations - hessian.iterations,
        };
        let (damping, convexity) = (T::zero(), model.nu.clone());
        let mut quadratic = Quadratic {
            space: &space,
            hessian: &mut hessian,
            damping,
            convexity,
            products: &mut products,
        };
        let (found, mut outcome) = quadratic.minimise(&u, &gradient, &reference, &stop)?;
        (u, hessian.iterations) = (found, hessian.iterations + outcome.iterations);
        outcome.iterations = hessian.iterations;

        let record = Record::new(model, model, hessian.options.keep.as_ref());
        let mut solution = record.sweep(hessian.sweeps, &u, None, Method::ActiveSet)?;
        (solution.iterations, solution.inner_iterations) = (hessian.iterations, products);
        let (excess, verdict) = (
            solution.residual().clone() / &aim.tolerance,
            aim.require("the active-set method", &outcome),
        );
        if verdict.is_err() || excess <= T::one() || !excess.is_finite() || round == ROUNDS {
            return Ok((solution, verdict));
        }
        (tolerance, round) =
            ((tolerance / excess / T::int(4)).max(T::epsilon() * T::int(64)), round + 1);
    }
}
