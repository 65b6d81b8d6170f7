#![no_main]

use rkopt::internal::text::decode;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let _ = rkopt::matrix_market::parse::<f64>(&decode(bytes));
});
