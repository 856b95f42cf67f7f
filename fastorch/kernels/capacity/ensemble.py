"""The search of `search`, for one layout that serves several members.

Each member has an uplink and covariances of its own; they share the points and the working space.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastorch.kernels.algebra import copy_rows, log_det
from fastorch.kernels.aperture import Aperture
from fastorch.kernels.blocks import Block
from fastorch.kernels.capacity.ensemble_exchange import Team, exchange_for_all, link_of, memory_of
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
from fastorch.kernels.capacity.population import copy_lane, disturb, read_lane, set_lane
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
from fastorch.kernels.runtime import entry, routine, share_out


def search(
    batch: Batch | Tables,
    plan: Plan,
    samples: NDArray[np.int64],
    scales: NDArray[np.float64],
    firsts: NDArray[np.complex128],
    found: NDArray[np.complex128],
    exact: bool,
    threads: int,
    count: int,
    rank: float,
) -> None:
    """As `search.search`, where `batch` holds each sample's `count` members in turn. It holds no
    contests.
    """

    def arguments() -> tuple[Any, ...]:
        links = allocate(sizes_of(batch), exact, (count,))
        number, whole = (np.float64, np.complex128) if exact else (np.float32, np.complex64)
        members = allocate_members(count, rank, number, Block(whole, plan.places.shape[1]))
        memory = allocate_memory(links, plan.places.shape[1], (count,))
        team = Team(links, memory, members, Block(number, count), Block(number, count, 2))
        return batch, plan, samples, scales, firsts, found, team

    share_out(_search, arguments, len(samples), threads, 1, advance)


@entry
def _search(
    batch: Batch,
    plan: Plan,
    samples: NDArray[np.int64],
    scales: NDArray[np.float64],
    firsts: NDArray[np.complex128],
    found: NDArray[np.complex128],
    team: Team,
    begin: int,
    end: int,
) -> None:
    link, count, pool, rounds = link_of(team, 0), team.rest.shape[0], plan.pool, plan.rounds
    arrays = link.points.shape[0]
    ranking = np.empty(LANES, np.int64)
    for array in range(arrays):
        for g in range(plan.places.shape[1]):
            team.memory.places[array, g >> LANE_BITS, g & LAST_LANE] = plan.places[array, g]
    for sample in samples[begin:end]:
        for s in range(count):
            load(
                batch,
                plan,
                sample * count + s,
                scales[sample],
                link_of(team, s),
                memory_of(team, s),
            )
        for lane in range(LANES):
            set_lane(link, firsts[sample, lane] if lane < firsts.shape[1] else pool[lane], lane)
        _measure(team, True)
        cursor = 0
        for turn in range(len(rounds)):
            tries, passes = rounds[turn, TRIES], rounds[turn, PASSES]
            for array in range(arrays):
                cursor = _improve(team, plan, array, tries, passes, cursor)
            _measure(team, False)
            distinct, replaced = rank_lanes(link.value, ranking), rounds[turn, REPLACED]
            if replaced:
                for s in range(count):
                    for worst in range(replaced):
                        copy_lane(link_of(team, s), ranking[worst], ranking[-1 - worst])
                for repeat in range(distinct, LANES - replaced):
                    set_lane(link, pool[((turn + 1) * LANES + repeat) % len(pool)], ranking[repeat])
                _measure(team, True)
        read_lane(link, found[sample], ranking[0])


@routine
def _measure(team: Team, moved: bool) -> None:
    """Leaves the ensemble's value in `value`."""
    for s in range(team.rest.shape[0]):
        link = link_of(team, s)
        if moved:
            rebuild(link)
        measure(link, 0)
        team.members.values[s] = link.value[0]
    team.links.value[0] = combine_members(team.members)


@routine
def _assess(team: Team, array: int, aperture: Aperture) -> Any:
    """Give the array its powers and its form in every member. Returns the value of all."""
    for s in range(team.rest.shape[0]):
        link = link_of(team, s)
        prepare(link, array, aperture, team.memory.scratch.forms[s, 0])
        team.members.values[s] = team.rest[s] + link.value[0]
    return combine_members(team.members)


@routine
def _improve(team: Team, plan: Plan, array: int, disturbed: int, passes: int, cursor: int) -> int:
    first, members = link_of(team, 0), team.rest.shape[0]
    users = first.receive.shape[0]
    aperture, count, points = (
        aperture_of(plan, array),
        antennas_of(first, array),
        first.points[array],
    )
    for s in range(members):
        link, team.rest[s] = link_of(team, s), 0.0
        if array == users:
            station_form(link)
            continue
        size = take_out(link, array)
        if users > 1 and team.members.rank >= 0:  # a mean does not care what the others carry
            log_det(link.value, link.noise, size)
            team.rest[s] = link.value[0]
    trial = aperture.candidates > 0 and disturbed > 0
    before = after = _assess(team, array, aperture)
    if trial:
        for n in range(count):
            team.memory.kept_points[n] = points[n]
        for s in range(members if array < users else 0):
            link = link_of(team, s)
            copy_rows(team.memory.kept_weights[s], link.weights[array], rank_of(link, array), count)
        first.value[0] = before
        cursor = disturb(first, memory_of(team, 0), plan, array, cursor)
        for s in range(members):
            update_steering(link_of(team, s), array)
        _assess(team, array, aperture)
    for _ in range(passes if aperture.candidates else 0):
        exchange_for_all(team, array, aperture)
        after = _assess(team, array, aperture)
    for s in range(members):
        link = link_of(team, s)
        if trial:
            keep_better(link, memory_of(team, s), array, after > before)
            update_steering(link, array)
        if array < users:
            put_back(link, array)
        else:
            rebuild(link)
    return cursor
