"""The exchange move: take out one antenna, and put it back at the best place, powers held.

A base station antenna adds x x^H to Γ, and a user borders it with a row and a column. Either way
the inverse's diagonal changes by rank one, so one `Move` scores every candidate's vector x.
"""

from typing import Any

from fastorch.kernels.algebra import TINY, dot, log, squared, zero
from fastorch.kernels.aperture import BARRED, Aperture, is_free, push_clear, towards_peak
from fastorch.kernels.blocks import Block
from fastorch.kernels.lanes import (
    LANE_BITS,
    LAST_LANE,
    conj,
    constant,
    fma,
    make_complex,
    maximum,
    real,
    where,
)
from fastorch.kernels.linear.powers import adapt, invert, measure, sharpen, sum_gram
from fastorch.kernels.linear.rule import DETERMINANT, RATES, TARGET, WORST, Rule
from fastorch.kernels.linear.state import (
    Move,
    State,
    member,
    tabulate,
    update_receive,
    update_user,
    vector_at,
)
from fastorch.kernels.members import aim_members, worth
from fastorch.kernels.runtime import adaptable, inlined, routine

_BASE, _SIGN, _SEEN, _SLOPE, _OFFSET, _WEIGHT = range(6)
_EVEN_RATES = -1
"""`RATES` with equal weights, where a product stands for the sum of logarithms."""
_MOST_SHORTFALL = 30.0
"""A place where a user's SINR falls further is no candidate, and its powers would overflow."""
_FAR_PROBE, _OWN_PROBE = 1 / 3, 1 / 8
"""Of the grid's step: about how far a candidate, and a placed antenna, is from its peak."""


@inlined
def _score(move: Move, x: Block, shape: tuple[int, int, int, int, int]) -> Any:
    """`shape` is x's length, the first of the users' rows, the kind of score, its squarings, and
    the array that moves.
    """
    width, first, kind, squarings, array = shape
    matrix, terms, level = move.matrix, move.terms, move.level[0]
    users = terms.shape[0]
    for i in range(width if kind == DETERMINANT else first + users):
        y = zero(level)
        for j in range(width):
            y += matrix[i, j] * x[j]
        if i < width:
            level += dot(y, x[i])
        if i >= first:
            terms[i - first, _SEEN] = squared(y)
    if kind == DETERMINANT:
        return level
    if array < users:
        terms[array, _SEEN] = 1
    total = constant(level, int(kind == _EVEN_RATES))
    for v in range(users):
        term = terms[v]
        error = maximum(fma(term[_SIGN], term[_SEEN], term[_BASE] * level), TINY)
        ratio = fma(term[_SLOPE], level / error, term[_OFFSET])
        if kind == _EVEN_RATES:
            total *= ratio
        elif kind == RATES:
            total = fma(term[_WEIGHT], log(maximum(ratio, TINY)), total)
        else:
            shortfall = 1 / maximum(ratio, 1 / _MOST_SHORTFALL)
            total = fma(term[_WEIGHT], -sharpen(shortfall, squarings), total)
    return total


@routine
def _aim(state: State, rule: Rule) -> int:
    """Make each ratio that of 1 + SINR to today's, or of the SINR to its goal. Returns the kind."""
    users, even = state.ridge.shape[0], True
    goal = priced = constant(state.sinr[0], 0)
    for v in range(users):
        goal, priced = fma(state.now.price[v], state.sinr[v], goal), priced + state.now.price[v]
    for v in range(users):
        term, power = state.move.terms[v], state.now.power[v]
        offset = -power * state.ridge[v]
        if rule.score == WORST:
            unit = 1 / (constant(goal, rule.weights[v]) if rule.powers == TARGET else goal / priced)
            term[_WEIGHT] = state.now.price[v]
        else:
            unit, offset = 1 / (1 + state.sinr[v]), offset + 1
            term[_WEIGHT] = rule.weights[v]
        term[_SLOPE], term[_OFFSET] = power * unit, offset * unit
        even &= rule.weights[v] == rule.weights[0]
    if rule.score == WORST:  # the score is minus a power of the shortfall in SINR
        rate = constant(goal, 1) if rule.powers == TARGET else goal / (goal + priced)
        state.move.level[2] = -rate / (1 << rule.squarings)
    else:
        state.move.level[2] = rule.weights[0] if rule.score == RATES else 1.0
    return _EVEN_RATES if rule.score == RATES and even else rule.score


@routine
def _without_antenna(state: State, rule: Rule, antenna: int) -> None:
    """Γ is summed afresh, since taking a row out of it would cancel."""
    users, move = state.ridge.shape[0], state.move
    for v in range(users):
        state.rows[antenna, v] = 0
    sum_gram(state)
    invert(state, rule)
    move.level[0] = 1
    for v in range(users):
        move.terms[v, _BASE], move.terms[v, _SIGN] = (
            real(state.inverse[v, v]),
            constant(move.level[0], -1),
        )
        for u in range(users):
            move.matrix[v, u] = state.inverse[v, u]


@routine
def _without_user(state: State, rule: Rule, user: int) -> None:
    """With the user's paths R: y = Γ^-1 H^H R x, and s is the Schur complement."""
    (paths, rows), users, move = state.receive.shape, state.ridge.shape[0], state.move
    update_receive(state, user)
    for m in range(rows):
        state.rows[m, user] = 0
    sum_gram(state)
    invert(state, rule)
    for v in range(users):
        for path in range(paths):
            total = zero(move.level[0])
            for m in range(rows):
                total += state.rows[m, v] * state.receive[path, m]
            state.coupling[v, path] = total
    for v in range(users):
        move.terms[v, _BASE], move.terms[v, _SIGN] = (
            real(state.inverse[v, v]),
            constant(move.level[0], 1),
        )
        for path in range(paths):
            total = zero(move.level[0])
            for u in range(users):
                total += state.inverse[v, u] * state.coupling[u, path]
            move.matrix[paths + v, path] = total
    for i in range(paths):
        for j in range(i + 1):
            total = zero(move.level[0])
            for m in range(rows):
                total += conj(state.receive[i, m]) * state.receive[j, m]
            for v in range(users):
                total -= conj(state.coupling[v, i]) * move.matrix[paths + v, j]
            move.matrix[j, i], move.matrix[i, j] = conj(total), total
    # The user's own error is 1/s, whose 1 `_score` supplies.
    move.level[0], move.terms[user, _BASE] = state.ridge[user], constant(move.level[0], 0)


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


@inlined
def _gain(state: State, score: Any, kind: int) -> Any:
    """What a member gains by a place with this score, in nats."""
    own = state.move.level[1]
    return score - own if kind == RATES else state.move.level[2] * log(maximum(score / own, TINY))


@routine
def _scan(
    states: State, array: int, aperture: Aperture, own: Any, shape: Any, first: int, stride: int
) -> tuple[Any, Any]:
    """The best free one of every `stride`th candidate away from `own`, and what it is worth."""
    count, totals = states.sinr.shape[0], states.members.totals
    for s in range(count):
        state = member(states, s)
        if count > 1:
            tabulate(state, array, aperture.candidates)
        for g in range(first, aperture.candidates, stride):
            score = _score(state.move, state.table[g], shape)
            if count > 1:
                score = worth(states.members, s, _gain(state, score, shape[2]))
            totals[g] = totals[g] + score if s else score
    best, top, apart = own, constant(own, -BARRED), aperture.reach**2 + 1e-9
    for g in range(first, aperture.candidates, stride):
        place = _place(states.places[array], g, own)
        better = (totals[g] > top) & (states.crowd[g] < 0.5) & (squared(place - own) > apart)
        best, top = where(better, place, best), where(better, totals[g], top)
    return best, top


@routine
def _score_at(state: State, array: int, point: Any, shape: Any) -> Any:
    spare = state.table[state.table.shape[0] - 1]
    vector_at(state, array, point, spare)
    return _score(state.move, spare, shape)


@routine
def _worth_at(states: State, array: int, point: Any, shape: Any) -> Any:
    """For one member, its score as it is."""
    count, total = states.sinr.shape[0], constant(point, 0)
    for s in range(count):
        state = member(states, s)
        score = _score_at(state, array, point, shape)
        total += worth(states.members, s, _gain(state, score, shape[2])) if count > 1 else score
    return total


@routine
def _polish(
    states: State,
    array: int,
    n: int,
    aperture: Aperture,
    point: Any,
    top: Any,
    shape: Any,
    probe: float,
) -> tuple[Any, Any]:
    """To the top of the parabolas through scores `probe` away on each axis, if that is better."""
    points = states.now.points[array]
    count = 1 if array < states.sinr.shape[1] else points.shape[0]
    step = zero(top)
    for axis in range(2):
        if (aperture.half_y if axis else aperture.half_x) > 0:
            way = make_complex(constant(top, probe * (1 - axis)), probe * axis)
            ahead = _worth_at(states, array, point + way, shape)
            step += way * towards_peak(_worth_at(states, array, point - way, shape), top, ahead)
    trial = push_clear(points, point + step, n, count, aperture)
    score = _worth_at(states, array, trial, shape)
    better = (score > top) & is_free(points, trial, n, count, aperture.gap)
    return where(better, trial, point), where(better, score, top)


@routine
def exchange(
    states: State,
    rule: Rule,
    array: int,
    n: int,
    aperture: Aperture,
    first: int,
    stride: int,
    forced: bool,
) -> None:
    """Move one antenna. `table`, `crowd`, the SINRs and the values are today's, and are left so.

    A `forced` move goes to another place even if that is worse.
    """
    (count, users, paths), members = states.turned.shape, states.members
    points = states.now.points[array]
    own, stay = points[n], constant(points[n], 0)
    shape = (0, 0, 0, 0, 0)
    aim_members(members)
    for s in range(count):
        state = member(states, s)
        kind = _aim(state, rule)
        if array < users:
            _without_user(state, rule, array)
            shape = (paths, paths, kind, rule.squarings, array)
        else:
            _without_antenna(state, rule, n)
            shape = (users, 0, kind, rule.squarings, array)
        state.move.level[1] = _score_at(state, array, own, shape)
        stay += worth(members, s, constant(own, 0)) if count > 1 else state.move.level[1]
    if array == users:
        mark(states, array, aperture, own, -1.0)
    best, top = _scan(states, array, aperture, own, shape, first, stride)
    if aperture.reach > 0:
        found = top > -BARRED
        best, top = _polish(
            states, array, n, aperture, best, top, shape, aperture.reach * _FAR_PROBE
        )
        top = where(found, top, -BARRED)
        if not forced:
            own, stay = _polish(
                states, array, n, aperture, own, stay, shape, aperture.reach * _OWN_PROBE
            )
    points[n] = where(top > (constant(own, -BARRED) if forced else stay), best, own)
    if array == users:
        mark(states, array, aperture, points[n], 1.0)
    for s in range(count):
        state = member(states, s)
        if array < users:
            update_user(state, array)
        else:
            vector_at(state, array, points[n], state.rows[n])
        sum_gram(state)
        adapt(state, rule)
        if members.rank >= 0:
            measure(state, rule)
            members.values[s] = state.now.value[0]
