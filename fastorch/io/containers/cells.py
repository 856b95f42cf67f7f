"""MATLAB's cells and structs, in one form whichever container held them."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastorch import limits
from fastorch.tensors import as_array


def cell(entries: Sequence[Any], shape: tuple[int, ...]) -> Any:
    """Make a cell of `entries`, in row-major order. Structs of one kind give a dict of cells."""
    if entries and all(isinstance(e, dict) and e.keys() == entries[0].keys() for e in entries):
        return {name: cell([entry[name] for entry in entries], shape) for name in entries[0]}
    return np.fromiter(entries, object, len(entries)).reshape(shape)


def unread() -> NDArray[Any]:
    """Return a placeholder for what is neither numbers nor text, so that a warning can name it."""
    return np.zeros((), "V1")


def is_cell(value: Any) -> bool:
    """Whether `value` is a cell, which is an array of objects."""
    return isinstance(value, np.ndarray) and value.dtype == object


def numeric(name: str, value: Any) -> NDArray[Any]:
    """Convert to a float or complex array. A cell's axes come first, and NaN pads its entries."""
    if not is_cell(value):
        array = np.asarray(value)
        if array.dtype.kind not in "biufc":
            raise ValueError(f"{name} must hold numbers")
        return array if array.dtype.kind in "fc" else array.astype(float)
    entries = [_flat_if_vector(numeric(name, entry)) for entry in value.flat]
    depth = max((entry.ndim for entry in entries), default=1)
    entries = [entry.reshape((1,) * (depth - entry.ndim) + entry.shape) for entry in entries]
    inner = [max((entry.shape[axis] for entry in entries), default=0) for axis in range(depth)]
    limits.check_bytes(f"padding {name}", 16 * len(entries) * math.prod(inner), "split the file")
    padded = np.full(
        (len(entries), *inner), np.nan, np.result_type(float, *{e.dtype for e in entries})
    )
    for slot, entry in zip(padded, entries, strict=True):
        slot[tuple(map(slice, entry.shape))] = entry
    return padded.reshape(*_flat_if_vector(value).shape, *inner)


def _flat_if_vector(array: NDArray[Any]) -> NDArray[Any]:
    return array.ravel() if array.ndim < 3 and array.size in (0, 1, *array.shape) else array


def scalar(value: Any) -> float | None:
    """The one real number in `value`, or None if it holds anything else."""
    if isinstance(value, dict):
        return None
    array = as_array(value)
    return float(array.item()) if array.size == 1 and array.dtype.kind in "iuf" else None
