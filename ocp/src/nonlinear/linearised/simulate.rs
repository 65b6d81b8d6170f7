//! The nonlinear state sweep: a damped Newton method for the stages of each step.

use rkopt_core::require::{show, show_rounded};
use rkopt_core::vector::{add, add_scaled, clear, copy, max_norm, subtract, zeros};
use rkopt_core::{Error, Real, Result, Transpose};

use super::super::Entries;
use super::super::stages::{Inverse, Place, Wanted};
use super::Linearised;

const MAX_HALVINGS: usize = 12;

/// The vectors of one step.
struct Step<T> {
    /// `B u + source`
    forcing: Vec<T>,
    stages: Vec<T>,
    /// The linear step's stages under `forcing + f(stages)`, less `stages`.
    defect: Vec<T>,
    correction: Vec<T>,
    /// Where that linear step ends.
    next: Vec<T>,
    jacobians: Vec<Entries<T>>,
}

impl<T: Real> Linearised<'_, '_, T> {
    /// Fills the trial path, and returns its cost.
    pub(super) fn simulate(&mut self) -> Result<T> {
        let (model, layout, (n, own)) = (self.model, self.model.layout, self.dynamics.dims());
        let (s, m, stages) = (layout.stages, layout.m, || zeros(layout.stages * n));
        let mut step = Step {
            forcing: stages(),
            stages: stages(),
            defect: stages(),
            correction: stages(),
            next: zeros(n),
            jacobians: vec![Entries::new(); s],
        };
        let (mut cost, mut scale) = (T::zero(), max_norm(&model.initial));
        copy(&mut self.trial.1.points, &model.initial);
        for k in 0..layout.steps {
            for (slot, forcing) in (k * s..).zip(step.forcing.chunks_mut(n)) {
                model.actuator.input(&self.trial.0[slot * m..][..m], forcing);
                model.source.iter().for_each(|source| add(forcing, source.at(slot)));
            }
            let solved = self.solve_stages(k, &mut step)?;
            let time = || show(&model.time.grid.points()[k]);
            let (before, size) =
                (max_norm(&self.trial.1.points[k * n..][..n]), max_norm(&step.next));
            scale = if scale.is_zero() { size.clone() } else { scale };
            // Growth that leaves no digit of the first state is blow-up, and so is a step that
            // fails on the way there.
            let vast = |size: &T, fraction: T| !scale.is_zero() && size.clone() * fraction > scale;
            if solved && !size.is_finite()
                || vast(&before, T::epsilon()) && (!solved || !(size.clone() * &size).is_finite())
            {
                return Err(Error::BlowUp { step: k, time: time(), size: show_rounded(&before) });
            }
            if !solved {
                return Err(Error::StageNotConverged {
                    step: k,
                    time: time(),
                    size: show_rounded(&before),
                });
            }
            copy(&mut self.trial.1.points[(k + 1) * n..], &step.next);
            copy(&mut self.trial.1.stages[k * s * n..], &step.stages);
            for (slot, y) in (k * s..).zip(step.stages.chunks(n)) {
                let u = &self.trial.0[slot * m..][..m];
                cost += self.dynamics.running_cost(&self.times[slot], y, &u[..own])
                    * model.time.weight(slot)
                    + model.running_cost(slot, y, u);
            }
        }
        Ok(cost + self.dynamics.terminal_cost(&step.next) + model.terminal_cost(&step.next))
    }

    /// Returns whether the stages were found to rounding.
    fn solve_stages(&mut self, k: usize, step: &mut Step<T>) -> Result<bool> {
        let (model, (n, own), s) = (self.model, self.dynamics.dims(), self.model.layout.stages);
        let (place, mut inverse) = (Place { step: k, side: Transpose::No }, Inverse::Unknown);
        // The stages start as far from the state as they were at the last linearisation, if any.
        copy(&mut step.stages, &self.state.stages[k * s * n..]);
        for stage in step.stages.chunks_mut(n) {
            subtract(stage, &self.state.points[k * n..]);
            add(stage, &self.trial.1.points[k * n..]);
        }
        let (mut defect, mut fresh) = (self.evaluate(k, step)?, true);
        let a = model.time.tableau.a();
        if (0..s).all(|i| (i..s).all(|j| a[(i, j)].is_zero())) {
            // In an explicit scheme, each substitution settles one more stage.
            for _ in 1..s {
                add(&mut step.stages, &step.defect);
                defect = self.evaluate(k, step)?;
            }
            return Ok(defect.is_finite());
        }
        for _ in 0..T::PRECISION {
            let rounding = max_norm(&step.stages) * T::epsilon() * T::int(4);
            if defect <= rounding || !defect.is_finite() {
                return Ok(defect.is_finite());
            }
            if fresh {
                inverse = Inverse::Unknown;
                for ((slot, y), jacobian) in
                    (k * s..).zip(step.stages.chunks(n)).zip(&mut step.jacobians)
                {
                    let u = &self.trial.0[slot * model.layout.m..][..own];
                    jacobian.refill("Jacobian", (n, n + own), |out| {
                        self.dynamics.jacobian(&self.times[slot], y, u, out)
                    })?;
                }
            }
            copy(&mut step.correction, &step.defect);
            // Newton's method gains no more than the defect's own size, and needs no more than rounding.
            let size = max_norm(&step.stages).max(defect.clone());
            let accuracy =
                (defect.clone() / &size).max(rounding / &defect).min(T::one()) / T::int(64);
            match self.tangent.stages.correct(
                model,
                place,
                &step.jacobians,
                &mut inverse,
                &mut step.correction,
                &accuracy,
            ) {
                Err(Error::Singular { .. } | Error::NotConverged { .. }) => return Ok(false),
                other => other?,
            }

            add(&mut step.stages, &step.correction);
            let (mut reached, mut length) = (self.evaluate(k, step)?, T::one());
            // A tiny correction that gains little has met the rounding of a stiff f.
            let stalled = reached.clone() * T::int(2) > defect;
            if stalled && max_norm(&step.correction) <= size * T::epsilon().cbrt().powi(2) {
                return Ok(true);
            }
            for _ in 0..MAX_HALVINGS {
                if reached < defect {
                    break;
                }
                length /= T::int(2);
                add_scaled(&mut step.stages, &-length.clone(), &step.correction);
                reached = self.evaluate(k, step)?;
            }
            // A Jacobian that has just gained a sixth of all digits serves once more.
            fresh = (reached.clone() / &defect).powi(6) > T::epsilon();
            defect = reached;
        }
        Ok(false)
    }

    /// Sets the step's defect and end for its stages, and returns the defect's size.
    fn evaluate(&mut self, k: usize, step: &mut Step<T>) -> Result<T> {
        let (model, (n, own)) = (self.model, self.dynamics.dims());
        clear(&mut step.defect);
        for ((slot, y), out) in
            (k * model.layout.stages..).zip(step.stages.chunks(n)).zip(step.defect.chunks_mut(n))
        {
            self.dynamics.slope(
                &self.times[slot],
                y,
                &self.trial.0[slot * model.layout.m..][..own],
                out,
            );
        }
        add(&mut step.defect, &step.forcing);
        // The linear solvers are not made for values that are not finite.
        if step.defect.iter().all(T::is_finite) {
            copy(&mut step.next, &self.trial.1.points[k * n..]);
            self.tangent.stages.propagate(
                model,
                Place { step: k, side: Transpose::No },
                &mut step.next,
                &mut step.defect,
                Wanted::Both,
            )?;
            subtract(&mut step.defect, &step.stages);
        }
        Ok(max_norm(&step.defect))
    }
}
