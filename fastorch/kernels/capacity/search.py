"""The global search for capacity: 16 layouts of one channel, improved in parallel lanes.

In each round every array in turn is perturbed, improved by exchange moves, and kept if it is then
better given the others. Between rounds the best layouts replace the worst, and duplicates restart
from random layouts. The last rounds are contests, which `improve` describes.
"""

import cmath
import math

import numpy as np
from numpy.typing import NDArray

from fastorch.kernels.calling import reused
from fastorch.kernels.capacity.exchange import tabulate
from fastorch.kernels.capacity.improve import CONTEST, PATIENCE, REPLACED, improve
from fastorch.kernels.capacity.interference import sum_received
from fastorch.kernels.capacity.memory import Memory, allocate_memory
from fastorch.kernels.capacity.population import copy_lane, copy_leader, read_lane, set_lane
from fastorch.kernels.capacity.uplink import Sizes, Uplink, allocate, paths_of, rebuild, sizes_of
from fastorch.kernels.lanes import LANE_BITS, LANES, LAST_LANE, constant, make_complex
from fastorch.kernels.plan import Batch, Plan, Tables, aperture_of
from fastorch.kernels.progress import advance
from fastorch.kernels.ranking import rank_lanes
from fastorch.kernels.runtime import adaptable, entry, run_in_spans

_MIN_PROGRESS, _CAPACITY_CAP = 3e-4, 15.0
"""A round is idle if it gains less than the first, as a fraction of the capacity. For this test the
capacity is capped at the second, in nats."""
_SMALL_PROBLEM = 2**12
"""The largest product of candidates and antennas at which a few channels do not justify a thread.
"""


def search(
    batch: Batch | Tables,
    plan: Plan,
    samples: NDArray[np.int64],
    scales: NDArray[np.float64],
    starts: NDArray[np.complex128],
    found: NDArray[np.complex128],
    exact: bool,
    threads: int,
    efficiencies: tuple[float, ...] = (),
) -> None:
    """Search the listed `samples`, with their gains multiplied by `scales` `[B]`.

    `starts` `[B, F, arrays, N]` join the random starts. `found` `[B, arrays, N]` gets the best
    layouts. `exact` selects float64, and `efficiencies` are the arrays' if any is coupled.
    """
    inputs, sizes = (batch, plan, samples, scales, starts, found), sizes_of(batch, efficiencies)
    candidates = plan.places.shape[1]
    min_span = 4 if candidates * plan.pool[0].size <= _SMALL_PROBLEM and not efficiencies else 1
    run_in_spans(
        _search,
        lambda: inputs + _memory(sizes, exact, candidates),
        len(samples),
        threads,
        min_span,
        advance,
    )


@reused
def _memory(sizes: Sizes, exact: bool, candidates: int) -> tuple[Uplink, Memory]:
    link = allocate(sizes, exact)
    return link, allocate_memory(link, candidates)


@entry
def _search(
    batch: Batch,
    plan: Plan,
    samples: NDArray[np.int64],
    scales: NDArray[np.float64],
    starts: NDArray[np.complex128],
    found: NDArray[np.complex128],
    link: Uplink,
    memory: Memory,
    begin: int,
    end: int,
) -> None:
    apertures, places, _, _, pool, _, rounds = plan
    arrays, n_max = link.points.shape
    ranking = np.empty(LANES, np.int64)
    for array in range(arrays):
        for g in range(places.shape[1]):
            memory.places[array, g >> LANE_BITS, g & LAST_LANE] = places[array, g]
    for sample in samples[begin:end]:
        load(batch, plan, sample, scales[sample], link, memory)
        for lane in range(LANES):
            set_lane(link, starts[sample, lane] if lane < starts.shape[1] else pool[lane], lane)
        cursor, idle, best, changed = 0, 0, 0.0, True
        for round_index in range(len(rounds)):
            if idle >= rounds[round_index, PATIENCE] > 0:
                continue
            if rounds[round_index, CONTEST] and not rounds[round_index - 1, CONTEST]:
                for array in range(arrays):
                    for n in range(n_max):
                        memory.lane_layouts[array, n] = link.points[array, n]
                    copy_leader(link, array, ranking[0])
                changed = True
            if changed:
                rebuild(link)
            if not link.few_streams:
                sum_received(link, 0, -1)
            for array in range(arrays):
                cursor = improve(link, memory, plan, array, round_index, cursor)
            distinct, replaced = rank_lanes(link.value, ranking), rounds[round_index, REPLACED]
            best_score, changed = float(link.value[0, ranking[0]]), replaced > 0
            idle, best = (
                idle + 1
                if best_score - best < _MIN_PROGRESS * min(best_score, _CAPACITY_CAP)
                else 0,
                best_score,
            )
            for worst in range(replaced):
                copy_lane(link, ranking[worst], ranking[-1 - worst])
            for repeat in range(distinct, LANES - replaced if replaced else 0):
                set_lane(
                    link, pool[((round_index + 1) * LANES + repeat) % len(pool)], ranking[repeat]
                )
        read_lane(link, found[sample], ranking[0])


@adaptable
def load(batch: Batch, plan: Plan, sample: int, scale: float, link: Uplink, memory: Memory) -> None:
    """Put one channel in every lane, with its phases referred to the apertures' centres."""
    receive, directions, antennas = batch
    users, paths, rows = receive.shape[1:]
    arrays = link.points.shape[0]
    like = link.value[0]
    for array in range(arrays):
        aperture, live = aperture_of(plan, array), paths if array < users else users * paths
        while array < users and live > 1 and not receive[sample, array, live - 1].any():
            live -= 1  # padding at the end costs nothing
        link.counts[array] = make_complex(constant(like, antennas[array]), live)
        # Along an axis where nothing moves, all antennas are at 0 and the gradient must be zero.
        moves_x = aperture.half_x > 0 or aperture.candidates == 0
        moves_y = aperture.half_y > 0 or aperture.candidates == 0
        for path in range(paths_of(link, array)):
            direction = directions[sample, array, path]
            link.directions[array, path] = make_complex(
                constant(like, direction.real * moves_x), direction.imag * moves_y
            )
        tabulate(
            memory.tables[array],
            memory.places[array],
            link.directions[array],
            min(aperture.candidates, LANES * memory.tables.shape[1]),
            paths_of(link, array),
        )
    for u in range(users):
        weights = link.weights[u]
        for i in range(weights.shape[0]):
            for n in range(weights.shape[1]):
                weights[i, n] = 0
        for path in range(paths):
            cycles = (plan.centres[u] * directions[sample, u, path].conjugate()).real
            if arrays > users:
                cycles -= (
                    plan.centres[users] * directions[sample, users, u * paths + path].conjugate()
                ).real
            shift = cmath.rect(scale, 2 * math.pi * cycles)
            for k in range(rows):
                signature = receive[sample, u, path, k] * shift
                link.receive[u, path, k] = make_complex(
                    constant(like, signature.real), signature.imag
                )
            link.gain[u, path] = link.receive[u, path, 0]
