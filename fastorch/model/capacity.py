"""The differentiable sum capacity, and each user's part of it."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from fastorch.errors import check_integer
from fastorch.model.channel import check_shape, in_chunks, member_axis, read_positions
from fastorch.model.log_det import log_det
from fastorch.model.problem import Problem
from fastorch.model.scorer import Scorer
from fastorch.model.work import Work
from fastorch.objectives import waterfill
from fastorch.objectives.base import TOLERANCE, Scene
from fastorch.objectives.beamforming import eigenbeams
from fastorch.tensors import as_tensor, identity


def capacity(
    problem: Problem, positions: Any = None, covariance: Any = None, *, bs_positions: Any = None
) -> Tensor:
    """log2 det(I + Σ G Q G^H) in bit/s/Hz, `[B]`.

    Args:
        positions, bs_positions: as for `channel`. They need not be feasible.
        covariance: Q, `[B, U, N, N]`, used as given whatever its trace. None means water-filled.

    It is differentiable in positions, covariance, path parameters and `snr_db`. When it
    water-fills, first derivatives are exact (Danskin's theorem); second derivatives hold the
    covariance fixed.

    The problem's objective plays no part. On a downlink this is the capacity with dirty-paper
    coding, and Q is the dual uplink's, whose users share the base station's power. On an ensemble
    it is the members' mean, and Q is `[B, S, U, N, N]`.
    """
    return _partial_sums(problem, positions, covariance, bs_positions, [None])[..., 0]


def rates(
    problem: Problem,
    positions: Any = None,
    covariance: Any = None,
    order: Sequence[int] | None = None,
    *,
    bs_positions: Any = None,
) -> Tensor:
    """Each user's rate under successive decoding in bit/s/Hz, `[B, U]`; they sum to `capacity`.

    Args:
        order: the users, from the first decoded (who hears all others as noise) to the last.
            The default is 0, 1, ..., U − 1. The result is indexed by user, whatever the order.

    With `covariance=None` the covariance is the water-filled one, and derivatives hold its shape
    fixed. That is exact for the sum only: to optimise other weights, pass a covariance.
    """
    users = len(problem.users) if isinstance(problem, Problem) else 0
    listed = range(users) if order is None else order
    turns = [check_integer("order", user, 0) for user in listed]
    if users and sorted(turns) != list(range(users)):
        raise ValueError(f"order must list each user from 0 to {users - 1} once, not {turns}")
    groups = [turns[turn:] for turn in range(users)]
    sums = _partial_sums(problem, positions, covariance, bs_positions, groups)
    by_turn = sums - torch.nn.functional.pad(sums[..., 1:], (0, 1))
    return by_turn[..., [turns.index(user) for user in range(users)]]


def _partial_sums(
    problem: Problem,
    positions: Any,
    covariance: Any,
    bs_positions: Any,
    groups: Sequence[list[int] | None],
) -> Tensor:
    """`[..., groups]`: the capacity of each group of users alone (None is all), chunk by chunk."""
    users, base_station = read_positions(problem, positions, bs_positions)

    def values(
        part: Work, points: Tensor, bs_points: Tensor | None, given: Tensor | None
    ) -> Tensor:
        flat, ends = part.flat, (part.for_members(points), part.for_members(bs_points))
        matrices = water_filled(flat, *ends) if given is None else given.flatten(0, -4)
        sums = [log_det(flat, *ends, matrices * _only(group, matrices)) for group in groups]
        return part.by_sample(torch.stack(sums, -1)).mean(1)

    own_axes = 3 + len(member_axis(problem))
    tensors = (users, 3), (base_station, 2), (read_covariance(problem, covariance), own_axes)
    return in_chunks(problem, False, values, *tensors)


def _only(group: list[int] | None, covariance: Tensor) -> Tensor:
    users = range(covariance.shape[-3])
    return covariance.new_tensor([group is None or user in group for user in users])[:, None, None]


def read_covariance(problem: Problem, covariance: Any) -> Tensor | None:
    """A caller's covariance in complex128, checked to be positive semidefinite."""
    if covariance is None:
        return None
    matrices = as_tensor("covariance", covariance, complex_ok=True).to(problem.paths.device)
    shape = (*member_axis(problem), len(problem.users), problem.antennas, problem.antennas)
    check_shape(problem, "covariance", matrices, shape)
    matrices = matrices.to(torch.complex128)
    fixed = matrices.detach()
    # Loose enough for float32 rounding and for finite differences.
    slack = 1e-4 * fixed.abs().amax((-2, -1), keepdim=True) + 1e-5
    if ((fixed - fixed.mH).abs() > slack).any():
        raise ValueError("covariance must be Hermitian; build it as V @ V.mH")
    if torch.linalg.cholesky_ex(fixed + slack * identity(fixed)).info.any():
        raise ValueError("covariance must be positive semidefinite; build it as V @ V.mH")
    return matrices


def water_filled(problem: Work, points: Tensor, bs_points: Tensor | None) -> Tensor:
    """The best covariance, as a fixed shape times the power.

    At the optimum the derivative along that scaling is the water level's inverse, so autograd gets
    the gradient in `snr_db` right without passing through an eigendecomposition.
    """
    scorer = Scorer(problem.detached().as_capacity())
    joined = scorer.layout.join(points, bs_points).detach()
    if problem.downlink:  # the dual uplink's users share the power
        scene = Scene(scorer.channels(joined), scorer.flat.power, problem.mask, True)
        start = eigenbeams(scene, problem.antennas)
        filling = waterfill.fill_shared(scene.channel, scene.power[:, 0], TOLERANCE, start)
    else:
        filling = scorer.fill(joined)
    filling.warn_if_unconverged()
    power = problem.power[..., None, None]
    return filling.covariance * (power / power.detach())
