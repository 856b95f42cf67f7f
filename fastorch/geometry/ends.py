"""The arrays at the two ends of a link."""

from collections.abc import Sequence

import torch
from torch import Tensor

from fastorch import limits
from fastorch.errors import check_integer
from fastorch.geometry.arrays import Array, FixedArray, FluidArray, coupling_of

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

    @property
    def _coupled(self) -> bool:
        return self._coupled_search or bool(coupling_of(self.base_station))

    @property
    def _coupled_search(self) -> bool:
        """Whether there is coupling other than a fixed base station's, which is part of the paths'
        signatures and so needs nothing of a search.
        """
        moving = [self.base_station] * isinstance(self.base_station, FluidArray)
        return any(coupling_of(array) for array in (*self.users, *moving))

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
