"""The one scorer: of layouts during a search, and of every method's answer."""

import copy
import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from fastorch import limits
from fastorch.channels.link import Matrices
from fastorch.channels.plane_waves import Factors
from fastorch.geometry.arrays import coupling_of
from fastorch.model.members import SOFTNESS
from fastorch.model.scoring.compiled import (
    Compiled,
    Sent,
    can_compile,
    compiled_waves,
    fill_matrices,
)
from fastorch.model.scoring.gradients import with_slope
from fastorch.model.scoring.log_det import log_det
from fastorch.model.work import Work
from fastorch.objectives import waterfill
from fastorch.objectives.base import TOLERANCE, Scene
from fastorch.objectives.constraints import MET, joined
from fastorch.objectives.waterfill import Filling

_SAME = 1e-11
"""Scores that differ by less than this share differ only by rounding."""

_KERNELS: WeakKeyDictionary[Work, Compiled] = WeakKeyDictionary()
"""So that a search and the scoring of its answer prepare the channels once."""


class Report(NamedTuple):
    """The fields of `Solution`. `converged` is that of the powers, and not of the method."""

    points: Tensor
    """Each fluid array's are in ascending order, unless a caller's function tells them apart."""
    value: Tensor
    capacity: Tensor
    rates: Tensor
    covariance: Tensor
    precoder: Tensor | None
    converged: Tensor
    feasible: Tensor
    member_values: Tensor | None = None
    slack: dict[str, Tensor] | None = None


def _joined(parts: Sequence[Any]) -> Any:
    """One field of several reports."""
    if isinstance(parts[0], dict):
        return {name: torch.cat([own[name] for own in parts]) for name in parts[0]}
    return None if parts[0] is None else torch.cat(list(parts))


class Scorer:
    """More is better, whatever the objective's sign.

    Layouts are `[R, A, 2]`, and row r belongs to sample `samples[r]`. Factors are `[R, S, ...]`,
    for S members, in a form that only the same scorer need understand.
    """

    def __init__(self, problem: Work, compiled: bool = True) -> None:
        self.problem, self.goal, self.softness = problem, problem.goal, 0.0
        self.layout, self.flat = problem.layout, problem.flat
        self.may_compile = compiled and can_compile(self.flat)
        self.compiled = self.may_compile and not problem.coupled_search
        """Whether every kernel applies. Only capacity's search and refinement know of coupling."""
        self._in_kernel = self.compiled and problem.has_paths and problem.uplink_capacity

    @property
    def _chunk(self) -> int:
        return limits.chunk_size(self.problem.scene_bytes)

    @cached_property
    def matrices(self) -> Matrices:
        return Factors(self.flat, self.flat.raw) if self.flat.has_paths else Matrices(self.flat)

    @cached_property
    def kernel(self) -> Compiled:
        """If it `may_compile`, and has paths."""
        if (kernel := _KERNELS.get(self.flat)) is None:
            kernel = _KERNELS[self.flat] = compiled_waves(self.flat)
        return kernel

    def channels(self, points: Tensor, rows: Tensor | None = None) -> Tensor:
        """G of those `rows` of `flat`; unless the objective is `raw`, any with the same G^H G."""
        part = self.flat if rows is None else self.flat[rows]
        return self.matrices.at(part, *self.layout.ends(points), rows)

    def fill(
        self, points: Tensor, rows: Tensor | None = None, tolerance: float = waterfill.TOLERANCE
    ) -> Filling:
        """The uplink's capacity for those `rows` of `flat`, whatever the objective."""
        return self._fill(points, rows, tolerance, False)[0]

    def _fill(
        self, points: Tensor, rows: Tensor | None, tolerance: float, rated: bool
    ) -> tuple[Filling, Sent | None]:
        if self.compiled and self.flat.has_paths:
            return self.kernel.fill(points, rows, tolerance, rated)
        power = self.flat.power if rows is None else self.flat.power[rows]
        return self.fill_matrices(self.channels(points, rows), power, tolerance, rated)

    def fill_matrices(
        self, channels: Tensor, power: Tensor, tolerance: float, rated: bool = False
    ) -> tuple[Filling, Sent | None]:
        if not self.compiled:
            return waterfill.fill(channels, power, tolerance), None
        tolerance = max(tolerance, waterfill.TOLERANCE)
        return fill_matrices(channels, power, self.flat.mask, tolerance, rated)

    def smoothed(self) -> list["Scorer"]:
        """If the score has corners: scorers of smooth stand-ins, ever closer to it."""
        goals = self.goal.smoothed(self.problem.downlink)
        softness = SOFTNESS if self.problem.outage_rank >= 0 else (0.0,)
        stages = [copy.copy(self) for _ in range(max(len(goals), len(softness)))]
        for k, stage in enumerate(stages):
            stage.goal, stage.softness = (own[min(k, len(own) - 1)] for own in (goals, softness))  # type: ignore[assignment]
        return stages

    def _scene(self, points: Tensor, samples: Tensor) -> Scene:
        """Of all the members, `[R·S]`."""
        rows = self.problem.member_rows(samples)
        ends = self.layout.ends(self.problem.for_members(points))
        part = self.flat[rows]
        return part.scene(*ends, self.matrices.at(part, *ends, rows))

    def _held(self, scene: Scene, factor: Tensor) -> Tensor:
        return self.problem.combine(self.goal.score(scene, factor.flatten(0, 1)), self.softness)

    def _allocate(self, scene: Scene, start: Tensor | None, tolerance: float) -> Tensor:
        with torch.no_grad():
            if self.compiled and self.problem.uplink_capacity:
                filled = self.fill_matrices(scene.channel, scene.power, tolerance)[0]
                return self.problem.by_sample(filled.factor)
            near = start if start is None else start.flatten(0, 1)
            return self.problem.by_sample(
                self.goal.allocate(scene.detach(), near, tolerance).factor
            )

    def _run_kernel(
        self, points: Tensor, samples: Tensor, start: Tensor | None, tolerance: float, slopes: bool
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The members' capacities `[R·S]` and slopes, and their factors `[R, S, ...]`."""
        rows = self.kernel.run_kernel(
            self.problem.for_members(points),
            self.problem.member_rows(samples),
            max(tolerance, waterfill.TOLERANCE),
            start=start if start is None else start.flatten(0, 1),
            slopes=slopes,
        )
        values, slope = (torch.from_numpy(a / math.log(2)) for a in (rows.nats, rows.slopes))
        return values, slope, self.problem.by_sample(torch.from_numpy(rows.weights))

    def assess(
        self,
        points: Tensor,
        samples: Tensor,
        start: Tensor | None = None,
        tolerance: float = TOLERANCE,
    ) -> tuple[Tensor, Tensor]:
        """The scores `[R]`, and the factors that give them. `start` holds nearby layouts'."""
        scores, factors = [], []
        for first in range(0, max(len(points), 1), self._chunk):
            rows = slice(first, first + self._chunk)
            near = start if start is None else start[rows]
            if self._in_kernel:
                values, _, factor = self._run_kernel(
                    points[rows], samples[rows], near, tolerance, False
                )
                scores.append(self.problem.combine(values))
            else:
                scene = self._scene(points[rows], samples[rows])
                factor = self._allocate(scene, near, tolerance)
                scores.append(self._held(scene, factor).detach())
            factors.append(factor)
        return torch.cat(scores), torch.cat(factors)

    def scores(self, points: Tensor, samples: Tensor, tolerance: float = 1e-12) -> Tensor:
        parts = zip(points.split(self._chunk), samples.split(self._chunk), strict=True)
        return torch.cat([self.assess(*part, None, tolerance)[0] for part in parts])

    def slope(
        self,
        points: Tensor,
        samples: Tensor,
        start: Tensor | None = None,
        tolerance: float = TOLERANCE,
    ) -> tuple[Tensor, Tensor, Tensor]:
        """As `assess`, with the gradient `[R, A, 2]` between its two results."""
        points = points.detach()
        if self._in_kernel:
            values, slopes, factor = self._run_kernel(points, samples, start, tolerance, True)
            with torch.enable_grad():
                score = self.problem.combine(values.requires_grad_(), self.softness)
                (shares,) = torch.autograd.grad(score.sum(), values)
            slope = self.problem.by_sample(shares[:, None] * slopes).sum(1)
            return score.detach(), slope.view_as(points), factor
        factors: list[Tensor] = []

        def traced(here: Tensor) -> Tensor:
            scene = self._scene(here, samples)
            factors.append(self._allocate(scene, start, tolerance))
            return self._held(scene, factors[-1])

        def nearby(here: Tensor, rows: Tensor) -> Tensor:
            return self._held(self._scene(here, samples[rows]), factors[-1][rows])

        return *with_slope(traced, nearby, points, self._sloping, self._chunk), factors[-1]

    @cached_property
    def _sloping(self) -> Tensor:
        """`[A, 2]`. A table has no values between its ports, but `gradient` steps across others."""
        return self.layout._free if self.problem.has_table else self.layout.extent > 0

    def moved(
        self,
        points: Tensor,
        samples: Tensor,
        factor: Tensor,
        antenna: int,
        places: Tensor,
        chosen: tuple[Tensor, ...],
    ) -> Tensor:
        """Scores with `factor` held and one antenna at the `chosen` of `places` `[R, C, 2]`.

        Without coupling, only that antenna's row or column of the channel is computed anew.
        """
        array = self.layout._array_of(antenna)
        problem, vectors = self.problem, None
        end, part = min(array, len(problem.users)), self.layout.slices[array]
        part = part if end < len(problem.users) else self.layout._station
        ends, each = self.layout.ends(problem.for_members(points)), problem.for_members(places)
        if not coupling_of(self.layout.arrays[array]):
            vectors = self.matrices.vectors(*ends, problem.member_rows(samples), end, each)
        if vectors is None:
            trials = points[chosen[0]]
            trials[:, antenna] = places[chosen]
            return self._held(self._scene(trials, samples[chosen[0]]), factor[chosen[0]]).detach()
        index = problem.member_rows(chosen[0]), problem.for_members(chosen[1])
        trial, own = (
            self._scene(points, samples)[index[0]],
            antenna - part.start,
        )
        if end == len(problem.users):
            trial.channel[:, :, own] = vectors[index]
            spot = trial.places[1][:, own] if trial.places else None
        else:
            trial.channel[:, array, :, own] = vectors[index]
            spot = trial.places[0][:, array, own] if trial.places else None
        if spot is not None:
            spot.copy_(each[index] if spot.ndim == 2 else each[index][:, 0])
        return self._held(trial, factor[chosen[0]]).detach()

    def report(
        self, points: Tensor, covariance: Tensor | None = None, rated: bool = True
    ) -> Report:
        """What to transmit at each sample's layout, and what that achieves.

        A `covariance` is taken as it is. Unless `rated`, `rates` is empty where it is extra work.
        """
        problem = self.problem
        if len(problem) > 1 and len(problem) > self._chunk:
            parts = [
                Scorer(part).report(
                    points[rows], covariance if covariance is None else covariance[rows], rated
                )
                for rows, part in problem.chunks(self._chunk)
            ]
            return Report._make(map(_joined, zip(*parts, strict=True)))
        order = self._order(points)
        points = points.gather(-2, order[..., None].expand_as(points))
        if problem.uplink_capacity:
            given = covariance if covariance is None else self._reordered(order, covariance)
            each = self._report_capacity(problem.for_members(points), given, rated)
        else:
            each = self._report_any(problem.for_members(points))
        whole = each if problem.ensemble is None else self._of_members(points, each)
        return self.constrained(whole) if problem.joint else whole

    def constrained(self, report: Report) -> Report:
        """With each constraint's slack, which on an ensemble is the worst member's."""
        problem = self.problem
        scene = self.flat.scene(*self.layout.ends(problem.for_members(report.points)))
        slack = {n: problem.by_sample(t).amin(1) for n, t in self.flat.slack(scene).items()}
        met = (joined(slack, report.value) >= -MET).all(1)
        return report._replace(slack=slack, feasible=report.feasible & met)

    def _order(self, points: Tensor) -> Tensor:
        """`Layout.order`, for the samples whose score it is seen to leave the same."""
        order, problem = self.layout.order(points), self.problem
        if not problem.ordered:
            return order
        same = torch.arange(self.layout.count, device=order.device).expand_as(order)
        rows = (order != same).any(1).nonzero()[:, 0]
        if problem.joint or problem._held_variables or not len(rows):
            return same
        ascending = points[rows].take_along_dim(order[rows, :, None], 1)
        before, after = self.scores(points[rows], rows), self.scores(ascending, rows)
        changed = rows[~torch.isclose(before, after, _SAME, 0)]
        return order.index_put((changed,), same[changed])

    def _of_members(self, points: Tensor, each: Report) -> Report:
        problem, sign = self.problem, self.goal.sign
        own = Report._make(t if t is None else problem.by_sample(t) for t in each)  # type: ignore[arg-type]
        return own._replace(
            points=points,
            value=sign * problem.combine(sign * each.value),
            capacity=own.capacity.mean(1),
            rates=own.rates.mean(1),
            converged=own.converged.all(1),
            feasible=problem.serves(each.feasible),
            member_values=own.value,
        )

    def _report_any(self, points: Tensor) -> Report:
        scene = self.flat.scene(*self.layout.ends(points))
        factor, converged, feasible = self.goal.allocate(scene)
        value, rates, covariance, precoder = self.goal.transmit(scene, factor)
        feasible = feasible & value.isfinite()
        return Report(
            points, value, rates.sum(-1), rates, covariance, precoder, converged, feasible
        )

    def _report_capacity(self, points: Tensor, covariance: Tensor | None, rated: bool) -> Report:
        converged = everywhere = points.new_ones(len(points), dtype=torch.bool)
        rates = None
        if covariance is not None:
            value = log_det(self.flat, *self.layout.ends(points), covariance)
        else:
            filled, sent = self._fill(points, None, waterfill.TOLERANCE, True)
            value, converged = filled.capacity, filled.converged
            covariance, rates = sent or (filled.covariance, None)
        if rates is None and rated:
            rates = waterfill.decoded_rates(self.channels(points), covariance, value)
        rates = value[:, None][:, :0] if rates is None else rates
        return Report(points, value, value, rates, covariance, None, converged, everywhere)

    def _reordered(self, order: Tensor, covariance: Tensor) -> Tensor:
        users, antennas = covariance.shape[1:3]
        within = torch.arange(antennas, device=order.device).expand(covariance.shape[:-1]).clone()
        for user, part in enumerate(self.layout.slices[:users]):
            within[:, user, : part.stop - part.start] = order[:, part] - part.start
        rows = within[..., None].expand_as(covariance)
        return covariance.gather(-2, rows).gather(-1, rows.mT)
