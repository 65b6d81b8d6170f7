//! A precision that is chosen at run time, so that a front end compiles only one `Mp`.

use std::cell::Cell;

thread_local!(static BITS: Cell<u32> = const { Cell::new(0) });

/// The least number of bits that each new `Mp` of this thread has. It is 0 unless it was raised.
#[inline]
pub fn bits() -> u32 {
    BITS.get()
}

/// Runs `work` with at least so many bits in each `Mp`. The tasks that it hands to
/// [`parallel`](crate::parallel) have them too. No `Mp` should pass in or out.
pub fn with_bits<V>(bits: u32, work: impl FnOnce() -> V) -> V {
    struct Restore(u32);
    impl Drop for Restore {
        fn drop(&mut self) {
            BITS.set(self.0);
        }
    }
    let _restore = Restore(BITS.replace(bits));
    work()
}
