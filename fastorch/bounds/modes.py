"""What an eigenvalue λ of Σ v v^H is worth in nats, and the same seen from its price θ."""

from typing import Protocol

import torch
from torch import Tensor


class Worth(Protocol):
    def price(self, values: Tensor) -> Tensor:
        """The slope at λ of the least concave function above the worth."""

    def surplus(self, prices: Tensor) -> Tensor:
        """The most that worth − θλ can be, over all λ ≥ 0."""


class FullPower:
    """log(1 + λ): single antennas that each send their whole budget."""

    def price(self, values: Tensor) -> Tensor:
        return 1 / (1 + values)

    def surplus(self, prices: Tensor) -> Tensor:
        return prices - 1 - prices.log()


class WaterFilled:
    """φ(λ) = log λ − 1 + 1/λ above 1: a mode that buys its power at a price of 1."""

    _TANGENT = 4.921554
    """Where a line from the origin touches φ. Any value gives a true bound."""

    def price(self, values: Tensor) -> Tensor:
        values = values.clamp_min(self._TANGENT)
        return (values - 1) / values.square()

    def surplus(self, prices: Tensor) -> Tensor:
        peak = (1 + (1 - 4 * prices).clamp_min(0).sqrt()) / (2 * prices)
        return (peak.log() - 1 + 1 / peak - prices * peak).clamp_min(0)


def levelled(values: Tensor, rank: int) -> Tensor:
    """Ascending eigenvalues of a mixture of layouts, as a single layout of `rank` could have them.

    The weakest modes are poured together until they fill the places that the strong ones leave.
    """
    values = values.clamp_min(0)
    places = torch.arange(1, rank + 1, device=values.device)
    level = (values.cumsum(-1)[..., -rank:] / places).amin(-1, keepdim=True)
    return values.maximum(level)
