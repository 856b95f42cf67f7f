"""The state of 16 layouts of one channel, and the channel vectors of their antennas.

Row m of `rows` is z_m, the conjugate of what base station antenna m receives of each stream, so
that the Gram matrix is Γ = Σ z z^H. With the errors e = diag (Γ + diag(ridge))^-1, a stream's SINR
is power · (1/e − ridge). The ridge is 1/power for MMSE, and nearly zero for zero forcing. Power
budgets are folded into the gains, and are 1.

There are T = U·N streams, where N is the largest number of antennas of a user. The routines here
are for N = 1, and `beams.py` replaces some of them.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fastorch.kernels.algebra import dot, phasor, zero
from fastorch.kernels.blocks import Block
from fastorch.kernels.lanes import LANE_BITS, LANES, LAST_LANE, conj, constant, make_complex
from fastorch.kernels.linear.rule import Rule
from fastorch.kernels.members import MemberArrays, allocate_members
from fastorch.kernels.plan import Batch, Plan, Tables, aperture_of
from fastorch.kernels.ports import allocate_ports, ports_of, shape_of
from fastorch.kernels.runtime import adaptable, inlined


class Layouts(NamedTuple):
    """The variables that define each lane's solution, from which the rest of `State` follows."""

    points: Block  # [arrays, N]: the users, then the base station if it is fluid
    power: Block  # [T]
    multiplier: Block  # [T]: the Lagrange multiplier of a user's shortfall in log SINR
    weights: Block  # [U·N·N], if N > 1: each user's precoder, by antenna and stream
    value: Block  # [1]


class Move(NamedTuple):
    """The terms that score a candidate's vector x, with one antenna removed.

    Let y = matrix x, and s = level + Re x^H y over the first X rows. User v's error then becomes
    (base_v s + sign_v |y_v|²) / s, where y_v is from the last T rows.
    """

    matrix: Block  # [X + T, X]
    level: Block  # [3]: s without x; the score at the current position; nats per unit log score
    terms: Block  # [U, 6]: base, sign, |y|², and the score's scale, offset and weight


class BeamMemory(NamedTuple):
    """The memory for users with several antennas.

    As allocated, `roots` and `moving` have a leading axis for the members.
    """

    antennas: NDArray[np.int64]  # [arrays]
    roots: Block  # [U, N, N]: the Cholesky factor of each user's block of `inverse`
    moving: Block  # [3, L]: see `beams._take_out`
    vector: Block  # [max(T, L)]
    gains: Block  # [2, U, N, N]: the benefit of a user's streams, and their cost to the others
    small: Block  # [4, N, N]: working space


class CoupledStation(NamedTuple):
    """The memory for a fluid base station with mutual coupling; see `coupled`."""

    efficiency: Block  # [1]
    last: Block  # [1]: the antenna that is last in the order of `points` and `factor`
    points: Block  # [K]
    factor: Block  # [K, K]: the Cholesky factor of the coupling matrix
    vector: Block  # [T]: a candidate's row


class State(NamedTuple):
    """One thread's memory, with the shapes that `member` gives it.

    As allocated, what differs by member has a leading axis.
    """

    exact: bool  # float64, and not float32
    current: Layouts
    move: Move
    signatures: Block  # [U, L, K]; for paths at a fluid base station K = 1, the gain
    directions: Block  # [arrays, W]
    places: Block  # [arrays, G / 16], with 16 candidates across the lanes
    waves: Block  # [arrays, G / 16, W]: the candidates' phasors
    table: Block  # [G + 1, X]: one array's candidates' vectors, and a row of working space
    conflicts: Block  # [G]: how many antennas are too near each candidate
    tried: Block  # [G]: the positions that a move scores
    phased_gains: Block  # [T, L]: conjugate gains times the users' phases, for a fluid station
    receive: Block  # [L, K]: one user's paths at the base station
    rows: Block  # [K, T]
    matrix: Block  # [T, T]
    root: Block  # [T, T]: the Cholesky factor of Γ + diag(ridge)
    inverse: Block  # [T, T]
    coupling: Block  # [T, L]
    strength: Block  # [T]: the mean of Γ's diagonal over all layouts
    ridge: Block  # [T]
    sinr: Block  # [T]
    scratch: Block  # [2, T]
    condition: Block  # [1]: the largest factor by which rounding errors have been magnified
    loss: Block  # [1]: the typical loss of moving to the best other position, in nats
    members: MemberArrays
    ports: Any  # a `Ports` on a port table, else ()
    beams: Any  # a `BeamMemory` if N > 1, else ()
    station: Any  # a `CoupledStation` if the base station is fluid and coupled, else ()


def allocate(
    batch: Batch | Tables, plan: Plan, exact: bool, count: int, rank: float, efficiency: float
) -> tuple[State, Layouts]:
    """Return a state for `count` members, and a second `Layouts` in which to save its own."""
    real_type, complex_type = (np.float64, np.complex128) if exact else (np.float32, np.complex64)
    _, users, paths, kept_rows = batch.receive.shape
    arrays, ports = len(batch.antennas), allocate_ports(shape_of(batch), exact, (count,))
    width, n_max = 0 if ports else batch.width, int(batch.antennas[:users].max())
    rows = int(batch.antennas[-1]) if arrays > users else kept_rows
    candidates, streams = plan.places.shape[1], users * n_max
    side = max(streams, paths) if plan.apertures[:users, 4].any() else streams

    def layouts() -> Layouts:
        return Layouts(
            points=Block(complex_type, arrays, int(batch.antennas.max())),
            power=Block(real_type, count, streams),
            multiplier=Block(real_type, count, streams),
            weights=Block(complex_type, count, streams * n_max * (n_max > 1)),
            value=Block(real_type, 1),
        )

    def beams() -> BeamMemory:
        return BeamMemory(
            antennas=batch.antennas.copy(),  # a shared reference count would cause contention
            roots=Block(complex_type, count, users, n_max, n_max),
            moving=Block(complex_type, count, 3, paths),
            vector=Block(complex_type, max(streams, paths)),
            gains=Block(complex_type, 2, users, n_max, n_max),
            small=Block(complex_type, 4, n_max, n_max),
        )

    def station() -> CoupledStation:
        return CoupledStation(
            efficiency=Block.of(np.array([efficiency], real_type)),
            last=Block(real_type, 1),
            points=Block(complex_type, rows),
            factor=Block(real_type, rows, rows),
            vector=Block(complex_type, streams),
        )

    state = State(
        exact=exact,
        current=layouts(),
        move=Move(
            Block(complex_type, count, side + streams, side),
            Block(real_type, count, 3),
            Block(real_type, count, users, 6),
        ),
        signatures=Block(complex_type, count, users, paths, kept_rows),
        directions=Block(complex_type, count, arrays, width),
        places=Block(complex_type, arrays, candidates // LANES),
        waves=Block(complex_type, count, arrays, candidates // LANES, width),
        table=Block(complex_type, candidates + 1, side),
        conflicts=Block(real_type, candidates),
        tried=Block(complex_type, candidates),
        phased_gains=Block(complex_type, count, streams, paths),
        receive=Block(complex_type, count, paths, rows),
        rows=Block(complex_type, count, rows, streams),
        matrix=Block(complex_type, streams, streams),
        root=Block(complex_type, streams, streams),
        inverse=Block(complex_type, count, streams, streams),
        coupling=Block(complex_type, streams, paths),
        strength=Block(real_type, count, streams),
        ridge=Block(real_type, count, streams),
        sinr=Block(real_type, count, streams),
        scratch=Block(real_type, 2, streams),
        condition=Block(real_type, 1),
        loss=Block(real_type, 1),
        members=allocate_members(count, rank, real_type, Block(real_type, candidates)),
        ports=ports,
        beams=beams() if n_max > 1 else (),
        station=station() if efficiency else (),
    )
    return state, layouts()


@adaptable
def beams_of(beams: Any, s: int) -> Any:
    """Return member s's view of `beams`. For single-antenna users that is the empty tuple."""
    return beams


@inlined
def member(states: State, s: int) -> State:
    """Return member s's view of the state."""
    current = states.current
    return State(
        states.exact,
        Layouts(
            current.points,
            current.power[s],
            current.multiplier[s],
            current.weights[s],
            current.value,
        ),
        Move(states.move.matrix[s], states.move.level[s], states.move.terms[s]),
        states.signatures[s],
        states.directions[s],
        states.places,
        states.waves[s],
        states.table,
        states.conflicts,
        states.tried,
        states.phased_gains[s],
        states.receive[s],
        states.rows[s],
        states.matrix,
        states.root,
        states.inverse[s],
        states.coupling,
        states.strength[s],
        states.ridge[s],
        states.sinr[s],
        states.scratch,
        states.condition,
        states.loss,
        states.members,
        ports_of(states.ports, s),
        beams_of(states.beams, s),
        states.station,
    )


@adaptable
def load(batch: Batch, plan: Plan, sample: int, state: State) -> None:
    """Put one channel in every lane. Its phases are referred to the apertures' centres already."""
    receive, directions, _ = batch
    users, paths, kept_rows = state.signatures.shape
    like = state.condition[0]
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
            given = directions[sample, array, path]
            direction = make_complex(constant(like, given.real), given.imag)
            state.directions[array, path] = direction
            for g in range(-(-aperture_of(plan, array).candidates // LANES)):
                state.waves[array, g, path] = phasor(dot(state.places[array, g], direction), True)


@adaptable
def vector_at(state: State, array: int, point: Any, out: Block) -> None:
    """Put an antenna's vector in `out`: a user's phasor on each path, or the station's row z."""
    users, paths = state.phased_gains.shape
    directions = state.directions[array]
    if array < users:
        for path in range(paths):
            out[path] = phasor(dot(point, directions[path]), state.exact)
        return
    for u in range(users):
        total = zero(point)
        for path in range(paths):
            wave = phasor(dot(point, directions[u * paths + path]), state.exact)
            total += state.phased_gains[u, path] * wave
        out[u] = total


@adaptable
def tabulate(state: State, array: int, candidates: int) -> None:
    """Put `vector_at` each of an array's candidates in `table`."""
    users, paths = state.phased_gains.shape
    like = state.condition[0]
    for g in range(candidates):
        waves, out = state.waves[array, g >> LANE_BITS], state.table[g]
        for i in range(paths if array < users else 0):
            z = waves[i, g & LAST_LANE]
            out[i] = make_complex(constant(like, z.real), z.imag)
        for u in range(0 if array < users else users):
            total = zero(like)
            for path in range(paths):
                z = waves[u * paths + path, g & LAST_LANE]
                total += state.phased_gains[u, path] * make_complex(constant(like, z.real), z.imag)
            out[u] = total


@adaptable
def update_receive(state: State, user: int) -> None:
    """Set `receive` to a user's paths' signatures at the base station's antennas."""
    users, paths, _ = state.signatures.shape
    fluid = state.directions.shape[0] > users
    for path in range(paths):
        for m in range(state.rows.shape[0]):
            if fluid:
                cycles = dot(
                    state.current.points[users, m], state.directions[users, user * paths + path]
                )
                state.receive[path, m] = state.signatures[user, path, 0] * phasor(
                    -cycles, state.exact
                )
            else:
                state.receive[path, m] = state.signatures[user, path, m]


@adaptable
def update_user(state: State, user: int) -> None:
    """Recompute a user's column of `rows` and `phased_gains`, from their point and `receive`."""
    for m in range(state.rows.shape[0]):
        state.rows[m, user] = 0
    for path in range(state.phased_gains.shape[1]):
        wave = phasor(dot(state.current.points[user, 0], state.directions[user, path]), state.exact)
        state.phased_gains[user, path] = conj(state.signatures[user, path, 0] * wave)
        for m in range(state.rows.shape[0]):
            state.rows[m, user] += conj(state.receive[path, m] * wave)


@adaptable
def rebuild(state: State, rule: Rule) -> None:
    """Recompute the channel `rows` from the points."""
    for user in range(state.phased_gains.shape[0]):
        update_receive(state, user)
        update_user(state, user)
