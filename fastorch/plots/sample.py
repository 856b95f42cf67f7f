"""One sample of a solution, in the form that its figures need."""

from typing import NamedTuple

from torch import Tensor

from fastorch.calls import Absent
from fastorch.channels.capabilities import channel_functions, member_channel
from fastorch.channels.records import AbsentChannel
from fastorch.errors import check_integer
from fastorch.model.evaluation.channel import read_positions
from fastorch.model.solution import Answer
from fastorch.model.work import Work
from fastorch.objectives.delivery import Sent
from fastorch.objectives.records import AbsentObjective
from fastorch.tensors import widen


class Sample(NamedTuple):
    """A problem of one sample and an answer to it. Tensors keep a batch axis of length 1."""

    problem: Work
    points: Tensor
    """`[1, A, 2]`, in the order of the problem's `Layout`."""
    variables: dict[str, Tensor]
    sent: Sent | None
    """What a built-in objective transmits. On an ensemble it has the members' axis too."""


def sample_of(solution: Answer, sample: int) -> Sample:
    """Take one sample from a solution, without calling any of the user's functions."""
    problem, batched = Work.of(solution.problem), solution.problem.paths.batched
    sample = check_integer("sample", sample, 0, len(problem) - 1)
    rows = slice(sample, sample + 1)

    def taken(tensor: Tensor) -> Tensor:
        tensor = (tensor[rows] if batched else tensor[None]).detach()
        return widen(tensor) if tensor.is_floating_point() or tensor.is_complex() else tensor

    points = problem.layout.join(
        *read_positions(problem, solution.positions, solution.bs_positions)
    )
    points = points.detach().expand(len(problem), -1, -1)[rows]
    parts = solution.covariance, solution.precoder, solution.info.get("receiver")
    sent = None if parts[0] is None else Sent._make(t if t is None else taken(t) for t in parts)
    variables = {name: taken(value) for name, value in solution.variables.items()}
    return Sample(problem[rows], points, variables, sent)


def array_names(problem: Work, users: list[str] | None = None) -> list[str]:
    """Name the arrays of the problem's `Layout`. `users` are the users' names in a file."""
    names = [f"user {name}" for name in users or range(len(problem.users))]
    parts = range(len(problem.layout.arrays) - len(names))
    return names + [f"base station, array {k}" if parts[1:] else "base station" for k in parts]


def outcome_text(solution: Answer, sample: int) -> str:
    """Say what the method reached on the sample, for a figure's title."""
    goal = Work.of(solution.problem).goal
    reached, unit = solution.value.reshape(-1)[sample].item(), goal.describe()[1]
    amount = f"{reached:.4g} {unit}" if goal.callees or not unit else f"{reached:.2f} {unit}"
    failed = bool(solution.slack) and not solution.feasible.reshape(-1)[sample]
    ending = ", and is not feasible" * failed
    return f"sample {sample}; {solution.method} reached {amount.rstrip()}{ending}"


def lacks_code(problem: Work) -> bool:
    """Whether the problem was loaded from a file, and has only the name of a function or class."""
    callees = (*problem.goal.callees, *channel_functions(problem.paths))
    pieces = problem.goal, member_channel(problem.paths), *problem.subject_to
    kinds = Absent | AbsentChannel | AbsentObjective
    return any(isinstance(piece, kinds) for piece in (*pieces, *(c.function for c in callees)))
