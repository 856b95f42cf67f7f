"""The augmented Lagrangian, in a form that depends on no unit.

Each constraint is divided by the norm of its gradient, so it measures the distance to its boundary.
The penalty is multiplied by the norm of the objective's gradient. A Lagrange multiplier is then a
pure number, which is 1 where a single constraint balances the objective. A few random steps estimate
both norms for each candidate, so they follow it even if the objective changes by many decades.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from fastorch.model.scoring.gradients import with_gradient
from fastorch.model.scoring.scorer import Measured, Scorer

RANKING_TOLERANCE = 1e-5
"""The inner solver's tolerance while candidates are only ranked."""
STRICT = 1e-9
"""A search counts a constraint as met within this share of its unit, which is only rounding."""
_PROBE = 0.01
"""The size, in each coordinate, of the random steps that estimate the gradients' norms."""
_FARTHEST = 0.5
"""The largest violation, as a distance, that one update of a multiplier answers to."""
_LARGEST_MULTIPLIER, _LEAST_COST = 30.0, 0.5
"""The cap on a multiplier during exploration, and the least that a violation is charged at."""


class Population(NamedTuple):
    """R candidates. Row r belongs to sample `samples[r]`, and each sample's rows lie together."""

    points: Tensor
    samples: Tensor
    factor: Tensor
    multipliers: Tensor
    """`[R, C]`: the Lagrange multipliers, as pure numbers."""
    objective_norm: Tensor
    """`[R, 1]`: the norm of the objective's gradient."""
    constraint_norms: Tensor
    """`[R, C]`: that of each constraint's."""
    estimate: Tensor
    """`[R]`: the score, less what it would cost to repair any violations."""

    def at(self, rows: Tensor | slice) -> "Population":
        """Some of the candidates."""
        return Population._make(column[rows] for column in self)

    def best_of(self, samples: int, count: int) -> "Population":
        """The best `count` candidates of each of so many samples, best first."""
        order = self.estimate.view(samples, -1).argsort(dim=1, descending=True, stable=True)
        first = order.shape[1] * torch.arange(samples, device=order.device)[:, None]
        return self.at((first + order[:, :count]).flatten())

    def beside(self, other: "Population", samples: int) -> "Population":
        """Both populations as one, in which each sample has these candidates first."""
        pairs = zip(self, other, strict=True)
        return Population._make(
            torch.cat([t.unflatten(0, (samples, -1)) for t in pair], 1).flatten(0, 1)
            for pair in pairs
        )


class Incumbent:
    """Each sample's point of the highest merit so far, and how that merit grew."""

    def __init__(self, points: Tensor) -> None:
        self.points = points.clone()
        self.merit = points.new_full((len(points),), -torch.inf)
        self.history: list[Tensor] = []

    def offer(self, points: Tensor, samples: Tensor, merit: Tensor) -> None:
        """Keep any of these points that beats its sample's incumbent."""
        merit = merit.nan_to_num(-torch.inf, torch.inf, -torch.inf)
        top = self.merit.scatter_reduce(0, samples, merit, "amax")
        wins = ((merit == top[samples]) & (merit > self.merit[samples])).nonzero()[:, 0]
        first = torch.full_like(top, len(points), dtype=torch.int64)
        first = first.scatter_reduce(0, samples[wins], wins, "amin")
        self.points[first < len(points)] = points[first[first < len(points)]]
        self.merit = top
        self.history.append(top)


class Lagrangian:
    """The function that a population ascends until its multipliers are next updated.

    A violation of 1/`weight` pushes back as steeply as the objective rises. The maximum is meant to
    lie `margin` inside the constraints.
    """

    def __init__(
        self, scorer: Scorer, population: Population, weight: float, margin: float = 0.0
    ) -> None:
        self.scorer, self.population, self.weight, self.margin = scorer, population, weight, margin

    def forces(self, slack: Tensor, rows: Any = slice(None)) -> Tensor:
        """`[R, C]`: how hard each constraint pushes at this slack, which is its next multiplier."""
        distance = slack / self.population.constraint_norms[rows] - self.margin
        return (self.population.multipliers[rows] - self.weight * distance).clamp_min(0)

    def value(self, measured: Measured, rows: Any = slice(None)) -> Tensor:
        """`[R]`: its value for those `rows` of the population, up to a constant for each."""
        if not measured.slack.shape[1]:
            return measured.score
        penalty = self.forces(measured.slack, rows).square().sum(1) / (2 * self.weight)
        return measured.score - self.population.objective_norm[rows, 0] * penalty

    def gradient(
        self, points: Tensor, factor: Tensor, tolerance: float | None
    ) -> tuple[Tensor, Tensor, Measured]:
        """Its values, its gradients in the free coordinates, and what was measured for them."""
        scorer, samples, found = self.scorer, self.population.samples, []

        def traced(here: Tensor) -> Tensor:
            found.append(scorer.measure(here, samples, factor, tolerance))
            return self.value(found[-1])

        def nearby(here: Tensor, rows: Tensor) -> Tensor:
            here = here.clamp(scorer.space.lowest, scorer.space.highest)
            return self.value(
                scorer.measure(here, samples[rows], found[-1].factor[rows], None), rows
            )

        value, gradient = with_gradient(traced, nearby, points, scorer.space.free, scorer.chunk)
        return value, gradient * scorer.space.free, found[-1]


def assessed(
    scorer: Scorer,
    points: Tensor,
    samples: Tensor,
    incumbent: Incumbent | None,
    ascended: Lagrangian | None = None,
    factor: Tensor | None = None,
) -> Population:
    """The population at these points, scored exactly and offered to the `incumbent`.

    If they come from an ascent of a Lagrangian, its multipliers are updated. Otherwise they are 0.
    """
    measured = scorer.measured(points, samples, factor, RANKING_TOLERANCE)
    score, slack, factor = measured
    if incumbent is not None:
        incumbent.offer(points, samples, scorer.merit(measured, samples, STRICT))
    if not slack.shape[1]:
        estimate = score.nan_to_num(-torch.inf, torch.inf, -torch.inf)
        return Population(points, samples, factor, slack, score[:, None], slack, estimate)
    objective_norm, norms = gradient_norms(scorer, points, samples, measured)
    distance, multipliers = slack / norms, torch.zeros_like(slack)
    if ascended is not None:
        step = ascended.weight * (distance - ascended.margin).clamp_min(-_FARTHEST)
        multipliers = (ascended.population.multipliers - step).clamp(0, _LARGEST_MULTIPLIER)
    cost = (multipliers.clamp_min(_LEAST_COST) * (-distance).clamp_min(0)).sum(1)
    estimate = (score - objective_norm[:, 0] * cost).nan_to_num(-torch.inf, torch.inf, -torch.inf)
    return Population(points, samples, factor, multipliers, objective_norm, norms, estimate)


def gradient_norms(
    scorer: Scorer, points: Tensor, samples: Tensor, measured: Measured
) -> tuple[Tensor, Tensor]:
    """Estimates of the gradient's norm, for the objective `[R, 1]` and each constraint `[R, C]`."""
    space = scorer.space
    probes = space.clamped(points + _PROBE * space.probes[:, None], points).flatten(0, 1)
    rows = torch.arange(len(points), device=points.device).repeat(len(space.probes))
    near = scorer.measured(probes, samples[rows], measured.factor[rows], None)
    here, there = (torch.cat([m.score[:, None], m.slack], 1) for m in (measured, near))
    changes = (there.view(-1, *here.shape) - here).nan_to_num(0, 0, 0)
    largest = changes.abs().amax(0).clamp_min(1e-300)  # so that no square overflows
    norms = largest * (changes / largest).square().mean(0).sqrt() / _PROBE
    # A constant objective sets no scale. A constraint without a gradient cannot be repaired by an
    # ascent, so its violation counts as very large.
    size = here.nan_to_num(0, 0, 0).abs()
    flat = norms <= 1e-13 * size
    objective = norms[:, :1].where(~flat[:, :1], size[:, :1].where(size[:, :1] > 0, 1.0))
    if flat[:, 1:].any():
        return objective, norms[:, 1:].where(~flat[:, 1:], 1e-3 * scorer.units[samples])
    return objective, norms[:, 1:]
