"""Draw one user's paths from their posterior. A lane is one Markov chain.

Gains are Gaussian, so they are integrated out, and a chain moves only the directions. It visits one
path at a time, with Metropolis-Hastings proposals of three kinds: a jump to anywhere, drawn from a
table of likely cells; a hop of the departure by one of the probes' sidelobes; and a short random
walk. The table and the sidelobes decide how quickly chains mix, and not what they converge to.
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
from fastorch.kernels.runtime import entry, run_in_spans, uncounted

MODULUS, _MULTIPLIER = 2**31 - 1, 48271
"""The constants of Park and Miller's random generator, whose products are exact in float64."""
_JUMPS, _HOPS, _WALKS = 4, 2, 3
"""The number of proposals of each kind in one visit. Together they cost more than the factorisation
that begins the visit."""
_STRIDE = 3.0
"""The smallest range of a walk, in units of an `End`'s width over the root of the path's SNR."""
_MIN_SNR = 4.0
"""The SNR that weaker paths are given for their walk, whose range is then about a beamwidth."""
_ENDFIRE_MARGIN = 0.01
"""The term that bounds the prior's density at endfire, where a chain would otherwise stick."""


class SamplerTask(NamedTuple):
    """The pilots of R users, the settings of their chains, and the array for the draws."""

    pilots: NDArray[Any]  # [R, M, T]
    ridge: NDArray[Any]  # [R], one over a gain's prior variance
    counts: NDArray[Any]  # [R], the number of paths
    start: NDArray[Any]  # [R, 2, K], arrivals and departures
    table: NDArray[Any]  # [R, cells], the cumulative probabilities of a jump's cells
    hops: NDArray[Any]  # shifts of a departure, in both signs
    seeds: NDArray[Any]  # [R, 16], from 1 to MODULUS − 1
    temperature: NDArray[Any]  # [sweeps], the factor on the noise power in each sweep
    record: NDArray[Any]  # [sweeps], the first of the 16 draws that follow each sweep, or −1
    draws: NDArray[Any]  # [R, S, 3, K], written: gains, arrivals and departures


class _SamplerMemory(NamedTuple):
    pilots: Block
    directions: Block  # [2, K]; the last path is the one being visited
    left: Block  # [K, M]
    right: Block
    factor: Block  # the Cholesky factor of the paths' Gram matrix plus the ridge
    white: Block  # the pilots' inner products with the paths, whitened by the factor
    trial: Block  # [2]
    numbers: Block  # [2]: the generator's state, and working space for lane-by-lane steps


@uncounted
def _uniform(memory: _SamplerMemory) -> Any:
    """Return the next uniform random number on (−1/2, 1/2)."""
    product = memory.numbers[0] * _MULTIPLIER
    memory.numbers[0] = product - MODULUS * nearest(product * (1 / MODULUS))
    return memory.numbers[0] * (1 / MODULUS)


@uncounted
def _log(memory: _SamplerMemory, value: Any) -> Any:
    memory.numbers[1] = value
    for lane in range(LANES):
        memory.numbers[1, lane] = math.log(memory.numbers[1, lane])
    return memory.numbers[1]


@uncounted
def _uniform_offset(memory: _SamplerMemory, x: float, y: float) -> Any:
    """Return a uniform random point x + jy of a centred rectangle with these sides."""
    return make_complex(_uniform(memory) * x, _uniform(memory) * y)


@uncounted
def _inverse_prior(direction: Any, end: End) -> Any:
    """Return one over the prior's density in cosines, for angles that are uniform on [0, π]."""
    inside = 1 - squared(direction)
    across = 1 - imag(direction) * imag(direction) * (1.0 if end.width_x else 0.0)
    return where(
        inside < 0, math.inf, sqrt((inside + _ENDFIRE_MARGIN) * (across + _ENDFIRE_MARGIN))
    )


@uncounted
def _append(
    memory: _SamplerMemory, k: int, arrival: Any, departure: Any, ends: Any, ridge: float
) -> Any:
    """Extend `factor` and `white` by a path in slot k, and return the squared pivot."""
    respond(memory.left[k], ends[0].points, arrival)
    respond(memory.right[k], ends[1].points, departure)
    pivot = constant(arrival, memory.left.shape[1] * memory.right.shape[1] + ridge)
    matched = match(memory.pilots, memory.left[k], memory.right[k])
    for j in range(k):
        left = right = make_complex(constant(pivot, 0), 0)
        for m in range(memory.left.shape[1]):
            left += memory.left[j, m] * conj(memory.left[k, m])
        for t in range(memory.right.shape[1]):
            right += memory.right[j, t] * conj(memory.right[k, t])
        cross = left * right
        for i in range(j):
            cross -= memory.factor[k, i] * conj(memory.factor[j, i])
        cross = cross / real(memory.factor[j, j])
        memory.factor[k, j] = cross
        pivot -= squared(cross)
        matched -= cross * memory.white[j]
    pivot = maximum(pivot, ridge)
    memory.factor[k, k], memory.white[k] = sqrt(pivot), matched / sqrt(pivot)
    return pivot


@uncounted
def _cell(direction: complex, end: End) -> int:
    x = min(max(int((direction.real + 1) / 2 * end.nx), 0), end.nx - 1)
    return x * end.ny + min(max(int((direction.imag + 1) / 2 * end.ny), 0), end.ny - 1)


@uncounted
def _jump_probability(
    memory: _SamplerMemory, table: NDArray[Any], arrival: Any, departure: Any, ends: Any
) -> Any:
    """Return the probability that a jump lands in the cell of this arrival and departure."""
    memory.trial[0], memory.trial[1] = arrival, departure
    for lane in range(LANES):
        cell = _cell(memory.trial[0, lane], ends[0]) * len(ends[1].grid)
        cell += _cell(memory.trial[1, lane], ends[1])
        memory.numbers[1, lane] = table[cell] - (table[cell - 1] if cell else 0.0)
    return memory.numbers[1]


@uncounted
def _jump(memory: _SamplerMemory, table: NDArray[Any], ends: Any) -> None:
    """Put a draw from the table in `trial`."""
    memory.numbers[1] = _uniform(memory) + 0.5
    for lane in range(LANES):
        cell, span = 0, len(table)
        while span > 1:
            cell += (span // 2) * (table[cell + span // 2 - 1] < memory.numbers[1, lane])
            span -= span // 2
        memory.trial[0, lane] = ends[0].grid[cell // len(ends[1].grid)]
        memory.trial[1, lane] = ends[1].grid[cell % len(ends[1].grid)]
    for side in range(2):
        end = ends[side]
        memory.trial[side] += _uniform_offset(
            memory, 2 / end.nx * (end.width_x > 0), 2 / end.ny * (end.width_y > 0)
        )


@uncounted
def _visit(
    memory: _SamplerMemory,
    task: SamplerTask,
    row: int,
    ends: Any,
    temperature: float,
    energy: float,
) -> None:
    """Update the last path. `energy` is the pilots' energy minus the noise's expected energy."""
    last, ridge, table = task.counts[row] - 1, task.ridge[row] * temperature, task.table[row]
    unexplained = constant(memory.numbers[0], energy)
    for k in range(last):
        _append(memory, k, memory.directions[0, k], memory.directions[1, k], ends, ridge)
        unexplained -= squared(memory.white[k])
    # The stride depends on the other paths only, so walks are symmetric.
    stride = _STRIDE / sqrt(maximum(unexplained / temperature, _MIN_SNR))
    arrival, departure = memory.directions[0, last], memory.directions[1, last]
    explained = denominator = constant(stride, 1)
    for move in range(-1, _JUMPS + _HOPS + _WALKS):
        memory.trial[0], memory.trial[1] = arrival, departure
        if 0 <= move < _JUMPS:
            _jump(memory, table, ends)
        elif move >= _JUMPS:
            reach = stride * (1 + max(move - _JUMPS - _HOPS, 0))
            for side in range(2):
                memory.trial[side] += reach * _uniform_offset(
                    memory, ends[side].width_x, ends[side].width_y
                )
            memory.numbers[1] = (_uniform(memory) + 0.5) * len(task.hops)
            for lane in range(LANES if move < _JUMPS + _HOPS else 0):
                memory.trial[1, lane] += task.hops[int(memory.numbers[1, lane])]
        a, d = memory.trial[0], memory.trial[1]
        trial_denominator = (
            _append(memory, last, a, d, ends, ridge)
            * _inverse_prior(a, ends[0])
            * _inverse_prior(d, ends[1])
        )
        threshold = trial_denominator / denominator * (_uniform(memory) + 0.5)
        if 0 <= move < _JUMPS:
            threshold *= _jump_probability(memory, table, a, d, ends) / _jump_probability(
                memory, table, arrival, departure, ends
            )
        found = squared(memory.white[last]) / temperature
        accepted = found - explained > (
            _log(memory, threshold) if move >= 0 else constant(threshold, -math.inf)
        )
        arrival, departure = where(accepted, a, arrival), where(accepted, d, departure)
        explained, denominator = (
            where(accepted, found, explained),
            where(accepted, trial_denominator, denominator),
        )
    for k in range(last, 0, -1):  # the next visit is to another path
        for side in range(2):
            memory.directions[side, k] = memory.directions[side, k - 1]
    memory.directions[0, 0], memory.directions[1, 0] = arrival, departure


@uncounted
def _record(memory: _SamplerMemory, task: SamplerTask, row: int, ends: Any, first: int) -> None:
    """Draw gains for the chains' directions, and write both out."""
    count = task.counts[row]
    for k in range(count):
        _append(memory, k, memory.directions[0, k], memory.directions[1, k], ends, task.ridge[row])
    for k in range(count - 1, -1, -1):
        gain = memory.white[k] + sqrt(-_log(memory, _uniform(memory) + 0.5)) * phasor(
            _uniform(memory), True
        )
        for j in range(k + 1, count):
            gain -= conj(memory.factor[j, k]) * memory.white[j]
        memory.white[k] = gain / real(memory.factor[k, k])
        for lane in range(min(LANES, task.draws.shape[1] - first)):
            task.draws[row, first + lane, 0, k] = memory.white[k, lane]
            for side in range(2):
                task.draws[row, first + lane, 1 + side, k] = memory.directions[side, k, lane]


@entry
def _kernel(memory: _SamplerMemory, task: SamplerTask, ends: Any, begin: int, end: int) -> None:
    for row in range(begin, end):
        energy = 0.0
        for m in range(task.pilots.shape[1]):
            for t in range(task.pilots.shape[2]):
                memory.pilots[m, t] = in_lanes(memory.numbers[0], task.pilots[row, m, t])
                energy += abs(task.pilots[row, m, t]) ** 2 - 1
        for lane in range(LANES):
            memory.numbers[0, lane] = task.seeds[row, lane]
        for side in range(2):
            for k in range(task.counts[row]):
                memory.directions[side, k] = in_lanes(memory.numbers[0], task.start[row, side, k])
        for sweep in range(len(task.temperature)):
            for _ in range(task.counts[row]):
                _visit(memory, task, row, ends, task.temperature[sweep], energy)
            if task.record[sweep] >= 0:
                _record(memory, task, row, ends, task.record[sweep])


def sample(task: SamplerTask, station: End, probes: End, threads: int) -> None:
    """Run 16 chains for each user, and write their draws to `task.draws`."""
    (rows, antennas, probe_count), slots = task.pilots.shape, task.start.shape[2]

    def arguments() -> tuple[Any, ...]:
        memory = _SamplerMemory(
            pilots=Block(complex, antennas, probe_count),
            directions=Block(complex, 2, slots),
            left=Block(complex, slots, antennas),
            right=Block(complex, slots, probe_count),
            factor=Block(complex, slots, slots),
            white=Block(complex, slots),
            trial=Block(complex, 2),
            numbers=Block(float, 2),
        )
        return memory, task, (station, probes)

    run_in_spans(_kernel, arguments, rows, threads, 1)
