"""Reads the named tensors, one entry per sample, that the user's functions may ask for."""

from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from fastorch.calls import RESERVED
from fastorch.tensors import as_tensor


def read_data(data: Any, batch: tuple[int, ...] | None, owner: str) -> dict[str, Tensor]:
    """Check the named data, and return tensors with the leading axes `batch`.

    If `batch` is None, the first datum that has axes gives it. Integer and boolean tensors and
    arrays are not converted to floats. Errors call the data's source `owner`.
    """
    if not isinstance(data, Mapping):
        raise ValueError(f"{owner} must be a dict of names and tensors, not {type(data).__name__}")
    check_names({owner: data})
    read = {name: _read(f"{name} in {owner}", value) for name, value in data.items()}
    first = next((name for name, t in read.items() if t.ndim), None)
    other = "the channel" if batch is not None else repr(first)
    if batch is None:
        batch = (1,) if first is None else (len(read[first]),)
    for name, tensor in read.items():
        if tensor.ndim and tensor.shape[: len(batch)] != batch:
            raise ValueError(
                f"{name!r} in {owner} has shape {list(tensor.shape)}, but {other} has a batch of "
                f"{batch[0]}; each datum is [B, ...], so expand one that all samples share"
            )
    device = next((t.device for t in read.values() if t.ndim), None)
    return {name: (t if t.ndim else t.expand(batch)).to(device) for name, t in read.items()}


def _read(name: str, value: Any) -> Tensor:
    tensor = as_tensor(name, value, complex_ok=True)
    if isinstance(value, Tensor):
        return value
    integral = isinstance(value, np.ndarray) and value.dtype.kind in "biu"
    return tensor.to(torch.bool if value.dtype.kind == "b" else torch.int64) if integral else tensor


def check_names(owners: Mapping[str, Iterable[Any]]) -> None:
    """Raise a `ValueError` unless each name is an identifier, used once and not reserved."""
    counts = Counter(name for names in owners.values() for name in names)
    for name, count in counts.items():
        where = [owner for owner, names in owners.items() if name in names]
        if not (isinstance(name, str) and name.isidentifier()):
            raise ValueError(f"{name!r} in {where[0]} cannot be an argument's name; rename it")
        if name in RESERVED or count > 1:
            other = "one of fastorch's own arguments" if name in RESERVED else f"in {where[1]}"
            raise ValueError(
                f"the name {name!r} is used twice, in {where[0]} and {other}; rename one"
            )


def problem_data(ends: Any) -> dict[str, Tensor]:
    """The data and the variables' values that a `Link` holds. Bare `Ends` hold none."""
    return getattr(ends, "_given", {})
