#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    if let Ok(values) = rkopt_files::parse_summary::<f64>(bytes, &["k".into()]) {
        assert!(values.len() == 1 && values[0].is_finite());
    }
});
