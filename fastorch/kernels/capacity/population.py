"""How the search varies its 16 layouts, and selects among them."""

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

_RESTART, BORROW, _SLIDE = 0.2, 0.4, 0.6
"""A die below these draws a new layout, borrows the best lane's, or shifts and mirrors the layout
whole. Above them it scatters half of the antennas."""


@routine
def disturb(link: Uplink, memory: Memory, plan: Plan, array: int, cursor: int) -> int:
    """Change each lane's layout in one of four ways, all of which keep it feasible."""
    count = antennas_of(link, array)
    points, dice, pool, old = link.points[array], memory.dice, plan.pool, memory.old_points
    for n in range(count):
        old[n] = points[n]
    cursor = _roll(dice, plan.draws, cursor)
    leader = leading_lane(link)
    for lane in range(LANES):
        kind, fresh = dice[0, lane], pool[int(dice[1, lane] * (len(pool) - 0.5)), array]
        source, own = (leader, memory.kept_points) if kind < BORROW else (lane, old)
        turn = int(dice[2, lane] * (count - 1e-3))  # so that antennas move in another order
        for n in range(count):
            other = n + turn - count * (n + turn >= count)
            points[n, lane] = fresh[other] if kind < _RESTART else own[other, source]
    return stir(link, memory, plan, array, cursor)


@adaptable
def stir(link: Uplink, memory: Memory, plan: Plan, array: int, cursor: int) -> int:
    """Slide or scatter, in the lanes whose `dice` say so."""
    aperture, count = aperture_of(plan, array), antennas_of(link, array)
    points, dice = link.points[array], memory.dice
    low = high = points[0]
    for n in range(count):
        x, y = real(points[n]), imag(points[n])
        low = make_complex(minimum(real(low), x), minimum(imag(low), y))
        high = make_complex(maximum(real(high), x), maximum(imag(high), y))
    pitch = plan.pitch[array]
    shift = make_complex(
        _slide(real(low), real(high), aperture.half_x, pitch.real, dice[3]),
        _slide(imag(low), imag(high), aperture.half_y, pitch.imag, dice[4]),
    )
    slides, kicks = (dice[0] > BORROW) & (dice[0] < _SLIDE), dice[0] > _SLIDE
    for n in range(count):
        moved = points[n] + shift
        points[n] = where(slides, where(dice[1] < 0.5, moved, -moved), points[n])
    row = memory.scratch.row
    for n in range(count // 2, count):  # the last to move, so that the others adapt to them
        for lane in range(LANES):
            draw = plan.draws[cursor + lane] * aperture.candidates
            place = memory.places[array, int(draw) >> LANE_BITS, int(draw) & LAST_LANE]
            row[0, lane] = place if draw - int(draw) < 0.5 else -place
        cursor = (cursor + LANES) % len(plan.draws)
        points[n] = where(
            kicks & is_free(points, row[0], n, count, aperture.gap), row[0], points[n]
        )
    return cursor


@routine
def leading_lane(link: Uplink) -> int:
    """The first of those with the highest `value`."""
    leader = 0
    for lane in range(LANES):
        leader = lane if link.value[0, lane] > link.value[0, leader] else leader
    return leader


@routine
def follow(link: Uplink, array: int, leader: int) -> None:
    """Give every lane the leader's layout and weights of one array."""
    like = link.value[0]
    for n in range(antennas_of(link, array)):
        point = link.points[array, n, leader]
        link.points[array, n] = make_complex(constant(like, point.real), point.imag)
        for i in range(rank_of(link, array) if array < link.gain.shape[0] else 0):
            weight = link.weights[array, i, n, leader]
            link.weights[array, i, n] = make_complex(constant(like, weight.real), weight.imag)


@routine
def _roll(dice: Block, draws: NDArray[np.float64], cursor: int) -> int:
    for die in range(dice.shape[0]):
        for lane in range(LANES):
            dice[die, lane] = draws[cursor + lane]
        cursor = (cursor + LANES) % len(draws)
    return cursor


@routine
def _slide(low: Any, high: Any, half: float, pitch: float, share: Any) -> Any:
    """A shift that keeps [low, high] within ±half, `share` of the way along its range."""
    shift = -half - low + share * (2 * half - high + low)
    return nearest(shift / pitch) * pitch if pitch > 0 else shift


@routine
def set_lane(link: Uplink, layout: NDArray[np.complex128], lane: int) -> None:
    for array in range(layout.shape[0]):
        for n in range(layout.shape[1]):
            link.points[array, n, lane] = layout[array, n]


@routine
def read_lane(link: Uplink, layout: NDArray[np.complex128], lane: int) -> None:
    for array in range(layout.shape[0]):
        for n in range(layout.shape[1]):
            layout[array, n] = link.points[array, n, lane]


@routine
def copy_lane(link: Uplink, source: int, target: int) -> None:
    for array in range(link.points.shape[0]):
        for n in range(antennas_of(link, array)):
            link.points[array, n, target] = link.points[array, n, source]
            for i in range(rank_of(link, array) if array < link.gain.shape[0] else 0):
                link.weights[array, i, n, target] = link.weights[array, i, n, source]
