"""Candidates' vectors from a table. A point is then a port's number, with no imaginary part.

A user's vector has an entry for each row that the base station uses. The base station's has one for
each antenna of each user, conjugated as its plane waves are.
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

    entries: Block  # [U·M'·N' / 16], across the lanes
    places: Block  # [arrays, G / 16], across the lanes. In float64, so that no spacing is misjudged
    place: Block  # [1], likewise
    port: Block  # [1]
    sizes: tuple[
        int, int, int, int, int
    ]  # U, M', N', the rows in use, the most of a user's antennas
    moving: tuple[bool, bool]  # whether any user does, and whether the base station does


def allocate_ports(shape: Any, exact: bool, members: tuple[int, ...]) -> Ports | tuple[()]:
    """For a batch's `ports`; nothing for plane waves."""
    if shape is None:
        return ()
    (sizes, moving, places), whole = shape, np.complex128 if exact else np.complex64
    entries = Block(whole, *members, -(-sizes[0] * sizes[1] * sizes[2] // LANES))
    every = Block(np.complex128, places[0], places[1] // LANES)
    return Ports(entries, every, Block(np.complex128, 1), Block(whole, 1), sizes, moving)


def shape_of(batch: Batch | Tables) -> Any:
    """What `allocate_ports` needs to know, in a form that can be hashed."""
    if isinstance(batch, Batch):
        return None
    users, rows = batch.receive.shape[1:3]
    sizes = (*batch.values.shape[1:], rows, int(batch.antennas[:users].max()))
    return sizes, (batch.users_move, len(batch.antennas) > users), batch.places.shape


@adaptable
def ports_of(ports: Any, s: int) -> Any:
    """A member's."""
    return ports


@instead_of(ports_of, Ports)
def _ports_of(t: Ports, s: int) -> Ports:
    return Ports(t.entries[s], t.places, t.place, t.port, t.sizes, t.moving)


@routine
def load_ports(ports: Ports, batch: Tables, sample: int) -> None:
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
    users, _, _, used, most = ports.sizes
    return used if array < users else users * most


@inlined
def _line(ports: Ports, points: Block, array: int, i: int, lane: int) -> tuple[int, int, float]:
    """Entry i of port g's vector is at first + g·stride, with this sign on its imaginary part."""
    users, rows, columns, _, most = ports.sizes
    if array < users:
        row = int(points[users, i, lane].real) if ports.moving[1] else i
        return (array * rows + row) * columns, 1, 1.0
    u = i // most
    return u * rows * columns + int(points[u, i - u * most, lane].real), columns, -1.0


@inlined
def _entry(ports: Ports, at: int, sign: float) -> complex:
    z = ports.entries[at >> LANE_BITS, at & LAST_LANE]
    return complex(z.real, sign * z.imag)


@routine
def look_up(ports: Ports, points: Block, array: int, port: Any, out: Block) -> None:
    """The vector of each lane's `port`, against that lane's `points` at the other end."""
    ports.port[0] = port
    for i in range(_width(ports, array)):
        for lane in range(LANES):
            first, stride, sign = _line(ports, points, array, i, lane)
            out[i, lane] = _entry(ports, first + stride * int(ports.port[0, lane].real), sign)


@routine
def look_up_all(ports: Ports, points: Block, array: int, count: int, out: Block) -> None:
    """`look_up` the first `count` ports. If the other end stands still, all lanes are alike."""
    alike = not (ports.moving[1] if array < ports.sizes[0] else ports.moving[0])
    for i in range(_width(ports, array)):
        for lane in range(1 if alike else LANES):
            first, stride, sign = _line(ports, points, array, i, lane)
            for g in range(count):
                z = _entry(ports, first + stride * g, sign)
                if alike:
                    out[g, i] = make_complex(constant(ports.port[0], z.real), z.imag)
                else:
                    out[g, i, lane] = z


@inlined
def place_at(ports: Ports, array: int, port: int) -> complex:
    return ports.places[array, port >> LANE_BITS, port & LAST_LANE]


@routine
def mark_near(
    ports: Ports, crowd: Block, array: int, aperture: Aperture, port: Any, sign: float
) -> None:
    """Count an antenna at `port` in or out of the `crowd` at each port that it bars."""
    ports.port[0] = port
    for lane in range(LANES):
        ports.place[0, lane] = place_at(ports, array, int(ports.port[0, lane].real))
    own, step = ports.place[0], constant(port, sign)
    limit = constant(own, aperture.gap**2)
    for g in range(aperture.candidates):
        other = place_at(ports, array, g)
        near = squared(own - make_complex(constant(own, other.real), other.imag)) < limit
        crowd[g] += where(near, step, 0)
