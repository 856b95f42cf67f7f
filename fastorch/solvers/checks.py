"""The checks on a method's answer.

They share no code with `geometry.regions`, which the methods use, so that one bug cannot pass both.
They are in NumPy, whose calls on a single channel take a third of torch's time.
"""

from collections.abc import Iterator
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from fastorch import limits
from fastorch.geometry import regions
from fastorch.geometry.layout import ArrayGroup
from fastorch.geometry.search_layout import SearchLayout
from fastorch.model.work import Work
from fastorch.solvers.placement import Placement
from fastorch.tensors import SINGLE_ROUNDING


def feasible(problem: Work, placement: Placement) -> Tensor:
    """Whether positions keep their constraints and covariances their power budgets, `[B]`."""
    layout, points = problem.layout, placement.points.numpy(force=True)
    points = points[:, : layout.count]
    # Positions that came through float32 are allowed its rounding.
    single = (points.astype(np.float32) == points).all()
    tolerance = SINGLE_ROUNDING * max(1.0, layout.reach) if single else regions.TOLERANCE
    verdict = np.ones(len(points), bool)
    for run, rows, positions in _runs(layout, points):
        if (region := run.region) is None:
            violation = abs(
                positions - layout.spread[run.part].numpy(force=True).reshape(positions.shape[1:])
            )
        else:
            positions = positions - region.origin if region.displaced else positions
            violation = np.maximum(-positions, positions - region.extent)
            if region.places:
                violation = abs(positions - region.places.points[region.places.nearest(positions)])
            elif region.ports:
                violation = np.maximum(
                    violation, abs(positions - (positions / region.pitch).round() * region.pitch)
                )
            # The least gap includes a margin for rounding, which the user's layout may use up.
            verdict[rows] &= _closest(positions) >= max(
                region.gap - tolerance - 1e-9, region.gap / 2
            )
        verdict[rows] &= violation.max((1, 2, 3)) <= tolerance
    allowed = torch.from_numpy(verdict).to(placement.points.device)
    if placement.covariance is not None:
        trace = placement.covariance.diagonal(dim1=-2, dim2=-1).real.sum(-1)
        allowed &= (trace <= problem.power * (1 + 1e-6)).all(-1)
    return allowed


def crowding(layout: SearchLayout, points: Tensor, limit: float) -> tuple[float, bool] | None:
    """Find uncoupled fluid antennas that are closer than `limit` wavelengths, or return None.

    The result is one such distance, and whether the antennas are the base station's.
    """
    for run, _, positions in _runs(layout, points.numpy(force=True)):
        free = run.region and run.region.gap < limit and not run.array.coupling
        if free and (closest := float(_closest(positions).min())) < limit:
            return closest, run.part.start >= layout.station.start
    return None


def _runs(
    layout: SearchLayout, points: np.ndarray
) -> Iterator[tuple[ArrayGroup, slice, np.ndarray]]:
    """Yield each run's positions `[rows, arrays, N, 2]`, in chunks whose pairs fit in memory."""
    for run in layout.runs:
        step = limits.chunk_size(16 * run.arrays * run.array.antennas**2)
        for first in range(0, len(points), step):
            rows = slice(first, first + step)
            yield run, rows, points[rows, run.part].reshape(-1, run.arrays, run.array.antennas, 2)


def _closest(points: np.ndarray) -> np.ndarray:
    """The least distance `[rows]` between two antennas of the same array."""
    places = np.ascontiguousarray(points, np.float64).view(np.complex128)[..., 0]
    one, other = _pairs(places.shape[-1])
    return abs(places.take(one, -1) - places.take(other, -1)).min((1, 2), initial=np.inf)


@lru_cache(16)
def _pairs(count: int) -> tuple[np.ndarray, ...]:
    return np.triu_indices(count, 1)
