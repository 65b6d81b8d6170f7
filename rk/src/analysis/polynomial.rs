//! Where the roots of a real polynomial lie, by arithmetic alone. Coefficients rise in degree.

use crate::ball::Field;

pub(super) fn trimmed<F: Field>(mut p: Vec<F>) -> Vec<F> {
    while p.pop_if(|c| c.is_zero()).is_some() {}
    p
}

/// `p(−z)`
pub(super) fn mirrored<F: Field>(p: &[F]) -> Vec<F> {
    p.iter().enumerate().map(|(k, c)| if k % 2 == 0 { c.clone() } else { -c.clone() }).collect()
}

/// The quotient and the remainder, for a divisor that is trimmed and not zero.
pub(super) fn divide<F: Field>(p: &[F], divisor: &[F]) -> (Vec<F>, Vec<F>) {
    let (mut quotient, mut rest, degree) = (Vec::new(), p.to_vec(), divisor.len() - 1);
    while rest.len() > degree
        && let Some(leading) = rest.pop()
    {
        let (factor, shift) = (leading / &divisor[degree], rest.len() - degree);
        rest[shift..]
            .iter_mut()
            .zip(divisor)
            .for_each(|(r, d)| *r = r.clone() - factor.clone() * d);
        quotient.insert(0, factor);
    }
    (quotient, trimmed(rest))
}

/// Sturm's chain of negated remainders. Its last member is the greatest common divisor.
pub(super) fn remainders<F: Field>(p: Vec<F>, q: Vec<F>) -> Vec<Vec<F>> {
    let (mut chain, mut next) = (vec![p], q);
    while let Some(leading) = next.last().map(F::abs) {
        let scaled: Vec<F> = next.into_iter().map(|c| c / &leading).collect();
        next = divide(&chain[chain.len() - 1], &scaled).1.into_iter().map(|c| -c).collect();
        chain.push(scaled);
    }
    chain
}

fn sign_changes<'a, F: Field + 'a>(values: impl Iterator<Item = &'a F>) -> usize {
    let signs: Vec<bool> = values.filter(|v| !v.is_zero()).map(|v| *v > F::zero()).collect();
    signs.windows(2).filter(|pair| pair[0] != pair[1]).count()
}

/// Whether `p(w) ≥ 0` for all w ≥ 0.
pub(super) fn is_non_negative<F: Field>(p: Vec<F>) -> bool {
    let p: Vec<F> = trimmed(p).into_iter().skip_while(F::is_zero).collect();
    if p.iter().all(|c| *c >= F::zero()) {
        return true;
    }
    p[0] > F::zero() && p[p.len() - 1] > F::zero() && crossings(p) == 0
}

/// The number of positive roots of odd multiplicity. Each root of p is a root of `gcd(p, p')` with
/// its multiplicity lowered by one.
fn crossings<F: Field>(p: Vec<F>) -> usize {
    if p.len() <= 1 {
        return 0;
    }
    let slope = p.iter().zip(0..).skip(1).map(|(c, k)| F::fraction(k, 1) * c).collect();
    let mut chain = remainders(p, slope);
    let at_zero = sign_changes(chain.iter().filter_map(|p| p.first()));
    let distinct = at_zero.saturating_sub(sign_changes(chain.iter().filter_map(|p| p.last())));
    distinct.saturating_sub(chain.pop().map_or(0, crossings))
}

/// Whether all roots have a negative real part, by Routh's scheme, for `p(0) > 0`.
pub(super) fn is_hurwitz<F: Field>(p: &[F]) -> bool {
    let every_other = |first: usize| p.iter().skip(first).step_by(2).cloned().collect::<Vec<F>>();
    let (mut upper, mut lower) = (every_other(0), every_other(1));
    while let Some(pivot) = lower.first() {
        if *pivot <= F::zero() {
            return false;
        }
        let factor = upper.remove(0) / pivot;
        upper.iter_mut().zip(&lower[1..]).for_each(|(u, l)| *u = u.clone() - factor.clone() * l);
        std::mem::swap(&mut upper, &mut lower);
    }
    true
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn touching_zero_is_not_crossing_it() {
        assert!(is_non_negative(vec![0.0, 1.0, -2.0, 1.0]));
        assert!(is_non_negative(vec![2.0, -2.0, 1.0]));
        assert!(!is_non_negative(vec![2.0, -3.0, 1.0]));
    }

    #[test]
    fn positive_coefficients_do_not_make_a_hurwitz_polynomial() {
        assert!(is_hurwitz(&[6.0, 11.0, 6.0, 1.0]));
        assert!(!is_hurwitz(&[8.0, 2.0, 1.0, 1.0]));
    }
}
