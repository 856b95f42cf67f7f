"""Values at the best covariances, whose derivatives include the covariances' response."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from fastorch import functional
from fastorch.channels.base import map_tensors, users_shape
from fastorch.channels.link import channel_matrix
from fastorch.model.problem import CAPACITY
from fastorch.model.scoring.log_det import log_det
from fastorch.model.scoring.scorer import Scorer
from fastorch.model.work import Work
from fastorch.objectives.allocation import waterfill
from fastorch.objectives.allocation.beamforming import eigenbeams
from fastorch.objectives.base import TOLERANCE, Objective, Scene
from fastorch.transforms import by_rows, with_added_derivatives

Groups = Sequence[list[int] | None]
"""Groups of users, each a list of their indices. None stands for all users."""


def best_score(goal: Objective, scene: Scene, factor: Tensor) -> Tensor:
    """Return the score `[R]` at `allocate`'s factors, with their response in second derivatives.

    The first derivative does not need that response, because the factors are optimal.
    """
    score = goal.score(scene, factor)
    if not goal.adapts(scene.mask.shape[1], scene.downlink):
        return score

    def response(channel: Tensor, power: Tensor) -> Tensor:
        current = replace(scene, channel=channel, power=power)
        return goal.score(current, goal.follow(current, factor, 1)) - goal.score(current, factor)

    return with_added_derivatives(score, 2, response, scene.channel, scene.power)


def of_groups(capacity: Callable[[Tensor], Tensor], covariance: Tensor, groups: Groups) -> Tensor:
    """Return `capacity` `[R, groups]` with only the covariances of each group's users."""
    users = range(covariance.shape[-3])
    masks = (covariance.new_tensor([u in (group or users) for u in users]) for group in groups)
    return torch.stack([capacity(covariance * mask[:, None, None]) for mask in masks], -1)


def water_filled(problem: Work, points: Tensor, bs_points: Tensor | None, groups: Groups) -> Tensor:
    """Return each group's capacity `[R, groups]` in bit/s/Hz, for a flat problem.

    The covariances are those that are best for all users together.
    """
    problem, stationary = problem.as_capacity(), groups == [None] or len(problem.users) == 1
    if problem.offers.plane_waves:  # G itself may be far larger than what capacity needs of it
        inputs, rebuild = _taken_apart(problem, points, bs_points)
        factor = by_rows(lambda *plain: _fill_paths(*rebuild(*plain)), *inputs)
        capacity = partial(log_det, problem, points, bs_points)
    else:
        inputs = [channel_matrix(problem, points, bs_points), problem.power]
        factor = by_rows(partial(_fill_matrices, problem), *inputs)
        capacity = partial(functional.capacity, inputs[0])
    sums = of_groups(capacity, _covariance(problem.power, factor), groups)

    def response(channel: Tensor, power: Tensor) -> Tensor:
        scene = Scene(channel, power, problem.mask, problem.downlink)
        moved, held = (
            of_groups(partial(functional.capacity, channel), _covariance(power, factors), groups)
            for factors in (CAPACITY.follow(scene, factor, 1 if stationary else 2), factor)
        )
        return moved - held

    def from_paths(*tensors: Tensor) -> Tensor:
        rebuilt, users, station = rebuild(*tensors)
        return response(channel_matrix(rebuilt, users, station), rebuilt.power)

    if not CAPACITY.adapts(problem.antennas, problem.downlink):
        return sums
    term = from_paths if problem.offers.plane_waves else response
    return with_added_derivatives(sums, 2 if stationary else 1, term, *inputs)


def _covariance(power: Tensor, factor: Tensor) -> Tensor:
    """Return V V^H as a fixed fraction of the power, which gives the gradient in `snr_db`."""
    return factor @ factor.mH * (power / power.detach())[..., None, None]


def _taken_apart(
    problem: Work, points: Tensor, bs_points: Tensor | None
) -> tuple[list[Tensor], Callable[..., tuple[Work, Tensor, Tensor | None]]]:
    """Return all input tensors, each `[R, ...]`, and a function that rebuilds from such tensors."""
    paths = problem.waves
    given = [problem.snr_db.expand(users_shape(paths)), problem.stretch, bs_points, points]
    given += paths.data.values()

    def rebuild(*tensors: Tensor) -> tuple[Work, Tensor, Tensor | None]:
        rest = iter(tensors)
        snr_db, stretch, station = (t if t is None else next(rest) for t in given[:3])
        users, new_paths = next(rest), map_tensors(paths, lambda _: next(rest))
        return problem.changed(paths=new_paths, snr_db=snr_db, stretch=stretch), users, station

    return [t for t in given if t is not None], rebuild


def _fill_paths(problem: Work, points: Tensor, bs_points: Tensor | None) -> Tensor:
    scorer = Scorer(problem.detached())
    joined = scorer.layout.join(points, bs_points)
    if problem.downlink:
        return _fill_matrices(problem, scorer.channels(joined), problem.power)
    return _factor_of(scorer.fill(joined))


def _fill_matrices(problem: Work, channel: Tensor, power: Tensor) -> Tensor:
    if not problem.downlink:
        return _factor_of(Scorer(problem).fill_matrices(channel, power, waterfill.TOLERANCE)[0])
    start = eigenbeams(Scene(channel, power, problem.mask, True), problem.antennas)
    return _factor_of(waterfill.fill_shared(channel, power[:, 0], TOLERANCE, start))


def _factor_of(filling: waterfill.Filling) -> Tensor:
    filling.warn_if_unconverged()
    return filling.factor
