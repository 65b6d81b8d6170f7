//! An equation as the system `M w' + A w = f(t)` for its free unknowns.

use std::cell::RefCell;
use std::rc::Rc;

use rkopt_core::ranks::Spread;
use rkopt_core::sparse::{self, Factors};
use rkopt_core::sprs::CsMat;
use rkopt_core::vector::{add, copy, noise, subtract, zeros};
use rkopt_core::{Error, Real, Result, SparseOperator, Transpose, require};

use super::species::Species;
use super::varying::Varying;
use crate::field::Pieces;
use crate::mesh::Part;
use crate::{Field, Lagrange, Pde, Projection, Survey, Zone};

/// A field on some cells or facets.
pub(super) struct Datum<T> {
    /// The first node of its species.
    offset: usize,
    part: Part,
    members: Vec<usize>,
    pieces: Pieces<T>,
    steady: bool,
}

impl<T: Real> Datum<T> {
    pub fn new(
        space: &Lagrange<T>,
        species: usize,
        part: Part,
        members: Vec<usize>,
        field: &Field<T>,
    ) -> Result<Self> {
        Ok(Self {
            offset: species * space.dim(),
            part,
            members,
            pieces: space.pieces(field, part, "the source or boundary value")?,
            steady: field.is_steady(),
        })
    }

    fn add_load(&self, space: &Lagrange<T>, time: &T, out: &mut [T]) {
        space.add_load(self.part, &self.members, &self.pieces, time, &mut out[self.offset..]);
    }
}

/// An assembled [`Pde`](crate::Pde): `M w' + A w = f(t)`. Clones share their data.
///
/// There is one unknown for each node off the Dirichlet boundaries. The nodal values are
/// `y = E w + ℓ(t)`, where E extends by zero and the lifting ℓ has the Dirichlet values. If those
/// vary in time, ℓ is chosen orthogonal in M to all free basis functions. Then `M ℓ'` drops out of
/// the equation, and the data need no derivative.
///
/// Coefficients that vary with the time or the state are in M and A as they are [`around`](crate::Pde::around)
/// a typical one. A `MeshProblem` adds the rest.
#[derive(Clone)]
pub struct Assembled<T: Real>(Rc<System<T>>);

struct System<T: Real> {
    names: Vec<String>,
    equations: Vec<Pde<T>>,
    warnings: Vec<String>,
    /// For each species the capacity in M, and the weight of its norms if that is another.
    weights: Vec<(Pieces<T>, Option<Pieces<T>>)>,
    varying: Varying<T>,
    /// M and A for all nodes, and for the free ones.
    full: SparseOperator<T>,
    operator: SparseOperator<T>,
    unknowns: Vec<Option<usize>>,
    controlled: Vec<usize>,
    steady_load: Option<Vec<T>>,
    unsteady_loads: Vec<Datum<T>>,
    /// Each Dirichlet condition with its nodes.
    dirichlet: Vec<(Datum<T>, Vec<usize>)>,
    /// If the lifting needs it.
    mass: Option<RefCell<MassSolver<T>>>,
}

/// `x ← M⁻¹ x`, for a whole vector of the free unknowns.
type MassSolver<T> = Box<dyn FnMut(&mut [T]) -> Result<()>>;

fn mass_solver<T: Real>(mass: &CsMat<T>, spread: Option<Spread<T>>) -> Result<MassSolver<T>> {
    let Some(spread) = spread else {
        // A node without capacity has none towards its Dirichlet neighbours either.
        let lacks = (0..mass.rows()).map(|i| T::int(sparse::lacks_diagonal(mass, i).into()));
        let mass = sparse::shifted_sum(mass, &T::one(), &sparse::diagonal(lacks.collect()));
        let mut factors = Factors::definite("the mass matrix M", &mass)?;
        return Ok(Box::new(move |x| factors.solve(x, Transpose::No)));
    };
    let mut solver = spread.solver(mass)?;
    // A lifting cannot return an error, so an iteration that does not work must show here.
    solver.solve_real(&mut spread.part(&noise(mass.rows(), 1)), Transpose::No)?;
    Ok(Box::new(move |x| {
        let mut part = spread.part(x);
        solver.solve_real(&mut part, Transpose::No)?;
        copy(x, &spread.whole(&part));
        Ok(())
    }))
}

fn free_nodes(unknowns: &[Option<usize>]) -> impl Iterator<Item = usize> {
    (0..unknowns.len()).filter(|&node| unknowns[node].is_some())
}

impl<T: Real> Assembled<T> {
    pub(super) fn new(
        names: Vec<String>,
        equations: Vec<Pde<T>>,
        species: Vec<Species<T>>,
        varying: Varying<T>,
    ) -> Result<Self> {
        let space = &varying.space;
        let [mut masses, mut stiffnesses] = [Vec::new(), Vec::new()];
        let mut weights = Vec::new();
        let mut warnings = Vec::new();
        let mut loads = Vec::new();
        let mut dirichlet = Vec::new();
        let mut controlled = Vec::new();
        for (index, one) in species.into_iter().enumerate() {
            let [mass, stiffness] = one.matrices;
            masses.push(mass);
            stiffnesses.push(stiffness);
            weights.push((one.capacity, one.plain));
            warnings.extend(one.warning.filter(|own| !warnings.contains(own)));
            loads.extend(one.loads);
            controlled.extend(one.controlled.iter().map(|node| index * space.dim() + node));
            dirichlet.extend(one.dirichlet.into_iter().map(|datum| {
                let mut nodes = space.nodes_of(Part::Boundary, &datum.members);
                nodes.retain(|node| one.controlled.binary_search(node).is_err());
                (datum, nodes)
            }));
        }
        let [mass, stiffness] = [masses, stiffnesses].map(sparse::block_diagonal);
        let mut unknowns = vec![Some(0); mass.rows()];
        for (datum, nodes) in &dirichlet {
            for node in nodes {
                unknowns[datum.offset + node] = None;
            }
        }
        for &node in &controlled {
            unknowns[node] = None;
        }
        unknowns.iter_mut().flatten().zip(0..).for_each(|(unknown, number)| *unknown = number);
        if unknowns.iter().all(Option::is_none) {
            return Err(Error::unsupported(
                "every node lies on a Dirichlet boundary; refine the mesh or raise the degree",
            ));
        }

        let full = SparseOperator::with_sound_mass(mass, stiffness)?;
        let free = |matrix| sparse::submatrix(matrix, &unknowns, &unknowns);
        let operator = match unknowns.contains(&None) {
            false => full.clone(),
            true => SparseOperator::with_sound_mass(
                free(full.mass_matrix()),
                free(full.stiffness_matrix()),
            )?,
        };
        let moving = dirichlet.iter().any(|(datum, _)| !datum.steady);
        let mass = moving
            .then(|| {
                mass_solver(operator.mass_matrix(), space.spread_of(free_nodes(&unknowns)))
                    .map(RefCell::new)
            })
            .transpose()?;

        let (steady, unsteady_loads): (Vec<_>, Vec<_>) =
            loads.into_iter().partition(|datum| datum.steady);
        let mut steady_load = zeros(unknowns.len());
        steady.iter().for_each(|datum| datum.add_load(space, &T::zero(), &mut steady_load));
        require::finite("the load of the source and the fluxes", &steady_load)?;
        let steady_load = steady_load.iter().any(|entry| !entry.is_zero()).then_some(steady_load);
        Ok(Self(Rc::new(System {
            names,
            equations,
            warnings,
            weights,
            varying,
            full,
            operator,
            unknowns,
            controlled,
            steady_load,
            unsteady_loads,
            dirichlet,
            mass,
        })))
    }

    /// The space.
    pub fn space(&self) -> &Lagrange<T> {
        &self.0.varying.space
    }

    /// The names of the species. A single equation has the one name `state`.
    pub fn species(&self) -> &[String] {
        &self.0.names
    }

    /// If so, A may couple nodes that share no cell.
    #[doc(hidden)]
    pub fn is_stabilised(&self) -> bool {
        self.0.equations.iter().any(|pde| pde.is_stabilised)
    }

    /// What the mesh does not resolve of the equation.
    pub fn warnings(&self) -> &[String] {
        &self.0.warnings
    }

    pub(super) fn equations(&self) -> &[Pde<T>] {
        &self.0.equations
    }

    /// That in the norm of a species' misfits, or else in that of M.
    #[doc(hidden)]
    pub fn projection(
        &self,
        species: usize,
        is_of_misfit: bool,
        zone: &Zone,
        survey: &Survey<T>,
    ) -> Result<Projection<T>> {
        let (capacity, plain) = &self.0.weights[species];
        self.space().weighted_projection(
            zone,
            survey,
            plain.as_ref().filter(|_| is_of_misfit).unwrap_or(capacity),
        )
    }

    #[doc(hidden)]
    pub fn varying(&self) -> &Varying<T> {
        &self.0.varying
    }

    /// The nodes whose values are left to a control, rising.
    #[doc(hidden)]
    pub fn controlled_nodes(&self) -> &[usize] {
        &self.0.controlled
    }

    /// M and A for all nodes.
    #[doc(hidden)]
    pub fn full_operator(&self) -> &SparseOperator<T> {
        &self.0.full
    }

    /// Whether the norms of a species are weighted as M is.
    #[doc(hidden)]
    pub fn has_norms_of_mass(&self, species: usize) -> bool {
        self.0.weights[species].1.is_none()
    }

    /// M and A for the free unknowns.
    pub fn operator(&self) -> &SparseOperator<T> {
        &self.0.operator
    }

    /// For each node its unknown, or `None` on a Dirichlet boundary.
    pub fn unknowns(&self) -> &[Option<usize>] {
        &self.0.unknowns
    }

    /// The node of each unknown.
    #[doc(hidden)]
    pub fn free_nodes(&self) -> impl Iterator<Item = usize> {
        free_nodes(self.unknowns())
    }

    /// Whether the load and the lifting are independent of time.
    pub fn is_steady(&self) -> bool {
        self.0.unsteady_loads.is_empty() && self.0.mass.is_none()
    }

    /// Whether the Dirichlet values are constant in time.
    #[doc(hidden)]
    pub fn has_steady_lifting(&self) -> bool {
        self.0.mass.is_none()
    }

    /// `f(t)`: the source and the fluxes, less what the Dirichlet values take.
    pub fn load(&self, time: &T) -> Vec<T> {
        let mut load = self.nodal_load(time);
        if !self.0.dirichlet.is_empty() {
            subtract(
                &mut load,
                &sparse::image(self.0.full.stiffness_matrix(), &self.lifting(time)),
            );
        }
        self.free_part(load)
    }

    /// The source and the fluxes at all nodes.
    #[doc(hidden)]
    pub fn nodal_load(&self, time: &T) -> Vec<T> {
        let mut load = self.0.steady_load.clone().unwrap_or_else(|| zeros(self.unknowns().len()));
        self.0
            .unsteady_loads
            .iter()
            .for_each(|datum| datum.add_load(self.space(), time, &mut load));
        load
    }

    /// `ℓ(t)` at all nodes.
    pub fn lifting(&self, time: &T) -> Vec<T> {
        let mut lifting = zeros(self.unknowns().len());
        for (datum, nodes) in &self.0.dirichlet {
            let nodal = datum.pieces.nodal(time).swap_remove(0);
            for &node in nodes {
                let given = nodal.as_ref().map(|values| values[node].clone());
                lifting[datum.offset + node] =
                    given.unwrap_or_else(|| datum.pieces.at(0, time, self.space().node(node)));
            }
        }
        if let Some(mass) = &self.0.mass {
            let mut overlap = self.free_part(sparse::image(self.0.full.mass_matrix(), &lifting));
            // Only an iteration can fail, and its caller then finds no numbers.
            if mass.borrow_mut()(&mut overlap).is_err() {
                overlap.fill(T::zero() / T::zero());
            }
            subtract(&mut lifting, &self.extended(overlap));
        }
        lifting
    }

    /// The nodal values `E w + ℓ(t)`.
    pub fn to_nodes(&self, unknowns: Vec<T>, time: &T) -> Result<Vec<T>> {
        require::vector("the unknowns", &unknowns, self.operator().mass_matrix().rows())?;
        let mut values = self.extended(unknowns);
        add(&mut values, &self.lifting(time));
        Ok(values)
    }

    /// The unknowns w for nodal values. Those on Dirichlet boundaries are not used.
    pub fn to_unknowns(&self, mut values: Vec<T>, time: &T) -> Result<Vec<T>> {
        require::vector("the nodal values", &values, self.unknowns().len())?;
        subtract(&mut values, &self.lifting(time));
        Ok(self.free_part(values))
    }

    /// `E w`
    #[doc(hidden)]
    pub fn extended(&self, unknowns: Vec<T>) -> Vec<T> {
        let mut values = unknowns.into_iter();
        self.unknowns()
            .iter()
            .map(|unknown| unknown.and_then(|_| values.next()).unwrap_or_else(T::zero))
            .collect()
    }

    /// The nodes of a region, or of the whole mesh, with the matrix of the norm over it for those nodes:
    /// `∫ c φᵢ φⱼ` unless the norms are plain. Of several species it is that of the first.
    pub fn region_mass(&self, region: Option<&str>) -> Result<(Vec<usize>, CsMat<T>)> {
        self.region_norm(0, region)
    }

    #[doc(hidden)]
    pub fn region_norm(
        &self,
        species: usize,
        region: Option<&str>,
    ) -> Result<(Vec<usize>, CsMat<T>)> {
        let space = self.space();
        let (capacity, plain) = &self.0.weights[species];
        let weight = plain.as_ref().unwrap_or(capacity);
        let matrix = match region {
            Some(name) => return self.mass_on(Part::Region, name, weight),
            None if plain.is_none() && self.species().len() == 1 => {
                self.0.full.mass_matrix().clone()
            }
            None => space.mass_matrix(Part::Region, &space.all_cells(), weight)?,
        };
        Ok(((0..space.dim()).collect(), matrix))
    }

    /// The nodes of a boundary, with `∫ φᵢ φⱼ` over it for those nodes.
    pub fn boundary_mass(&self, boundary: &str) -> Result<(Vec<usize>, CsMat<T>)> {
        self.space().norm_in(&Zone::boundary(boundary))
    }

    /// `∫ s φᵢ` for the free unknowns: the load of a source of the shape s.
    pub fn shape_load(&self, shape: &Field<T>) -> Result<Vec<T>> {
        if !shape.is_steady() {
            return Err(Error::unsupported("a shape that depends on time has no single load"));
        }
        let load = self.shape_load_at(shape, &T::zero())?;
        Ok(self.free_part(vec![load; self.species().len()].concat()))
    }

    /// `∫ s φᵢ` for the nodes of the space.
    #[doc(hidden)]
    pub fn shape_load_at(&self, shape: &Field<T>, time: &T) -> Result<Vec<T>> {
        let space = self.space();
        let mut load = zeros(space.dim());
        Datum::new(space, 0, Part::Region, space.all_cells(), shape)?
            .add_load(space, time, &mut load);
        Ok(load)
    }

    fn mass_on(
        &self,
        part: Part,
        name: &str,
        weight: &Pieces<T>,
    ) -> Result<(Vec<usize>, CsMat<T>)> {
        self.space().mass_on(part, &self.space().mesh().members(part, name)?, weight)
    }

    /// `Eᵀ v`
    #[doc(hidden)]
    pub fn free_part(&self, values: Vec<T>) -> Vec<T> {
        values
            .into_iter()
            .zip(self.unknowns())
            .filter_map(|(value, unknown)| unknown.map(|_| value))
            .collect()
    }
}
