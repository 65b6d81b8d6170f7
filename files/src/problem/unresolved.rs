//! Data that the cells do not resolve: warnings, and the projections that have their integrals.

use rkopt::internal::Expression;
use rkopt::internal::require::show_rounded;
use rkopt::{Assembled, Field, Real, Result, Signal, Survey, Zone};

use super::coefficient::{Domain, is_by_region, scalar};
use super::document::Item;
use super::general::scope::{Place, Symbol};

/// The usual quadrature is plainly wrong if it misses a thin load by the first percentage, or any by the second.
const PERCENTS: [i64; 2] = [1, 5];
/// A first look finds the integral to one part in this many.
const GLANCE: i64 = 1000;

impl<T: Real> Domain<T> {
    /// The rules that a source, a flux or a shape needs, if it `can_have` any. It warns where they were not asked for.
    pub fn rules_of_load(
        &self,
        item: &Item,
        zone: &Zone,
        can_have: bool,
    ) -> Result<Option<Survey<T>>> {
        let formula = self.formula(item)?;
        self.warn_if_moving(item, zone, &formula)?;
        let shape = self.shape(&formula);
        if !(self.integrates && can_have) {
            let Survey { error, fill, .. } =
                item.check(|| self.space.survey(zone, &shape, &T::ratio(1, GLANCE)))?;
            let is_thin = fill * T::int(2) < T::one();
            let percent = error * T::int(100);
            if percent <= T::int(PERCENTS[0]) {
                return Ok(None);
            }
            let is_mended = can_have && (is_thin || percent > T::int(PERCENTS[1]));
            let advice = match is_mended {
                true => {
                    "It is integrated on parts of the cells instead, but only a finer mesh shows its peak"
                }
                false if can_have => "Set `integrate = true` in [space]",
                false => "Refine the mesh, or let it follow the jump",
            };
            item.warn(format!(
                "{}: the cells do not resolve {}, and their quadrature misses its integral by {}%. {advice}",
                item.name(),
                item.source(),
                percent.to_f64().round(),
            ));
            if !is_mended {
                return Ok(None);
            }
        }
        let survey = item.check(|| self.space.survey(zone, &shape, &T::epsilon().cbrt()))?;
        Ok((!survey.is_plain()).then_some(survey))
    }

    /// A load as nodal values that have its integrals, if it needs rules of its own.
    pub fn integrated(&self, item: &Item, zone: &Zone, load: Field<T>) -> Result<Field<T>> {
        let Some(survey) = self.rules_of_load(item, zone, !load.depends_on_state())? else {
            return Ok(load);
        };
        let projection = item.check(|| self.space.projection(zone, &survey))?;
        let first = item.check(|| projection.of(&load, &self.scope.start))?.0;
        Ok(match load.is_steady() {
            true => Field::nodal(first),
            false => Field::nodal_in_time(move |time| {
                projection.of(&load, time).map_or_else(|_| unknown(first.len()), |own| own.0)
            }),
        })
    }

    /// A target or an initial value of some species as its projections, and then the norm of what they leave. It is
    /// `None` for one that is to be interpolated.
    pub fn projected(
        &self,
        item: &Item,
        zone: &Zone,
        pde: &Assembled<T>,
        chosen: &[usize],
        is_target: bool,
    ) -> Result<Option<Signal<'static, T>>> {
        if !item.value.is_str() && !is_by_region(item) {
            return Ok(None);
        }
        let formulas =
            item.leaves().iter().map(|leaf| self.formula(leaf)).collect::<Result<Vec<_>>>();
        let Some(formulas) = formulas.ok().filter(|all| all.iter().all(|own| self.is_data(own)))
        else {
            return Ok(None);
        };
        let shape: Expression<T> = formulas.iter().map(|formula| self.shape(formula)).sum();
        if !self.integrates {
            let fractions = [&T::ratio(1, 3), &T::ratio(1, GLANCE)];
            if item.check(|| self.space.is_narrow(zone, &shape, fractions))? {
                item.warn(format!(
                    "{}: {} is narrower than the cells, and its values at the nodes do not show it. Set `integrate = true` \
                     in [space], or refine the mesh",
                    item.name(),
                    item.source()
                ));
            }
            return Ok(None);
        }
        let survey = item.check(|| self.space.survey(zone, &shape, &T::epsilon().cbrt()))?;
        let has_jumps = is_by_region(item)
            || !shape.jumps().is_empty()
            || survey.fill.clone() * T::int(2) < T::one();
        if !has_jumps && (!is_target || formulas.iter().all(|own| own.variables().is_empty())) {
            return Ok(None);
        }
        let field = scalar(item, &Domain { reading: None, ..self.clone() })?;
        let each = chosen.iter().map(|&species| pde.projection(species, is_target, zone, &survey));
        let projections = item.check(|| each.collect::<Result<Vec<_>>>())?;
        let length = chosen.len() * self.space.dim() + 1;
        Ok(Some(Signal::new(field.is_steady(), move |time| {
            let mut all = Vec::new();
            let mut rest = T::zero();
            for projection in &projections {
                let Ok((mut values, own)) = projection.of(&field, time) else {
                    return unknown(length);
                };
                all.append(&mut values);
                rest = rest.hypot(own);
            }
            all.push(rest);
            all
        })))
    }

    fn formula(&self, item: &Item) -> Result<Expression<T>> {
        self.scope.read(item, Place::Equation(Some(self.own)), self.space.mesh().level())
    }

    fn is_data(&self, formula: &Expression<T>) -> bool {
        self.scope
            .symbols(formula)
            .iter()
            .all(|symbol| matches!(symbol, Symbol::Axis(_) | Symbol::Time))
    }

    fn shape(&self, formula: &Expression<T>) -> Expression<T> {
        let (shape, _) = formula.shape(|variable| self.scope.axis(variable).is_some());
        self.scope.of_place(&shape).expect("a shape has only the place")
    }

    /// No fixed rule serves a load that moves, so a few of its places are checked.
    fn warn_if_moving(&self, item: &Item, zone: &Zone, formula: &Expression<T>) -> Result<()> {
        if !formula.shape(|variable| self.scope.axis(variable).is_some()).1 {
            return Ok(());
        }
        for time in self.times.iter().skip(1).step_by(3) {
            let mut still = formula.clone();
            still.fix(self.scope.number_of(Symbol::Time), time);
            let still = self.shape(&self.scope.of_own_state(&still, &[], self.own));
            let percent =
                item.check(|| self.space.survey(zone, &still, &T::ratio(1, GLANCE)))?.error
                    * T::int(100);
            if percent > T::int(PERCENTS[1]) {
                item.warn(format!(
                    "{}: the cells do not resolve {}, and at t = {} their quadrature misses its integral by {}%. Refine the \
                     mesh along its path",
                    item.name(),
                    item.source(),
                    show_rounded(time),
                    percent.to_f64().round()
                ));
                break;
            }
        }
        Ok(())
    }
}

fn unknown<T: Real>(length: usize) -> Vec<T> {
    vec![T::zero() / T::zero(); length]
}
