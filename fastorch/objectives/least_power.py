"""The least total power that gives each user a rate. By duality it is the same on both links."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from fastorch.errors import check_number, check_positive
from fastorch.geometry.arrays import channel_rows, has_feeds
from fastorch.geometry.ends import Ends
from fastorch.kernels.linear import rule as rules
from fastorch.objectives import streams
from fastorch.objectives.allocation import power_control
from fastorch.objectives.allocation.power_control import gram_of, respond, strengths
from fastorch.objectives.base import (
    TOLERANCE,
    Allocation,
    BuiltIn,
    Scene,
    Transmission,
    check_each_user,
    read_numbers,
    require_single_antennas,
)

_CEILING = 1e12
"""The received SNR, over all users, past which a rate counts as out of reach."""
_MAX_RATE = 30.0
"""The highest target rate, in bit/s/Hz: an SINR of 90 dB, which leaves room below the ceiling."""
_SHORTFALL = 1e-6
"""The fraction by which a delivered rate may fall short, to allow for rounding of the powers."""


@dataclass(frozen=True)
class LeastPower(BuiltIn, keeps_declarations=True):
    """The objective of least total power over noise, in dB. `snr_db` is unused.

    The optimum for a layout is global. A sample that no power can serve has the value infinity.

    $$min Σ_u p_u, log_2(1 + SINR_u) ≥ R_u$$

    Args:
        rate: what each user must get, in bit/s/Hz; one number, or one for each user.

    Raises:
        ValueError: if a rate is negative, or more than any channel could carry.

    Examples:
        >>> link = ft.Paths([[1]], aoa=[[1.0]], aod=[[2.0]]), ft.FixedArray(1), ft.FixedArray(3)
        >>> problem = ft.Problem(*link, objective=ft.LeastPower(rate=2))
        >>> round(10 ** (ft.evaluate(problem).item() / 10), 6)  # (2² − 1) / 3
        1.0
    """

    rate: Any

    name = "least-power"
    quantity = "total power over noise"
    unit = "dB"
    sign = -1
    budgeted = False
    failure = (
        "no power gives every user their rate, because one is blocked or some cannot be told "
        "apart; the value is infinite, and nothing is sent"
    )

    def __post_init__(self) -> None:
        several = isinstance(self.rate, list | tuple) or getattr(self.rate, "ndim", 0) > 0
        rates = read_numbers("rate", self.rate) if several else (self.rate,)
        rates = tuple(check_number("rate", check_positive("rate", r), 0, _MAX_RATE) for r in rates)
        object.__setattr__(self, "rate", rates if several else rates[0])

    def _targets(self, users: int) -> NDArray[np.float64]:
        return np.expm1(math.log(2) * np.broadcast_to(self.rate, users))

    def check(self, ends: Ends, downlink: bool) -> None:
        check_each_user("rate", self.rate, ends)
        require_single_antennas(self.name, ends)
        targets, antennas = self._targets(len(ends.users)), channel_rows(ends.base_station)
        if (targets / (1 + targets)).sum() >= antennas:
            inputs = "feeds" if has_feeds(ends.base_station) else "antennas"
            raise ValueError(
                f"rate={self.rate} cannot be met for {len(targets)} users by {antennas} base "
                f"station {inputs} at any power, since the sum of 1 − 2^−rate over the users must "
                f"stay below the number of {inputs}; lower rate, or add {inputs}"
            )

    def allocate(
        self, scene: Scene, start: Tensor | None = None, tolerance: float = TOLERANCE
    ) -> Allocation:
        """With the receivers held, the powers that just meet the targets solve a linear system.
        Once they are positive they only fall. Until then, SINRs are balanced at `_CEILING`.
        """
        gram = gram_of(scene)
        strength, targets = strengths(gram), scene.power.new_tensor(self._targets(gram.shape[-1]))
        powers, feasible = targets / strength, (strength > 0).all(-1)
        if start is not None:
            powers = torch.where(streams.as_powers(start) > 0, streams.as_powers(start), powers)
        rows, met = feasible.nonzero()[:, 0], torch.zeros_like(feasible)
        for _ in range(power_control.MAX_STEPS):
            if not len(rows):
                break
            current = powers[rows]
            sinr, jacobian = respond(gram[rows], current)
            margin, received = sinr / targets, (current * strength[rows]).sum(-1)
            allowed_error = 10 * tolerance + power_control.ROUNDING * received
            met[rows] = (margin - 1).abs().amax(-1) <= allowed_error
            unreachable = (received > _CEILING / 2) & (margin.amax(-1) < 1)
            ratio = power_control.solve(jacobian + torch.diag_embed(margin - 1), jacobian.sum(-1))
            serves = (ratio > 0).all(-1) & ((current * ratio * strength[rows]).sum(-1) < _CEILING)
            balanced = current / margin.sqrt()
            balanced *= _CEILING / (balanced * strength[rows]).sum(-1, keepdim=True)
            powers[rows] = torch.where(serves[:, None], current * ratio, balanced)
            feasible[rows] = serves | met[rows]
            powers[rows[met[rows]]] = current[met[rows]]
            rows = rows[~met[rows] & ~unreachable]
        factor = streams.as_factor(torch.where(feasible[:, None], powers, 0.0))
        return Allocation(factor, met | ~feasible, feasible)

    def is_global(self, antennas: int, downlink: bool) -> bool:
        return True

    def _newton(self, scene: Scene, powers: Tensor) -> Tensor:
        """Return Newton's step in log power: zero at the optimum, but it carries the derivative."""
        sinr, jacobian = respond(gram_of(scene), powers)
        shortfall = (sinr.new_tensor(self._targets(sinr.shape[-1])) / sinr).log()
        return power_control.solve(jacobian, shortfall)

    def adapts(self, antennas: int, downlink: bool) -> bool:
        return True

    def follow(self, scene: Scene, factor: Tensor, order: int) -> Tensor:
        for _ in range(order):
            step = self._newton(scene, streams.as_powers(factor))
            factor = factor * (step / 2).exp()[..., None, None]
        return factor

    def score(self, scene: Scene, factor: Tensor) -> Tensor:
        powers = streams.as_powers(factor)
        needed = powers.clamp_min(1e-300).log() + self._newton(scene, powers)
        return torch.where(powers.any(-1), -10 / math.log(10) * needed.logsumexp(-1), -math.inf)

    def transmit(self, scene: Scene, factor: Tensor) -> Transmission:
        total = streams.as_powers(factor).sum(-1)
        value = torch.where(total > 0, 10 * total.log10(), math.inf)
        return Transmission(value, *streams.send(scene, factor, None))

    def delivered(
        self, scene: Scene, covariance: Tensor, rates: Tensor, rounding: float
    ) -> tuple[Tensor, Tensor | bool]:
        total = covariance.real.sum((1, 2, 3))
        needed = rates.new_tensor(self.rate) * (1 - _SHORTFALL - rounding)
        return torch.where(total > 0, 10 * total.log10(), torch.inf), (rates >= needed).all(-1)

    def rule(self, users: int, downlink: bool) -> rules.Rule:
        return rules.Rule(rules.WORST, rules.TARGET, False, self._targets(users))
