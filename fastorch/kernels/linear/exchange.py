"""The exchange move: remove one antenna, and put it back at the best position at fixed powers."""

from typing import Any, NamedTuple

from fastorch.kernels.algebra import squared, zero
from fastorch.kernels.aperture import HUGE, Aperture, is_free, parabolic_offset, push_clear
from fastorch.kernels.blocks import Block
from fastorch.kernels.lanes import LANE_BITS, LAST_LANE, any_lane, constant, make_complex, where
from fastorch.kernels.linear.inverse import invert, update
from fastorch.kernels.linear.move import (
    Shape,
    as_scored,
    gain,
    put_back,
    put_back_row,
    score,
    set_score_terms,
    take_out,
)
from fastorch.kernels.linear.powers import measure, update_powers, update_sinrs
from fastorch.kernels.linear.rule import FULL, Rule
from fastorch.kernels.linear.state import State, member, tabulate, vector_at
from fastorch.kernels.members import update_margins, utility
from fastorch.kernels.runtime import adaptable, inlined, routine

_KICK_STRIDE = 4
"""A kicked antenna takes the best of every so many candidates, so that its new position is good but
not always the same."""
_LOSS_SMOOTHING = 1 / 16
"""The weight of the newest move in the moving average `State.loss`."""
_CANDIDATE_PROBE, _CURRENT_PROBE = 1 / 3, 1 / 8
"""Probe distances as fractions of the grid step: about how far a candidate, and an antenna that is
already placed, are from their local maximum."""


class Turn(NamedTuple):
    """Which antenna moves next, and how."""

    array: int
    n: int
    antennas: int  # the number in the array
    tries: int  # the largest number of candidates to score
    draw: float  # a uniform random number, which selects those candidates
    forced: bool  # it must move, even if that is worse
    updates_powers: bool  # the powers take a step afterwards
    temperature: float  # it accepts a loss below this fraction of the typical one


@inlined
def _place(places: Block, g: int, like: Any) -> Any:
    place = places[g >> LANE_BITS, g & LAST_LANE]
    return make_complex(constant(like, place.real), place.imag)


@adaptable
def count_conflicts(state: State, array: int, aperture: Aperture, point: Any, sign: float) -> None:
    """Add `sign` (±1) to `conflicts` at every candidate that is too near an antenna at `point`."""
    limit, step = constant(point, aperture.gap**2), constant(point, sign)
    for g in range(aperture.candidates if aperture.gap > 0 else 0):
        near = squared(point - _place(state.places[array], g, point)) < limit
        state.conflicts[g] += where(near, step, 0)


@routine
def _scan(
    states: State, turn: Turn, aperture: Aperture, position: Any, shape: Shape
) -> tuple[Any, Any]:
    """Return the best feasible candidate away from `position`, and its utility.

    If there are more candidates than `tries`, several that lie far apart share a slot, and each
    lane scores one that is feasible for it. In a crowded array, few feasible ones are skipped that
    way.
    """
    count, totals, candidates = states.sinr.shape[0], states.members.totals, aperture.candidates
    shared = -(-candidates // turn.tries)
    slots, stride = -(-candidates // shared), _KICK_STRIDE if turn.forced else 1
    first, apart = int(turn.draw * min(stride, slots)), aperture.reach**2 + 1e-9
    scratch = states.table[states.table.shape[0] - 1]
    for s in range(count):
        state, offset = member(states, s), slots * int(turn.draw * shared)
        if count > 1:
            tabulate(state, turn.array, candidates)
        for slot in range(first, slots, stride):
            x, tried, unfilled = state.table[slot], position, constant(position, 1)
            for _ in range(shared):
                offset = offset + slots if offset + slots < candidates else 0
                g = min(slot + offset, candidates - 1)
                place = _place(states.places[turn.array], g, position)
                taken = (unfilled > states.conflicts[g] + 0.5) & (squared(place - position) > apart)
                tried, unfilled = where(taken, place, tried), where(taken, 0, unfilled)
                if shared > 1 and any_lane(taken):
                    x = scratch
                    for i in range(shape[0]):
                        x[i] = where(taken, state.table[g, i], x[i])
                if not any_lane(unfilled > 0):
                    break
            states.tried[slot] = tried
            if any_lane(unfilled < 1):
                value = score(state.move, as_scored(state, turn.array, tried, x), shape)
                if count > 1:
                    value = utility(states.members, s, gain(state, value, shape[3]))
                totals[slot] = where(unfilled > 0, -HUGE, totals[slot] + value if s else value)
            else:
                totals[slot] = -HUGE
    best, best_score = position, constant(position, -HUGE)
    for slot in range(first, slots, stride):
        better = totals[slot] > best_score
        best, best_score = (
            where(better, states.tried[slot], best),
            where(better, totals[slot], best_score),
        )
    return best, best_score


@routine
def _utility_at(states: State, array: int, point: Any, shape: Shape, is_current: bool) -> Any:
    """Return the utility of `point`, which for a single member is the score itself.

    With `is_current`, the score there becomes the reference from which gains are measured.
    """
    count, total = states.sinr.shape[0], constant(point, 0)
    scratch = states.table[states.table.shape[0] - 1]
    for s in range(count):
        state = member(states, s)
        vector_at(state, array, point, scratch)
        value = score(state.move, as_scored(state, array, point, scratch), shape)
        if is_current:
            state.move.level[1] = value
        total += utility(states.members, s, gain(state, value, shape[3])) if count > 1 else value
    return total


@routine
def _refine_off_grid(
    states: State,
    turn: Turn,
    aperture: Aperture,
    point: Any,
    best_score: Any,
    shape: Shape,
    probe: float,
) -> tuple[Any, Any]:
    """Return the better of `point` and its refinement, with the score.

    The refinement is the maximum of a parabola on each axis, through scores `probe` away.
    """
    array, points, step = turn.array, states.current.points[turn.array], zero(best_score)
    for axis in range(2):
        if (aperture.half_y if axis else aperture.half_x) > 0:
            direction = make_complex(constant(best_score, probe * (1 - axis)), probe * axis)
            ahead = _utility_at(states, array, point + direction, shape, False)
            behind = _utility_at(states, array, point - direction, shape, False)
            step += direction * parabolic_offset(behind, best_score, ahead)
    trial = push_clear(points, point + step, turn.n, turn.antennas, aperture)
    value = _utility_at(states, array, trial, shape, False)
    better = (value > best_score) & is_free(points, trial, turn.n, turn.antennas, aperture.gap)
    return where(better, trial, point), where(better, value, best_score)


@routine
def exchange(states: State, rule: Rule, turn: Turn, aperture: Aperture) -> None:
    """Move one antenna. `table`, `conflicts`, the inverses and the SINRs are kept up to date.

    If the turn `updates_powers`, so are the members' values, which a quantile needs.
    """
    (count, users, paths, _), members = states.signatures.shape, states.members
    array, n, streams = turn.array, turn.n, states.ridge.shape[1]
    points, kind, station = states.current.points[array], 0, array == users
    position, has_neighbours = points[n], turn.antennas > 1
    update_margins(members)
    for s in range(count):
        state = member(states, s)
        kind = set_score_terms(state, rule)
        take_out(state, rule, array, n)
    width, first = (streams, 0) if station else (paths, paths)
    shape = width, first, streams // users, kind, rule.squarings, array
    stay_score = _utility_at(states, array, position, shape, True)
    if has_neighbours:
        count_conflicts(states, array, aperture, position, -1.0)
    best, best_score = _scan(states, turn, aperture, position, shape)
    if aperture.reach > 0:
        found = best_score > -HUGE
        best, best_score = _refine_off_grid(
            states, turn, aperture, best, best_score, shape, aperture.reach * _CANDIDATE_PROBE
        )
        best_score = where(found, best_score, -HUGE)
        if not turn.forced:
            probe = aperture.reach * _CURRENT_PROBE
            position, stay_score = _refine_off_grid(
                states, turn, aperture, position, stay_score, shape, probe
            )
    loss, typical_loss, first_member = stay_score - best_score, states.loss[0], member(states, 0)
    if count == 1:
        loss = gain(first_member, stay_score, kind) - gain(first_member, best_score, kind)
    threshold = where(
        loss < turn.temperature * typical_loss,
        -HUGE,
        constant(position, -HUGE) if turn.forced else stay_score,
    )
    points[n] = where(best_score > threshold, best, position)
    states.loss[0] = where(
        (loss > 0) & (best_score > -HUGE),
        typical_loss + _LOSS_SMOOTHING * (loss - typical_loss),
        typical_loss,
    )
    if has_neighbours:
        count_conflicts(states, array, aperture, points[n], 1.0)
    for s in range(count):
        state = member(states, s)
        if station:
            put_back_row(state, array, n)
        else:
            put_back(state, array, n)
        # These power updates do not invert from scratch, so rounding errors would accumulate.
        stale = turn.updates_powers and (rule.nulling or rule.powers == FULL)
        if stale or not update(state, n if station else -1, array * shape[2], True):
            invert(state, rule)
        if not turn.updates_powers:
            update_sinrs(state)
            continue
        update_powers(state, rule)
        if members.rank >= 0:
            measure(state, rule)
            members.values[s] = state.current.value[0]
