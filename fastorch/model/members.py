"""A problem on an ensemble as a batch of ordinary ones, and the members' scores as one."""

import copy
import math

import torch
from torch import Tensor

from fastorch.model.problem import Problem

SOFTNESS = (0.2, 0.03, 0.004)
"""Of the members' spread: ever narrower steps, that stand in turn for a quantile's sharp one."""
_FIRST_STEP, _BISECTIONS, _NEWTON_STEPS = 16.0, 9, 2
"""In widths of the logistic step, which is flat beyond twice the first. The bisections come within
a sixteenth of a width, where Newton's method is sure."""


def members_of(problem: Problem) -> Problem:
    """Sample b's member s is row b·S + s. Without an ensemble, the problem itself."""
    ensemble = problem._ensemble
    if ensemble is None:
        return problem
    snr_db = problem.snr_db.expand(len(problem), len(problem.users))
    snr_db = snr_db.repeat_interleave(ensemble._count, 0)
    return problem._with(paths=ensemble._rows(), snr_db=snr_db, _stretch=ensemble._stretch)


def fresh_problem(problem: Problem) -> Problem | None:
    """The same problem on members that no method has seen, if the ensemble has any."""
    ensemble = problem._ensemble
    if ensemble is None or ensemble._fresh is None:
        return None
    fresh = copy.copy(ensemble._fresh)
    fresh.quantile = ensemble.quantile
    return problem._with(paths=fresh)


def for_members(problem: Problem, rows: Tensor) -> Tensor:
    """`[R, ...]` as `[R·S, ...]`."""
    return rows if problem._ensemble is None else rows.repeat_interleave(problem._members, 0)


def points_for_members(problem: Problem, *points: Tensor | None) -> tuple[Tensor, Tensor | None]:
    """The users' and the base station's points, repeated for each member."""
    users, station = points
    assert users is not None
    return for_members(problem, users), None if station is None else for_members(problem, station)


def member_rows(problem: Problem, samples: Tensor) -> Tensor:
    """The `[R·S]` rows of `members_of` that belong to `samples` `[R]`."""
    count = problem._members
    return (samples[:, None] * count + torch.arange(count, device=samples.device)).flatten()


def by_sample(problem: Problem, rows: Tensor) -> Tensor:
    """`[R·S, ...]` as `[R, S, ...]`."""
    return rows.unflatten(0, (len(rows) // problem._members, problem._members))


def outage_rank(problem: Problem) -> float:
    """The quantile's place among the sorted members, from 0; −1 for their mean."""
    ensemble = problem._ensemble
    if ensemble is None or ensemble.quantile is None or ensemble._count == 1:
        return -1.0
    return ensemble.quantile * (ensemble._count - 1)


def combine(problem: Problem, scores: Tensor, softness: float = 0.0) -> Tensor:
    """The mean or the quantile `[R]` of the members' `scores` `[R·S]`, where more is better."""
    scores, rank = by_sample(problem, scores), outage_rank(problem)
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


def serves(problem: Problem, feasible: Tensor) -> Tensor:
    """`[R]`: whether all the members `[R·S]` are feasible, but for any outage allowed."""
    return combine(problem, feasible.double()) > 1 - 1e-12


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
