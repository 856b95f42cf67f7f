"""The global search for linear processing: 16 layouts of one channel, in parallel lanes.

In each round a few antennas are forced elsewhere (kicked), and all antennas are optimised again. A
lane keeps the result if it is better. In an annealing round, antennas also accept small losses and
every lane keeps its result. Then the best layouts replace the worst and the duplicates.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fastorch.kernels.blocks import Block
from fastorch.kernels.lanes import LANE_BITS, LANES, LAST_LANE
from fastorch.kernels.linear.exchange import Turn, count_conflicts, exchange
from fastorch.kernels.linear.inverse import invert
from fastorch.kernels.linear.powers import measure, update_powers
from fastorch.kernels.linear.rule import WATER, Rule
from fastorch.kernels.linear.state import Layouts, State, allocate, load, member, rebuild, tabulate
from fastorch.kernels.members import combine_members
from fastorch.kernels.plan import Batch, Plan, Tables, aperture_of
from fastorch.kernels.progress import advance
from fastorch.kernels.ranking import rank_lanes
from fastorch.kernels.runtime import entry, routine, run_in_spans


class LinearRound(NamedTuple):
    """The settings of one round of the linear search, which are a row of `Plan.rounds`."""

    tries: int  # the largest number of candidates that a move scores
    held: int  # the number of moves between two power updates
    kicks: int = 0  # the number of antennas forced to move
    sweeps: int = 1  # passes over all antennas
    replaced: int = 0  # how many of the worst layouts are replaced afterwards
    temperature: int = (
        0  # the annealing temperature: the accepted loss, in percent of the typical one
    )


TRIES, HELD, KICKS, SWEEPS, REPLACED, TEMPERATURE = range(len(LinearRound._fields))
_SETTLING_STEPS = 3
"""The number of power updates before a layout is evaluated."""


def search(
    batch: Batch | Tables,
    plan: Plan,
    rule: Rule,
    samples: NDArray[np.int64],
    starts: NDArray[np.complex128],
    found: NDArray[np.complex128],
    condition: NDArray[np.float64],
    exact: bool,
    threads: int,
    count: int,
    rank: float,
    efficiency: float = 0.0,
) -> None:
    """Search the listed `samples`, whose phases are referred to the apertures' centres.

    `batch` holds each sample's `count` members in turn, and `rank` is as for `MemberArrays`.
    `starts` `[B, F, arrays, N]` join the random starts. `found` `[B, W, arrays, N]` gets the W best
    layouts. `condition` `[B]` gets the factor by which rounding errors are magnified in the scores
    around the best one. `efficiency` is that of a fluid base station with coupling, and else 0.
    """

    def arguments() -> tuple[Any, ...]:
        memory = allocate(batch, plan, exact, count, rank, efficiency)
        return batch, plan, rule, samples, starts, found, condition, *memory

    run_in_spans(_search, arguments, len(samples), threads, 1, advance)


@entry
def _search(
    batch: Batch,
    plan: Plan,
    rule: Rule,
    samples: NDArray[np.int64],
    starts: NDArray[np.complex128],
    found: NDArray[np.complex128],
    condition: NDArray[np.float64],
    state: State,
    kept: Layouts,
    begin: int,
    end: int,
) -> None:
    current = state.current
    (arrays, n_max), (members, streams) = current.points.shape, current.power.shape
    ranking, movable = np.empty(LANES, np.int64), np.empty(arrays * n_max, np.int64)
    count = 0
    for array in range(arrays):
        for g in range(plan.places.shape[1]):
            state.places[array, g >> LANE_BITS, g & LAST_LANE] = plan.places[array, g]
        for n in range(batch.antennas[array] if aperture_of(plan, array).candidates else 0):
            movable[count], count = array * n_max + n, count + 1
    for sample in samples[begin:end]:
        for s in range(members):
            load(batch, plan, sample * members + s, member(state, s))
            for k in range(streams):
                current.power[s, k], current.multiplier[s, k] = 1.0, 1 / streams
            for k in range(current.weights.shape[1]):
                current.weights[s, k] = 0
        for lane in range(LANES):
            layout = starts[sample, lane] if lane < starts.shape[1] else plan.pool[lane]
            for array in range(arrays):
                for n in range(n_max):
                    current.points[array, n, lane] = layout[array, n]
        state.loss[0] = 0
        cursor = 0
        for round_index in range(len(plan.rounds)):
            settings = plan.rounds[round_index]
            for s in range(members):
                rebuild(member(state, s), rule)
            _evaluate(state, rule)
            for lane in range(LANES):
                _copy(kept, lane, current, lane)
            state.condition[0] = 0
            cursor = _shuffle(movable[:count], plan.draws, cursor, round_index == 0)
            _group_by_array(movable[settings[KICKS] : count], n_max)
            _sweeps(state, rule, plan, batch.antennas, movable[:count], settings, cursor)
            _evaluate(state, rule)
            for lane in range(LANES):
                if not settings[TEMPERATURE] and kept.value[0, lane] > current.value[0, lane]:
                    _copy(current, lane, kept, lane)
            distinct = rank_lanes(current.value, ranking)
            for worst in range(
                max(settings[REPLACED], LANES - distinct) if settings[REPLACED] else 0
            ):
                _copy(current, ranking[-1 - worst], current, ranking[worst % distinct])
        condition[sample] = state.condition[0, ranking[0]]
        for position in range(found.shape[1]):
            for array in range(arrays):
                for n in range(n_max):
                    found[sample, position, array, n] = current.points[array, n, ranking[position]]


@routine
def _shuffle(
    movable: NDArray[np.int64], draws: NDArray[np.float64], cursor: int, sort_first: bool
) -> int:
    """Shuffle `movable`, and return the new cursor into `draws`.

    Sorting first makes the order independent of the channels searched before.
    """
    for i in range(len(movable) if sort_first else 0):
        for j in range(i):
            if movable[j] > movable[i]:
                movable[i], movable[j] = movable[j], movable[i]
    for i in range(len(movable)):
        j = int(draws[(cursor + i) % len(draws)] * (i + 1))
        movable[i], movable[j] = movable[j], movable[i]
    return cursor + len(movable)


@routine
def _group_by_array(movable: NDArray[np.int64], n_max: int) -> None:
    """Make each array's antennas adjacent in `movable`, since they share a table."""
    for i in range(len(movable)):
        position = i
        for j in range(i):
            if movable[j] // n_max == movable[i] // n_max:
                position = j + 1
        for j in range(i, position, -1):
            movable[j], movable[j - 1] = movable[j - 1], movable[j]


@routine
def _evaluate(states: State, rule: Rule) -> None:
    """Let every member's powers settle, and put the ensemble's value in `current.value`."""
    for s in range(states.sinr.shape[0]):
        state = member(states, s)
        invert(state, rule)
        for _ in range(
            1 if rule.powers <= WATER and not state.current.weights.shape[0] else _SETTLING_STEPS
        ):
            update_powers(state, rule)
        measure(state, rule)
        states.members.values[s] = state.current.value[0]
    states.current.value[0] = combine_members(states.members)


@routine
def _sweeps(
    state: State,
    rule: Rule,
    plan: Plan,
    antennas: NDArray[np.int64],
    movable: NDArray[np.int64],
    settings: NDArray[np.int64],
    cursor: int,
) -> None:
    """Make a round's moves. The kicked antennas move first, and so come last in each sweep."""
    n_max, kicks, tabulated = state.current.points.shape[1], min(settings[KICKS], len(movable)), -1
    users, multi_antenna = state.signatures.shape[1], state.current.weights.shape[1] > 0
    for step in range(kicks + settings[SWEEPS] * len(movable)):
        array, n = divmod(movable[step % len(movable)], n_max)
        aperture = aperture_of(plan, array)
        if array != tabulated:
            tabulate(member(state, 0), array, aperture.candidates)
            for g in range(aperture.candidates):
                state.conflicts[g] = 0
            for other in range(antennas[array] if antennas[array] > 1 else 0):
                count_conflicts(state, array, aperture, state.current.points[array, other], 1.0)
            tabulated = array
        updates_powers = (step + 1) % settings[HELD] == 0
        if multi_antenna and array == users and state.sinr.shape[0] == 1:
            updates_powers = False  # new beams would need a new table
        draw = plan.draws[(7 * cursor + step) % len(plan.draws)]
        temperature = settings[TEMPERATURE] / 100
        turn = Turn(
            array,
            n,
            antennas[array],
            settings[TRIES],
            draw,
            step < kicks,
            updates_powers,
            temperature,
        )
        exchange(state, rule, turn, aperture)


@routine
def _copy(target: Layouts, to: int, source: Layouts, lane: int) -> None:
    _copy_lane(target.points, to, source.points, lane)
    _copy_lane(target.weights, to, source.weights, lane)
    _copy_lane(target.power, to, source.power, lane)
    _copy_lane(target.multiplier, to, source.multiplier, lane)
    target.value[0, to] = source.value[0, lane]


@routine
def _copy_lane(target: Block, to: int, source: Block, lane: int) -> None:
    for i in range(target.shape[0]):
        for j in range(target.shape[1]):
            target[i, j, to] = source[i, j, lane]
