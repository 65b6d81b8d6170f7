.PHONY: paper test mpi test-mpi bench compare compare-mpi check-elements check-examples check-limits
.PHONY: api api-mpi program m4 petsc

PROGRAM = $${CARGO_TARGET_DIR:-target}/release/rkopt
DOCS = $${CARGO_TARGET_DIR:-target}/doc
PETSC_CRATE = --locked --manifest-path petsc/Cargo.toml --target-dir $${CARGO_TARGET_DIR:-target}

# GMP's build starts a large shell script for each of its files, which a small shell reads faster.
export CONFIG_SHELL ?= /bin/sh

# Every experiment of the paper at 256 bits, with tables and figures in results/.
paper: program
	$(PROGRAM) paper --out results

test: m4
	cargo test --locked --workspace --all-features

# The program rkopt-mpi, beside rkopt. Only the targets with mpi in their names need PETSc.
mpi: petsc
	cargo build --release $(PETSC_CRATE)

test-mpi: petsc
	cargo test $(PETSC_CRATE)

bench: m4
	cargo bench --locked --features mp

# rkopt beside its peers. SECTIONS picks some of benches/compare/run.py.
compare: program
	scripts/python 'scipy scikit-fem casadi ngsolve pypardiso matplotlib ./python' \
		benches/compare/run.py $(PROGRAM) $(SECTIONS)

compare-mpi: program mpi
	python3 benches/compare/ranks.py $(PROGRAM) $(PROGRAM)-mpi $(SECTIONS)

check-elements: program
	scripts/python 'scipy scikit-fem vtk' checks/elements.py $(PROGRAM)

check-examples: program
	scripts/python 'scipy scikit-fem casadi' checks/examples.py $(PROGRAM)
	scripts/python 'scipy scikit-fem casadi' checks/language.py $(PROGRAM)

check-limits: program
	python3 checks/limits.py $(PROGRAM)

api: m4
	rm -rf $(DOCS)/rkopt $(DOCS)/rkopt_files
	cargo doc --locked --workspace --all-features --no-deps
	python3 checks/api.py add checks/public-api.txt $(DOCS)

api-mpi: petsc
	rm -rf $(DOCS)/rkopt_petsc
	cargo doc $(PETSC_CRATE) --no-deps
	python3 checks/api.py add petsc/public-api.txt $(DOCS) rkopt_petsc

program: m4
	cargo build --release --locked -p rkopt-cli --features mp

m4:
	@sh scripts/ensure-m4

petsc:
	@sh scripts/ensure-petsc
