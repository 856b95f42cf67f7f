"""All of a problem's antennas as one list of points, so that solvers need not know the geometry."""

from collections.abc import Iterator
from functools import cached_property
from itertools import accumulate, pairwise

import numpy as np
import torch
from torch import Tensor

from fastorch.geometry import regions
from fastorch.geometry.arrays import FluidArray, Region, fixed_points, spread_points
from fastorch.geometry.ends import Ends


class Layout:
    """Points `[..., A, 2]`: each user's antennas in turn, then a fluid base station's."""

    def __init__(self, problem: Ends) -> None:
        self.fluid_base_station = isinstance(problem.base_station, FluidArray)
        self.arrays = (*problem.users, *[problem.base_station] * self.fluid_base_station)
        self.regions = [Region.of(a) if isinstance(a, FluidArray) else None for a in self.arrays]
        ends = list(accumulate((array.antennas for array in self.arrays), initial=0))
        self.slices = [slice(*pair) for pair in pairwise(ends)]
        self.count = ends[-1]
        self._planar, self._mask = problem.planar, problem.mask
        self._source = (self._mask.flatten().cumsum(0) - 1).reshape(self._mask.shape)

    @cached_property
    def spread(self) -> Tensor:
        """`[A, 2]`: evenly spread, and always feasible."""
        return torch.cat([spread_points(a) for a in self.arrays]).to(self._mask.device)

    @cached_property
    def fixed(self) -> Tensor:
        """`[A, 2]`: half-wave lines, which may not be feasible."""
        return torch.cat([fixed_points(a) for a in self.arrays]).to(self._mask.device)

    @cached_property
    def fixed_planar(self) -> Tensor:
        """`[A, 2]`: as `fixed`, but with half-wave grids on planes."""
        return torch.cat([fixed_points(a, planar=True) for a in self.arrays]).to(self._mask.device)

    def fluid(self) -> Iterator[tuple[Region, slice]]:
        """The region and the points of each array that moves."""
        return ((r, part) for r, part in zip(self.regions, self.slices, strict=True) if r)

    @property
    def start(self) -> Tensor:
        """`[A, 2]`: each array's half-wave line where that fits, or else evenly spread."""
        return self.where_feasible(self.fixed)

    def where_feasible(self, wanted: Tensor) -> Tensor:
        """`[A, 2]`: each array's part of `wanted` where that fits, or else evenly spread."""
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
        users = points[..., self._source, :] * self._mask[..., None]
        return users, points[..., self.slices[-1], :] if self.fluid_base_station else None

    def split(self, points: Tensor) -> tuple[Tensor, Tensor | None]:
        """`positions` and `bs_positions`, in the shapes that callers see."""
        users, base_station = self.ends(points)
        if base_station is not None and not self.arrays[-1].planar:
            base_station = base_station[..., 0]
        return users if self._planar else users[..., 0], base_station

    def join(self, users: Tensor, base_station: Tensor | None) -> Tensor:
        """The reverse of `ends`."""
        parts = [users[..., self._mask, :], *([] if base_station is None else [base_station])]
        batch = np.broadcast_shapes(*(part.shape[:-2] for part in parts))
        return torch.cat([part.expand(*batch, -1, -1) for part in parts], -2)

    def fits(self, points: Tensor, tolerance: float = regions.TOLERANCE) -> Tensor:
        """`[..., arrays]`: whether each array's antennas stand where they may."""
        verdicts = [
            regions.fits(region, points[..., part, :], tolerance)
            if region
            else ((points[..., part, :] - self.spread[part]).abs() <= tolerance).all(-1).all(-1)
            for region, part in zip(self.regions, self.slices, strict=True)
        ]
        return torch.stack(verdicts, -1)

    def draw(self, shape: tuple[int, ...], generator: torch.Generator) -> Tensor:
        """Random feasible points `[*shape, A, 2]`."""
        points = self.spread.expand(*shape, -1, -1).clone()
        for region, part in self.fluid():
            points[..., part, :] = regions.draw(region, self.spread[part], shape, generator)
        return points

    def project(self, points: Tensor, fallback: Tensor | None = None) -> Tensor:
        """Feasible points near `points`. A plane that cannot be mended takes `fallback`'s."""
        fallback = self.spread if fallback is None else fallback
        result = self.spread.expand_as(points).clone()
        for region, part in self.fluid():
            result[..., part, :] = regions.project(
                region, points[..., part, :], fallback[..., part, :]
            )
        return result

    def order(self, points: Tensor) -> Tensor:
        """`[..., A]`: the indices that sort each fluid array by first coordinate, then second."""
        order = torch.arange(self.count, device=points.device).expand(points.shape[:-1]).clone()
        for _, part in self.fluid():
            inner = points[..., part, 1].argsort(dim=-1, stable=True)
            outer = points[..., part, 0].gather(-1, inner).argsort(dim=-1, stable=True)
            order[..., part] = inner.gather(-1, outer) + part.start
        return order
