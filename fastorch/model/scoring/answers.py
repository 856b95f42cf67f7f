"""The exact score of a method's answer, with what is transmitted at its layout."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from fastorch import limits
from fastorch.geometry.search_layout import SearchLayout
from fastorch.model.memory import scene_bytes
from fastorch.model.scenes import declares_interchangeable, scene_at, slack_by_name
from fastorch.model.scoring.log_det import log_det
from fastorch.model.scoring.scorer import Scorer
from fastorch.model.work import Work
from fastorch.objectives.allocation import waterfill
from fastorch.objectives.base import stated_rates, states_rates
from fastorch.objectives.constraints import MET, joined

_SAME = 1e-11
"""The relative difference below which two scores differ only by rounding."""


class ScoredAnswer(NamedTuple):
    """The fields of `Solution`. `converged` is that of the powers, and not of the method.

    `capacity`, `rates` and `covariance` are None where a `Solution`'s are.
    """

    points: Tensor
    """Each fluid array's points ascend, unless the user's function tells its antennas apart."""
    value: Tensor
    capacity: Any
    rates: Any
    covariance: Any
    precoder: Tensor | None
    converged: Tensor
    feasible: Tensor
    member_values: Tensor | None = None
    slack: dict[str, Tensor] | None = None


def _joined(parts: Sequence[Any]) -> Any:
    """Concatenate one field of several `ScoredAnswer`s."""
    if isinstance(parts[0], dict):
        return {name: torch.cat([part[name] for part in parts]) for name in parts[0]}
    return None if parts[0] is None else torch.cat(list(parts))


def score_answer(
    problem: Work, points: Tensor, covariance: Tensor | None = None, rated: bool = True
) -> ScoredAnswer:
    """Return what to transmit at each sample's layout `[B, A, 2]`, and what that achieves.

    Any variables must be bound. A given `covariance` is taken as it is. If `rated` is false, the
    field `rates` is empty wherever it would be extra work.
    """
    if len(problem) > 1 and len(problem) > (step := limits.chunk_size(scene_bytes(problem))):
        parts = [
            score_answer(
                part, points[rows], None if covariance is None else covariance[rows], rated
            )
            for rows, part in problem.chunks(step)
        ]
        return ScoredAnswer._make(map(_joined, zip(*parts, strict=True)))
    scorer = Scorer(problem, trust_samples=False)
    order = _sorting_order(scorer, points)
    points = points.gather(-2, order[..., None].expand_as(points))
    if problem.uplink_capacity:
        given = covariance if covariance is None else _reordered(scorer.layout, order, covariance)
        by_member = _score_capacity(scorer, problem.members.repeat(points), given, rated)
    else:
        by_member = _score_objective(scorer.flat, problem.members.repeat(points))
    whole = (
        _combine_members(problem, points, by_member) if problem.members.is_ensemble else by_member
    )
    return with_slack(problem, whole) if problem.joint else whole


def with_slack(problem: Work, answer: ScoredAnswer) -> ScoredAnswer:
    """The answer with each constraint's slack, which on an ensemble is the worst member's."""
    flat, members = problem.flat, problem.members
    scene = scene_at(flat, *problem.layout.ends(members.repeat(answer.points)))
    slack = {n: members.by_sample(t).amin(1) for n, t in slack_by_name(flat, scene).items()}
    met = (joined(slack, answer.value) >= -MET).all(1)
    return answer._replace(slack=slack, feasible=answer.feasible & met)


def _sorting_order(scorer: Scorer, points: Tensor) -> Tensor:
    """Return `Layout.order` where sorting leaves the score the same, and else the identity."""
    order, problem = scorer.layout.order(points), scorer.problem
    if declares_interchangeable(problem):
        return order
    same = torch.arange(scorer.layout.count, device=order.device).expand_as(order)
    rows = (order != same).any(1).nonzero()[:, 0]
    if problem.joint or problem._held_variables or not len(rows):
        return same
    ascending = points[rows].take_along_dim(order[rows, :, None], 1)
    before, after = scorer.scores(points[rows], rows), scorer.scores(ascending, rows)
    changed = rows[~torch.isclose(before, after, _SAME, 0)]
    return order.index_put((changed,), same[changed])


def _combine_members(problem: Work, points: Tensor, by_member: ScoredAnswer) -> ScoredAnswer:
    members, sign = problem.members, problem.goal.sign
    grouped = ScoredAnswer._make(t if t is None else members.by_sample(t) for t in by_member)  # type: ignore[arg-type]
    return grouped._replace(
        points=points,
        value=sign * members.combine(sign * by_member.value),
        capacity=grouped.capacity.mean(1),
        rates=grouped.rates.mean(1),
        converged=grouped.converged.all(1),
        feasible=members.serves(by_member.feasible),
        member_values=grouped.value,
    )


def _score_objective(flat: Work, points: Tensor) -> ScoredAnswer:
    scene = scene_at(flat, *flat.layout.ends(points))
    factor, converged, feasible = flat.goal.allocate(scene)
    if states_rates(flat.goal) or not flat.offers.has_channel:
        value = flat.goal.sign * flat.goal.score(scene, factor)
        stated = stated_rates(flat.goal, scene, len(flat.users) if flat.has_users else None)
        total = None if stated is None else stated.sum(-1)
        feasible = feasible & value.isfinite()
        return ScoredAnswer(points, value, total, stated, None, None, converged, feasible)
    value, rates, covariance, precoder = flat.goal.transmit(scene, factor)
    feasible = feasible & value.isfinite()
    return ScoredAnswer(
        points, value, rates.sum(-1), rates, covariance, precoder, converged, feasible
    )


def _score_capacity(
    scorer: Scorer, points: Tensor, covariance: Tensor | None, rated: bool
) -> ScoredAnswer:
    converged = everywhere = points.new_ones(len(points), dtype=torch.bool)
    rates = None
    if covariance is not None:
        value = log_det(scorer.flat, *scorer.layout.ends(points), covariance)
    else:
        filled, sent = scorer.fill_with_rates(points, None, waterfill.TOLERANCE, True)
        value, converged = filled.capacity, filled.converged
        covariance, rates = sent or (filled.covariance, None)
    if rates is None and rated:
        rates = waterfill.decoded_rates(scorer.channels(points), covariance, value)
    rates = value[:, None][:, :0] if rates is None else rates
    return ScoredAnswer(points, value, value, rates, covariance, None, converged, everywhere)


def _reordered(layout: SearchLayout, order: Tensor, covariance: Tensor) -> Tensor:
    """The covariances with their rows and columns in the antennas' new `order`."""
    users, antennas = covariance.shape[1:3]
    within = torch.arange(antennas, device=order.device).expand(covariance.shape[:-1]).clone()
    for user, part in enumerate(layout.slices[:users]):
        within[:, user, : part.stop - part.start] = order[:, part] - part.start
    rows = within[..., None].expand_as(covariance)
    return covariance.gather(-2, rows).gather(-1, rows.mT)
