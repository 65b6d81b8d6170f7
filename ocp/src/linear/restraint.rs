//! The local feedback `u = v − R⁻¹ X y` where a penalty holds the state at a bound.
//!
//! A penalty D on some unknowns is a tracking cost, and calls for the gain of the [`local`](super::local)
//! feedback there: the diagonal `X = √(D R / ν)` (Pearson, Stoll and Wathen). The steps run on `A + X`.
//! Only equal X let the stages of a step decouple. Yet each stage needs its own: an unknown with the
//! wrong gain spoils the iteration as much as it would with none.

use std::cell::RefCell;
use std::rc::Rc;

use rkopt_core::sparse::Factors;
use rkopt_core::vector::{clear, larger, subtract, zeros};
use rkopt_core::{Real, Result, Transpose};

use super::{Form, Quadratic};
use crate::discrete::{Layout, Model, Series};
use crate::step::repeats;

pub(super) struct Restraint<T: Real> {
    controls: Rc<Controls<T>>,
    /// X in each step, unless it is 0. Equal ones are one, so that they share their factors.
    dampings: Vec<Option<Rc<[T]>>>,
}

/// Those that act on one unknown each.
struct Controls<T: Real> {
    /// For each unknown that has one: the unknown, its control, and that control's entry of R.
    places: Vec<(usize, usize, T)>,
    norm: RefCell<Factors<T>>,
}

impl<T: Real> Controls<T> {
    fn of(model: &Model<T>) -> Option<Self> {
        let actuator = &model.actuator;
        let norm = actuator.norm_matrix()?;
        let mut controls = vec![None; model.layout.n];
        for control in 0..model.layout.m {
            let unknown =
                if actuator.is_mass() { Some(control) } else { actuator.unknowns()?[control] };
            unknown.into_iter().for_each(|unknown| controls[unknown] = Some(control));
        }
        let place = |(unknown, control): (usize, Option<usize>)| {
            Some((unknown, control?, norm.get(control?, control?)?.clone()))
        };
        Some(Self {
            places: controls.into_iter().enumerate().filter_map(place).collect(),
            norm: Factors::definite("", norm).ok()?.into(),
        })
    }

    /// X at the stages of step k, one after another.
    fn damping(&self, problem: &Quadratic<T>, penalties: &Series<T>, k: usize) -> Vec<T> {
        let layout = problem.model.layout;
        let mut damping = zeros(layout.stages * layout.n);
        for (slot, damping) in layout.slots_of(k).zip(damping.chunks_mut(layout.n)) {
            for (unknown, _, norm) in &self.places {
                damping[*unknown] =
                    (penalties.at(slot)[*unknown].clone() * norm / &problem.nu).sqrt();
            }
        }
        damping
    }
}

impl<T: Real> Restraint<T> {
    /// `None` unless it acts faster than the basis's modes. It shares what it can with an `earlier` one.
    pub fn new(problem: &Quadratic<T>, covered_rate: &T, earlier: Option<&Self>) -> Option<Self> {
        let model = problem.model;
        let has_free_controls = problem.form == Form::Riesz && model.holds.is_empty();
        let penalties =
            problem.stiffness.filter(|_| has_free_controls && model.constraints.states > 0)?;
        let controls = match earlier {
            Some(earlier) => earlier.controls.clone(),
            None => Controls::of(model)?.into(),
        };
        let masses = model.masses();
        let mut dampings: Vec<Option<Rc<[T]>>> = Vec::new();
        for k in 0..model.layout.steps {
            let damping = controls.damping(problem, penalties, k);
            let rates = damping
                .iter()
                .zip(masses.iter().cycle())
                .map(|(damping, mass)| damping.clone() / mass);
            let rate = rates.fold(T::zero(), larger);
            let pays = rate > *covered_rate && model.time.amplification(&rate).is_none();
            let known = dampings.last().into_iter().chain(earlier.map(|own| &own.dampings[k]));
            let equal = known.flatten().find(|known| known[..] == damping).cloned();
            dampings.push(pays.then(|| equal.unwrap_or_else(|| damping.into())));
        }
        dampings.iter().any(Option::is_some).then_some(Self { controls, dampings })
    }

    pub fn damping(&self, k: usize) -> Option<&Rc<[T]>> {
        self.dampings[k].as_ref()
    }

    /// How many steps need factors of their own: those whose stages have the same X, and the others.
    pub fn factorisations(&self, n: usize) -> [usize; 2] {
        let mut counts = [0, 0];
        for alike in self.dampings.chunk_by(PartialEq::eq) {
            match &alike[0] {
                Some(damping) if repeats(damping, n) => counts[0] += 1,
                Some(_) => counts[1] += alike.len(),
                None => {}
            }
        }
        counts
    }

    /// `u ← u − R⁻¹ X y` at the stages of step k.
    pub fn add_feedback(
        &self,
        model: &Model<T>,
        k: usize,
        stages: &[T],
        controls: &mut [T],
    ) -> Result<()> {
        let Some(damping) = self.damping(k) else { return Ok(()) };
        let Layout { n, m, .. } = model.layout;
        let mut change = zeros::<T>(m);
        for ((damping, y), u) in damping.chunks(n).zip(stages.chunks(n)).zip(controls.chunks_mut(m))
        {
            clear(&mut change);
            for &(unknown, control, _) in &self.controls.places {
                change[control].add_product(&damping[unknown], &y[unknown]);
            }
            self.controls.norm.borrow_mut().solve(&mut change, Transpose::No)?;
            subtract(u, &change);
        }
        Ok(())
    }

    /// Adds `X · gradient` to the adjoint's drive at the stages of step k.
    pub fn add_adjoint_feedback(
        &self,
        model: &Model<T>,
        k: usize,
        gradients: &[T],
        drive: &mut [T],
    ) {
        let Some(damping) = self.damping(k) else { return };
        let Layout { n, m, .. } = model.layout;
        for ((damping, gradient), drive) in
            damping.chunks(n).zip(gradients.chunks(m)).zip(drive.chunks_mut(n))
        {
            for &(unknown, control, _) in &self.controls.places {
                drive[unknown].add_product(&damping[unknown], &gradient[control]);
            }
        }
    }
}
