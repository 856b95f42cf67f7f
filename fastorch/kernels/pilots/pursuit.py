"""Fit paths to pilots by matching pursuit, with a penalty for each path. A lane is one user.

A fit is a block `[4, K]`: gains, arrivals, departures, and 1 for each slot that holds a path. Its
cost is the squared residual, plus a ridge on the gains, plus the penalties of its paths. Three
moves lower it: add the residual's best match, replace a path by that match, and drop a path. Each
is followed by Levenberg-Marquardt on all paths together.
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
from fastorch.kernels.runtime import entry, run_in_spans, uncounted

GAIN, ARRIVAL, DEPARTURE, ACTIVE = range(4)
"""The rows of a fit."""
_MAX_STEPS = 40
"""The limit on Levenberg-Marquardt steps. Paths that nearly coincide take tens of steps to
separate, and others take about four."""
_ABSOLUTE_TOLERANCE, _RELATIVE_TOLERANCE = 0.1, 3e-3
"""Refinement ends once a step gains less than the first, in noise powers, plus the second as a
fraction of the cost."""
_MIN_PROGRESS = 0.5
"""A move is abandoned once a step gains less than this fraction of what the move still needs."""
_REVISED_SLOTS = 12
"""How many slots are tried for replacing and dropping. Later slots hold weak paths, whose moves
would cost the most and gain the least."""
_WEAK_FACTOR, _HIGH_SNR = 2.0, 100.0
"""Only paths weaker than the first times their penalty are tried for dropping. Above an SNR of the
second all paths are tried, since two strong ones may then share one true path's gain."""
_DAMPING, _MAX_DAMPING = 1e-3, 1e3
"""The initial damping, as a fraction of the curvature, and the damping at which refinement ends."""


class PursuitTask(NamedTuple):
    """The pilots of R users, the settings of their pursuit, and the arrays for its results."""

    pilots: NDArray[Any]  # [R, M, T]
    ridge: NDArray[Any]  # [R], one over a gain's prior variance
    penalty: NDArray[Any]  # [R], for each path; a huge negative one fills every slot
    revise: bool  # whether paths are also replaced and dropped
    fits: NDArray[Any]  # [R, 4, K], written
    residual: NDArray[Any]  # [R, M, T], written


class _PursuitMemory(NamedTuple):
    pilots: Block
    residual: Block
    fits: Block  # the best, the one being refined, and its next step
    left: Block  # a row for each parameter; the model's derivative in it is left ⊗ right
    right: Block
    squares: Block
    vectors: Block
    ridge: Block
    penalty: Block
    beam: Block


@uncounted
def _cost(memory: _PursuitMemory, fit: Block, count: int, station: End, probes: End) -> Any:
    """Return a fit's cost without the penalties.

    It also sets `residual`, and puts the paths' responses in the first rows of `left` and `right`.
    """
    total = constant(memory.ridge[0], 0)
    copy_rows(memory.residual, memory.pilots, memory.pilots.shape[0], memory.pilots.shape[1])
    for k in range(count):
        respond(memory.left[k], station.points, fit[ARRIVAL, k])
        respond(memory.right[k], probes.points, fit[DEPARTURE, k])
        total += memory.ridge[0] * squared(fit[GAIN, k])
        for t in range(len(probes.points)):
            memory.right[k, t] *= real(fit[ACTIVE, k])
            sent = fit[GAIN, k] * memory.right[k, t]
            for m in range(len(station.points)):
                memory.residual[m, t] -= memory.left[k, m] * sent
    for m in range(len(station.points)):
        for t in range(len(probes.points)):
            total += squared(memory.residual[m, t])
    return total


@uncounted
def _derivatives(memory: _PursuitMemory, fit: Block, count: int, station: End, probes: End) -> int:
    """Append the Jacobian's other rows after `_cost`, and return the number of rows.

    They are for the gains' imaginary parts, and then for each axis that an end can resolve.
    """
    widths = (1.0, station.width_x, station.width_y, probes.width_x, probes.width_y)
    row = count
    for kind in range(5):
        for k in range(count if widths[kind] > 0 else 0):
            factor = make_complex(constant(memory.ridge[0], 0), 1)
            if kind:
                factor *= 2 * np.pi * fit[GAIN, k]
            for m, point in enumerate(station.points):
                coordinate = point.real if kind == 1 else point.imag if kind == 2 else 1.0
                memory.left[row, m] = memory.left[k, m] * coordinate
            for t, point in enumerate(probes.points):
                coordinate = point.real if kind == 3 else point.imag if kind == 4 else 1.0
                memory.right[row, t] = memory.right[k, t] * factor * coordinate
            row += 1
    return row


@uncounted
def _step(memory: _PursuitMemory, count: int, station: End, probes: End, damping: Any) -> None:
    """Put the damped Gauss-Newton update of fits[1] in fits[2]. `_cost` of fits[1] must be last."""
    fit, moved, normal, factor = (
        memory.fits[1],
        memory.fits[2],
        memory.squares[0],
        memory.squares[1],
    )
    size, step = _derivatives(memory, fit, count, station, probes), memory.vectors[0]
    hermitian_overlaps(normal, memory.left, memory.left, size, len(station.points))
    hermitian_overlaps(factor, memory.right, memory.right, size, len(probes.points))
    for i in range(size):
        for j in range(i + 1):
            normal[i, j] = real(normal[i, j] * factor[i, j])
        normal[i, i] *= 1 + damping
        step[i] = real(match(memory.residual, memory.left[i], memory.right[i]))
        if i < 2 * count:
            gain = fit[GAIN, i % count]
            normal[i, i] += memory.ridge[0]
            step[i] -= memory.ridge[0] * (real(gain) if i < count else imag(gain))
    cholesky(factor, normal, size, TINY)
    solve_rows(memory.vectors, factor, memory.vectors, len(memory.ridge.shape), size)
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
def _refine(
    memory: _PursuitMemory, count: int, station: End, probes: End, wanted: Any, goal: Any
) -> Any:
    """Lower the cost of fits[1] in the `wanted` lanes while `goal` is in reach, and return it."""
    damping = where(wanted, constant(memory.ridge[0], _DAMPING), _MAX_DAMPING)
    cost = _cost(memory, memory.fits[1], count, station, probes)
    for _ in range(_MAX_STEPS):
        moving = damping < _MAX_DAMPING
        if not any_lane(moving):
            break
        _step(memory, count, station, probes, damping)
        reached = _cost(memory, memory.fits[2], count, station, probes)
        gained = cost - reached
        better = moving & (gained > 0)
        _take(memory.fits[1], memory.fits[2], count, better)
        damping *= where(better, constant(cost, 0.1), 10)
        cost = where(better, reached, cost)
        min_gain = maximum(
            _ABSOLUTE_TOLERANCE + _RELATIVE_TOLERANCE * cost, _MIN_PROGRESS * (cost - goal)
        )
        damping = where(abs(gained) < min_gain, _MAX_DAMPING, damping)
        if any_lane((damping < _MAX_DAMPING) & (gained < 0)):
            _cost(memory, memory.fits[1], count, station, probes)
    return cost


@uncounted
def _pick(memory: _PursuitMemory, slot: int, station: End, probes: End) -> None:
    """Fill a slot of fits[1] with the grid's best match to the residual, which is overwritten.

    The probes' grid must be one block.
    """
    fit, highest = memory.fits[1], constant(memory.ridge[0], -1)
    best = arrival = departure = zero(highest)
    for a in range(len(station.grid)):
        cell = a % len(station.matched)
        for m in range(len(station.points) if a and not cell else 0):
            for t in range(len(probes.points)):
                memory.residual[m, t] *= in_lanes(highest, station.turn[m])
        if not station.visible[a]:
            continue
        for t in range(len(probes.points)):
            beam = zero(highest)
            for m in range(len(station.points)):
                beam += memory.residual[m, t] * in_lanes(highest, station.matched[cell, m])
            memory.beam[t] = beam
        for d in range(len(probes.grid)):
            found = zero(highest)
            for t in range(len(probes.points)):
                found += memory.beam[t] * in_lanes(highest, probes.matched[d, t])
            higher = squared(found) > highest
            if any_lane(higher):
                highest, best = where(higher, squared(found), highest), where(higher, found, best)
                arrival = where(higher, in_lanes(highest, station.grid[a]), arrival)
                departure = where(higher, in_lanes(highest, probes.grid[d]), departure)
    fit[GAIN, slot] = best / (memory.ridge[0] + len(station.points) * len(probes.points))
    fit[ARRIVAL, slot], fit[DEPARTURE, slot], fit[ACTIVE, slot] = arrival, departure, 1.0


@uncounted
def _pursue(memory: _PursuitMemory, task: PursuitTask, station: End, probes: End) -> int:
    """Put the best fit in fits[0], and return the number of slots that any lane has used."""
    best, fit, slots = memory.fits[0], memory.fits[1], task.fits.shape[2]
    for k in range(slots):
        for part in range(4):
            best[part, k] = 0.0
    count = move = slots - slots  # a literal 0 would have each routine compiled a second time
    cost = _cost(memory, best, count, station, probes)
    growing = cost > -1
    # One loop for all moves, so that `_refine` compiles once: add, then replace, then drop.
    while move < (3 * count if task.revise else count) or (count < slots and any_lane(growing)):
        adding = count < slots and any_lane(growing)
        count += adding
        slot, dropping = move % count, move >= 2 * count
        move += 1
        wanted = growing if adding else real(best[ACTIVE, slot]) > 0
        if dropping:
            strength = squared(best[GAIN, slot]) * (len(station.points) * len(probes.points))
            wanted = wanted & (
                where(memory.ridge[0] < 1 / _HIGH_SNR, 0, strength)
                < _WEAK_FACTOR * memory.penalty[0]
            )
        if not any_lane(wanted) or (not adding and slot >= _REVISED_SLOTS):
            continue
        copy_rows(fit, best, fit.shape[0], count)
        fit[GAIN, slot] = fit[ACTIVE, slot] = 0.0
        if not dropping:
            _cost(memory, fit, count, station, probes)
            _pick(memory, slot, station, probes)
        goal = cost - memory.penalty[0] * (1 if adding else -1 if dropping else 0)
        reached = _refine(memory, count, station, probes, wanted, goal)
        better = wanted & (reached < goal)
        _take(best, fit, count, better)
        cost, growing = where(better, reached, cost), growing & better
    return count


@entry
def _kernel(
    memory: _PursuitMemory, task: PursuitTask, station: End, probes: End, begin: int, end: int
) -> None:
    rows, antennas, probe_count = task.pilots.shape
    for group in range(begin, end):
        for lane in range(LANES):
            row = min(group * LANES + lane, rows - 1)
            memory.ridge[0, lane], memory.penalty[0, lane] = task.ridge[row], task.penalty[row]
            for m in range(antennas):
                for t in range(probe_count):
                    memory.pilots[m, t, lane] = task.pilots[row, m, t]
        count = _pursue(memory, task, station, probes)
        _cost(memory, memory.fits[0], count, station, probes)
        for row in range(group * LANES, min((group + 1) * LANES, rows)):
            for part in range(4):
                for k in range(count):
                    task.fits[row, part, k] = memory.fits[0, part, k, row % LANES]
            for m in range(antennas):
                for t in range(probe_count):
                    task.residual[row, m, t] = memory.residual[m, t, row % LANES]


def pursue(task: PursuitTask, station: End, probes: End, threads: int) -> None:
    """Fit paths to each user's pilots, and write `task.fits` and `task.residual`."""
    (rows, antennas, probe_count), slots = task.pilots.shape, task.fits.shape[2]
    size = 6 * slots

    def arguments() -> tuple[Any, ...]:
        memory = _PursuitMemory(
            pilots=Block(complex, antennas, probe_count),
            residual=Block(complex, antennas, probe_count),
            fits=Block(complex, 3, 4, slots),
            left=Block(complex, size, antennas),
            right=Block(complex, size, probe_count),
            squares=Block(complex, 2, size, size),
            vectors=Block(complex, 1, size),
            ridge=Block(float, 1),
            penalty=Block(float, 1),
            beam=Block(complex, probe_count),
        )
        return memory, task, station, probes

    run_in_spans(_kernel, arguments, -(-rows // LANES), threads, 1)
