"""The placeholder that a problem without a channel holds, so that searches need no special case."""

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from fastorch.channels.base import Channel
from fastorch.geometry.ends import Ends


class NoChannel(Channel):
    """Carries only the batch, the number of users, the device and the precision.

    Its matrix is a view of a single zero, which no function of the user's ever sees.
    """

    _is_placeholder = True

    def __init__(self, users: int) -> None:
        super().__init__(samples=torch.zeros(1, users, dtype=torch.bool))
        self._dtype = torch.float64

    def matrix(self, ends: Ends, points: Tensor, bs_points: Tensor) -> Tensor:
        batch = np.broadcast_shapes(self.shape[:-1], points.shape[:-3], bs_points.shape[:-2])
        zero = torch.zeros((), dtype=torch.complex128, device=points.device)
        return zero.expand(*batch, len(ends.users), ends.base_station.antennas, ends.antennas)

    def _energy(self, ends: Ends) -> NDArray[np.float64]:
        return np.zeros(self.shape)

    def _bytes(self, ends: Ends, whole: bool) -> int:
        """Assume that the user's functions pair every antenna with every other."""
        return 16 * (len(ends.users) * ends.antennas + ends.base_station.antennas) ** 2

    def __repr__(self) -> str:
        return "None"
