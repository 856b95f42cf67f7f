"""All of a problem's antennas as one list of points, so that solvers need not know the geometry."""

from collections.abc import Iterator
from functools import cached_property
from itertools import accumulate, groupby, pairwise
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from fastorch.geometry import regions
from fastorch.geometry.arrays import (
    Array,
    FixedArray,
    FluidArray,
    Region,
    parts_of,
    spread_points,
)
from fastorch.geometry.compact import fixed_points
from fastorch.geometry.ends import Ends


class ArrayGroup(NamedTuple):
    """Consecutive equal arrays, which are handled at once: their points' slice and their number."""

    array: Array
    region: Region | None
    part: slice
    arrays: int


class Layout:
    """All of a problem's antennas as points `[..., A, 2]`, so that a solver need not know arrays.

    The points are in wavelengths and float64: each user's antennas in turn, then a fluid base
    station's. On a line the second coordinate is 0. A solver returns them in a `Placement`.

    Args:
        problem: the problem whose arrays are laid out.

    Examples:
        >>> fluid = ft.FluidArray(2, size=3)
        >>> problem = ft.Problem(ft.random_paths(users=2), fluid, ft.FixedArray(4))
        >>> ft.Layout(problem).spread.tolist()
        [[0.0, 0.0], [3.0, 0.0], [0.0, 0.0], [3.0, 0.0]]
    """

    def __init__(self, problem: Ends) -> None:
        self.fluid_base_station = not isinstance(problem.base_station, FixedArray)
        self.arrays = (*problem.users, *parts_of(problem.base_station) * self.fluid_base_station)
        self.regions = [Region.of(a) if isinstance(a, FluidArray) else None for a in self.arrays]
        ends = list(accumulate((array.antennas for array in self.arrays), initial=0))
        self.slices = [slice(*pair) for pair in pairwise(ends)]
        self.count = ends[-1]
        self._station = slice(ends[len(problem.users)], self.count)
        self._bs_planar = problem.base_station.planar
        self._planar, self._mask = problem.planar, problem.mask
        self._padded = len({array.antennas for array in problem.users}) > 1
        self._source = self._mask.flatten().cumsum(0) - 1

    @cached_property
    def spread(self) -> Tensor:
        """Evenly spread points `[A, 2]`, which are always feasible."""
        return torch.cat([spread_points(a) for a in self.arrays]).to(self._mask.device)

    @cached_property
    def fixed(self) -> Tensor:
        """The points `[A, 2]` of half-wavelength lines, which may not be feasible."""
        return torch.cat([fixed_points(a) for a in self.arrays]).to(self._mask.device)

    @cached_property
    def fixed_planar(self) -> Tensor:
        """The points `[A, 2]` of `fixed`, but with half-wavelength grids on planes."""
        return torch.cat([fixed_points(a, planar=True) for a in self.arrays]).to(self._mask.device)

    def fluid(self) -> Iterator[tuple[Region, slice]]:
        """The region and the points of each array that moves."""
        return ((r, part) for r, part in zip(self.regions, self.slices, strict=True) if r)

    @cached_property
    def _runs(self) -> list[ArrayGroup]:
        """The groups of neighbouring users with equal arrays. A base station never joins users."""
        users = len(self._mask)
        groups = groupby(range(len(self.arrays)), lambda i: (self.arrays[i], i < users))
        runs = []
        for first, *rest in (indices for _, indices in groups):
            part = slice(self.slices[first].start, self.slices[first + len(rest)].stop)
            runs.append(ArrayGroup(self.arrays[first], self.regions[first], part, 1 + len(rest)))
        return runs

    def _stacked(self, points: Tensor) -> Iterator[tuple[ArrayGroup, Tensor]]:
        """Yield each group with its points `[..., arrays, N, 2]`."""
        for run in self._runs:
            block = points if len(self._runs) == 1 else points[..., run.part, :]
            yield run, block.view(*block.shape[:-2], run.arrays, run.array.antennas, 2)

    @property
    def start(self) -> Tensor:
        """Points `[A, 2]`: each array's half-wavelength line if it fits, or else evenly spread."""
        return self._start.clone()

    @cached_property
    def _start(self) -> Tensor:
        return self.where_feasible(self.fixed)

    def where_feasible(self, wanted: Tensor) -> Tensor:
        """Points `[A, 2]`: each array's part of `wanted` if it fits, or else evenly spread."""
        points = self.spread.clone()
        for region, part in self.fluid():
            if regions.fits(region, wanted[part], 1e-11):
                points[part] = regions.clip(region, wanted[part])
        return points

    @property
    def extent(self) -> Tensor:
        """`[A, 2]`: how far each antenna can move along each axis."""
        extent = torch.zeros_like(self.spread)
        for region, part in self.fluid():
            extent[part] = extent.new_tensor(region.extent)
        return extent

    def ends(self, points: Tensor) -> tuple[Tensor, Tensor | None]:
        """The users' points `[..., U, N, 2]`, and a fluid base station's `[..., M, 2]`."""
        users = points.index_select(-2, self._source.to(points.device))
        users = users.view(*points.shape[:-2], *self._mask.shape, points.shape[-1])
        users = users * self._mask.to(points.device)[..., None] if self._padded else users
        return users, points[..., self._station, :] if self.fluid_base_station else None

    def split(self, points: Tensor) -> tuple[Tensor, Tensor | None]:
        """`positions` and `bs_positions`, in the shapes of a `Solution`'s.

        Examples:
            >>> problem = ft.Problem(ft.random_paths(), ft.FluidArray(2, size=3), ft.FixedArray(4))
            >>> layout = ft.Layout(problem)
            >>> positions, bs_positions = layout.split(layout.spread)
            >>> positions.tolist(), bs_positions
            ([[0.0, 3.0], [0.0, 3.0]], None)
        """
        users, base_station = self.ends(points)
        if base_station is not None and not self._bs_planar:
            base_station = base_station[..., 0]
        return users if self._planar else users[..., 0], base_station

    def join(self, users: Tensor, base_station: Tensor | None) -> Tensor:
        """Return the points `[..., A, 2]` of both ends together. It is the inverse of `ends`."""
        parts = [users[..., self._mask, :], *([] if base_station is None else [base_station])]
        batch = np.broadcast_shapes(*(part.shape[:-2] for part in parts))
        return torch.cat([part.expand(*batch, -1, -1) for part in parts], -2)

    def fits(self, points: Tensor, tolerance: float = regions.TOLERANCE) -> Tensor:
        """`[..., arrays]`: whether each array's antennas stand where they may.

        Args:
            points: `[..., A, 2]`.
            tolerance: in wavelengths.

        Examples:
            >>> users = [ft.FluidArray(2, size=3), ft.FluidArray(2, size=0.4)]
            >>> layout = ft.Layout(ft.Problem(ft.random_paths(), users, ft.FixedArray(4)))
            >>> layout.fits(layout.fixed).tolist()  # half a wavelength apart
            [True, False]
        """
        verdicts = [
            regions.fits(region, block, tolerance)
            if region
            else ((block - self.spread[part][: block.shape[-2]]).abs() <= tolerance).all(-1).all(-1)
            for (_, region, part, _), block in self._stacked(points)
        ]
        return torch.cat(verdicts, -1)

    def draw(self, shape: tuple[int, ...], generator: torch.Generator) -> Tensor:
        """Random feasible points `[*shape, A, 2]`.

        Examples:
            >>> problem = ft.Problem(ft.random_paths(), ft.FluidArray(3, size=4), ft.FixedArray(4))
            >>> ft.Layout(problem).draw((100,), torch.Generator().manual_seed(0)).shape
            torch.Size([100, 6, 2])
        """
        points = self.spread.expand(*shape, -1, -1).clone()
        for region, part in self.fluid():
            points[..., part, :] = regions.draw(region, self.spread[part], shape, generator)
        return points

    def project(self, points: Tensor, fallback: Tensor | None = None) -> Tensor:
        """Feasible points near `points` `[..., A, 2]`.

        A planar array that cannot be repaired takes its points from `fallback`, which by default
        is evenly spread.

        Examples:
            >>> problem = ft.Problem(ft.random_paths(), ft.FluidArray(1, size=3), ft.FixedArray(4))
            >>> ft.Layout(problem).project(torch.tensor([[5, 0], [1, 2]]).double()).tolist()
            [[3.0, 0.0], [1.0, 0.0]]
        """
        fallbacks = [
            block for _, block in self._stacked(self.spread if fallback is None else fallback)
        ]
        parts = [
            regions.project(run.region, block, block_fallback)
            if run.region
            else self.spread[run.part].view(block.shape[-3:]).expand_as(block)
            for (run, block), block_fallback in zip(self._stacked(points), fallbacks, strict=True)
        ]
        return torch.cat([block.flatten(-3, -2) for block in parts], -2)

    def order(self, points: Tensor) -> Tensor:
        """`[..., A]`: the indices that sort each fluid array by first coordinate, then second."""
        given = np.ascontiguousarray(points.numpy(force=True), np.float64)
        keys = given.view(np.complex128)[..., 0]  # NumPy sorts by real part, then imaginary
        order = np.empty(keys.shape, np.int64)
        for array, region, part, count in self._runs:
            block = keys[..., part].reshape(*keys.shape[:-1], count, array.antennas)
            within = block.argsort(kind="stable") if region else np.indices(block.shape)[-1]
            within += np.arange(part.start, part.stop, array.antennas)[:, None]
            order[..., part] = within.reshape(order[..., part].shape)
        return torch.from_numpy(order).to(points.device)
