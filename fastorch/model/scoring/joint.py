"""The scorer of a problem with variables or constraints."""

from typing import NamedTuple

import torch
from torch import Tensor

from fastorch.model.scoring.scorer import Scorer
from fastorch.model.work import Work
from fastorch.objectives.base import TOLERANCE
from fastorch.objectives.constraints import MET, joined

INFEASIBLE = -1e200
"""Times one more than its violation, the score of a layout that breaks a constraint."""


class Measured(NamedTuple):
    score: Tensor
    slack: Tensor
    """`[R, C]`: of all the constraints, for all the members."""
    factor: Tensor

    @property
    def violation(self) -> Tensor:
        return (-self.slack).clamp_min(0).sum(1)

    @property
    def standing(self) -> Tensor:
        """The score, if the constraints are met with room for rounding; else less than any such."""
        met = (self.slack >= -MET / 4).all(1)
        return self.score.where(met, INFEASIBLE * (1 + self.violation.log1p()))


class Joint(Scorer):
    """Its layouts are points of a `Space`, and its `scores` are standings."""

    def __init__(self, problem: Work, compiled: bool = True, held: bool = False) -> None:
        super().__init__(problem, compiled)
        self.space = problem.space(held)
        self.layout = self.space  # type: ignore[assignment]

    def measure(
        self, points: Tensor, samples: Tensor, start: Tensor | None, tolerance: float | None
    ) -> Measured:
        """With any graph of the points. Without a `tolerance` the factors `start` are held."""
        part, layout = self.problem[samples], self.space.layout
        flat = part.bound(self.space.values(points, part.power, part.downlink)).flat
        antennas = points[:, : layout.count]
        if antennas.requires_grad and not self.space._free[: layout.count].any():
            antennas = antennas.detach()  # a function need have no slope between ports
        scene = flat.scene(*layout.ends(part.for_members(antennas)))
        held = tolerance is None and start is not None
        factor = start if held else self._allocate(scene, start, tolerance or TOLERANCE)
        assert factor is not None
        slack = part.by_sample(joined(flat.slack(scene), scene.power)).flatten(1)
        return Measured(self._held(scene, factor), slack, factor)

    def assess(
        self,
        points: Tensor,
        samples: Tensor,
        start: Tensor | None = None,
        tolerance: float = TOLERANCE,
    ) -> tuple[Tensor, Tensor]:
        measured = self.measure(points, samples, start, tolerance)
        return measured.standing, measured.factor


def scorer_of(problem: Work) -> Scorer:
    return Joint(problem) if problem.joint else Scorer(problem)


def as_history(standings: Tensor) -> Tensor:
    """Scores, with −infinity for as long as no layout has met the constraints."""
    return standings.masked_fill(standings <= INFEASIBLE, -torch.inf)
