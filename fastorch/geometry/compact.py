"""A fluid array's compact layouts: the half-wave array, the first ports, and the closest of all."""

import math

import torch
from torch import Tensor

from fastorch.geometry import packing
from fastorch.geometry.arrays import (
    Array,
    FluidArray,
    Region,
    coupling_of,
    port_points,
    uniform_line,
    uniform_plane,
)
from fastorch.geometry.coupling import check_regular, coupling_matrix


def fixed_points(array: Array, planar: bool = False) -> Tensor:
    """`[N, 2]`: the half-wave line that stands in for a fluid array, or a fixed array's own.

    With `planar` a plane gets a grid. Listed places have neither, and give their `first_ports`.
    """
    if not isinstance(array, FluidArray):
        return array._points()
    if array.places:
        return first_ports(array)
    region = Region.of(array)
    grid = planar and region.extent[1]
    points = _half_wave_grid(region) if grid else uniform_line(array.antennas, 0.5)
    return points + points.new_tensor(region.origin)


def _half_wave_grid(region: Region) -> Tensor:
    """The squarest, long side along the region's own: a full one if any has sides within a factor
    of two, and otherwise one whose last row is short.
    """
    count, (width, height) = region.antennas, region.extent
    most = math.isqrt(count) if width else 1
    short = next((n for n in range(most, 0, -1) if count % n == 0 and count <= 2 * n * n), most)
    points = uniform_plane(-(-count // short), short, 0.5)[:count]
    return points if width >= height else points.flip(-1)


def first_ports(array: FluidArray) -> Tensor:
    """`[N, 2]`: each the first port that keeps the spacing; evenly spread if those run out."""
    region = Region.of(array)
    points = packing.first_fit(array.antennas, port_points(region).numpy(), region.gap)
    return array._points() if points is None else torch.from_numpy(points)


def check_searchable(array: Array) -> None:
    """Refuse a fluid array whose coupling matrix is singular where its antennas stand closest."""
    coupling = coupling_of(array)
    if coupling and isinstance(array, FluidArray):
        region = Region.of(array)
        steps = region.places.apart if region.places else region.pitch if region.ports else [0]
        gap = max(region.gap, min(steps))
        layouts = [uniform_line(array.antennas, gap)]
        if all(region.extent):
            layouts.append(_half_wave_grid(region) * 2 * gap)
        least = torch.linalg.eigvalsh(coupling_matrix(coupling, torch.stack(layouts)))[:, 0]
        check_regular(coupling, least, f"at min_spacing={array.min_spacing:g}")
