"""The differentiable value of any objective."""

from typing import Any

import torch
from torch import Tensor

from fastorch.errors import ConvergenceWarning, warn
from fastorch.model.capacity import water_filled
from fastorch.model.channel import in_chunks, read_positions
from fastorch.model.log_det import log_det
from fastorch.model.problem import Problem, check_problem
from fastorch.model.work import Work


def evaluate(problem: Problem, positions: Any = None, bs_positions: Any = None) -> Tensor:
    """The problem's objective at these positions, in its own unit, `[B]`.

    Args:
        positions, bs_positions: as for `channel`. They need not be feasible.

    On an ensemble it is the members' mean, or their quantile.

    It is differentiable in positions, path parameters and `snr_db`. Powers and precoders are
    optimised for each layout. First derivatives are exact; second ones miss the powers' response.
    """
    check_problem(problem)
    goal, users, station = problem._goal, *read_positions(problem, positions, bs_positions)
    unsettled = failed = 0

    def values(part: Work, points: Tensor, bs_points: Tensor | None) -> Tensor:
        nonlocal unsettled, failed
        flat, ends = part.flat, (part.for_members(points), part.for_members(bs_points))
        if part.uplink_capacity:
            return part.combine(log_det(flat, *ends, water_filled(flat, *ends)))
        scene = flat.scene(*ends)
        with torch.no_grad():
            allocation = goal.allocate(scene.detach())
        unsettled += int((~allocation.converged).sum())
        failed += int((~part.serves(allocation.feasible)).sum())
        return goal.sign * part.combine(goal.score(scene, allocation.factor))

    result = in_chunks(problem, True, values, (users, 3), (station, 2))
    if failed:
        warn(f"on {failed} of {result.numel()} layouts {goal.failure}")
    if unsettled:
        warn(
            f"the powers did not converge on {unsettled} layouts; their value is achievable but "
            "may be slightly off the best",
            ConvergenceWarning,
        )
    return result
