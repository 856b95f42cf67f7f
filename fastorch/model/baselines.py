"""The values at which the simple baselines hold a problem's variables."""

from torch import Tensor

from fastorch.channels.capabilities import member_shape
from fastorch.geometry.variables import baseline_of
from fastorch.model.work import Work

BASELINE_METHODS = ("fixed", "fixed-planar", "spread", "random")
"""The methods that hold each variable at its `baseline`, and optimise only the other variables."""


def baseline_values(problem: Work) -> dict[str, Tensor]:
    """The value of each variable that has a `baseline`, in the form that `Work.bound` takes.

    Each is `[B, *shape]`, or `[B, S, *shape]` if every member of an ensemble has its own.
    """
    return {
        name: baseline_of(variable, member_shape(problem.paths), problem.power, problem.downlink)
        for name, variable in problem.variables.items()
        if variable.baseline is not None
    }
