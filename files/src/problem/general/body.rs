//! The fields of a problem, whether on a mesh or from matrices, and the points at which they are taken.

use std::cell::RefCell;
use std::rc::Rc;

use rkopt::internal::sparse;
use rkopt::sprs::CsMat;
use rkopt::{Error, Lagrange, MeshProblem, Real, Result, Signal, Survey, Zone};

use crate::problem::coefficient::Domain;

/// A model has one without nodes.
pub struct Body<T: Real> {
    pub mesh: Option<(MeshProblem<'static, T>, Domain<T>)>,
    /// Without a mesh, M if its entries are known.
    pub mass: Option<CsMat<T>>,
    /// The unknown of each node of each species.
    pub unknowns: Vec<Option<usize>>,
    /// The number of nodes of one species.
    pub nodes: usize,
    /// The number of entries of u.
    pub controls: usize,
    pub initial: Vec<T>,
    pub load: Option<Signal<'static, T>>,
    patches: RefCell<Vec<(Rule, Rc<Patch<T>>)>>,
}

#[derive(Clone, PartialEq)]
pub struct Rule {
    pub zone: Zone,
    pub is_fine: bool,
    pub with_slopes: bool,
}

/// Some points, with the basis there.
pub struct Patch<T> {
    pub places: Rc<[Vec<T>]>,
    pub weights: Vec<T>,
    /// The values, and then the derivative along each axis.
    pub basis: Vec<CsMat<T>>,
    /// For quadrature points, whether they lie on facets, and the cell or the facet of each.
    pub members: Option<(bool, Vec<usize>)>,
    /// For one point that moves, its basis at a time.
    pub path: Option<Rc<Path<T>>>,
}

pub type Path<T> = dyn Fn(&T) -> Result<CsMat<T>>;

impl<T: Real> Patch<T> {
    /// Points that each count once, with these rows of the basis.
    pub fn of_rows(places: Vec<Vec<T>>, basis: CsMat<T>) -> Self {
        Self {
            weights: vec![T::one(); places.len()],
            places: places.into(),
            basis: vec![basis],
            members: None,
            path: None,
        }
    }

    /// That of a number that belongs to no place.
    pub fn single() -> Self {
        Self::unplaced(1)
    }

    pub fn unplaced(count: usize) -> Self {
        Self::of_rows(vec![Vec::new(); count], CsMat::zero((count, 0)))
    }

    pub fn len(&self) -> usize {
        self.places.len()
    }

    /// The test functions with the weights: their values, or one of their derivatives.
    pub fn tests(&self, derivative: usize) -> CsMat<T> {
        scaled_rows(&self.basis[derivative], &self.weights)
    }
}

pub fn scaled_rows<T: Real>(matrix: &CsMat<T>, factors: &[T]) -> CsMat<T> {
    let mut scaled = matrix.clone();
    for (mut row, factor) in scaled.outer_iterator_mut().zip(factors) {
        row.map_inplace(|entry| entry.clone() * factor);
    }
    scaled
}

impl<T: Real> Body<T> {
    pub fn none() -> Self {
        Self::of_rows(None, 0, Vec::new(), None)
    }

    pub fn of_rows(
        mass: Option<CsMat<T>>,
        controls: usize,
        initial: Vec<T>,
        load: Option<Signal<'static, T>>,
    ) -> Self {
        let nodes = initial.len();
        Self {
            mesh: None,
            mass,
            unknowns: (0..nodes).map(Some).collect(),
            nodes,
            controls,
            initial,
            load,
            patches: RefCell::default(),
        }
    }

    /// The initial value is that of the unknowns.
    pub fn on_mesh(
        mesh: MeshProblem<'static, T>,
        domain: Domain<T>,
        controls: usize,
        initial: Vec<T>,
    ) -> Self {
        let pde = mesh.pde().clone();
        let unknowns = pde.unknowns().to_vec();
        let load = Signal::new(pde.is_steady(), move |time| pde.load(time));
        Self {
            unknowns,
            nodes: domain.nodes.len(),
            mesh: Some((mesh, domain)),
            ..Self::of_rows(None, controls, initial, Some(load))
        }
    }

    pub fn domain(&self) -> Option<&Domain<T>> {
        self.mesh.as_ref().map(|(_, domain)| domain)
    }

    pub fn space(&self) -> Result<&Lagrange<T>> {
        let space = self.domain().map(|domain| &domain.space);
        space.ok_or_else(|| Error::parse("it needs a mesh"))
    }

    /// The last coordinates, which are the same all over the mesh.
    pub fn level(&self) -> &[T] {
        self.space().map_or(&[], |space| space.mesh().level())
    }

    pub fn driven(&self) -> &[usize] {
        self.mesh.as_ref().map_or(&[], |(mesh, _)| mesh.driven_nodes())
    }

    pub fn unknowns_of(&self, species: usize) -> &[Option<usize>] {
        &self.unknowns[species * self.nodes..][..self.nodes]
    }

    /// For each node of a species, its value if that is given.
    pub fn dirichlet_values(&self, species: usize, time: &T) -> Vec<Option<T>> {
        let Some((mesh, _)) = &self.mesh else { return Vec::new() };
        let is_given = |node: usize| {
            self.unknowns[node].is_none()
                && mesh.pde().controlled_nodes().binary_search(&node).is_err()
        };
        let values = mesh
            .pde()
            .lifting(time)
            .into_iter()
            .enumerate()
            .skip(species * self.nodes)
            .take(self.nodes);
        values.map(|(node, value)| is_given(node).then_some(value)).collect()
    }

    pub fn quadrature(&self, rule: Rule) -> Result<Rc<Patch<T>>> {
        if let Some((_, patch)) = self.patches.borrow().iter().find(|(known, _)| *known == rule) {
            return Ok(patch.clone());
        }
        let patch = Rc::new(self.surveyed(&rule, None)?);
        self.patches.borrow_mut().push((rule, patch.clone()));
        Ok(patch)
    }

    pub fn surveyed(&self, rule: &Rule, survey: Option<&Survey<T>>) -> Result<Patch<T>> {
        let points =
            self.space()?.quadrature(&rule.zone, rule.is_fine, rule.with_slopes, survey)?;
        let members = Some((rule.zone.is_boundary, points.members));
        Ok(Patch {
            places: points.places.into(),
            weights: points.weights,
            basis: points.basis,
            members,
            path: None,
        })
    }

    pub fn at_nodes(&self, nodes: &[usize]) -> Patch<T> {
        let place =
            |&node: &usize| self.space().map_or(Vec::new(), |space| space.node(node).to_vec());
        Patch::of_rows(
            nodes.iter().map(place).collect(),
            sparse::selection(nodes.iter().copied().map(Some), self.nodes),
        )
    }

    /// The nodes of a zone, with `∫ φᵢ φⱼ` over it for those. Without a mesh it is M.
    pub fn norm(&self, zone: &Zone) -> Result<(Vec<usize>, CsMat<T>)> {
        if self.mesh.is_none() && *zone == Zone::EVERYWHERE {
            let mass = self
                .mass
                .clone()
                .ok_or_else(|| Error::parse("it needs a [space] with a mesh or matrices"))?;
            return Ok(((0..self.nodes).collect(), mass));
        }
        self.space()?.norm_in(zone)
    }
}
