"""Water-filling in float64 for 16 layouts at a time, each of which may also climb its gradient."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fastorch.kernels import climb
from fastorch.kernels.algebra import copy_rows, overlaps, solve_rows, zero
from fastorch.kernels.blocks import Block
from fastorch.kernels.climb import Climbers, Freedom, advance
from fastorch.kernels.lanes import LANES, any_lane, conj, constant, imag, where
from fastorch.kernels.runtime import entry, routine, share_out
from fastorch.kernels.uplink import (
    Batch,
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


class _Spare(NamedTuple):
    kept: Block  # [R, N]
    solved: Block  # [R, K]
    pull: Block  # [R, L]
    slopes: Block  # [arrays, N]
    rising: Block  # [1]


def fill(
    batch: Batch, rows: Rows, freedom: Freedom, tolerance: float, sweeps: int, threads: int
) -> None:
    """Water-fill each row until a sweep gains less than `tolerance`, and climb as `freedom` lets."""

    def worker() -> Callable[[int, int], None]:
        link, climbers = allocate(batch, exact=True), climb.allocate(freedom)
        spare = _Spare(
            kept=Block(np.complex128, *link.weights.shape[1:]),
            solved=Block(np.complex128, *link.streams.shape[1:]),
            pull=Block(np.complex128, *link.beams.shape),
            slopes=Block(np.complex128, *link.points.shape),
            rising=Block(np.float64, 1),
        )
        return lambda *span: _fill(
            batch, rows, freedom, link, spare, climbers, tolerance, sweeps, *span
        )

    share_out(worker, len(rows.samples), threads, (8 if len(freedom.free) else 32) * LANES)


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
    """A lane that finishes takes the next row at once, so a slow climb holds up no other."""
    points, weights, steps = rows.points, rows.weights, rows.steps
    held, slope = np.empty(LANES, np.int64), np.empty(points.shape[1])
    for lane in range(LANES):
        held[lane] = begin + lane if begin + lane < end else -1
        _load(batch, rows.samples[min(begin + lane, end - 1)], link, lane)
        _place(points[min(begin + lane, end - 1)], link, lane)
    following, left = begin + LANES, end - begin
    while left:
        _iterate(link, spare, tolerance, sweeps)
        if len(freedom.free):
            _differentiate(link, spare)
        for lane in range(LANES):
            row, value, settled = held[lane], link.value[0, lane], spare.rising[0, lane] == 0
            if row < 0:
                continue
            if len(freedom.free):
                column = 0
                for array in range(link.points.shape[0]):
                    for n in range(antennas_of(link, array)):
                        pull = spare.slopes[array, n, lane]
                        slope[column], slope[column + 1] = pull.real, pull.imag
                        column += 2
                settled = advance(
                    freedom, climbers, lane, points[row], value, slope, steps[row] == 0
                )
                if not settled and steps[row] < freedom.max_steps:
                    steps[row] += 1
                    _place(points[row], link, lane)
                    continue
                value = climbers.value[lane]
                for column in range(len(slope)):
                    points[row, column] = climbers.point[lane, column]
            rows.nats[row], rows.converged[row] = value, settled
            for u in range(weights.shape[1]):
                for i in range(weights.shape[2]):
                    for n in range(weights.shape[3]):
                        weights[row, u, i, n] = link.weights[u, i, n, lane]
            held[lane], left = following if following < end else -1, left - 1
            if following < end:
                _load(batch, rows.samples[following], link, lane)
                _place(points[following], link, lane)
                following += 1


@routine
def _load(batch: Batch, sample: int, link: Uplink, lane: int) -> None:
    receive, directions, antennas = batch
    for array in range(len(antennas)):
        link.counts[array, lane] = antennas[array]
        for path in range(directions.shape[2]):
            link.directions[array, path, lane] = directions[sample, array, path]
    for u in range(receive.shape[1]):
        for path in range(receive.shape[2]):
            link.gain[u, path, lane] = receive[sample, u, path, 0]
            for k in range(receive.shape[3]):
                link.receive[u, path, k, lane] = receive[sample, u, path, k]
        for i in range(link.weights.shape[1]):
            for n in range(link.weights.shape[2]):
                link.weights[u, i, n, lane] = 0.0


@routine
def _place(point: NDArray[np.float64], link: Uplink, lane: int) -> None:
    column = 0
    for array in range(link.points.shape[0]):
        for n in range(antennas_of(link, array)):
            link.points[array, n, lane] = complex(point[column], point[column + 1])
            column += 2


@routine
def _iterate(link: Uplink, spare: _Spare, tolerance: float, sweeps: int) -> None:
    """A lane that has settled stands still, so no answer depends on its neighbours."""
    users = link.receive.shape[0]
    rebuild(link)
    measure(link)
    value, rising = constant(link.value[0], -1), constant(link.value[0], 1)
    for _ in range(sweeps):
        for u in range(users):
            weights, rank, count = link.weights[u], rank_of(link, u), antennas_of(link, u)
            copy_rows(spare.kept, weights, rank, count)
            take_out(link, u)
            water_fill(link, u)
            for i in range(rank):
                for n in range(count):
                    weights[i, n] = where(rising > 0, weights[i, n], spare.kept[i, n])
            put_back(link, u)
        measure(link)
        rising = where(link.value[0] - value > tolerance * value, rising * min(users - 1, 1), 0)
        value = link.value[0]
        if not any_lane(rising > 0):
            break
    spare.rising[0] = rising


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
