"""The max-min rate. At the optimum all users have the same SINR, and the budget is used up."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from fastorch.geometry.ends import Ends
from fastorch.kernels.linear import rule as rules
from fastorch.objectives import streams
from fastorch.objectives.allocation import power_control
from fastorch.objectives.allocation.power_control import Response, gram_of, respond, strengths
from fastorch.objectives.base import (
    TOLERANCE,
    Allocation,
    BuiltIn,
    Objective,
    Scene,
    Transmission,
    require_single_antennas,
)

_LONGEST_STEP = 3.0
"""The longest step in log power: about as far as the linear model of the SINRs holds."""
_NORMS = (32.0, 256.0, 4096.0)
"""The orders k of the norms that smooth the maximum of the powers. The k-norm overstates it by up
to U^(1/k), which for the last is under 0.1%."""


@dataclass(frozen=True)
class MinRate(BuiltIn, keeps_declarations=True):
    """The lowest of the users' rates, whose global optimum is found on both links.

    The uplink uses power control within each user's budget, and the downlink a linear precoder.
    """

    name = "min-rate"
    quantity = "least rate"
    failure = "a user is blocked, so the least rate is 0; the other users get equal rates"

    def check(self, ends: Ends, downlink: bool) -> None:
        require_single_antennas(self.name, ends)

    def _norm(self, downlink: bool) -> float:
        """Return the order of the norm of the powers that the budget bounds."""
        return 1.0 if downlink else math.inf

    def _used(self, scene: Scene, powers: Tensor) -> tuple[Tensor, Tensor]:
        """Return the log of the budget's used fraction: overall `[R, 1]`, and by user `[R, U]`."""
        by_user, norm = (powers / scene.power).clamp_min(1e-300).log(), self._norm(scene.downlink)
        if norm == math.inf:
            return by_user.amax(-1, keepdim=True), by_user
        return (norm * by_user).logsumexp(-1, keepdim=True) / norm, by_user

    def _newton(self, scene: Scene, powers: Tensor, response: Response) -> tuple[Tensor, Tensor]:
        """The common log SINR `[R, 1]` in the linear model, and the step in log power to it."""
        rise = power_control.solve(response.jacobian, torch.ones_like(powers)).clamp_min(1e-300)
        now = power_control.solve(response.jacobian, response.sinr.log())
        (used, by_user), norm = self._used(scene, powers), self._norm(scene.downlink)
        if norm == math.inf:
            level = ((now - by_user) / rise).amin(-1, keepdim=True)
        else:
            shares = (norm * by_user.detach()).softmax(-1)
            level = ((shares * now).sum(-1, True) - used) / (shares * rise).sum(-1, True)
        return level, level * rise - now

    def allocate(
        self, scene: Scene, start: Tensor | None = None, tolerance: float = TOLERANCE
    ) -> Allocation:
        gram = gram_of(scene)
        live = strengths(gram) > 0

        def at_full_budget(rows: Tensor, wanted: Tensor) -> Tensor:
            wanted = torch.where(live[rows], wanted, 0.0)
            return wanted * (-self._used(scene[rows], wanted)[0]).exp()

        def lowest(rows: Tensor, sinr: Tensor) -> Tensor:
            return sinr.masked_fill(~live[rows], math.inf).amin(-1)

        rows = torch.arange(len(scene), device=gram.device)
        powers = at_full_budget(
            rows, 1 / strengths(gram) if start is None else streams.as_powers(start)
        )
        sinr, jacobian = respond(gram, powers)
        for _ in range(power_control.MAX_STEPS):
            # The optimum lies between the least SINR and the greatest.
            spread = (sinr * live).amax(-1)[rows] / lowest(rows, sinr[rows]) - 1
            noise = power_control.ROUNDING * (strengths(gram) * powers).sum(-1)[rows]
            rows = rows[spread > 10 * tolerance + noise]
            if not len(rows):
                break
            current, response = powers[rows], Response(sinr[rows], jacobian[rows])
            step = self._newton(scene[rows], current, response)[1] * live[rows]
            step = step * (_LONGEST_STEP / step.abs().amax(-1, keepdim=True)).clamp_max(1)
            powers[rows] = at_full_budget(rows, current * step.exp())
            sinr[rows], jacobian[rows] = respond(gram[rows], powers[rows])
            worse = ~(lowest(rows, sinr[rows]) > lowest(rows, response.sinr))
            if worse.any():  # this simpler step never lowers the least SINR
                retry = rows[worse]
                powers[retry] = at_full_budget(retry, (current / response.sinr.sqrt())[worse])
                sinr[retry], jacobian[retry] = respond(gram[retry], powers[retry])
        converged = torch.ones_like(live[:, 0]).index_fill(0, rows, False)
        return Allocation(streams.as_factor(powers), converged, live.all(-1))

    def is_global(self, antennas: int, downlink: bool) -> bool:
        return True

    def score(self, scene: Scene, factor: Tensor) -> Tensor:
        gram, powers = gram_of(scene), streams.as_powers(factor)
        level = self._newton(scene, powers, respond(gram, powers))[0][:, 0]
        rate = torch.logaddexp(level, torch.zeros_like(level)) / math.log(2)
        return torch.where((strengths(gram) > 0).all(-1), rate, 0.0)

    def adapts(self, antennas: int, downlink: bool) -> bool:
        return True

    def follow(self, scene: Scene, factor: Tensor, order: int) -> Tensor:
        gram = gram_of(scene)
        for _ in range(order):
            powers = streams.as_powers(factor)
            step = self._newton(scene, powers, respond(gram, powers))[1]
            factor = (
                factor * (step * (strengths(gram) > 0).all(-1, True) / 2).exp()[..., None, None]
            )
        return factor

    def transmit(self, scene: Scene, factor: Tensor) -> Transmission:
        rates, covariance, precoder = streams.send(scene, factor, None)
        return Transmission(rates.amin(-1), rates, covariance, precoder)

    def delivered(
        self, scene: Scene, covariance: Tensor, rates: Tensor, rounding: float
    ) -> tuple[Tensor, Tensor | bool]:
        return rates.amin(-1), True

    def rule(self, users: int, downlink: bool) -> rules.Rule:
        if downlink:
            return rules.Rule(rules.WORST, rules.BALANCED, False, np.ones(users))
        # This is the 8-norm. Under a sharper one, no single move could help all users who are near
        # their budget.
        return rules.Rule(rules.WORST, rules.CAPPED, False, np.ones(users), squarings=3)

    def smoothed(self, downlink: bool) -> list[Objective]:
        """On the uplink the score is non-smooth wherever another user reaches their budget."""
        return [self] if downlink else [_SoftMinRate(norm) for norm in _NORMS]


@dataclass(frozen=True)
class _SoftMinRate(MinRate, keeps_declarations=True):
    """A smooth approximation of `MinRate`, whose budget bounds a finite norm of the powers."""

    norm: float

    def _norm(self, downlink: bool) -> float:
        return self.norm
