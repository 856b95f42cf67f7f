"""The differentiable value of any objective, and the slack of any constraint."""

from functools import partial
from typing import Any

from torch import Tensor

from fastorch.calls import Callee
from fastorch.errors import ConvergenceWarning, warn
from fastorch.model.channel import in_chunks, read_positions, read_variables
from fastorch.model.optimum import best_score, water_filled
from fastorch.model.problem import Problem, check_problem
from fastorch.model.work import Work
from fastorch.objectives.base import Scene
from fastorch.objectives.constraints import slack_of
from fastorch.tensors import as_array


def evaluate(
    problem: Problem, positions: Any = None, bs_positions: Any = None, *, variables: Any = None
) -> Tensor:
    """The problem's objective at these positions, in its own unit, `[B]`.

    Args:
        positions, bs_positions, variables: as for `channel`. They need not be feasible, and any
            constraints play no part; `slack` gives those.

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

    given = read_variables(problem, variables)
    result = in_chunks(problem, True, values, (users, 3), (station, 2), variables=given)
    if failed:
        warn(f"on {failed} of {as_array(result).size} layouts {goal.failure}")
    if unsettled:
        warn(
            f"the powers did not converge on {unsettled} layouts; their value is achievable but "
            "may be slightly off the best",
            ConvergenceWarning,
        )
    return result


def slack(
    problem: Problem, positions: Any = None, bs_positions: Any = None, *, variables: Any = None
) -> dict[str, Tensor]:
    """Each constraint's value by name, `[B]` or `[B, K]`; it is met at 0 or more. Differentiable.

    The arguments are as for `evaluate`. On an ensemble it is that of the worst member.
    """
    users, station = read_positions(problem, positions, bs_positions)
    given = read_variables(problem, variables)

    def values(constraint: Callee, part: Work, *points: Tensor | None) -> Tensor:
        return part.by_sample(
            slack_of(constraint, part.flat.scene(*map(part.for_members, points)))
        ).amin(1)

    return {
        name: in_chunks(
            problem, True, partial(values, own), (users, 3), (station, 2), variables=given
        )
        for name, own in problem._constraints.items()
    }
