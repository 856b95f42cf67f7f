"""Water-filling in float64 for 16 layouts at a time, each of which may also climb its gradient."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fastorch.kernels import climb
from fastorch.kernels.algebra import overlaps, solve_rows, zero
from fastorch.kernels.blocks import Block
from fastorch.kernels.capacity.uplink import (
    Uplink,
    allocate,
    antennas_of,
    measure,
    put_back,
    rank_of,
    rebuild,
    take_out,
    update_beams,
    water_fill,
)
from fastorch.kernels.climb import Climbers, Freedom, advance
from fastorch.kernels.lanes import LANES, conj, imag
from fastorch.kernels.plan import Batch
from fastorch.kernels.runtime import entry, routine, share_out

_ROUGH = 0.03
"""Far from the top, a covariance within this share of a step's promise is enough to judge it."""


class Rows(NamedTuple):
    """The layouts to fill, and their results."""

    samples: NDArray[np.int64]
    points: NDArray[np.float64]
    """`[rows, 2 A]`: x and y of the arrays' antennas in turn. Overwritten if they climb."""
    weights: NDArray[np.complex128]
    """`[rows, U, min(N, L), N]`. Of a layout that climbed, those of its last trial."""
    nats: NDArray[np.float64]
    converged: NDArray[np.bool_]
    steps: NDArray[np.int64]
    """Zero on entry."""
    slopes: NDArray[np.float64]
    """As `points`: the gradient of `nats`. Empty if it is not wanted."""
    warm: bool
    """Whether to start from `weights`."""


class _Spare(NamedTuple):
    solved: Block  # [R, K]
    pull: Block  # [R, L]
    slopes: Block  # [arrays, N]
    before: Block  # [1]: the value before the last sweep


def fill(
    batch: Batch, rows: Rows, freedom: Freedom, tolerance: float, sweeps: int, threads: int
) -> None:
    """Water-fill each row until a sweep gains less than `tolerance`; climb within `freedom`."""

    def arguments() -> tuple[Any, ...]:
        link, climbers = allocate(batch, exact=True), climb.allocate(freedom)
        spare = _Spare(
            solved=Block(np.complex128, *link.streams.shape[1:]),
            pull=Block(np.complex128, *link.beams.shape),
            slopes=Block(np.complex128, *link.points.shape),
            before=Block(np.float64, 1),
        )
        return batch, rows, freedom, link, spare, climbers, tolerance, sweeps

    # Long spans keep the lanes full, but each thread should get one.
    count = len(rows.samples)
    share_out(_fill, arguments, count, threads, LANES * min(8, 1 + count // (LANES * threads + 1)))


@entry
def _fill(
    batch: Batch,
    rows: Rows,
    freedom: Freedom,
    link: Uplink,
    spare: _Spare,
    climbers: Climbers,
    tolerance: float,
    sweeps: int,
    begin: int,
    end: int,
) -> None:
    """Each turn is one sweep in every lane. A lane that has settled moves on at once, to its next
    trial or to the next row, so that no slow one holds up the others.
    """
    points, weights, steps = rows.points, rows.weights, rows.steps
    climbing, alone = len(freedom.free) > 0, link.gain.shape[0] == 1
    held, swept = np.empty(LANES, np.int64), np.zeros(LANES, np.int64)
    sloped = len(rows.slopes) > 0
    slack, slope = np.zeros(LANES), np.empty(points.shape[1])
    for lane in range(LANES):
        held[lane] = begin + lane if begin + lane < end else -1
        _load(batch, rows, min(begin + lane, end - 1), link, lane)
        _place(points[min(begin + lane, end - 1)], link, lane)
    following, left, moved = begin + LANES, end - begin, True
    while left:
        _sweep(link, spare, moved)
        moved = False
        for lane in range(LANES):
            row, value = held[lane], link.value[0, lane]
            swept[lane] += 1
            settled = alone or not value - spare.before[0, lane] > tolerance * value + slack[lane]
            if row < 0 or not (settled or swept[lane] >= sweeps):
                continue
            if (climbing or sloped) and not moved:
                _differentiate(link, spare)
            moved, swept[lane], slack[lane] = True, 0, 0.0
            if climbing:
                _read_slope(link, spare, lane, slope)
                promise = advance(freedom, climbers, lane, points[row], value, slope, steps[row])
                value = climbers.value[lane]
                settled = not promise > freedom.tolerance * value + 1e-15
                if not settled and steps[row] < freedom.max_steps:
                    steps[row], slack[lane] = steps[row] + 1, _ROUGH * promise
                    _place(points[row], link, lane)
                    continue
                for column in range(len(slope)):
                    points[row, column] = climbers.point[lane, column]
            if sloped:
                _read_slope(link, spare, lane, rows.slopes[row])
            rows.nats[row], rows.converged[row] = value, settled
            for u in range(weights.shape[1]):
                for i in range(weights.shape[2]):
                    for n in range(weights.shape[3]):
                        weights[row, u, i, n] = link.weights[u, i, n, lane]
            held[lane], left = following if following < end else -1, left - 1
            if following < end:
                _load(batch, rows, following, link, lane)
                _place(points[following], link, lane)
                following += 1


@routine
def _load(batch: Batch, rows: Rows, row: int, link: Uplink, lane: int) -> None:
    (receive, directions, antennas), sample, weights = batch, rows.samples[row], rows.weights
    for array in range(len(antennas)):
        paths = receive.shape[2] if array < receive.shape[1] else directions.shape[2]
        link.counts[array, lane] = complex(antennas[array], paths)
        for path in range(directions.shape[2]):
            link.directions[array, path, lane] = directions[sample, array, path]
    for u in range(receive.shape[1]):
        for path in range(receive.shape[2]):
            link.gain[u, path, lane] = receive[sample, u, path, 0]
            for k in range(receive.shape[3]):
                link.receive[u, path, k, lane] = receive[sample, u, path, k]
        for i in range(weights.shape[2]):
            for n in range(weights.shape[3]):
                link.weights[u, i, n, lane] = weights[row, u, i, n] if rows.warm else 0j


@routine
def _place(point: NDArray[np.float64], link: Uplink, lane: int) -> None:
    column = 0
    for array in range(link.points.shape[0]):
        for n in range(antennas_of(link, array)):
            link.points[array, n, lane] = complex(point[column], point[column + 1])
            column += 2


@routine
def _read_slope(link: Uplink, spare: _Spare, lane: int, slope: NDArray[np.float64]) -> None:
    column = 0
    for array in range(link.points.shape[0]):
        for n in range(antennas_of(link, array)):
            pull = spare.slopes[array, n, lane]
            slope[column], slope[column + 1] = pull.real, pull.imag
            column += 2


@routine
def _sweep(link: Uplink, spare: _Spare, moved: bool) -> None:
    if moved:
        rebuild(link)
        measure(link)
    spare.before[0] = link.value[0]
    for u in range(link.gain.shape[0]):
        take_out(link, u)
        water_fill(link, u)
        put_back(link, u)
    measure(link)


@routine
def _differentiate(link: Uplink, spare: _Spare) -> None:
    """With the covariance held (Danskin), dC = 2 Re Σ x^H Y^-1 dx over the streams x."""
    users, paths, rows = link.receive.shape
    fluid = link.points.shape[0] > users
    for m in range(rows if fluid else 0):
        spare.slopes[users, m] = 0
    for u in range(users):
        rank = rank_of(link, u)
        solve_rows(spare.solved, link.noise, link.streams[u], rank, rows)
        solve_rows(link.white, link.noise, link.receive[u], paths, rows)
        overlaps(spare.pull, spare.solved, link.white, rank, paths, rows)
        for n in range(antennas_of(link, u)):
            slope = zero(link.value[0])
            for path in range(paths):
                total = zero(slope)
                for i in range(rank):
                    total += conj(spare.pull[i, path]) * link.weights[u, i, n]
                slope += link.directions[u, path] * imag(total * link.steering[u, n, path])
            spare.slopes[u, n] = -4 * math.pi * slope
        if not fluid:
            continue
        for k in range(rows - 1, -1, -1):  # the second triangular solve, for Y^-1 x
            for i in range(rank):
                total = spare.solved[i, k]
                for j in range(k + 1, rows):
                    total -= conj(link.noise[j, k]) * spare.solved[i, j]
                spare.solved[i, k] = total * imag(link.noise[k, k])
        update_beams(link, u)
        for path in range(paths):
            for m in range(rows):
                total = zero(link.value[0])
                for i in range(rank):
                    total += conj(spare.solved[i, m]) * link.beams[i, path]
                turn = 4 * math.pi * imag(total * link.receive[u, path, m])
                spare.slopes[users, m] += link.directions[users, u * paths + path] * turn
