//! Finds PETSc, and checks that it has the numbers that `src/ffi.rs` declares, and the default solvers.

use std::fs::read_to_string;

/// Each macro of `petscconf.h`, and whether it must be defined.
const CONFIGURATION: [(&str, bool); 3] = [
    ("PETSC_USE_REAL_DOUBLE", true),
    ("PETSC_USE_COMPLEX", false),
    ("PETSC_USE_64BIT_INDICES", false),
];
/// The default preconditioner and partitioner, with their options of PETSc's `configure`.
const PACKAGES: [(&str, &str); 2] =
    [("PETSC_HAVE_HYPRE", "--download-hypre"), ("PETSC_HAVE_PTSCOTCH", "--download-ptscotch")];

fn main() {
    let petsc = match pkg_config::Config::new().atleast_version("3.18").probe("petsc") {
        Ok(petsc) => petsc,
        Err(error) => {
            eprintln!("{error}");
            return println!(
                "cargo::error=pkg-config finds no PETSc from 3.18 on. `make mpi` installs it"
            );
        }
    };
    let header = petsc
        .include_paths
        .iter()
        .find_map(|folder| read_to_string(folder.join("petscconf.h")).ok());
    let header = header.unwrap_or_default();
    let is_defined = |name| header.contains(&format!("#define {name} "));
    if CONFIGURATION.iter().any(|&(name, is_wanted)| is_defined(name) != is_wanted) {
        println!("cargo::error=PETSc must be configured with real doubles and 32-bit indices");
    }
    for (name, option) in PACKAGES.into_iter().filter(|&(name, _)| !is_defined(name)) {
        println!("cargo::error=this PETSc lacks {name}. Take one that is configured with {option}");
    }
    // A cluster's PETSc is rarely where the loader looks.
    for folder in &petsc.link_paths {
        println!("cargo::rustc-link-arg=-Wl,-rpath,{}", folder.display());
    }
    let version: Vec<u32> = petsc.version.split('.').map_while(|part| part.parse().ok()).collect();
    let owner = if version < vec![3, 26] { "gmres" } else { "orthogonalization" };
    println!("cargo::rustc-env=PETSC_REFINEMENT_OPTION=ksp_{owner}_cgs_refinement_type");
}
