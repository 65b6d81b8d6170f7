//! The matrices, data and varying terms of one equation.

use std::rc::Rc;

use rkopt_core::sprs::CsMat;
use rkopt_core::{Error, Real, Result, require, sparse};

use super::assembled::Datum;
use super::capacity::{Capacity, Reference};
use super::convection::Flow;
use super::heat::{Heat, Latent};
use super::terms::{Element, Role, Term};
use super::varying::Varying;
use super::{Diffusion, Pde, invalid_at};
use crate::field::Pieces;
use crate::mesh::Part;
use crate::mesh::geometry::zero;
use crate::space::{Form, Integrand, isotropic};
use crate::{Field, Lagrange};

/// Those of a boundary or of an interface. `None` stands for all cells.
type Facets<'a> = Option<(Part, &'a [usize])>;

/// What one equation adds to a system.
pub(super) struct Species<T> {
    /// M and A for all nodes.
    pub matrices: [CsMat<T>; 2],
    /// The weight of the norms, if it is not that of M.
    pub plain: Option<Pieces<T>>,
    pub capacity: Pieces<T>,
    pub loads: Vec<Datum<T>>,
    pub dirichlet: Vec<Datum<T>>,
    /// The nodes whose values are left to a control.
    pub controlled: Vec<usize>,
    pub warning: Option<String>,
}

/// Sorts the coefficients of one equation into what is constant and what varies.
pub(super) struct Assembler<'a, T> {
    pub pde: &'a Pde<T>,
    pub species: usize,
    /// The reference value of each species.
    pub states: &'a [T],
    pub varying: &'a mut Varying<T>,
    /// All cells with their quadrature points, once a term needs them.
    pub cells: &'a mut Option<Rc<[Element<T>]>>,
}

impl<T: Real> Assembler<'_, T> {
    pub fn assemble(mut self) -> Result<Species<T>> {
        let pde = self.pde;
        let space = &pde.space;
        let capacity = self.reference(&pde.capacity, Part::Region, "the capacity")?;
        let diffusion = self.diffusion()?;
        let convection = self.convection()?;
        let [mass, mut stiffness] = self.volume_matrices(&capacity, &diffusion, &convection)?;
        self.add_capacity(&capacity)?;
        let mut additions = self.transfers()?;
        let mut warning = None;
        if !convection.is_empty() {
            let flow = Flow {
                space,
                velocities: self.velocities(convection)?,
                diffusion: &|cell, x| tensor(&diffusion, cell, x),
            };
            match pde.is_stabilised {
                true => additions.push(flow.stabilisation(&self.held()?)?),
                false => warning = flow.warning(),
            }
        }
        for addition in additions {
            stiffness = sparse::shifted_sum(&stiffness, &T::one(), &addition);
        }

        let mut loads = Vec::new();
        if let Some(source) = &pde.source {
            loads.extend(self.load(source, None, "the source")?);
        }
        for (boundary, flux) in &pde.fluxes {
            let facets = space.members_of(Part::Boundary, boundary)?;
            loads.extend(self.load(flux, Some((Part::Boundary, &facets)), "the flux")?);
        }
        let prescribed = |(name, field): &(String, Field<T>)| {
            Datum::new(
                space,
                self.species,
                Part::Boundary,
                space.members_of(Part::Boundary, name)?,
                field,
            )
        };
        let dirichlet = pde.dirichlet.iter().map(prescribed).collect::<Result<_>>()?;
        let is_weighted = !pde.has_plain_norms || pde.capacity.is_one();
        let plain =
            (!is_weighted).then(|| space.pieces(&T::one().into(), Part::Region, "")).transpose()?;
        Ok(Species {
            matrices: [mass, stiffness],
            plain,
            capacity,
            loads,
            dirichlet,
            controlled: self.controlled()?,
            warning,
        })
    }

    /// What the capacity has beyond the `constant` one of M.
    fn add_capacity(&mut self, constant: &Pieces<T>) -> Result<()> {
        let Pde { space, capacity, latent, reference_time, .. } = self.pde;
        let reference = Reference {
            species: self.species,
            time: reference_time.clone(),
            states: self.states.to_vec(),
        };
        let pieces = space.pieces_with_state(capacity, Part::Region, "the capacity")?;
        if capacity.depends_on_state() || !latent.is_empty() {
            let latent: Vec<_> =
                latent.iter().map(|own| self.latent(own)).collect::<Result<_>>()?;
            let heat = Heat::new(self.cells()?, &reference, [&pieces, constant], &latent)?;
            self.varying.heats.push(heat);
            self.varying.has_latent_heat |= !latent.is_empty();
        }
        if !capacity.is_steady() {
            self.varying.capacities.push(Capacity::new(
                space,
                reference,
                capacity.is_alone(),
                pieces,
                constant,
            ));
        }
        Ok(())
    }

    fn latent(&self, Latent { heat, range }: &Latent<Field<T>, T>) -> Result<Latent<Pieces<T>, T>> {
        require::positive("the width of the latent heat's range", &(range[1].clone() - &range[0]))?;
        if !heat.is_steady() || !self.pde.capacity.is_alone() {
            return Err(Error::unsupported(
                "latent heat must be steady, and needs a capacity that depends on nothing but the place and its own state",
            ));
        }
        Ok(Latent {
            heat: self.reference(heat, Part::Region, "the latent heat")?,
            range: range.clone(),
        })
    }

    /// The matrices of the Robin conditions and of the contacts.
    fn transfers(&mut self) -> Result<Vec<CsMat<T>>> {
        let Pde { space, transfers, contacts, .. } = self.pde;
        let mut all: Vec<_> = transfers
            .iter()
            .map(|(name, r)| (Part::Boundary, name, r.clone(), "the Robin coefficient"))
            .collect();
        for (name, resistance) in contacts {
            let refusal =
                || Error::unsupported("a resistance may depend only on the time and the place");
            all.push((
                Part::Interface,
                name,
                resistance.reciprocal().ok_or_else(refusal)?,
                "one over the resistance",
            ));
        }
        let matrix = |(part, name, r, label): (Part, &String, Field<T>, &'static str)| {
            let facets = space.members_of(part, name)?;
            let r = self.coefficient(&r, Some((part, &facets)), (label, Role::Reaction))?;
            let matrix = space.mass_matrix(part, &facets, &r)?;
            match part == Part::Interface && !matrix.data().iter().all(T::is_finite) {
                true => {
                    Err(Error::unsupported(format!("the resistance of `{name}` must be positive")))
                }
                false => Ok(matrix),
            }
        };
        all.into_iter().map(matrix).collect()
    }

    fn convection(&mut self) -> Result<Vec<Pieces<T>>> {
        let Pde { space, convection, .. } = self.pde;
        if !convection.is_empty() {
            require::size(
                "the number of components of the convection",
                convection.len(),
                space.mesh().axes,
            )?;
        }
        let component =
            |(beta, b)| self.coefficient(b, None, ("the convection", Role::Convection(beta)));
        convection.iter().enumerate().map(component).collect()
    }

    /// That of the matrices, and the others that may occur.
    fn velocities(&self, own: Vec<Pieces<T>>) -> Result<Vec<Vec<Pieces<T>>>> {
        let other = |b: &Vec<Field<T>>| {
            b.iter().map(|own| self.reference(own, Part::Region, "the convection")).collect()
        };
        [Ok(own)].into_iter().chain(self.pde.other_convections.iter().map(other)).collect()
    }

    /// For each node, whether it has a Dirichlet value.
    fn held(&self) -> Result<Vec<bool>> {
        let Pde { space, dirichlet, controlled, driven, .. } = self.pde;
        let mut is_held = vec![false; space.dim()];
        for name in dirichlet.iter().map(|(name, _)| name).chain(controlled).chain(driven) {
            for node in space.nodes_on_boundary(name)? {
                is_held[node] = true;
            }
        }
        Ok(is_held)
    }

    fn cells(&mut self) -> Result<Rc<[Element<T>]>> {
        let space = &self.pde.space;
        if self.cells.is_none() {
            space.require_memory_for_points()?;
        }
        Ok(self
            .cells
            .get_or_insert_with(|| Element::all(space, Part::Region, &space.all_cells()))
            .clone())
    }

    fn controlled(&self) -> Result<Vec<usize>> {
        let space = &self.pde.space;
        let facets_of = |name: &str| space.members_of(Part::Boundary, name);
        let names = self.pde.controlled.iter().chain(&self.pde.driven);
        let facets = names.map(|name| facets_of(name)).collect::<Result<Vec<_>>>()?;
        if facets.is_empty() {
            return Ok(Vec::new());
        }
        let mut nodes = space.nodes_of(Part::Boundary, &facets.concat());
        let mut others = Vec::new();
        for (name, _) in &self.pde.dirichlet {
            let is_elsewhere = |&facet: &usize| {
                let own = space.elements(Part::Boundary).get(facet).1;
                own.iter().any(|&node| nodes.binary_search(&(node as usize)).is_err())
            };
            others.extend(facets_of(name)?.into_iter().filter(is_elsewhere));
        }
        let corners = space.nodes_of(Part::Boundary, &others);
        nodes.retain(|node| corners.binary_search(node).is_err());
        Ok(nodes)
    }

    /// A field at the reference time and state.
    fn reference(&self, field: &Field<T>, part: Part, name: &str) -> Result<Pieces<T>> {
        let frozen = field.frozen(&self.pde.reference_time, self.states);
        let pieces = self.pde.space.pieces(&frozen, part, name)?;
        match pieces.nodal(&self.pde.reference_time).iter().any(Option::is_some) {
            true => Err(Error::unsupported(format!("{name} cannot be given by nodal values"))),
            false => Ok(pieces),
        }
    }

    /// What the matrices hold of a coefficient in all cells, or on some facets. The rest becomes a term.
    fn coefficient(
        &mut self,
        field: &Field<T>,
        facets: Facets,
        label: (&'static str, Role),
    ) -> Result<Pieces<T>> {
        let reference = self.reference(field, part_of(facets), label.0)?;
        if !field.is_steady() {
            self.add_term(field, facets, label, &reference)?;
        }
        Ok(reference)
    }

    /// A source or a flux, unless it depends on the state and so becomes a term.
    fn load(
        &mut self,
        field: &Field<T>,
        facets: Facets,
        name: &'static str,
    ) -> Result<Option<Datum<T>>> {
        let space = &self.pde.space;
        if field.depends_on_state() {
            let nothing = space.pieces(&T::zero().into(), part_of(facets), name)?;
            return self.add_term(field, facets, (name, Role::Load), &nothing).map(|()| None);
        }
        let members = facets.map_or_else(|| space.all_cells(), |(_, facets)| facets.to_vec());
        Datum::new(space, self.species, part_of(facets), members, field).map(Some)
    }

    fn add_term(
        &mut self,
        field: &Field<T>,
        facets: Facets,
        label: (&'static str, Role),
        reference: &Pieces<T>,
    ) -> Result<()> {
        let space = &self.pde.space;
        let elements = facets
            .map_or_else(|| self.cells(), |(part, facets)| Ok(Element::all(space, part, facets)))?;
        let coefficient = space.pieces_with_state(field, part_of(facets), label.0)?;
        self.varying.terms.push(Term::new(label, self.species, elements, coefficient, reference));
        Ok(())
    }

    /// The scalar, or the entries of the tensor by rows.
    fn diffusion(&mut self) -> Result<Vec<Pieces<T>>> {
        const NAME: &str = "the diffusion";
        let axes = self.pde.space.mesh().axes;
        let rows = match &self.pde.diffusion {
            Diffusion::Scalar(k) => {
                return Ok(vec![self.coefficient(k, None, (NAME, Role::Diffusion))?]);
            }
            Diffusion::Tensor(rows) => rows,
        };
        require::size("the number of rows of the diffusion tensor", rows.len(), axes)?;
        let mut entries = Vec::new();
        for (alpha, row) in rows.iter().enumerate() {
            require::size("the length of a row of the diffusion tensor", row.len(), axes)?;
            for (beta, k) in row.iter().enumerate() {
                entries.push(self.coefficient(
                    k,
                    None,
                    (NAME, Role::DiffusionEntry(alpha, beta)),
                )?);
            }
        }
        Ok(entries)
    }

    fn volume_matrices(
        &mut self,
        capacity: &Pieces<T>,
        diffusion: &[Pieces<T>],
        convection: &[Pieces<T>],
    ) -> Result<[CsMat<T>; 2]> {
        let pde = self.pde;
        let reaction = self.coefficient(&pde.reaction, None, ("the reaction", Role::Reaction))?;
        require_everywhere(&pde.space, "capacity", capacity)?;
        require_everywhere(&pde.space, "diffusion", &diffusion[0])?;

        let now = T::zero();
        let reference = [&pde.reference_time, &self.states[self.species]];
        let mass = |cell: usize, x: &[T]| match capacity.at(cell, &now, x) {
            // Only a plain 0 makes the equation algebraic, and not a formula that has run out.
            c if c.is_finite() && c > T::zero() || capacity.is_zero_in(cell) => {
                Ok(Integrand::mass(c))
            }
            c => {
                let when = (!pde.capacity.is_steady()).then_some(reference);
                Err(invalid_at("the capacity", x, when, &[c], "positive and finite"))
            }
        };
        let stiffness = |cell: usize, x: &[T]| {
            let k = tensor(diffusion, cell, x);
            if !is_semidefinite(&k, diffusion.len().isqrt()) {
                let entries: Vec<T> =
                    diffusion.iter().map(|entry| entry.at(cell, &now, x)).collect();
                let when = (!pde.diffusion.is_steady()).then_some(reference);
                return Err(invalid_at(
                    "the diffusion",
                    x,
                    when,
                    &entries,
                    "finite and positive semidefinite",
                ));
            }
            let mut b = zero();
            for (b, field) in b.iter_mut().zip(convection) {
                *b = field.at(cell, &now, x);
            }
            let b = (!convection.is_empty()).then_some(b);
            Ok(Integrand { c: reaction.at(cell, &now, x), b, k: Some(k) })
        };
        let mut coefficients = diffusion.iter().chain(convection).chain([&reaction]);
        let constant_in_cells = coefficients.all(Pieces::is_constant_in_cells);
        let mass = Form { at: &mass, constant_in_cells: capacity.is_constant_in_cells() };
        let stiffness = Form { at: &stiffness, constant_in_cells };
        pde.space.matrices(Part::Region, &pde.space.all_cells(), [&mass, &stiffness])
    }
}

fn part_of(facets: Facets) -> Part {
    facets.map_or(Part::Region, |(part, _)| part)
}

/// K from a scalar, or from its entries by rows.
fn tensor<T: Real>(diffusion: &[Pieces<T>], cell: usize, x: &[T]) -> [[T; 3]; 3] {
    let mut k = isotropic(diffusion[0].at(cell, &T::zero(), x));
    for (index, entry) in diffusion.iter().enumerate().skip(1) {
        k[index / x.len()][index % x.len()] = entry.at(cell, &T::zero(), x);
    }
    k
}

fn require_everywhere<T: Real>(space: &Lagrange<T>, name: &str, field: &Pieces<T>) -> Result<()> {
    if !field.has_gap() {
        return Ok(());
    }
    let known = space.mesh().region_names().join(", ");
    Err(Error::unsupported(format!(
        "the {name} is given by region, but not for every cell; the regions are: {known}"
    )))
}

/// Whether the symmetric part of the leading block has no negative principal minor.
fn is_semidefinite<T: Real>(k: &[[T; 3]; 3], dim: usize) -> bool {
    let s = |i: usize, j: usize| (k[i][j].clone() + &k[j][i]) / T::int(2);
    let holds = |gain: T, loss: T| {
        gain.is_finite() && gain.clone() + gain.abs() * T::epsilon() * T::int(64) >= loss
    };
    (0..dim).all(|i| {
        holds(s(i, i), T::zero()) && (0..i).all(|j| holds(s(i, i) * s(j, j), s(i, j).powi(2)))
    }) && (dim < 3 || {
        let loss = (0..3).map(|i| s(i, i) * s((i + 1) % 3, (i + 2) % 3).powi(2)).sum::<T>();
        holds(s(0, 0) * s(1, 1) * s(2, 2), loss - T::int(2) * s(0, 1) * s(1, 2) * s(0, 2))
    })
}
