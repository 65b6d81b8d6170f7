//! What a fit adds to a problem: measurements and snapshots at their own times, and priors.

use std::rc::Rc;

use rkopt_core::require::{self, show};
use rkopt_core::sprs::CsMat;
use rkopt_core::{Error, Real, Result, Traced, sorting};

use super::terms::{Formula, Role};
use super::{Expressions, Goal, Observation, Problem, Stated, Variables};
use crate::TimeGrid;

/// Up to so many times of measurements become grid points, or as many as the grid has steps.
const FEW_TIMES: usize = 256;

/// Values that were measured at some times. See [`Problem::measurement`].
#[derive(Clone, Debug)]
pub struct Measurement<T> {
    pub(crate) name: String,
    pub(crate) times: Vec<T>,
    pub(crate) values: Vec<T>,
    /// Empty if they are not known.
    pub(crate) sigmas: Vec<T>,
}

#[derive(Clone)]
pub(crate) struct Prior<T> {
    pub name: String,
    pub mean: Vec<T>,
    pub precision: CsMat<T>,
    pub weight: T,
}

/// The weight that the discrepancy principle is to choose.
#[derive(Clone, Copy)]
pub(crate) enum OpenWeight {
    Control,
    Prior(usize),
}

#[derive(Clone)]
#[doc(hidden)]
pub struct Fit<'a, T> {
    pub(crate) measurements: Vec<Measurement<T>>,
    /// The quantities that a file has measured. They come before those of formulas.
    pub(crate) quantities: Option<Rc<Expressions<T>>>,
    pub(crate) snapshots: Vec<(T, Goal<'a, T>)>,
    pub(crate) priors: Vec<Prior<T>>,
    pub(crate) open_weight: Option<OpenWeight>,
}

impl<T: Real> Measurement<T> {
    /// The times may come in any order, and more than once.
    pub fn new(name: impl Into<String>, times: Vec<T>, values: Vec<T>) -> Self {
        Self { name: name.into(), times, values, sigmas: Vec::new() }
    }

    /// The standard deviation of each value, or one for all. The default is 1.
    pub fn sigmas(self, sigmas: Vec<T>) -> Self {
        Self { sigmas, ..self }
    }

    /// Each time with its value and its sigma.
    #[doc(hidden)]
    pub fn rows(&self) -> impl Iterator<Item = (&T, &T, T)> {
        let sigmas = self.sigmas.iter().cycle().cloned().chain(std::iter::repeat_with(T::one));
        self.times
            .iter()
            .zip(&self.values)
            .zip(sigmas)
            .map(|((time, value), sigma)| (time, value, sigma))
    }

    #[doc(hidden)]
    pub fn name(&self) -> &str {
        &self.name
    }

    #[doc(hidden)]
    pub fn require_valid(&self, grid: &TimeGrid<T>) -> Result<()> {
        let Self { name, times, values, sigmas } = self;
        require::at_least(&format!("the number of times of `{name}`"), times.len(), 1)?;
        require::vector(&format!("the measurement `{name}`"), values, times.len())?;
        if sigmas.len() > 1 {
            require::size(&format!("the number of sigmas of `{name}`"), sigmas.len(), times.len())?;
        }
        let sigma = format!("a sigma of `{name}`");
        sigmas.iter().try_for_each(|own| require::positive(&sigma, own))?;
        let time = format!("a time of `{name}`");
        times.iter().try_for_each(|own| require_within(&time, own, grid))
    }
}

#[doc(hidden)]
pub fn require_within<T: Real>(name: &str, time: &T, grid: &TimeGrid<T>) -> Result<()> {
    let (start, end) = (&grid.points()[0], grid.end());
    // The times may have been summed up in doubles.
    let slack = grid.duration() * T::ratio(1, 2).powi(f64::PRECISION as i32 * 2 / 3);
    match start.clone() - time <= slack && time.clone() - end <= slack {
        true => Ok(()),
        false => Err(Error::invalid(
            name,
            show(time),
            format!("within the horizon from {} to {}", show(start), show(end)),
        )),
    }
}

impl<T> Default for Fit<'_, T> {
    fn default() -> Self {
        Self {
            measurements: Vec::new(),
            quantities: None,
            snapshots: Vec::new(),
            priors: Vec::new(),
            open_weight: None,
        }
    }
}

impl<T: Real> Fit<'_, T> {
    /// The `quantities` have one of their [`measured`](Expressions::measured) for each measurement.
    pub fn of_file(measurements: Vec<Measurement<T>>, quantities: Option<Expressions<T>>) -> Self {
        Self { measurements, quantities: quantities.map(Rc::new), ..Self::default() }
    }

    /// Without a weight, the discrepancy principle chooses it.
    pub fn add_prior(&mut self, name: &str, mean: Vec<T>, precision: CsMat<T>, weight: Option<T>) {
        if weight.is_none() {
            self.open_weight = Some(OpenWeight::Prior(self.priors.len()));
        }
        self.priors.push(Prior {
            name: name.into(),
            mean,
            precision,
            weight: weight.unwrap_or_else(T::one),
        });
    }

    pub fn open_control_weight(&mut self) {
        self.open_weight = Some(OpenWeight::Control);
    }

    pub(crate) fn has_samples(&self) -> bool {
        !self.measurements.is_empty() || !self.snapshots.is_empty()
    }

    /// The times that should be points of a grid with so many steps, rising.
    pub(crate) fn own_points(&self, steps: usize) -> Vec<T> {
        let distinct = |mut times: Vec<T>| {
            sorting::sort_by(&mut times, |a, b| {
                a.partial_cmp(b).unwrap_or(std::cmp::Ordering::Equal)
            });
            times.dedup();
            times
        };
        let mut times =
            distinct(self.measurements.iter().flat_map(|own| own.times.clone()).collect());
        times.truncate(if times.len() <= FEW_TIMES.max(steps) { usize::MAX } else { 0 });
        times.extend(self.snapshots.iter().map(|(time, _)| time.clone()));
        distinct(times)
    }
}

impl<'a, T: Real> Problem<'a, T> {
    /// Adds `1/2 Σ ((of − value) / sigma)²` to the cost, where `of` is taken at each time of the data.
    ///
    /// A few times become grid points, so the solution may have more steps than the given grid. A long log is compared
    /// with the polynomial of each step. [`Solution::statistics`](crate::Solution::statistics) tells how good the fit is.
    ///
    /// ```
    /// # use rkopt_ocp::{Measurement, Problem, TimeGrid, Unknown};
    /// # use rkopt_rk::RadauIIA;
    /// let times = vec![0.3_f64, 0.9, 1.4, 2.0];
    /// let values = times.iter().map(|t| (-t).exp()).collect();
    /// let solution = Problem::model(vec![Unknown::named("x").initial(1.0)], vec![])?
    ///     .parameter(Unknown::named("rate"))
    ///     .slope(|at, slope| slope[0] = -at.q[0].clone() * &at.y[0])
    ///     .measurement(Measurement::new("x", times, values).sigmas(vec![0.01]), |at| at.y[0].clone())
    ///     .solve(&RadauIIA(3), &TimeGrid::uniform(2.0, 16)?)?;
    /// assert!((solution.parameters()[0] - 1.0).abs() < 1e-7);
    /// # Ok::<(), rkopt_core::Error>(())
    /// ```
    pub fn measurement(
        mut self,
        data: Measurement<T>,
        of: impl Fn(&Variables<T>) -> Traced<T> + 'a,
    ) -> Self {
        self.formulas.push(Formula::scalar(Role::Measured(self.fit.measurements.len()), of));
        self.fit.measurements.push(data);
        self
    }

    /// Adds `weight/2 |C y(time) − target|²_Q` to the cost. The time becomes a grid point.
    pub fn snapshot(
        mut self,
        time: T,
        observation: Observation<T>,
        target: Vec<T>,
        weight: T,
    ) -> Self {
        let goal = Goal {
            target: Some(target.into()),
            weight,
            observation: Stated::Matrices(observation),
        };
        self.fit.snapshots.push((time, goal));
        self
    }

    /// Adds `weight/2 dᵀ P d` to the cost, where d is the named parameter or field less its `mean`. For a field that is
    /// smooth over a length ℓ, the `precision` P is `M + ℓ² A` of the Laplacian. Without a `weight`, that is chosen at
    /// which the measurements have the mean squared scaled misfit 1.
    pub fn prior(
        mut self,
        name: &str,
        mean: Vec<T>,
        precision: CsMat<T>,
        weight: Option<T>,
    ) -> Self {
        self.fit.add_prior(name, mean, precision, weight);
        self
    }

    /// It keeps its snapshots.
    #[doc(hidden)]
    pub fn with_fit(self, fit: Fit<'a, T>) -> Self {
        Self { fit: Fit { snapshots: self.fit.snapshots, ..fit }, ..self }
    }
}
