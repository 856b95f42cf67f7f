"""The utility in nats of an eigenvalue λ of Σ v v^H, and its conjugate in the multiplier θ."""

from typing import Protocol

import torch
from torch import Tensor


class Utility(Protocol):
    """What one eigenmode adds to the capacity, as the Lagrange dual bound needs it."""

    def multiplier(self, values: Tensor) -> Tensor:
        """The multipliers θ: the derivative of the utility's concave envelope at each λ."""

    def surplus(self, multipliers: Tensor) -> Tensor:
        """The conjugate at each θ: the maximum of utility(λ) − θλ over all λ ≥ 0."""


class FullPower:
    """The utility log(1 + λ), for single antennas that each send their whole power budget."""

    def multiplier(self, values: Tensor) -> Tensor:
        return 1 / (1 + values)

    def surplus(self, multipliers: Tensor) -> Tensor:
        return multipliers - 1 - multipliers.log()


class WaterFilled:
    """The utility φ(λ) = log λ − 1 + 1/λ for λ > 1, of a mode water-filled to level 1."""

    _TANGENT = 4.921554
    """The λ at which a line from the origin touches φ. Any value gives a valid bound."""

    def multiplier(self, values: Tensor) -> Tensor:
        values = values.clamp_min(self._TANGENT)
        return (values - 1) / values.square()

    def surplus(self, multipliers: Tensor) -> Tensor:
        maximiser = (1 + (1 - 4 * multipliers).clamp_min(0).sqrt()) / (2 * multipliers)
        return (maximiser.log() - 1 + 1 / maximiser - multipliers * maximiser).clamp_min(0)


def levelled(values: Tensor, rank: int) -> Tensor:
    """Level the ascending eigenvalues of a mixture of layouts, to suit a single layout of `rank`.

    The weakest eigenvalues are pooled, and shared equally among those of the `rank` modes that the
    strong ones do not take.
    """
    values = values.clamp_min(0)
    counts = torch.arange(1, rank + 1, device=values.device)
    level = (values.cumsum(-1)[..., -rank:] / counts).amin(-1, keepdim=True)
    return values.maximum(level)
