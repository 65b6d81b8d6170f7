//! Where the regions of a file end and its coefficients jump, so that a mesh can follow that.

use rkopt::internal::Expression;
use rkopt::{Mesh, Real, Result};

use super::document::Item;
use super::field::{VARIABLES, on_level};
use super::general::scope::{Place, Scope};
use super::sections::Sections;

/// A condition that cuts the facets of the boundary only within this part of their edges means the whole facets, as
/// `x > 0.999` does.
const MARGIN: i64 = 32;

#[derive(Clone)]
pub struct Levels<T> {
    /// Functions of the coordinates, whose zeros are meant.
    pub functions: Vec<Expression<T>>,
    /// The boundaries that end at some of them.
    pub boundaries: Vec<String>,
}

impl<T: Real> Levels<T> {
    pub fn none() -> Self {
        Self { functions: Vec::new(), boundaries: Vec::new() }
    }

    /// The `groups` are the names of the regions and of the boundaries. What cannot be read is refused later.
    pub fn find(
        sections: &Sections,
        scope: &Scope<T>,
        mesh: &Mesh<T>,
        groups: [&[(String, Item)]; 2],
    ) -> Self {
        let mut levels = Self::none();
        let jumps = |(name, item): &(String, Item)| {
            is_condition(name)
                .then(|| condition(item, name, mesh).ok())
                .flatten()
                .map_or(Vec::new(), |own| own.jumps())
        };
        levels.add(groups[0].iter().flat_map(jumps));
        for group in groups[1] {
            let mut own = jumps(group);
            if own.iter().any(|level| mesh.is_cut_by(level, true, &T::ratio(1, MARGIN))) {
                own.retain(|level| {
                    mesh.is_cut_by(level, true, &T::ratio(1, MARGIN))
                        || !mesh.is_cut_by(level, true, &T::zero())
                });
                levels.add(own);
                levels.boundaries.push(group.0.clone());
            }
        }

        let species = sections.species.iter().map(|(_, keys)| keys);
        let boundaries = sections.boundaries.iter().map(|(_, keys)| keys);
        let coefficients = species
            .clone()
            .flat_map(|keys| [&keys.capacity, &keys.diffusion, &keys.convection, &keys.reaction]);
        let outputs = sections.outputs.iter().flat_map(|(.., keys)| [&keys.mean, &keys.integral]);
        let coefficients =
            coefficients.chain(boundaries.clone().map(|keys| &keys.robin)).chain(outputs);
        let loads = species.map(|keys| &keys.source).chain(boundaries.map(|keys| &keys.flux));
        // The error of a jump within a cell falls so erratically that two meshes cannot tell it.
        let targets = sections.goals().map(|goal| &goal.target).filter(|_| mesh.has_simplices());
        for (item, is_load) in coefficients
            .chain(targets)
            .map(|item| (item, false))
            .chain(loads.map(|item| (item, true)))
        {
            for leaf in item.iter().flat_map(Item::leaves) {
                let Ok(formula) = scope.read(&leaf, Place::Equation(Some(0)), mesh.level()) else {
                    continue;
                };
                // A load that does not depend on the state is integrated wherever it jumps.
                if !is_load || scope.has_species(&formula) {
                    levels.add(formula.jumps().iter().filter_map(|level| scope.of_place(level)));
                }
            }
        }
        // On a line, a sensor gives the adjoint a kink.
        let sensors = sections
            .goals()
            .map(|goal| &goal.points)
            .chain(sections.outputs.iter().map(|(.., keys)| &keys.at));
        let places = sensors.flatten().flat_map(Item::leaves).filter_map(|leaf| leaf.number().ok());
        levels.add(
            places
                .filter(|_| mesh.dim() == 1)
                .map(|place| Expression::variable(0) - Expression::number(place)),
        );
        levels
    }

    fn add(&mut self, functions: impl IntoIterator<Item = Expression<T>>) {
        for function in functions {
            if !function.variables().is_empty() && !self.functions.contains(&function) {
                self.functions.push(function);
            }
        }
    }

    pub fn cut_cells_of(&self, mesh: &Mesh<T>) -> bool {
        self.functions.iter().any(|level| mesh.is_cut_by(level, false, &T::epsilon().cbrt()))
    }
}

pub fn is_condition(name: &str) -> bool {
    name.contains(['<', '>'])
}

/// The function of the coordinates that a name such as `x > 0.5` is.
pub fn condition<T: Real>(item: &Item, name: &str, mesh: &Mesh<T>) -> Result<Expression<T>> {
    let mut condition = on_level(item, item.read(name, &&VARIABLES[..])?, mesh.level());
    if condition.uses(0) {
        return Err(item.error("a part of the mesh cannot depend on t"));
    }
    condition.renumber(|variable| variable - 1);
    Ok(condition)
}
