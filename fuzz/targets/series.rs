#![no_main]

use rkopt_files::{Axis, Column, Origin, Series};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let origins = [None, Origin::parse("first"), Origin::parse("2024-03-01 08:00")];
    let columns = [Column::Number(2), Column::Name("P".into()), Column::Number(3)];
    for (values, origin) in columns.into_iter().zip(origins) {
        let axis = Axis { origin, order: None };
        let series = Series { times: None, values, decimal: None, axis };
        if let Ok((curve, _)) = series.parse::<f64>(bytes) {
            assert!(curve.places.is_sorted() && !curve.places.is_empty());
            assert_eq!(curve.places.len(), curve.values.len());
        }
    }
});
