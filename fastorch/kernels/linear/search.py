"""The global search: 16 layouts of one channel, improved side by side in the lanes.

In each round a few antennas are forced elsewhere and all the others answer. A lane keeps the result
if it is better. Then the best layouts replace the worst, and those that repeat another go too.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fastorch.kernels.lanes import LANE_BITS, LANES, LAST_LANE, where
from fastorch.kernels.linear.exchange import exchange, mark
from fastorch.kernels.linear.powers import adapt, measure, sum_gram
from fastorch.kernels.linear.rule import FULL, Rule
from fastorch.kernels.linear.state import Layouts, State, allocate, load, member, rebuild, tabulate
from fastorch.kernels.members import combine_members
from fastorch.kernels.plan import Batch, Plan, Tables, aperture_of
from fastorch.kernels.progress import advance
from fastorch.kernels.ranking import rank_lanes
from fastorch.kernels.runtime import entry, routine, share_out


class Round(NamedTuple):
    """A row of `Plan.rounds`."""

    kicks: int  # antennas forced to move
    sweeps: int  # over all antennas
    replaced: int = 0  # the worst layouts that give way afterwards


KICKS, SWEEPS, REPLACED = range(len(Round._fields))
_KICK_STRIDE = 4
"""A kicked antenna takes the best of every so many candidates: a good place, but not always one."""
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
        return (
            batch,
            plan,
            rule,
            samples,
            firsts,
            found,
            strain,
            allocate(batch, plan, exact, count, rank),
        )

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
    begin: int,
    end: int,
) -> None:
    now, kept = state.now, state.kept
    (arrays, most), (members, users) = now.points.shape, now.power.shape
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
            for u in range(users):
                now.power[s, u], now.price[s, u] = 1.0, 1 / users
        for lane in range(LANES):
            layout = firsts[sample, lane] if lane < firsts.shape[1] else plan.pool[lane]
            for array in range(arrays):
                for n in range(most):
                    now.points[array, n, lane] = layout[array, n]
        cursor = 0
        for turn in range(len(plan.rounds)):
            settings = plan.rounds[turn]
            for s in range(members):
                rebuild(member(state, s))
            _judge(state, rule)
            _copy(kept, now, now.value[0] > -np.inf)
            state.strain[0] = 0
            cursor = _shuffle(movers[:count], plan.draws, cursor, turn == 0)
            _sweeps(state, rule, plan, movers[:count], settings, cursor)
            _judge(state, rule)
            _copy(now, kept, kept.value[0] > now.value[0])
            distinct = rank_lanes(now.value, ranking)
            for worst in range(
                max(settings[REPLACED], LANES - distinct) if settings[REPLACED] else 0
            ):
                _copy_lane(now, ranking[worst % distinct], ranking[-1 - worst])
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
def _judge(states: State, rule: Rule) -> None:
    for s in range(states.sinr.shape[0]):
        state = member(states, s)
        sum_gram(state)
        for _ in range(1 if rule.powers == FULL else _SETTLING):
            adapt(state, rule)
        measure(state, rule)
        states.members.values[s] = state.now.value[0]
    states.now.value[0] = combine_members(states.members)


@routine
def _sweeps(
    state: State,
    rule: Rule,
    plan: Plan,
    movers: NDArray[np.int64],
    settings: NDArray[np.int64],
    cursor: int,
) -> None:
    """The kicked antennas move first, by force, and so come last in each sweep."""
    most, kicks, tabulated = state.now.points.shape[1], min(settings[KICKS], len(movers)), -1
    for step in range(kicks + settings[SWEEPS] * len(movers)):
        array, n = divmod(movers[step % len(movers)], most)
        aperture = aperture_of(plan, array)
        if array != tabulated:
            tabulate(member(state, 0), array, aperture.candidates)
            for g in range(aperture.candidates):
                state.crowd[g] = 0
            for other in range(0 if array < state.ridge.shape[1] else most):
                mark(state, array, aperture, state.now.points[array, other], 1.0)
            tabulated = array
        stride = _KICK_STRIDE if step < kicks else 1
        first = int(
            plan.draws[(7 * cursor + step) % len(plan.draws)] * min(stride, aperture.candidates)
        )
        exchange(state, rule, array, n, aperture, first, stride, step < kicks)


@routine
def _copy(target: Layouts, source: Layouts, lanes: Any) -> None:
    for array in range(target.points.shape[0]):
        for n in range(target.points.shape[1]):
            target.points[array, n] = where(lanes, source.points[array, n], target.points[array, n])
    for s in range(target.power.shape[0]):
        for u in range(target.power.shape[1]):
            target.power[s, u] = where(lanes, source.power[s, u], target.power[s, u])
            target.price[s, u] = where(lanes, source.price[s, u], target.price[s, u])
    target.value[0] = where(lanes, source.value[0], target.value[0])


@routine
def _copy_lane(layouts: Layouts, source: int, target: int) -> None:
    for array in range(layouts.points.shape[0]):
        for n in range(layouts.points.shape[1]):
            layouts.points[array, n, target] = layouts.points[array, n, source]
    for s in range(layouts.power.shape[0]):
        for u in range(layouts.power.shape[1]):
            layouts.power[s, u, target] = layouts.power[s, u, source]
            layouts.price[s, u, target] = layouts.price[s, u, source]
