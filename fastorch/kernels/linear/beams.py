"""The routines that replace the linear search's usual ones for users with several antennas.

A user sends one stream for each antenna, with the covariance V V^H. The power is in V, so every
`power` and `ridge` stays 1, and `inverse` is the streams' error covariance E. With its beam fixed,
a stream acts as a single-antenna user, except that one user's streams are decoded together: their
rate is −log det of their block of E. Whitened by that block, their rows of a `Move` add up to one
error.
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
from fastorch.kernels.linear.move import BASE, remove_antenna
from fastorch.kernels.linear.powers import FAILED_VALUE, MIN_POWER_SHARE
from fastorch.kernels.linear.rule import DETERMINANT, FULL, Rule
from fastorch.kernels.linear.state import BeamMemory, State, update_receive
from fastorch.kernels.runtime import instead_of, routine

_REST, _GRADIENT, _WEIGHT = range(3)
"""The rows of `BeamMemory.moving`."""
_BENEFIT, _COST = range(2)
"""The first index of `BeamMemory.gains`."""
_MIN_MULTIPLIER = 0.05
"""The smallest Lagrange multiplier of a user's power budget, relative to their streams' benefit."""


@instead_of(single.beams_of, BeamMemory)
def _beams_of(beams: BeamMemory, s: int) -> BeamMemory:
    return BeamMemory(
        beams.antennas, beams.roots[s], beams.moving[s], beams.vector, beams.gains, beams.small
    )


@routine
def _mix(phased_gains: Block, first: int, count: int, waves: Block, out: Block) -> None:
    """Compute `count` streams' entries of a base station row, from their user's phasors `waves`."""
    for k in range(first, first + count):
        total = zero(waves[0])
        for path in range(phased_gains.shape[1]):
            total += phased_gains[k, path] * waves[path]
        out[k] = total


@instead_of(single.vector_at, BeamMemory)
def _vector_at(state: State, array: int, point: Any, out: Block) -> None:
    (users, paths, _), n_max = state.signatures.shape, state.beams.small.shape[1]
    waves = out if array < users else state.beams.vector
    for u in range(1 if array < users else users):
        for path in range(paths):
            waves[path] = phasor(dot(point, state.directions[array, u * paths + path]), state.exact)
        if array == users:
            _mix(state.phased_gains, u * n_max, n_max, waves, out)


@instead_of(single.tabulate, BeamMemory)
def _tabulate(state: State, array: int, candidates: int) -> None:
    (users, paths, _), n_max = state.signatures.shape, state.beams.small.shape[1]
    for g in range(candidates):
        waves = state.table[g] if array < users else state.beams.vector
        for u in range(1 if array < users else users):
            for path in range(paths):
                z = state.waves[array, g >> LANE_BITS, u * paths + path, g & LAST_LANE]
                waves[path] = make_complex(constant(state.condition[0], z.real), z.imag)
            if array == users:
                _mix(state.phased_gains, u * n_max, n_max, waves, state.table[g])


@routine
def _update_streams(state: State, user: int, count: int) -> None:
    """Recompute `rows` and `phased_gains` for a user's first `count` streams, from `receive`.

    `coupling` gets those streams' weights on the paths.
    """
    (paths, rows), n_max, sent = state.receive.shape, state.beams.small.shape[1], state.coupling
    for path in range(paths):
        for i in range(count):
            sent[i, path] = 0
        for n in range(state.beams.antennas[user]):
            wave = phasor(
                dot(state.current.points[user, n], state.directions[user, path]), state.exact
            )
            for i in range(count):
                sent[i, path] += state.current.weights[(user * n_max + n) * n_max + i] * wave
        for i in range(count):
            state.phased_gains[user * n_max + i, path] = conj(
                state.signatures[user, path, 0] * sent[i, path]
            )
    for i in range(count):
        for m in range(rows):
            total = zero(sent[0, 0])
            for path in range(paths):
                total += state.receive[path, m] * sent[i, path]
            state.rows[m, user * n_max + i] = conj(total)


@routine
def _isolate(state: State, user: int, first: int) -> None:
    """Refactor a user's covariance so that antenna `first` contributes only to the first stream.

    Every direction gains a little power, so that one that is switched off can come back.
    """
    small, weights, count = state.beams.small, state.current.weights, state.beams.antennas[user]
    n_max, loading = small.shape[1], MIN_POWER_SHARE / state.ridge.shape[0]
    for n in range(count):
        for i in range(count):
            small[0, n, i] = weights[(user * n_max + (first + n) % count) * n_max + i]
    overlaps(small[1], small[0], small[0], count, count, count)
    for n in range(count):
        small[1, n, n] += loading
    cholesky(small[0], small[1], count, loading)
    for n in range(count):
        small[0, n, n] = real(small[0, n, n])
        for i in range(count):
            entry = small[0, n, i] if i <= n else zero(small[0, 0, 0])
            weights[(user * n_max + (first + n) % count) * n_max + i] = entry


@instead_of(single.rebuild, BeamMemory)
def _rebuild(state: State, rule: Rule) -> None:
    """Scale the weights to the budgets and recompute `rows`. Zero weights become equal powers."""
    users, n_max, _ = state.beams.roots.shape
    weights, size = state.current.weights, n_max * n_max * (1 if rule.powers == FULL else users)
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
        _update_streams(state, user, n_max)


@routine
def _factorise(beams: BeamMemory, inverse: Block) -> None:
    """Set `roots` to the Cholesky factor of each user's block of `inverse`."""
    users, n_max, _ = beams.roots.shape
    for u in range(users):
        for i in range(n_max):
            for j in range(i + 1):
                beams.small[0, i, j] = inverse[u * n_max + i, u * n_max + j]
        cholesky(beams.roots[u], beams.small[0], n_max, TINY)


@routine
def _whiten(matrix: Block, first: int, width: int, roots: Block) -> None:
    """Multiply each user's rows, which begin at `first`, by the inverse of their factor."""
    users, n_max, _ = roots.shape
    for u in range(users):
        first_row = first + u * n_max
        for i in range(n_max):
            for column in range(width):
                total = matrix[first_row + i, column]
                for j in range(i):
                    total -= roots[u, i, j] * matrix[first_row + j, column]
                matrix[first_row + i, column] = total * imag(roots[u, i, i])


@instead_of(move.take_out, BeamMemory)
def _take_out(state: State, rule: Rule, array: int, n: int) -> None:
    """Remove an antenna and set up its `Move`.

    A user's antenna changes one stream, which is rest + weight · x on the paths. `moving` gets the
    rest, the gradient of the stream's gain there, and the magnitude of the weight.
    """
    beams, matrix, moving = state.beams, state.move.matrix, state.beams.moving
    (users, n_max, _), (streams, paths) = beams.roots.shape, state.phased_gains.shape
    if array < users:
        _isolate(state, array, n)
        weight = (array * n_max + n) * n_max
        moving[_WEIGHT, 0], state.current.weights[weight] = state.current.weights[weight], 0.0
        update_receive(state, array)
        _update_streams(state, array, n_max)
        for path in range(paths):
            moving[_REST, path] = state.coupling[0, path]
        invert(state, rule)
    remove_antenna(state, rule, array, n)
    _factorise(beams, state.inverse)
    for v in range(users):
        state.move.terms[v, BASE] = 0.0 if v == array else 1.0
    if array < users:
        for i in range(paths):
            moving[_GRADIENT, i] = 0
            for j in range(paths):
                moving[_GRADIENT, i] += matrix[i, j] * moving[_REST, j]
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
    """Return the weight of an antenna with the vector x, phased to maximise its stream's gain."""
    along = make_complex(constant(x[0], 1e-15), 0)
    for path in range(moving.shape[1]):
        along += conj(x[path]) * moving[_GRADIENT, path]
    return along * (real(moving[_WEIGHT, 0]) / sqrt(squared(along) + TINY * 1e-6))


@instead_of(move.as_scored, BeamMemory)
def _as_scored(state: State, array: int, point: Any, x: Block) -> Block:
    roots, moving, out = state.beams.roots, state.beams.moving, state.beams.vector
    users, n_max, _ = roots.shape
    if array < users:
        weight = _weight(moving, x)
        for path in range(moving.shape[1]):
            out[path] = fma(weight, x[path], moving[_REST, path])
        return out
    for u in range(users):
        for i in range(n_max):
            total = x[u * n_max + i] * real(roots[u, i, i])
            for j in range(i + 1, n_max):
                total += conj(roots[u, j, i]) * x[u * n_max + j]
            out[u * n_max + i] = total
    return out


@instead_of(move.put_back, BeamMemory)
def _put_back(state: State, array: int, n: int) -> None:
    beams, n_max = state.beams, state.beams.small.shape[1]
    single.vector_at(state, array, state.current.points[array, n], beams.vector)
    state.current.weights[(array * n_max + n) * n_max] = _weight(beams.moving, beams.vector)
    _update_streams(state, array, min(n_max, 1))


@routine
def _rate_gradients(state: State, rule: Rule) -> None:
    """Set `gains` to V^H G V, where G is the weighted rates' gradient in a user's covariance.

    `scratch[0]` gets the Lagrange multiplier of each user's power.
    """
    beams, leaks, multipliers = state.beams, state.matrix, state.scratch[0]
    (users, n_max, _), streams = beams.roots.shape, state.ridge.shape[0]
    _factorise(beams, state.inverse)
    copy_rows(leaks, state.inverse, streams, streams)
    _whiten(leaks, 0 * streams, streams, beams.roots)
    total = constant(multipliers[0], 0)
    for u in range(users):
        total_benefit = minus_cost = constant(total, 0)
        for i in range(n_max):
            for j in range(n_max):
                benefit, cost = (
                    (i == j) * 1.0 - state.inverse[u * n_max + i, u * n_max + j],
                    zero(total),
                )
                for v in range(0 if rule.score == DETERMINANT else users):
                    for k in range(v * n_max, (v + (v != u)) * n_max):
                        leak = conj(leaks[k, u * n_max + i]) * leaks[k, u * n_max + j]
                        cost += leak * rule.weights[v]
                beams.gains[_BENEFIT, u, i, j], beams.gains[_COST, u, i, j] = (
                    benefit * rule.weights[u],
                    cost,
                )
            total_benefit += real(beams.gains[_BENEFIT, u, i, i])
            minus_cost -= real(beams.gains[_COST, u, i, i])
        multipliers[u], total = (
            maximum(total_benefit + minus_cost, _MIN_MULTIPLIER * total_benefit),
            total + total_benefit + minus_cost,
        )
    for u in range(0 if rule.powers == FULL else users):
        multipliers[u] = maximum(total, 0)


@instead_of(powers.update_powers, BeamMemory)
def _update_powers(state: State, rule: Rule) -> None:
    """Take one multiplicative step of each user's precoder V.

    A single antenna's power would be scaled by its benefit O over its cost Φ, where Φ includes the
    power's Lagrange multiplier. Here V is scaled by the square root of that, approximated as (3Φ +
    O)^-1 (Φ + 3O). This form has the same fixed points, needs no eigenvectors, and never changes a
    stream's amplitude more than threefold.
    """
    beams, weights = state.beams, state.current.weights
    n_max = beams.small.shape[1]
    sent, matrix, surplus, root = beams.small[0], beams.small[1], beams.small[2], beams.small[3]
    _rate_gradients(state, rule)
    for u in range(beams.roots.shape[0]):
        count = beams.antennas[u]
        for n in range(count):
            for i in range(count):
                sent[n, i] = conj(weights[(u * n_max + n) * n_max + i])
        for i in range(count):
            for j in range(count):
                benefit, cost = beams.gains[_BENEFIT, u, i, j], beams.gains[_COST, u, i, j]
                for n in range(count):
                    cost += sent[n, i] * conj(sent[n, j]) * state.scratch[0, u]
                matrix[i, j], surplus[j, i] = 3 * cost + benefit, benefit - cost
        cholesky(root, matrix, count, TINY)
        solve_rows(sent, root, sent, count, count)
        solve_rows(surplus, root, surplus, count, count)
        overlaps(matrix, surplus, sent, count, count, count)
        for n in range(count):
            for i in range(count):
                weights[(u * n_max + n) * n_max + i] += 2 * matrix[i, n]
    single.rebuild(state, rule)
    invert(state, rule)


@instead_of(powers.measure, BeamMemory)
def _measure(state: State, rule: Rule) -> None:
    (users, n_max, _), value = state.beams.roots.shape, state.current.value
    total = constant(value[0], 0)
    if rule.score == DETERMINANT:
        log_det(value, state.root, users * n_max)
        total = value[0]
    else:
        _factorise(state.beams, state.inverse)
        for u in range(users):
            log_det(value, state.beams.roots[u], n_max)
            total -= value[0] * rule.weights[u]
    value[0] = where(abs(total) < 1 / TINY, total, FAILED_VALUE)
