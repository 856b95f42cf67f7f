"""The paths that best explain the pilots, at a price for each. A lane is one user.

A fit is a block `[4, K]`: gains, arrivals, departures, and 1 for each slot that holds a path. Its
cost is the squared residual, a ridge on the gains, and the price of its paths. Three moves lower
it: add the residual's best match, replace a path by it, and drop a path. Each is followed by
Levenberg-Marquardt on all paths together.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fastorch.kernels.algebra import (
    TINY,
    cholesky,
    copy_rows,
    hermitian_overlaps,
    solve_rows,
    squared,
    zero,
)
from fastorch.kernels.blocks import Block
from fastorch.kernels.lanes import (
    LANES,
    any_lane,
    constant,
    imag,
    make_complex,
    maximum,
    real,
    where,
)
from fastorch.kernels.pilots.ends import End, in_lanes, match, respond
from fastorch.kernels.runtime import entry, share_out, uncounted

GAIN, ARRIVAL, DEPARTURE, HELD = range(4)
_MOST_STEPS = 40
"""Paths that nearly coincide take tens of steps to part; others take about four."""
_SETTLED, _SETTLED_SHARE = 0.1, 3e-3
"""Steps end once one gains this many noise powers, plus this share of the cost."""
_PACE = 0.5
"""A move is given up once a step gains less than this share of what it still lacks."""
_REVISED = 12
"""Later slots hold weak paths, whose moves would be the dearest and gain the least."""
_WEAK, _CLEAN = 2.0, 100.0
"""Only paths within this factor of their price are tried for dropping; but above this SNR all are,
since there two strong ones may share one path's gain."""
_DAMPING, _MOST_DAMPING = 1e-3, 1e3
"""The first damping, as a share of the curvature, and that at which no step is left to find."""


class Task(NamedTuple):
    pilots: NDArray[Any]  # [R, M, T]
    ridge: NDArray[Any]  # [R], one over a gain's prior variance
    price: NDArray[Any]  # [R], of a path; a huge negative one fills every slot
    revise: bool  # whether paths are also replaced and dropped
    fits: NDArray[Any]  # [R, 4, K], written
    residual: NDArray[Any]  # [R, M, T], written


class _Memory(NamedTuple):
    pilots: Block
    residual: Block
    fits: Block  # the best, the one being refined, and its next step
    left: Block  # a row a parameter: the model's derivative by it is left ⊗ right
    right: Block
    squares: Block
    vectors: Block
    ridge: Block
    price: Block
    beam: Block


@uncounted
def _cost(own: _Memory, fit: Block, count: int, station: End, probes: End) -> Any:
    """Without the price. Leaves the residual, and the responses in the first rows."""
    total = constant(own.ridge[0], 0)
    copy_rows(own.residual, own.pilots, own.pilots.shape[0], own.pilots.shape[1])
    for k in range(count):
        respond(own.left[k], station.points, fit[ARRIVAL, k])
        respond(own.right[k], probes.points, fit[DEPARTURE, k])
        total += own.ridge[0] * squared(fit[GAIN, k])
        for t in range(len(probes.points)):
            own.right[k, t] *= real(fit[HELD, k])
            sent = fit[GAIN, k] * own.right[k, t]
            for m in range(len(station.points)):
                own.residual[m, t] -= own.left[k, m] * sent
    for m in range(len(station.points)):
        for t in range(len(probes.points)):
            total += squared(own.residual[m, t])
    return total


@uncounted
def _derivatives(own: _Memory, fit: Block, count: int, station: End, probes: End) -> int:
    """After `_cost`: rows for the gains' imaginary parts, then for each axis that is seen."""
    widths = (1.0, station.width_x, station.width_y, probes.width_x, probes.width_y)
    row = count
    for kind in range(5):
        for k in range(count if widths[kind] > 0 else 0):
            turn = make_complex(constant(own.ridge[0], 0), 1)
            if kind:
                turn *= 2 * np.pi * fit[GAIN, k]
            for m, point in enumerate(station.points):
                lever = point.real if kind == 1 else point.imag if kind == 2 else 1.0
                own.left[row, m] = own.left[k, m] * lever
            for t, point in enumerate(probes.points):
                lever = point.real if kind == 3 else point.imag if kind == 4 else 1.0
                own.right[row, t] = own.right[k, t] * turn * lever
            row += 1
    return row


@uncounted
def _step(own: _Memory, count: int, station: End, probes: End, damping: Any) -> None:
    """After `_cost` of fits[1]: put its damped Gauss-Newton step in fits[2]."""
    fit, moved, normal, factor = own.fits[1], own.fits[2], own.squares[0], own.squares[1]
    size, step = _derivatives(own, fit, count, station, probes), own.vectors[0]
    hermitian_overlaps(normal, own.left, own.left, size, len(station.points))
    hermitian_overlaps(factor, own.right, own.right, size, len(probes.points))
    for i in range(size):
        for j in range(i + 1):
            normal[i, j] = real(normal[i, j] * factor[i, j])
        normal[i, i] *= 1 + damping
        step[i] = real(match(own.residual, own.left[i], own.right[i]))
        if i < 2 * count:
            gain = fit[GAIN, i % count]
            normal[i, i] += own.ridge[0]
            step[i] -= own.ridge[0] * (real(gain) if i < count else imag(gain))
    cholesky(factor, normal, size, TINY)
    solve_rows(own.vectors, factor, own.vectors, len(own.ridge.shape), size)
    for i in range(size - 1, -1, -1):
        for j in range(i + 1, size):
            step[i] -= factor[j, i] * step[j]
        step[i] *= imag(factor[i, i])
    copy_rows(moved, fit, fit.shape[0], count)
    widths = (1.0, 1.0, station.width_x, station.width_y, probes.width_x, probes.width_y)
    row = 0
    for kind in range(6):
        for k in range(count if widths[kind] > 0 else 0):
            moved[kind // 2, k] += step[row] * in_lanes(damping, 1j if kind % 2 else 1 + 0j)
            row += 1


@uncounted
def _take(out: Block, fit: Block, count: int, chosen: Any) -> None:
    for part in range(4):
        for k in range(count):
            out[part, k] = where(chosen, fit[part, k], out[part, k])


@uncounted
def _refine(own: _Memory, count: int, station: End, probes: End, wanted: Any, goal: Any) -> Any:
    """Lower the cost of fits[1] in the `wanted` lanes, while `goal` is in reach. Returns it."""
    damping = where(wanted, constant(own.ridge[0], _DAMPING), _MOST_DAMPING)
    cost = _cost(own, own.fits[1], count, station, probes)
    for _ in range(_MOST_STEPS):
        moving = damping < _MOST_DAMPING
        if not any_lane(moving):
            break
        _step(own, count, station, probes, damping)
        reached = _cost(own, own.fits[2], count, station, probes)
        gained = cost - reached
        better = moving & (gained > 0)
        _take(own.fits[1], own.fits[2], count, better)
        damping *= where(better, constant(cost, 0.1), 10)
        cost = where(better, reached, cost)
        least = maximum(_SETTLED + _SETTLED_SHARE * cost, _PACE * (cost - goal))
        damping = where(abs(gained) < least, _MOST_DAMPING, damping)
        if any_lane((damping < _MOST_DAMPING) & (gained < 0)):
            _cost(own, own.fits[1], count, station, probes)
    return cost


@uncounted
def _pick(own: _Memory, slot: int, station: End, probes: End) -> None:
    """Fill a slot of fits[1] with the grid's best match to the residual, which is spoilt.

    The probes' grid must be one block.
    """
    fit, most = own.fits[1], constant(own.ridge[0], -1)
    best = arrival = departure = zero(most)
    for a in range(len(station.grid)):
        cell = a % len(station.matched)
        for m in range(len(station.points) if a and not cell else 0):
            for t in range(len(probes.points)):
                own.residual[m, t] *= in_lanes(most, station.turn[m])
        if not station.visible[a]:
            continue
        for t in range(len(probes.points)):
            beam = zero(most)
            for m in range(len(station.points)):
                beam += own.residual[m, t] * in_lanes(most, station.matched[cell, m])
            own.beam[t] = beam
        for d in range(len(probes.grid)):
            found = zero(most)
            for t in range(len(probes.points)):
                found += own.beam[t] * in_lanes(most, probes.matched[d, t])
            higher = squared(found) > most
            if any_lane(higher):
                most, best = where(higher, squared(found), most), where(higher, found, best)
                arrival = where(higher, in_lanes(most, station.grid[a]), arrival)
                departure = where(higher, in_lanes(most, probes.grid[d]), departure)
    fit[GAIN, slot] = best / (own.ridge[0] + len(station.points) * len(probes.points))
    fit[ARRIVAL, slot], fit[DEPARTURE, slot], fit[HELD, slot] = arrival, departure, 1.0


@uncounted
def _pursue(own: _Memory, task: Task, station: End, probes: End) -> int:
    """Leave the best fit in fits[0]. Returns the number of slots that any lane has used."""
    best, fit, slots = own.fits[0], own.fits[1], task.fits.shape[2]
    for k in range(slots):
        for part in range(4):
            best[part, k] = 0.0
    count = move = slots - slots  # a literal 0 would have each routine compiled a second time
    cost = _cost(own, best, count, station, probes)
    growing = cost > -1
    # One loop for all moves, so that `_refine` compiles once: add, then replace, then drop.
    while move < (3 * count if task.revise else count) or (count < slots and any_lane(growing)):
        adding = count < slots and any_lane(growing)
        count += adding
        slot, dropping = move % count, move >= 2 * count
        move += 1
        wanted = growing if adding else real(best[HELD, slot]) > 0
        if dropping:
            strength = squared(best[GAIN, slot]) * (len(station.points) * len(probes.points))
            wanted = wanted & (where(own.ridge[0] < 1 / _CLEAN, 0, strength) < _WEAK * own.price[0])
        if not any_lane(wanted) or (not adding and slot >= _REVISED):
            continue
        copy_rows(fit, best, fit.shape[0], count)
        fit[GAIN, slot] = fit[HELD, slot] = 0.0
        if not dropping:
            _cost(own, fit, count, station, probes)
            _pick(own, slot, station, probes)
        goal = cost - own.price[0] * (1 if adding else -1 if dropping else 0)
        reached = _refine(own, count, station, probes, wanted, goal)
        better = wanted & (reached < goal)
        _take(best, fit, count, better)
        cost, growing = where(better, reached, cost), growing & better
    return count


@entry
def _kernel(own: _Memory, task: Task, station: End, probes: End, begin: int, end: int) -> None:
    rows, antennas, places = task.pilots.shape
    for group in range(begin, end):
        for lane in range(LANES):
            row = min(group * LANES + lane, rows - 1)
            own.ridge[0, lane], own.price[0, lane] = task.ridge[row], task.price[row]
            for m in range(antennas):
                for t in range(places):
                    own.pilots[m, t, lane] = task.pilots[row, m, t]
        count = _pursue(own, task, station, probes)
        _cost(own, own.fits[0], count, station, probes)
        for row in range(group * LANES, min((group + 1) * LANES, rows)):
            for part in range(4):
                for k in range(count):
                    task.fits[row, part, k] = own.fits[0, part, k, row % LANES]
            for m in range(antennas):
                for t in range(places):
                    task.residual[row, m, t] = own.residual[m, t, row % LANES]


def pursue(task: Task, station: End, probes: End, threads: int) -> None:
    (rows, antennas, places), slots = task.pilots.shape, task.fits.shape[2]
    size = 6 * slots

    def arguments() -> tuple[Any, ...]:
        memory = _Memory(
            pilots=Block(complex, antennas, places),
            residual=Block(complex, antennas, places),
            fits=Block(complex, 3, 4, slots),
            left=Block(complex, size, antennas),
            right=Block(complex, size, places),
            squares=Block(complex, 2, size, size),
            vectors=Block(complex, 1, size),
            ridge=Block(float, 1),
            price=Block(float, 1),
            beam=Block(complex, places),
        )
        return memory, task, station, probes

    share_out(_kernel, arguments, -(-rows // LANES), threads, 1)
