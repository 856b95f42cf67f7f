"""Taking one antenna out, what a vector in its stead would score, and putting it back.

A base station antenna adds x x^H to Γ, and a user borders it with a row and a column. Either way
the inverse's diagonal changes by rank one, so one `Move` scores every candidate's vector x.
"""

from typing import Any

from fastorch.kernels.algebra import TINY, copy_rows, dot, log, squared, zero
from fastorch.kernels.blocks import Block
from fastorch.kernels.lanes import conj, constant, fma, maximum, real
from fastorch.kernels.linear.inverse import invert, update
from fastorch.kernels.linear.powers import sharpen
from fastorch.kernels.linear.rule import DETERMINANT, RATES, TARGET, WORST, Rule
from fastorch.kernels.linear.state import Move, State, update_receive, update_user
from fastorch.kernels.runtime import adaptable, inlined, routine

Shape = tuple[int, int, int, int, int, int]
"""x's length, the first of the streams' rows, each user's streams, the kind of score, its
squarings, and the array that moves."""

BASE, _SIGN, _SEEN, _SLOPE, _OFFSET, _WEIGHT = range(6)
_EVEN_RATES = -1
"""`RATES` with equal weights, where a product stands for the sum of logarithms."""
_MOST_SHORTFALL = 30.0
"""A place where a user's SINR falls further is no candidate, and its powers would overflow."""


@inlined
def score(move: Move, x: Block, shape: Shape) -> Any:
    width, first, each, kind, squarings, array = shape
    matrix, terms, level = move.matrix, move.terms, move.level[0]
    users, user, last, seen = terms.shape[0], 0, first + each - 1, constant(level, 0)
    for i in range(width if kind == DETERMINANT else first + users * each):
        y = zero(level)
        for j in range(width):
            y += matrix[i, j] * x[j]
        if i < width:
            level += dot(y, x[i])
        if i >= first:
            seen += squared(y)
        if i == last:
            terms[user, _SEEN], seen = seen, constant(level, 0)
            user, last = user + 1, last + each
    if kind == DETERMINANT:
        return level
    if array < users:
        terms[array, _SEEN] = 1
    total = constant(level, int(kind == _EVEN_RATES))
    for v in range(users):
        term = terms[v]
        error = maximum(fma(term[_SIGN], term[_SEEN], term[BASE] * level), TINY)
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
def aim(state: State, rule: Rule) -> int:
    """Make each ratio that of 1 + SINR to today's, or of the SINR to its goal. Returns the kind."""
    users = state.move.terms.shape[0]
    even = users == state.ridge.shape[0]  # or the ratios are not near 1, and a product overflows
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


@inlined
def gain(state: State, scored: Any, kind: int) -> Any:
    """What a member gains by a place with this score, in nats."""
    own = state.move.level[1]
    return scored - own if kind == RATES else state.move.level[2] * log(maximum(scored / own, TINY))


@routine
def without(state: State, rule: Rule, array: int, n: int) -> None:
    """Make the `Move` of base station antenna n, or of a user's first stream."""
    (rows, streams), move, inverse = state.rows.shape, state.move, state.inverse
    users, paths, _ = state.signatures.shape
    stream, station = array * (streams // users), array == users
    updated = update(state, n if station else -1, stream, False)
    for i in range(streams if station else rows):
        state.rows[n if station else i, i if station else stream] = 0
    if not updated:
        invert(state, rule)
    for v in range(users):
        move.terms[v, BASE], move.terms[v, _SIGN] = real(inverse[v, v]), -1.0 if station else 1.0
    if station:
        move.level[0] = 1
        copy_rows(move.matrix, inverse, streams, streams)
        return
    # With the user's paths R: y = Γ^-1 H^H R x, and s is the Schur complement.
    update_receive(state, array)
    for k in range(streams):
        for path in range(paths):
            total = zero(move.level[0])
            for m in range(rows):
                total += state.rows[m, k] * state.receive[path, m]
            state.coupling[k, path] = total
    for k in range(streams):
        for path in range(paths):
            total = zero(move.level[0])
            for other in range(streams):
                total += inverse[k, other] * state.coupling[other, path]
            move.matrix[paths + k, path] = total
    for i in range(paths):
        for j in range(i + 1):
            total = zero(move.level[0])
            for m in range(rows):
                total += conj(state.receive[i, m]) * state.receive[j, m]
            for k in range(streams):
                total -= conj(state.coupling[k, i]) * move.matrix[paths + k, j]
            move.matrix[j, i], move.matrix[i, j] = conj(total), total
    # The user's own error is 1/s, whose 1 `score` supplies.
    move.level[0], move.terms[array, BASE] = state.ridge[stream], 0.0


@adaptable
def take_out(state: State, rule: Rule, array: int, n: int) -> None:
    without(state, rule, array, n)


@adaptable
def as_scored(state: State, array: int, x: Block) -> Block:
    """An antenna's vector as the `Move` takes it."""
    return x


@adaptable
def put_back(state: State, array: int, n: int) -> None:
    """A user's antenna at its point, after `take_out`."""
    update_user(state, array)
