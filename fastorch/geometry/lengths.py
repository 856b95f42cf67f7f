"""Lengths that were given as tensors: plain numbers to every search, which remember their graph."""

import math
from typing import Any

from torch import Tensor

from fastorch.errors import check_number


class Traced(float):
    source: Tensor

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy, or one in another process, is no part of the graph."""
        return float, (float(self),)


def read_length(name: str, value: Any, most: float = math.inf) -> float:
    if isinstance(value, Traced):
        return value
    if not (isinstance(value, Tensor) and value.requires_grad):
        return check_number(name, value, 0, most)
    length = Traced(check_number(name, value.detach(), 0, most))
    length.source = value
    return length


def change_of(name: str, length: float, like: Tensor) -> Tensor:
    """Zero, with the graph of the length if it has one."""
    if not isinstance(length, Traced):
        return like.new_zeros(())
    if (now := length.source.item()) != length:
        raise ValueError(
            f"the tensor {name} has changed from {length:g} to {now:g} since its FluidArray was "
            "made; make the array and the problem anew after each step"
        )
    return (length.source - length.source.detach()).to(like)
