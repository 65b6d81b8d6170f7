//! The files in `stored` must keep their results in every release, however they were saved.

use std::path::Path;

use crate::support::{Sandbox, real};

/// `R⁸ / (1 + G / ν)`, from the stability function R and the discrete Gramian G in exact fractions.
const COST: f64 = 0.025415498978539605;

#[test]
fn stored_files_keep_their_results_in_every_encoding() {
    let encodings: [fn(&str) -> Vec<u8>; 6] = [
        |text| text.into(),
        |text| format!("\u{feff}{text}").into(),
        |text| text.replace('\n', "\r\n").into(),
        |text| format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_le_bytes).collect(),
        |text| format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_be_bytes).collect(),
        // The files' letters have the same codes in Windows-1252.
        |text| text.chars().map(|letter| u8::try_from(letter).unwrap()).collect(),
    ];
    for encode in encodings {
        let sandbox = Sandbox::new();
        let stored = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/stored");
        for file in stored.read_dir().unwrap().map(Result::unwrap) {
            let text = std::fs::read_to_string(file.path()).unwrap();
            sandbox.write(file.file_name().to_str().unwrap(), encode(&text));
        }
        for problem in ["matrices.toml", "box.toml"] {
            let cost = real(&sandbox.json(&format!("solve {problem}"))["cost"]);
            assert!((cost / COST - 1.0).abs() < 1e-12, "{problem}: {cost}");
        }
    }
}
