.PHONY: paper test bench m4

# Every experiment of the paper at 256 bits, with tables and figures in results/.
paper: m4
	cargo run --release --locked -p rkopt-cli --features mp -- paper --out results

test: m4
	cargo test --locked --workspace --all-features

bench: m4
	cargo bench --locked --features mp

m4:
	@sh scripts/ensure-m4
