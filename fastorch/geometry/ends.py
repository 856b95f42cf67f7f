"""The arrays at the two ends of a link."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from fastorch import limits
from fastorch.errors import check_integer
from fastorch.geometry.arrays import Array, FixedArray, FluidArray, spread_points

_CPU = torch.device("cpu")


class Ends:
    """Each user's array and the base station's."""

    def __init__(
        self, users: Sequence[Array], base_station: Array, device: torch.device = _CPU
    ) -> None:
        for name, array in (("base_station", base_station), *(("users", a) for a in users)):
            if not isinstance(array, FixedArray | FluidArray):
                raise ValueError(f"{name} must be a FluidArray or a FixedArray, not {array!r}")
        self.users: tuple[Array, ...] = tuple(users)
        self.base_station: Array = base_station
        self._home = device
        self._most = max(array.antennas for array in self.users)
        check_integer("a user's antennas", self._most, 1, limits.ANTENNAS)

    @property
    def _device(self) -> torch.device:
        return self._home

    def _spread(self) -> tuple[Tensor, Tensor]:
        """Feasible points `[U, N, 2]` and `[M, 2]`: a fixed array's own."""
        users = pad_sequence([spread_points(array) for array in self.users], batch_first=True)
        return users.to(self._device), spread_points(self.base_station).to(self._device)

    @property
    def antennas(self) -> int:
        """N: the most antennas that any user has."""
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
