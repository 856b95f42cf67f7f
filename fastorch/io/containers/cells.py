"""MATLAB's cells and structs, in one form whichever container held them."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastorch import limits
from fastorch.tensors import as_array


def cell(entries: Sequence[Any], shape: tuple[int, ...]) -> Any:
    """A cell of `entries`, given in row order. A cell of like structs becomes a dict of cells."""
    if entries and all(isinstance(e, dict) and e.keys() == entries[0].keys() for e in entries):
        return {name: cell([entry[name] for entry in entries], shape) for name in entries[0]}
    return np.fromiter(entries, object, len(entries)).reshape(shape)


def unread() -> NDArray[Any]:
    """Stands for what is neither numbers nor text, so that it is named and not lost."""
    return np.zeros((), "V1")


def is_cell(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.dtype == object


def numeric(name: str, value: Any) -> NDArray[Any]:
    """A floating array. A cell's entries lie along new first axes, padded with NaN."""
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
    full = np.full(
        (len(entries), *inner), np.nan, np.result_type(float, *{e.dtype for e in entries})
    )
    for place, entry in zip(full, entries, strict=True):
        place[tuple(map(slice, entry.shape))] = entry
    return full.reshape(*_flat_if_vector(value).shape, *inner)


def _flat_if_vector(array: NDArray[Any]) -> NDArray[Any]:
    return array.ravel() if array.ndim < 3 and array.size in (0, 1, *array.shape) else array


def scalar(value: Any) -> float | None:
    """The one real number in `value`, or None if it holds anything else."""
    if isinstance(value, dict):
        return None
    array = as_array(value)
    return float(array.item()) if array.size == 1 and array.dtype.kind in "iuf" else None
