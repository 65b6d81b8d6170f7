//! Work on all threads, in pieces of a millisecond or less.
//!
//! Waking a thread can take as long as such a piece. So while pieces keep coming, neither the
//! caller nor rayon's workers go to sleep.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use crate::scalar::raised;

/// How long a thread stays awake with nothing to do.
const PATIENCE: Duration = Duration::from_micros(500);

/// Counts the calls that shared out work, and the workers that are waiting for the next.
static CALLS: AtomicUsize = AtomicUsize::new(0);
static AWAKE: AtomicUsize = AtomicUsize::new(0);

/// The fewest multiplications that are worth handing to another thread.
fn worthwhile<E>() -> usize {
    // Arithmetic on the heap is some fifty times slower.
    if std::mem::needs_drop::<E>() { 1_000 } else { 20_000 }
}

/// Runs the first task on this thread, and the others on rayon's pool.
pub fn for_each<V: Send>(tasks: impl IntoIterator<Item = V>, work: impl Fn(V) + Sync) {
    let mut tasks = tasks.into_iter();
    let Some(first) = tasks.next() else { return };
    let Some(second) = tasks.next() else { return work(first) };
    let work = &work;
    let mut jobs: Vec<Job> = Vec::new();
    for task in [first, second].into_iter().chain(tasks) {
        jobs.push(Box::new(move || work(task)));
    }
    share_out(jobs);
}

type Job<'a> = Box<dyn FnOnce() + Send + 'a>;

/// It is not generic, so that rayon's machinery is compiled once.
fn share_out(mut jobs: Vec<Job>) {
    CALLS.fetch_add(1, Relaxed);
    let first = jobs.remove(0);
    let pending = AtomicUsize::new(jobs.len());
    let bits = raised::bits();
    rayon::in_place_scope(|scope| {
        for job in jobs {
            scope.spawn(|_| {
                raised::with_bits(bits, job);
                pending.fetch_sub(1, Relaxed);
                keep_awake();
            });
        }
        first();
        help_until(|| pending.load(Relaxed) == 0);
    });
}

/// Takes on queued work until `done`, and returns false if patience ran out first.
fn help_until(done: impl Fn() -> bool) -> bool {
    let start = Instant::now();
    while !done() {
        if start.elapsed() > PATIENCE {
            return false;
        }
        if rayon::yield_now() != Some(rayon::Yield::Executed) {
            std::thread::yield_now();
        }
    }
    true
}

/// Has one more worker wait for the next piece, unless all but one already do.
fn keep_awake() {
    let join = |awake| (awake + 1 < rayon::current_num_threads()).then_some(awake + 1);
    if AWAKE.fetch_update(Relaxed, Relaxed, join).is_ok() {
        rayon::spawn(|| {
            let mut calls = CALLS.load(Relaxed);
            while help_until(|| CALLS.load(Relaxed) != calls) {
                calls = CALLS.load(Relaxed);
            }
            AWAKE.fetch_sub(1, Relaxed);
        });
    }
}

/// The length of one thread's share of `items`, which take `products` multiplications in all.
pub fn share<E>(items: usize, products: usize) -> usize {
    let threads = match products / worthwhile::<E>() {
        0 | 1 => 1,
        pieces => pieces.min(rayon::current_num_threads()),
    };
    items.div_ceil(threads).max(1)
}

/// Calls `work` with the start and the entries of each thread's share of `out`.
pub fn split<E: Send>(out: &mut [E], products: usize, work: impl Fn(usize, &mut [E]) + Sync) {
    let length = share::<E>(out.len(), products);
    for_each(out.chunks_mut(length).enumerate(), |(index, piece)| work(index * length, piece));
}
