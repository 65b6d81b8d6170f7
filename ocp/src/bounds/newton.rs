//! Minimises a quadratic over the bounds by a semismooth Newton method.
//!
//! With the gradient r and any ν > 0, the minimiser is the root of `F(w) = w − Proj(w − r(w) / ν)`.
//! A Newton step holds the entries that the projection holds, and minimises over the others. Where
//! the Hessian is `ν + K` with `K ≥ 0`, `K F` is the gradient of the convex dual problem, so a line
//! search on it makes the method converge from anywhere.

use rkopt_core::krylov::{Outcome, Stop, System, conjugate_gradients};
use rkopt_core::vector::{add, add_scaled, difference, relative, scale, zeros};
use rkopt_core::{Real, Result};

use super::Bound;
use super::space::{ControlSpace, Sides};

/// The second derivative of a cost, in the inner product of its [`ControlSpace`].
pub(crate) trait Hessian<T> {
    /// `out ← H v`, to a relative `accuracy` at least.
    fn product(&mut self, v: &[T], out: &mut [T], accuracy: &T) -> Result<()>;

    /// Sets `out ≈ H⁻¹ residual` and returns true, if there is a preconditioner.
    fn precondition(&mut self, _residual: &[T], _out: &mut [T]) -> Result<bool> {
        Ok(false)
    }

    /// Hears of each Newton step of a bounded problem, and its relative residual.
    fn report(&mut self, _iteration: usize, _residual: &T) -> Result<()> {
        Ok(())
    }
}

/// `q(w) = ⟨gradient, w − centre⟩ + ½ ⟨w − centre, (H + damping)(w − centre)⟩`
pub(crate) struct Quadratic<'a, 'm, 'p, T: Real> {
    pub space: &'a ControlSpace<'m, 'p, T>,
    pub hessian: &'a mut dyn Hessian<T>,
    pub damping: T,
    /// The ν of `H = ν + K`.
    pub convexity: T,
    /// Counts the products with H.
    pub products: &'a mut usize,
}

/// A point with its gradient and its projection.
struct Iterate<T> {
    w: Vec<T>,
    gradient: Vec<T>,
    /// `F(w)`
    defect: Vec<T>,
    size: T,
    sides: Vec<Option<Bound>>,
}

impl<T: Real> Quadratic<'_, '_, '_, T> {
    /// `ν |F(u)|` for a gradient, which without bounds is the gradient's norm.
    pub fn stationarity(&self, u: &[T], gradient: &[T]) -> Result<T> {
        Ok(self.iterate(u.to_vec(), gradient.to_vec(), &T::epsilon())?.size * self.nu())
    }

    /// Returns a point within the bounds. `stop` applies to `ν |F|` relative to `reference`. If the
    /// Hessian proves indefinite, the point is as far as the method got.
    pub fn minimise(
        &mut self,
        centre: &[T],
        gradient: &[T],
        reference: &T,
        stop: &Stop<T>,
    ) -> Result<(Vec<T>, Outcome<T>)> {
        let goal = stop.tolerance.clone() * reference;
        if self.space.limits.is_none() {
            let (mut step, outcome) = self.solve_on_face(&[], gradient, &goal)?;
            scale(&mut step, &-T::one());
            add(&mut step, centre);
            return Ok((step, outcome));
        }
        let mut outcome = Outcome { iterations: 0, residual: T::one(), indefinite: false };
        let mut at = self.iterate(centre.to_vec(), gradient.to_vec(), &stop.tolerance)?;
        let (first, mut settled) = (at.size.clone(), false);
        loop {
            outcome.residual = relative(at.size.clone() * self.nu(), reference.clone());
            if outcome.iterations > 0 {
                self.hessian.report(outcome.iterations, &outcome.residual)?;
            }
            // An unsettled point is off its bounds by up to |F|, and H magnifies moving it there.
            let done = stop.is_met(&outcome)
                && (settled || at.size <= self.space.norm(&at.w) * &stop.tolerance);
            if done
                || outcome.indefinite
                || outcome.iterations >= stop.max_iterations
                || !outcome.residual.is_finite()
            {
                self.space.clip(&mut at.w, &at.sides);
                return Ok((at.w, outcome));
            }
            let forcing = (at.size.clone() / &first).sqrt().min(T::ratio(1, 4));
            let aim = (forcing * &at.size * self.nu()).max(goal.clone() / T::int(2));
            let (step, bend, indefinite) = self.newton_step(&at, &aim)?;
            let (next, full) = self.search(&at, &step, &bend, &(aim / self.nu()))?;
            settled = full && (next.sides == at.sides || next.size.clone() * T::int(2) > at.size);
            (at, outcome.indefinite) = (next, indefinite);
            outcome.iterations += 1;
        }
    }

    fn nu(&self) -> T {
        self.convexity.clone() + &self.damping
    }

    fn product(&mut self, v: &[T], out: &mut [T], accuracy: &T) -> Result<()> {
        *self.products += 1;
        self.hessian.product(v, out, accuracy)?;
        add_scaled(out, &self.damping, v);
        Ok(())
    }

    fn iterate(&self, w: Vec<T>, gradient: Vec<T>, accuracy: &T) -> Result<Iterate<T>> {
        let (mut target, mut nearest, mut sides) = (w.clone(), zeros(w.len()), vec![None; w.len()]);
        add_scaled(&mut target, &-self.nu().recip(), &gradient);
        self.space.project(
            &target,
            &mut nearest,
            &mut sides,
            &accuracy.clone().max(T::epsilon()),
        )?;
        let defect = difference(&w, &nearest);
        Ok(Iterate { size: self.space.norm(&defect), w, gradient, defect, sides })
    }

    /// The step `δ = −F − z` with z free and `r + H δ` orthogonal to the free controls; then `H δ`.
    fn newton_step(&mut self, at: &Iterate<T>, aim: &T) -> Result<(Vec<T>, Vec<T>, bool)> {
        let accuracy = relative(aim.clone(), self.space.norm(&at.gradient)) / T::int(1024);
        let mut bend = zeros(at.w.len());
        self.product(&at.defect, &mut bend, &accuracy)?;
        // On the free controls, r is ν F.
        scale(&mut bend, &-T::one());
        add_scaled(&mut bend, &self.nu(), &at.defect);
        let (mut step, outcome) = self.solve_on_face(&at.sides, &bend, aim)?;
        add(&mut step, &at.defect);
        scale(&mut step, &-T::one());
        self.product(&step, &mut bend, &accuracy)?;
        Ok((step, bend, outcome.indefinite))
    }

    /// Solves `H z = rhs` among the free controls, to an absolute residual of `aim`.
    fn solve_on_face(&mut self, sides: &Sides, rhs: &[T], aim: &T) -> Result<(Vec<T>, Outcome<T>)> {
        let (space, mut rhs, mut z) = (self.space, rhs.to_vec(), zeros(rhs.len()));
        let accuracy =
            (relative(aim.clone(), space.norm(&rhs)).min(T::one()) / T::int(64)).max(T::epsilon());
        space.restrict(&mut rhs, sides, &accuracy)?;
        let tolerance = relative(aim.clone(), space.norm(&rhs)).max(T::epsilon());
        let stop = Stop { tolerance, max_iterations: 10 * T::PRECISION as usize };
        let outcome = conjugate_gradients(
            &mut Face { quadratic: self, sides, accuracy },
            &rhs,
            &mut z,
            &stop,
            true,
        )?;
        Ok((z, outcome))
    }

    /// Looks along the step for where the dual's slope `⟨K δ, F⟩` has nearly vanished. The slope
    /// rises, and unlike the dual's value it does not drown in rounding near the solution.
    fn search(
        &self,
        at: &Iterate<T>,
        step: &[T],
        bend: &[T],
        aim: &T,
    ) -> Result<(Iterate<T>, bool)> {
        const TRIALS: usize = 12;
        let mut k_step = bend.to_vec();
        add_scaled(&mut k_step, &-self.nu(), step);
        let accuracy = relative(aim.clone(), self.space.norm(&at.gradient) / self.nu())
            .min(T::one())
            / T::int(64);
        let moved = |t: &T| {
            let (mut w, mut gradient) = (at.w.clone(), at.gradient.clone());
            add_scaled(&mut w, t, step);
            add_scaled(&mut gradient, t, bend);
            self.iterate(w, gradient, &accuracy)
        };
        let slope = |at: &Iterate<T>| self.space.dot(&k_step, &at.defect);
        let (first, mut next) = (slope(at), moved(&T::one())?);
        let (mut low, mut high) = ((T::zero(), first.clone()), (T::one(), slope(&next)));
        let flat = -first.clone() / T::int(3);
        if first >= T::zero() || high.1 <= flat || next.size.clone() * T::int(4) <= at.size {
            return Ok((next, true));
        }
        for _ in 0..TRIALS {
            let share =
                (low.1.clone() / (low.1.clone() - &high.1)).clamp(T::ratio(1, 8), T::ratio(7, 8));
            let t = (high.0.clone() - &low.0) * share + &low.0;
            next = moved(&t)?;
            match slope(&next) {
                slope if slope.clone().abs() <= flat => break,
                slope if slope < T::zero() => low = (t, slope),
                slope => high = (t, slope),
            }
        }
        Ok((next, false))
    }
}

/// The Hessian among the controls that vanish at the held entries.
struct Face<'q, 'a, 'm, 'p, T: Real> {
    quadratic: &'q mut Quadratic<'a, 'm, 'p, T>,
    sides: &'q Sides,
    accuracy: T,
}

impl<T: Real> System<T> for Face<'_, '_, '_, '_, T> {
    fn apply(&mut self, x: &[T], out: &mut [T]) -> Result<()> {
        self.quadratic.product(x, out, &self.accuracy)?;
        self.quadratic.space.restrict(out, self.sides, &self.accuracy)
    }

    fn dot(&mut self, x: &[T], y: &[T]) -> T {
        self.quadratic.space.dot(x, y)
    }

    /// The preconditioners invert the whole Hessian, which says little about a part of it.
    fn precondition(&mut self, residual: &[T], out: &mut [T]) -> Result<bool> {
        Ok(self.sides.is_empty() && self.quadratic.hessian.precondition(residual, out)?)
    }
}
