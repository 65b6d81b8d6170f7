//! Remembers what a function of time gave, since solvers ask for the same stage times again and again.

#![allow(missing_docs, reason = "only the reader of files sees it")]

use std::cell::RefCell;
use std::collections::HashMap;
use std::rc::Rc;

use rkopt_core::Real;

/// It holds about so many entries, and those of at least so many times.
const ENTRIES: usize = 1 << 22;
const LEAST_TIMES: usize = 64;

/// The entries at one time, with that time.
type Known<T, E> = (T, Rc<[E]>);

pub struct Memo<T, E> {
    /// By the bits of the nearest double.
    known: RefCell<HashMap<u64, Known<T, E>>>,
}

impl<T, E> Default for Memo<T, E> {
    fn default() -> Self {
        Self { known: RefCell::default() }
    }
}

impl<T: Real, E> Memo<T, E> {
    pub fn at(&self, time: &T, compute: impl FnOnce() -> Vec<E>) -> Rc<[E]> {
        let key = time.to_f64().to_bits();
        if let Some((_, entries)) = self.known.borrow().get(&key).filter(|(known, _)| known == time)
        {
            return entries.clone();
        }
        let entries: Rc<[E]> = compute().into();
        let mut known = self.known.borrow_mut();
        if known.len() >= LEAST_TIMES.max(ENTRIES / entries.len().max(1)) {
            known.clear();
        }
        known.insert(key, (time.clone(), entries.clone()));
        entries
    }
}
