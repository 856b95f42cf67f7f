"""Which of an answer's variables a study holds, and which it chooses again before scoring."""

from collections.abc import Collection

from torch import Tensor

from fastorch.channels.capabilities import member_shape
from fastorch.geometry.variables import value_shape
from fastorch.model.work import Work
from fastorch.solvers.auto.engines.general.search import best_variables
from fastorch.solvers.placement import split


def values_for(problem: Work, values: dict[str, Tensor]) -> dict[str, Tensor]:
    """Give values `[B or 1, ...]` the problem's shapes, by repeating those for one channel.

    Of values for other members than the problem's, the first member's serve all.
    """
    shaped = {}
    for name, value in values.items():
        variable = problem.variables[name]
        shape = value_shape(variable, member_shape(problem.paths))
        if value.shape[1:] != shape:
            value = value[:, 0] if value.ndim > 1 + len(variable.shape) else value
            value = value[:, None] if len(shape) > len(variable.shape) else value
        shaped[name] = value.expand(len(problem), *shape)
    return shaped


def chosen_again(
    problem: Work, points: Tensor, values: dict[str, Tensor], free: Collection[str], seed: int
) -> dict[str, Tensor]:
    """Return the `values`, with the `free` ones optimised for the antennas at `points`."""
    values = values_for(problem, values)
    if not free:
        return values
    rest = problem.bound({name: value for name, value in values.items() if name not in free})
    start = rest.space().join(points, values, rest.power)
    return values | split(rest, best_variables(rest, start, "balanced", seed).points)[1]
