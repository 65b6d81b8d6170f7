#![no_main]

use rkopt::internal::text::decode;
use rkopt::{Scheme, WrittenTableau};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let _ = WrittenTableau::parse(&decode(bytes)).and_then(|written| written.tableau::<f64>());
});
