"""A channel that the user's own function computes."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from fastorch import limits
from fastorch.calls import PLACES, Absent, Callee, name_of
from fastorch.channels.base import Channel, expected_rows, feeds_advice
from fastorch.channels.given import problem_data, read_data
from fastorch.errors import check_integer
from fastorch.geometry.ends import Ends, as_positions
from fastorch.tensors import narrow

_SAMPLES = ""
"""A key that no datum can have. Its tensor gives the batch and the device, with or without data."""


class ChannelModel(Channel):
    """A torch function that gives G, complex `[R, U, M, N]`, for R samples and layouts at once.

    It goes wherever `Paths` do, and is indexed by sample. `fastorch.models` has ready-made
    functions.

    A search tests at a few layouts whether each entry of G depends on its own two antennas alone,
    and is much quicker if so. Such a test proves nothing. Set `model.local = True` to declare it.

    Args:
        function: it gets what it names of `positions`, `bs_positions`, the problem's variables and
            any data, each with the leading axis R. Positions are shaped as a `Solution`'s.
            If the base station has `feeds`, M is their number.
        users: U.
        **data: each `[B, ...]`, or one number for all samples.

    Raises:
        ValueError: if the data differ in B. Once it is in a `Problem`, also if nothing supplies one
            of the function's arguments, or it returns a wrong shape, real numbers or NaN.

    Examples:
        >>> def standing_wave(positions, height):  # [R, U, N] and [R]
        ...     wave = height[:, None, None] * torch.sin(torch.pi * positions)
        ...     return wave[:, :, None, :] + 0j
        >>> model = ft.ChannelModel(standing_wave, users=1, height=[1.0, 2.0])
        >>> problem = ft.Problem(model, ft.FluidArray(1, size=1), ft.FixedArray(1))
        >>> ft.channel(problem, [[0.5]]).abs().flatten().tolist()
        [1.0, 2.0]
    """

    _may_be_local = _reads_variables = True
    _managed = (*Channel._managed, "_callee", "_users")

    def __init__(self, function: Callable[..., Any], /, users: int, **data: Any) -> None:
        if not callable(function):
            raise ValueError(f"function must be a torch function, not {type(function).__name__}")
        self._callee = Callee("channel", function)
        self._users = check_integer("users", users, 1, limits.USERS)
        tensors = read_data(data, None, f"the data of {self._callee}")
        first = next(iter(tensors.values()), torch.zeros(1))
        super().__init__(**{_SAMPLES: first.new_zeros(len(first), dtype=torch.bool)}, **tensors)
        if not any(t.is_floating_point() or t.is_complex() for t in tensors.values()):
            self._dtype = torch.float64

    @property
    def function(self) -> Callable[..., Any]:
        """The function that it was given."""
        return self._callee.function

    @property
    def _named(self) -> dict[str, Tensor]:
        return {name: t for name, t in self.data.items() if name != _SAMPLES}

    @property
    def _callees(self) -> list[Callee]:
        return [self._callee]

    @property
    def shape(self) -> torch.Size:
        """`[B, U]`."""
        return torch.Size([*self.data[_SAMPLES].shape, self._users])

    def check(self, ends: Ends) -> None:
        self._callee.arguments([*PLACES, *self._named, *problem_data(ends)])

    def matrix(self, ends: Ends, points: Tensor, bs_points: Tensor) -> Tensor:
        sample_shape = self.data[_SAMPLES].shape
        batch = np.broadcast_shapes(sample_shape, points.shape[:-3], bs_points.shape[:-2])
        shape = [math.prod(batch), self._users, expected_rows(ends, bs_points), points.shape[-2]]
        if not shape[0]:
            return points.new_zeros(*batch, *shape[1:], dtype=torch.complex128)

        def rows(tensor: Tensor, axes: int) -> Tensor:
            tail = tensor.shape[tensor.ndim - axes :]
            return narrow(tensor, torch.float64).expand((*batch, *tail)).reshape(shape[0], *tail)

        data = self._named | problem_data(ends)
        supplied = {name: rows(t, t.ndim - len(sample_shape)) for name, t in data.items()}
        supplied |= zip(
            PLACES, as_positions(ends, rows(points, 3), rows(bs_points, 2)), strict=True
        )
        value = self._callee(supplied)
        if (found := list(value.shape)) != shape:
            only_rows = found[:2] + found[3:] == shape[:2] + shape[3:]
            raise ValueError(
                f"{self._callee} returned shape {found}; it must return [R, U, M, N], "
                f"here {shape}, with a last axis even for single antennas"
                + (f". {feeds_advice(ends, found[2])}" if only_rows else "")
            )
        if not value.is_complex():
            raise ValueError(
                f"{self._callee} returned dtype {value.dtype}; a channel is complex, so if it has "
                "no phase add 0j"
            )
        value = self._callee.require_finite(value).to(torch.complex128)
        return value.reshape(*batch, *shape[1:])

    def _energy(self, ends: Ends) -> NDArray[np.float64]:
        return np.zeros(self.shape) if isinstance(self.function, Absent) else super()._energy(ends)

    def _bytes(self, ends: Ends, whole: bool) -> int:
        """Estimate the function's unknown memory use as its largest datum for each antenna."""
        sizes = (math.prod(t.shape[self._batched :]) for t in self.data.values())
        most = max(ends.antennas, ends.base_station.antennas)
        return max(super()._bytes(ends, whole), 16 * max(sizes) * most)

    def _interleave(self, parts: Sequence[ChannelModel]) -> ChannelModel:
        kinds = [(part.function, {n: t.shape for n, t in part.data.items()}) for part in parts]
        if any(kind != kinds[0] for kind in kinds):
            raise ValueError(
                f"the members must all have {self._callee}, and data of the same names and shapes"
            )
        return super()._interleave(parts)

    def __repr__(self) -> str:
        batch, names = f"batch={len(self)}, " * self._batched, ", ".join(self._named)
        return f"ChannelModel({name_of(self.function)}, {batch}users={self._users}, data=[{names}])"


def takes_batch_from_data(channel: Channel) -> bool:
    """Whether the channel is absent or a function without data, so that other data give B."""
    is_bare = channel._is_placeholder or (isinstance(channel, ChannelModel) and not channel._named)
    return is_bare and len(channel) == 1
