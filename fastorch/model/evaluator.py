"""Water-filled capacity and its gradient for many layouts of one problem, without autograd."""

from torch import Tensor

from fastorch.model import waterfill
from fastorch.model.channel import receive_factor, transmit_matrix
from fastorch.model.layout import Layout
from fastorch.model.problem import Problem
from fastorch.model.waterfill import Filling


class Evaluator:
    """Scores layouts of a `working_copy` of a problem."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.layout = problem, Layout(problem)

    def fill(
        self, points: Tensor, samples: Tensor | None = None, tolerance: float = waterfill.TOLERANCE
    ) -> Filling:
        """Water-fill layouts `[R, A, 2]`; row r belongs to sample `samples[r]`, or else to r."""
        problem = self.problem if samples is None else self.problem[samples]
        users, base_station = self.layout.ends(points.detach())
        channels = receive_factor(problem, base_station) @ transmit_matrix(problem, users)
        return waterfill.fill(channels, problem.power, tolerance)
