"""How an ensemble's members map to the rows of a batch, and how their scores combine."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from fastorch.channels.base import Channel
from fastorch.channels.capabilities import member_shape

SOFTNESS = (0.2, 0.03, 0.004)
"""The widths of the ever narrower logistic steps that smooth a quantile, as fractions of the
members' spread."""
_FIRST_STEP, _BISECTIONS, _NEWTON_STEPS = 16.0, 9, 2
"""The root search of `_soft_order`. Its first step is in widths of the logistic function, which is
flat beyond twice that distance. The bisections come within a sixteenth of a width, from where
Newton's method converges."""


@dataclass(frozen=True)
class Members:
    """The S members of each sample. Member s of sample b is row b·S + s of the flat batch.

    Without an ensemble, each sample is its own only member.
    """

    count: int = 1
    quantile: float | None = None
    is_ensemble: bool = False

    @property
    def outage_rank(self) -> float:
        """The quantile's rank among the sorted members, from 0. It is −1 if their mean is used."""
        if self.quantile is None or self.count == 1:
            return -1.0
        return self.quantile * (self.count - 1)

    def repeat(self, rows: Any) -> Any:
        """Repeat each row of `[R, ...]` for each member, to `[R·S, ...]`. None stays None."""
        if rows is None or self.count == 1:
            return rows
        return rows.repeat_interleave(self.count, 0)

    def rows_of(self, samples: Tensor) -> Tensor:
        """The `[R·S]` rows of the flat batch that belong to `samples` `[R]`."""
        if self.count == 1:
            return samples
        offsets = torch.arange(self.count, device=samples.device)
        return (samples[:, None] * self.count + offsets).flatten()

    def by_sample(self, rows: Tensor) -> Tensor:
        """Reshape `[R·S, ...]` to `[R, S, ...]`."""
        return rows.unflatten(0, (len(rows) // self.count, self.count))

    def combine(self, scores: Tensor, softness: float = 0.0) -> Tensor:
        """The mean or the quantile `[R]` of the members' `scores` `[R·S]`, where more is better."""
        return _combine(self.by_sample(scores), self.outage_rank, softness)

    def serves(self, feasible: Tensor) -> Tensor:
        """`[R]`: whether all the members `[R·S]` are feasible, apart from any allowed outage."""
        return self.combine(feasible.double()) > 1 - 1e-12


_NO_ENSEMBLE = Members()


def members_of(channel: Channel) -> Members:
    """The members of a channel's samples."""
    shape = member_shape(channel)
    return Members(shape[0], getattr(channel, "quantile", None), True) if shape else _NO_ENSEMBLE


def _combine(scores: Tensor, rank: float, softness: float) -> Tensor:
    """Return the one of `scores` `[R, S]` at `rank` from the lowest, or for rank −1 their mean."""
    if rank < 0:
        return scores.mean(1)
    low, ordered = math.floor(rank), scores.sort(1).values
    parts = [(low, 1 - (rank - low)), (low + 1, rank - low)]
    return torch.stack(
        [
            share * (_soft_order(ordered, k, softness) if softness else ordered[:, k])
            for k, share in parts
            if share
        ]
    ).sum(0)


def _soft_order(ordered: Tensor, k: int, softness: float) -> Tensor:
    """The level that k + ½ of the scores are below, when each counts through a logistic step."""
    finite = ordered[:, k].isfinite()
    gaps = (ordered - ordered[:, k, None]).nan_to_num(0, 1e100, -1e100)
    width = softness * gaps.abs().sort(1).values[:, (gaps.shape[1] + 1) // 2, None].clamp(
        1e-100, 1e50
    )
    gaps = gaps.clamp(-1e3 * width, 1e3 * width) / width
    with torch.no_grad():
        level, step = torch.zeros_like(width), _FIRST_STEP
        for _ in range(_BISECTIONS):
            level += step * (k + 0.5 - (level - gaps).sigmoid().sum(1, True)).sign()
            step /= 2
        for _ in range(_NEWTON_STEPS):
            below = (level - gaps).sigmoid()
            level += (k + 0.5 - below.sum(1, True)) / (below * (1 - below)).sum(1, True)
        weights = (level - gaps).sigmoid() * (gaps - level).sigmoid()
        weights /= weights.sum(1, True)
    level = level + (weights * (gaps - gaps.detach())).sum(1, True)  # its implicit derivative
    return ordered[:, k] + torch.where(finite, (level * width)[:, 0], 0.0)
