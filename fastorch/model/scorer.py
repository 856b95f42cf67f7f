"""Any objective's score for many layouts of one problem."""

import copy
import math
from functools import cached_property

import torch
from torch import Tensor

from fastorch import limits
from fastorch.channels.matrix import receive_matrix, sample_bytes, steering, transmit_matrix
from fastorch.geometry.arrays import coupling_of, spread_points
from fastorch.model.evaluator import Evaluator
from fastorch.model.members import (
    SOFTNESS,
    by_sample,
    combine,
    for_members,
    member_rows,
    members_of,
    outage_rank,
)
from fastorch.model.problem import Problem
from fastorch.objectives import waterfill
from fastorch.objectives.base import TOLERANCE, Scene

_DIFFERENCE = 1e-7
"""In wavelengths: below the least gap, so that a finite difference never joins two antennas."""


def scene_of(problem: Problem, users: Tensor, station: Tensor | None, channel: Tensor) -> Scene:
    """For a batched problem, its points `[B, U, N, 2]` and `[B, M, 2]`, and their channel."""
    places: tuple[Tensor, ...] = ()
    if problem._goal.raw:
        if station is None:
            station = spread_points(problem.base_station).to(users).expand(len(users), -1, -1)
        ends = ((users, problem.planar), (station, problem.base_station.planar))
        places = tuple(points if planar else points[..., 0] for points, planar in ends)
    return Scene(channel, problem.power, problem.mask, problem.downlink, places)


def true_scene(problem: Problem, users: Tensor, station: Tensor | None) -> Scene:
    """With the channel itself, and differentiable in everything."""
    channel = receive_matrix(problem, station) @ transmit_matrix(problem, users)
    return scene_of(problem, users, station, channel)


def scene_bytes(problem: Problem) -> int:
    """About the size of the largest array that one layout's score and transmission need."""
    if problem._uplink_capacity:
        return sample_bytes(problem)
    users, paths = problem.paths.shape[-2:]
    streams = users * problem.antennas
    rows = max(problem.base_station.antennas, streams)
    return max(sample_bytes(problem), 16 * problem._members * rows * max(streams, users * paths))


class Scorer:
    """Scores layouts of a `working_copy`; more is better, whatever the objective's sign.

    Layouts are `[R, A, 2]`, and row r belongs to sample `samples[r]`. Factors are `[R, S, ...]`,
    for S members, in a form that only the same scorer need understand.
    """

    def __init__(self, problem: Problem, compiled: bool = True) -> None:
        self.problem, self.goal, self.softness = problem, problem._goal, 0.0
        self.evaluator = Evaluator(members_of(problem), compiled)
        self.layout, self._flat = self.evaluator.layout, self.evaluator.problem
        self._in_kernel = problem._uplink_capacity and self.evaluator.compiled
        self._chunk = limits.chunk_size(scene_bytes(problem))

    def smoothed(self) -> list["Scorer"]:
        """If the score has corners: scorers of smooth stand-ins, ever closer to it."""
        goals = self.goal.smoothed(self.problem.downlink)
        softness = SOFTNESS if outage_rank(self.problem) >= 0 else (0.0,)
        stages = [copy.copy(self) for _ in range(max(len(goals), len(softness)))]
        for k, stage in enumerate(stages):
            stage.goal, stage.softness = (own[min(k, len(own) - 1)] for own in (goals, softness))  # type: ignore[assignment]
        return stages

    @cached_property
    def _receive(self) -> Tensor:
        """`[B·S, U, K, L]`, for a fixed base station."""
        return receive_matrix(self._flat) if self.goal.raw else self.evaluator.receive

    @cached_property
    def _transmit(self) -> Tensor | None:
        """`[B·S, U, L, N]` if no user's antennas move."""
        if any(self.layout.regions[: len(self.problem.users)]):
            return None
        users = self.layout.ends(self.layout.spread)[0]
        return transmit_matrix(self._flat, users.expand(len(self._flat), -1, -1, -1))

    def _scene(self, points: Tensor, samples: Tensor) -> Scene:
        """Of all the members, `[R·S]`."""
        rows = member_rows(self.problem, samples)
        flat, (users, station) = (
            self._flat[rows],
            self.layout.ends(for_members(self.problem, points)),
        )
        receive = self._receive[rows] if station is None else receive_matrix(flat, station)
        held = self._transmit
        transmit = transmit_matrix(flat, users) if held is None else held[rows]
        return scene_of(flat, users, station, receive @ transmit)

    def _held(self, scene: Scene, factor: Tensor) -> Tensor:
        return combine(self.problem, self.goal.score(scene, factor.flatten(0, 1)), self.softness)

    def _allocate(self, scene: Scene, start: Tensor | None, tolerance: float) -> Tensor:
        with torch.no_grad():
            near = start if start is None else start.flatten(0, 1)
            return by_sample(
                self.problem, self.goal.allocate(scene.detach(), near, tolerance).factor
            )

    def _run_kernel(
        self, points: Tensor, samples: Tensor, start: Tensor | None, tolerance: float, slopes: bool
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The members' capacities `[R·S]` and slopes, and their factors `[R, S, ...]`."""
        rows = self.evaluator.run_kernel(
            for_members(self.problem, points),
            member_rows(self.problem, samples),
            max(tolerance, waterfill.TOLERANCE),
            start=start if start is None else start.flatten(0, 1),
            slopes=slopes,
        )
        values, slope = (torch.from_numpy(a / math.log(2)) for a in (rows.nats, rows.slopes))
        return values, slope, by_sample(self.problem, torch.from_numpy(rows.weights))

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
                scores.append(combine(self.problem, values))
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
                score = combine(self.problem, values.requires_grad_(), self.softness)
                (shares,) = torch.autograd.grad(score.sum(), values)
            slope = by_sample(self.problem, shares[:, None] * slopes).sum(1)
            return score.detach(), slope.view_as(points), factor
        with torch.enable_grad():
            free = points.clone().requires_grad_()
            scene = self._scene(free, samples)
        factor = self._allocate(scene, start, tolerance)
        try:
            with torch.enable_grad():
                score = self._held(scene, factor)
                (slope,) = torch.autograd.grad(score.sum(), free)
        except RuntimeError:  # a caller's function that has no gradient
            score, slope = self._held(scene.detach(), factor), torch.full_like(points, math.nan)
        lost = ~slope.isfinite().flatten(1).all(1) & score.isfinite()
        if lost.any():
            slope[lost] = self._differences(points[lost], samples[lost], factor[lost])
        return score.detach(), slope.nan_to_num(0, 0, 0), factor

    def _differences(self, points: Tensor, samples: Tensor, factor: Tensor) -> Tensor:
        slope = torch.zeros_like(points)
        for antenna, axis in (self.layout.extent > 0).nonzero().tolist():
            step = torch.zeros_like(points)
            step[:, antenna, axis] = _DIFFERENCE
            ahead, behind = (
                self._held(self._scene(points + s, samples), factor) for s in (step, -step)
            )
            slope[:, antenna, axis] = (ahead - behind).detach() / (2 * _DIFFERENCE)
        return slope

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
        array = next(i for i, part in enumerate(self.layout.slices) if antenna < part.stop)
        if coupling_of(self.layout.arrays[array]):
            trials = points[chosen[0]]
            trials[:, antenna] = places[chosen]
            return self._held(self._scene(trials, samples[chosen[0]]), factor[chosen[0]]).detach()
        problem, rows = self.problem, member_rows(self.problem, samples)
        flat, (users, station) = self._flat[rows], self.layout.ends(for_members(problem, points))
        paths, own = flat.paths, antenna - self.layout.slices[array].start
        places, index = (
            for_members(problem, places),
            (member_rows(problem, chosen[0]), for_members(problem, chosen[1])),
        )
        trial = self._scene(points, samples)[index[0]]
        if array == len(problem.users):
            beams = paths.gain[..., None] * transmit_matrix(flat, users)
            heard = steering(-paths.arrival, places[:, None]).mT @ beams
            trial.channel[:, :, own] = heard.movedim(2, 1)[index]
            spot = trial.places[1][:, own] if trial.places else None
        else:
            receive = self._receive[rows] if station is None else receive_matrix(flat, station)
            columns = receive[:, array] @ steering(paths.departure[:, array], places)
            trial.channel[:, array, :, own] = columns.mT[index]
            spot = trial.places[0][:, array, own] if trial.places else None
        if spot is not None:
            spot.copy_(places[index] if spot.ndim == 2 else places[index][:, 0])
        return self._held(trial, factor[chosen[0]]).detach()
