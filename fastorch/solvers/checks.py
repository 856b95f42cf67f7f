"""The checks on a method's answer.

They are apart from `geometry.regions`, which the methods use, so that one slip cannot pass both;
and in NumPy, whose calls on a single channel take a third of torch's time.
"""

from collections.abc import Iterator
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from fastorch import limits
from fastorch.geometry import regions
from fastorch.geometry.layout import Run
from fastorch.geometry.search_layout import SearchLayout
from fastorch.model.work import Work
from fastorch.solvers.placement import Placement
from fastorch.tensors import SINGLE_ROUNDING


def feasible(problem: Work, placement: Placement) -> Tensor:
    """`[B]`: whether positions keep their constraints and covariances their power."""
    layout, points = problem.layout, placement.points.numpy(force=True)
    points = points[:, : layout.count]
    # Positions that came through float32 are allowed its rounding.
    single = (points.astype(np.float32) == points).all()
    tolerance = SINGLE_ROUNDING * max(1.0, layout.reach) if single else regions.TOLERANCE
    verdict = np.ones(len(points), bool)
    for run, rows, own in _runs(layout, points):
        if (region := run.region) is None:
            astray = abs(own - layout.spread[run.part].numpy(force=True).reshape(own.shape[1:]))
        else:
            own = own - region.origin if region.displaced else own
            astray = np.maximum(-own, own - region.extent)
            if region.places:
                astray = abs(own - region.places.points[region.places.nearest(own)])
            elif region.ports:
                astray = np.maximum(astray, abs(own - (own / region.pitch).round() * region.pitch))
            # The margin in the least gap is for rounding, so a caller's own layout may use it up.
            verdict[rows] &= _closest(own) >= max(region.gap - tolerance - 1e-9, region.gap / 2)
        verdict[rows] &= astray.max((1, 2, 3)) <= tolerance
    allowed = torch.from_numpy(verdict).to(placement.points.device)
    if placement.covariance is not None:
        trace = placement.covariance.diagonal(dim1=-2, dim2=-1).real.sum(-1)
        allowed &= (trace <= problem.power * (1 + 1e-6)).all(-1)
    return allowed


def crowding(layout: SearchLayout, points: Tensor, limit: float) -> tuple[float, bool] | None:
    """If uncoupled antennas that move stand closer than `limit`: one such distance, and whether
    they are the base station's.
    """
    for run, _, own in _runs(layout, points.numpy(force=True)):
        free = run.region and run.region.gap < limit and not run.array.coupling
        if free and (closest := float(_closest(own).min())) < limit:
            return closest, run.part.start >= layout.station.start
    return None


def _runs(layout: SearchLayout, points: np.ndarray) -> Iterator[tuple[Run, slice, np.ndarray]]:
    """Some rows of each run, `[rows, arrays, N, 2]`: so few that their pairs fit in memory."""
    for run in layout.runs:
        step = limits.chunk_size(16 * run.arrays * run.array.antennas**2)
        for first in range(0, len(points), step):
            rows = slice(first, first + step)
            yield run, rows, points[rows, run.part].reshape(-1, run.arrays, run.array.antennas, 2)


def _closest(points: np.ndarray) -> np.ndarray:
    """`[rows]`: the least distance within any of the arrays."""
    places = np.ascontiguousarray(points, np.float64).view(np.complex128)[..., 0]
    one, other = _pairs(places.shape[-1])
    return abs(places.take(one, -1) - places.take(other, -1)).min((1, 2), initial=np.inf)


@lru_cache(16)
def _pairs(count: int) -> tuple[np.ndarray, ...]:
    return np.triu_indices(count, 1)
