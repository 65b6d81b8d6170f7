"""Takes arrays, matrices and functions of any kind to the doubles that rkopt reads."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from ._errors import InputError
from ._native import Given

Doubles: TypeAlias = NDArray[np.float64]


def is_sparse(value: object) -> bool:
    return hasattr(value, "tocoo")


def numbers(value: Any, name: str, dtype: type[Any] = np.float64) -> NDArray[Any]:
    """An array of this type. Nothing is dropped on the way: no imaginary part, no mask."""
    if np.ma.is_masked(value):  # type: ignore[no-untyped-call, unused-ignore]
        raise InputError(f"{name} has masked entries")
    try:
        array = np.asarray(value.toarray() if is_sparse(value) else value)
        if array.dtype.kind == "O" and not any(entry is None for entry in array.flat):
            array = array.astype(dtype)
    except (TypeError, ValueError) as cause:
        raise InputError(f"{name} is no array of real numbers: {cause}") from None
    if not np.can_cast(array.dtype, dtype, "same_kind"):
        found = type(value).__name__ if array.dtype.kind == "O" else array.dtype.name
        raise InputError(f"{name} must hold real numbers, but is of the type {found}")
    return np.require(array, dtype, ["C", "A", "E"])


def vector(value: object, name: str, dtype: type[Any] = np.float64) -> NDArray[Any]:
    """A row or a column will do, but no table, whose order would be a guess."""
    array = numbers(value, name, dtype)
    if sum(extent != 1 for extent in array.shape) > 1:
        raise InputError(f"{name} must be a vector, but has the shape {array.shape}")
    return array.reshape(-1)


def of_length(value: object, length: int, name: str, dtype: type[Any] = np.float64) -> NDArray[Any]:
    entries = vector(value, name, dtype)
    if len(entries) != length:
        raise InputError(f"{name} has {len(entries)} entries, but must have {length}")
    return entries


def matrix(value: Any, name: str) -> Given:
    if hasattr(value, "matvec"):
        raise InputError(f"{name} needs a matrix's entries. Give products as `space.operator`")
    entries = value.tocoo() if is_sparse(value) else numbers(value, name)
    if len(entries.shape) != 2:
        raise InputError(f"{name} must be a matrix, but has the shape {entries.shape}")
    if isinstance(entries, np.ndarray):
        rows, columns = np.nonzero(entries)
        values = entries[rows, columns]
    else:
        if entries.dtype.kind in "biu":
            # Duplicates add up as they do for SciPy, in the matrix's own type.
            entries = entries.tocsr().tocoo()
        rows, columns, values = entries.row, entries.col, numbers(entries.data, name)
    height, width = entries.shape
    return Given.matrix((height, width), rows.astype(np.uintp), columns.astype(np.uintp), values)
