"""One quasi-Newton ascent of a population, each point for as long as it gains."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from fastorch.model.scoring.scorer import Scorer
from fastorch.objectives.base import TOLERANCE
from fastorch.solvers.auto.engines.general.lagrangian import Lagrangian, Population


class Ascended(NamedTuple):
    """The best points that an ascent has visited."""

    points: Tensor
    factor: Tensor
    stopped: Tensor
    """Whether the predicted gain fell below the tolerance."""
    steps: Tensor


def ascend(
    make: Callable[[Population], Lagrangian],
    population: Population,
    ascender: Any,
    lanes: Tensor,
    units: Tensor,
    tolerance: float,
    most_steps: int,
) -> Ascended:
    """Ascend `make(population)` until a step promises less than `tolerance` times the `units`.

    `lanes` are the population's rows in the `ascender`.
    """
    points, factor = population.points.clone(), population.factor.clone()
    best, steps = torch.full_like(units, -torch.inf), torch.zeros_like(lanes)
    stopped = torch.zeros_like(lanes, dtype=torch.bool)
    rows, trials = torch.arange(len(lanes), device=lanes.device), population.points
    function, offsets = make(population), None
    ascender.restart(lanes.cpu().numpy())
    for _ in range(most_steps):
        values, gradients, measured = function.gradient(
            trials, factor[rows], max(tolerance / 30, TOLERANCE)
        )
        offsets = values.nan_to_num(0, 0, 0) if offsets is None else offsets
        values = ((values - offsets[rows]) / units[rows]).nan_to_num(-1e100, 1e100, -1e100)
        better = values > best[rows]
        winners = rows[better]
        best[winners], points[winners] = values[better], trials[better]
        factor[winners] = measured.factor[better]
        gradients = gradients / units[rows, None, None]
        following, gains = ascender.advance(lanes[rows].cpu().numpy(), trials, values, gradients)
        going = torch.from_numpy(gains > tolerance).to(rows.device) & following.isfinite().all(
            2
        ).all(1)
        trials = following
        steps[rows] += 1
        if not going.all():
            stopped[rows[~going]] = True
            rows, trials = rows[going], trials[going]
            if not len(rows):
                break
            function = make(population.at(rows))
    return Ascended(points, factor, stopped, steps)


def units_near(scorer: Scorer, population: Population) -> Tensor:
    """`[R]`: the scale of the objective's changes near each point, from its derivatives."""
    space, points = scorer.space, population.points
    steps = 0.01 * torch.cat([space.probes[:1] * 0, space.probes, -space.probes])
    trials = space.clamped(points + steps[:, None], points)
    rows = torch.arange(len(points), device=points.device).repeat(len(steps))
    scores = scorer.measured(
        trials.flatten(0, 1), population.samples[rows], population.factor[rows], None
    ).score
    scores = scores.view(len(steps), -1)
    ahead, behind = (scores[1:] - scores[0]).nan_to_num(0, 0, 0).chunk(2)
    gradient = (ahead - behind).abs().mean(0) / 0.02
    hessian = (ahead + behind).abs().mean(0) / (1e-4 * space.free.sum())
    size = scores[0].nan_to_num(0, 0, 0).abs()
    units = torch.maximum(gradient, 0.3 * hessian)
    return units.where(units > 1e-13 * size, size.where(size > 0, 1.0))
