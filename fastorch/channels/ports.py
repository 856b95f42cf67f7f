"""Channels given port by port."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from fastorch import limits
from fastorch.channels.base import Channel, Index
from fastorch.errors import NotApplicableError, check_integer, warn
from fastorch.geometry import regions
from fastorch.geometry.arrays import Array, FluidArray, Region, on_line, port_points, spread_points
from fastorch.geometry.ends import Ends
from fastorch.geometry.places import Places
from fastorch.tensors import as_array, as_tensor, complex_dtype, widen
from fastorch.transforms import beneath

_PLACE_TOLERANCE = 0.01
"""How far a port may lie from the table's place, in wavelengths. It exceeds printed rounding."""


class PortChannels(Channel):
    """A table of gains: `values[b, u, m, n]` is G from port n of user u to the base station's m.

    It goes wherever `Paths` do, and is indexed by sample. A `FixedArray` uses all of its end's
    ports. A `FluidArray` chooses among them, and numbers them by its own `places` or `ports`.

    Args:
        values: complex amplitudes, `[B, U, M', N']` or `[U, M', N']`.
        places: where the users' ports lie, if that is known; `[N']` or `[N', 2]` in wavelengths.
            They are kept for making the arrays.
        bs_places: the same for the base station's, `[M']` or `[M', 2]`.

    Raises:
        ValueError: if a value is not finite, or the places do not match the ports.

    Examples:
        >>> table = ft.PortChannels([[[1, 3j, -2]]], places=[0, 0.4, 1])
        >>> user = ft.FluidArray(1, places=table.places)
        >>> solution = ft.solve(ft.Problem(table, user, ft.FixedArray(1), snr_db=0))
        >>> solution.ports.tolist(), round(2 ** solution.capacity.item(), 6)  # 1 + |3j|²
        ([[1]], 10.0)
    """

    local = _is_table = _ports_only = True
    _managed = (*Channel._managed, "_rows")
    _rows: Tensor | None = None
    """The rows of `data` that this channel consists of, or None for all. A search asks for each
    sample many times, and copying whole tables would cost more than reading the entries."""

    def __init__(self, values: Any, *, places: Any = None, bs_places: Any = None) -> None:
        values = as_tensor("values", values, complex_ok=True)
        if values.ndim not in (3, 4):
            raise ValueError(
                "values must have shape [B, U, M', N'] or [U, M', N'], for M' ports at the base "
                f"station and N' at each user, not {list(values.shape)}"
            )
        check_integer("the number of users in values", values.shape[-3], 1, limits.USERS)
        self._take(values, places, bs_places)

    def _take(self, values: Tensor, places: Any, bs_places: Any) -> None:
        super().__init__(values=values)
        self._batched = values.ndim == 4
        self.places = _read_places("places", places, values.shape[-1])
        self.bs_places = _read_places("bs_places", bs_places, values.shape[-2])

    @property
    def values(self) -> Tensor:
        """The table, `[..., U, M', N']`."""
        values = self.data["values"].to(complex_dtype(self._dtype))
        return values if self._rows is None else values[self._rows]

    @property
    def shape(self) -> torch.Size:
        stored = self.data["values"].shape
        return stored if self._rows is None else torch.Size([len(self._rows), *stored[1:]])

    @property
    def blocked(self) -> Tensor:
        """`[..., U]`: the users whose every entry is zero."""
        return (self.values == 0).flatten(-2).all(-1)

    def __getitem__(self, index: Index) -> PortChannels:
        if isinstance(index, Tensor) and index.ndim == 1 and self._batched and self._is_table:
            part = super()._map(lambda t: t)
            part._rows = self._samples[index]
            return part
        return super().__getitem__(index)

    def _map(
        self, change: Callable[[Tensor], Tensor], dtype: torch.dtype | None = None
    ) -> PortChannels:
        other = super()._map(lambda t: change(t if self._rows is None else t[self._rows]), dtype)
        other._rows = None
        return other

    def _interleave(self, parts: Sequence[PortChannels]) -> PortChannels:
        parts = [part[:] for part in parts]
        for name in ("places", "bs_places"):
            known = [places for part in parts if (places := getattr(part, name)) is not None]
            if not all(torch.equal(places, known[0]) for places in known):
                raise ValueError(f"the members' {name} differ, but one layout must serve them all")
            for part in parts:
                setattr(part, name, known[0] if known else None)
        return Channel._interleave(parts[0], parts)

    def check(self, ends: Ends) -> None:
        for array in dict.fromkeys(ends.users):
            _check_count(array, self.shape[-1], "a user")
            _warn_if_misplaced(array, self.places, "places")
        _check_count(ends.base_station, self.shape[-2], "the base station")
        _warn_if_misplaced(ends.base_station, self.bs_places, "bs_places")

    def matrix(self, ends: Ends, points: Tensor, bs_points: Tensor) -> Tensor:
        columns = points.new_zeros(points.shape[:-1], dtype=torch.int64)
        for array in dict.fromkeys(ends.users):
            sharing = [u for u, other in enumerate(ends.users) if other == array]
            at = points[..., sharing, : array.antennas, :]
            columns[..., sharing, : array.antennas] = ports_at(array, at, "positions")
        rows = ports_at(ends.base_station, bs_points, "bs_positions")
        users = torch.arange(len(ends.users), device=self.device)
        index = users[:, None, None], rows[..., None, :, None], columns[..., None, :]
        if self._batched:
            return self.data["values"][self._samples[:, None, None, None], *index].to(
                torch.complex128
            )
        return self.data["values"][index].to(torch.complex128)

    def _table(self, ends: Ends, places: Tensor, bs_places: Tensor) -> Tensor:
        return self.values

    def _columns(self, ends: Ends, user: int, places: Tensor, bs_points: Tensor) -> Tensor:
        rows = ports_at(ends.base_station, bs_points, "bs_positions")[..., None]
        columns = ports_at(ends.users[user], places, "positions")[..., None, :]
        index = self._samples[:, None, None], user, rows, columns
        return self.data["values"][index].to(torch.complex128)

    @property
    def _samples(self) -> Tensor:
        """`[B]`: the row of `data` that each sample stands for."""
        return torch.arange(len(self), device=self.device) if self._rows is None else self._rows

    def _energy(self, ends: Ends) -> NDArray[np.float64]:
        parts = torch.view_as_real(self.values.detach().resolve_conj())
        lengths = widen(torch.linalg.vector_norm(parts, dim=(-3, -2, -1)))
        return as_array(lengths.square() / math.prod(self.shape[-2:]))

    def __repr__(self) -> str:
        batch, (users, rows, columns) = f"batch={len(self)}, " * self._batched, self.shape[-3:]
        return f"PortChannels({batch}users={users}, bs_ports={rows}, ports={columns})"


def _read_places(name: str, places: Any, count: int) -> Tensor | None:
    check_integer(f"the number of {name.replace('places', 'ports')}", count, 1, limits.PORTS)
    if places is None:
        return None
    if len(read := Places.read(name, places)) != count:
        raise ValueError(f"{name} lists {len(read)} places, but values has {count} ports there")
    return torch.tensor(read.points if read.planar else read.points[:, 0])


def port_count(array: Array, end: str) -> int:
    """How many of a table's ports the array stands for."""
    if isinstance(array, list | tuple):
        raise NotApplicableError(
            f"a table numbers the ports of one array at {end}, and this is a list; give one "
            "FluidArray all the places, or write the table as a ChannelModel"
        )
    if not isinstance(array, FluidArray):
        return array.antennas
    if not (ports := Region.of(array).ports):
        raise ValueError(
            f"a channel that is given port by port is known only at its ports, but {end} may move "
            "anywhere; give its FluidArray places= or ports="
        )
    return math.prod(ports)


def _check_count(array: Array, count: int, end: str) -> None:
    if (actual := port_count(array, end)) == count:
        return
    fluid = isinstance(array, FluidArray)
    has = f"{actual} ports" if fluid else f"{actual} fixed antennas"
    remedy = "" if fluid else f"; use FixedArray({count}), or a FluidArray to choose among them"
    raise ValueError(
        f"the table [..., U, M', N'] has {count} ports at {end}, whose array has {has}{remedy}"
    )


def _warn_if_misplaced(array: Array, known: Tensor | None, name: str) -> None:
    """Warn if the array's ports are not at the table's places, when spacing or coupling matters."""
    if known is None or not isinstance(array, FluidArray) or array.antennas == 1:
        return
    if array.min_spacing or array.coupling:
        offsets = port_points(Region.of(array)) - (known if known.ndim == 2 else on_line(known))
        if (offsets - offsets[0]).abs().max() > _PLACE_TOLERANCE:
            warn(
                f"the array's ports do not lie at the table's {name}, and its spacing is kept "
                f"between its own; give it places=channels.{name}"
            )


def ports_at(array: Array, points: Tensor, name: str) -> Tensor:
    """The port numbers `[..., n]` of an array's points `[..., n, 2]`. A point off them raises."""
    return beneath(lambda plain: _ports_at(array, plain, name), points)


def _ports_at(array: Array, points: Tensor, name: str) -> Tensor:
    if isinstance(array, FluidArray):
        numbers = regions.port_numbers(Region.of(array), points)
    else:
        antennas = torch.arange(array.antennas, device=points.device)
        near = (points - spread_points(array).to(points)).abs().amax(
            -1
        ) <= 1e-5 + 1e-6 * points.norm(dim=-1)
        numbers = torch.where(near, antennas, -1)
    if (numbers < 0).any():
        x, y = points[numbers < 0][0].tolist()
        place = f"({x:g}, {y:g})" if array.planar else f"{x:g}"
        raise ValueError(
            f"{name} has an antenna at {place}, where its array has no port; a channel that is "
            "given port by port is known nowhere else"
        )
    return numbers
