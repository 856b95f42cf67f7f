"""The differentiable sum capacity, and each user's part of it."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from fastorch.channels.capabilities import member_shape, require_channel
from fastorch.errors import check_integer
from fastorch.model.evaluation.channel import (
    check_shape,
    in_chunks,
    read_positions,
    read_variables,
)
from fastorch.model.evaluation.optimum import Groups, of_groups, water_filled
from fastorch.model.problem import Problem, check_problem
from fastorch.model.scoring.log_det import log_det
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
    """The sum capacity at these positions, whatever the problem's objective.

    $$C = log_2 det(I + Σ_u G_u Q_u G_u^H)$$

    It is differentiable in positions, covariance, path parameters and `snr_db`, also twice and
    under `torch.func`. When it water-fills, derivatives include the covariance's response.

    On a downlink this is the capacity with dirty-paper coding, and Q is the dual uplink's, whose
    users share the base station's power. On an ensemble it is the members' mean.

    Args:
        problem: the channel, the arrays and the power.
        positions: as for `channel`. They need not be feasible.
        covariance: Q, `[B, U, N, N]` or on an ensemble `[B, S, U, N, N]`, used as given whatever
            its trace. None means water-filled.
        bs_positions: as for `channel`.
        variables: as for `channel`.

    Returns:
        `[B]`, in bit/s/Hz.

    Raises:
        ValueError: as `channel` does, or if Q is not Hermitian and positive semidefinite.

    Examples:
        One path gives log2(1 + P·M·N), wherever the antennas stand:

        >>> paths = ft.Paths(gain=[[1]], aoa=[[1.0]], aod=[[2.0]])
        >>> problem = ft.Problem(paths, ft.FluidArray(3, size=4), ft.FixedArray(5), snr_db=0)
        >>> round(ft.capacity(problem, [[0, 1.3, 4]]).item(), 6)
        4.0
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
    """Each user's rate under successive decoding. They sum to `capacity`. Differentiable.

    If C is the sum capacity of a set of users, and A holds those decoded after user u,

    $$R_u = C(A ∪ u) − C(A)$$

    Args:
        problem: the channel, the arrays and the power.
        positions: as for `channel`.
        covariance: as for `capacity`. None means water-filled, and derivatives include its
            response. That is the best for the sum only: to optimise other weights, pass a
            covariance.
        order: the users, from the first decoded (who hears all others as noise) to the last. The
            default is 0, 1, ..., U − 1.
        bs_positions: as for `channel`.
        variables: as for `channel`.

    Returns:
        `[B, U]` in bit/s/Hz, indexed by user whatever the order.

    Raises:
        ValueError: as `capacity` does, or if `order` does not list each user once.

    Examples:
        Two equal users on one antenna; the first decoded gets log2(1 + 1/2):

        >>> paths = ft.Paths(gain=[[1], [1]], aoa=[[0], [0]], aod=[[0], [0]])
        >>> problem = ft.Problem(paths, ft.FixedArray(1), ft.FixedArray(1), snr_db=0)
        >>> ft.rates(problem, order=[1, 0]).round(decimals=3).tolist()
        [1.0, 0.585]
    """
    users = len(problem.users) if isinstance(problem, Problem) else 0
    listed = range(users) if order is None else order
    decoded = [check_integer("order", user, 0) for user in listed]
    if users and sorted(decoded) != list(range(users)):
        raise ValueError(f"order must list each user from 0 to {users - 1} once, not {decoded}")
    groups = [decoded[stage:] for stage in range(users)]
    sums = _partial_sums(problem, positions, covariance, bs_positions, variables, groups)
    by_stage = sums - torch.nn.functional.pad(sums[..., 1:], (0, 1))
    return by_stage[..., [decoded.index(user) for user in range(users)]]


def _partial_sums(
    problem: Problem,
    positions: Any,
    covariance: Any,
    bs_positions: Any,
    variables: Any,
    groups: Groups,
) -> Tensor:
    """`[..., groups]`: the capacity of each group of users alone (None is all), chunk by chunk."""
    check_problem(problem)
    require_channel(problem.paths, "a capacity or a rate", "evaluate gives its objective")
    users, base_station = read_positions(problem, positions, bs_positions)

    def values(
        part: Work, points: Tensor, bs_points: Tensor | None, given: Tensor | None
    ) -> Tensor:
        flat, ends = part.flat, (part.members.repeat(points), part.members.repeat(bs_points))
        if given is None:
            sums = water_filled(flat, *ends, groups)
        else:
            sums = of_groups(
                lambda masked: log_det(flat, *ends, masked), given.flatten(0, -4), groups
            )
        return part.members.by_sample(sums).mean(1)

    trailing_axes = 3 + len(member_shape(problem.paths))
    tensors = (users, 3), (base_station, 2), (read_covariance(problem, covariance), trailing_axes)
    given = read_variables(
        problem, variables, Work.of(problem).offers.reads_variables if problem.variables else False
    )
    return in_chunks(problem, False, values, *tensors, variables=given)


def read_covariance(problem: Problem, covariance: Any) -> Tensor | None:
    """Return the user's covariance in complex128, checked to be positive semidefinite."""
    if covariance is None:
        return None
    matrices = as_tensor("covariance", covariance, complex_ok=True).to(problem.paths.device)
    shape = (*member_shape(problem.paths), len(problem.users), problem.antennas, problem.antennas)
    check_shape(problem, "covariance", matrices, shape)
    matrices = matrices.to(torch.complex128)
    beneath(_check_definite, matrices)
    return matrices


def _check_definite(matrices: Tensor) -> None:
    # Loose enough for float32 rounding and for finite differences.
    tolerance = 1e-4 * matrices.abs().amax((-2, -1), keepdim=True) + 1e-5
    if ((matrices - matrices.mH).abs() > tolerance).any():
        raise ValueError("covariance must be Hermitian; build it as V @ V.mH")
    if torch.linalg.cholesky_ex(matrices + tolerance * identity(matrices)).info.any():
        raise ValueError("covariance must be positive semidefinite; build it as V @ V.mH")
