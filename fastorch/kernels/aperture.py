"""The aperture and spacing constraints. Points are x + jy, from the aperture's centre."""

from typing import Any, NamedTuple

from fastorch.kernels.algebra import TINY, squared
from fastorch.kernels.blocks import Block
from fastorch.kernels.lanes import (
    any_lane,
    constant,
    imag,
    make_complex,
    maximum,
    minimum,
    real,
    sqrt,
    where,
)
from fastorch.kernels.runtime import inlined, routine

HUGE = 1e30
"""A value larger than any score or distance, yet finite in float32. −HUGE marks infeasibility."""
_GAP_TOLERANCE = 0.99999
"""The factor by which a squared distance may fall short, so that float32 accepts an exact fit."""
_CLEARANCE = 1.0001
"""The factor on the spacing that a push aims for, so that the point is feasible after rounding."""


class Aperture(NamedTuple):
    """The region and spacing of one array's antennas, in wavelengths."""

    half_x: float
    half_y: float
    gap: float  # the minimum spacing; 0 if antennas may coincide during the search
    reach: float  # the longest step away from a candidate; 0 with ports
    candidates: int  # the number of candidate positions; 0 if the array is fixed


@inlined
def _clip(point: Any, aperture: Aperture) -> Any:
    x = maximum(minimum(real(point), aperture.half_x), -aperture.half_x)
    return make_complex(x, maximum(minimum(imag(point), aperture.half_y), -aperture.half_y))


@routine
def is_free(points: Block, point: Any, antenna: int, count: int, gap: float) -> Any:
    """Return the mask of lanes where `point` keeps `gap` from every antenna except `antenna`."""
    closest = constant(point, HUGE)
    for n in range(count if gap > 0 else 0):
        if n != antenna:
            closest = minimum(closest, squared(point - points[n]))
    return closest > gap * gap * _GAP_TOLERANCE - TINY


@routine
def push_clear(points: Block, point: Any, antenna: int, count: int, aperture: Aperture) -> Any:
    """Return `point` pushed out of the other antennas' exclusion discs and into the aperture.

    There is one pass over the antennas, so the result must still be checked with `is_free`.
    """
    point, gap = _clip(point, aperture), aperture.gap * _CLEARANCE
    for n in range(count if gap > 0 else 0):
        offset = point - points[n]
        near = squared(offset) < gap * gap
        if n != antenna and any_lane(near):
            point = where(near, points[n] + offset * (gap / sqrt(squared(offset) + TINY)), point)
    return _clip(point, aperture)


@inlined
def parabolic_offset(behind: Any, here: Any, ahead: Any) -> Any:
    """Return the offset of the maximum of the parabola through three equally spaced scores.

    The offset is in units of that spacing, and is at most 1.5 in either direction.
    """
    difference = ahead - behind
    return difference / (2 * maximum(2 * here - ahead - behind, abs(difference) / 3) + TINY)
