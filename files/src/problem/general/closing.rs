//! What a file states for the end of each phase: its jump, and the constraints there.

use std::rc::Rc;

use rkopt::internal::{Expression, sparse};
use rkopt::lowering::Layer;
use rkopt::sprs::CsMat;
use rkopt::{Expressions, Phase, Real, Result};

use super::intake::NO_SLOPE;
use super::lowering::{Lowering, Moment};
use super::named::{Named, constant};
use super::outputs::{Output, lacking_control};
use super::scope::{Kind, Place, Symbol};
use super::{Stated, numbered};
use crate::problem::document::{Item, optional};

/// What a jump of a field needs to know.
pub struct Fields<'a, T: Real> {
    pub outputs: &'a [Output<T>],
    /// Those of the end.
    pub layers: &'a [Rc<Layer<T>>],
    /// M of the fields, and its entry for a named state.
    pub mass: (Option<&'a CsMat<T>>, T),
}

impl<T: Real> Stated<'_, T> {
    pub fn phases(
        &self,
        lowering: &Lowering<T>,
        named: &Named<T>,
        fields: &Fields<T>,
    ) -> Result<Vec<Phase<'static, T>>> {
        let phase = |(number, own): (usize, &crate::problem::phases::Phase<T>)| {
            let phase = match own.length.bounds.clone() {
                Some(bounds) => Phase::free(constant(&own.name, bounds)),
                None => Phase::fixed(&own.name, own.length.value.clone()),
            };
            Ok(phase.closing_with(self.closing(number, lowering, named, fields)?))
        };
        self.time.phases.iter().enumerate().map(phase).collect()
    }

    fn closing(
        &self,
        phase: usize,
        lowering: &Lowering<T>,
        named: &Named<T>,
        fields: &Fields<T>,
    ) -> Result<Option<Expressions<T>>> {
        let Lowering { scope, layout, .. } = lowering;
        let mut all = Expressions::none(layout.numbering);
        let is_inner = |layer: &&Rc<Layer<T>>| !layer.adds_to_states(layout.numbering);
        all.layers[0].extend(fields.layers.iter().filter(is_inner).cloned());
        let readings = named.readings.iter().filter(|(own, ..)| *own == phase);
        let mut changes: Vec<_> =
            readings.map(|(_, state, value)| (*state, value.clone())).collect();
        for (text, item) in
            optional(&self.sections.phases[phase].1.jump, Item::entries)?.unwrap_or_default()
        {
            let name = scope.all(Kind::State).find(|&name| scope.names[name].text == text);
            match (name, self.sections.species.iter().position(|(own, _)| *own == text)) {
                (Some(name), _) => {
                    let change = named.number(&item, Place::End)? - scope.of(Symbol::Named(name));
                    changes.push((layout.spots[name].entries.start, change));
                }
                (_, Some(species)) => {
                    all.layers[0].push(jump_of_field(lowering, &item, species, fields)?.into())
                }
                _ => {
                    return Err(item.error(
                        "only a state or a species can jump, and the file has none of this name",
                    ));
                }
            }
        }
        let mass = Expression::number(fields.mass.1.clone());
        let load = |(state, change): (usize, Expression<T>)| {
            (state, mass.clone() * lowering.lowered(&change, Moment::End))
        };
        all.slopes = changes.into_iter().map(load).collect();
        let conditions =
            named.conditions.iter().enumerate().filter(|(_, own)| own.closes == Some(phase));
        all.constraints = conditions
            .map(|(index, own)| (index, lowering.lowered(&own.function, Moment::End)))
            .collect();
        Ok(numbered(lowering, all).pruned())
    }
}

/// The layer that gives each unknown of a species its new value.
fn jump_of_field<T: Real>(
    lowering: &Lowering<T>,
    item: &Item,
    species: usize,
    fields: &Fields<T>,
) -> Result<Layer<T>> {
    let Lowering { scope, layout, body, .. } = lowering;
    let value = scope.read(item, Place::Jump(species), body.level())?;
    if scope.has_slope(&value) {
        return Err(item.error(NO_SLOPE));
    }
    if let Some(control) = lacking_control(lowering, &value, fields.outputs) {
        return Err(item.error(format!("the control `{control}` has no value at a jump")));
    }
    let mass =
        fields.mass.0.ok_or_else(|| item.error("a jump of the field needs the entries of M"))?;
    let free = body.unknowns_of(species).iter().enumerate();
    let (nodes, unknowns): (Vec<_>, Vec<_>) = free.filter(|(_, unknown)| unknown.is_some()).unzip();
    let rows = sparse::product(&sparse::selection(unknowns, mass.rows()), mass);
    let tests = sparse::placed(&rows, (0, 0), (rows.rows(), layout.numbering.width()));
    let outputs = vec![(value - scope.of(Symbol::Species(species)), tests)];
    lowering.layer("the jump", &body.at_nodes(&nodes), Moment::End, outputs, None)
}
