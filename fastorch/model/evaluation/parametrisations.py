"""Layouts and covariances that are feasible whatever their parameters."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from fastorch import limits
from fastorch.channels.base import batch_shape
from fastorch.channels.capabilities import member_shape, require_channel
from fastorch.errors import check_integer
from fastorch.geometry.folding import constrained, folded, unconstrained
from fastorch.geometry.search_layout import SearchLayout
from fastorch.geometry.variables import in_precision, value_shape, within_limits
from fastorch.model.evaluation.channel import read_positions, read_variables
from fastorch.model.members import members_of
from fastorch.model.precision import resolvable
from fastorch.model.problem import Problem, check_problem, has_users
from fastorch.model.scenes import declares_interchangeable
from fastorch.model.work import Work
from fastorch.tensors import generator_for, narrow, read_seed


@dataclass(frozen=True, eq=False)
class Placed:
    """The antennas' positions and the variables' values, shaped as in a `Solution`."""

    positions: Tensor
    bs_positions: Tensor | None = None
    variables: dict[str, Tensor] = field(default_factory=dict)


def feasible(
    problem: Problem, positions: Any = None, bs_positions: Any = None, *, variables: Any = None
) -> Placed:
    """A layout that keeps to apertures, spacings and ports, from any real numbers.

    A feasible array stays as it is. Others are folded back at the boundaries, which leaves a
    gradient there, and antennas that are too close are moved apart. Gradients are bounded, and pass
    straight through the rounding to ports.

    Args:
        problem: whose arrays they are. Its constraints play no part.
        positions: as for `channel`, in wavelengths: a network's output, say.
        bs_positions: likewise.
        variables: values of the problem's variables, which come back within their limits. Discrete
            ones are rounded to their allowed values, with gradients that pass straight through.
            A `Subset` comes back as distinct int64 indices, which have no gradient.

    Returns:
        An object with `positions`, `bs_positions` and `variables`, shaped as a `Solution`'s. A
        solver may return it.

    Raises:
        ValueError: if positions are missing, have a wrong shape or are not finite.

    Examples:
        >>> fluid = ft.FluidArray(1, size=3)
        >>> problem = ft.Problem(ft.random_paths(users=2), fluid, ft.FixedArray(4))
        >>> ft.feasible(problem, [[-0.5], [4.0]]).positions.tolist()
        [[0.5], [2.0]]
    """
    users, station = read_positions(problem, positions, bs_positions)
    dtype = problem.paths.dtype
    layout = SearchLayout(resolvable(Work.of(problem), dtype))
    points = layout.join(users, station)
    batch = np.broadcast_shapes(batch_shape(problem.paths), points.shape[:-2])
    users, station = layout.split(folded(layout, points).expand(*batch, -1, -1))
    values = {}
    for name, raw in read_variables(problem, variables or None, False, raw=True).items():
        variable = problem.variables[name]
        shape = value_shape(variable, member_shape(problem.paths))
        lead = np.broadcast_shapes(batch, raw.shape[: raw.ndim - len(shape)])
        power = problem.power.expand(*lead, -1)
        value = within_limits(variable, raw.expand((*lead, *shape)), power, problem.downlink)
        values[name] = in_precision(variable, value, dtype)
    placed: Any = users.to(dtype) if has_users(problem) else None
    return Placed(placed, station if station is None else station.to(dtype), values)


def _batch_shape(problem: Problem, starts: int | None) -> tuple[int, ...]:
    check_problem(problem)
    lead = () if starts is None else (check_integer("starts", starts),)
    bytes_each = 16 * members_of(problem.paths).count * len(problem.users) * problem.antennas**2
    limits.check_bytes("the parameters", (starts or 1) * len(problem) * bytes_each, "lower starts")
    return (*lead, *batch_shape(problem.paths))


class FeasiblePositions(nn.Module):
    """A module of positions that keep to aperture, spacing and ports, for any torch optimiser.

    Calling it gives `[B, U, N]`, or `[B, U, N, 2]` on planes. The parameter is in wavelengths, so a
    learning rate near 0.05 suits Adam. On a line the map is continuous and piecewise linear. On a
    plane, antennas that are too close are pushed apart; if that fails, the array falls back on its
    first layout. Gradients pass straight through that fallback, and through the rounding to ports.

    Args:
        problem: whose arrays they are.
        starts: add a leading axis of this many independent layouts.
        seed: for the random first layout, as for `random_paths`.
        positions: the first layout instead, as for `channel`.
        bs_positions: a fluid base station's part of it.

    Raises:
        ValueError: if the first layout is not feasible.

    Examples:
        >>> fluid = ft.FluidArray(2, size=3, min_spacing=0.5)
        >>> problem = ft.Problem(ft.random_paths(4), fluid, ft.FixedArray(4))
        >>> layout = ft.FeasiblePositions(problem)
        >>> before = ft.capacity(problem, layout()).sum()
        >>> before.backward()
        >>> torch.optim.Adam(layout.parameters(), lr=0.01, maximize=True).step()
        >>> bool(ft.capacity(problem, layout()).sum() > before)
        True
    """

    first: Tensor

    def __init__(
        self,
        problem: Problem,
        starts: int | None = None,
        seed: Any = 0,
        *,
        positions: Any = None,
        bs_positions: Any = None,
    ) -> None:
        super().__init__()
        shape = _batch_shape(problem, starts)
        self._dtype = problem.paths.dtype
        self._layout = layout = SearchLayout(resolvable(Work.of(problem), self._dtype))
        if positions is None and bs_positions is None:
            first = layout.draw(shape, generator_for(read_seed(seed)))
        else:
            given = layout.join(*read_positions(problem, positions, bs_positions)).detach()
            if not layout.fits(given, 1e-5).all():
                raise ValueError("positions must keep to size, min_spacing and ports")
            first = layout.project(given.expand(*shape, -1, -1))
        order = layout.order(first)
        first = first.take_along_dim(order[..., None], -2)
        # The user's function may tell the antennas apart, so each then keeps its original index.
        self._labels = (
            None if declares_interchangeable(Work.of(problem)) else order.argsort(-1)[..., None]
        )
        self.register_buffer("first", first)
        self.raw = nn.Parameter(unconstrained(layout, first))

    def forward(self) -> Tensor:
        return self._layout.split(self._points())[0].to(self._dtype)

    def bs_positions(self) -> Tensor | None:
        """`[B, M]` or `[B, M, 2]` for a fluid base station; otherwise None.

        Examples:
            >>> problem = ft.Problem(ft.random_paths(8), ft.FixedArray(1), ft.FluidArray(4, size=5))
            >>> ft.FeasiblePositions(problem).bs_positions().shape
            torch.Size([8, 4])
        """
        positions = self._layout.split(self._points())[1]
        return positions if positions is None else positions.to(self._dtype)

    def _points(self) -> Tensor:
        points = constrained(self._layout, self.raw.double(), self.first.double())
        return (
            points
            if self._labels is None
            else points.take_along_dim(self._labels.to(points.device), -2)
        )


class FeasibleCovariance(nn.Module):
    """A module of covariances at full power, for any torch optimiser.

    $$Q = P V V^H / tr(V V^H)$$

    Calling it gives `[B, U, N, N]`. V starts as the identity. On an ensemble each member has its
    own, `[B, S, U, N, N]`.

    Args:
        problem: which gives the sizes, and each user's power P.
        starts: add a leading axis of this many independent covariances.

    Examples:
        >>> problem = ft.Problem(ft.random_paths(users=1), ft.FixedArray(2), ft.FixedArray(4), 10)
        >>> ft.FeasibleCovariance(problem)().real.round(decimals=6).tolist()
        [[[5.0, 0.0], [0.0, 5.0]]]
    """

    def __init__(self, problem: Problem, starts: int | None = None) -> None:
        super().__init__()
        shape = _batch_shape(problem, starts)
        require_channel(problem.paths, "a covariance")
        self._problem = problem
        shape += member_shape(problem.paths)
        eye = torch.diag_embed(problem.mask).to(torch.complex128)
        self.raw = nn.Parameter(torch.view_as_real(eye.expand(*shape, -1, -1, -1)).clone())

    def factor(self) -> Tensor:
        """V `[B, U, N, N]` in complex128, scaled so that $Q = V V^H$.

        Examples:
            >>> problem = ft.Problem(ft.random_paths(), ft.FixedArray(2), ft.FixedArray(4))
            >>> covariance = ft.FeasibleCovariance(problem)
            >>> torch.allclose(covariance.factor() @ covariance.factor().mH, covariance())
            True
        """
        return at_full_power(self._problem, self.raw.double())

    def forward(self) -> Tensor:
        factor = self.factor()
        return narrow(factor @ factor.mH, self._problem.paths.dtype)


def at_full_power(problem: Problem, raw: Tensor) -> Tensor:
    """Map any reals `[..., U, N, streams, 2]` to complex factors that use each user's budget."""
    raw, power = raw * problem.mask.to(raw.device)[..., None, None], problem.power.to(raw.device)
    power = power[..., None, :] if member_shape(problem.paths) else power
    scale = power / raw.square().sum((-3, -2, -1)).clamp_min(1e-200)
    return torch.view_as_complex(raw * scale.sqrt()[..., None, None, None])
