"""Lengths that were given as tensors. Searches see plain floats, which remember their graph."""

import math
from typing import Any

from torch import Tensor

from fastorch.errors import check_number


class Traced(float):
    """A length as a float, with the `source` tensor that requires its gradient."""

    source: Tensor

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle as a plain float, because a copy is not part of the graph."""
        return float, (float(self),)


def read_length(name: str, value: Any, most: float = math.inf) -> float:
    """Check a length in [0, most]. A tensor that requires a gradient is returned as `Traced`."""
    if isinstance(value, Traced):
        return value
    if not (isinstance(value, Tensor) and value.requires_grad):
        return check_number(name, value, 0, most)
    length = Traced(check_number(name, value.detach(), 0, most))
    length.source = value
    return length


def change_of(name: str, length: float, like: Tensor) -> Tensor:
    """Return a zero that carries the length's graph, if it has one.

    It raises a `ValueError` if the source tensor has changed since the length was read.
    """
    if not isinstance(length, Traced):
        return like.new_zeros(())
    if (now := length.source.item()) != length:
        raise ValueError(
            f"the tensor {name} has changed from {length:g} to {now:g} since its FluidArray was "
            "made; make the array and the problem anew after each step"
        )
    return (length.source - length.source.detach()).to(like)
