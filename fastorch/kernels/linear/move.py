"""Remove one antenna, score a candidate's vector in its place, and put the antenna back.

A base station antenna adds x x^H to Γ, and a user borders Γ with a row and a column. Either way the
inverse changes by rank one, so one `Move` scores every candidate's vector x.
"""

from typing import Any

from fastorch.kernels.algebra import TINY, copy_rows, dot, log, squared, zero
from fastorch.kernels.blocks import Block
from fastorch.kernels.lanes import conj, constant, fma, maximum, real
from fastorch.kernels.linear.inverse import invert, update
from fastorch.kernels.linear.powers import square_repeatedly
from fastorch.kernels.linear.rule import DETERMINANT, RATES, TARGET, WORST, Rule
from fastorch.kernels.linear.state import Move, State, update_receive, update_user, vector_at
from fastorch.kernels.runtime import adaptable, inlined, routine

Shape = tuple[int, int, int, int, int, int]
"""The integers that `score` needs: the length of x, the first of the streams' rows, the streams per
user, the kind of score, its squarings, and the array that moves."""

BASE, _SIGN, _SQUARE, _SCALE, _OFFSET, _WEIGHT = range(6)
"""The columns of `Move.terms`."""
_EQUAL_WEIGHTS = -1
"""The kind of score for `RATES` with equal weights, where a product replaces the sum of logs."""
_MAX_SHORTFALL = 30.0
"""The cap on the factor by which a user's SINR falls short. A position beyond it is no contender,
and higher powers of the factor would overflow."""


@inlined
def score(move: Move, x: Block, shape: Shape) -> Any:
    """Return the score of putting the removed antenna where its vector is x. Higher is better."""
    width, first, per_user, kind, squarings, array = shape
    matrix, terms, level = move.matrix, move.terms, move.level[0]
    users, user, last, square = terms.shape[0], 0, first + per_user - 1, constant(level, 0)
    rows, following = width if kind == DETERMINANT else first + users * per_user, zero(level)
    for i in range(rows):
        y = following
        if not i & 1:  # two rows at a time share their loads of x, and do not wait for each other
            y, following, below = zero(level), zero(level), min(i + 1, rows - 1)
            for j in range(width):
                y, following = fma(matrix[i, j], x[j], y), fma(matrix[below, j], x[j], following)
        if i < width:
            level += dot(y, x[i])
        if i >= first:
            square += squared(y)
        if i == last:
            terms[user, _SQUARE], square = square, constant(level, 0)
            user, last = user + 1, last + per_user
    if kind == DETERMINANT:
        return level
    if array < users:
        terms[array, _SQUARE] = 1
    total = constant(level, int(kind == _EQUAL_WEIGHTS))
    for v in range(users):
        term = terms[v]
        error = maximum(fma(term[_SIGN], term[_SQUARE], term[BASE] * level), TINY)
        ratio = fma(term[_SCALE], level / error, term[_OFFSET])
        if kind == _EQUAL_WEIGHTS:
            total *= ratio
        elif kind == RATES:
            total = fma(term[_WEIGHT], log(maximum(ratio, TINY)), total)
        else:
            shortfall = 1 / maximum(ratio, 1 / _MAX_SHORTFALL)
            total = fma(term[_WEIGHT], -square_repeatedly(shortfall, squarings), total)
    return total


@routine
def set_score_terms(state: State, rule: Rule) -> int:
    """Set the terms from which `score` forms each user's ratio, and return the kind of score.

    The ratio is that of 1 + SINR to its current value or, for `WORST`, of the SINR to its target.
    """
    users = state.move.terms.shape[0]
    # With several streams per user the ratios are not near 1, and their product would overflow.
    equal_weights = users == state.ridge.shape[0]
    target = multiplier_sum = constant(state.sinr[0], 0)
    for v in range(users):
        target, multiplier_sum = (
            fma(state.current.multiplier[v], state.sinr[v], target),
            multiplier_sum + state.current.multiplier[v],
        )
    for v in range(users):
        term, power = state.move.terms[v], state.current.power[v]
        offset = -power * state.ridge[v]
        if rule.score == WORST:
            unit = 1 / (
                constant(target, rule.weights[v])
                if rule.powers == TARGET
                else target / multiplier_sum
            )
            term[_WEIGHT] = state.current.multiplier[v]
        else:
            unit, offset = 1 / (1 + state.sinr[v]), offset + 1
            term[_WEIGHT] = rule.weights[v]
        term[_SCALE], term[_OFFSET] = power * unit, offset * unit
        equal_weights &= rule.weights[v] == rule.weights[0]
    if rule.score == WORST:  # the score is minus a power of the shortfall in SINR
        rate = constant(target, 1) if rule.powers == TARGET else target / (target + multiplier_sum)
        state.move.level[2] = -rate / (1 << rule.squarings)
    else:
        state.move.level[2] = rule.weights[0] if rule.score == RATES else 1.0
    return _EQUAL_WEIGHTS if rule.score == RATES and equal_weights else rule.score


@inlined
def gain(state: State, scored: Any, kind: int) -> Any:
    """Return a member's gain over the antenna's current position, in nats, for this score."""
    current_score = state.move.level[1]
    return (
        scored - current_score
        if kind == RATES
        else state.move.level[2] * log(maximum(scored / current_score, TINY))
    )


@routine
def remove_antenna(state: State, rule: Rule, array: int, n: int) -> None:
    """Remove base station antenna n, or a user's first stream, and set up its `Move`."""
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
    """Remove antenna n of an array and set up its `Move`. `beams` replaces this routine."""
    remove_antenna(state, rule, array, n)


@adaptable
def as_scored(state: State, array: int, point: Any, x: Block) -> Block:
    """Return the vector x of an antenna at `point` in the form that `score` takes."""
    return x


@adaptable
def put_back(state: State, array: int, n: int) -> None:
    """Restore a user's column of `rows` after `take_out`, with the antenna at its new point."""
    update_user(state, array)


@adaptable
def put_back_row(state: State, array: int, n: int) -> None:
    """As `put_back`, for the row of base station antenna n."""
    vector_at(state, array, state.current.points[array, n], state.rows[n])
