"""What the kernels for capacity do otherwise where antennas are coupled.

Capacity sees an array only through E^H C^-1 E. So with C = F F^T, `steering` holds F^-1 E, and
water-filling goes on as it is. Its weights are then in that basis, and not in that of C^(-1/2).
"""

import math
from typing import Any

from fastorch.kernels.algebra import TINY, copy_rows, dot, phasor, squared, zero
from fastorch.kernels.aperture import BARRED, Aperture, is_free, push_clear, towards_peak
from fastorch.kernels.blocks import Block
from fastorch.kernels.capacity import derivatives, improve, uplink
from fastorch.kernels.capacity.exchange import add_antenna, quadratic
from fastorch.kernels.capacity.memory import Memory
from fastorch.kernels.capacity.uplink import Coupled, Uplink, antennas_of, paths_of
from fastorch.kernels.lanes import (
    LANE_BITS,
    LAST_LANE,
    conj,
    constant,
    fma,
    imag,
    make_complex,
    maximum,
    real,
    sqrt,
    where,
)
from fastorch.kernels.runtime import inlined, instead_of, routine

_LEAST_PIVOT = 1e-12
"""Of lossless antennas. A layout that comes this near to singular is refused before the search."""
_TOUCHING = 1e-12
"""A squared distance below which the slope of sinc is nothing, but its formula cancels."""
_PROBE = 1 / 3
"""Of the grid's step: about how far a candidate is from its peak."""


@inlined
def _overlap(offset: Any, exact: bool) -> tuple[Any, Any]:
    """sinc(2d) and cos(2πd), for antennas `offset` apart."""
    distance = sqrt(squared(offset) + TINY)
    wave = phasor(distance, exact)
    return imag(wave) / (2 * math.pi * distance), real(wave)


@routine
def _append(link: Uplink, array: int, n: int, point: Any) -> None:
    """Row n of F and of F^-1 E, for an antenna at `point` beside the n before it.

    F's diagonal is stored as its inverse.
    """
    factor, steering = link.coupling.factor[array], link.steering[array]
    efficiency, points = link.coupling.efficiency[array], link.points[array]
    others, pivot = n if link.coupling.efficiency[array, 0] > 0 else 0, constant(point, 1)
    for m in range(others):
        entry = efficiency * _overlap(point - points[m], link.exact)[0]
        for k in range(m):
            entry = fma(-factor[m, k], factor[n, k], entry)
        factor[n, m] = entry = entry * factor[m, m]
        pivot = fma(-entry, entry, pivot)
    factor[n, n] = scale = 1 / sqrt(maximum(pivot, maximum(1 - efficiency, _LEAST_PIVOT)))
    for i in range(paths_of(link, array)):
        own = phasor(dot(point, link.directions[array, i]), link.exact)
        for m in range(others):
            own = fma(-factor[n, m], steering[m, i], own)
        steering[n, i] = own * scale


@instead_of(uplink.update_steering, Coupled)
def _update_steering(link: Uplink, array: int) -> None:
    for n in range(antennas_of(link, array)):
        _append(link, array, n, link.points[array, n])


@routine
def _gain(link: Uplink, array: int, form: Block, point: Any) -> Any:
    """The SINR that the last antenna adds at `point`, given T for all the others."""
    last = antennas_of(link, array) - 1
    _append(link, array, last, point)
    return quadratic(form, link.steering[array, last], paths_of(link, array))


@routine
def _try(
    link: Uplink, array: int, aperture: Aperture, form: Block, point: Any, best: Any, top: Any
) -> tuple[Any, Any]:
    """The better of `best` and `point`. The best place is often as near to a neighbour as the
    spacing allows, so a point that is too near is pushed clear.
    """
    points, count = link.points[array], antennas_of(link, array)
    if aperture.reach > 0:
        point = push_clear(points, point, count - 1, count, aperture)
    score = _gain(link, array, form, point)
    gains = (score > top) & is_free(points, point, count - 1, count, aperture.gap)
    return where(gains, point, best), where(gains, score, top)


@instead_of(improve.move_each, Coupled)
def _move_each(link: Uplink, memory: Memory, array: int, aperture: Aperture) -> None:
    """Each antenna in turn stands last, where no other's row depends on it."""
    points, count, paths = link.points[array], antennas_of(link, array), paths_of(link, array)
    form, last = memory.scratch.forms[1], count - 1
    for n in range(count):
        best, points[n] = points[n], points[last]
        copy_rows(form, memory.scratch.forms[0], paths, paths)
        for other in range(last):
            _append(link, array, other, points[other])
            add_antenna(form, form, link.steering[array, other], memory.scratch.row, paths)
        best, top = _try(link, array, aperture, form, best, best, constant(best, -BARRED))
        for g in range(aperture.candidates):
            place = memory.places[array, g >> LANE_BITS, g & LAST_LANE]
            point = make_complex(constant(top, place.real), place.imag)
            best, top = _try(link, array, aperture, form, point, best, top)
        for axis in range(2 if aperture.reach > 0 else 0):
            if (aperture.half_y if axis else aperture.half_x) > 0:
                probe = _PROBE * aperture.reach
                way = make_complex(constant(top, probe * (1 - axis)), probe * axis)
                behind = _gain(link, array, form, best - way)
                step = way * towards_peak(behind, top, _gain(link, array, form, best + way))
                best, top = _try(link, array, aperture, form, best + step, best, top)
        points[n] = best
    uplink.update_steering(link, array)


@instead_of(derivatives.set_slopes, Coupled)
def _set_slopes(link: Uplink, array: int, residual: Block, slopes: Block) -> None:
    """With Z = C^-1 E, the gain changes by 2 Re tr(dE T Z^H) − tr(dC Z T Z^H)."""
    count, paths, points = antennas_of(link, array), paths_of(link, array), link.points[array]
    factor, solved, image = link.coupling.factor[array], link.coupling.solved, link.images[0]
    others = count if link.coupling.efficiency[array, 0] > 0 else 0
    for n in range(count - 1, -1, -1):
        for i in range(paths):
            own = link.steering[array, n, i]
            for m in range(n + 1, others):
                own = fma(-factor[m, n], solved[m, i], own)
            solved[n, i] = own * factor[n, n]
    for n in range(count):
        slope = zero(points[n])
        for i in range(paths):
            total, way = zero(slope), link.directions[array, i]
            for j in range(paths):
                total += (residual[i, j] if i >= j else conj(residual[j, i])) * conj(solved[n, j])
            image[i] = total
            slope -= way * (4 * math.pi * imag(phasor(dot(points[n], way), True) * total))
        for m in range(others):
            shared, offset = constant(slope, 0), points[n] - points[m]
            for i in range(paths):
                shared += real(solved[m, i] * image[i])
            sinc, cosine = _overlap(offset, True)
            fall = link.coupling.efficiency[array] * (sinc - cosine) / (squared(offset) + _TOUCHING)
            slope += offset * (2 * shared * fall)
        slopes[n] = slope
