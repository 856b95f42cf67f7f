"""The objective over one array's aperture, as each antenna moves and all others stay."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from fastorch.geometry import packing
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


def survey(scorer: Scorer, points: Tensor, array: int) -> Survey:
    """For one sample's layout `[A, 2]`."""
    region, part, sign = scorer.layout.regions[array], scorer.layout.slices[array], scorer.goal.sign
    assert region
    if region.axis is None:
        x, y = (_places(length, *_PLANE) for length in region.extent)
    else:
        count = _places(max(region.extent), *_LINE)
        x, y = (1, count) if region.axis else (count, 1)
    places = torch.from_numpy(packing.grid(region.extent, (x, y))).to(points)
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
    if region.axis is None:
        grid, found = grid.reshape(x, y, 2), np.fmax.reduce(found).reshape(x, y)
    return Survey(region.axis, grid, sign * found, chosen)


def _places(length: float, fewest: int, density: int, most: int) -> int:
    return min(most, fewest + int(density * length))
