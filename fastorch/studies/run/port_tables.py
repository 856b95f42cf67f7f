"""Channels by port in a study. A block of them can be large, so they are held a part at a time."""

import functools
import json
from typing import Any

import torch

from fastorch import limits
from fastorch.channels.draws import derive_seed
from fastorch.channels.ports import PortChannels, port_count
from fastorch.channels.scattering import rich_scattering
from fastorch.config.setting import Setting
from fastorch.config.tables import as_record
from fastorch.errors import check_integer
from fastorch.geometry.arrays import Array, FluidArray, Station
from fastorch.studies.plan.methods import BLOCK, dividing_block

_PART_BYTES = 32 * 2**20
"""The most bytes in a part. Each part has its own seed, so another size gives other draws."""


def part_size(entries: int) -> int:
    """Return how many tables, of so many entries each, make a part."""
    return dividing_block(_PART_BYTES // (16 * entries))


def _arrays(setting: Setting) -> tuple[Array, Any]:
    """Return the users' array and the base station, which with a `correlation` is one array."""
    return setting.arrays()


def entries_of(setting: Setting) -> int:
    """Return the entries in one draw's table: users × a user's ports × the base station's."""
    users, station = _arrays(setting)
    count = check_integer("users", setting.users, 1, limits.USERS)
    return count * port_count(users, "a user") * port_count(station, "the base station")


def check_same_ports(drawn: Setting, changed: Setting) -> None:
    """Refuse a method's `changed` setting if its ports differ from those that were drawn."""

    def ports(array: Station) -> Any:
        if isinstance(array, FluidArray):
            return array.size, array.ports, array.places
        return array.antennas

    ends = "the users", "the base station"
    for end, first, second in zip(ends, drawn.arrays(), changed.arrays(), strict=True):
        if ports(first) != ports(second):
            raise ValueError(
                f"its setting changes the ports of {end}, but all methods see the same draws of "
                "those; put the change in [sweep], or use the method fixed to hold antennas still"
            )


def draw_tables(setting: Setting, seed: int, draws: slice) -> PortChannels:
    """Draw a range of a study's tables. They do not depend on the chunks they are solved in."""
    entries = entries_of(setting)
    size = part_size(entries)
    if draws.stop - draws.start == BLOCK:
        limits.check_bytes("a pooled block", 16 * entries * BLOCK, "use fewer ports")
    model = setting.users, *_arrays(setting), json.dumps(as_record(setting.correlation))
    parts = [
        _part(size, *model, derive_seed(seed, first, 2))[
            max(draws.start - first, 0) : draws.stop - first
        ]
        for first in range(draws.start - draws.start % size, draws.stop, size)
    ]
    if len(parts) == 1:
        return parts[0]
    values = torch.cat([part.values for part in parts])
    return PortChannels(values, places=parts[0].places, bs_places=parts[0].bs_places)


@functools.lru_cache(1)
def _part(
    size: int, users: int, array: Array, station: Array, correlation: str, seed: int
) -> PortChannels:
    """Draw a part, cached for the next chunk and method. `correlation` is JSON, to be hashable."""
    return rich_scattering(size, users, array, station, json.loads(correlation), seed)
