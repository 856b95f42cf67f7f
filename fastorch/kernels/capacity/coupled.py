"""The routines that replace the capacity kernels' usual ones under mutual coupling.

Capacity depends on an array only through E^H C^-1 E. So with C = F F^T, `steering` holds F^-1 E,
and water-filling is unchanged. Its weights are then in that basis, and not in that of C^(-1/2).
"""

import math
from typing import Any

from fastorch.kernels.algebra import copy_rows, dot, phasor, squared, zero
from fastorch.kernels.aperture import HUGE, Aperture, is_free, parabolic_offset, push_clear
from fastorch.kernels.blocks import Block
from fastorch.kernels.capacity import derivatives, improve, uplink
from fastorch.kernels.capacity.exchange import add_antenna, quadratic
from fastorch.kernels.capacity.memory import Memory
from fastorch.kernels.capacity.uplink import Coupled, Uplink, antennas_of, paths_of
from fastorch.kernels.coupling import extend_factor, overlap
from fastorch.kernels.lanes import (
    LANE_BITS,
    LAST_LANE,
    conj,
    constant,
    fma,
    imag,
    make_complex,
    real,
    where,
)
from fastorch.kernels.runtime import instead_of, routine

_MIN_SQUARED_DISTANCE = 1e-12
"""The squared distance below which the derivative of sinc is negligible, but its formula cancels.
"""
_PROBE = 1 / 3
"""The probe distance, as a fraction of the grid step: about how far a candidate is from its local
maximum."""


@routine
def _append(link: Uplink, array: int, n: int, point: Any) -> None:
    """Compute row n of F and of F^-1 E, for an antenna at `point` after the first n."""
    factor, steering = link.coupling.factor[array], link.steering[array]
    efficiency, points = link.coupling.efficiency[array], link.points[array]
    others = n if link.coupling.efficiency[array, 0] > 0 else 0
    scale = extend_factor(factor, points, n, others, point, efficiency, link.exact)
    for i in range(paths_of(link, array)):
        component = phasor(dot(point, link.directions[array, i]), link.exact)
        for m in range(others):
            component = fma(-factor[n, m], steering[m, i], component)
        steering[n, i] = component * scale


@instead_of(uplink.update_steering, Coupled)
def _update_steering(link: Uplink, array: int) -> None:
    for n in range(antennas_of(link, array)):
        _append(link, array, n, link.points[array, n])


@routine
def _gain(link: Uplink, array: int, form: Block, point: Any) -> Any:
    """Return the SINR that the last antenna adds at `point`, given T for all the others."""
    last = antennas_of(link, array) - 1
    _append(link, array, last, point)
    return quadratic(form, link.steering[array, last], paths_of(link, array))


@routine
def _try(
    link: Uplink,
    array: int,
    aperture: Aperture,
    form: Block,
    point: Any,
    best: Any,
    best_score: Any,
) -> tuple[Any, Any]:
    """Return the better of `best` and `point`, and its score.

    The best position is often at the minimum spacing from a neighbour, so a point that is too near
    is pushed clear.
    """
    points, count = link.points[array], antennas_of(link, array)
    if aperture.reach > 0:
        point = push_clear(points, point, count - 1, count, aperture)
    score = _gain(link, array, form, point)
    improved = (score > best_score) & is_free(points, point, count - 1, count, aperture.gap)
    return where(improved, point, best), where(improved, score, best_score)


@instead_of(improve.move_each, Coupled)
def _move_each(link: Uplink, memory: Memory, array: int, aperture: Aperture) -> None:
    """Move each antenna once. It is put last while it moves, so that no other row depends on it."""
    points, count, paths = link.points[array], antennas_of(link, array), paths_of(link, array)
    form, last = memory.scratch.forms[1], count - 1
    for n in range(count):
        best, points[n] = points[n], points[last]
        copy_rows(form, memory.scratch.forms[0], paths, paths)
        for other in range(last):
            _append(link, array, other, points[other])
            add_antenna(form, form, link.steering[array, other], memory.scratch.row, paths)
        best, best_score = _try(link, array, aperture, form, best, best, constant(best, -HUGE))
        for g in range(aperture.candidates):
            place = memory.places[array, g >> LANE_BITS, g & LAST_LANE]
            point = make_complex(constant(best_score, place.real), place.imag)
            best, best_score = _try(link, array, aperture, form, point, best, best_score)
        for axis in range(2 if aperture.reach > 0 else 0):
            if (aperture.half_y if axis else aperture.half_x) > 0:
                probe = _PROBE * aperture.reach
                direction = make_complex(constant(best_score, probe * (1 - axis)), probe * axis)
                behind = _gain(link, array, form, best - direction)
                step = direction * parabolic_offset(
                    behind, best_score, _gain(link, array, form, best + direction)
                )
                best, best_score = _try(link, array, aperture, form, best + step, best, best_score)
        points[n] = best
    uplink.update_steering(link, array)


@instead_of(derivatives.set_gradients, Coupled)
def _set_gradients(link: Uplink, array: int, residual: Block, gradients: Block) -> None:
    """Set `gradients`. With Z = C^-1 E, the gain changes by 2 Re tr(dE T Z^H) − tr(dC Z T Z^H)."""
    count, paths, points = antennas_of(link, array), paths_of(link, array), link.points[array]
    factor, solved, image = link.coupling.factor[array], link.coupling.solved, link.images[0]
    others = count if link.coupling.efficiency[array, 0] > 0 else 0
    for n in range(count - 1, -1, -1):
        for i in range(paths):
            entry = link.steering[array, n, i]
            for m in range(n + 1, others):
                entry = fma(-factor[m, n], solved[m, i], entry)
            solved[n, i] = entry * factor[n, n]
    for n in range(count):
        gradient = zero(points[n])
        for i in range(paths):
            total, direction = zero(gradient), link.directions[array, i]
            for j in range(paths):
                total += (residual[i, j] if i >= j else conj(residual[j, i])) * conj(solved[n, j])
            image[i] = total
            gradient -= direction * (
                4 * math.pi * imag(phasor(dot(points[n], direction), True) * total)
            )
        for m in range(others):
            shared, offset = constant(gradient, 0), points[n] - points[m]
            for i in range(paths):
                shared += real(solved[m, i] * image[i])
            sinc, cosine = overlap(offset, True)
            decay = (
                link.coupling.efficiency[array]
                * (sinc - cosine)
                / (squared(offset) + _MIN_SQUARED_DISTANCE)
            )
            gradient += offset * (2 * shared * decay)
        gradients[n] = gradient
