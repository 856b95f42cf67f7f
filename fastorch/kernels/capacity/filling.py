"""Water-filling in float64 for 16 layouts at a time, each with an optional local ascent."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fastorch.kernels import local_ascent
from fastorch.kernels.algebra import log_det
from fastorch.kernels.blocks import Block
from fastorch.kernels.calling import reused
from fastorch.kernels.capacity.derivatives import (
    Derivatives,
    differentiate,
    init_inverse_hessian,
    read_gradient,
)
from fastorch.kernels.capacity.improve import reciprocal_form, station_form
from fastorch.kernels.capacity.interference import measure, put_back, sum_received, take_out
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
from fastorch.kernels.lanes import LANES
from fastorch.kernels.local_ascent import AscentSettings, AscentState, advance
from fastorch.kernels.plan import Batch
from fastorch.kernels.runtime import entry, routine, run_in_spans

_SLACK_FRACTION = 0.03
"""The water-filling tolerance during an ascent, as a fraction of the step's predicted gain. Far
from the maximum, that is accurate enough to judge the step."""
_REFERENCE_TOLERANCE = 1e-5
"""The relative tolerance of the `held` rows, which serve only for comparison with the others."""


class Rows(NamedTuple):
    """The layouts to water-fill, and the arrays that receive their results."""

    samples: NDArray[np.int64]
    points: NDArray[np.float64]
    """`[rows, 2 A]`: x and y of each array's antennas in turn. A local ascent overwrites them."""
    weights: NDArray[np.complex128]
    """`[rows, U, min(N, L), N]`: the streams' weights. After an ascent they are the last trial's.
    """
    nats: NDArray[np.float64]
    converged: NDArray[np.bool_]
    steps: NDArray[np.int64]
    """`[rows]`: the number of ascent steps taken. It must be zero on entry."""
    gradients: NDArray[np.float64]
    """`[rows, 2 A]`: the gradient of `nats` in `points`. It is empty if not wanted."""
    parts: NDArray[np.float64]
    """`[rows, U]`: the sum capacity of each user and all later ones, in nats. It is empty if not
    wanted."""
    held: int
    """The number of rows at the end that take no ascent steps, and are filled only roughly."""
    warm: bool
    """Whether to start from `weights`."""


def fill(
    batch: Batch,
    rows: Rows,
    freedom: AscentSettings,
    tolerance: float,
    sweeps: int,
    threads: int,
    efficiencies: tuple[float, ...],
) -> None:
    """Water-fill each row until a sweep's relative gain is below `tolerance`.

    `sweeps` limits the sweeps. If `freedom` has free coordinates, each layout is also improved by
    local ascent. The results are written to `rows`.
    """

    with_gradient = len(freedom.free) > 0 or len(rows.gradients) > 0
    sizes = sizes_of(batch, efficiencies), with_gradient, len(freedom.slots), len(freedom.free)

    def arguments() -> tuple[Any, ...]:
        return batch, rows, freedom, *_memory(*sizes), tolerance, sweeps

    # Long spans keep the lanes full, but each thread should get one.
    groups = 1 + (len(rows.samples) - rows.held) // (LANES * threads + 1)
    run_in_spans(_fill, arguments, len(rows.samples), threads, LANES * min(8, groups))


@reused
def _memory(sizes: Sizes, with_gradient: bool, coordinates: int, free: int) -> tuple[Any, ...]:
    width = sizes.width * with_gradient
    derivatives = Derivatives(
        residual=Block(np.complex128, sizes.arrays, width, width),
        gradients=Block(np.complex128, sizes.arrays, sizes.n_max),
        rows=np.zeros((6, sizes.n_max, width), np.complex128),
    )
    sums = Block(np.float64, 2)
    return allocate(sizes, exact=True), derivatives, local_ascent.allocate(coordinates, free), sums


@entry
def _fill(
    batch: Batch,
    rows: Rows,
    freedom: AscentSettings,
    link: Uplink,
    derivatives: Derivatives,
    ascent: AscentState,
    sums: Block,
    tolerance: float,
    sweeps: int,
    begin: int,
    end: int,
) -> None:
    """Run `fill` on the rows from `begin` to `end`.

    Each iteration is one sweep in every lane. A lane that has converged moves on at once, to its
    next trial or to the next row, so that a slow lane does not hold up the others.
    """
    points, weights, steps, users = rows.points, rows.weights, rows.steps, link.gain.shape[0]
    with_gradient = len(rows.gradients) > 0
    ascent_end = (len(points) - rows.held) * (len(freedom.free) > 0)
    lane_rows, sweep_counts = np.empty(LANES, np.int64), np.zeros(LANES, np.int64)
    slack, before, gradient = np.zeros(LANES), np.zeros(LANES), np.empty(points.shape[1])
    for lane in range(LANES):
        lane_rows[lane] = begin + lane if begin + lane < end else -1
        _load(batch, rows, min(begin + lane, end - 1), link, lane, rows.warm)
    next_row, remaining, moved = begin + LANES, end - begin, True
    while remaining:
        _sweep(link, derivatives, sums, moved, with_gradient or begin < ascent_end)
        moved = False
        for lane in range(LANES):
            row, value = lane_rows[lane], sums[1, lane]
            # Rounding differs from user to user, so a sweep is also judged against the last one.
            gain = value - max(sums[0, lane], before[lane] if sweep_counts[lane] else 0.0)
            sweep_counts[lane], before[lane] = sweep_counts[lane] + 1, value
            enough = (
                tolerance if row < len(points) - rows.held else max(tolerance, _REFERENCE_TOLERANCE)
            )
            settled = not gain > enough * value + slack[lane]
            if row < 0 or not (settled or sweep_counts[lane] >= sweeps):
                continue
            moved, sweep_counts[lane], slack[lane] = True, 0, 0.0
            if row < ascent_end:
                read_gradient(link, derivatives, lane, gradient)
                if not steps[row]:
                    init_inverse_hessian(link, derivatives, freedom, ascent, lane)
                predicted_gain = advance(
                    freedom, ascent, lane, points[row], value, gradient, steps[row]
                )
                value = ascent.value[lane]
                settled = not predicted_gain > freedom.tolerance * value + 1e-15
                if not settled and steps[row] < freedom.max_steps:
                    steps[row], slack[lane] = steps[row] + 1, _SLACK_FRACTION * predicted_gain
                    _set_points(points[row], link, lane)
                    continue
                for column in range(len(gradient)):
                    points[row, column] = ascent.point[lane, column]
            if with_gradient:
                read_gradient(link, derivatives, lane, rows.gradients[row])
            rows.nats[row], rows.converged[row] = value, settled
            for u in range(users):
                for i in range(weights.shape[2]):
                    for n in range(weights.shape[3]):
                        weights[row, u, i, n] = link.weights[u, i, n, lane]
            lane_rows[lane], remaining = next_row if next_row < end else -1, remaining - 1
            if next_row < end:
                _load(batch, rows, next_row, link, lane, rows.warm)
                next_row += 1
    for first in range(begin, end if len(rows.parts) else begin, LANES):
        _partial_capacities(batch, rows, link, first, min(LANES, end - first))


@routine
def _partial_capacities(batch: Batch, rows: Rows, link: Uplink, first: int, count: int) -> None:
    """Set `parts` for rows that are already filled. Unused lanes keep old layouts, harmlessly."""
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
    _set_points(rows.points[row], link, lane)


@routine
def _set_points(point: NDArray[np.float64], link: Uplink, lane: int) -> None:
    column = 0
    for array in range(link.points.shape[0]):
        for n in range(antennas_of(link, array)):
            link.points[array, n, lane] = complex(point[column], point[column + 1])
            column += 2


@routine
def _sweep(
    link: Uplink, derivatives: Derivatives, sums: Block, moved: bool, with_gradient: bool
) -> None:
    """Water-fill each user once. `sums` gets the capacity after the first and the last user."""
    users = link.gain.shape[0]
    if moved:
        rebuild(link)
    if not link.few_streams:
        sum_received(link, 0, -1)
    for u in range(users):
        size = take_out(link, u)
        water_fill(link, u)
        put_back(link, u)
        if u == 0 or u == users - 1:
            log_det(link.value, link.noise, size)
            for lane in range(LANES):
                excess = total = 0.0  # excess is det − 1, so that a tiny gain is not lost
                for i in range(rank_of(link, u)):
                    excess += (1 + excess) * link.gains[i, lane] * link.powers[i, lane]
                    if excess > 1e200:
                        total, excess = total + math.log(excess), 0.0
                link.value[0, lane] += total + math.log1p(excess)
            sums[min(u, 1)] = sums[1] = link.value[0]
        if with_gradient:
            reciprocal_form(link, u, link.form)
            differentiate(link, u, derivatives)
    if with_gradient and link.points.shape[0] > users:
        station_form(link)
        differentiate(link, users, derivatives)
