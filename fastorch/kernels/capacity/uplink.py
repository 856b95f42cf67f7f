"""The state of an uplink in lanes, and the steps that water-filling and the search share.

Vectors are rows. User u's antenna n has the steering vector e_n, with one entry for each path.
Stream i has antenna weights v_i, the beam a_i = Σ_n v_in e_n and the received vector x_i = Σ_l a_il
r_l, where r_l is path l's signature at the base station. Power is folded into the gains, so every
power budget is 1.
"""

from typing import Any, NamedTuple

import numpy as np

from fastorch.kernels.algebra import (
    TINY,
    add_outer,
    cholesky,
    combine,
    copy_rows,
    diagonalise,
    hermitian_overlaps,
    overlaps,
    set_diagonal,
    squared,
    steer,
)
from fastorch.kernels.blocks import Block
from fastorch.kernels.lanes import (
    any_lane,
    conj,
    constant,
    imag,
    maximum,
    minimum,
    real,
    sqrt,
    where,
)
from fastorch.kernels.plan import Batch, Tables
from fastorch.kernels.ports import allocate_ports, shape_of
from fastorch.kernels.runtime import adaptable, routine

# Each pair holds the value for float32, which only the search uses, and the value for float64.
_JITTER = (2e-6, 2e-15)
"""Diagonal loading that keeps a singular E^H E positive: about ten roundings for each antenna."""
_OFF_DIAGONAL = (1e-2, 1e-8)
"""The relative off-diagonal that Jacobi's method may leave. The capacity's error is its square."""
_MIN_MODE = (1e-7, 1e-14)
"""The fraction of the trace below which a mode is rounding error, and gets no power."""


class Coupled(NamedTuple):
    """The memory for mutual coupling. In an `Uplink`, it selects the routines in `coupled`."""

    efficiency: Block  # [arrays]; 0 for an array without coupling
    factor: Block  # [arrays, N, N]: C's Cholesky factor
    solved: Block  # [N, W]: C^-1 E


class Uplink(NamedTuple):
    """One thread's uplink. Its arrays are the users, then the base station if it is fluid."""

    exact: bool  # float64, and not float32
    few_streams: bool  # there are at most K streams, or only one user
    counts: Block  # [arrays]: antennas + j paths. A NumPy array would have its references counted
    gain: Block  # [U, L]; used only with a fluid base station
    receive: Block  # [U, L, K]
    directions: Block  # [arrays, W]
    points: Block  # [arrays, N]
    steering: Block  # [arrays, N, W]
    weights: Block  # [U, R, N], with R = min(N, L) streams
    streams: Block  # [U, R, K]
    stale: Block  # [U]: 1 if the user's streams must be recomputed before they are read
    spans: Block  # [U]: the user's signatures are 0 after this many of their K entries
    received: Block  # I + Σ x x^H, or with few streams I + their Gram matrix; lower triangle
    noise: Block  # the Cholesky factor of `received`
    white: Block  # [L, the size of `received`]: one user's whitened paths
    form: Block  # [W, W]: a beam e of the current array has the gain e form e^H
    columns: Block  # [K, streams]: the conjugate streams, if they are few
    gram: Block
    vectors: Block
    basis: Block
    images: Block  # basis @ form
    beams: Block
    responses: Block  # [R, L]: each unit-power mode's beam @ form
    gains: Block  # [R]
    powers: Block  # [R]
    value: Block  # [1]
    coupling: Any  # a `Coupled` if any array is coupled, else ()
    ports: Any  # a `Ports` on a port table, else ()


class Sizes(NamedTuple):
    """The hashable sizes from which an `Uplink` is allocated: U, L, K, arrays, W, N and R."""

    users: int
    paths: int
    rows: int
    arrays: int
    width: int
    n_max: int
    rank: int
    efficiencies: tuple[float, ...]
    ports: Any


def sizes_of(batch: Batch | Tables, efficiencies: tuple[float, ...] = ()) -> Sizes:
    """Return a batch's sizes. `efficiencies` has one entry for each array if any is coupled."""
    _, users, paths, rows = batch.receive.shape
    arrays, width = len(batch.antennas), batch.width
    counts = batch.antennas.tolist()
    rows, rank = counts[-1] if arrays > users else rows, min(max(counts[:users]), paths)
    return Sizes(
        users, paths, rows, arrays, width, max(counts), rank, efficiencies, shape_of(batch)
    )


def allocate(sizes: Sizes, exact: bool, members: tuple[int, ...] = ()) -> Uplink:
    """Return a zeroed uplink. `members` is the leading shape of an ensemble's arrays."""
    real_type, complex_type = (np.float64, np.complex128) if exact else (np.float32, np.complex64)
    users, paths, rows, arrays, width, n_max, rank, efficiencies, ports = sizes
    side, few = max(width, rank), users == 1 or users * rank <= rows
    size = users * rank if few else rows
    coupling: Coupled | tuple[()] = ()
    if efficiencies:
        efficiency = Block.of(np.array(efficiencies, real_type))
        coupling = Coupled(
            efficiency, Block(real_type, arrays, n_max, n_max), Block(complex_type, n_max, width)
        )
    return Uplink(
        exact=exact,
        few_streams=few,
        counts=Block(complex_type, *members, arrays),
        gain=Block(complex_type, *members, users, paths),
        receive=Block(complex_type, *members, users, paths, rows),
        directions=Block(complex_type, *members, arrays, width),
        points=Block(complex_type, arrays, n_max),
        steering=Block(complex_type, *members, arrays, n_max, width),
        weights=Block(complex_type, *members, users, rank, max(n_max, rank)),
        streams=Block(complex_type, *members, users, rank, rows),
        stale=Block(real_type, *members, users),
        spans=Block(real_type, *members, users),
        received=Block(complex_type, *members, size, size),
        noise=Block(complex_type, size, size),
        white=Block(complex_type, paths, size),
        form=Block(complex_type, *members, width, width),
        columns=Block(complex_type, rows, size * few),
        gram=Block(complex_type, side, side),
        vectors=Block(complex_type, side, side),
        basis=Block(complex_type, width, width),
        images=Block(complex_type, width, width),
        beams=Block(complex_type, rank, paths),
        responses=Block(complex_type, rank, paths),
        gains=Block(real_type, rank),
        powers=Block(real_type, rank),
        value=Block(real_type, 1),
        coupling=coupling,
        ports=allocate_ports(ports, exact, members),
    )


@routine
def antennas_of(link: Uplink, array: int) -> int:
    """Return the number of an array's antennas."""
    return int(link.counts[array, 0].real)


@routine
def paths_of(link: Uplink, array: int) -> int:
    """Return the number of an array's paths, which is the length of its steering vectors."""
    return int(link.counts[array, 0].imag)


@routine
def rank_of(link: Uplink, array: int) -> int:
    """Return the number of an array's modes: the smaller of its antennas and its paths."""
    return min(antennas_of(link, array), paths_of(link, array))


@routine
def span_of(link: Uplink, user: int) -> int:
    """Return how many leading entries of a user's signatures may be nonzero."""
    return int(link.spans[user, 0])


@adaptable
def update_steering(link: Uplink, array: int) -> None:
    """Recompute an array's `steering` from its `points`."""
    count, paths = antennas_of(link, array), paths_of(link, array)
    steer(
        link.steering[array], link.directions[array], link.points[array], count, paths, link.exact
    )


@routine
def update_beams(link: Uplink, user: int) -> None:
    """Set `beams` to those of a user's streams."""
    rank, count, paths = rank_of(link, user), antennas_of(link, user), paths_of(link, user)
    combine(link.beams, link.weights[user], link.steering[user], rank, count, paths)


@routine
def update_streams(link: Uplink, user: int) -> None:
    """Recompute a user's `streams` if they are `stale`.

    The update is lazy because, with few streams, half would change again before being read.
    """
    if not link.stale[user, 0]:
        return
    link.stale[user], rank, span = 0, rank_of(link, user), span_of(link, user)
    update_beams(link, user)
    combine(link.streams[user], link.beams, link.receive[user], rank, paths_of(link, user), span)
    for i in range(rank):
        for k in range(span, link.receive.shape[2]):
            link.streams[user, i, k] = 0


@adaptable
def update_receive(link: Uplink) -> None:
    """Recompute the paths' signatures `receive` if the base station is fluid."""
    users, paths, rows = link.receive.shape
    for u in range(users if link.points.shape[0] > users else 0):
        for path in range(paths):
            for m in range(rows):
                phase = conj(link.steering[users, m, u * paths + path])
                link.receive[u, path, m] = link.gain[u, path] * phase


@routine
def rebuild(link: Uplink) -> None:
    """Recompute everything that follows from `points` and `weights`."""
    for array in range(link.points.shape[0]):
        update_steering(link, array)
    update_receive(link)
    for u in range(link.receive.shape[0]):
        link.stale[u], link.spans[u] = 1, _span(link.receive[u], paths_of(link, u))


@routine
def _span(signatures: Block, paths: int) -> int:
    """Return how many leading entries of `signatures` are nonzero in any lane.

    A fixed base station's signatures are rows of a triangular factor, so the first users' are
    short.
    """
    for span in range(signatures.shape[1], 0, -1):
        size = constant(signatures[0, 0], 0)
        for path in range(paths):
            size += abs(real(signatures[path, span - 1])) + abs(imag(signatures[path, span - 1]))
        if any_lane(size > 0):
            return span
    return 0


@routine
def project_form(link: Uplink, array: int) -> None:
    """Set `gram` = B form B^H, where B^H B = E^H E and B has no more rows than paths."""
    count, paths, rank = antennas_of(link, array), paths_of(link, array), rank_of(link, array)
    if count <= paths:
        copy_rows(link.basis, link.steering[array], count, paths)
    else:
        jitter = count * _JITTER[int(link.exact)]
        set_diagonal(link.gram, paths, jitter)
        add_outer(link.gram, link.steering[array], count, paths, 1.0)
        cholesky(link.vectors, link.gram, paths, jitter)
        set_diagonal(link.basis, paths, 0.0)
        for i in range(paths):
            link.basis[i, i] = real(link.vectors[i, i])
            for j in range(i):
                link.basis[j, i] = link.vectors[i, j]
    combine(link.images, link.basis, link.form, rank, paths, paths)
    hermitian_overlaps(link.gram, link.images, link.basis, rank, paths)


@routine
def water_fill(link: Uplink, user: int) -> None:
    """Water-fill a user's `weights` given `form`, and set `gains`, `powers` and `responses`."""
    count, paths, rank = antennas_of(link, user), paths_of(link, user), rank_of(link, user)
    gains, powers, weights = link.gains, link.powers, link.weights[user]
    project_form(link, user)
    # Scaled to unit trace, the squares inside Jacobi's method stay in range however weak the user.
    trace: Any = constant(gains[0], 1e-280 if link.exact else TINY)
    for i in range(rank):
        trace += abs(real(link.gram[i, i]))
    scale = 1 / trace
    for i in range(rank):
        for j in range(rank):
            link.gram[i, j] *= scale
    diagonalise(link.gram, link.vectors, rank, _OFF_DIAGONAL[int(link.exact)])
    best = constant(trace, TINY)
    for i in range(rank):
        best = maximum(best, real(link.gram[i, i]))
    least = _MIN_MODE[int(link.exact)]
    for i in range(rank):
        eigenvalue = real(link.gram[i, i])
        gains[i] = maximum(eigenvalue, least) * trace
        # Floors are measured from the lowest, or a weak user's power would be lost to rounding.
        powers[i] = where(eigenvalue > least, minimum((1 / eigenvalue - 1 / best) * scale, 1), 1)
    level = constant(trace, 1)
    for i in range(rank):  # the water level is the minimum over all sets of the lowest floors
        total, modes = constant(trace, 1), constant(trace, 0)
        for j in range(rank):
            included = where(powers[j] > powers[i], constant(trace, 0), 1)
            total, modes = total + included * powers[j], modes + included
        level = minimum(level, total / modes)
    combine(link.responses, link.vectors, link.images, rank, rank, paths)
    if count <= paths:
        copy_rows(weights, link.vectors, rank, count)
    else:
        overlaps(weights, link.responses, link.steering[user], rank, count, paths)
    for i in range(rank):
        powers[i] = maximum(level - powers[i], 0)
        unit = scale if count > paths else constant(trace, 1)
        length = constant(trace, TINY)
        for n in range(count):
            weights[i, n] *= unit
            length += squared(weights[i, n])
        amplitude = sqrt(powers[i] / length)
        for n in range(count):
            weights[i, n] *= amplitude
