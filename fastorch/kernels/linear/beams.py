"""What the search does otherwise for users with several antennas.

A user sends a stream for each antenna, with the covariance V V^H. The power is in V, so every
`power` and `ridge` stays 1, and `inverse` is the streams' error covariance E. With its beam held, a
stream is a single-antenna user, except that a user's own are decoded together: their rate is
−log det of their block of E. Whitened by that block, their rows of a `Move` add up to one error.
"""

from typing import Any

from fastorch.kernels.algebra import (
    TINY,
    cholesky,
    copy_rows,
    dot,
    log_det,
    overlaps,
    phasor,
    solve_rows,
    squared,
    zero,
)
from fastorch.kernels.blocks import Block
from fastorch.kernels.lanes import (
    LANE_BITS,
    LAST_LANE,
    conj,
    constant,
    fma,
    imag,
    make_complex,
    maximum,
    real,
    sqrt,
    where,
)
from fastorch.kernels.linear import move, powers
from fastorch.kernels.linear import state as single
from fastorch.kernels.linear.inverse import invert
from fastorch.kernels.linear.move import BASE, without
from fastorch.kernels.linear.powers import LEAST_SHARE, WORTHLESS
from fastorch.kernels.linear.rule import DETERMINANT, FULL, Rule
from fastorch.kernels.linear.state import Beams, State, update_receive
from fastorch.kernels.runtime import instead_of, routine

_REST, _PULL, _WEIGHT = range(3)
_OWN, _COST = range(2)
_LEAST_PRICE = 0.05
"""Of what a user's streams are worth to them: the least that their own budget is priced at."""


@instead_of(single.beams_of, Beams)
def _beams_of(t: Beams, s: int) -> Beams:
    return Beams(t.antennas, t.roots[s], t.moving[s], t.vector, t.gains, t.small)


@routine
def _mix(turned: Block, first: int, count: int, waves: Block, out: Block) -> None:
    """`count` streams' entries of the base station's row, from their user's phasors there."""
    for k in range(first, first + count):
        total = zero(waves[0])
        for path in range(turned.shape[1]):
            total += turned[k, path] * waves[path]
        out[k] = total


@instead_of(single.vector_at, Beams)
def _vector_at(state: State, array: int, point: Any, out: Block) -> None:
    (users, paths, _), most = state.signatures.shape, state.beams.small.shape[1]
    waves = out if array < users else state.beams.vector
    for u in range(1 if array < users else users):
        for path in range(paths):
            waves[path] = phasor(dot(point, state.directions[array, u * paths + path]), state.exact)
        if array == users:
            _mix(state.turned, u * most, most, waves, out)


@instead_of(single.tabulate, Beams)
def _tabulate(state: State, array: int, candidates: int) -> None:
    (users, paths, _), most = state.signatures.shape, state.beams.small.shape[1]
    for g in range(candidates):
        waves = state.table[g] if array < users else state.beams.vector
        for u in range(1 if array < users else users):
            for path in range(paths):
                z = state.waves[array, g >> LANE_BITS, u * paths + path, g & LAST_LANE]
                waves[path] = make_complex(constant(state.strain[0], z.real), z.imag)
            if array == users:
                _mix(state.turned, u * most, most, waves, state.table[g])


@routine
def _send(state: State, user: int, count: int) -> None:
    """The columns of `rows`, and `turned`, of a user's first `count` streams, from `receive`.

    `coupling` gets those streams' weights on the paths.
    """
    (paths, rows), most, sent = state.receive.shape, state.beams.small.shape[1], state.coupling
    for path in range(paths):
        for i in range(count):
            sent[i, path] = 0
        for n in range(state.beams.antennas[user]):
            wave = phasor(dot(state.now.points[user, n], state.directions[user, path]), state.exact)
            for i in range(count):
                sent[i, path] += state.now.weights[(user * most + n) * most + i] * wave
        for i in range(count):
            state.turned[user * most + i, path] = conj(
                state.signatures[user, path, 0] * sent[i, path]
            )
    for i in range(count):
        for m in range(rows):
            total = zero(sent[0, 0])
            for path in range(paths):
                total += state.receive[path, m] * sent[i, path]
            state.rows[m, user * most + i] = conj(total)


@routine
def _isolate(state: State, user: int, first: int) -> None:
    """Send the same covariance so that antenna `first` has a part in the first stream alone.

    Every direction gains a little power, so that one that is off can still come back.
    """
    small, weights, count = state.beams.small, state.now.weights, state.beams.antennas[user]
    most, least = small.shape[1], LEAST_SHARE / state.ridge.shape[0]
    for n in range(count):
        for i in range(count):
            small[0, n, i] = weights[(user * most + (first + n) % count) * most + i]
    overlaps(small[1], small[0], small[0], count, count, count)
    for n in range(count):
        small[1, n, n] += least
    cholesky(small[0], small[1], count, least)
    for n in range(count):
        small[0, n, n] = real(small[0, n, n])
        for i in range(count):
            own = small[0, n, i] if i <= n else zero(small[0, 0, 0])
            weights[(user * most + (first + n) % count) * most + i] = own


@instead_of(single.rebuild, Beams)
def _rebuild(state: State, rule: Rule) -> None:
    """With the budgets spent. Weights of 0 become equal powers."""
    users, most, _ = state.beams.roots.shape
    weights, size = state.now.weights, most * most * (1 if rule.powers == FULL else users)
    for user in range(users):
        _isolate(state, user, 0 * user)
    for first in range(0, weights.shape[0], size):
        spent = constant(weights[0], 0)
        for k in range(first, first + size):
            spent += squared(weights[k])
        scale = 1 / sqrt(spent)
        for k in range(first, first + size):
            weights[k] *= scale
    for user in range(users):
        update_receive(state, user)
        _send(state, user, most)


@routine
def _factorise(beams: Beams, inverse: Block) -> None:
    """`roots`."""
    users, most, _ = beams.roots.shape
    for u in range(users):
        for i in range(most):
            for j in range(i + 1):
                beams.small[0, i, j] = inverse[u * most + i, u * most + j]
        cholesky(beams.roots[u], beams.small[0], most, TINY)


@routine
def _whiten(matrix: Block, first: int, width: int, roots: Block) -> None:
    """Divide each user's rows, which begin at `first`, by their root."""
    users, most, _ = roots.shape
    for u in range(users):
        top = first + u * most
        for i in range(most):
            for column in range(width):
                total = matrix[top + i, column]
                for j in range(i):
                    total -= roots[u, i, j] * matrix[top + j, column]
                matrix[top + i, column] = total * imag(roots[u, i, i])


@instead_of(move.take_out, Beams)
def _take_out(state: State, rule: Rule, array: int, n: int) -> None:
    """A user's antenna changes one stream, to rest + weight · x on the paths. `moving` gets the
    rest, the pull of the stream's gain on x, and the weight's size.
    """
    beams, matrix, moving = state.beams, state.move.matrix, state.beams.moving
    (users, most, _), (streams, paths) = beams.roots.shape, state.turned.shape
    if array < users:
        _isolate(state, array, n)
        weight = (array * most + n) * most
        moving[_WEIGHT, 0], state.now.weights[weight] = state.now.weights[weight], 0.0
        update_receive(state, array)
        _send(state, array, most)
        for path in range(paths):
            moving[_REST, path] = state.coupling[0, path]
        invert(state, rule)
    without(state, rule, array, n)
    _factorise(beams, state.inverse)
    for v in range(users):
        state.move.terms[v, BASE] = 0.0 if v == array else 1.0
    if array < users:
        for i in range(paths):
            moving[_PULL, i] = 0
            for j in range(paths):
                moving[_PULL, i] += matrix[i, j] * moving[_REST, j]
        _whiten(matrix, paths, paths, beams.roots)
        return
    # The same rows give the base station's s, so its columns are whitened too, and x the other way.
    _whiten(matrix, 0 * paths, streams, beams.roots)
    for i in range(streams):
        for j in range(i + 1):
            matrix[i, j], matrix[j, i] = conj(matrix[j, i]), conj(matrix[i, j])
    _whiten(matrix, 0 * paths, streams, beams.roots)


@routine
def _weight(moving: Block, x: Block) -> Any:
    """Of a user's antenna with the vector x: in the phase that gives its stream the most gain."""
    along = make_complex(constant(x[0], 1e-15), 0)
    for path in range(moving.shape[1]):
        along += conj(x[path]) * moving[_PULL, path]
    return along * (real(moving[_WEIGHT, 0]) / sqrt(squared(along) + TINY * 1e-6))


@instead_of(move.as_scored, Beams)
def _as_scored(state: State, array: int, x: Block) -> Block:
    roots, moving, out = state.beams.roots, state.beams.moving, state.beams.vector
    users, most, _ = roots.shape
    if array < users:
        weight = _weight(moving, x)
        for path in range(moving.shape[1]):
            out[path] = fma(weight, x[path], moving[_REST, path])
        return out
    for u in range(users):
        for i in range(most):
            total = x[u * most + i] * real(roots[u, i, i])
            for j in range(i + 1, most):
                total += conj(roots[u, j, i]) * x[u * most + j]
            out[u * most + i] = total
    return out


@instead_of(move.put_back, Beams)
def _put_back(state: State, array: int, n: int) -> None:
    beams, most = state.beams, state.beams.small.shape[1]
    single.vector_at(state, array, state.now.points[array, n], beams.vector)
    state.now.weights[(array * most + n) * most] = _weight(beams.moving, beams.vector)
    _send(state, array, min(most, 1))


@routine
def _appraise(state: State, rule: Rule) -> None:
    """`gains`: the slope of the weighted rates in each user's covariance, between V^H and V.

    `spare[0]` gets the price of each user's power.
    """
    beams, leaks, prices = state.beams, state.matrix, state.spare[0]
    (users, most, _), streams = beams.roots.shape, state.ridge.shape[0]
    _factorise(beams, state.inverse)
    copy_rows(leaks, state.inverse, streams, streams)
    _whiten(leaks, 0 * streams, streams, beams.roots)
    total = constant(prices[0], 0)
    for u in range(users):
        worth = price = constant(total, 0)
        for i in range(most):
            for j in range(most):
                own, cost = (i == j) * 1.0 - state.inverse[u * most + i, u * most + j], zero(total)
                for v in range(0 if rule.score == DETERMINANT else users):
                    for k in range(v * most, (v + (v != u)) * most):
                        leak = conj(leaks[k, u * most + i]) * leaks[k, u * most + j]
                        cost += leak * rule.weights[v]
                beams.gains[_OWN, u, i, j], beams.gains[_COST, u, i, j] = (
                    own * rule.weights[u],
                    cost,
                )
            worth += real(beams.gains[_OWN, u, i, i])
            price -= real(beams.gains[_COST, u, i, i])
        prices[u], total = maximum(worth + price, _LEAST_PRICE * worth), total + worth + price
    for u in range(0 if rule.powers == FULL else users):
        prices[u] = maximum(total, 0)


@instead_of(powers.adapt, Beams)
def _adapt(state: State, rule: Rule) -> None:
    """One antenna's power would grow by its worth O over its cost Φ, with the price of power in Φ.
    Here V grows by the square root of that, in the form (3Φ + O)^-1 (Φ + 3O): it has the same fixed
    points, needs no eigenvectors, and never changes a stream's amplitude more than threefold.
    """
    beams, weights = state.beams, state.now.weights
    most = beams.small.shape[1]
    sent, matrix, surplus, root = beams.small[0], beams.small[1], beams.small[2], beams.small[3]
    _appraise(state, rule)
    for u in range(beams.roots.shape[0]):
        count = beams.antennas[u]
        for n in range(count):
            for i in range(count):
                sent[n, i] = conj(weights[(u * most + n) * most + i])
        for i in range(count):
            for j in range(count):
                own, cost = beams.gains[_OWN, u, i, j], beams.gains[_COST, u, i, j]
                for n in range(count):
                    cost += sent[n, i] * conj(sent[n, j]) * state.spare[0, u]
                matrix[i, j], surplus[j, i] = 3 * cost + own, own - cost
        cholesky(root, matrix, count, TINY)
        solve_rows(sent, root, sent, count, count)
        solve_rows(surplus, root, surplus, count, count)
        overlaps(matrix, surplus, sent, count, count, count)
        for n in range(count):
            for i in range(count):
                weights[(u * most + n) * most + i] += 2 * matrix[i, n]
    single.rebuild(state, rule)
    invert(state, rule)


@instead_of(powers.measure, Beams)
def _measure(state: State, rule: Rule) -> None:
    (users, most, _), value = state.beams.roots.shape, state.now.value
    total = constant(value[0], 0)
    if rule.score == DETERMINANT:
        log_det(value, state.root, users * most)
        total = value[0]
    else:
        _factorise(state.beams, state.inverse)
        for u in range(users):
            log_det(value, state.beams.roots[u], most)
            total -= value[0] * rule.weights[u]
    value[0] = where(abs(total) < 1 / TINY, total, WORTHLESS)
