"""Draws of one user's paths from their posterior. A lane is one Markov chain.

Gains are Gaussian, so they are integrated out, and a chain moves directions only. It visits one
path at a time with Metropolis-Hastings moves of three kinds: a jump to anywhere, drawn from a table
of likely cells; a hop of the departure by one of the probes' sidelobes; and a short walk. The
table and the sidelobes decide how quickly chains mix, and not what they converge to.
"""

import math
from typing import Any, NamedTuple

from numpy.typing import NDArray

from fastorch.kernels.algebra import phasor, squared
from fastorch.kernels.blocks import Block
from fastorch.kernels.lanes import (
    LANES,
    conj,
    constant,
    imag,
    make_complex,
    maximum,
    nearest,
    real,
    sqrt,
    where,
)
from fastorch.kernels.pilots.ends import End, in_lanes, match, respond
from fastorch.kernels.runtime import entry, share_out, uncounted

MODULUS, _MULTIPLIER = 2**31 - 1, 48271
"""Park and Miller's generator, whose products are exact in float64."""
_JUMPS, _HOPS, _WALKS = 4, 2, 3
"""The moves of one visit. Together they outweigh the factorisation that a visit begins with."""
_STRIDE = 3.0
"""A walk's range at the least, in units of a width over the root of the path's SNR."""
_LEAST_SNR = 4.0
"""Weaker paths walk as if they had this SNR: about a beam's width."""
_RIM = 0.01
"""Caps the prior's density at endfire, where a chain would otherwise stick."""


class Task(NamedTuple):
    pilots: NDArray[Any]  # [R, M, T]
    ridge: NDArray[Any]  # [R], one over a gain's prior variance
    counts: NDArray[Any]  # [R], the number of paths
    start: NDArray[Any]  # [R, 2, K], arrivals and departures
    table: NDArray[Any]  # [R, cells], the cumulative chances of a jump's cells
    hops: NDArray[Any]  # shifts of a departure, in both signs
    seeds: NDArray[Any]  # [R, 16], from 1 to MODULUS − 1
    heat: NDArray[Any]  # [sweeps], the factor on the noise in each sweep
    record: NDArray[Any]  # [sweeps], the first of the 16 draws that follow each sweep, or −1
    draws: NDArray[Any]  # [R, S, 3, K], written: gains, arrivals and departures


class _Memory(NamedTuple):
    pilots: Block
    directions: Block  # [2, K]; the last path is the one being visited
    left: Block  # [K, M]
    right: Block
    factor: Block  # the Cholesky factor of the paths' Gram matrix plus the ridge
    white: Block  # the pilots' matches with the paths, whitened by the factor
    trial: Block  # [2]
    numbers: Block  # the generator's state, and one to work lane by lane in


@uncounted
def _uniform(own: _Memory) -> Any:
    """On (−1/2, 1/2)."""
    product = own.numbers[0] * _MULTIPLIER
    own.numbers[0] = product - MODULUS * nearest(product * (1 / MODULUS))
    return own.numbers[0] * (1 / MODULUS)


@uncounted
def _log(own: _Memory, value: Any) -> Any:
    own.numbers[1] = value
    for lane in range(LANES):
        own.numbers[1, lane] = math.log(own.numbers[1, lane])
    return own.numbers[1]


@uncounted
def _scatter(own: _Memory, x: float, y: float) -> Any:
    """Uniform on a rectangle with these sides."""
    return make_complex(_uniform(own) * x, _uniform(own) * y)


@uncounted
def _rarity(direction: Any, end: End) -> Any:
    """One over the prior's density in cosines, for angles that are uniform on [0, π]."""
    inside = 1 - squared(direction)
    across = 1 - imag(direction) * imag(direction) * (1.0 if end.width_x else 0.0)
    return where(inside < 0, math.inf, sqrt((inside + _RIM) * (across + _RIM)))


@uncounted
def _append(own: _Memory, k: int, arrival: Any, departure: Any, ends: Any, ridge: float) -> Any:
    """Extend the factor by a path in slot k. Returns the squared pivot, and whitens its match."""
    respond(own.left[k], ends[0].points, arrival)
    respond(own.right[k], ends[1].points, departure)
    pivot = constant(arrival, own.left.shape[1] * own.right.shape[1] + ridge)
    matched = match(own.pilots, own.left[k], own.right[k])
    for j in range(k):
        left = right = make_complex(constant(pivot, 0), 0)
        for m in range(own.left.shape[1]):
            left += own.left[j, m] * conj(own.left[k, m])
        for t in range(own.right.shape[1]):
            right += own.right[j, t] * conj(own.right[k, t])
        cross = left * right
        for i in range(j):
            cross -= own.factor[k, i] * conj(own.factor[j, i])
        cross = cross / real(own.factor[j, j])
        own.factor[k, j] = cross
        pivot -= squared(cross)
        matched -= cross * own.white[j]
    pivot = maximum(pivot, ridge)
    own.factor[k, k], own.white[k] = sqrt(pivot), matched / sqrt(pivot)
    return pivot


@uncounted
def _cell(direction: complex, end: End) -> int:
    x = min(max(int((direction.real + 1) / 2 * end.nx), 0), end.nx - 1)
    return x * end.ny + min(max(int((direction.imag + 1) / 2 * end.ny), 0), end.ny - 1)


@uncounted
def _chance(own: _Memory, table: NDArray[Any], arrival: Any, departure: Any, ends: Any) -> Any:
    """That a jump lands in this cell."""
    own.trial[0], own.trial[1] = arrival, departure
    for lane in range(LANES):
        cell = _cell(own.trial[0, lane], ends[0]) * len(ends[1].grid)
        cell += _cell(own.trial[1, lane], ends[1])
        own.numbers[1, lane] = table[cell] - (table[cell - 1] if cell else 0.0)
    return own.numbers[1]


@uncounted
def _jump(own: _Memory, table: NDArray[Any], ends: Any) -> None:
    """Put a draw from the table in `trial`."""
    own.numbers[1] = _uniform(own) + 0.5
    for lane in range(LANES):
        cell, span = 0, len(table)
        while span > 1:
            cell += (span // 2) * (table[cell + span // 2 - 1] < own.numbers[1, lane])
            span -= span // 2
        own.trial[0, lane] = ends[0].grid[cell // len(ends[1].grid)]
        own.trial[1, lane] = ends[1].grid[cell % len(ends[1].grid)]
    for side in range(2):
        end = ends[side]
        own.trial[side] += _scatter(
            own, 2 / end.nx * (end.width_x > 0), 2 / end.ny * (end.width_y > 0)
        )


@uncounted
def _visit(own: _Memory, task: Task, row: int, ends: Any, heat: float, energy: float) -> None:
    """Move the last path. `energy` is the pilots', less what the noise is expected to have."""
    last, ridge, table = task.counts[row] - 1, task.ridge[row] * heat, task.table[row]
    unexplained = constant(own.numbers[0], energy)
    for k in range(last):
        _append(own, k, own.directions[0, k], own.directions[1, k], ends, ridge)
        unexplained -= squared(own.white[k])
    # The stride depends on the other paths only, so walks are symmetric.
    stride = _STRIDE / sqrt(maximum(unexplained / heat, _LEAST_SNR))
    arrival, departure = own.directions[0, last], own.directions[1, last]
    explained = rarity = constant(stride, 1)
    for move in range(-1, _JUMPS + _HOPS + _WALKS):
        own.trial[0], own.trial[1] = arrival, departure
        if 0 <= move < _JUMPS:
            _jump(own, table, ends)
        elif move >= _JUMPS:
            reach = stride * (1 + max(move - _JUMPS - _HOPS, 0))
            for side in range(2):
                own.trial[side] += reach * _scatter(own, ends[side].width_x, ends[side].width_y)
            own.numbers[1] = (_uniform(own) + 0.5) * len(task.hops)
            for lane in range(LANES if move < _JUMPS + _HOPS else 0):
                own.trial[1, lane] += task.hops[int(own.numbers[1, lane])]
        a, d = own.trial[0], own.trial[1]
        rare = _append(own, last, a, d, ends, ridge) * _rarity(a, ends[0]) * _rarity(d, ends[1])
        odds = rare / rarity * (_uniform(own) + 0.5)
        if 0 <= move < _JUMPS:
            odds *= _chance(own, table, a, d, ends) / _chance(own, table, arrival, departure, ends)
        found = squared(own.white[last]) / heat
        taken = found - explained > (_log(own, odds) if move >= 0 else constant(odds, -math.inf))
        arrival, departure = where(taken, a, arrival), where(taken, d, departure)
        explained, rarity = where(taken, found, explained), where(taken, rare, rarity)
    for k in range(last, 0, -1):  # the next visit is to another path
        for side in range(2):
            own.directions[side, k] = own.directions[side, k - 1]
    own.directions[0, 0], own.directions[1, 0] = arrival, departure


@uncounted
def _record(own: _Memory, task: Task, row: int, ends: Any, first: int) -> None:
    """Draw gains for the chains' directions, and write both out."""
    count = task.counts[row]
    for k in range(count):
        _append(own, k, own.directions[0, k], own.directions[1, k], ends, task.ridge[row])
    for k in range(count - 1, -1, -1):
        gain = own.white[k] + sqrt(-_log(own, _uniform(own) + 0.5)) * phasor(_uniform(own), True)
        for j in range(k + 1, count):
            gain -= conj(own.factor[j, k]) * own.white[j]
        own.white[k] = gain / real(own.factor[k, k])
        for lane in range(min(LANES, task.draws.shape[1] - first)):
            task.draws[row, first + lane, 0, k] = own.white[k, lane]
            for side in range(2):
                task.draws[row, first + lane, 1 + side, k] = own.directions[side, k, lane]


@entry
def _kernel(own: _Memory, task: Task, ends: Any, begin: int, end: int) -> None:
    for row in range(begin, end):
        energy = 0.0
        for m in range(task.pilots.shape[1]):
            for t in range(task.pilots.shape[2]):
                own.pilots[m, t] = in_lanes(own.numbers[0], task.pilots[row, m, t])
                energy += abs(task.pilots[row, m, t]) ** 2 - 1
        for lane in range(LANES):
            own.numbers[0, lane] = task.seeds[row, lane]
        for side in range(2):
            for k in range(task.counts[row]):
                own.directions[side, k] = in_lanes(own.numbers[0], task.start[row, side, k])
        for sweep in range(len(task.heat)):
            for _ in range(task.counts[row]):
                _visit(own, task, row, ends, task.heat[sweep], energy)
            if task.record[sweep] >= 0:
                _record(own, task, row, ends, task.record[sweep])


def sample(task: Task, station: End, probes: End, threads: int) -> None:
    (rows, antennas, places), slots = task.pilots.shape, task.start.shape[2]

    def arguments() -> tuple[Any, ...]:
        memory = _Memory(
            pilots=Block(complex, antennas, places),
            directions=Block(complex, 2, slots),
            left=Block(complex, slots, antennas),
            right=Block(complex, slots, places),
            factor=Block(complex, slots, slots),
            white=Block(complex, slots),
            trial=Block(complex, 2),
            numbers=Block(float, 2),
        )
        return memory, task, (station, probes)

    share_out(_kernel, arguments, rows, threads, 1)
