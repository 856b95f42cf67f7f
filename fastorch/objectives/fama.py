"""Fluid antenna multiple access: no precoding, and each user moves to where the others fade."""

import math
from dataclasses import dataclass

from torch import Tensor

from fastorch.errors import NotApplicableError
from fastorch.geometry.arrays import FixedArray
from fastorch.geometry.ends import Ends
from fastorch.objectives.base import (
    TOLERANCE,
    Allocation,
    BuiltIn,
    Scene,
    Transmission,
    require_single_antennas,
)
from fastorch.objectives.streams import as_factor
from fastorch.tensors import identity, squared


@dataclass(frozen=True)
class Fama(BuiltIn, keeps_declarations=True):
    """The sum rate of a downlink whose antenna u sends user u's stream, with the power P/U."""

    name = "fama"
    raw = is_fama = True
    gram_only = rises_with_energy = False

    def check(self, ends: Ends, downlink: bool) -> None:
        users, station = len(ends.users), ends.base_station
        if not downlink:
            raise NotApplicableError(
                "objective 'fama' is a downlink; set downlink=True, or use objective 'mmse'"
            )
        require_single_antennas(self.name, ends)
        if not isinstance(station, FixedArray) or station.antennas != users:
            has = f"one of {station.antennas}" if isinstance(station, FixedArray) else "a fluid one"
            raise NotApplicableError(
                f"objective 'fama' needs a fixed base station with an antenna for each of the "
                f"{users} users, not {has}; use FixedArray({users}), or objective 'mmse'"
            )

    def allocate(
        self, scene: Scene, start: Tensor | None = None, tolerance: float = TOLERANCE
    ) -> Allocation:
        return Allocation.exact(as_factor(scene.power / len(scene.mask)))

    def is_global(self, antennas: int, downlink: bool) -> bool:
        return True

    def score(self, scene: Scene, factor: Tensor) -> Tensor:
        return _rates(scene).sum(-1)

    def transmit(self, scene: Scene, factor: Tensor) -> Transmission:
        rates, beams = _rates(scene), identity(scene.channel[..., 0])
        return Transmission(rates.sum(-1), rates, factor @ factor.mH, beams[..., None] * factor)


def _rates(scene: Scene) -> Tensor:
    gains = squared(scene.channel[..., 0])
    users = gains.shape[1]
    # Subtracting the user's own gain from the total would lose a deep fade to cancellation.
    others = (gains * (1 - identity(gains))).sum(2)
    return (gains.diagonal(dim1=1, dim2=2) / (others + users / scene.power)).log1p() / math.log(2)
