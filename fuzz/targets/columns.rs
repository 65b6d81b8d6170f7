#![no_main]

use rkopt_files::{Column, parse_columns};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let columns = [Column::Number(1), Column::Name("k".into())];
    if let Ok((numbers, _)) = parse_columns::<f64>(bytes, &columns, None) {
        assert_eq!(numbers[0].len(), numbers[1].len());
    }
});
