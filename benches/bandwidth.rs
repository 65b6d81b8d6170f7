//! Measures how fast all cores together read memory, in GB/s. `compare/run.py` reads the output.

use std::hint::black_box;
use std::thread;
use std::time::Instant;

fn main() {
    let words = vec![1_u64; 1 << 27];
    let cores = thread::available_parallelism().map_or(1, usize::from);
    let pass = |_| {
        let start = Instant::now();
        thread::scope(|scope| {
            for part in words.chunks(words.len().div_ceil(cores)) {
                scope.spawn(move || black_box(part.iter().sum::<u64>()));
            }
        });
        size_of_val(&words[..]) as f64 / start.elapsed().as_secs_f64() / 1e9
    };
    println!(r#"{{"bandwidth": {}}}"#, (0..5).map(pass).fold(0.0, f64::max));
}
