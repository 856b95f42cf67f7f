"""The local part of the search: from a few finalists to a feasible local optimum.

Each pass maximises the augmented Lagrangian by quasi-Newton steps. Then the multipliers are
updated, the penalty grows and any smoothing shrinks. A last short ascent removes what is left of
the violations, so that inequalities are met exactly and equalities to rounding.
"""

import math
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from fastorch.model.scoring.scorer import INFEASIBLE, Measured, Scorer
from fastorch.solvers.auto.engines.general.ascent import Ascended, ascend, units_near
from fastorch.solvers.auto.engines.general.lagrangian import (
    STRICT,
    Incumbent,
    Lagrangian,
    Population,
    assessed,
)
from fastorch.solvers.auto.engines.general.quasi_newton import ascender_for

_FIRST_WEIGHT, _GROWTH, _LARGEST_WEIGHT = 30.0, 4.0, 1e5
"""The penalty weight in the first pass, its factor from one pass to the next, and its cap."""
_FIRST_SOFTNESS = 0.04
"""The softness in the first pass. It is divided by `_GROWTH` from one pass to the next."""
_PASSES = 14
_FIRST_ACCURACY = 1e-4
"""The first pass ends at this tolerance, since the function that it maximises is still changing."""
_SMOOTH_GAP, _DEMANDING_PASSES = 0.02, 5
"""Where nothing is smoothed, multipliers converge quickly. So in that many passes they must come
this much closer than is otherwise enough."""
_RESUMED_PASS = 2
"""The pass at which a second attempt starts. Its stiffer penalty keeps a point in its basin."""
_NUDGE = 1e-3
"""How far a point is moved before it starts again from a non-smooth point where it has stalled."""
_STEEPEST = 3.0
"""The largest norm of a constraint's gradient that the penalty allows for, in its typical size."""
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


def _stiffened(scorer: Scorer, population: Population) -> Population:
    """The population with no constraint's norm above `_STEEPEST` times its typical size.

    A constraint such as an SINR's is steep near its boundary and flat far outside. By its gradient
    alone, giving it up altogether would count as a tiny violation, from which no ascent returns.
    """
    if not population.multipliers.shape[1]:
        return population
    norms = population.constraint_norms.minimum(_STEEPEST * scorer.units[population.samples])
    multipliers = population.multipliers * norms / population.constraint_norms
    return population._replace(constraint_norms=norms, multipliers=multipliers)


class _Passes:
    """The passes of all the finalists, each of which leaves when it is done or cannot win."""

    def __init__(
        self, scorer: Scorer, finalists: Population, incumbent: Incumbent, tolerance: float
    ) -> None:
        self.scorer, self.incumbent, self.tolerance = scorer, incumbent, tolerance
        # At exactly full power a beam has no gradient in its amplitude, even where less is better.
        self.points = scorer.space.normalised(finalists.points, 0.99)
        population = assessed(scorer, self.points.clone(), finalists.samples, None)
        self.population = _stiffened(scorer, population._replace(multipliers=finalists.multipliers))
        self.samples = finalists.samples
        self.units, self.estimates = units_near(scorer, population), population.estimate.clone()
        self.accuracy = 0.2 * math.sqrt(tolerance)
        size = population.estimate.abs().nan_to_num(0, 0, 0).clamp(0.01 * self.units, self.units)
        self.enough = self.accuracy * size
        """`[R]`: a change of the score that is too small to matter."""
        self.lanes = torch.arange(len(self.points), device=self.points.device)
        """The finalists that are still going."""
        self.bests = torch.full_like(self.units, -torch.inf)
        """`[R]`: the latest estimates of the finalists that nearly meet the constraints."""
        self.converged = torch.zeros_like(self.lanes, dtype=torch.bool)
        self.steps = torch.zeros_like(self.lanes)

    def run(self, first: int, passes: int) -> None:
        """Leave each finalist's result in `points`, `converged` and `steps`."""
        scorer, space = self.scorer, self.scorer.space
        ascender = ascender_for(space, self.points)
        most_steps = 100 + min(4 * int(space.free.sum()), 300)
        changing = scorer.is_nonsmooth or self.population.multipliers.shape[1] > 0
        for turn in range(first, passes):
            weight = min(_FIRST_WEIGHT * _GROWTH**turn, _LARGEST_WEIGHT)
            make = partial(
                Lagrangian, scorer.softened(_FIRST_SOFTNESS / _GROWTH**turn), weight=weight
            )
            tolerance = max(_FIRST_ACCURACY * 0.1**turn * changing, self.tolerance)
            population, lanes = self.population, self.lanes
            found = ascend(
                make, population, ascender, lanes, self.units[lanes], tolerance, most_steps
            )
            self._judge(found, make(population), changing or scorer.profile.has_kinks, turn)
            if not len(self.lanes):
                break
            if scorer.profile.has_kinks and not scorer.is_nonsmooth:
                points = self.population.points
                nudged = space.clamped(points + _NUDGE / 2**turn * space.probes[turn % 3], points)
                self.population = self.population._replace(points=nudged)

    def _judge(self, found: Ascended, lagrangian: Lagrangian, repeats: bool, turn: int) -> None:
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
        demanding = not scorer.is_nonsmooth and turn < _DEMANDING_PASSES
        settled = gap < enough * (_SMOOTH_GAP if demanding else 1)
        agrees = exact & settled & (change < enough) & (outside < self.accuracy) & (turn > 0)
        done = found.stopped & measured.score.isfinite() & (agrees | (not repeats))
        self.points[lanes], self.estimates[lanes] = found.points, estimate
        self.converged[lanes], self.steps[lanes] = done, self.steps[lanes] + found.steps
        nearly_feasible = estimate.where(outside < 0.01, -torch.inf)
        self.bests[lanes] = nearly_feasible
        leaders = torch.full_like(self.incumbent.merit, -torch.inf)
        leaders = leaders.scatter_reduce(0, self.samples, self.bests, "amax")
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
    space, count = scorer.space, len(incumbent.points)
    everyone = torch.arange(count, device=finalists.samples.device)
    if not space.free.any():
        return Refined(incumbent.points, everyone >= 0, torch.zeros_like(everyone))

    def attempt(starts: Population, first: int) -> tuple[Tensor, Tensor]:
        """Whether each start converges to near its sample's incumbent, and its steps."""
        result, samples = _Passes(scorer, starts, incumbent, tolerance), starts.samples
        result.run(first, passes)
        ends = space.clamped(result.points, starts.points)
        ends = _repaired(scorer, ends, samples) if scorer.problem.subject_to else ends
        merit = scorer.merit(scorer.measured(ends, samples, None, tolerance), samples)
        incumbent.offer(ends, samples, merit)
        reached = merit >= incumbent.merit[samples] - 10 * result.enough
        return result.converged & reached, result.steps

    converged, steps = (t.view(count, -1).amax(1) for t in attempt(finalists, 0))
    # A weak penalty may have let all the finalists leave the basin of the best feasible point.
    again = everyone[~converged & (incumbent.merit > INFEASIBLE)]
    if len(again) and scorer.problem.subject_to and passes == _PASSES:
        starts = assessed(scorer, incumbent.points[again], again, None)
        converged[again], more = attempt(starts, _RESUMED_PASS)
        steps[again] += more
    return Refined(incumbent.points, converged, steps)


def _repaired(scorer: Scorer, points: Tensor, samples: Tensor) -> Tensor:
    """The nearest points that meet the constraints, as far as an ascent finds any."""
    rows = (scorer.measured(points, samples, None, 1e-3).slack < 0).any(1).nonzero()[:, 0]
    if not len(rows):
        return points
    population = assessed(scorer, points[rows], samples[rows], None)
    lanes, space = torch.arange(len(rows), device=rows.device), scorer.space
    units = torch.full_like(population.estimate, 0.8)
    make = partial(_Violation, scorer, weight=0.0)
    found = ascend(
        make, population, ascender_for(space, population.points), lanes, units, 1e-24, 150
    )
    return points.index_put((rows,), space.clamped(found.points, points[rows]))
