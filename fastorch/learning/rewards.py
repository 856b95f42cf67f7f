"""The reward of a layout in training, where a violated constraint is penalised, not forbidden."""

from typing import NamedTuple

import torch
from torch import Tensor

from fastorch.model.scoring.scorer import Scorer
from fastorch.model.work import Work
from fastorch.objectives.constraints import MET
from fastorch.solvers.auto.engines.general.search import completed
from fastorch.solvers.placement import Placement

PENALTY = 10.0
"""The default cost of a unit of constraint violation, in mean magnitudes of the objective."""
_MARGIN = 0.01
"""The slack below which a penalty starts. A network that aimed at 0 would miss half of the time."""


class Rewards(NamedTuple):
    """The scores of some layouts, and their constraints' slacks."""

    scores: Tensor
    """The scores, `[..., B]`. Higher is better."""
    slack: Tensor
    """The slack of every constraint, `[..., B, C]`."""

    def met(self, problem: Work) -> Tensor:
        """Whether each layout `[..., B]` meets all constraints, whatever their units."""
        slack = self.slack.detach()
        if not (slack < 0).any():
            return (slack >= 0).all(-1)
        scorer, rows = Scorer(problem), slack.flatten(0, -2)
        samples = torch.arange(len(rows), device=rows.device) % len(problem)
        # The slack of an ensemble's worst member is held against the unit of each member.
        rows = rows.repeat(1, scorer.units.shape[1] // rows.shape[1])
        return (scorer.shortfall(rows, samples) <= MET).all(1).view(slack.shape[:-1])

    @property
    def scale(self) -> float:
        """The mean magnitude of the finite scores, or else 1. It gives a penalty their unit."""
        sizes = self.scores.detach()[self.scores.isfinite()].abs()
        return (sizes.mean().item() if len(sizes) else 0.0) or 1.0

    def penalised(self, weight: float, margin: float = _MARGIN) -> Tensor:
        """Return the scores, less `weight` for each unit by which a slack is below `margin`."""
        return self.scores - weight * (margin - self.slack).clamp_min(0).sum(-1)

    def metrics(self, problem: Work) -> dict[str, float]:
        """Return the values to log: the mean objective and, under constraints, the share met."""
        value = problem.goal.sign * self.scores[self.scores.isfinite()].mean().item()
        share = {"feasible": self.met(problem).double().mean().item()} if problem.subject_to else {}
        return {value_name(problem): value} | share


def value_name(problem: Work) -> str:
    """Return the name under which TensorBoard shows the objective."""
    return "capacity" if problem.uplink_capacity else "value"


def with_variables(problem: Work, points: Tensor) -> Tensor:
    """Return `points` in the problem's `Space`. A fast search chooses any missing variables."""
    with torch.no_grad():
        return completed(problem, Placement(points.detach()), "fast").points


@torch.no_grad()
def compute_rewards(problem: Work, points: Tensor, tolerance: float = 1e-12) -> Rewards:
    """Return the rewards `[R, B]` of layouts `[R, B, A, 2]`, which may include variables."""
    lead, points = points.shape[:2], points.flatten(0, 1)
    samples = torch.arange(len(problem), device=points.device).repeat(lead[0])
    points = with_variables(problem[samples], points) if problem.variables else points
    score, slack, _ = Scorer(problem).measured(points, samples, None, tolerance)
    return Rewards(score.unflatten(0, lead), slack.unflatten(0, lead))
