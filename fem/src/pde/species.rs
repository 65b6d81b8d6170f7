//! The matrices, data and varying terms of one equation.

use std::rc::Rc;

use rkopt_core::sprs::CsMat;
use rkopt_core::{Error, Real, Result, require, sparse};

use super::assembled::Datum;
use super::capacity::Capacity;
use super::terms::{Element, Role, Term};
use super::varying::Varying;
use super::{Diffusion, Pde, invalid_at};
use crate::field::Pieces;
use crate::mesh::Part;
use crate::mesh::geometry::zero;
use crate::space::{Form, Integrand, isotropic};
use crate::{Field, Lagrange};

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
        let [mass, mut stiffness] = self.volume_matrices(&capacity)?;
        if !pde.capacity.is_steady() {
            let pieces = space.pieces_with_state(&pde.capacity, Part::Region, "the capacity")?;
            self.varying.capacities.push(Capacity::new(space, self.species, pieces, &capacity));
        }
        for (boundary, r) in &pde.transfers {
            let facets = space.mesh().members(Part::Boundary, boundary)?;
            let r =
                self.coefficient(r, Some(&facets), ("the Robin coefficient", Role::Reaction))?;
            let transfer = space.mass_matrix(Part::Boundary, &facets, &r)?;
            stiffness = sparse::shifted_sum(&stiffness, &T::one(), &transfer);
        }

        let mut loads = Vec::new();
        if let Some(source) = &pde.source {
            loads.extend(self.load(source, None, "the source")?);
        }
        for (boundary, flux) in &pde.fluxes {
            let facets = space.mesh().members(Part::Boundary, boundary)?;
            loads.extend(self.load(flux, Some(&facets), "the flux")?);
        }
        let prescribed = |(name, field): &(String, Field<T>)| {
            Datum::new(
                space,
                self.species,
                Part::Boundary,
                space.mesh().members(Part::Boundary, name)?,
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
        })
    }

    fn controlled(&self) -> Result<Vec<usize>> {
        let space = &self.pde.space;
        let facets_of = |name: &str| space.mesh().members(Part::Boundary, name);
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
        match pieces.nodal(&self.pde.reference_time) {
            Some(_) => Err(Error::unsupported(format!("{name} cannot be given by nodal values"))),
            None => Ok(pieces),
        }
    }

    /// What the matrices hold of a coefficient in all cells, or on some facets. The rest becomes a term.
    fn coefficient(
        &mut self,
        field: &Field<T>,
        facets: Option<&[usize]>,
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
        facets: Option<&[usize]>,
        name: &'static str,
    ) -> Result<Option<Datum<T>>> {
        let space = &self.pde.space;
        if field.depends_on_state() {
            let nothing = space.pieces(&T::zero().into(), part_of(facets), name)?;
            return self.add_term(field, facets, (name, Role::Load), &nothing).map(|()| None);
        }
        let members = facets.map_or_else(|| space.all_cells(), <[usize]>::to_vec);
        Datum::new(space, self.species, part_of(facets), members, field).map(Some)
    }

    fn add_term(
        &mut self,
        field: &Field<T>,
        facets: Option<&[usize]>,
        label: (&'static str, Role),
        reference: &Pieces<T>,
    ) -> Result<()> {
        let space = &self.pde.space;
        let elements = match (facets, &*self.cells) {
            (Some(facets), _) => Element::all(space, Part::Boundary, facets),
            (None, Some(cells)) => cells.clone(),
            (None, None) => {
                space.require_memory_for_points()?;
                self.cells.insert(Element::all(space, Part::Region, &space.all_cells())).clone()
            }
        };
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

    fn volume_matrices(&mut self, capacity: &Pieces<T>) -> Result<[CsMat<T>; 2]> {
        let pde = self.pde;
        let axes = pde.space.mesh().axes;
        let diffusion = self.diffusion()?;
        if !pde.convection.is_empty() {
            require::size(
                "the number of components of the convection",
                pde.convection.len(),
                axes,
            )?;
        }
        let mut convection = Vec::new();
        for (beta, b) in pde.convection.iter().enumerate() {
            convection.push(self.coefficient(
                b,
                None,
                ("the convection", Role::Convection(beta)),
            )?);
        }
        let reaction = self.coefficient(&pde.reaction, None, ("the reaction", Role::Reaction))?;
        require_everywhere(&pde.space, "capacity", capacity)?;
        require_everywhere(&pde.space, "diffusion", &diffusion[0])?;

        let now = T::zero();
        let reference = [&pde.reference_time, &self.states[self.species]];
        let mass = |cell: usize, x: &[T]| match capacity.at(cell, &now, x) {
            c if c.is_finite() && c > T::zero() => Ok(Integrand::mass(c)),
            c => {
                let when = (!pde.capacity.is_steady()).then_some(reference);
                Err(invalid_at("the capacity", x, when, &[c], "positive and finite"))
            }
        };
        let stiffness = |cell: usize, x: &[T]| {
            let mut k = isotropic(diffusion[0].at(cell, &now, x));
            for (index, entry) in diffusion.iter().enumerate().skip(1) {
                k[index / axes][index % axes] = entry.at(cell, &now, x);
            }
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
            for (b, field) in b.iter_mut().zip(&convection) {
                *b = field.at(cell, &now, x);
            }
            let b = (!convection.is_empty()).then_some(b);
            Ok(Integrand { c: reaction.at(cell, &now, x), b, k: Some(k) })
        };
        let mut coefficients = diffusion.iter().chain(&convection).chain([&reaction]);
        let constant_in_cells = coefficients.all(Pieces::is_constant_in_cells);
        let mass = Form { at: &mass, constant_in_cells: capacity.is_constant_in_cells() };
        let stiffness = Form { at: &stiffness, constant_in_cells };
        pde.space.matrices(Part::Region, &pde.space.all_cells(), [&mass, &stiffness])
    }
}

fn part_of(facets: Option<&[usize]>) -> Part {
    if facets.is_some() { Part::Boundary } else { Part::Region }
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
