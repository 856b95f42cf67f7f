"""What a layout is worth in training, where a broken constraint has a price and is no wall."""

from typing import NamedTuple

import torch
from torch import Tensor

from fastorch.model.scoring.scorer import Scorer
from fastorch.model.work import Work
from fastorch.objectives.constraints import MET
from fastorch.solvers.auto.engines.general.search import completed
from fastorch.solvers.placement import Placement

PENALTY = 10.0
_MARGIN = 0.01
"""Slack below it is charged too. A network that aimed at 0 would miss it half of the time."""


class Judged(NamedTuple):
    scores: Tensor
    """`[...]`. More is better."""
    slack: Tensor
    """`[..., C]`, of all the constraints."""

    @property
    def met(self) -> Tensor:
        return (self.slack >= -MET).all(-1)

    @property
    def size(self) -> float:
        """Of a usual score, so that a penalty does not depend on the objective's unit."""
        sizes = self.scores.detach()[self.scores.isfinite()].abs()
        return (sizes.mean().item() if len(sizes) else 0.0) or 1.0

    def charged(self, price: float, margin: float = _MARGIN) -> Tensor:
        """The scores, less `price` for each unit by which a slack is short of the `margin`."""
        return self.scores - price * (margin - self.slack).clamp_min(0).sum(-1)

    def figures(self, problem: Work) -> dict[str, float]:
        """To log."""
        value = problem.goal.sign * self.scores[self.scores.isfinite()].mean().item()
        share = {"feasible": self.met.double().mean().item()} if problem.subject_to else {}
        return {value_name(problem): value} | share


def value_name(problem: Work) -> str:
    """In TensorBoard."""
    return "capacity" if problem.uplink_capacity else "value"


def with_variables(problem: Work, points: Tensor) -> Tensor:
    """Points of the problem's `Space`. If they lack variables, a quick search chooses those."""
    with torch.no_grad():
        return completed(problem, Placement(points.detach()), "fast").points


@torch.no_grad()
def judge(problem: Work, points: Tensor, tolerance: float = 1e-12) -> Judged:
    """`[R, B]`, for layouts `[R, B, A, 2]`, which may have variables."""
    lead, points = points.shape[:2], points.flatten(0, 1)
    samples = torch.arange(len(problem), device=points.device).repeat(lead[0])
    points = with_variables(problem[samples], points) if problem.variables else points
    score, slack, _ = Scorer(problem).measured(points, samples, None, tolerance)
    return Judged(score.unflatten(0, lead), slack.unflatten(0, lead))
