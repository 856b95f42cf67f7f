"""A fluid array's compact layouts: half-wavelength arrays, the first ports, and the densest."""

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
    """Points `[N, 2]` of the half-wavelength line that replaces a fluid array as a baseline.

    With `planar` a plane gets a half-wavelength grid. An array with listed places gives its
    `first_ports`, and a fixed array gives its own points.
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
    """The half-wavelength grid that is nearest to square, with its long side along the region's.

    The grid is full if a full one has sides within a factor of two. Otherwise its last row is
    short.
    """
    count, (width, height) = region.antennas, region.extent
    most = math.isqrt(count) if width else 1
    short = next((n for n in range(most, 0, -1) if count % n == 0 and count <= 2 * n * n), most)
    points = uniform_plane(-(-count // short), short, 0.5)[:count]
    return points if width >= height else points.flip(-1)


def first_ports(array: FluidArray) -> Tensor:
    """Points `[N, 2]` in which each antenna takes the first port that keeps the spacing.

    If the ports run out, the antennas are spread evenly instead.
    """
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
