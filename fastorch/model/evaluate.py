"""The differentiable value of any objective."""

from typing import Any

from torch import Tensor

from fastorch.errors import ConvergenceWarning, warn
from fastorch.model.channel import in_chunks, read_positions
from fastorch.model.optimum import best_score, water_filled
from fastorch.model.problem import Problem, check_problem
from fastorch.model.work import Work
from fastorch.objectives.base import Scene
from fastorch.tensors import as_array


def evaluate(problem: Problem, positions: Any = None, bs_positions: Any = None) -> Tensor:
    """The problem's objective at these positions, in its own unit, `[B]`.

    Args:
        positions, bs_positions: as for `channel`. They need not be feasible.

    On an ensemble it is the members' mean, or their quantile.

    It is differentiable in positions, path parameters and `snr_db`, also twice and under
    `torch.func`. Powers and precoders are optimised for each layout, and derivatives include their
    response.
    """
    check_problem(problem)
    goal, users, station = problem._goal, *read_positions(problem, positions, bs_positions)
    unsettled = failed = 0

    def allocate(part: Work, scene: Scene) -> Tensor:
        nonlocal unsettled, failed
        allocation = goal.allocate(scene)
        unsettled += int((~allocation.converged).sum())
        failed += int((~part.serves(allocation.feasible)).sum())
        return allocation.factor

    def values(part: Work, points: Tensor, bs_points: Tensor | None) -> Tensor:
        flat, ends = part.flat, (part.for_members(points), part.for_members(bs_points))
        if part.uplink_capacity:
            return part.combine(water_filled(flat, *ends, [None])[:, 0])
        scene = flat.scene(*ends)
        factor = scene.beneath(lambda plain: allocate(part, plain))
        return goal.sign * part.combine(best_score(goal, scene, factor))

    result = in_chunks(problem, True, values, (users, 3), (station, 2))
    if failed:
        warn(f"on {failed} of {as_array(result).size} layouts {goal.failure}")
    if unsettled:
        warn(
            f"the powers did not converge on {unsettled} layouts; their value is achievable but "
            "may be slightly off the best",
            ConvergenceWarning,
        )
    return result
