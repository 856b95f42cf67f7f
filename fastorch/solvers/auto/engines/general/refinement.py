"""The local part of the search: from a few finalists to a feasible local optimum.

Each pass maximises the augmented Lagrangian by quasi-Newton steps. Then the multipliers are
updated, the penalty grows and any smoothing shrinks. A last short ascent removes what is left of
the violations, so that inequalities are met exactly and equalities to rounding.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from fastorch.model.scoring.scorer import Measured, Scorer
from fastorch.objectives.base import TOLERANCE
from fastorch.solvers.auto.engines.general.lagrangian import (
    STRICT,
    Incumbent,
    Lagrangian,
    Population,
    assessed,
)
from fastorch.solvers.auto.engines.general.quasi_newton import ascender_for

RCFG: dict[str, Any] = dict(
    weight=30.0, grow=4.0, soft=0.03, shrink=4.0, steps=60, passes=12, loose=1e-4, gap=1e-4
)
LOG: list[Any] = []
_MARGIN = 1e-8
"""How far inside the constraints the repair aims, as a distance."""


class Refined(NamedTuple):
    """Each sample's answer."""

    points: Tensor
    converged: Tensor
    steps: Tensor


class _Violation(Lagrangian):
    """Minus the squared distance to the constraints, without the objective."""

    def value(self, measured: Measured, rows: Any = slice(None)) -> Tensor:
        distance = measured.slack / self.population.constraint_norms[rows]
        value = -(_MARGIN - distance).clamp_min(0).square().sum(1)
        return value.masked_fill(~measured.score.isfinite(), -torch.inf)


class _Pass(NamedTuple):
    points: Tensor
    factor: Tensor
    stopped: Tensor
    """Whether the predicted gain fell below the tolerance."""
    steps: Tensor


def _ascend(
    make: Callable[[Population], Lagrangian],
    population: Population,
    ascender: Any,
    lanes: Tensor,
    units: Tensor,
    tolerance: float,
    most_steps: int,
) -> _Pass:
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
    return _Pass(points, factor, stopped, steps)


def _units(scorer: Scorer, population: Population) -> Tensor:
    """`[R]`: the scale of the objective's changes near each point, from its gradient and Hessian."""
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


def refine_finalists(
    scorer: Scorer, finalists: Population, incumbent: Incumbent, tolerance: float
) -> Refined:
    """Each sample's best feasible local optimum, which is never below its `incumbent`."""
    c, space, count = RCFG, scorer.space, len(incumbent.points)
    everyone = torch.arange(count, device=finalists.points.device)
    if not space.free.any():
        return Refined(incumbent.points, everyone >= 0, torch.zeros_like(everyone))
    start = space.normalised(finalists.points, 0.99)
    population = assessed(scorer, start, finalists.samples, None, None, finalists.factor)
    population = population._replace(multipliers=finalists.multipliers)
    constrained = bool(population.multipliers.shape[1])
    units, ascender = _units(scorer, population), ascender_for(space, start)
    lanes = torch.arange(len(start), device=start.device)
    ends, estimates = start.clone(), population.estimate.clone()
    converged, steps = torch.zeros_like(lanes, dtype=torch.bool), torch.zeros_like(lanes)
    weight, softness = c["weight"], c["soft"] * scorer.is_nonsmooth
    most_steps = c["steps"] + min(int(space.free.sum()), 200)
    for turn in range(c["passes"]):
        plain = not (constrained or softness)
        accuracy = max(c["loose"] * 0.2**turn * (not plain), tolerance)
        make = partial(Lagrangian, scorer.softened(softness), weight=weight)
        found = _ascend(make, population, ascender, lanes, units[lanes], accuracy, most_steps)
        samples = population.samples
        measured = scorer.measured(found.points, samples, found.factor, tolerance)
        incumbent.offer(found.points, samples, scorer.merit(measured, samples, STRICT))
        multipliers = make(population).forces(measured.slack)
        distance = measured.slack / population.constraint_norms
        scale = population.objective_norm[:, 0] if constrained else 0.0
        # The score that is left, or gained, once each constraint is exactly on its boundary.
        estimate = measured.score + scale * (multipliers * distance).sum(1)
        gap = scale * (multipliers * distance.abs()).sum(1)
        change = (estimate - estimates[lanes]).abs()
        outside = torch.cat([-distance, 0 * gap[:, None]], 1).amax(1)
        enough = c["gap"] * units[lanes]
        done = found.stopped & (
            plain | ((gap < enough) & (change < enough) & (outside < c["gap"]) & (turn > 0))
        )
        ends[lanes], estimates[lanes], converged[lanes] = found.points, estimate, done
        steps[lanes] += found.steps
        LOG.append(
            (
                turn,
                len(lanes),
                int(found.steps.max()),
                int(found.stopped.sum()),
                f"{outside.median():.0e}",
                f"{(change / units[lanes]).median():.0e}",
            )
        )
        leaders = (
            torch.full_like(incumbent.merit, -torch.inf)
            .scatter_reduce(0, samples, estimate.where(outside < 1e-2, -torch.inf), "amax")
            .maximum(incumbent.merit)
        )
        behind = (
            (estimate + 3 * (change + gap) < leaders[samples])
            & (turn > 0)
            & found.stopped
            & (outside < 1e-2)
        )
        going = ~(done | behind)
        population = population._replace(
            points=found.points, factor=measured.factor, multipliers=multipliers
        )
        population, lanes = population.at(going), lanes[going]
        weight, softness = min(weight * c["grow"], 1e5), softness / c["shrink"]
        if not len(lanes):
            break
    samples = finalists.samples
    ends = space.clamped(ends, finalists.points)
    if constrained:
        ends = _repaired(scorer, ends, samples)
    merit = scorer.merit(scorer.measured(ends, samples, None, tolerance), samples)
    incumbent.offer(ends, samples, merit)
    winner = merit.view(count, -1).argmax(1) + everyone * (len(samples) // count)
    reached = merit[winner] >= incumbent.merit - 10 * c["gap"] * units[winner]
    return Refined(incumbent.points, converged[winner] & reached, steps[winner])


def _repaired(scorer: Scorer, points: Tensor, samples: Tensor) -> Tensor:
    """The nearest points that meet the constraints, as far as an ascent finds any."""
    rows = (scorer.measured(points, samples, None, 1e-3).slack < 0).any(1).nonzero()[:, 0]
    if not len(rows):
        return points
    population = assessed(scorer, points[rows], samples[rows], None)
    lanes, space = torch.arange(len(rows), device=rows.device), scorer.space
    units = torch.full_like(population.estimate, 0.8)
    make = partial(_Violation, scorer, weight=0.0)
    found = _ascend(
        make, population, ascender_for(space, population.points), lanes, units, 1e-24, 150
    )
    LOG.append(("repair", len(rows), int(found.steps.max())))
    return points.index_put((rows,), space.clamped(found.points, points[rows]))
