"""The routines that replace the linear search's usual ones on a port table."""

from typing import Any

from fastorch.kernels.algebra import copy_rows, zero
from fastorch.kernels.aperture import Aperture
from fastorch.kernels.blocks import Block
from fastorch.kernels.lanes import conj, constant, fma, make_complex
from fastorch.kernels.linear import exchange
from fastorch.kernels.linear import state as waves
from fastorch.kernels.linear.state import State
from fastorch.kernels.plan import Plan, Tables
from fastorch.kernels.ports import Ports, count_port_conflicts, load_ports, look_up, look_up_all
from fastorch.kernels.runtime import instead_of


@instead_of(waves.load, Ports)
def _load(batch: Tables, plan: Plan, sample: int, state: State) -> None:
    load_ports(state.ports, batch, sample)
    users, width, rows = state.signatures.shape
    for u in range(users):
        for i in range(width):
            for k in range(rows):
                z = batch.receive[sample, u, i, k]
                state.signatures[u, i, k] = make_complex(
                    constant(state.condition[0], z.real), z.imag
                )
        state.strength[u] = batch.strength[sample, u]


@instead_of(waves.vector_at, Ports)
def _vector_at(state: State, array: int, point: Any, out: Block) -> None:
    look_up(state.ports, state.current.points, array, point, out)


@instead_of(waves.tabulate, Ports)
def _tabulate(state: State, array: int, candidates: int) -> None:
    look_up_all(state.ports, state.current.points, array, candidates, state.table)


@instead_of(waves.update_receive, Ports)
def _update_receive(state: State, user: int) -> None:
    width, rows = state.receive.shape
    copy_rows(state.receive, state.signatures[user], width, rows)


@instead_of(waves.update_user, Ports)
def _update_user(state: State, user: int) -> None:
    vector, points = state.coupling[user], state.current.points
    look_up(state.ports, points, user, points[user, 0], vector)
    for m in range(state.rows.shape[0]):
        total = zero(vector[0])
        for i in range(vector.shape[0]):
            total = fma(state.receive[i, m], vector[i], total)
        state.rows[m, user] = conj(total)


@instead_of(exchange.count_conflicts, Ports)
def _count_conflicts(state: State, array: int, aperture: Aperture, point: Any, sign: float) -> None:
    count_port_conflicts(state.ports, state.conflicts, array, aperture, point, sign)
