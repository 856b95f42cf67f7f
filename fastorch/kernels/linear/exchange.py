"""The exchange move: take out one antenna, and put it back at the best place, powers held."""

from typing import Any, NamedTuple

from fastorch.kernels.algebra import squared, zero
from fastorch.kernels.aperture import BARRED, Aperture, is_free, push_clear, towards_peak
from fastorch.kernels.blocks import Block
from fastorch.kernels.lanes import LANE_BITS, LAST_LANE, any_lane, constant, make_complex, where
from fastorch.kernels.linear.inverse import invert, update
from fastorch.kernels.linear.move import Shape, aim, as_scored, gain, put_back, score, take_out
from fastorch.kernels.linear.powers import adapt, measure, observe
from fastorch.kernels.linear.rule import FULL, Rule
from fastorch.kernels.linear.state import State, member, tabulate, vector_at
from fastorch.kernels.members import aim_members, worth
from fastorch.kernels.runtime import adaptable, inlined, routine

_KICK_STRIDE = 4
"""A kicked antenna takes the best of every so many candidates: a good place, but not always one."""
_MEMORY = 1 / 16
"""The newest move's part in the usual loss."""
_FAR_PROBE, _OWN_PROBE = 1 / 3, 1 / 8
"""Of the grid's step: about how far a candidate, and a placed antenna, is from its peak."""


class Turn(NamedTuple):
    """One antenna's."""

    array: int
    n: int
    antennas: int  # of the array
    tries: int  # the most places to score
    draw: float  # a uniform random number, which says which
    forced: bool  # to another place, even if that is worse
    adapts: bool  # the powers take a step afterwards
    heat: float  # it also moves for a loss below this share of the usual one


@inlined
def _place(places: Block, g: int, like: Any) -> Any:
    place = places[g >> LANE_BITS, g & LAST_LANE]
    return make_complex(constant(like, place.real), place.imag)


@adaptable
def mark(state: State, array: int, aperture: Aperture, point: Any, sign: float) -> None:
    """Count an antenna at `point` in or out of `crowd`."""
    limit, step = constant(point, aperture.gap**2), constant(point, sign)
    for g in range(aperture.candidates if aperture.gap > 0 else 0):
        near = squared(point - _place(state.places[array], g, point)) < limit
        state.crowd[g] += where(near, step, 0)


@routine
def _scan(states: State, turn: Turn, aperture: Aperture, own: Any, shape: Shape) -> tuple[Any, Any]:
    """The best free candidate away from `own`, and what it is worth.

    Where there are more than `tries`, several that lie far apart share a slot, and each lane scores
    one that is free for it. In a crowded array, few free ones are lost that way.
    """
    count, totals, candidates = states.sinr.shape[0], states.members.totals, aperture.candidates
    shared = -(-candidates // turn.tries)
    slots, stride = -(-candidates // shared), _KICK_STRIDE if turn.forced else 1
    first, apart = int(turn.draw * min(stride, slots)), aperture.reach**2 + 1e-9
    spare = states.table[states.table.shape[0] - 1]
    for s in range(count):
        state, offset = member(states, s), slots * int(turn.draw * shared)
        if count > 1:
            tabulate(state, turn.array, candidates)
        for slot in range(first, slots, stride):
            x, tried, wanting = state.table[slot], own, constant(own, 1)
            for _ in range(shared):
                offset = offset + slots if offset + slots < candidates else 0
                g = min(slot + offset, candidates - 1)
                place = _place(states.places[turn.array], g, own)
                taken = (wanting > states.crowd[g] + 0.5) & (squared(place - own) > apart)
                tried, wanting = where(taken, place, tried), where(taken, 0, wanting)
                if shared > 1 and any_lane(taken):
                    x = spare
                    for i in range(shape[0]):
                        x[i] = where(taken, state.table[g, i], x[i])
                if not any_lane(wanting > 0):
                    break
            states.tried[slot] = tried
            if any_lane(wanting < 1):
                value = score(state.move, as_scored(state, turn.array, x), shape)
                if count > 1:
                    value = worth(states.members, s, gain(state, value, shape[3]))
                totals[slot] = where(wanting > 0, -BARRED, totals[slot] + value if s else value)
            else:
                totals[slot] = -BARRED
    best, top = own, constant(own, -BARRED)
    for slot in range(first, slots, stride):
        better = totals[slot] > top
        best, top = where(better, states.tried[slot], best), where(better, totals[slot], top)
    return best, top


@routine
def _worth_at(states: State, array: int, point: Any, shape: Shape, own: bool) -> Any:
    """For one member, its score as it is. Gains count from the score at the antenna's `own`."""
    count, total = states.sinr.shape[0], constant(point, 0)
    spare = states.table[states.table.shape[0] - 1]
    for s in range(count):
        state = member(states, s)
        vector_at(state, array, point, spare)
        value = score(state.move, as_scored(state, array, spare), shape)
        if own:
            state.move.level[1] = value
        total += worth(states.members, s, gain(state, value, shape[3])) if count > 1 else value
    return total


@routine
def _polish(
    states: State, turn: Turn, aperture: Aperture, point: Any, top: Any, shape: Shape, probe: float
) -> tuple[Any, Any]:
    """To the top of the parabolas through scores `probe` away on each axis, if that is better."""
    array, points, step = turn.array, states.now.points[turn.array], zero(top)
    for axis in range(2):
        if (aperture.half_y if axis else aperture.half_x) > 0:
            way = make_complex(constant(top, probe * (1 - axis)), probe * axis)
            ahead = _worth_at(states, array, point + way, shape, False)
            behind = _worth_at(states, array, point - way, shape, False)
            step += way * towards_peak(behind, top, ahead)
    trial = push_clear(points, point + step, turn.n, turn.antennas, aperture)
    value = _worth_at(states, array, trial, shape, False)
    better = (value > top) & is_free(points, trial, turn.n, turn.antennas, aperture.gap)
    return where(better, trial, point), where(better, value, top)


@routine
def exchange(states: State, rule: Rule, turn: Turn, aperture: Aperture) -> None:
    """Move one antenna. `table`, `crowd`, the inverses and the SINRs are today's, and are left so.

    So are the members' values, if the turn `adapts`.
    """
    (count, users, paths, _), members = states.signatures.shape, states.members
    array, n, streams = turn.array, turn.n, states.ridge.shape[1]
    points, kind, station = states.now.points[array], 0, array == users
    own, crowded = points[n], turn.antennas > 1
    aim_members(members)
    for s in range(count):
        state = member(states, s)
        kind = aim(state, rule)
        take_out(state, rule, array, n)
    width, first = (streams, 0) if station else (paths, paths)
    shape = width, first, streams // users, kind, rule.squarings, array
    stay = _worth_at(states, array, own, shape, True)
    if crowded:
        mark(states, array, aperture, own, -1.0)
    best, top = _scan(states, turn, aperture, own, shape)
    if aperture.reach > 0:
        found = top > -BARRED
        best, top = _polish(states, turn, aperture, best, top, shape, aperture.reach * _FAR_PROBE)
        top = where(found, top, -BARRED)
        if not turn.forced:
            probe = aperture.reach * _OWN_PROBE
            own, stay = _polish(states, turn, aperture, own, stay, shape, probe)
    loss, usual, first_member = stay - top, states.loss[0], member(states, 0)
    if count == 1:
        loss = gain(first_member, stay, kind) - gain(first_member, top, kind)
    bar = where(loss < turn.heat * usual, -BARRED, constant(own, -BARRED) if turn.forced else stay)
    points[n] = where(top > bar, best, own)
    states.loss[0] = where((loss > 0) & (top > -BARRED), usual + _MEMORY * (loss - usual), usual)
    if crowded:
        mark(states, array, aperture, points[n], 1.0)
    for s in range(count):
        state = member(states, s)
        if station:
            vector_at(state, array, points[n], state.rows[n])
        else:
            put_back(state, array, n)
        # Only a step of the powers inverts afresh, and without that the rounding would gather.
        stale = turn.adapts and (rule.nulling or rule.powers == FULL)
        if stale or not update(state, n if station else -1, array * shape[2], True):
            invert(state, rule)
        if not turn.adapts:
            observe(state)
            continue
        adapt(state, rule)
        if members.rank >= 0:
            measure(state, rule)
            members.values[s] = state.now.value[0]
