"""Fails if a module of a library crate imports one that lies above it, or reads a fixed precision.

Usage: layers.py, from the root of the project.
"""

import re
import sys
from collections.abc import Iterator
from pathlib import Path

# The top-level modules of each crate, from the bottom up.
LAYERS = {
    "core": "error literal transpose sorting scalar parallel memory require text vector expression "
    "dense pointwise matrix krylov quadrature sparse operator ranks matrix_market",
    "rk": "ball coefficients exact trees order nearby tableau families singles condition analysis "
    "design written",
    "fem": "element mesh field space pde spectral vtk",
    "ocp": "problem discrete step linear optimise solution verify adapt solve study",
    "files": "data folder plot scheme problem results iterate prepared",
}


def code(path: Path) -> str:
    """A file without its comments and its tests."""
    before_tests = path.read_text(encoding="utf-8").split("#[cfg(test)]\nmod ")[0]
    return re.sub(r"//.*", "", before_tests)


def first_names(text: str, prefix: str) -> Iterator[str]:
    """The first name of each path that follows the prefix, also within braces."""
    for match in re.finditer(rf"(?<![:\w]){prefix}(\w+|\{{[^;]*\}})", text):
        items = match[1].removeprefix("{").removesuffix("}")
        for item in re.sub(r"\{[^{}]*\}", "", items).split(","):
            yield from re.findall(r"\w+", item)[:1]


def faults(source: Path, layers: list[str]) -> Iterator[str]:
    homes = {layer: layer for layer in layers}
    for layer, exports in re.findall(r"pub use (\w+)::([^;]+);", code(source / "lib.rs")):
        if layer in layers:
            homes |= dict.fromkeys(re.findall(r"\w+", exports), layer)
    for path in sorted(source.rglob("*.rs")):
        modules = [part for part in path.relative_to(source).with_suffix("").parts if part != "mod"]
        if modules == ["lib"]:
            continue
        if modules[0] not in layers:
            yield f"{path}: `{modules[0]}` has no place in checks/layers.py"
            continue
        above = layers[layers.index(modules[0]) + 1 :]
        for name in first_names(code(path), f"(?:crate::|{'super::' * len(modules)})"):
            if homes.get(name) in above:
                yield f"{path}: `{modules[0]}` imports `{name}` from `{homes[name]}` above it"


def fixed_precisions() -> Iterator[str]:
    """The program raises the bits of `Mp` at run time, which the constant does not show."""
    for source in [Path("src"), *Path().glob("*/src")]:
        for path in sorted(source.rglob("*.rs")):
            if "scalar" not in path.parts and re.search(r"\bT::PRECISION\b(?! <= f64)", code(path)):
                yield f"{path}: use `T::precision()` in place of `T::PRECISION`"


if __name__ == "__main__":
    found = [
        fault
        for crate, layers in LAYERS.items()
        for fault in faults(Path(crate, "src"), layers.split())
    ]
    sys.exit("\n".join([*found, *fixed_precisions()]) or None)
