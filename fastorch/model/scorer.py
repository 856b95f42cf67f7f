"""Any objective's score for many layouts of one problem."""

import copy
from functools import cached_property

import torch
from torch import Tensor

from fastorch import limits
from fastorch.channels.matrix import receive_matrix, sample_bytes, steering, transmit_matrix
from fastorch.geometry.arrays import spread_points
from fastorch.model.evaluator import Evaluator
from fastorch.model.problem import Problem
from fastorch.objectives.base import TOLERANCE, Objective, Scene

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
    if problem._plain:
        return sample_bytes(problem)
    users, paths = problem.paths.shape[-2:]
    streams = users * problem.antennas
    rows = max(problem.base_station.antennas, streams)
    return max(sample_bytes(problem), 16 * rows * max(streams, users * paths))


class Scorer:
    """Scores layouts of a `working_copy`; more is better, whatever the objective's sign.

    Layouts are `[R, A, 2]`, and row r belongs to sample `samples[r]`. The sum capacity of an uplink
    goes to the `Evaluator`.
    """

    def __init__(self, problem: Problem, compiled: bool = True) -> None:
        self.problem, self.goal = problem, problem._goal
        self.evaluator = Evaluator(problem, compiled)
        self.layout = self.evaluator.layout
        self._chunk = limits.chunk_size(scene_bytes(problem))

    def aimed_at(self, goal: Objective) -> "Scorer":
        other = copy.copy(self)
        other.goal = goal
        return other

    @cached_property
    def _receive(self) -> Tensor:
        """`[B, U, K, L]`, for a fixed base station."""
        return receive_matrix(self.problem) if self.goal.raw else self.evaluator.receive

    def scene(self, points: Tensor, samples: Tensor) -> Scene:
        problem, (users, station) = self.problem[samples], self.layout.ends(points)
        receive = self._receive[samples] if station is None else receive_matrix(problem, station)
        return scene_of(problem, users, station, receive @ transmit_matrix(problem, users))

    def moved(
        self,
        points: Tensor,
        samples: Tensor,
        antenna: int,
        places: Tensor,
        chosen: tuple[Tensor, ...],
    ) -> Scene:
        """The scene of `points` with one antenna at the `chosen` of `places` `[R, C, 2]`.

        Only that antenna's row or column of the channel is computed anew.
        """
        problem, (users, station) = self.problem[samples], self.layout.ends(points)
        array = next(i for i, part in enumerate(self.layout.slices) if antenna < part.stop)
        own, paths, trial = (
            antenna - self.layout.slices[array].start,
            problem.paths,
            self.scene(points, samples)[chosen[0]],
        )
        if array == len(problem.users):
            beams = paths.gain[..., None] * transmit_matrix(problem, users)
            rows = steering(-paths.arrival, places[:, None]).mT @ beams
            trial.channel[:, :, own] = rows.movedim(2, 1)[chosen]
            spot = trial.places[1][:, own] if trial.places else None
        else:
            receive = (
                self._receive[samples] if station is None else receive_matrix(problem, station)
            )
            columns = receive[:, array] @ steering(paths.departure[:, array], places)
            trial.channel[:, array, :, own] = columns.mT[chosen]
            spot = trial.places[0][:, array, own] if trial.places else None
        if spot is not None:
            spot.copy_(places[chosen] if spot.ndim == 2 else places[chosen][:, 0])
        return trial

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
            scene = self.scene(points[rows], samples[rows])
            near = start if start is None else start[rows]
            factors.append(self.goal.allocate(scene, near, tolerance).factor)
            scores.append(self.goal.score(scene, factors[-1]).detach())
        return torch.cat(scores), torch.cat(factors)

    def scores(self, points: Tensor, samples: Tensor, tolerance: float = 1e-12) -> Tensor:
        if self.problem._plain:
            return self.evaluator.fill(points, samples, tolerance).capacity
        return self.assess(points, samples, None, tolerance)[0]

    def slope(
        self,
        points: Tensor,
        samples: Tensor,
        start: Tensor | None = None,
        tolerance: float = TOLERANCE,
    ) -> tuple[Tensor, Tensor, Tensor]:
        """As `assess`, with the gradient `[R, A, 2]` between its two results."""
        points = points.detach()
        with torch.enable_grad():
            free = points.detach().requires_grad_()
            scene = self.scene(free, samples)
        with torch.no_grad():
            factor = self.goal.allocate(scene.detach(), start, tolerance).factor
        try:
            with torch.enable_grad():
                score = self.goal.score(scene, factor)
                (slope,) = torch.autograd.grad(score.sum(), free)
            score = score.detach()
        except RuntimeError:  # a caller's function that has no gradient
            score, slope = (
                self.goal.score(scene.detach(), factor).detach(),
                torch.full_like(points, torch.nan),
            )
        lost = ~slope.isfinite().flatten(1).all(1) & score.isfinite()
        if lost.any():
            slope[lost] = self._differences(points[lost], samples[lost], factor[lost])
        return score, slope.nan_to_num(0, 0, 0), factor

    def _differences(self, points: Tensor, samples: Tensor, factor: Tensor) -> Tensor:
        slope = torch.zeros_like(points)
        for antenna, axis in (self.layout.extent > 0).nonzero().tolist():
            both = points.repeat(2, 1, 1)
            both[: len(points), antenna, axis] += _DIFFERENCE
            both[len(points) :, antenna, axis] -= _DIFFERENCE
            scores = self.goal.score(self.scene(both, samples.repeat(2)), factor.repeat(2, 1, 1, 1))
            slope[:, antenna, axis] = torch.sub(*scores.detach().view(2, -1)) / (2 * _DIFFERENCE)
        return slope
