"""Where an antenna may stand. Points are x + jy, measured from the aperture's centre."""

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

BARRED = 1e30
"""Beyond any score or distance, and still finite in float32."""
_ROUNDING = 0.99999
"""A squared gap may fall this short, or float32 would bar an exact fit."""
_CLEARANCE = 1.0001
"""A push aims this far past the gap, so that the place is free after rounding."""


class Aperture(NamedTuple):
    """Where one array's antennas may stand."""

    half_x: float
    half_y: float
    gap: float  # 0 if antennas may coincide during the search
    reach: float  # the longest step off a candidate; 0 with ports
    candidates: int  # the places to try; 0 if the array stands still


@inlined
def _clip(point: Any, aperture: Aperture) -> Any:
    x = maximum(minimum(real(point), aperture.half_x), -aperture.half_x)
    return make_complex(x, maximum(minimum(imag(point), aperture.half_y), -aperture.half_y))


@routine
def is_free(points: Block, point: Any, own: int, count: int, gap: float) -> Any:
    """Whether `point` keeps `gap` from every antenna but `own`."""
    closest = constant(point, BARRED)
    for n in range(count if gap > 0 else 0):
        if n != own:
            closest = minimum(closest, squared(point - points[n]))
    return closest > gap * gap * _ROUNDING - TINY


@routine
def push_clear(points: Block, point: Any, own: int, count: int, aperture: Aperture) -> Any:
    point, gap = _clip(point, aperture), aperture.gap * _CLEARANCE
    for n in range(count if gap > 0 else 0):
        offset = point - points[n]
        near = squared(offset) < gap * gap
        if n != own and any_lane(near):
            point = where(near, points[n] + offset * (gap / sqrt(squared(offset) + TINY)), point)
    return _clip(point, aperture)


@inlined
def towards_peak(behind: Any, here: Any, ahead: Any) -> Any:
    """How many probes ahead the parabola through three scores peaks; at most one and a half."""
    rise = ahead - behind
    return rise / (2 * maximum(2 * here - ahead - behind, abs(rise) / 3) + TINY)
