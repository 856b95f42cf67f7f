"""The routines that replace the linear search's usual ones at a fluid base station with coupling.

The SINRs depend on the channel H only through H^H C^-1 H. So with C = F F^T, `rows` and `receive`
hold F^-1 times their usual values, and the rest of the search is unchanged. F takes the antennas in
a cyclic order that ends with the one that moves, so that no other row depends on it.
"""

from typing import Any

from fastorch.kernels.algebra import dot, phasor
from fastorch.kernels.blocks import Block
from fastorch.kernels.coupling import extend_factor
from fastorch.kernels.lanes import fma
from fastorch.kernels.linear import move
from fastorch.kernels.linear import state as uncoupled
from fastorch.kernels.linear.rule import Rule
from fastorch.kernels.linear.state import CoupledStation, State, update_user, vector_at
from fastorch.kernels.runtime import inlined, instead_of, routine


@inlined
def _antenna(state: State, k: int) -> int:
    """Return the number of the antenna that is k-th in the order of F."""
    antenna = int(state.station.last[0, 0]) + 1 + k
    return antenna - state.rows.shape[0] * (antenna >= state.rows.shape[0])


@routine
def _factorise(state: State, last: int) -> None:
    """Compute F for the order that ends with the antenna `last`."""
    station, users = state.station, state.signatures.shape[0]
    station.last[0] = last
    for k in range(state.rows.shape[0]):
        station.points[k] = point = state.current.points[users, _antenna(state, k)]
        extend_factor(
            station.factor, station.points, k, k, point, station.efficiency[0], state.exact
        )


@inlined
def _decouple(state: State, k: int, x: Block, out: Block) -> None:
    """Turn the k-th antenna's vector x into its row, given the rows of the antennas before it."""
    factor = state.station.factor
    for u in range(state.rows.shape[1]):
        entry = x[u]
        for j in range(k):
            entry = fma(-factor[k, j], state.rows[_antenna(state, j), u], entry)
        out[u] = entry * factor[k, k]


@routine
def _as_last_row(state: State, point: Any, x: Block, out: Block) -> None:
    """Put in `out` the row of the last antenna, if it stands at `point` and has the vector x."""
    station, k = state.station, state.rows.shape[0] - 1
    extend_factor(station.factor, station.points, k, k, point, station.efficiency[0], state.exact)
    _decouple(state, k, x, out)


@instead_of(uncoupled.update_receive, CoupledStation)
def _update_receive(state: State, user: int) -> None:
    (users, paths, _), station = state.signatures.shape, state.station
    for path in range(paths):
        for k in range(state.rows.shape[0]):
            cycles = dot(station.points[k], state.directions[users, user * paths + path])
            entry = state.signatures[user, path, 0] * phasor(-cycles, state.exact)
            for j in range(k):
                entry = fma(-station.factor[k, j], state.receive[path, _antenna(state, j)], entry)
            state.receive[path, _antenna(state, k)] = entry * station.factor[k, k]


@instead_of(uncoupled.rebuild, CoupledStation)
def _rebuild(state: State, rule: Rule) -> None:
    _factorise(state, state.rows.shape[0] - 1)
    for user in range(state.phased_gains.shape[0]):
        uncoupled.update_receive(state, user)
        update_user(state, user)


@instead_of(move.take_out, CoupledStation)
def _take_out(state: State, rule: Rule, array: int, n: int) -> None:
    """Another order gives other rows but the same Gram matrix, so `inverse` stays valid."""
    if array == state.signatures.shape[0]:
        _factorise(state, n)
        for k in range(state.rows.shape[0]):
            row = state.rows[_antenna(state, k)]
            vector_at(state, array, state.station.points[k], row)
            _decouple(state, k, row, row)
    move.remove_antenna(state, rule, array, n)


@instead_of(move.as_scored, CoupledStation)
def _as_scored(state: State, array: int, point: Any, x: Block) -> Block:
    if array < state.signatures.shape[0]:
        return x
    _as_last_row(state, point, x, state.station.vector)
    return state.station.vector


@instead_of(move.put_back_row, CoupledStation)
def _put_back_row(state: State, array: int, n: int) -> None:
    state.station.points[state.rows.shape[0] - 1] = point = state.current.points[array, n]
    vector_at(state, array, point, state.rows[n])
    _as_last_row(state, point, state.rows[n], state.rows[n])
