"""Zero forcing. User u's gain is 1 / [(H^H H)^-1]_uu, on both links."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from fastorch.geometry.arrays import channel_rows, has_feeds
from fastorch.geometry.ends import Ends
from fastorch.kernels.linear import rule as rules
from fastorch.objectives import streams
from fastorch.objectives.allocation.waterfill import mode_powers
from fastorch.objectives.base import (
    TOLERANCE,
    Allocation,
    Scene,
    Transmission,
    require_single_antennas,
)
from fastorch.objectives.sum_rate import WeightedRates
from fastorch.tensors import squared

_SEPARABLE = 1e-11
"""A user's gain is only rounding if less than this fraction of their channel's energy lies outside
the span of the other users' channels."""


@dataclass(frozen=True)
class ZeroForcing(WeightedRates, keeps_declarations=True):
    """Zero forcing, with full power on the uplink and water-filled powers on the downlink."""

    name = "zf"
    receiver_kind = "zero-forcing"
    failure = "zero forcing cannot tell some users apart, and they get no rate"

    def check(self, ends: Ends, downlink: bool) -> None:
        super().check(ends, downlink)
        require_single_antennas(self.name, ends)
        if len(ends.users) > (rows := channel_rows(ends.base_station)):
            kind = "feed" if has_feeds(ends.base_station) else "antenna"
            inputs = f"{kind}s"
            raise ValueError(
                f"zero forcing needs a base station {kind} for each user, but there are "
                f"{len(ends.users)} users and {rows} {inputs}; add {inputs}, "
                "or use objective 'mmse'"
            )

    def allocate(
        self, scene: Scene, start: Tensor | None = None, tolerance: float = TOLERANCE
    ) -> Allocation:
        gains, powers = null_steering(scene)[0], scene.power
        if scene.downlink:
            powers = mode_powers(gains, powers[:, 0], self.weight_tensor(scene))
        served = (gains > 0) | (scene.channel == 0).flatten(2).all(-1)
        return Allocation.exact(streams.as_factor(powers))._replace(feasible=served.all(-1))

    def is_global(self, antennas: int, downlink: bool) -> bool:
        return True

    def score(self, scene: Scene, factor: Tensor) -> Tensor:
        snr = null_steering(scene)[0] * streams.as_powers(scene.hold(factor))
        return snr.log1p() @ self.weight_tensor(scene) / math.log(2)

    def transmit(self, scene: Scene, factor: Tensor) -> Transmission:
        gains, unit, root = null_steering(scene)
        rates, precoder = (gains * streams.as_powers(factor)).log1p() / math.log(2), None
        if scene.downlink:
            precoder = streams.unit_columns(unit @ root.mH @ root).mH[..., None] * factor
            rates = streams.downlink_rates(scene.channel, precoder, None)
        return Transmission(rates @ self.weight_tensor(scene), rates, factor @ factor.mH, precoder)

    def rule(self, users: int, downlink: bool) -> rules.Rule:
        powers = rules.WATER if downlink else rules.FULL
        return rules.Rule(rules.RATES, powers, True, self.weight_array(users))


def null_steering(scene: Scene) -> tuple[Tensor, Tensor, Tensor]:
    """Return the gains `[R, U]`, H with unit columns, and the `inverse_root` of its Gram matrix."""
    channel = streams.columns(scene.channel)
    strength, unit = squared(channel).sum(1), streams.unit_columns(channel)
    root = streams.inverse_root(unit.mH @ unit, (strength == 0).double())
    residual = 1 / squared(root).sum(1)
    return torch.where(residual > _SEPARABLE, residual * strength, 0.0), unit, root
