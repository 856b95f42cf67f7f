"""`upper_bound`, and the checks of which problems each kind of bound covers."""

import torch
from torch import Tensor

from fastorch.bounds.relaxed import each_sample
from fastorch.bounds.sharp import sharp
from fastorch.bounds.tight import paper, tight
from fastorch.channels.capabilities import require_channel
from fastorch.channels.plane_waves import waves_of
from fastorch.errors import NotApplicableError, check_choice
from fastorch.geometry.arrays import FixedArray
from fastorch.model.descriptions import objective_name
from fastorch.model.moving_arrays import one_end_moves
from fastorch.model.problem import Problem
from fastorch.model.work import Work


def _sharp(problem: Work) -> Tensor:
    """The sharp bound `[B]`. If both ends of a table move, each in turn uses all its ports."""
    if not one_end_moves(problem):  # more antennas never lower a capacity
        rows, columns = map(FixedArray, problem.paths.shape[-2:])
        whole = (
            problem.with_arrays(problem.users, rows),
            problem.with_arrays((columns,) * len(problem.users), problem.base_station),
        )
        return torch.minimum(*map(sharp, whole))
    if problem.offers.plane_waves and isinstance(problem.base_station, FixedArray):
        return sharp(problem).minimum(tight(problem))
    return sharp(problem)


KINDS = {"tight": tight, "paper": paper, "sharp": _sharp}


def upper_bound(problem: Problem, kind: str = "tight") -> Tensor:
    """A value that no placement exceeds. Not differentiable.

    Each kind bounds the sum capacity. It is looser on anything else: a linear sum rate gets the
    capacity's bound, times the largest weight, and an ensemble the mean or the quantile of its
    members' bounds, as if each had a layout of its own. docs/bounds.md has the proofs.

    Args:
        problem: with the sum capacity or a sum rate as its objective.
        kind: "paper" is Theorem 1. "tight" is the least of that and the nuclear-norm bounds. Both
            need paths and a fixed base station. "sharp" is never above them, and takes some
            milliseconds per channel. It also covers a fluid base station, if the users are fixed,
            and it is the only kind that covers `PortChannels`.

    Returns:
        `[B]`, in bit/s/Hz.

    Raises:
        NotApplicableError: for other objectives, variables, coupling but for a fixed base
            station's, a `ChannelModel`, or paths with both ends fluid.

    Examples:
        On one path the bound is met, at log2(1 + P·M·N):

        >>> paths = ft.Paths(gain=[[1]], aoa=[[1.0]], aod=[[2.0]])
        >>> problem = ft.Problem(paths, ft.FluidArray(3, size=4), ft.FixedArray(5), snr_db=0)
        >>> round(ft.upper_bound(problem).item(), 6)
        4.0
    """
    work = Work.of(problem)
    check_bound(work, kind)
    weights = work.goal.rate_weights(len(problem.users))
    assert weights is not None
    heaviest = float(weights.max())
    return each_sample(problem, lambda part: heaviest * KINDS[kind](part))


def looseness(problem: Work) -> list[str]:
    """The reasons why the bound is looser than usual on this problem, as phrases for a report."""
    reasons = {
        "the sum capacity's": not problem.goal.is_sum_capacity,
        "made of each member's own": problem.members.is_ensemble,
        "that of one end using all its ports": not one_end_moves(problem),
    }
    return [reason for reason, holds in reasons.items() if holds]


def check_bound(problem: Work, kind: str) -> None:
    """Refuse a problem that this kind of bound does not cover."""
    check_choice("kind", kind, KINDS)
    require_channel(problem.paths, "upper_bound", "there is no bound for it")
    if problem.goal.rate_weights(len(problem.users)) is None:
        raise NotApplicableError(
            "upper_bound covers only the sum capacity and the sum rates ('zf', 'mmse'), and this "
            f"is {objective_name(problem)}; there is none for it"
        )
    if problem.variables or problem.layout.composite:
        raise NotApplicableError(
            "upper_bound does not cover variables, an origin, or a base station of several arrays; "
            "there is none for it"
        )
    if problem.layout.coupled:
        raise NotApplicableError(
            "upper_bound does not cover mutual coupling, other than a fixed base station's; "
            "there is none for it"
        )
    if not problem.offers.plane_waves and not (problem.offers.table and kind == "sharp"):
        remedy = "use kind='sharp'" if problem.offers.table else "there is none for it"
        waves_of(problem.flat, f"the {kind} bound", remedy)
    if not one_end_moves(problem) and not problem.offers.table:
        raise NotApplicableError(
            "upper_bound needs a fixed base station or fixed users, and here both ends move; with "
            "FixedArray(positions=...) at one end it holds for that one layout"
        )
    if kind != "sharp" and not isinstance(problem.base_station, FixedArray):
        raise NotApplicableError(f"the {kind} bound needs a fixed base station; use kind='sharp'")
