"""The capacity search for one layout that serves all members of an ensemble.

Each member has its own uplink and covariances. They share the points and the working space.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastorch.kernels.algebra import copy_rows, log_det
from fastorch.kernels.aperture import Aperture
from fastorch.kernels.blocks import Block
from fastorch.kernels.capacity.ensemble_exchange import (
    EnsembleMemory,
    exchange_for_all,
    link_of,
    memory_of,
)
from fastorch.kernels.capacity.improve import (
    PASSES,
    REPLACED,
    TRIES,
    keep_better,
    prepare,
    station_form,
)
from fastorch.kernels.capacity.interference import measure, put_back, take_out
from fastorch.kernels.capacity.memory import allocate_memory
from fastorch.kernels.capacity.population import copy_lane, perturb, read_lane, set_lane
from fastorch.kernels.capacity.search import load
from fastorch.kernels.capacity.uplink import (
    allocate,
    antennas_of,
    rank_of,
    rebuild,
    sizes_of,
    update_steering,
)
from fastorch.kernels.lanes import LANE_BITS, LANES, LAST_LANE
from fastorch.kernels.members import allocate_members, combine_members
from fastorch.kernels.plan import Batch, Plan, Tables, aperture_of
from fastorch.kernels.progress import advance
from fastorch.kernels.ranking import rank_lanes
from fastorch.kernels.runtime import entry, routine, run_in_spans


def search(
    batch: Batch | Tables,
    plan: Plan,
    samples: NDArray[np.int64],
    scales: NDArray[np.float64],
    starts: NDArray[np.complex128],
    found: NDArray[np.complex128],
    exact: bool,
    threads: int,
    count: int,
    rank: float,
) -> None:
    """Search as `search.search` does, but for an ensemble and without contests.

    `batch` holds each sample's `count` members in turn, and `rank` is as for `MemberArrays`.
    """

    def arguments() -> tuple[Any, ...]:
        links = allocate(sizes_of(batch), exact, (count,))
        real_type, complex_type = (
            (np.float64, np.complex128) if exact else (np.float32, np.complex64)
        )
        members = allocate_members(
            count, rank, real_type, Block(complex_type, plan.places.shape[1])
        )
        memory = allocate_memory(links, plan.places.shape[1], (count,))
        ensemble = EnsembleMemory(
            links, memory, members, Block(real_type, count), Block(real_type, count, 2)
        )
        return batch, plan, samples, scales, starts, found, ensemble

    run_in_spans(_search, arguments, len(samples), threads, 1, advance)


@entry
def _search(
    batch: Batch,
    plan: Plan,
    samples: NDArray[np.int64],
    scales: NDArray[np.float64],
    starts: NDArray[np.complex128],
    found: NDArray[np.complex128],
    ensemble: EnsembleMemory,
    begin: int,
    end: int,
) -> None:
    link, count, pool, rounds = link_of(ensemble, 0), ensemble.rest.shape[0], plan.pool, plan.rounds
    arrays = link.points.shape[0]
    ranking = np.empty(LANES, np.int64)
    for array in range(arrays):
        for g in range(plan.places.shape[1]):
            ensemble.memory.places[array, g >> LANE_BITS, g & LAST_LANE] = plan.places[array, g]
    for sample in samples[begin:end]:
        for s in range(count):
            load(
                batch,
                plan,
                sample * count + s,
                scales[sample],
                link_of(ensemble, s),
                memory_of(ensemble, s),
            )
        for lane in range(LANES):
            set_lane(link, starts[sample, lane] if lane < starts.shape[1] else pool[lane], lane)
        _measure(ensemble, True)
        cursor = 0
        for round_index in range(len(rounds)):
            tries, passes = rounds[round_index, TRIES], rounds[round_index, PASSES]
            for array in range(arrays):
                cursor = _improve(ensemble, plan, array, tries, passes, cursor)
            _measure(ensemble, False)
            distinct, replaced = rank_lanes(link.value, ranking), rounds[round_index, REPLACED]
            if replaced:
                for s in range(count):
                    for worst in range(replaced):
                        copy_lane(link_of(ensemble, s), ranking[worst], ranking[-1 - worst])
                for repeat in range(distinct, LANES - replaced):
                    set_lane(
                        link,
                        pool[((round_index + 1) * LANES + repeat) % len(pool)],
                        ranking[repeat],
                    )
                _measure(ensemble, True)
        read_lane(link, found[sample], ranking[0])


@routine
def _measure(ensemble: EnsembleMemory, moved: bool) -> None:
    """Put the ensemble's mean or quantile of capacity in `value`, in nats."""
    for s in range(ensemble.rest.shape[0]):
        link = link_of(ensemble, s)
        if moved:
            rebuild(link)
        measure(link, 0)
        ensemble.members.values[s] = link.value[0]
    ensemble.links.value[0] = combine_members(ensemble.members)


@routine
def _evaluate(ensemble: EnsembleMemory, array: int, aperture: Aperture) -> Any:
    """Set the array's powers and Φ in every member, and return the ensemble's value."""
    for s in range(ensemble.rest.shape[0]):
        link = link_of(ensemble, s)
        prepare(link, array, aperture, ensemble.memory.scratch.forms[s, 0])
        ensemble.members.values[s] = ensemble.rest[s] + link.value[0]
    return combine_members(ensemble.members)


@routine
def _improve(
    ensemble: EnsembleMemory, plan: Plan, array: int, tries: int, passes: int, cursor: int
) -> int:
    first, members = link_of(ensemble, 0), ensemble.rest.shape[0]
    users = first.receive.shape[0]
    aperture, count, points = (
        aperture_of(plan, array),
        antennas_of(first, array),
        first.points[array],
    )
    for s in range(members):
        link, ensemble.rest[s] = link_of(ensemble, s), 0.0
        if array == users:
            station_form(link)
            continue
        size = take_out(link, array)
        if (
            users > 1 and ensemble.members.rank >= 0
        ):  # the other users only add a constant to a mean
            log_det(link.value, link.noise, size)
            ensemble.rest[s] = link.value[0]
    trial = aperture.candidates > 0 and tries > 0
    before = after = _evaluate(ensemble, array, aperture)
    if trial:
        for n in range(count):
            ensemble.memory.kept_points[n] = points[n]
        for s in range(members if array < users else 0):
            link = link_of(ensemble, s)
            copy_rows(
                ensemble.memory.kept_weights[s], link.weights[array], rank_of(link, array), count
            )
        first.value[0] = before
        cursor = perturb(first, memory_of(ensemble, 0), plan, array, cursor)
        for s in range(members):
            update_steering(link_of(ensemble, s), array)
        _evaluate(ensemble, array, aperture)
    for _ in range(passes if aperture.candidates else 0):
        exchange_for_all(ensemble, array, aperture)
        after = _evaluate(ensemble, array, aperture)
    for s in range(members):
        link = link_of(ensemble, s)
        if trial:
            keep_better(link, memory_of(ensemble, s), array, after > before)
            update_steering(link, array)
        if array < users:
            put_back(link, array)
        else:
            rebuild(link)
    return cursor
