"""The local part of the search: from a few finalists to a feasible local optimum.

Each pass maximises the augmented Lagrangian by quasi-Newton steps. Then the multipliers are
updated, the penalty grows and any smoothing shrinks. A last short ascent removes what is left of
the violations, so that inequalities are met exactly and equalities to rounding.
"""

import math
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

LOG: list[Any] = []
_FIRST_WEIGHT, _GROWTH, _LARGEST_WEIGHT = 30.0, 4.0, 1e5
"""The penalty weight in the first pass, its factor from one pass to the next, and its cap."""
_FIRST_SOFTNESS = 0.04
"""The softness in the first pass. It is divided by `_GROWTH` from one pass to the next."""
_PASSES = 14
_FIRST_ACCURACY = 1e-4
"""The first pass ends at this tolerance, since the function that it maximises is still changing."""
_NUDGE = 1e-3
"""How far a point is moved before it starts again from a non-smooth point where it has stalled."""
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


class _Passes:
    """The passes of all the finalists, each of which leaves when it is done or cannot win."""

    def __init__(
        self, scorer: Scorer, finalists: Population, incumbent: Incumbent, tolerance: float
    ) -> None:
        self.scorer, self.incumbent, self.tolerance = scorer, incumbent, tolerance
        # At exactly full power a beam has no gradient in its amplitude, even where less is better.
        self.points = scorer.space.normalised(finalists.points, 0.99)
        population = assessed(scorer, self.points.clone(), finalists.samples, None)
        self.population = population._replace(multipliers=finalists.multipliers)
        self.units, self.estimates = _units(scorer, population), population.estimate.clone()
        self.accuracy = 0.2 * math.sqrt(tolerance)
        size = population.estimate.abs().nan_to_num(0, 0, 0).clamp(0.01 * self.units, self.units)
        self.enough = self.accuracy * size
        """`[R]`: a change of the score that is too small to matter."""
        self.lanes = torch.arange(len(self.points), device=self.points.device)
        """The finalists that are still going."""
        self.converged = torch.zeros_like(self.lanes, dtype=torch.bool)
        self.steps = torch.zeros_like(self.lanes)

    def run(self, passes: int) -> None:
        """Leave each finalist's result in `points`, `converged` and `steps`."""
        scorer, space = self.scorer, self.scorer.space
        ascender = ascender_for(space, self.points)
        most_steps = 100 + min(4 * int(space.free.sum()), 300)
        changing = scorer.is_nonsmooth or self.population.multipliers.shape[1] > 0
        for turn in range(passes):
            weight = min(_FIRST_WEIGHT * _GROWTH**turn, _LARGEST_WEIGHT)
            make = partial(
                Lagrangian, scorer.softened(_FIRST_SOFTNESS / _GROWTH**turn), weight=weight
            )
            tolerance = max(_FIRST_ACCURACY * 0.1**turn * changing, self.tolerance)
            population, lanes = self.population, self.lanes
            found = _ascend(
                make, population, ascender, lanes, self.units[lanes], tolerance, most_steps
            )
            self._judge(found, make(population), changing or scorer.profile.has_kinks, turn)
            if not len(self.lanes):
                break
            if scorer.profile.has_kinks and not scorer.is_nonsmooth:
                points = self.population.points
                nudged = space.clamped(points + _NUDGE / 2**turn * space.probes[turn % 3], points)
                self.population = self.population._replace(points=nudged)

    def _judge(self, found: _Pass, lagrangian: Lagrangian, repeats: bool, turn: int) -> None:
        """Update the multipliers, and see who is done. If `repeats`, two passes must agree."""
        scorer, population, lanes = self.scorer, self.population, self.lanes
        samples, enough = population.samples, self.enough[lanes]
        measured = scorer.measured(found.points, samples, found.factor, self.tolerance)
        self.incumbent.offer(found.points, samples, scorer.merit(measured, samples, STRICT))
        multipliers = lagrangian.forces(measured.slack)
        distance = measured.slack / population.constraint_norms
        # To first order, the score changes by this much when a constraint reaches its boundary.
        worth = (population.objective_norm * multipliers * distance).nan_to_num(0, 0, 0)
        estimate, gap = measured.score + worth.sum(1), worth.abs().sum(1)
        change = (estimate - self.estimates[lanes]).abs()
        outside = torch.cat([-distance, 0 * gap[:, None]], 1).amax(1)
        exact = max(_FIRST_ACCURACY * 0.1**turn, self.tolerance) <= 10 * self.tolerance
        agrees = exact & (gap < enough) & (change < enough) & (outside < self.accuracy) & (turn > 0)
        done = found.stopped & measured.score.isfinite() & (agrees | (not repeats))
        self.points[lanes], self.estimates[lanes] = found.points, estimate
        self.converged[lanes], self.steps[lanes] = done, self.steps[lanes] + found.steps
        LOG.append(
            (
                turn,
                len(lanes),
                int(found.steps.max()),
                int(found.stopped.sum()),
                f"{outside.median():.0e}",
                f"{(change / enough).median():.0e}",
            )
        )
        nearly_feasible = estimate.where(outside < 0.01, -torch.inf)
        leaders = self.incumbent.merit.scatter_reduce(0, samples, nearly_feasible, "amax")
        behind = (estimate + 3 * (change + gap) < leaders[samples]) & (outside < 0.01) & (turn > 0)
        going = ~(done | (behind & found.stopped)) & measured.score.isfinite()
        moved = population._replace(points=found.points, factor=measured.factor)
        self.population, self.lanes = (
            moved._replace(multipliers=multipliers).at(going),
            lanes[going],
        )


def refine_finalists(
    scorer: Scorer,
    finalists: Population,
    incumbent: Incumbent,
    tolerance: float,
    passes: int = _PASSES,
) -> Refined:
    """Each sample's best feasible local optimum, which is never below its `incumbent`."""
    space, count, samples = scorer.space, len(incumbent.points), finalists.samples
    everyone = torch.arange(count, device=samples.device)
    if not space.free.any():
        return Refined(incumbent.points, everyone >= 0, torch.zeros_like(everyone))
    result = _Passes(scorer, finalists, incumbent, tolerance)
    result.run(passes)
    ends = space.clamped(result.points, finalists.points)
    ends = _repaired(scorer, ends, samples) if scorer.problem.subject_to else ends
    merit = scorer.merit(scorer.measured(ends, samples, None, tolerance), samples)
    incumbent.offer(ends, samples, merit)
    # The answer has converged if a finalist that did so comes close enough to it.
    reached = merit >= incumbent.merit[samples] - 10 * result.enough
    converged = (result.converged & reached).view(count, -1).any(1)
    return Refined(incumbent.points, converged, result.steps.view(count, -1).amax(1))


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
