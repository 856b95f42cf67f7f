"""The differentiable sum capacity, and each user's part of it."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from fastorch.errors import check_integer
from fastorch.model.channel import (
    check_shape,
    in_chunks,
    member_axis,
    read_positions,
    read_variables,
)
from fastorch.model.log_det import log_det
from fastorch.model.optimum import Groups, of_groups, water_filled
from fastorch.model.problem import Problem
from fastorch.model.work import Work
from fastorch.tensors import as_tensor, identity
from fastorch.transforms import beneath


def capacity(
    problem: Problem,
    positions: Any = None,
    covariance: Any = None,
    *,
    bs_positions: Any = None,
    variables: Any = None,
) -> Tensor:
    """log2 det(I + Σ G Q G^H) in bit/s/Hz, `[B]`.

    Args:
        positions, bs_positions, variables: as for `channel`. They need not be feasible.
        covariance: Q, `[B, U, N, N]`, used as given whatever its trace. None means water-filled.

    It is differentiable in positions, covariance, path parameters and `snr_db`, also twice and
    under `torch.func`. When it water-fills, derivatives include the covariance's response.

    The problem's objective plays no part. On a downlink this is the capacity with dirty-paper
    coding, and Q is the dual uplink's, whose users share the base station's power. On an ensemble
    it is the members' mean, and Q is `[B, S, U, N, N]`.
    """
    return _partial_sums(problem, positions, covariance, bs_positions, variables, [None])[..., 0]


def rates(
    problem: Problem,
    positions: Any = None,
    covariance: Any = None,
    order: Sequence[int] | None = None,
    *,
    bs_positions: Any = None,
    variables: Any = None,
) -> Tensor:
    """Each user's rate under successive decoding in bit/s/Hz, `[B, U]`; they sum to `capacity`.

    Args:
        order: the users, from the first decoded (who hears all others as noise) to the last.
            The default is 0, 1, ..., U − 1. The result is indexed by user, whatever the order.

    With `covariance=None` the covariance is the water-filled one, and derivatives include its
    response. It is the best for the sum only: to optimise other weights, pass a covariance.
    """
    users = len(problem.users) if isinstance(problem, Problem) else 0
    listed = range(users) if order is None else order
    turns = [check_integer("order", user, 0) for user in listed]
    if users and sorted(turns) != list(range(users)):
        raise ValueError(f"order must list each user from 0 to {users - 1} once, not {turns}")
    groups = [turns[turn:] for turn in range(users)]
    sums = _partial_sums(problem, positions, covariance, bs_positions, variables, groups)
    by_turn = sums - torch.nn.functional.pad(sums[..., 1:], (0, 1))
    return by_turn[..., [turns.index(user) for user in range(users)]]


def _partial_sums(
    problem: Problem,
    positions: Any,
    covariance: Any,
    bs_positions: Any,
    variables: Any,
    groups: Groups,
) -> Tensor:
    """`[..., groups]`: the capacity of each group of users alone (None is all), chunk by chunk."""
    users, base_station = read_positions(problem, positions, bs_positions)

    def values(
        part: Work, points: Tensor, bs_points: Tensor | None, given: Tensor | None
    ) -> Tensor:
        flat, ends = part.flat, (part.for_members(points), part.for_members(bs_points))
        if given is None:
            sums = water_filled(flat, *ends, groups)
        else:
            sums = of_groups(lambda own: log_det(flat, *ends, own), given.flatten(0, -4), groups)
        return part.by_sample(sums).mean(1)

    own_axes = 3 + len(member_axis(problem))
    tensors = (users, 3), (base_station, 2), (read_covariance(problem, covariance), own_axes)
    given = read_variables(
        problem, variables, Work.of(problem).has_model if problem.variables else False
    )
    return in_chunks(problem, False, values, *tensors, variables=given)


def read_covariance(problem: Problem, covariance: Any) -> Tensor | None:
    """A caller's covariance in complex128, checked to be positive semidefinite."""
    if covariance is None:
        return None
    matrices = as_tensor("covariance", covariance, complex_ok=True).to(problem.paths.device)
    shape = (*member_axis(problem), len(problem.users), problem.antennas, problem.antennas)
    check_shape(problem, "covariance", matrices, shape)
    matrices = matrices.to(torch.complex128)
    beneath(_check_definite, matrices)
    return matrices


def _check_definite(fixed: Tensor) -> None:
    # Loose enough for float32 rounding and for finite differences.
    slack = 1e-4 * fixed.abs().amax((-2, -1), keepdim=True) + 1e-5
    if ((fixed - fixed.mH).abs() > slack).any():
        raise ValueError("covariance must be Hermitian; build it as V @ V.mH")
    if torch.linalg.cholesky_ex(fixed + slack * identity(fixed)).info.any():
        raise ValueError("covariance must be positive semidefinite; build it as V @ V.mH")
