"""Sixteen layouts of one channel, and the vectors of their antennas.

Row m of `rows` is z_m, the conjugate of what base station antenna m hears of each stream, so that
the Gram matrix is Γ = Σ z z^H. With the errors e = diag (Γ + diag(ridge))^-1, a stream's SINR is
power · (1/e − ridge). The ridge is 1/power for MMSE, and next to nothing for zero forcing.
Budgets are folded into the gains, and are 1.

There are T = U·N streams, where N is the most antennas that a user has. The routines here are for
N = 1, and `beams.py` replaces some of them.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fastorch.kernels.algebra import dot, phasor, zero
from fastorch.kernels.blocks import Block
from fastorch.kernels.lanes import LANE_BITS, LANES, LAST_LANE, conj, constant, make_complex
from fastorch.kernels.linear.rule import Rule
from fastorch.kernels.members import Members, allocate_members
from fastorch.kernels.plan import Batch, Plan, Tables, aperture_of
from fastorch.kernels.ports import allocate_ports, ports_of, shape_of
from fastorch.kernels.runtime import adaptable, inlined


class Layouts(NamedTuple):
    """What tells one lane from another."""

    points: Block  # [arrays, N]: the users, then the base station if it is fluid
    power: Block  # [T]
    price: Block  # [T]: what a user's shortfall in log SINR costs
    weights: Block  # [U·N·N], if N > 1: of each user's antennas, in each of their streams
    value: Block  # [1]


class Move(NamedTuple):
    """Scores a candidate's vector x. With y = matrix x and s = level + Re x^H y over the first
    rows, user v's error becomes (base_v s + sign_v |y_v|²) / s, from the last T rows.
    """

    matrix: Block  # [X + T, X]
    level: Block  # [3]: s without x; the score at the antenna's own place; nats for its log
    terms: Block  # [U, 6]: base, sign, |y|², and three for the score


class Beams(NamedTuple):
    """For users with several antennas. As allocated, `roots` and `moving` are by member."""

    antennas: NDArray[np.int64]  # [arrays]
    roots: Block  # [U, N, N]: the Cholesky factor of each user's block of `inverse`
    moving: Block  # [3, L]: see `beams.take_out`
    vector: Block  # [max(T, L)]
    gains: Block  # [2, U, N, N]: what a user's streams are worth to them, and cost the others
    small: Block  # [4, N, N]


class State(NamedTuple):
    """As `member` gives it. As allocated, what belongs to a member has a leading axis."""

    exact: bool
    now: Layouts
    move: Move
    signatures: Block  # [U, L, K]; for paths at a fluid base station K = 1, the gain
    directions: Block  # [arrays, W]
    places: Block  # [arrays, G / 16], with 16 candidates across the lanes
    waves: Block  # [arrays, G / 16, W]: their phasors
    table: Block  # [G + 1, X]: one array's candidates' vectors, and a spare
    crowd: Block  # [G]: how many antennas stand too near each candidate
    tried: Block  # [G]: the places that a move scores
    turned: Block  # [T, L]: the conjugate gains with the users' phases, for a fluid base station
    receive: Block  # [L, K]: one user's paths at the base station
    rows: Block  # [K, T]
    matrix: Block  # [T, T]
    root: Block  # [T, T]
    inverse: Block  # [T, T]
    coupling: Block  # [T, L]
    strength: Block  # [T]: the mean of Γ's diagonal over all layouts
    ridge: Block  # [T]
    sinr: Block  # [T]
    spare: Block  # [2, T]
    strain: Block  # [1]: by how much rounding has been magnified
    loss: Block  # [1]: in nats, what the best other place usually loses beside an antenna's own
    members: Members
    ports: Any  # on a table
    beams: Any  # if N > 1


def allocate(
    batch: Batch | Tables, plan: Plan, exact: bool, count: int, rank: float
) -> tuple[State, Layouts]:
    """A state, and room to keep its layouts."""
    number, whole = (np.float64, np.complex128) if exact else (np.float32, np.complex64)
    _, users, paths, kept_rows = batch.receive.shape
    arrays, ports = len(batch.antennas), allocate_ports(shape_of(batch), exact, (count,))
    width, most = 0 if ports else batch.width, int(batch.antennas[:users].max())
    rows = int(batch.antennas[-1]) if arrays > users else kept_rows
    candidates, streams = plan.places.shape[1], users * most
    side = max(streams, paths) if plan.apertures[:users, 4].any() else streams

    def layouts() -> Layouts:
        return Layouts(
            points=Block(whole, arrays, int(batch.antennas.max())),
            power=Block(number, count, streams),
            price=Block(number, count, streams),
            weights=Block(whole, count, streams * most * (most > 1)),
            value=Block(number, 1),
        )

    def beams() -> Beams:
        return Beams(
            antennas=batch.antennas.copy(),  # threads would contend for one count of references
            roots=Block(whole, count, users, most, most),
            moving=Block(whole, count, 3, paths),
            vector=Block(whole, max(streams, paths)),
            gains=Block(whole, 2, users, most, most),
            small=Block(whole, 4, most, most),
        )

    state = State(
        exact=exact,
        now=layouts(),
        move=Move(
            Block(whole, count, side + streams, side),
            Block(number, count, 3),
            Block(number, count, users, 6),
        ),
        signatures=Block(whole, count, users, paths, kept_rows),
        directions=Block(whole, count, arrays, width),
        places=Block(whole, arrays, candidates // LANES),
        waves=Block(whole, count, arrays, candidates // LANES, width),
        table=Block(whole, candidates + 1, side),
        crowd=Block(number, candidates),
        tried=Block(whole, candidates),
        turned=Block(whole, count, streams, paths),
        receive=Block(whole, count, paths, rows),
        rows=Block(whole, count, rows, streams),
        matrix=Block(whole, streams, streams),
        root=Block(whole, streams, streams),
        inverse=Block(whole, count, streams, streams),
        coupling=Block(whole, streams, paths),
        strength=Block(number, count, streams),
        ridge=Block(number, count, streams),
        sinr=Block(number, count, streams),
        spare=Block(number, 2, streams),
        strain=Block(number, 1),
        loss=Block(number, 1),
        members=allocate_members(count, rank, number, Block(number, candidates)),
        ports=ports,
        beams=beams() if most > 1 else (),
    )
    return state, layouts()


@adaptable
def beams_of(beams: Any, s: int) -> Any:
    """A member's."""
    return beams


@inlined
def member(t: State, s: int) -> State:
    now = t.now
    return State(
        t.exact,
        Layouts(now.points, now.power[s], now.price[s], now.weights[s], now.value),
        Move(t.move.matrix[s], t.move.level[s], t.move.terms[s]),
        t.signatures[s],
        t.directions[s],
        t.places,
        t.waves[s],
        t.table,
        t.crowd,
        t.tried,
        t.turned[s],
        t.receive[s],
        t.rows[s],
        t.matrix,
        t.root,
        t.inverse[s],
        t.coupling,
        t.strength[s],
        t.ridge[s],
        t.sinr[s],
        t.spare,
        t.strain,
        t.loss,
        t.members,
        ports_of(t.ports, s),
        beams_of(t.beams, s),
    )


@adaptable
def load(batch: Batch, plan: Plan, sample: int, state: State) -> None:
    """Put one channel in every lane. Its phases are referred to the apertures' centres already."""
    receive, directions, _ = batch
    users, paths, kept_rows = state.signatures.shape
    like = state.strain[0]
    for u in range(users):
        total = 0.0
        for path in range(paths):
            for k in range(kept_rows):
                z = receive[sample, u, path, k]
                state.signatures[u, path, k] = make_complex(constant(like, z.real), z.imag)
                total += z.real**2 + z.imag**2
        state.strength[u] = total * (state.rows.shape[0] // kept_rows)
    for array in range(state.directions.shape[0]):
        for path in range(paths if array < users else users * paths):
            way = directions[sample, array, path]
            direction = make_complex(constant(like, way.real), way.imag)
            state.directions[array, path] = direction
            for g in range(-(-aperture_of(plan, array).candidates // LANES)):
                state.waves[array, g, path] = phasor(dot(state.places[array, g], direction), True)


@adaptable
def vector_at(state: State, array: int, point: Any, out: Block) -> None:
    """An antenna's vector: a user's phasor on each path, or the base station's row z."""
    users, paths = state.turned.shape
    directions = state.directions[array]
    if array < users:
        for path in range(paths):
            out[path] = phasor(dot(point, directions[path]), state.exact)
        return
    for u in range(users):
        total = zero(point)
        for path in range(paths):
            wave = phasor(dot(point, directions[u * paths + path]), state.exact)
            total += state.turned[u, path] * wave
        out[u] = total


@adaptable
def tabulate(state: State, array: int, candidates: int) -> None:
    """`vector_at` each of an array's candidates, into `table`."""
    users, paths = state.turned.shape
    like = state.strain[0]
    for g in range(candidates):
        waves, out = state.waves[array, g >> LANE_BITS], state.table[g]
        for i in range(paths if array < users else 0):
            z = waves[i, g & LAST_LANE]
            out[i] = make_complex(constant(like, z.real), z.imag)
        for u in range(0 if array < users else users):
            total = zero(like)
            for path in range(paths):
                z = waves[u * paths + path, g & LAST_LANE]
                total += state.turned[u, path] * make_complex(constant(like, z.real), z.imag)
            out[u] = total


@adaptable
def update_receive(state: State, user: int) -> None:
    users, paths, _ = state.signatures.shape
    fluid = state.directions.shape[0] > users
    for path in range(paths):
        for m in range(state.rows.shape[0]):
            if fluid:
                cycles = dot(
                    state.now.points[users, m], state.directions[users, user * paths + path]
                )
                state.receive[path, m] = state.signatures[user, path, 0] * phasor(
                    -cycles, state.exact
                )
            else:
                state.receive[path, m] = state.signatures[user, path, m]


@adaptable
def update_user(state: State, user: int) -> None:
    """A user's column of `rows`, and their `turned`, from their point and `receive`."""
    for m in range(state.rows.shape[0]):
        state.rows[m, user] = 0
    for path in range(state.turned.shape[1]):
        wave = phasor(dot(state.now.points[user, 0], state.directions[user, path]), state.exact)
        state.turned[user, path] = conj(state.signatures[user, path, 0] * wave)
        for m in range(state.rows.shape[0]):
            state.rows[m, user] += conj(state.receive[path, m] * wave)


@adaptable
def rebuild(state: State, rule: Rule) -> None:
    """Derive the channel from the points."""
    for user in range(state.turned.shape[0]):
        update_receive(state, user)
        update_user(state, user)
