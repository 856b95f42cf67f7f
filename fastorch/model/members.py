"""An ensemble's members' scores as one."""

import math

import torch
from torch import Tensor

SOFTNESS = (0.2, 0.03, 0.004)
"""Of the members' spread: ever narrower steps, that stand in turn for a quantile's sharp one."""
_FIRST_STEP, _BISECTIONS, _NEWTON_STEPS = 16.0, 9, 2
"""In widths of the logistic step, which is flat beyond twice the first. The bisections come within
a sixteenth of a width, where Newton's method is sure."""


def combine(scores: Tensor, rank: float, softness: float) -> Tensor:
    """Of `scores` `[R, S]`: the one at `rank` from the least, or with a rank of −1 their mean."""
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
