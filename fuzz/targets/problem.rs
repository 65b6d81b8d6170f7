#![no_main]

// The program has no library, so its reader is included here, along with what it does not need.
#[allow(dead_code)]
#[path = "../../cli/src"]
mod program {
    pub mod console;
    pub mod failure;
    pub mod problem;
    pub mod scheme;
}

use program::{console, failure, problem, scheme};

libfuzzer_sys::fuzz_target!(|text: &str| {
    // A valid file may well ask for hours of work, and a rooted path may name a device.
    let rooted = text.contains("'/") || text.contains("\"/") || text.contains('\\');
    let large = |line: &str| {
        let digits = line.chars().filter(char::is_ascii_digit).count();
        line.contains("refine") || line.contains("cells") && digits > 3
    };
    if !rooted && !text.lines().any(large) {
        let path = std::path::Path::new("problem.toml");
        let _ = problem::Setup::<f64>::parse(path, text, None, &mut console::Warnings::default());
    }
});
