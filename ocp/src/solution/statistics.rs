//! How well a fit meets its measurements, and how well these determine its parameters.

use rkopt_core::Real;

use super::Solution;

/// What is known of a fit. The errors come from the Gauss-Newton Hessian, with the given sigmas and the priors.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Statistics<T> {
    /// The mean of `((fit − value) / sigma)²`, which is near 1 if model and sigmas are right.
    pub misfit: T,
    /// For each measurement, the fit at each of its times.
    pub fitted: Vec<Vec<T>>,
    /// The names of the parameters that are single numbers. The next three follow their order.
    pub names: Vec<String>,
    /// Whether it rests on a bound, and so counts as fixed.
    pub on_bound: Vec<bool>,
    /// `None` on a bound, or where the data do not determine it.
    pub standard_errors: Vec<Option<T>>,
    /// Those of the pairs that have standard errors.
    pub correlations: Vec<Vec<Option<T>>>,
    /// The weight that the discrepancy principle has chosen.
    pub chosen_weight: Option<T>,
}

impl<T: Real> Solution<T> {
    /// Those of a problem with [measurements](crate::Problem::measurement).
    pub fn statistics(&self) -> Option<&Statistics<T>> {
        self.statistics.as_ref()
    }
}
