"""Scoring on the true channel a transmission that was designed for an estimate."""

from dataclasses import replace
from typing import Any, TypeVar

import torch
from torch import Tensor

from fastorch import limits
from fastorch.channels.base import Channel, users_shape
from fastorch.channels.capabilities import require_channel
from fastorch.channels.link import channel_bytes
from fastorch.errors import NotApplicableError, warn
from fastorch.model.evaluation.channel import read_positions, read_variables
from fastorch.model.members import members_of
from fastorch.model.memory import scene_bytes
from fastorch.model.scenes import scene_at
from fastorch.model.scoring.answers import ScoredAnswer, score_answer, with_slack
from fastorch.model.solution import Answer
from fastorch.model.work import Work
from fastorch.objectives import delivery
from fastorch.objectives.base import Scene, states_rates
from fastorch.objectives.delivery import Sent
from fastorch.tensors import narrow, widen

Kind = TypeVar("Kind", bound=Answer)
PROMISED, RECEIVER = "promised_value", "receiver"
"""The keys that a rescored solution adds to its `info`."""


def rescored(solution: Kind, paths: Channel) -> Kind:
    """Implement `Solution.rescore`, which documents what is held and what adapts."""
    problem = solution.problem
    known = Work.of(problem)
    remedy = "score the positions alone, with evaluate(problem.replace(paths=...), ...)"
    check_deliverable(known, remedy)
    by_member = [name for name, variable in known.variables.items() if variable.per == "member"]
    shared = known.members.count == 1 or (solution.covariance is None and not by_member)
    _check_fit(known, paths, shared)
    if paths.batched != problem.paths.batched:
        paths = paths.as_batch() if problem.paths.batched else paths[0]
    actual = problem.replace(paths=paths.to(problem.paths.device))
    held = read_variables(problem, solution.variables)
    held = {name: t if paths.batched else t[None] for name, t in held.items()}
    truth, batched = Work.of(actual), paths.batched

    def held_for(target: Work) -> dict[str, Tensor]:
        """The variables' values, with the members' axis as the `target` problem has it."""
        values = {n: held[n] if known.members.is_ensemble else held[n][:, None] for n in by_member}
        return held | {name: _for_members(target, t) for name, t in values.items()}

    unseen = truth.fresh if shared else None
    unseen = None if unseen is None else unseen.bound(held_for(unseen))
    variables = held_for(truth)
    known, truth = known.bound(held), truth.bound(variables)

    def widened(tensor: Tensor | None) -> Any:
        """The tensor in float64, with the axes B and S."""
        if tensor is None:
            return None
        tensor = widen(tensor if batched else tensor[None])
        return tensor[:, None] if not known.members.is_ensemble else tensor

    def shaped(tensor: Tensor | None) -> Any:
        if tensor is None:
            return None
        tensor = narrow(tensor, paths.dtype).contiguous()
        return tensor if batched else tensor[0]

    ends = read_positions(problem, solution.positions, solution.bs_positions)
    points = known.layout.join(*ends).expand(len(known), -1, -1)
    sent = Sent(
        *map(widened, (solution.covariance, solution.precoder, solution.info.get(RECEIVER)))
    )
    rounding = 8 * known.antennas * torch.finfo(solution.value.dtype).eps
    with torch.no_grad():
        sent = with_receivers(known, points, sent, rounding)
        scored, fresh = deliver(truth, points, sent, rounding), None
        if unseen is not None:
            fresh = deliver(unseen, points, sent, rounding).value
    if missed := int((~scored.feasible).sum()):
        warn(
            f"on {missed} of {len(truth)} samples the transmission does not do on these channels "
            f"what the objective{' or a constraint' * bool(truth.subject_to)} asks; "
            "solution.feasible marks them"
        )
    # A constraint that the estimate broke may hold on the truth.
    feasible = shaped(scored.feasible) & (bool(truth.subject_to) | solution.feasible)
    info = {PROMISED: solution.value} | solution.info
    if sent.receiver is not None:
        info[RECEIVER] = shaped(_for_members(truth, sent.receiver))
    names = "value", "capacity", "rates", "covariance", "precoder", "member_values"
    return replace(
        solution,
        **{name: shaped(getattr(scored, name)) for name in names},
        problem=actual,
        info=info,
        variables=solution.variables
        | {
            name: (variables[name] if batched else variables[name][0])
            .to(solution.variables[name])
            .contiguous()
            for name in by_member
        },
        slack={name: shaped(slack) for name, slack in (scored.slack or {}).items()},
        feasible=feasible,
        converged=solution.converged & feasible,
        fresh_value=shaped(fresh),
        optimal=torch.zeros_like(feasible),
        upper_bound=None,
    )


def check_deliverable(known: Work, remedy: str) -> None:
    """Refuse, with the advice `remedy`, a transmission that has no rate on another channel."""
    require_channel(known.paths, "rescore", "for other data, evaluate problem.replace(data=...)")
    variables = bool(known.variables)
    delivery.check_deliverable(known.goal, len(known.users), known.downlink, remedy, variables)


def _check_fit(known: Work, paths: Any, shared: bool) -> None:
    """Refuse a wrong true channel. `shared` says that one transmission serves all members."""
    if not isinstance(paths, Channel):
        raise ValueError(
            f"rescore takes the true channel, such as problem.paths, not a {type(paths).__name__}"
        )
    given, expected = (len(paths), users_shape(paths)[-1]), (len(known), len(known.users))
    if given != expected:
        raise ValueError(
            "paths has {} samples of {} users, but the solution has {} of {}".format(
                *given, *expected
            )
        )
    if not shared and known.members.count != (count := members_of(paths).count):
        raise NotApplicableError(
            f"the solution holds a transmission for each of {known.members.count} members, so it "
            f"needs an ensemble of as many, not {count}. To send just one, first make it for one "
            "estimate: solve(problem.replace(paths=estimate), lambda _: solution)"
        )


def with_receivers(known: Work, points: Tensor, sent: Sent, rounding: float = 0.0) -> Sent:
    """Add to `sent`, whose tensors are `[B, S, ...]`, any linear receivers for `known` channels."""
    if sent.receiver is not None or not delivery.needs_receivers(known.goal, known.downlink):
        return sent
    parts = [
        delivery.receivers(
            known.goal, _scene(part, points[rows]), sent.covariance[rows].flatten(0, 1), rounding
        )
        for rows, part in known.chunks(_chunk(known))
    ]
    return sent._replace(receiver=known.members.by_sample(torch.cat(parts)))


def deliver(truth: Work, points: Tensor, sent: Sent, rounding: float = 0.0) -> ScoredAnswer:
    """Score what is `sent` from `points` `[B, A, 2]` on the true channel.

    `sent` has the axes B and S. S is 1, or the number of members if each has its transmission.
    """
    if states_rates(truth.goal):  # the positions and the held variables are all that is sent
        return score_answer(truth, points)
    if delivery.precancels(truth.goal, len(truth.users), truth.downlink):
        # The objective is a function of held variables. It defines no rates, so they stay those of
        # the capacity.
        return score_answer(truth, points)
    parts = []
    for rows, part in truth.chunks(_chunk(truth)):
        part_sent = Sent._make(
            t if t is None else t[rows].expand(-1, truth.members.count, -1, -1, -1).flatten(0, 1)
            for t in sent
        )
        parts.append(delivery.deliver(truth.goal, _scene(part, points[rows]), part_sent, rounding))
    values, rates, feasible = map(torch.cat, zip(*parts, strict=True))
    sign, rates, feasible = (
        truth.goal.sign,
        truth.members.by_sample(rates).mean(1),
        truth.members.serves(feasible),
    )
    scored = ScoredAnswer(
        points=points,
        value=sign * truth.members.combine(sign * values),
        capacity=rates.sum(-1),
        rates=rates,
        covariance=_for_members(truth, sent.covariance),
        precoder=None if sent.precoder is None else _for_members(truth, sent.precoder),
        converged=torch.ones_like(feasible),
        feasible=feasible,
        member_values=None if not truth.members.is_ensemble else truth.members.by_sample(values),
    )
    if not truth.subject_to:
        return scored
    met = [
        with_slack(part, ScoredAnswer._make(t if t is None else t[rows] for t in scored))  # type: ignore[index,arg-type]
        for rows, part in truth.chunks(limits.chunk_size(scene_bytes(truth)))
    ]
    slack = {n: torch.cat([(piece.slack or {})[n] for piece in met]) for n in met[0].slack or ()}
    return scored._replace(slack=slack, feasible=torch.cat([piece.feasible for piece in met]))


def _for_members(truth: Work, held: Tensor) -> Tensor:
    """Give `[B, 1 or S, ...]` the shape that it has in a solution for the true channel."""
    return (
        held[:, 0]
        if not truth.members.is_ensemble
        else held.expand(-1, truth.members.count, *held.shape[2:])
    )


def _scene(part: Work, points: Tensor) -> Scene:
    return scene_at(part.flat, *part.layout.ends(part.members.repeat(points)))


def _chunk(problem: Work) -> int:
    """The samples per chunk. Here even an uplink's capacity needs the whole channel matrix."""
    return limits.chunk_size(channel_bytes(problem, whole=True))
