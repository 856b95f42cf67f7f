"""Reading the user's positions and variables, and computing the channel that they give."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from fastorch import limits
from fastorch.channels.base import batch_shape
from fastorch.channels.capabilities import member_shape, require_channel
from fastorch.channels.link import channel_matrix
from fastorch.errors import check_choice
from fastorch.geometry.arrays import FixedArray, FluidArray, on_line
from fastorch.geometry.ends import spread_ends
from fastorch.geometry.variables import keeps_limits, value_dtype, value_shape
from fastorch.model.memory import capacity_bytes, scene_bytes
from fastorch.model.problem import Problem, check_problem, has_users
from fastorch.model.work import Work
from fastorch.tensors import as_tensor, narrow, widen


def channel(
    problem: Problem, positions: Any = None, *, bs_positions: Any = None, variables: Any = None
) -> Tensor:
    """Each user's channel matrix at these positions, with any coupling. Differentiable.

    For paths of gain γ, arrival direction a and departure direction d, with the user's antennas at
    p and the base station's at q,

    $$G_{m,n} = Σ_l γ_l exp(−j 2π q_m · a_l) exp(j 2π p_n · d_l)$$

    Args:
        problem: the channel and the arrays.
        positions: `[B, U, N]` in wavelengths, or `[B, U, N, 2]` on planes. Leading axes broadcast
            against the batch. May be left out if all users are fixed arrays.
        bs_positions: `[B, M]` or `[B, M, 2]`, for a fluid base station.
        variables: the values of the problem's variables, by name, each `[B, *shape]`. On an
            ensemble, one with `per="member"` is `[B, S, *shape]`.

    Returns:
        G `[B, U, M, N]`, or on an ensemble `[B, S, U, M, N]`. A padded antenna's column is zero.
        If the base station has `feeds`, M is their number.

    Raises:
        ValueError: if positions are missing or have a wrong shape, or on a table lie on no port.

    Examples:
        Along the axis, a quarter of a wavelength is a quarter of a turn:

        >>> paths = ft.Paths(gain=[[1]], aoa=[[0]], aod=[[0]])
        >>> problem = ft.Problem(paths, ft.FluidArray(2, size=1), ft.FixedArray(1))
        >>> ft.channel(problem, [[0, 0.25]]).angle().rad2deg().round().tolist()
        [[[0.0, 90.0]]]
    """
    check_problem(problem)
    require_channel(problem.paths, "the function channel")
    users, base_station = read_positions(problem, positions, bs_positions)
    work = Work.of(problem, graph=True)
    width = max(work.antennas, work.offers.paths) * work.base_station.antennas
    size = 16 * len(work) * work.members.count * len(work.users) * width
    limits.check_bytes("the channel", size, "split the batch")
    if not work.members.is_ensemble and not (problem.variables or variables):
        return narrow(channel_matrix(problem, users, base_station), problem.paths.dtype)

    def matrices_of(part: Work, *points: Tensor | None) -> Tensor:
        matrices = channel_matrix(part.flat, *map(part.members.repeat, points))
        return matrices if not part.members.is_ensemble else part.members.by_sample(matrices)

    values = read_variables(problem, variables, work.offers.reads_variables)
    return in_chunks(problem, False, matrices_of, (users, 3), (base_station, 2), variables=values)


def read_positions(
    problem: Problem, positions: Any, bs_positions: Any = None
) -> tuple[Tensor, Tensor | None]:
    """Return the user's positions as float64 points, `[..., U, N, 2]` and `[..., M, 2]`.

    The second is None for a fixed base station.
    """
    check_problem(problem)
    if positions is not None and not has_users(problem):
        # `Layout.split` gives the position of the placeholder for users, which may come back here.
        if bs_positions is None and not isinstance(problem.base_station, FixedArray):
            raise ValueError(
                "this problem has no users, so it takes no positions; give the base station's "
                "as bs_positions=..."
            )
        if as_tensor("positions", positions).shape[-2:] != (1, 1):
            raise ValueError("this problem has no users, so it takes no positions; leave them out")
    if positions is None:
        if any(isinstance(array, FluidArray) for array in problem.users):
            raise ValueError("positions is needed, because a user has a FluidArray")
        users = spread_ends(problem)[0]
    else:
        shape = (len(problem.users), problem.antennas)
        users = _read_points(problem, "positions", positions, shape, problem.planar)
    array = problem.base_station
    if isinstance(array, FixedArray):
        if bs_positions is not None:
            raise ValueError("bs_positions needs base_station=FluidArray(...); this one is fixed")
        return users, None
    if bs_positions is None:
        raise ValueError("bs_positions is needed, because base_station is a FluidArray")
    return users, _read_points(
        problem, "bs_positions", bs_positions, (array.antennas,), array.planar
    )


def read_variables(
    problem: Problem, variables: Any, needed: bool = True, *, raw: bool = False
) -> dict[str, Tensor]:
    """Return the variables' values as a function gets them, within their limits or not.

    Each is `[..., *shape]`, or `[..., S, *shape]` if every member has its own. Indices are checked
    and returned in int64, unless they are `raw` real numbers that have yet to be rounded.
    """
    if variables is None and not (needed and problem.variables):
        return {}
    if not isinstance(variables, Mapping | None):
        raise ValueError(
            f"variables must be a dict of names and values, not {type(variables).__name__}"
        )
    variables = variables or {}
    for name in variables:
        check_choice("variable", name, problem.variables)
    values = {}
    for name, variable in problem.variables.items():
        if name not in variables:
            raise ValueError(f"variable {name!r} needs a value; give variables={{{name!r}: ...}}")
        value = as_tensor(f"variable {name!r}", variables[name], complex_ok=variable.is_complex)
        shape = value_shape(variable, member_shape(problem.paths))
        per_member = ', which is per="member",' * (shape != variable.shape)
        check_shape(problem, f"variable {name!r}{per_member}", value, shape)
        values[name] = value.to(
            problem.paths.device, torch.cdouble if variable.is_complex else torch.double
        )
        if value_dtype(variable) == torch.int64 and not raw:
            values[name] = _read_indices(problem, name, values[name].detach())
    return values


def _read_indices(problem: Problem, name: str, value: Tensor) -> Tensor:
    """A `Subset`'s value in int64. Unlike other values, wrong indices have no meaning."""
    variable = problem.variables[name]
    rows = value.reshape(-1, *variable.shape)
    power = rows.new_ones(len(rows), 1)  # no budget applies to indices
    if not keeps_limits(variable, rows, power, problem.downlink):
        raise ValueError(
            f"variable {name!r} does not keep the limits of {variable}: it must hold distinct "
            "whole numbers from 0 to among − 1; feasible rounds any numbers to those"
        )
    return variable.decode(rows, power, problem.downlink).reshape(value.shape)


def _read_points(
    problem: Problem, name: str, value: Any, shape: tuple[int, ...], planar: bool
) -> Tensor:
    points = widen(as_tensor(name, value)).to(problem.paths.device)
    check_shape(problem, name, points, (*shape, 2) if planar else shape)
    return points if planar else on_line(points)


def check_shape(problem: Problem, name: str, tensor: Tensor, shape: tuple[int, ...]) -> None:
    """`tensor` must end in `shape`, and what comes before must broadcast against the batch."""
    batch = tuple(batch_shape(problem.paths))
    lead = tuple(tensor.shape[: max(tensor.ndim - len(shape), 0)])
    clash = bool(batch and lead) and batch[0] != 1 and lead[-1] not in (1, batch[0])
    if tensor.shape[len(lead) :] != shape or clash:
        raise ValueError(f"{name} must have shape {[*batch, *shape]}, not {list(tensor.shape)}")


def in_chunks(
    problem: Problem,
    whole: bool,
    function: Callable[..., Tensor],
    *given: tuple[Tensor | None, int],
    variables: Mapping[str, Tensor],
) -> Tensor:
    """Apply `function(part, *tensors)` to all rows in chunks, and restore the batch shape.

    The result has the problem's precision. `given` pairs each tensor with its number of trailing
    axes; the axes before those broadcast against the batch. `whole` says whether the function needs
    the problem's objective or only its capacity, which decides the size of a chunk.
    """
    work = Work.of(problem, graph=True)
    bytes_each = scene_bytes(work) if whole else capacity_bytes(work)
    limits.check_bytes("one channel", bytes_each, "use fewer users, paths or antennas")
    count = len(given)
    members = member_shape(problem.paths)
    given += tuple(
        (t, len(value_shape(problem.variables[name], members))) for name, t in variables.items()
    )
    leads = [tuple(t.shape[: t.ndim - axes]) for t, axes in given if t is not None]
    try:
        batch = np.broadcast_shapes(batch_shape(problem.paths), *leads)  # torch's imports SymPy
    except ValueError as error:
        raise ValueError(
            f"positions and {'variables' if variables else 'covariance'} have different batch "
            f"shapes: {leads}"
        ) from error
    rows = math.prod(batch)
    tails: list[Any] = [t if t is None else t.shape[t.ndim - axes :] for t, axes in given]
    flat = [
        t if t is None else t.expand((*batch, *tail)).reshape(rows, *tail)
        for (t, _), tail in zip(given, tails, strict=True)
    ]
    parts = []
    for index in torch.arange(rows, device=problem.paths.device).split(
        limits.chunk_size(bytes_each)
    ):
        chunk: list[Any] = [t if t is None else t[index] for t in flat]
        values = dict(zip(variables, chunk[count:], strict=True))
        parts.append(function(work[index % max(len(problem), 1)].bound(values), *chunk[:count]))
    return narrow(torch.cat(parts).reshape((*batch, *parts[0].shape[1:])), problem.paths.dtype)
