"""The global search: 16 layouts of one channel, improved side by side in the lanes.

In each round a few antennas are forced elsewhere and all the others answer. A lane keeps the result
if it is better. In a round with heat, antennas also move for small losses, and every lane goes on.
Then the best layouts replace the worst, and those that repeat another go too.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fastorch.kernels.blocks import Block
from fastorch.kernels.lanes import LANE_BITS, LANES, LAST_LANE
from fastorch.kernels.linear.exchange import Turn, exchange, mark
from fastorch.kernels.linear.inverse import invert
from fastorch.kernels.linear.powers import adapt, measure
from fastorch.kernels.linear.rule import WATER, Rule
from fastorch.kernels.linear.state import Layouts, State, allocate, load, member, rebuild, tabulate
from fastorch.kernels.members import combine_members
from fastorch.kernels.plan import Batch, Plan, Tables, aperture_of
from fastorch.kernels.progress import advance
from fastorch.kernels.ranking import rank_lanes
from fastorch.kernels.runtime import entry, routine, share_out


class Round(NamedTuple):
    """A row of `Plan.rounds`."""

    tries: int  # the most places that a move scores
    held: int  # the moves from one step of the powers to the next
    kicks: int = 0  # antennas forced to move
    sweeps: int = 1  # over all antennas
    replaced: int = 0  # the worst layouts that give way afterwards
    heat: int = 0  # an antenna also moves for a loss below so many percent of the usual one


TRIES, HELD, KICKS, SWEEPS, REPLACED, HEAT = range(len(Round._fields))
_SETTLING = 3
"""Steps of the powers before a layout is judged."""


def search(
    batch: Batch | Tables,
    plan: Plan,
    rule: Rule,
    samples: NDArray[np.int64],
    firsts: NDArray[np.complex128],
    found: NDArray[np.complex128],
    strain: NDArray[np.float64],
    exact: bool,
    threads: int,
    count: int,
    rank: float,
) -> None:
    """Search the listed `samples`, whose phases are referred to the apertures' centres.

    `batch` holds each sample's `count` members in turn, and `rank` is as for `Members`.
    `firsts` `[B, F, arrays, N]` join the random starts. `found` `[B, W, arrays, N]` gets the W best
    layouts, and `strain` `[B]` by how much rounding is magnified in the scores around the best.
    """

    def arguments() -> tuple[Any, ...]:
        memory = allocate(batch, plan, exact, count, rank)
        return batch, plan, rule, samples, firsts, found, strain, *memory

    share_out(_search, arguments, len(samples), threads, 1, advance)


@entry
def _search(
    batch: Batch,
    plan: Plan,
    rule: Rule,
    samples: NDArray[np.int64],
    firsts: NDArray[np.complex128],
    found: NDArray[np.complex128],
    strain: NDArray[np.float64],
    state: State,
    kept: Layouts,
    begin: int,
    end: int,
) -> None:
    now = state.now
    (arrays, most), (members, streams) = now.points.shape, now.power.shape
    ranking, movers = np.empty(LANES, np.int64), np.empty(arrays * most, np.int64)
    count = 0
    for array in range(arrays):
        for g in range(plan.places.shape[1]):
            state.places[array, g >> LANE_BITS, g & LAST_LANE] = plan.places[array, g]
        for n in range(batch.antennas[array] if aperture_of(plan, array).candidates else 0):
            movers[count], count = array * most + n, count + 1
    for sample in samples[begin:end]:
        for s in range(members):
            load(batch, plan, sample * members + s, member(state, s))
            for k in range(streams):
                now.power[s, k], now.price[s, k] = 1.0, 1 / streams
            for k in range(now.weights.shape[1]):
                now.weights[s, k] = 0
        for lane in range(LANES):
            layout = firsts[sample, lane] if lane < firsts.shape[1] else plan.pool[lane]
            for array in range(arrays):
                for n in range(most):
                    now.points[array, n, lane] = layout[array, n]
        state.loss[0] = 0
        cursor = 0
        for turn in range(len(plan.rounds)):
            settings = plan.rounds[turn]
            for s in range(members):
                rebuild(member(state, s), rule)
            _judge(state, rule)
            for lane in range(LANES):
                _copy(kept, lane, now, lane)
            state.strain[0] = 0
            cursor = _shuffle(movers[:count], plan.draws, cursor, turn == 0)
            _gather(movers[settings[KICKS] : count], most)
            _sweeps(state, rule, plan, batch.antennas, movers[:count], settings, cursor)
            _judge(state, rule)
            for lane in range(LANES):
                if not settings[HEAT] and kept.value[0, lane] > now.value[0, lane]:
                    _copy(now, lane, kept, lane)
            distinct = rank_lanes(now.value, ranking)
            for worst in range(
                max(settings[REPLACED], LANES - distinct) if settings[REPLACED] else 0
            ):
                _copy(now, ranking[-1 - worst], now, ranking[worst % distinct])
        strain[sample] = state.strain[0, ranking[0]]
        for place in range(found.shape[1]):
            for array in range(arrays):
                for n in range(most):
                    found[sample, place, array, n] = now.points[array, n, ranking[place]]


@routine
def _shuffle(
    movers: NDArray[np.int64], draws: NDArray[np.float64], cursor: int, afresh: bool
) -> int:
    """A random order, that does not depend on the channels searched before."""
    for i in range(len(movers) if afresh else 0):
        for j in range(i):
            if movers[j] > movers[i]:
                movers[i], movers[j] = movers[j], movers[i]
    for i in range(len(movers)):
        j = int(draws[(cursor + i) % len(draws)] * (i + 1))
        movers[i], movers[j] = movers[j], movers[i]
    return cursor + len(movers)


@routine
def _gather(movers: NDArray[np.int64], most: int) -> None:
    """Bring each array's antennas together, since they share a table."""
    for i in range(len(movers)):
        place = i
        for j in range(i):
            if movers[j] // most == movers[i] // most:
                place = j + 1
        for j in range(i, place, -1):
            movers[j], movers[j - 1] = movers[j - 1], movers[j]


@routine
def _judge(states: State, rule: Rule) -> None:
    for s in range(states.sinr.shape[0]):
        state = member(states, s)
        invert(state, rule)
        for _ in range(1 if rule.powers <= WATER and not state.now.weights.shape[0] else _SETTLING):
            adapt(state, rule)
        measure(state, rule)
        states.members.values[s] = state.now.value[0]
    states.now.value[0] = combine_members(states.members)


@routine
def _sweeps(
    state: State,
    rule: Rule,
    plan: Plan,
    antennas: NDArray[np.int64],
    movers: NDArray[np.int64],
    settings: NDArray[np.int64],
    cursor: int,
) -> None:
    """The kicked antennas move first, by force, and so come last in each sweep."""
    most, kicks, tabulated = state.now.points.shape[1], min(settings[KICKS], len(movers)), -1
    users, beamed = state.signatures.shape[1], state.now.weights.shape[1] > 0
    for step in range(kicks + settings[SWEEPS] * len(movers)):
        array, n = divmod(movers[step % len(movers)], most)
        aperture = aperture_of(plan, array)
        if array != tabulated:
            tabulate(member(state, 0), array, aperture.candidates)
            for g in range(aperture.candidates):
                state.crowd[g] = 0
            for other in range(antennas[array] if antennas[array] > 1 else 0):
                mark(state, array, aperture, state.now.points[array, other], 1.0)
            tabulated = array
        adapts = (step + 1) % settings[HELD] == 0
        if beamed and array == users and state.sinr.shape[0] == 1:
            adapts = False  # new beams would need a new table
        draw = plan.draws[(7 * cursor + step) % len(plan.draws)]
        heat = settings[HEAT] / 100
        turn = Turn(array, n, antennas[array], settings[TRIES], draw, step < kicks, adapts, heat)
        exchange(state, rule, turn, aperture)


@routine
def _copy(target: Layouts, to: int, source: Layouts, lane: int) -> None:
    _copy_lane(target.points, to, source.points, lane)
    _copy_lane(target.weights, to, source.weights, lane)
    _copy_lane(target.power, to, source.power, lane)
    _copy_lane(target.price, to, source.price, lane)
    target.value[0, to] = source.value[0, lane]


@routine
def _copy_lane(target: Block, to: int, source: Block, lane: int) -> None:
    for i in range(target.shape[0]):
        for j in range(target.shape[1]):
            target[i, j, to] = source[i, j, lane]
