//! A linear parabolic equation as a user states it, and the assembly of its matrices.

mod assembled;

use rkopt_core::require::show;
use rkopt_core::sprs::CsMat;
use rkopt_core::{Error, Real, Result, SparseOperator, require, sparse};

use crate::field::Pieces;
use crate::mesh::Part;
use crate::mesh::geometry::zero;
use crate::space::{Form, Integrand, isotropic};
use crate::{Field, Lagrange};
pub use assembled::Assembled;
use assembled::Datum;

/// The equation `c ∂ₜy − ∇·(K ∇y) + b·∇y + r y = f` with its boundary conditions.
///
/// It starts as the heat equation with no flux through the boundary. The coefficients c, K, b and r
/// may vary in space, and f and the boundary data in time as well.
///
/// ```
/// # use rkopt_core::Operator;
/// # use rkopt_fem::{Field, Lagrange, Mesh, Pde, Shape};
/// let space = Lagrange::new(Mesh::unit_box(&[4, 4], Shape::Quadrilateral)?, 1)?;
/// let pde = Pde::new(&space)
///     .diffusion(Field::steady(|x: &[f64]| 1.0 + x[0]))
///     .dirichlet("left", Field::unsteady(|t: &f64, _| t.sin()))
///     .robin("right", 2.0, 0.5)
///     .assemble()?;
/// assert_eq!(pde.operator().dim(), 20);
/// # Ok::<(), rkopt_core::Error>(())
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct Pde<T> {
    space: Lagrange<T>,
    capacity: Field<T>,
    diffusion: Diffusion<T>,
    convection: Vec<Field<T>>,
    reaction: Field<T>,
    source: Option<Field<T>>,
    dirichlet: Vec<(String, Field<T>)>,
    fluxes: Vec<(String, Field<T>)>,
    transfers: Vec<(String, Field<T>)>,
}

#[derive(Clone, Debug)]
enum Diffusion<T> {
    Scalar(Field<T>),
    Tensor(Vec<Vec<Field<T>>>),
}

impl<T: Real> Pde<T> {
    /// The heat equation on a space.
    pub fn new(space: &Lagrange<T>) -> Self {
        Self {
            space: space.clone(),
            capacity: T::one().into(),
            diffusion: Diffusion::Scalar(T::one().into()),
            convection: Vec::new(),
            reaction: T::zero().into(),
            source: None,
            dirichlet: Vec::new(),
            fluxes: Vec::new(),
            transfers: Vec::new(),
        }
    }

    /// The capacity c > 0. It is part of M, and so of every norm that is measured in M.
    pub fn capacity(mut self, c: impl Into<Field<T>>) -> Self {
        self.capacity = c.into();
        self
    }

    /// A scalar diffusion `K = k I` with k ≥ 0.
    pub fn diffusion(mut self, k: impl Into<Field<T>>) -> Self {
        self.diffusion = Diffusion::Scalar(k.into());
        self
    }

    /// The rows of a positive semidefinite tensor K.
    pub fn diffusion_tensor(mut self, rows: Vec<Vec<Field<T>>>) -> Self {
        self.diffusion = Diffusion::Tensor(rows);
        self
    }

    /// The components of the velocity b. There is no upwinding, so the mesh must resolve the layers.
    pub fn convection(mut self, b: Vec<Field<T>>) -> Self {
        self.convection = b;
        self
    }

    /// The reaction coefficient r, of either sign.
    pub fn reaction(mut self, r: impl Into<Field<T>>) -> Self {
        self.reaction = r.into();
        self
    }

    /// The source f.
    pub fn source(mut self, f: impl Into<Field<T>>) -> Self {
        self.source = Some(f.into());
        self
    }

    /// `y = g` on a boundary. Where two such boundaries meet, the later one counts.
    pub fn dirichlet(mut self, boundary: &str, g: impl Into<Field<T>>) -> Self {
        self.dirichlet.push((boundary.into(), g.into()));
        self
    }

    /// `K ∇y · n = g` on a boundary: g flows in.
    pub fn neumann(mut self, boundary: &str, g: impl Into<Field<T>>) -> Self {
        self.fluxes.push((boundary.into(), g.into()));
        self
    }

    /// `K ∇y · n + r y = g` on a boundary.
    pub fn robin(mut self, boundary: &str, r: impl Into<Field<T>>, g: impl Into<Field<T>>) -> Self {
        self.transfers.push((boundary.into(), r.into()));
        self.neumann(boundary, g)
    }

    /// Checks the coefficients and names, and computes the matrices.
    pub fn assemble(&self) -> Result<Assembled<T>> {
        let (space, cells) = (&self.space, self.space.all_cells());
        let capacity = self.coefficient(&self.capacity, Part::Region, "the capacity")?;
        let [mass, mut stiffness] = self.volume_matrices(&capacity, &cells)?;
        for (boundary, r) in &self.transfers {
            let r = self.coefficient(r, Part::Boundary, "the Robin coefficient")?;
            let transfer = space.mass_matrix(
                Part::Boundary,
                &space.mesh().members(Part::Boundary, boundary)?,
                &r,
            )?;
            stiffness = sparse::shifted_sum(&stiffness, &T::one(), &transfer);
        }
        let on_boundary = |(name, field): &(String, Field<T>)| {
            Datum::new(space, Part::Boundary, space.mesh().members(Part::Boundary, name)?, field)
        };
        let source = self.source.iter().map(|f| Datum::new(space, Part::Region, cells.clone(), f));
        let loads = source.chain(self.fluxes.iter().map(on_boundary)).collect::<Result<_>>()?;
        let dirichlet = self.dirichlet.iter().map(on_boundary).collect::<Result<_>>()?;
        Assembled::new(space, capacity, [mass, stiffness], loads, dirichlet)
    }

    fn coefficient(&self, field: &Field<T>, part: Part, name: &str) -> Result<Pieces<T>> {
        if !field.is_steady() {
            return Err(Error::unsupported(format!("{name} must not depend on time")));
        }
        let pieces = self.space.pieces(field, part, name)?;
        match pieces.nodal() {
            Some(_) => Err(Error::unsupported(format!("{name} cannot be given by nodal values"))),
            None => Ok(pieces),
        }
    }

    fn volume_matrices(&self, capacity: &Pieces<T>, cells: &[usize]) -> Result<[CsMat<T>; 2]> {
        let dim = self.space.mesh().dim();
        let all = |fields: &[Field<T>], name| {
            fields
                .iter()
                .map(|field| self.coefficient(field, Part::Region, name))
                .collect::<Result<Vec<_>>>()
        };
        let diffusion = match &self.diffusion {
            Diffusion::Scalar(k) => all(std::slice::from_ref(k), "the diffusion")?,
            Diffusion::Tensor(rows) => {
                require::size("the number of rows of the diffusion tensor", rows.len(), dim)?;
                rows.iter().try_for_each(|row| {
                    require::size("the length of a row of the diffusion tensor", row.len(), dim)
                })?;
                all(&rows.concat(), "the diffusion")?
            }
        };
        let (convection, reaction) = (
            all(&self.convection, "the convection")?,
            self.coefficient(&self.reaction, Part::Region, "the reaction")?,
        );
        if !convection.is_empty() {
            require::size("the number of components of the convection", convection.len(), dim)?;
        }
        if let Some((name, _)) = [("capacity", capacity), ("diffusion", &diffusion[0])]
            .into_iter()
            .find(|(_, field)| field.has_gap())
        {
            let known = self.space.mesh().region_names().join(", ");
            return Err(Error::unsupported(format!(
                "the {name} is given by region, but not for every cell; the regions are: {known}"
            )));
        }

        let now = T::zero();
        let mass = |cell: usize, x: &[T]| match capacity.at(cell, &now, x) {
            c if c.is_finite() && c > T::zero() => Ok(Integrand::mass(c)),
            c => Err(invalid_at("the capacity", x, show(&c), "positive and finite")),
        };
        let stiffness =
            |cell: usize, x: &[T]| {
                let mut k = isotropic(diffusion[0].at(cell, &now, x));
                diffusion.iter().enumerate().skip(1).for_each(|(index, entry)| {
                    k[index / dim][index % dim] = entry.at(cell, &now, x)
                });
                if !is_semidefinite(&k, if diffusion.len() == 1 { 1 } else { dim }) {
                    let entries: Vec<String> =
                        diffusion.iter().map(|entry| show(&entry.at(cell, &now, x))).collect();
                    return Err(invalid_at(
                        "the diffusion",
                        x,
                        entries.join(", "),
                        "finite and positive semidefinite",
                    ));
                }
                let mut b = zero();
                b.iter_mut().zip(&convection).for_each(|(b, field)| *b = field.at(cell, &now, x));
                Ok(Integrand {
                    c: reaction.at(cell, &now, x),
                    b: (!convection.is_empty()).then_some(b),
                    k: Some(k),
                })
            };
        let constant_in_cells = diffusion
            .iter()
            .chain(&convection)
            .chain([&reaction])
            .all(Pieces::is_constant_in_cells);
        let mass = Form { at: &mass, constant_in_cells: capacity.is_constant_in_cells() };
        self.space.matrices(
            Part::Region,
            cells,
            [&mass, &Form { at: &stiffness, constant_in_cells }],
        )
    }
}

impl<T: Real> Lagrange<T> {
    /// `∫ weight φᵢ φⱼ` over some cells or facets.
    fn mass_matrix(&self, part: Part, members: &[usize], weight: &Pieces<T>) -> Result<CsMat<T>> {
        let at = |member: usize, x: &[T]| Ok(Integrand::mass(weight.at(member, &T::zero(), x)));
        let form = Form { at: &at, constant_in_cells: weight.is_constant_in_cells() };
        self.matrices(part, members, [&form]).map(|[matrix]| matrix)
    }
}

fn invalid_at<T: Real>(name: &str, x: &[T], value: String, requirement: &str) -> Error {
    let x: Vec<String> = x.iter().map(show).collect();
    Error::invalid(format!("{name} at ({})", x.join(", ")), value, requirement)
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

impl<T: Real> Lagrange<T> {
    /// `M = ∫ φᵢ φⱼ` and `A = ∫ ∇φᵢ · ∇φⱼ`: the heat equation with no flux through the boundary.
    /// [`Pde`] builds all others.
    pub fn laplacian(&self) -> Result<SparseOperator<T>> {
        Ok(Pde::new(self).assemble()?.operator().clone())
    }
}
