"""Maximum ratio: each user's beam or receiver matches their channel, and ignores the others."""

import math
from dataclasses import dataclass

from torch import Tensor

from fastorch.geometry.ends import Ends
from fastorch.objectives import streams
from fastorch.objectives.base import (
    TOLERANCE,
    Allocation,
    Scene,
    Transmission,
    require_single_antennas,
)
from fastorch.objectives.sum_rate import WeightedRates
from fastorch.tensors import identity, squared


@dataclass(frozen=True)
class MaximumRatio(WeightedRates, keeps_declarations=True):
    """Maximum-ratio transmission with P/U for each user, or combining with all at full power."""

    name = "mrt"
    receiver_kind = "maximum-ratio"

    def check(self, ends: Ends, downlink: bool) -> None:
        super().check(ends, downlink)
        require_single_antennas(self.name, ends)

    def allocate(
        self, scene: Scene, start: Tensor | None = None, tolerance: float = TOLERANCE
    ) -> Allocation:
        sharing = len(scene.mask) if scene.downlink else 1
        return Allocation.exact(streams.as_factor(scene.power / sharing))

    def is_global(self, antennas: int, downlink: bool) -> bool:
        return True

    def adapts(self, antennas: int, downlink: bool) -> bool:
        return False

    def follow(self, scene: Scene, factor: Tensor, order: int) -> Tensor:
        return factor

    def score(self, scene: Scene, factor: Tensor) -> Tensor:
        return _rates(scene, scene.hold(factor)) @ self.weight_tensor(scene)

    def transmit(self, scene: Scene, factor: Tensor) -> Transmission:
        rates = _rates(scene, factor)
        precoder = matched_filters(scene).conj() * factor if scene.downlink else None
        return Transmission(rates @ self.weight_tensor(scene), rates, factor @ factor.mH, precoder)


def matched_filters(scene: Scene) -> Tensor:
    """Each user's channel scaled to unit norm, `[R, U, M, 1]`. A blocked user's is zero."""
    return streams.unit_columns(scene.channel)


def _rates(scene: Scene, factor: Tensor) -> Tensor:
    gains = squared(matched_filters(scene)[..., 0].conj() @ scene.channel[..., 0].mT)
    # Row u holds what is received for user u: through u's filter, or over u's channel.
    received = (gains.mT if scene.downlink else gains) * streams.as_powers(factor)[:, None]
    interference = (received * (1 - identity(received))).sum(2)
    return (received.diagonal(dim1=1, dim2=2) / (1 + interference)).log1p() / math.log(2)
