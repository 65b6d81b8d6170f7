//! Stable sorts for generic code. The standard one is large, and is compiled anew for each closure
//! and scalar, so these share one.

use std::cmp::Ordering;

pub fn sort_by<V>(items: &mut [V], compare: impl Fn(&V, &V) -> Ordering) {
    let mut sources = order(items.len(), &|i, j| compare(&items[i], &items[j]));
    // Each cycle of the permutation is followed once.
    for start in 0..items.len() {
        let mut place = start;
        while sources[place] != start {
            let source = std::mem::replace(&mut sources[place], place);
            items.swap(place, source);
            place = source;
        }
        sources[place] = place;
    }
}

/// Keys that cannot be compared must not occur.
pub fn sort_by_key<V, K: PartialOrd>(items: &mut [V], key: impl Fn(&V) -> K) {
    sort_by(items, |a, b| key(a).partial_cmp(&key(b)).unwrap_or(Ordering::Equal));
}

#[inline(never)]
fn order(length: usize, compare: &dyn Fn(usize, usize) -> Ordering) -> Vec<usize> {
    let mut places: Vec<usize> = (0..length).collect();
    places.sort_by(|&i, &j| compare(i, j));
    places
}

#[cfg(test)]
mod tests {
    #[test]
    fn it_sorts_as_the_standard_library_does() {
        for length in 0..40 {
            let mut items: Vec<(usize, usize)> = (0..length).map(|i| (i * i * 7 % 11, i)).collect();
            let mut expected = items.clone();
            expected.sort_by_key(|item| item.0);
            super::sort_by_key(&mut items, |item| item.0);
            assert_eq!(items, expected);
        }
    }
}
