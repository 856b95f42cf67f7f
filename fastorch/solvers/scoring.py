"""The one scorer of all methods' answers: what to transmit at a layout, and what that achieves."""

from typing import NamedTuple

import torch
from torch import Tensor

from fastorch import limits
from fastorch.geometry.layout import Layout, layout_of
from fastorch.model.capacity import log_det
from fastorch.model.evaluator import Evaluator
from fastorch.model.members import (
    by_sample,
    combine,
    for_members,
    fresh_problem,
    members_of,
    serves,
)
from fastorch.model.problem import Problem, chunks
from fastorch.model.scorer import Scorer, scene_bytes, true_scene
from fastorch.solvers.placement import Placement


class Scored(NamedTuple):
    """The fields of `Solution`. Each fluid array's `points` are in ascending order."""

    points: Tensor
    value: Tensor
    capacity: Tensor
    rates: Tensor
    covariance: Tensor
    precoder: Tensor | None
    converged: Tensor
    feasible: Tensor
    member_values: Tensor | None = None


def score(problem: Problem, placement: Placement, rated: bool = True) -> Scored:
    """For a working copy. `converged` is that of the powers, and not of the method.

    Unless `rated`, `rates` is empty where it would be extra work.
    """
    parts = []
    for rows, part in chunks(problem, limits.chunk_size(scene_bytes(problem))):
        flat, points = members_of(part), for_members(part, placement.points[rows])
        given = None if placement.covariance is None else placement.covariance[rows]
        plain = problem._uplink_capacity
        own = _capacity(flat, points, given, rated) if plain else _any(flat, points)
        parts.append(own if part._ensemble is None else _gather(part, own))
    if len(parts) == 1:
        return parts[0]
    return Scored._make(
        None if own[0] is None else torch.cat(own) for own in zip(*parts, strict=True)
    )


def score_fresh(problem: Problem, points: Tensor) -> Tensor | None:
    """The value `[B]` on members that no method has seen, if the ensemble has any."""
    fresh = fresh_problem(problem)
    if fresh is None:
        return None
    parts = torch.arange(len(fresh), device=points.device).split(
        limits.chunk_size(scene_bytes(fresh))
    )
    scores = [Scorer(fresh[rows]).scores(points[rows], rows - rows[:1]) for rows in parts]
    return problem._goal.sign * torch.cat(scores)


def _gather(problem: Problem, members: Scored) -> Scored:
    """Rates become the members' means, and what is sent gains their axis."""
    own, sign = (
        Scored._make(t if t is None else by_sample(problem, t) for t in members),
        problem._goal.sign,
    )
    return own._replace(
        points=own.points[:, 0],
        value=sign * combine(problem, sign * members.value),
        capacity=own.capacity.mean(1),
        rates=own.rates.mean(1),
        converged=own.converged.all(1),
        feasible=serves(problem, members.feasible),
        member_values=own.value,
    )


def _any(problem: Problem, points: Tensor) -> Scored:
    layout, goal = layout_of(problem), problem._goal
    points = points.take_along_dim(layout.order(points)[..., None], -2)
    scene = true_scene(problem, *layout.ends(points))
    factor, converged, feasible = goal.allocate(scene)
    value, rates, covariance, precoder = goal.transmit(scene, factor)
    feasible = feasible & value.isfinite()
    return Scored(points, value, rates.sum(-1), rates, covariance, precoder, converged, feasible)


def _capacity(problem: Problem, points: Tensor, covariance: Tensor | None, rated: bool) -> Scored:
    evaluator = Evaluator(problem)
    layout, everywhere = evaluator.layout, points.new_ones(len(points), dtype=torch.bool)
    order = layout.order(points)
    points = points.gather(-2, order[..., None].expand_as(points))
    if covariance is None:
        value, covariance, rates, converged = evaluator.fill_and_rate(points)
    else:
        covariance, converged = _reordered(layout, order, covariance), everywhere
        value = log_det(problem, *layout.ends(points), covariance)
        rates = evaluator.rates(points, covariance, value) if rated else value[:, None][:, :0]
    return Scored(points, value, value, rates, covariance, None, converged, everywhere)


def _reordered(layout: Layout, order: Tensor, covariance: Tensor) -> Tensor:
    users, antennas = covariance.shape[1:3]
    within = torch.arange(antennas, device=order.device).expand(covariance.shape[:-1]).clone()
    for user, part in enumerate(layout.slices[:users]):
        within[:, user, : part.stop - part.start] = order[:, part] - part.start
    rows = within[..., None].expand_as(covariance)
    return covariance.gather(-2, rows).gather(-1, rows.mT)
