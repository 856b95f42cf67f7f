"""The objective over one array's aperture, as each antenna moves and all others stay."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from fastorch.geometry.arrays import Region, port_points
from fastorch.geometry.regions import TOLERANCE
from fastorch.model.scorer import Scorer

_MOST_ANTENNAS = 8
"""More curves in one panel could not be told apart."""
_LINE, _PLANE = (201, 30, 2001), (31, 12, 121)
"""Places along an axis: the fewest, how many each wavelength adds, and the most. A plane's cost is
the square of that, so it gets fewer."""
_ROUGH = 1e-7
"""The inner solver's tolerance: far below what a figure shows."""


class Survey(NamedTuple):
    axis: int | None
    """Along which a line runs; None for a plane."""
    places: NDArray[Any]
    """`[G, 2]` on a line, and `[X, Y, 2]` on a plane."""
    values: NDArray[Any]
    """`[antenna, G]` on a line, and the best antenna's `[X, Y]` on a plane; NaN where barred."""
    chosen: NDArray[Any]
    """`[N, 2]`."""
    ports: NDArray[Any] | None = None
    """The number of each place, if only ports are shown. A plane's are then `[G]`, as a line's."""


def survey(scorer: Scorer, points: Tensor, array: int) -> Survey:
    """For one sample's layout `[A, 2]`."""
    region, part, sign = scorer.layout.regions[array], scorer.layout.slices[array], scorer.goal.sign
    assert region
    axis, ports = None if all(region.extent) else int(region.extent[1] > 0), None
    if region.places or scorer.problem.has_table:
        places = port_points(region)
        ports = np.lexsort(places.numpy().T[::-1])
        places = places[ports].to(points)
    else:
        x, y = _counts(region)
        places = region.grid((x, y)).to(points)
    curves, own = [], points[part]
    for n in range(min(region.antennas, _MOST_ANTENNAS)):
        others = torch.cat([own[:n], own[n + 1 :]])
        free = ((places[:, None] - others).norm(dim=-1) >= region.gap - TOLERANCE).all(-1)
        trials = points.repeat(int(free.sum()), 1, 1)
        trials[:, part.start + n] = places[free]
        scores = scorer.scores(trials, torch.zeros_like(trials[:, 0, 0], dtype=torch.int64), _ROUGH)
        scores = scores.nan_to_num(math.nan, math.nan, math.nan)
        curves.append(torch.full_like(places[:, 0], math.nan).masked_scatter(free, scores))
    grid, found, chosen = (t.numpy(force=True) for t in (places, torch.stack(curves), own))
    found = np.fmax.reduce(found) if axis is None else found
    if axis is None and ports is None:
        grid, found = grid.reshape(x, y, 2), found.reshape(x, y)
    return Survey(axis, grid, sign * found, chosen, ports)


def _counts(region: Region) -> tuple[int, int]:
    """The places along each axis."""
    fewest, density, most = _PLANE if region.axis is None else _LINE
    x, y = (min(most, fewest + int(density * length)) for length in region.extent)
    return (x, y) if region.axis is None else (1, y) if region.axis else (x, 1)
