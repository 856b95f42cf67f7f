"""The arrays at the two ends of a link."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from fastorch import limits
from fastorch.errors import check_integer
from fastorch.geometry.arrays import (
    Array,
    Assembly,
    FixedArray,
    FluidArray,
    Station,
    feeds_of,
    spread_points,
)

_CPU = torch.device("cpu")


class Ends:
    """The arrays at both ends of a link: one for each user, and the base station's."""

    def __init__(
        self, users: Sequence[Array], base_station: Any, device: torch.device = _CPU
    ) -> None:
        parts = list(base_station) if isinstance(base_station, list | tuple) else [base_station]
        named = [("base_station", a) for a in parts or [base_station]] + [
            ("users", a) for a in users
        ]
        for name, array in named:
            if not isinstance(array, FixedArray | FluidArray):
                raise ValueError(f"{name} must be a FluidArray or a FixedArray, not {array!r}")
            if name == "users" and feeds_of(array):
                raise ValueError(
                    "feeds is for the base station's arrays, and a user has it; for one such user, "
                    "swap the two ends of the link"
                )
        self.users: tuple[Array, ...] = tuple(users)
        self.base_station: Any = parts[0] if len(parts) == 1 else _joined(parts)
        self._station_parts = tuple(parts)
        self._home = device
        self._most = max(array.antennas for array in self.users)
        check_integer("a user's antennas", self._most, 1, limits.ANTENNAS)

    @property
    def _device(self) -> torch.device:
        return self._home

    @property
    def antennas(self) -> int:
        """N, the most antennas that any user has."""
        return self._most

    @property
    def mask(self) -> Tensor:
        """`[U, N]`: True for a real antenna, False for padding."""
        counts = torch.tensor([array.antennas for array in self.users], device=self._device)
        return torch.arange(self.antennas, device=counts.device) < counts[:, None]

    @property
    def planar(self) -> bool:
        """Whether any user's array is planar, so that positions have a last axis of 2."""
        return any(array.planar for array in self.users)


def spread_ends(ends: Ends) -> tuple[Tensor, Tensor]:
    """Feasible points for the users, `[U, N, 2]`, and for the base station, `[M, 2]`.

    A fluid array is evenly spread, and a fixed array has its own points.
    """
    users = pad_sequence([spread_points(array) for array in ends.users], batch_first=True)
    return users.to(ends._device), spread_points(ends.base_station).to(ends._device)


def as_positions(ends: Ends, users: Tensor, station: Tensor) -> tuple[Tensor, Tensor]:
    """Both ends' points in the shapes that a user sees, where a line has no second coordinate."""
    both = (users, ends.planar), (station, ends.base_station.planar)
    users, station = (points if planar else points[..., 0] for points, planar in both)
    return users, station


def _joined(parts: list[Array]) -> Station:
    """Combine several arrays into one base station, which is a `FixedArray` if none is fluid."""
    assembly = Assembly(parts)
    if any(map(feeds_of, parts)) and any(array.coupling for array in parts):
        raise ValueError(
            "a base station with feeds cannot have coupling; include it in your ChannelModel"
        )
    if any(isinstance(array, FluidArray) for array in parts):
        check_integer("the base station's antennas", assembly.antennas, 1, limits.ANTENNAS)
        return assembly
    if any(array.coupling for array in parts):
        raise ValueError(
            "give coupled antennas that all stand still as one FixedArray(positions=...)"
        )
    points = assembly._points()
    return FixedArray(positions=points if assembly.planar else points[:, 0])
