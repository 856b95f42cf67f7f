"""Keeping antennas apart by a distance that the user's precision can represent."""

import dataclasses

import torch

from fastorch.geometry.arrays import Array, Assembly, FluidArray, Region, parts_of
from fastorch.model.work import Work


def resolvable(problem: Work, dtype: torch.dtype) -> Work:
    """Return the problem with each `min_spacing` raised to what `dtype` resolves on its array."""
    if dtype == torch.float64:
        return problem

    def widened(array: Array) -> Array:
        if not isinstance(array, FluidArray) or (region := Region.of(array)).ports:
            return array
        farthest = max(region.extent) + max(map(abs, region.origin))
        smallest_gap = 1e-6 + 4 * torch.finfo(dtype).eps * farthest
        return dataclasses.replace(array, min_spacing=max(array.min_spacing, smallest_gap))

    parts = [*map(widened, parts_of(problem.base_station))]
    station = Assembly(parts) if parts[1:] else parts[0]
    return problem.with_arrays([*map(widened, problem.users)], station)
