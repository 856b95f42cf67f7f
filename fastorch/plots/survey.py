"""The objective over one array's aperture, as each antenna moves and all others stay."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from fastorch.geometry.arrays import Region, port_points
from fastorch.geometry.regions import TOLERANCE
from fastorch.model.scoring.scorer import Scorer
from fastorch.objectives.constraints import MET
from fastorch.tensors import generator_for, uniform

_MOST_ANTENNAS = 8
"""The most antennas that are moved. More curves in one panel could not be told apart."""
_LINE, _PLANE = (201, 30, 2001), (31, 12, 121)
"""Grid points along an axis: the fewest, how many each wavelength adds, and the most. A plane's
cost is the square of that, so it gets fewer."""
_LONG_LINE, _LARGE_PLANE = (200, 200, 40), (40, 60, 6)
"""The longest aperture, in wavelengths, that a grid resolves; and beyond it, the cells along an
axis and the random places in each. A coarse grid would alias, and show a beat that is not there."""
_INNER_TOLERANCE = 1e-7
"""The inner solver's tolerance, which is far below what a figure shows."""


class Survey(NamedTuple):
    """The objective's values over one array's aperture, which one panel shows."""

    axis: int | None
    """The axis along which a line runs; None for a plane."""
    places: NDArray[Any]
    """The places in wavelengths: `[G, 2]` on a line, and `[X, Y, 2]` on a plane."""
    values: NDArray[Any]
    """The values `[antenna, G]` on a line, and the best antenna's `[X, Y]` on a plane. They are NaN
    where the minimum spacing rules a place out."""
    chosen: NDArray[Any]
    """The solution's positions, `[N, 2]`."""
    ports: NDArray[Any] | None
    """The number of each place, if only ports are shown. A plane's are then `[G]`, as a line's."""
    unmet: NDArray[np.bool_]
    """Whether each value breaks a constraint. Where there is a choice, a feasible one is shown."""
    worst: NDArray[Any] | None
    """If each place stands for a cell of many, the worst value in it; `values` has the best."""


def survey(scorer: Scorer, points: Tensor, array: int) -> Survey:
    """Move each antenna of one array in a sample's layout `[A, 2]`, with any variables bound."""
    region, part, sign = scorer.layout.regions[array], scorer.layout.slices[array], scorer.goal.sign
    assert region
    axis, ports = None if all(region.extent) else int(region.extent[1] > 0), None
    if region.places or scorer.problem.offers.ports_only:
        places = port_points(region)
        ports = np.lexsort(places.numpy(force=True).T[::-1])
        places = places[ports]
        tried, shape = places[None], places.shape[:1]
    else:
        places, tried = _cells(region)
        shape = places.shape[:2] if axis is None else torch.Size([places[..., 0].numel()])
    tried, positions = tried.to(points), points[part]
    antennas = range(part.start, part.start + min(region.antennas, _MOST_ANTENNAS))
    moved = [
        _scores_when_moved(scorer, points, part, n, tried.view(-1, 2), region.gap) for n in antennas
    ]
    # A line has a curve for each antenna, but a plane takes the best over its antennas too.
    lead = (-1,) if axis is None else (len(antennas), -1)
    scores, met = (
        torch.stack(each).view(*lead, *shape).numpy(force=True) for each in zip(*moved, strict=True)
    )
    over = len(lead) - 1
    best, allowed = (np.fmax.reduce(s, over) for s in (scores, np.where(met, scores, np.nan)))
    unmet = np.isnan(allowed) & ~np.isnan(best)
    worst = sign * np.fmin.reduce(scores, over) if len(tried) > 1 else None
    grid, chosen = places.reshape(*shape, 2).numpy(force=True), positions.numpy(force=True)
    return Survey(axis, grid, sign * np.where(unmet, best, allowed), chosen, ports, unmet, worst)


def _scores_when_moved(
    scorer: Scorer, points: Tensor, part: slice, antenna: int, places: Tensor, gap: float
) -> tuple[Tensor, Tensor]:
    """The scores with the antenna at each place, and whether the constraints are met there."""
    others = torch.cat([points[part.start : antenna], points[antenna + 1 : part.stop]])
    free = ((places[:, None] - others).norm(dim=-1) >= gap - TOLERANCE).all(-1)
    trials = points.repeat(int(free.sum()), 1, 1)
    trials[:, antenna] = places[free]
    samples = torch.zeros_like(trials[:, 0, 0], dtype=torch.int64)
    measured = scorer.measured(trials, samples, None, _INNER_TOLERANCE)
    # The merit is below the score exactly where a constraint is not met.
    met = free.masked_scatter(free, ~(scorer.merit(measured, samples, MET) < measured.score))
    scores = measured.score.nan_to_num(math.nan, math.nan, math.nan)
    return torch.full_like(places[:, 0], math.nan).masked_scatter(free, scores), met


def _cells(region: Region) -> tuple[Tensor, Tensor]:
    """The places that are shown, `[X, Y, 2]`, and the K that are tried for each, `[K, X, Y, 2]`."""
    plane = region.axis is None
    fewest, density, most = _PLANE if plane else _LINE
    longest, cells, tries = _LARGE_PLANE if plane else _LONG_LINE
    if max(region.extent) <= longest:
        x, y = (min(most, fewest + int(density * length)) for length in region.extent)
        x, y = (x, y) if plane else (1, y) if region.axis else (x, 1)
        places = region.grid((x, y)).view(x, y, 2)
        return places, places[None]
    x, y = (cells if length else 1 for length in region.extent)
    cell = torch.tensor([region.extent[0] / x, region.extent[1] / y], dtype=torch.float64)
    corners = region.grid((x + 1, y + 1)).view(x + 1, y + 1, 2)[:-1, :-1]
    return corners + cell / 2, corners + cell * uniform((tries, x, y, 2), generator_for(0))
