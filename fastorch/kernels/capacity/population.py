"""Perturb, copy and select the 16 layouts of the search's population."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastorch.kernels.aperture import is_free
from fastorch.kernels.blocks import Block
from fastorch.kernels.capacity.memory import Memory
from fastorch.kernels.capacity.uplink import Uplink, antennas_of, rank_of
from fastorch.kernels.lanes import (
    LANE_BITS,
    LANES,
    LAST_LANE,
    constant,
    imag,
    make_complex,
    maximum,
    minimum,
    nearest,
    real,
    where,
)
from fastorch.kernels.plan import Plan, aperture_of
from fastorch.kernels.runtime import adaptable, routine

_RESTART, BORROW, _SHIFT = 0.2, 0.4, 0.6
"""Thresholds on a uniform draw that choose a perturbation. Below each in turn, a lane takes a new
random layout, copies the best lane's, or shifts and mirrors its own. Above all three it scatters
half of its antennas."""


@routine
def perturb(link: Uplink, memory: Memory, plan: Plan, array: int, cursor: int) -> int:
    """Change each lane's layout in one of four ways, all of which keep it feasible.

    `cursor` is the next unread index of `plan.draws`. Returns its new value.
    """
    count = antennas_of(link, array)
    points, uniforms, pool, old = link.points[array], memory.uniforms, plan.pool, memory.old_points
    for n in range(count):
        old[n] = points[n]
    cursor = _draw_uniforms(uniforms, plan.draws, cursor)
    leader = leading_lane(link)
    for lane in range(LANES):
        kind, fresh = uniforms[0, lane], pool[int(uniforms[1, lane] * (len(pool) - 0.5)), array]
        source, layouts = (leader, memory.kept_points) if kind < BORROW else (lane, old)
        rotation = int(uniforms[2, lane] * (count - 1e-3))  # so that antennas move in another order
        for n in range(count):
            other = n + rotation - count * (n + rotation >= count)
            points[n, lane] = fresh[other] if kind < _RESTART else layouts[other, source]
    return shift_or_scatter(link, memory, plan, array, cursor)


@adaptable
def shift_or_scatter(link: Uplink, memory: Memory, plan: Plan, array: int, cursor: int) -> int:
    """Shift or scatter the layouts of the lanes whose `uniforms` say so. Return the new cursor."""
    aperture, count = aperture_of(plan, array), antennas_of(link, array)
    points, uniforms = link.points[array], memory.uniforms
    low = high = points[0]
    for n in range(count):
        x, y = real(points[n]), imag(points[n])
        low = make_complex(minimum(real(low), x), minimum(imag(low), y))
        high = make_complex(maximum(real(high), x), maximum(imag(high), y))
    pitch = plan.pitch[array]
    shift = make_complex(
        _random_shift(real(low), real(high), aperture.half_x, pitch.real, uniforms[3]),
        _random_shift(imag(low), imag(high), aperture.half_y, pitch.imag, uniforms[4]),
    )
    shifts, scatters = (uniforms[0] > BORROW) & (uniforms[0] < _SHIFT), uniforms[0] > _SHIFT
    for n in range(count):
        moved = points[n] + shift
        points[n] = where(shifts, where(uniforms[1] < 0.5, moved, -moved), points[n])
    row = memory.scratch.row
    for n in range(count // 2, count):  # the last to move, so that the others adapt to them
        for lane in range(LANES):
            draw = plan.draws[cursor + lane] * aperture.candidates
            place = memory.places[array, int(draw) >> LANE_BITS, int(draw) & LAST_LANE]
            row[0, lane] = place if draw - int(draw) < 0.5 else -place
        cursor = (cursor + LANES) % len(plan.draws)
        points[n] = where(
            scatters & is_free(points, row[0], n, count, aperture.gap), row[0], points[n]
        )
    return cursor


@routine
def leading_lane(link: Uplink) -> int:
    """Return the first lane with the highest `value`."""
    leader = 0
    for lane in range(LANES):
        leader = lane if link.value[0, lane] > link.value[0, leader] else leader
    return leader


@routine
def copy_leader(link: Uplink, array: int, leader: int) -> None:
    """Copy one array's layout and weights from the lane `leader` to every lane."""
    like = link.value[0]
    for n in range(antennas_of(link, array)):
        point = link.points[array, n, leader]
        link.points[array, n] = make_complex(constant(like, point.real), point.imag)
        for i in range(rank_of(link, array) if array < link.gain.shape[0] else 0):
            weight = link.weights[array, i, n, leader]
            link.weights[array, i, n] = make_complex(constant(like, weight.real), weight.imag)


@routine
def _draw_uniforms(uniforms: Block, draws: NDArray[np.float64], cursor: int) -> int:
    for row in range(uniforms.shape[0]):
        for lane in range(LANES):
            uniforms[row, lane] = draws[cursor + lane]
        cursor = (cursor + LANES) % len(draws)
    return cursor


@routine
def _random_shift(low: Any, high: Any, half: float, pitch: float, fraction: Any) -> Any:
    """Return the shift at `fraction` of the range that keeps [low, high] within ±half."""
    shift = -half - low + fraction * (2 * half - high + low)
    return nearest(shift / pitch) * pitch if pitch > 0 else shift


@routine
def set_lane(link: Uplink, layout: NDArray[np.complex128], lane: int) -> None:
    """Copy `layout` `[arrays, N]` into a lane."""
    for array in range(layout.shape[0]):
        for n in range(layout.shape[1]):
            link.points[array, n, lane] = layout[array, n]


@routine
def read_lane(link: Uplink, layout: NDArray[np.complex128], lane: int) -> None:
    """Copy a lane's points into `layout` `[arrays, N]`."""
    for array in range(layout.shape[0]):
        for n in range(layout.shape[1]):
            layout[array, n] = link.points[array, n, lane]


@routine
def copy_lane(link: Uplink, source: int, target: int) -> None:
    """Copy the points and weights of all arrays from one lane to another."""
    for array in range(link.points.shape[0]):
        for n in range(antennas_of(link, array)):
            link.points[array, n, target] = link.points[array, n, source]
            for i in range(rank_of(link, array) if array < link.gain.shape[0] else 0):
                link.weights[array, i, n, target] = link.weights[array, i, n, source]
