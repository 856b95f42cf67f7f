"""The augmented Lagrangian: a score whose peak meets the constraints once its prices are right."""

from typing import NamedTuple

import torch
from torch import Tensor

from fastorch.model.scoring.gradients import with_gradient
from fastorch.model.scoring.scorer import INFEASIBLE, Measured, Scorer
from fastorch.tensors import generator_for, uniform

_PROBES, _PROBE = 4, 0.01
"""Random steps, and their size along each coordinate, that tell how steep each function is."""
_FARTHEST = 1.0
"""No constraint's boundary counts as further off than this."""
STIFFNESS = 2.5
"""At first. With more, a layout clings to the first feasible spot that it finds."""


class Crowd(NamedTuple):
    """Layouts in the making. All have the same leading axes."""

    points: Tensor
    factor: Tensor
    prices: Tensor
    """`[..., C]`: the Lagrange multipliers."""
    worth: Tensor
    """The score, less what the violations would cost to mend."""

    def at(self, *index: Tensor | slice) -> "Crowd":
        return Crowd._make(own[index] for own in self)


class Best:
    """For each sample, the layout of the highest standing that any step has come upon."""

    def __init__(self, points: Tensor) -> None:
        self.points = points.clone()
        self.merit = points.new_full((len(points),), -torch.inf)

    def note(self, points: Tensor, samples: Tensor, measured: Measured) -> None:
        standing = measured.merit.detach().nan_to_num(-torch.inf, torch.inf, -torch.inf)
        top = self.merit.scatter_reduce(0, samples, standing, "amax")
        wins = ((standing == top[samples]) & (standing > self.merit[samples])).nonzero()[:, 0]
        first = torch.full_like(top, len(points), dtype=torch.int64)
        first = first.scatter_reduce(0, samples[wins], wins, "amin")
        self.points[first < len(points)] = points.detach()[first[first < len(points)]]
        self.merit = top


class Merit:
    """A scorer for `climb`, whose row r belongs to sample `samples[r]` and has prices of its own.

    Constraints count by distance: a violation of 1/`stiffness` pushes back as steeply as the score
    rises, and the peak is to lie `margin` within.
    """

    def __init__(
        self,
        joint: Scorer,
        crowd: Crowd,
        samples: Tensor,
        stiffness: Tensor | float,
        margin: float,
        best: Best | None = None,
    ) -> None:
        self.joint, self.space, self.samples, self._best = joint, joint.space, samples, best
        self.prices = self._steep = self._rates = self._margins = crowd.prices
        if crowd.prices.shape[1]:
            rise, self._steep = self._steepness(crowd)
            self._rates = stiffness * rise / self._steep.square()
            self._margins = margin * self._steep

    def _steepness(self, crowd: Crowd) -> tuple[Tensor, Tensor]:
        """Of the score `[R, 1]` and of each constraint `[R, C]`."""
        space, points = self.space, crowd.points
        steps = (uniform((_PROBES, 1, *points.shape[1:]), generator_for(0)) - 0.5).sign().to(points)
        probes = space.project(points + _PROBE * steps * space.free, points)
        rows = torch.arange(len(points), device=points.device).repeat(_PROBES + 1)
        found = self.joint.measure(
            torch.cat([points, probes.flatten(0, 1)]), self.samples[rows], crowd.factor[rows], None
        )
        values = torch.cat([found.score[:, None], found.slack], 1).unflatten(0, (_PROBES + 1, -1))
        slopes = (values[1:] - values[0]).nan_to_num(0, 0, 0).square().mean(0).sqrt() / _PROBE
        # On a plateau the slope would put the boundary far away, and ask for a huge price.
        size = values[0].nan_to_num(0, 0, 0).abs()
        slopes[:, 1:] = slopes[:, 1:].maximum(size[:, 1:] / _FARTHEST)
        slopes = slopes.where(slopes > 1e-9 * size, size.where(size > 0, 1.0))
        return slopes[:, :1], slopes[:, 1:]

    @property
    def has_met(self) -> Tensor:
        """`[R]`: whether any layout of the row's sample has met the constraints yet."""
        assert self._best is not None
        return self._best.merit[self.samples] > INFEASIBLE

    def outside(self, slack: Tensor) -> Tensor:
        """`[R]`: about how far each row would have to go to meet its constraints."""
        return ((-slack).clamp_min(0) / self._steep).sum(1)

    def pressure(self, slack: Tensor, rows: Tensor) -> Tensor:
        """The prices that this slack calls for."""
        return (self.prices[rows] - self._rates[rows] * (slack - self._margins[rows])).clamp_min(0)

    def value(self, measured: Measured, rows: Tensor) -> Tensor:
        if not self.prices.shape[1]:
            return measured.score
        costs = self.pressure(measured.slack, rows).square() - self.prices[rows].square()
        return measured.score - (costs / (2 * self._rates[rows])).sum(1)

    def held(self, points: Tensor, rows: Tensor, factor: Tensor) -> Tensor:
        return self.value(self.joint.measure(points, self.samples[rows], factor, None), rows)

    def gradient(
        self, points: Tensor, rows: Tensor, start: Tensor | None, tolerance: float | None
    ) -> tuple[Tensor, Tensor, Tensor]:
        """As `Scorer.slope`."""
        value, slope, measured = self.measured_slope(points, rows, start, tolerance)
        if self._best is not None:
            self._best.note(points, self.samples[rows], measured)
        return value, slope, measured.factor

    def measured_slope(
        self, points: Tensor, rows: Tensor, start: Tensor | None, tolerance: float | None
    ) -> tuple[Tensor, Tensor, Measured]:
        found: list[Measured] = []

        def traced(here: Tensor) -> Tensor:
            found.append(self.joint.measure(here, self.samples[rows], start, tolerance))
            return self.value(found[-1], rows)

        def nearby(here: Tensor, own: Tensor) -> Tensor:
            return self.held(here, rows[own], found[-1].factor[own])

        value, slope = with_gradient(traced, nearby, points, self.space.free, self.joint.chunk)
        return value, slope, found[-1]

    def settled(self, points: Tensor, factor: Tensor, tolerance: float) -> tuple[Crowd, Measured]:
        """The crowd at these points, with its next prices."""
        found = self.joint.measure(points, self.samples, factor, tolerance)
        prices = self.pressure(found.slack, torch.arange(len(points), device=points.device))
        worth = found.score - (prices * (-found.slack).clamp_min(0)).sum(1)
        return Crowd(points, found.factor, prices, worth.nan_to_num(-torch.inf)), found


def crowd_at(joint: Scorer, points: Tensor, samples: Tensor, tolerance: float) -> Crowd:
    """Layouts `[R, A + K, 2]` that have no prices yet."""
    found = joint.measure(points, samples, None, tolerance)
    return Crowd(points, found.factor, torch.zeros_like(found.slack), found.score)
