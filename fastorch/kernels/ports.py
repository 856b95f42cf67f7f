"""Look up candidates' channel vectors in a port table. A point is then a port's number.

A user's vector has an entry for each row that the base station uses. The base station's vector has
one for each antenna of each user, and is conjugated like its plane waves.
"""

from typing import Any, NamedTuple

import numpy as np

from fastorch.kernels.algebra import squared
from fastorch.kernels.aperture import Aperture
from fastorch.kernels.blocks import Block
from fastorch.kernels.lanes import LANE_BITS, LANES, LAST_LANE, constant, make_complex, where
from fastorch.kernels.plan import Batch, Tables
from fastorch.kernels.runtime import adaptable, inlined, instead_of, routine


class Ports(NamedTuple):
    """One thread's copy of a table. As allocated, `entries` has a leading axis for any members."""

    entries: Block  # [U·M'·N' / 16], stored across the lanes
    places: Block  # [arrays, G / 16], across the lanes; float64, so that spacings are exact
    place: Block  # [1]: working space, in float64 too
    port: Block  # [1]: working space
    # U, M', N', the rows in use, and the largest number of antennas of a user
    sizes: tuple[int, int, int, int, int]
    moving: tuple[bool, bool]  # whether any user moves, and whether the base station does


def allocate_ports(shape: Any, exact: bool, members: tuple[int, ...]) -> Ports | tuple[()]:
    """Return the memory for a table whose `shape_of` is `shape`, or () for plane waves."""
    if shape is None:
        return ()
    (sizes, moving, places), complex_type = shape, np.complex128 if exact else np.complex64
    entries = Block(complex_type, *members, -(-sizes[0] * sizes[1] * sizes[2] // LANES))
    all_places = Block(np.complex128, places[0], places[1] // LANES)
    return Ports(
        entries, all_places, Block(np.complex128, 1), Block(complex_type, 1), sizes, moving
    )


def shape_of(batch: Batch | Tables) -> Any:
    """Return the sizes that `allocate_ports` needs in hashable form, or None for plane waves."""
    if isinstance(batch, Batch):
        return None
    users, rows = batch.receive.shape[1:3]
    sizes = (*batch.values.shape[1:], rows, int(batch.antennas[:users].max()))
    return sizes, (batch.users_move, len(batch.antennas) > users), batch.places.shape


@adaptable
def ports_of(ports: Any, s: int) -> Any:
    """Return member s's view of `ports`. For plane waves that is the empty tuple itself."""
    return ports


@instead_of(ports_of, Ports)
def _ports_of(t: Ports, s: int) -> Ports:
    return Ports(t.entries[s], t.places, t.place, t.port, t.sizes, t.moving)


@routine
def load_ports(ports: Ports, batch: Tables, sample: int) -> None:
    """Copy one sample's table, times its `factor`, and the ports' positions into `ports`."""
    users, rows, columns = ports.sizes[:3]
    i = 0
    for u in range(users):
        factor = batch.factor[sample, u]
        for m in range(rows):
            for n in range(columns):
                ports.entries[i >> LANE_BITS, i & LAST_LANE] = (
                    batch.values[sample, u, m, n] * factor
                )
                i += 1
    for array in range(batch.places.shape[0]):
        for g in range(batch.places.shape[1]):
            ports.places[array, g >> LANE_BITS, g & LAST_LANE] = batch.places[array, g]


@inlined
def _width(ports: Ports, array: int) -> int:
    users, _, _, used, n_max = ports.sizes
    return used if array < users else users * n_max


@inlined
def _vector_layout(
    ports: Ports, points: Block, array: int, i: int, lane: int
) -> tuple[int, int, float]:
    """Return (first, stride, sign), which locate entry i of an array's vectors in `entries`.

    Port g's entry is at first + g·stride, and `sign` multiplies its imaginary part.
    """
    users, rows, columns, _, n_max = ports.sizes
    if array < users:
        row = int(points[users, i, lane].real) if ports.moving[1] else i
        return (array * rows + row) * columns, 1, 1.0
    u = i // n_max
    return u * rows * columns + int(points[u, i - u * n_max, lane].real), columns, -1.0


@inlined
def _entry(ports: Ports, index: int, sign: float) -> complex:
    z = ports.entries[index >> LANE_BITS, index & LAST_LANE]
    return complex(z.real, sign * z.imag)


@routine
def look_up(ports: Ports, points: Block, array: int, port: Any, out: Block) -> None:
    """Put the vector of each lane's `port` in `out`, given its `points` at the other end."""
    ports.port[0] = port
    for i in range(_width(ports, array)):
        for lane in range(LANES):
            first, stride, sign = _vector_layout(ports, points, array, i, lane)
            out[i, lane] = _entry(ports, first + stride * int(ports.port[0, lane].real), sign)


@routine
def look_up_all(ports: Ports, points: Block, array: int, count: int, out: Block) -> None:
    """Put the vectors of the first `count` ports in the rows of `out`, as `look_up` does for one.

    If the other end is fixed, all lanes have the same vectors.
    """
    alike = not (ports.moving[1] if array < ports.sizes[0] else ports.moving[0])
    for i in range(_width(ports, array)):
        for lane in range(1 if alike else LANES):
            first, stride, sign = _vector_layout(ports, points, array, i, lane)
            for g in range(count):
                z = _entry(ports, first + stride * g, sign)
                if alike:
                    out[g, i] = make_complex(constant(ports.port[0], z.real), z.imag)
                else:
                    out[g, i, lane] = z


@inlined
def place_at(ports: Ports, array: int, port: int) -> complex:
    """Return the position x + jy of an array's port."""
    return ports.places[array, port >> LANE_BITS, port & LAST_LANE]


@routine
def count_port_conflicts(
    ports: Ports, conflicts: Block, array: int, aperture: Aperture, port: Any, sign: float
) -> None:
    """Add `sign` (±1) to `conflicts` at every port that is too near an antenna at `port`."""
    ports.port[0] = port
    for lane in range(LANES):
        ports.place[0, lane] = place_at(ports, array, int(ports.port[0, lane].real))
    position, step = ports.place[0], constant(port, sign)
    limit = constant(position, aperture.gap**2)
    for g in range(aperture.candidates):
        other = place_at(ports, array, g)
        near = squared(position - make_complex(constant(position, other.real), other.imag)) < limit
        conflicts[g] += where(near, step, 0)
