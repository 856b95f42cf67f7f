"""What a transmission delivers over another channel than the one that it was made for."""

from typing import NamedTuple

import torch
from torch import Tensor

from fastorch.errors import NotApplicableError
from fastorch.objectives import streams
from fastorch.objectives.base import Objective, Scene, states_rates
from fastorch.objectives.mrt import matched_filters
from fastorch.objectives.zero_forcing import null_steering

_LINEAR = ("mmse", "zero-forcing", "maximum-ratio")
_UNUSED = 1e-9
"""A stream counts as unused if its power, or its received amplitude, is below this fraction of that
of the user's strongest stream."""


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
    """The value `[R]`, rates `[R, U]` and feasibility `[R]` that a transmission achieves."""

    value: Tensor
    rates: Tensor
    feasible: Tensor


def check_deliverable(
    goal: Objective, users: int, downlink: bool, remedy: str, variables: bool = False
) -> None:
    """Raise unless the objective's transmission can be scored on another channel.

    `remedy` says how to score the positions alone. `variables` says whether the problem has any: if
    the objective is the user's function, they are what is sent.
    """
    if states_rates(goal):
        return
    if goal.receiver_kind not in ("successive", *_LINEAR):
        raise NotApplicableError(
            f"objective {goal.name!r} does not say how its receivers treat a channel that they "
            f"were not made for; {remedy}"
        )
    if precancels(goal, users, downlink) and not (variables and not goal.has_rates):
        whose = "the sum capacity" if goal.has_rates else "a function's rates"
        raise NotApplicableError(
            f"on a downlink, dirty-paper coding gives {whose}. It cancels interference that it "
            "knows exactly, so on another channel it has no rate; use objective 'mmse' or 'zf', "
            f"or {remedy}"
        )


def precancels(goal: Objective, users: int, downlink: bool) -> bool:
    """Whether the objective's rates are those of dirty-paper coding."""
    return downlink and users > 1 and goal.receiver_kind == "successive"


def needs_receivers(goal: Objective, downlink: bool) -> bool:
    """Whether the transmission includes linear receivers at the base station."""
    return not downlink and goal.receiver_kind in _LINEAR


def receivers(goal: Objective, scene: Scene, covariance: Tensor, rounding: float = 0.0) -> Tensor:
    """Return `Sent.receiver` for the scene. `rounding` is the covariance's relative precision."""
    if goal.receiver_kind == "maximum-ratio":
        return matched_filters(scene)
    if goal.receiver_kind == "zero-forcing":
        gains, unit, root = null_steering(scene)
        return (streams.unit_columns(unit @ root.mH @ root) * (gains > 0)[:, None]).mT[..., None]
    received = scene.channel @ _factor(covariance, rounding)
    # Only the span of a user's receivers counts, and it must not gain a direction from rounding.
    basis, singular_values, _ = torch.linalg.svd(received, full_matrices=False)
    used = (singular_values > _UNUSED * singular_values[..., :1])[:, :, None]
    received = streams.columns(basis * singular_values[:, :, None] * used)
    beams = streams.unit_columns(received @ streams.equaliser(received[:, None], None))
    beams = beams.unflatten(2, (len(scene.mask), -1)).movedim(2, 1)
    unused = covariance.shape[-1] - beams.shape[-1]
    return torch.nn.functional.pad(torch.linalg.qr(beams).Q * used, (0, unused))


def deliver(goal: Objective, scene: Scene, sent: Sent, rounding: float = 0.0) -> Delivered:
    """Return what `sent` achieves over the scene's channel.

    A receiver that decodes streams together knows their true channels. On a downlink each user does
    so for their own streams, and a base station that decodes successively does so for all.
    """
    users = len(scene.mask)
    if sent.precoder is not None:
        rates = streams.downlink_rates(scene.channel, sent.precoder, None)
    elif sent.receiver is not None:
        rates = _receiver_rates(scene.channel @ _factor(sent.covariance, rounding), sent.receiver)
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


def _receiver_rates(received: Tensor, receiver: Tensor) -> Tensor:
    """Return the rates `[R, U]` through fixed linear receivers.

    Orthonormal receivers leave the noise white, so each user's W^H G V acts as a separate downlink.
    """
    users, count = received.shape[1], received.shape[3]
    seen = receiver.mH @ streams.columns(received)[:, None]
    others = streams.interference_mask(None, users, seen).repeat_interleave(count, 1)[:, None]
    signal = streams.inverse_root((seen * others) @ seen.mH, 1.0) @ (receiver.mH @ received)
    return streams.joint_rate(signal.mH @ signal)
