//! Spaces in one dimension against closed forms.

use rkopt::nalgebra::DVector;
use rkopt::prelude::*;

use crate::support::*;

#[test]
fn elements_integrate_their_polynomials_exactly_on_an_uneven_mesh() {
    let mesh = Mesh::interval([0, 1, 5, 6, 14].map(|x| Fine::ratio(x, 7)).into()).unwrap();
    for degree in [1, 2, 5, 9] {
        let space = Lagrange::new(mesh.clone(), degree as usize).unwrap();
        let heat = space.laplacian().unwrap();
        let v = DVector::from(space.interpolate(|x| x[0].clone().powi(degree)));
        let integrals = [heat.mass_matrix(), heat.stiffness_matrix()]
            .map(|matrix| v.dot(&(dense(matrix) * &v)));
        // ∫₀² x^2p and ∫₀² (p x^(p−1))²
        let power = |n: i32| Fine::int(2).powi(n) / Fine::int(n.into());
        let expected =
            [power(2 * degree + 1), power(2 * degree - 1) * Fine::int((degree * degree).into())];
        assert!(distance(&integrals, &expected) < num("1e-62"), "degree {degree}");
    }
}

#[test]
fn spectral_projections_match_fourier_coefficients() {
    let (length, modes) = (Fine::int(3), 21);
    let amplitude = (Fine::int(2) / &length).sqrt();
    let wave_number = |k: i64| Fine::pi() * Fine::int(k) / &length;
    let sign = |k: i64| Fine::int(1 - 2 * (k % 2));

    let cosines = Spectral::neumann(std::slice::from_ref(&length), &[modes]).unwrap();
    let coefficient = |k| (sign(k) - Fine::int(1)) / wave_number(k).powi(2) * &amplitude;
    let mean = Fine::ratio(9, 2) / length.clone().sqrt();
    let expected: Vec<Fine> = std::iter::once(mean).chain((1..21).map(coefficient)).collect();
    assert!(distance(&cosines.project(|x| x[0].clone()), &expected) < num("1e-70"));
    assert_eq!(cosines.laplacian().unwrap().eigenvalues()[0], Fine::int(0));

    let sines = Spectral::dirichlet(std::slice::from_ref(&length), &[modes]).unwrap();
    let expected: Vec<Fine> =
        (1..=21).map(|k| -sign(k) * &length / wave_number(k) * &amplitude).collect();
    assert!(distance(&sines.project(|x| x[0].clone()), &expected) < num("1e-70"));
    let eigenvalues: Vec<Fine> = (1..=21).map(|k| wave_number(k).powi(2)).collect();
    assert!(distance(sines.laplacian().unwrap().eigenvalues(), &eigenvalues) < num("1e-70"));

    let highest = |x: &[Fine]| (wave_number(21) * &x[0]).sin();
    let at = [Fine::ratio(2, 3)];
    assert!(
        distance(&[sines.evaluate(&sines.project(highest), &at).unwrap()], &[highest(&at)])
            < num("1e-70")
    );
}
