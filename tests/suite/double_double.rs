//! Each function of `Dd` against MPFR, near its ends, zeros and poles.

use rkopt::nalgebra::convert;
use rkopt::prelude::*;

/// It holds every sum of two doubles exactly.
type Exact = Mp<2200>;

fn exact(x: Dd) -> Exact {
    let high = x.to_f64();
    let low = if high.is_finite() { (x - convert::<_, Dd>(high)).to_f64() } else { 0.0 };
    if low == 0.0 { convert(high) } else { convert::<_, Exact>(high) + convert::<_, Exact>(low) }
}

/// Both signs of each centre, and numbers on both sides of it at all distances.
fn around(centres: &[Dd]) -> Vec<Dd> {
    let offsets = ["0", "0.37", "1.3e-3", "5e-9", "1.2e-16", "4.1e-17", "7e-24", "3e-31", "1e-40"];
    let offsets = offsets.map(|text| Dd::parse(text).unwrap());
    let near = |&centre: &Dd| offsets.map(|gap| [centre + centre * gap, centre - centre * gap]);
    let points = centres.iter().flat_map(near).flatten().filter(|x| x.is_finite());
    points.flat_map(|x| [x, -x]).collect()
}

fn numbers(list: &str) -> Vec<Dd> {
    list.split_whitespace().map(|text| Dd::parse(text).unwrap()).collect()
}

/// The error may be so many ε of the result, and `floor` in absolute terms.
fn fault(found: Dd, expected: Exact, epsilons: f64, floor: f64) -> Option<String> {
    let rounded = expected.to_f64();
    if !rounded.is_finite() {
        let is_same = found.to_f64() == rounded || found.to_f64().is_nan() && rounded.is_nan();
        return (!is_same).then(|| format!("{found} for {rounded}"));
    }
    let error = (exact(found) - expected).abs().to_f64();
    let allowed = rounded.abs() * (Dd::epsilon().to_f64() * epsilons) + floor + 4e-323;
    (error > allowed || error.is_nan()).then(|| format!("{found}, off by {error:e}"))
}

macro_rules! functions {
    ($($name:ident)*) => { [$((stringify!($name), Dd::$name as fn(Dd) -> Dd, Exact::$name as fn(Exact) -> Exact)),*] };
}

#[test]
fn functions_of_one_argument_keep_their_relative_accuracy() {
    let mut centres = numbers(
        "0 5e-324 1e-310 1e-290 1e-160 1e-20 1e-5 0.5 1 1.5 2 40 80 355 690 709.782712893384 710.4 \
         745 4503599627370496.5 1e17 1e20 1e155 1e300 1.7e308",
    );
    centres.extend([1, 2, 4, 6, 8, 4001, 400_000_002].map(|n| Dd::frac_pi_4() * Dd::int(n)));
    centres.extend([1, 3, 127, 20_001].map(|n| Dd::ln_2() * Dd::ratio(n, 256)));
    centres.push(Dd::int(2).sqrt());
    let mut faults = Vec::new();
    for (name, in_dd, in_mpfr) in functions!(
        floor ceil round trunc fract recip sqrt cbrt exp exp2 exp_m1 ln ln_1p log2 log10 sin cos tan
        asin acos atan sinh cosh tanh asinh acosh atanh
    ) {
        let takes_an_angle = ["sin", "cos", "tan"].contains(&name);
        for x in around(&centres) {
            let size = x.to_f64().abs();
            if takes_an_angle && size > 1e9 {
                assert!(size < 2e9 || !in_dd(x).is_finite());
                continue;
            }
            let expected: Exact = in_mpfr(exact(x));
            // An angle is reduced by a π of 160 bits, and the exponent of `exp2` is rounded.
            let slope = if name == "tan" { 1.0 + expected.to_f64().powi(2) } else { 1.0 };
            let floor = if takes_an_angle && size > 1.0 { 1e-47 * size * slope } else { 0.0 };
            let epsilons = if name == "exp2" { 8.0 + size.min(1e4) } else { 8.0 };
            let fault = fault(in_dd(x), expected, epsilons, floor);
            faults.extend(fault.map(|fault| format!("{name}({x}) = {fault}")));
        }
    }
    assert!(faults.is_empty(), "{} faults:\n{}", faults.len(), faults.join("\n"));
}

#[test]
fn functions_of_two_arguments_keep_their_relative_accuracy() {
    let sizes = numbers(
        "1e-310 1.1e-280 1.3e-170 1e-20 0.1 0.99999999999999999999 1 1.00000000000000000001 3 \
         10000000001 1e20 1.7e170 1.1e300 1.7e308",
    );
    let points: Vec<Dd> = sizes.iter().flat_map(|&x| [x, -x]).collect();
    let mut faults = Vec::new();
    for (&a, &b) in points.iter().flat_map(|a| points.iter().map(move |b| (a, b))) {
        let (x, y) = (exact(a), exact(b));
        // A power is as accurate as the product in its exponent.
        let growth = (a.abs().ln() * b).to_f64().abs().min(1e4);
        let is_tiny = a.to_f64().abs() < 1e-292;
        for (name, found, expected, epsilons) in [
            ("quotient", a / b, x.clone() / &y, if is_tiny { 1e19 } else { 8.0 }),
            ("remainder", a % b, x.clone() % &y, 1.0),
            ("hypot", a.hypot(b), x.clone().hypot(y.clone()), 8.0),
            ("atan2", a.atan2(b), x.clone().atan2(y.clone()), if is_tiny { 1e19 } else { 8.0 }),
            ("power", a.powf(b), x.clone().powf(y.clone()), 8.0 + 4.0 * growth),
        ] {
            let fault = fault(found, expected, epsilons, 0.0);
            faults.extend(fault.map(|fault| format!("{name}({a}, {b}) = {fault}")));
        }
    }
    assert!(faults.is_empty(), "{} faults:\n{}", faults.len(), faults.join("\n"));
}

#[test]
fn the_arcsine_undoes_the_sine_next_to_its_peak() {
    let angle = Dd::frac_pi_2() - Dd::parse("5e-9").unwrap();
    // The sine's own rounding grows by 1/cos.
    assert!((angle.sin().asin() - angle).abs().to_f64() < 1e-22);
}
