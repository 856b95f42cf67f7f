"""Water-filling in float64 for 16 layouts at a time, each of which may also climb its gradient."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fastorch.kernels import climb
from fastorch.kernels.algebra import log_det
from fastorch.kernels.blocks import Block
from fastorch.kernels.calling import reused
from fastorch.kernels.capacity.derivatives import Derivatives, differentiate, read_slope, seed_climb
from fastorch.kernels.capacity.improve import reciprocal_form, station_form
from fastorch.kernels.capacity.interference import gather, measure, put_back, take_out
from fastorch.kernels.capacity.uplink import (
    Sizes,
    Uplink,
    allocate,
    antennas_of,
    rank_of,
    rebuild,
    sizes_of,
    water_fill,
)
from fastorch.kernels.climb import Climbers, Freedom, advance
from fastorch.kernels.lanes import LANES
from fastorch.kernels.plan import Batch
from fastorch.kernels.runtime import entry, routine, share_out

_ROUGH = 0.03
"""Far from the top, a covariance within this share of a step's promise is enough to judge it."""
_HELD = 1e-5
"""The tolerance of rows that are there only to compare the climbers with."""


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
    parts: NDArray[np.float64]
    """`[rows, U]`: the nats of each user and the later ones together. Empty if it is not wanted."""
    held: int
    """So many of the last rows do not climb, and are filled roughly."""
    warm: bool
    """Whether to start from `weights`."""


def fill(
    batch: Batch,
    rows: Rows,
    freedom: Freedom,
    tolerance: float,
    sweeps: int,
    threads: int,
    efficiencies: tuple[float, ...],
) -> None:
    """Water-fill each row until a sweep gains less than `tolerance`; climb within `freedom`."""

    sloped = len(freedom.free) > 0 or len(rows.slopes) > 0
    sizes = sizes_of(batch, efficiencies), sloped, len(freedom.slots), len(freedom.free)

    def arguments() -> tuple[Any, ...]:
        return batch, rows, freedom, *_memory(*sizes), tolerance, sweeps

    # Long spans keep the lanes full, but each thread should get one.
    groups = 1 + (len(rows.samples) - rows.held) // (LANES * threads + 1)
    share_out(_fill, arguments, len(rows.samples), threads, LANES * min(8, groups))


@reused
def _memory(sizes: Sizes, sloped: bool, coordinates: int, free: int) -> tuple[Any, ...]:
    width = sizes.width * sloped
    derivatives = Derivatives(
        residual=Block(np.complex128, sizes.arrays, width, width),
        slopes=Block(np.complex128, sizes.arrays, sizes.most),
        rows=np.zeros((6, sizes.most, width), np.complex128),
    )
    sums = Block(np.float64, 2)
    return allocate(sizes, exact=True), derivatives, climb.allocate(coordinates, free), sums


@entry
def _fill(
    batch: Batch,
    rows: Rows,
    freedom: Freedom,
    link: Uplink,
    derivatives: Derivatives,
    climbers: Climbers,
    sums: Block,
    tolerance: float,
    sweeps: int,
    begin: int,
    end: int,
) -> None:
    """Each turn is one sweep in every lane. A lane that has settled moves on at once, to its next
    trial or to the next row, so that no slow one holds up the others.
    """
    points, weights, steps, users = rows.points, rows.weights, rows.steps, link.gain.shape[0]
    sloped = len(rows.slopes) > 0
    climbers_end = (len(points) - rows.held) * (len(freedom.free) > 0)
    held, swept = np.empty(LANES, np.int64), np.zeros(LANES, np.int64)
    slack, before, slope = np.zeros(LANES), np.zeros(LANES), np.empty(points.shape[1])
    for lane in range(LANES):
        held[lane] = begin + lane if begin + lane < end else -1
        _load(batch, rows, min(begin + lane, end - 1), link, lane, rows.warm)
    following, left, moved = begin + LANES, end - begin, True
    while left:
        _sweep(link, derivatives, sums, moved, sloped or begin < climbers_end)
        moved = False
        for lane in range(LANES):
            row, value = held[lane], sums[1, lane]
            # Rounding differs from user to user, so a sweep is also judged against the last one.
            rise = value - max(sums[0, lane], before[lane] if swept[lane] else 0.0)
            swept[lane], before[lane] = swept[lane] + 1, value
            enough = tolerance if row < len(points) - rows.held else max(tolerance, _HELD)
            settled = not rise > enough * value + slack[lane]
            if row < 0 or not (settled or swept[lane] >= sweeps):
                continue
            moved, swept[lane], slack[lane] = True, 0, 0.0
            if row < climbers_end:
                read_slope(link, derivatives, lane, slope)
                if not steps[row]:
                    seed_climb(link, derivatives, freedom, climbers, lane)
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
                read_slope(link, derivatives, lane, rows.slopes[row])
            rows.nats[row], rows.converged[row] = value, settled
            for u in range(users):
                for i in range(weights.shape[2]):
                    for n in range(weights.shape[3]):
                        weights[row, u, i, n] = link.weights[u, i, n, lane]
            held[lane], left = following if following < end else -1, left - 1
            if following < end:
                _load(batch, rows, following, link, lane, rows.warm)
                following += 1
    for first in range(begin, end if len(rows.parts) else begin, LANES):
        _share_among_users(batch, rows, link, first, min(LANES, end - first))


@routine
def _share_among_users(batch: Batch, rows: Rows, link: Uplink, first: int, count: int) -> None:
    """`parts` of rows that are filled. The other lanes still hold layouts, which do no harm."""
    for lane in range(count):
        _load(batch, rows, first + lane, link, lane, True)
    rebuild(link)
    for u in range(link.gain.shape[0]):
        measure(link, u)
        for lane in range(count):
            rows.parts[first + lane, u] = link.value[0, lane]


@routine
def _load(batch: Batch, rows: Rows, row: int, link: Uplink, lane: int, warm: bool) -> None:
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
                link.weights[u, i, n, lane] = weights[row, u, i, n] if warm else 0j
    _place(rows.points[row], link, lane)


@routine
def _place(point: NDArray[np.float64], link: Uplink, lane: int) -> None:
    column = 0
    for array in range(link.points.shape[0]):
        for n in range(antennas_of(link, array)):
            link.points[array, n, lane] = complex(point[column], point[column + 1])
            column += 2


@routine
def _sweep(link: Uplink, derivatives: Derivatives, sums: Block, moved: bool, sloped: bool) -> None:
    """`sums` get the capacity after the first user's turn, and after the last's."""
    users = link.gain.shape[0]
    if moved:
        rebuild(link)
    if not link.few_streams:
        gather(link, 0, -1)
    for u in range(users):
        size = take_out(link, u)
        water_fill(link, u)
        put_back(link, u)
        if u == 0 or u == users - 1:
            log_det(link.value, link.noise, size)
            for lane in range(LANES):
                excess = total = 0.0  # of the determinant over 1, so that a tiny one is kept
                for i in range(rank_of(link, u)):
                    excess += (1 + excess) * link.gains[i, lane] * link.powers[i, lane]
                    if excess > 1e200:
                        total, excess = total + math.log(excess), 0.0
                link.value[0, lane] += total + math.log1p(excess)
            sums[min(u, 1)] = sums[1] = link.value[0]
        if sloped:
            reciprocal_form(link, u, link.form)
            differentiate(link, u, derivatives)
    if sloped and link.points.shape[0] > users:
        station_form(link)
        differentiate(link, users, derivatives)
