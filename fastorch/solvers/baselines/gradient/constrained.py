"""Adam on positions and variables together, for `gradient` with variables or constraints."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from fastorch.model.scoring.scorer import Scorer
from fastorch.solvers.adam import Adam
from fastorch.solvers.auto.engines.general.lagrangian import (
    RANKING_TOLERANCE,
    STRICT,
    Incumbent,
    Lagrangian,
    assessed,
)
from fastorch.solvers.auto.engines.general.moves import swept
from fastorch.tensors import generator_for

_SPELL = 15
"""The number of steps between two updates of the Lagrange multipliers."""
_WEIGHTS = (2.5, 75.0)
"""The penalty weight at the start and at the end."""
_MARGIN = 0.01
"""Adam never stands still, so it aims this far inside the constraints, and less as it slows."""


def ascend(
    scorer: Scorer, starts: Tensor, steps: int, rate: float
) -> Iterator[tuple[Tensor, Tensor]]:
    """Yield each start's best merit `[S, B]` and its points, from `starts` `[S, B, A + K, 2]`."""
    lead, space, points = starts.shape[:2], scorer.space, starts.flatten(0, 1).clone()
    rows = torch.arange(len(points), device=points.device)
    samples, best, adam = rows % lead[1], Incumbent(points), Adam(points)
    population, generator = assessed(scorer, points, samples, None), generator_for(0)
    for first in range(0, steps, _SPELL):
        done, factor = first / steps, population.factor
        weight = _WEIGHTS[0] * (_WEIGHTS[1] / _WEIGHTS[0]) ** done
        lagrangian = Lagrangian(scorer, population, weight, _MARGIN * (1 - done) ** 2)
        points = swept(lagrangian, generator) if first else points
        for step in range(first, min(first + _SPELL, steps)):
            _, gradient, measured = lagrangian.gradient(points, factor, RANKING_TOLERANCE)
            best.offer(points, rows, scorer.merit(measured, samples, STRICT).detach())
            yield best.merit.view(lead), best.points.unflatten(0, lead)
            move, length = adam.step(gradient, rate * (1 + math.cos(math.pi * step / steps)) / 2)
            points, factor = space.project(points + length * move, points), measured.factor
        population = assessed(scorer, points, samples, None, lagrangian, factor)
