#![no_main]

use rkopt::{Lagrange, Mesh};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let _ = Mesh::<f64>::parse_gmsh(bytes).and_then(|mesh| Lagrange::new(mesh, 2)?.laplacian());
});
