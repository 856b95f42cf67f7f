"""The differentiable value of any objective, and the slack of any constraint."""

from functools import partial
from typing import Any

from torch import Tensor

from fastorch.calls import Callee
from fastorch.errors import ConvergenceWarning, warn
from fastorch.model.evaluation.channel import in_chunks, read_positions, read_variables
from fastorch.model.evaluation.optimum import best_score, water_filled
from fastorch.model.problem import Problem, check_problem
from fastorch.model.scenes import scene_at
from fastorch.model.work import Work
from fastorch.objectives.base import Scene
from fastorch.objectives.constraints import slack_of
from fastorch.tensors import as_array


def evaluate(
    problem: Problem, positions: Any = None, bs_positions: Any = None, *, variables: Any = None
) -> Tensor:
    """The problem's objective at these positions, with the best powers and precoders for them.

    It is differentiable in positions, path parameters and `snr_db`, also twice and under
    `torch.func`. Derivatives include the response of the powers and precoders.

    Args:
        problem: its constraints play no part; `slack` gives those.
        positions: as for `channel`. They need not be feasible.
        bs_positions: as for `channel`.
        variables: as for `channel`.

    Returns:
        `[B]`, in the objective's own unit. On an ensemble it is the members' mean, or their
        quantile.

    Raises:
        ValueError: as `channel` does.

    Warns:
        FastorchWarning: where a layout cannot meet the objective.
        ConvergenceWarning: where the powers did not converge.

    Examples:
        Zero forcing for two orthogonal users gives each log2(1 + P·M):

        >>> paths = ft.Paths([[1], [1]], aoa=[[0], [torch.pi / 2]], aod=[[0], [0]])
        >>> arrays = ft.FixedArray(1), ft.FluidArray(2, size=1)
        >>> problem = ft.Problem(paths, *arrays, snr_db=0, objective="zf")
        >>> round(2 ** (ft.evaluate(problem, bs_positions=[0, 0.5]).item() / 2), 6)
        3.0
    """
    check_problem(problem)
    goal, users, station = problem._goal, *read_positions(problem, positions, bs_positions)
    unconverged = failed = 0

    def allocate(part: Work, scene: Scene) -> Tensor:
        nonlocal unconverged, failed
        allocation = goal.allocate(scene)
        unconverged += int((~allocation.converged).sum())
        failed += int((~part.members.serves(allocation.feasible)).sum())
        return allocation.factor

    def values(part: Work, points: Tensor, bs_points: Tensor | None) -> Tensor:
        flat, ends = part.flat, (part.members.repeat(points), part.members.repeat(bs_points))
        if part.uplink_capacity:
            return part.members.combine(water_filled(flat, *ends, [None])[:, 0])
        scene = scene_at(flat, *ends)
        factor = scene.beneath(lambda plain: allocate(part, plain))
        return goal.sign * part.members.combine(best_score(goal, scene, factor))

    given = read_variables(problem, variables)
    result = in_chunks(problem, True, values, (users, 3), (station, 2), variables=given)
    if failed:
        warn(f"on {failed} of {as_array(result).size} layouts {goal.failure}")
    if unconverged:
        warn(
            f"the powers did not converge on {unconverged} layouts; their value is achievable but "
            "may be slightly off the best",
            ConvergenceWarning,
        )
    return result


def slack(
    problem: Problem, positions: Any = None, bs_positions: Any = None, *, variables: Any = None
) -> dict[str, Tensor]:
    """The value of each of the problem's constraints, which is met at 0 or more. Differentiable.

    The arguments are as for `evaluate`.

    Returns:
        `[B]` or `[B, K]` by the function's name. On an ensemble it is that of the worst member.

    Raises:
        ValueError: as `channel` does, or if a constraint returns a wrong shape, booleans or NaN.

    Examples:
        >>> def compact(positions):  # at most 2 wavelengths from end to end
        ...     return 2 - (positions.amax(-1) - positions.amin(-1))
        >>> arrays = ft.FluidArray(2, size=5), ft.FixedArray(4)
        >>> problem = ft.Problem(ft.random_paths(users=2), *arrays, subject_to=[compact])
        >>> ft.slack(problem, [[0, 0.5], [1, 4]])["compact"].tolist()
        [1.5, -1.0]
    """
    users, station = read_positions(problem, positions, bs_positions)
    given = read_variables(problem, variables)

    def values(constraint: Callee, part: Work, *points: Tensor | None) -> Tensor:
        return part.members.by_sample(
            slack_of(constraint, scene_at(part.flat, *map(part.members.repeat, points)))
        ).amin(1)

    return {
        name: in_chunks(
            problem, True, partial(values, constraint), (users, 3), (station, 2), variables=given
        )
        for name, constraint in problem._constraints.items()
    }
