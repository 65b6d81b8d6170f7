//! Chooses how to take each step, and keeps the factors.

use std::rc::{Rc, Weak};

use rkopt_core::vector::{add, add_scaled, copy, zeros};
use rkopt_core::{Error, Real, Result};

use super::coupled::{Coupled, DENSE_UNKNOWNS};
use super::decoupled::Decoupled;
use super::perturbed::Perturbed;
use super::steady::Steady;
use super::{Pencil, Shifts, Step, StepValues};
use crate::Entries;
use crate::discrete::{Model, Timeline};
use crate::problem::Stretch;

pub(crate) struct Stepper<'p, T: Real> {
    plain: Factors<'p, T>,
    /// For each phase that a free duration stretches.
    stretched: Vec<Option<Factors<'p, T>>>,
    /// For each diagonal that has been added to A, while its owner keeps it.
    damped: Vec<(Weak<[T]>, Factors<'p, T>)>,
}

/// Those of one pencil.
struct Factors<'p, T: Real> {
    decoupled: Decoupled<'p, T>,
    /// Once it exists, it takes all steps that have a G.
    coupled: Option<Coupled<T>>,
    perturbed: Option<Perturbed<T>>,
    steady: Steady<'p, T>,
}

impl<'p, T: Real> Stepper<'p, T> {
    pub fn new(pencil: Pencil<'p, T>, time: &Timeline<T>) -> Result<Self> {
        Ok(Self { plain: Factors::new(pencil, time)?, stretched: Vec::new(), damped: Vec::new() })
    }

    pub fn shifts(&mut self) -> &mut Shifts<'p, T> {
        &mut self.plain.decoupled.shifts
    }

    /// From now on factorises the steps that have a G, as a stiff G calls for.
    pub fn expect_stiff_coupling(&mut self, time: &Timeline<T>) {
        self.plain.expect_stiff_coupling(time);
    }

    fn all(&mut self) -> impl Iterator<Item = &mut Factors<'p, T>> {
        let damped = self.damped.iter_mut().map(|(_, own)| own);
        self.stretched.iter_mut().flatten().chain(damped).chain([&mut self.plain])
    }

    /// Must be called when G changes in step k.
    pub fn forget(&mut self, k: usize) {
        self.all().flat_map(|own| &mut own.coupled).for_each(|coupled| coupled.forget(k));
    }

    /// Keeps nothing of any G, so that what follows does not depend on what came before.
    pub fn reset(&mut self) {
        self.damped.clear();
        for own in self.all() {
            (own.coupled, own.perturbed, own.steady) = (None, None, Steady::new());
        }
    }

    /// From now on G also has the part `(1 − σ) A` of a free duration, which the factors take in.
    pub fn stretch(&mut self, model: &Model<'p, T>, stretch: &Stretch<T>) -> Result<()> {
        self.stretched.resize_with(stretch.of_phases().len(), || None);
        for (own, stretch) in self.stretched.iter_mut().zip(stretch.of_phases()) {
            own.take_if(|own| own.stretch() != Some(stretch));
            if own.is_none() && !stretch.is_one() {
                *own = Some(Factors::new(
                    Pencil::Stretched(model.operator, stretch.clone()),
                    &model.time,
                )?);
            }
        }
        Ok(())
    }

    pub fn take(&mut self, step: Step<T>, values: &mut StepValues<T>) -> Result<()> {
        if step.time.grid.is_instant(step.k) {
            self.take_instant(step, values)?;
            self.add_decay(step, &T::one(), values);
        } else if let Some(Some(own)) = self.stretched.get_mut(step.time.grid.phase_of(step.k)) {
            own.take(step, values)?;
            let lack = own.stretch().map_or_else(T::zero, |stretch| T::one() - stretch);
            self.add_decay(step, &lack, values);
        } else {
            self.plain.take(step, values)?;
        }
        Ok(())
    }

    /// The step whose G also has the part `−damping`, which is a stiff diagonal for each stage.
    pub fn take_damped(
        &mut self,
        step: Step<T>,
        damping: &Rc<[T]>,
        values: &mut StepValues<T>,
    ) -> Result<()> {
        let n = values.value.len();
        let own = self.damped_factors(step.time, damping, n)?;
        if repeats(damping, n) {
            own.take(step, values)?;
            for ((drive, y), damping) in
                values.drive.iter_mut().zip(&values.stages).zip(&damping[..])
            {
                drive.sub_product(damping, y);
            }
            return Ok(());
        }
        let mut jacobians = step.jacobians.to_vec();
        jacobians.resize_with(step.time.stages(), Entries::new);
        for (jacobian, damping) in jacobians.iter_mut().zip(damping.chunks(n)) {
            damping.iter().enumerate().for_each(|(i, entry)| jacobian.add(i, i, -entry.clone()));
        }
        own.take(Step { jacobians: &jacobians, ..step }, values)
    }

    /// They take the damping into A, if all stages have the same.
    fn damped_factors(
        &mut self,
        time: &Timeline<T>,
        damping: &Rc<[T]>,
        n: usize,
    ) -> Result<&mut Factors<'p, T>> {
        self.free_damped();
        let key = Rc::downgrade(damping);
        if let Some(index) = self.damped.iter().position(|(known, _)| known.ptr_eq(&key)) {
            return Ok(&mut self.damped[index].1);
        }
        let pencil = &self.shifts().pencil;
        let own = if repeats(damping, n) {
            Factors::new(pencil.damped(&damping[..n])?, time)?
        } else {
            let mut own = Factors::new(pencil.clone(), time)?;
            own.expect_stiff_coupling(time);
            own
        };
        Ok(&mut self.damped.push_mut((key, own)).1)
    }

    /// Drops the factors whose diagonal is gone.
    pub fn free_damped(&mut self) {
        self.damped.retain(|(known, _)| known.strong_count() > 0);
    }

    /// Adds a multiple of `A y` to the drive, for what the step has lacked of that.
    fn add_decay(&mut self, step: Step<T>, factor: &T, values: &mut StepValues<T>) {
        let n = values.value.len();
        let mut decay = zeros(n);
        for (stage, drive) in values.stages.chunks(n).zip(values.drive.chunks_mut(n)) {
            self.shifts().pencil.stiffness(step.side, stage, &mut decay);
            add_scaled(drive, factor, &decay);
        }
    }

    /// Its stages are the value that it starts from, and it has no A.
    fn take_instant(&mut self, step: Step<T>, values: &mut StepValues<T>) -> Result<()> {
        let StepValues { value, drive, stages } = values;
        let n = value.len();
        stages.chunks_mut(n).for_each(|stage| copy(stage, value));
        if !step.jacobians.is_empty() {
            let mut coupling = zeros(drive.len());
            step.coupling(Some(value), stages, &mut coupling);
            add(drive, &coupling);
        }
        let mut change = zeros::<T>(n);
        step.time.add_to_end(step.k, drive.chunks(n), &mut change);
        if change.iter().any(|entry| !entry.is_zero()) {
            self.shifts().solve_mass(&mut change)?;
        }
        add(value, &change);
        Ok(())
    }
}

impl<'p, T: Real> Factors<'p, T> {
    fn new(pencil: Pencil<'p, T>, time: &Timeline<T>) -> Result<Self> {
        let decoupled = Decoupled::new(pencil, time)?;
        Ok(Self { decoupled, coupled: None, perturbed: None, steady: Steady::new() })
    }

    fn stretch(&self) -> Option<&T> {
        if let Pencil::Stretched(_, stretch) = &self.decoupled.shifts.pencil {
            Some(stretch)
        } else {
            None
        }
    }

    fn expect_stiff_coupling(&mut self, time: &Timeline<T>) {
        self.coupled = Some(Coupled::new(&self.decoupled.shifts.pencil, time));
    }

    fn take(&mut self, step: Step<T>, values: &mut StepValues<T>) -> Result<()> {
        if step.jacobians.is_empty() {
            return self.decoupled.take(step, values);
        }
        // Only parameters make G steady, and a second set of factors needs room.
        if let Pencil::Plain(operator) = self.decoupled.shifts.pencil
            && let Some(pair) =
                operator.matrices().filter(|_| step.has_parameters && step.keeps_factors)
            && step.stored.is_none()
            && values.stages.len() > DENSE_UNKNOWNS
            && self.steady.take(pair, step, values)?
        {
            return Ok(());
        }
        if let Some(coupled) = &mut self.coupled {
            return coupled.take(step, values);
        }
        let is_large = values.stages.len() > DENSE_UNKNOWNS || step.parts.is_distributed();
        let operator = self.decoupled.shifts.pencil.operator();
        // Only an operator's own solver knows its levels.
        let is_opaque = step.is_algebraic && operator.matrices().is_none();
        if (is_large || is_opaque) && step.free_levels().count() == step.levels.len() {
            let perturbed =
                self.perturbed.get_or_insert_with(|| Perturbed::new(operator, step.time));
            match perturbed.take(&mut self.decoupled, step, values) {
                Ok(true) => return Ok(()),
                // An algebraic equation may lie in G alone.
                Err(Error::Singular { .. }) if step.is_algebraic => {}
                Ok(false) => {}
                Err(error) => return Err(error),
            }
        }
        self.expect_stiff_coupling(step.time);
        self.take(step, values)
    }
}

/// Whether all stages have the same n values.
pub(crate) fn repeats<T: Real>(stages: &[T], n: usize) -> bool {
    stages[n..] == stages[..stages.len() - n]
}
