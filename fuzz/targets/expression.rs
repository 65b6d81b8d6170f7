#![no_main]

use rkopt::internal::Expression;
use rkopt::{Dd, Real};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    if let Ok(formula) = Expression::parse(&String::from_utf8_lossy(bytes), &["x"]) {
        formula.evaluate(&[Dd::ratio(1, 3)]).to_decimal();
    }
});
