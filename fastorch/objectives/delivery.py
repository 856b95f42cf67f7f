"""What a transmission delivers over another channel than the one that it was made for."""

from typing import NamedTuple

import torch
from torch import Tensor

from fastorch.errors import NotApplicableError
from fastorch.objectives import streams
from fastorch.objectives.base import Objective, Scene
from fastorch.objectives.zero_forcing import null_steering

_LINEAR = ("mmse", "zero-forcing")
_UNUSED = 1e-9
"""Of a user's strongest stream: one with less power, or less amplitude on arrival, is not sent."""


class Sent(NamedTuple):
    """All that a transmission fixes, for R layouts."""

    covariance: Tensor
    """`[R, U, N, N]`."""
    precoder: Tensor | None
    """`[R, U, M, N]` on a downlink."""
    receiver: Tensor | None = None
    """W, `[R, U, M, N]` on a linear uplink: user u is read from W_u^H y. Each user's columns are
    orthonormal, or zero."""


class Delivered(NamedTuple):
    value: Tensor
    rates: Tensor
    feasible: Tensor


def check_deliverable(
    goal: Objective, users: int, downlink: bool, mend: str, variables: bool = False
) -> None:
    """`mend` says how to score the positions alone. A function's `variables` are what it sends."""
    if goal.receiver_kind not in ("successive", *_LINEAR):
        raise NotApplicableError(
            f"objective {goal.name!r} does not say how its receivers treat a channel that they "
            f"were not made for; {mend}"
        )
    if precancels(goal, users, downlink) and not (variables and not goal.has_rates):
        whose = "the sum capacity" if goal.has_rates else "a function's rates"
        raise NotApplicableError(
            f"on a downlink, dirty-paper coding gives {whose}. It cancels interference that it "
            "knows exactly, so on another channel it has no rate; use objective 'mmse' or 'zf', "
            f"or {mend}"
        )


def precancels(goal: Objective, users: int, downlink: bool) -> bool:
    """Whether its rates are those of dirty-paper coding."""
    return downlink and users > 1 and goal.receiver_kind == "successive"


def needs_receivers(goal: Objective, downlink: bool) -> bool:
    return not downlink and goal.receiver_kind in _LINEAR


def receivers(goal: Objective, scene: Scene, covariance: Tensor, rounding: float = 0.0) -> Tensor:
    """`Sent.receiver`, made for this scene's channel. `rounding` is the covariance's own."""
    if goal.receiver_kind == "zero-forcing":
        gains, unit, root = null_steering(scene)
        return (streams.unit_columns(unit @ root.mH @ root) * (gains > 0)[:, None]).mT[..., None]
    heard = scene.channel @ _factor(covariance, rounding)
    # Only the span of a user's receivers counts, and it must not gain a direction from rounding.
    basis, sizes, _ = torch.linalg.svd(heard, full_matrices=False)
    used = (sizes > _UNUSED * sizes[..., :1])[:, :, None]
    heard = streams.columns(basis * sizes[:, :, None] * used)
    beams = streams.unit_columns(heard @ streams.equaliser(heard[:, None], None))
    beams = beams.unflatten(2, (len(scene.mask), -1)).movedim(2, 1)
    unused = covariance.shape[-1] - beams.shape[-1]
    return torch.nn.functional.pad(torch.linalg.qr(beams).Q * used, (0, unused))


def deliver(goal: Objective, scene: Scene, sent: Sent, rounding: float = 0.0) -> Delivered:
    """Whoever decodes streams together knows what arrives: a downlink's user, of their own streams,
    and a base station that decodes successively, of all."""
    users = len(scene.mask)
    if sent.precoder is not None:
        rates = streams.downlink_rates(scene.channel, sent.precoder, None)
    elif sent.receiver is not None:
        rates = _received(scene.channel @ _factor(sent.covariance, rounding), sent.receiver)
    else:
        order = goal.decoding_order(users)
        rates = streams.uplink_rates(scene.channel @ _factor(sent.covariance, rounding), order)
    rates = rates.clamp_min(0)
    value, feasible = goal.delivered(scene, sent.covariance, rates, rounding)
    return Delivered(value, rates, value.isfinite() & feasible)


def _factor(covariance: Tensor, rounding: float) -> Tensor:
    powers, modes = torch.linalg.eigh(covariance)
    sent = powers > max(_UNUSED, rounding) * powers[..., -1:]
    return modes * torch.where(sent, powers, 0.0).sqrt()[..., None, :]


def _received(heard: Tensor, receiver: Tensor) -> Tensor:
    """`[R, U]`. Orthonormal receivers leave the noise white, so each user's W^H G V is a downlink
    of its own."""
    users, count = heard.shape[1], heard.shape[3]
    seen = receiver.mH @ streams.columns(heard)[:, None]
    others = streams.hearing(None, users, seen).repeat_interleave(count, 1)[:, None]
    signal = streams.inverse_root((seen * others) @ seen.mH, 1.0) @ (receiver.mH @ heard)
    return streams.joint_rate(signal.mH @ signal)
