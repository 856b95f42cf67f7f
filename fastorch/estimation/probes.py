"""Chooses where to measure pilots, and finds the directions that a set of probes confuses."""

import dataclasses
import math
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from fastorch import limits
from fastorch.errors import check_integer, warn
from fastorch.geometry import regions
from fastorch.geometry.arrays import FluidArray, Region

PROBES, MOST_PROBES = 8, 1024
"""The default and the largest number of probes."""
_AMBIGUOUS = 0.99
"""The correlation above which two directions take over 20 dB of SNR on one path to tell apart."""
_MAX_SHIFT = 1.9
"""The largest shift in cosine that counts. Larger ones join only the two endfire directions, which
probes half a wavelength apart confuse too."""
_MAX_WIDTH = 3.0
"""The width (see `widths`) beyond which one beam covers all directions."""
_SIDELOBES = 16
"""The number of sidelobes that are kept, highest first."""
_EXPONENT, _MAIN_LOBE = 8, 0.6
"""The exponent and the main lobe's extent in the cost of a set of probes. The default probes
minimise the sum of their correlations to this power, so that the highest count most. The main lobe,
which is left out, holds the shifts within this many cycles over the aperture."""
_CANDIDATES, _SEARCH_RADII = 256, (1, 0.3, 0.1, 0.05, 0.03, 0.01, 0.005)
"""The number of sets tried in each round, and each round's radius as a share of the aperture."""


def widths(points: NDArray[Any]) -> NDArray[Any]:
    """Return, per axis, the change in cosine that shifts phases at `points` `[n, 2]` by 1 rad RMS.

    It is 0 along an axis on which the points do not differ, so that nothing is seen along it.
    """
    spread = 2 * math.pi * points.std(0)
    return np.divide(1, spread, out=np.zeros(2), where=spread > 1e-9)


def _shifts(steps: NDArray[Any], reach: NDArray[Any]) -> NDArray[Any]:
    """Return a grid `[nx, ny, 2]` of shifts about 0. An axis whose step is 0 has one value."""
    counts = [math.ceil(r / step) if step else 0 for step, r in zip(steps, reach, strict=True)]
    limits.check_bytes("the directions", 256 * math.prod(counts), "use a smaller aperture")
    axes = [np.arange(-n, n + 1) * step for n, step in zip(counts, steps, strict=True)]
    return np.stack(np.meshgrid(*axes, indexing="ij"), -1)


def _correlation(points: NDArray[Any], shifts: NDArray[Any]) -> NDArray[Any]:
    """Return the correlation between the pilots of two directions `shifts` `[..., 2]` apart."""
    total: Any = sum(np.exp(2j * math.pi * (shifts @ point)) for point in points)
    return abs(total) / len(points)


def sidelobes(points: NDArray[Any]) -> tuple[NDArray[Any], NDArray[Any]]:
    """Return the shifts `[n, 2]` in direction that probes confuse most, and their correlations."""
    from scipy.ndimage import maximum_filter  # here, so that commands start without SciPy

    step = np.minimum(widths(points), 1) / 3
    shifts = _shifts(step, np.array([2, 2]))
    heights, length = _correlation(points, shifts), np.linalg.norm(shifts, axis=-1)
    is_maximum = (heights >= maximum_filter(heights, 3)) & (length > 0) & (length < _MAX_SHIFT)
    highest = shifts[is_maximum][np.argsort(-heights[is_maximum], kind="stable")[:_SIDELOBES]]
    near = highest[:, None] + _shifts(step / 8, step).reshape(-1, 2)
    heights = _correlation(points, near)
    return near[np.arange(len(near)), heights.argmax(1)], heights.max(1)


def warn_if_ambiguous(points: NDArray[Any], needed: tuple[bool, bool] = (False, False)) -> None:
    """Warn if the probes at `points` `[T, 2]` cannot tell directions apart.

    `needed` marks the axes along which directions must be resolved. By default either will do.
    """
    seen = (widths(points) > 0) & (widths(points) < _MAX_WIDTH)
    shifts, heights = sidelobes(points)
    if not seen.any() or (np.array(needed) & ~seen).any():
        cause = "they hardly differ along an axis"
    elif heights.max(initial=0) > _AMBIGUOUS:
        apart = np.linalg.norm(shifts[heights > _AMBIGUOUS], axis=-1).min()
        cause = f"paths whose departure cosines lie {apart:.2f} apart give the same pilots"
    else:
        return
    warn(
        f"the probes cannot tell directions apart: {cause}, so the channel away from the probes is "
        "a guess; spread them unevenly over the aperture, as default_probes does"
    )


def default_probes(array: FluidArray, count: int = PROBES) -> Tensor:
    """Places to measure pilots at.

    They reach the aperture's edges, stand on its ports if it has any, and are uneven, so that no
    two directions give nearly the same pilots.

    Args:
        array: the users'.
        count: how many, up to 1,024.

    Returns:
        `[count]` on a line, or `[count, 2]` on a plane, in wavelengths.

    Raises:
        ValueError: if the array is not fluid.

    Examples:
        >>> probes = ft.default_probes(ft.FluidArray(2, size=3), count=6)
        >>> len(probes), probes[0].item(), probes[-1].item()
        (6, 0.0, 3.0)
    """
    if not isinstance(array, FluidArray):
        raise ValueError(f"default probes need a FluidArray, not {array!r}; give the probes")
    # Only the aperture and the ports matter, so arrays that differ otherwise share a cache entry.
    region = dataclasses.replace(Region.of(array), antennas=1, gap=0.0)
    points = _best_probes(region, check_integer("probes", count, 1, MOST_PROBES))
    return torch.tensor(points if array.planar else points[:, 0])


def varied_probes(array: FluidArray, count: int, stream: np.random.Generator) -> Tensor:
    """Draw probes for training: the default, or random ones edge to edge, anywhere or on a part."""
    default = default_probes(array, count)
    kind, places = (
        stream.choice(["default", "default", "edges", "edges", "anywhere", "part"]),
        stream.random(count),
    )
    if kind == "default" or count < 2 or array.planar or array.places:
        return default
    if kind != "anywhere":
        places = (places - places.min()) / np.ptp(places)
    if kind == "part":
        span = stream.uniform(0.3, 1)
        places = places * span + stream.choice([0, stream.random()]) * (1 - span)
    return torch.from_numpy(places * array.size)


@lru_cache(256)
def _best_probes(region: Region, count: int) -> NDArray[Any]:
    """Return the probes `[count, 2]` with the lowest sidelobes that a narrowing search finds."""
    stream, extent = np.random.default_rng(count), np.array(region.extent)
    shifts = _shifts(np.divide(0.25, extent, out=np.zeros(2), where=extent > 0), np.array([2, 2]))
    outside_main_lobe = np.linalg.norm(shifts * extent, axis=-1) > _MAIN_LOBE
    shifts = shifts[
        outside_main_lobe & (shifts[..., 0] >= 0) & (np.linalg.norm(shifts, axis=-1) < _MAX_SHIFT)
    ]
    tries = max(2, min(_CANDIDATES, limits.chunk_size(16 * len(shifts) * count)))
    best = np.zeros((count, 2))
    for round_index, radius in enumerate(_SEARCH_RADII):
        sets = best + radius * stream.uniform(-1, 1, (tries, count, 2))
        sets[: bool(round_index)] = best
        if count > 1:
            sets = (sets - sets.min(1, keepdims=True)) / np.ptp(sets, axis=1, keepdims=True)
        places = sets.clip(0, 1) * extent + region.origin
        if region.ports:
            places = regions.snap(region, torch.from_numpy(places)).numpy()
        sums = sum(np.exp(2j * math.pi * (points @ shifts.T)) for points in places.swapaxes(0, 1))
        choice = (abs(sums) ** _EXPONENT).sum(-1).argmin()
        best, points = sets[choice], places[choice]
    return points[np.lexsort(points.T[::-1])]
