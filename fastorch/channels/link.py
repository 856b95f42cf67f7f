"""A channel with its arrays: all that the channel matrix depends on, except the positions."""

import math
from collections.abc import Callable, Sequence
from typing import Any, Self, TypeVar

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from fastorch import limits
from fastorch.channels.base import Channel, Index, energy_at, users_shape
from fastorch.channels.ensemble import Ensemble
from fastorch.geometry.arrays import (
    Array,
    Assembly,
    FluidArray,
    Station,
    coupling_of,
    parts_of,
    spread_points,
)
from fastorch.geometry.coupling import decoupling
from fastorch.geometry.ends import Ends

Kind = TypeVar("Kind", bound="Link")


class Link(Ends):
    """A channel and its arrays. `users` is one array for all users, or a list with one each."""

    _stretch: Tensor | None = None
    """`[B]`: the ratio of each sample's electrical lengths to those at the carrier."""
    _given: dict[str, Tensor] = {}
    """The problem's data and the values of its variables, which the user's functions may name."""
    _by_member: tuple[str, ...] = ()
    """The names in `_given` that have a value for each member of an ensemble, `[B, S, ...]`."""

    def __init__(self, paths: Channel, users: Array | Sequence[Array], base_station: Any) -> None:
        if not isinstance(paths, Channel):
            raise ValueError(
                f"paths must be a Paths or an Ensemble, or PortChannels or a ChannelModel, not "
                f"{type(paths).__name__}; use Paths(gain, aoa, aod), PortChannels(values), "
                "load_paths or random_paths"
            )
        if len(users_shape(paths)) <= paths.batched:
            raise ValueError(
                f"the first tensor of a {type(paths).__name__} must be [B, U, ...], since it gives "
                f"the numbers of samples and users, but it has shape {list(paths.shape)}"
            )
        count = users_shape(paths)[-1]
        arrays = tuple(users) if isinstance(users, Sequence) else (users,) * count
        if len(arrays) != count:
            raise ValueError(f"users lists {len(arrays)} arrays, but paths has {count} users")
        super().__init__(arrays, base_station)
        self.paths: Any = paths
        self._one_array = not isinstance(users, Sequence)
        for array in {*arrays, *parts_of(self.base_station)}:
            if isinstance(array, FluidArray):
                size = array.places.corners[1] if array.places else array.size
                limits.warn_if_metres("the places' size" if array.places else "size", size)
            elif array.antennas > 1 and not array.coupling:
                limits.warn_if_metres("spacing", array.spacing)

    @property
    def _device(self) -> torch.device:
        return self.paths.device

    def __len__(self) -> int:
        """The number of samples; 1 if unbatched."""
        return len(self.paths)

    def __getitem__(self, index: Index) -> Self:
        """Return the link of some of the samples, with their data."""
        stretch = None if self._stretch is None else self._stretch[index]
        part = self._with(paths=self.paths[index], _stretch=stretch)
        if self._given:
            batched = self._given if self.paths.batched else self._each_given(lambda t: t[None])
            part._given = {name: t[index] for name, t in batched.items()}
        return part

    def _each_given(self, change: Callable[[Tensor], Tensor]) -> dict[str, Tensor]:
        return {name: change(t) for name, t in self._given.items()}

    def _with(self, **changes: Any) -> Self:
        other = object.__new__(type(self))
        vars(other).update(vars(self), **changes)
        return other


def member_rows(link: Kind) -> Kind:
    """An ensemble's link as one batch of its members, with member s of sample b in row b·S + s.

    Each member gets its sample's data. A link without an ensemble is returned as it is.
    """
    if not isinstance(ensemble := link.paths, Ensemble):
        return link

    given = {}
    for name, tensor in link._given.items():
        batch = tensor if ensemble.batched else tensor[None]
        by_member = name in link._by_member
        given[name] = (
            batch.flatten(0, 1) if by_member else batch.repeat_interleave(ensemble._count, 0)
        )
    return link._with(paths=ensemble._rows(), _stretch=ensemble._stretch, _given=given)


def names_by_member(link: Link) -> tuple[str, ...]:
    """The names of the held variables that have a value for each member of an ensemble."""
    return link._by_member if isinstance(link.paths, Ensemble) else ()


def data_entries(link: Link) -> int:
    """How many numbers of a batched link's data and held variables one member of a sample gets."""
    by_member = names_by_member(link)
    return sum(math.prod(t.shape[1 + (name in by_member) :]) for name, t in link._given.items())


def typical_energy(link: Link, at: tuple[Tensor, Tensor] | None = None) -> NDArray[np.float64]:
    """`[..., U]`: about the size of |G|² in one entry. An ensemble gives its strongest member's.

    A channel that must be evaluated is evaluated `at` the users' and the base station's points,
    which by default are evenly spread.
    """
    rows = member_rows(link)
    energy = rows.paths._energy(rows) if at is None else energy_at(rows.paths, rows, *at)
    return energy if rows is link else energy.reshape(len(link), link.paths._count, -1).max(1)


def channel_bytes(link: Link, whole: bool) -> int:
    """Estimate the bytes of one sample's largest array, for its `whole` G or for its capacity."""
    return link.paths._bytes(link, whole)


def channel_matrix(link: Link, points: Tensor, bs_points: Tensor | None) -> Tensor:
    """G `[..., U, M, N]` with any coupling, and zero where padded.

    `bs_points` is None for a fixed base station.
    """
    if bs_points is None:
        bs_points = spread_points(link.base_station).to(link._device)
    matrices = link.paths.matrix(link, points, bs_points)
    return couple_station(link, couple_users(link, matrices, points), bs_points)


def couple_users(link: Link, matrices: Tensor, points: Tensor) -> Tensor:
    """Multiply `[..., U, rows, N]` by each user's C^(-1/2) on the right, and zero the padding."""
    if any(array.antennas < link.antennas for array in link.users):
        matrices = matrices * link.mask[:, None, :]
    if not any(map(coupling_of, link.users)):
        return matrices
    parts = list(matrices.unbind(-3))
    for u, array in enumerate(link.users):
        count = array.antennas
        if (root := _root(link, array, points[..., u, :count, :])) is not None:
            parts[u] = torch.cat([parts[u][..., :count] @ root, parts[u][..., count:]], -1)
    return torch.stack(parts, -3)


def couple_station(link: Link, matrices: Tensor, bs_points: Tensor) -> Tensor:
    """Multiply `[..., U, M, columns]` by the base station's C^(-1/2) on the left."""
    root = _root(link, link.base_station, bs_points)
    return matrices if root is None else torch.einsum("...km,...uml->...ukl", root, matrices)


def _root(link: Link, array: Station, points: Tensor) -> Tensor | None:
    """C^(-1/2) `[..., n, n]` of a coupled array at `[..., n, 2]`, whose last batch axis is B."""
    if isinstance(array, Assembly) and any(map(coupling_of, array)):
        return _block_root(link, array, points)
    coupling = coupling_of(array)
    if not coupling:
        return None
    if link._stretch is not None:
        points = points * link._stretch[:, None, None]
    return decoupling(coupling, points)


def _block_root(link: Link, station: Assembly, points: Tensor) -> Tensor:
    """The block-diagonal C^(-1/2) of several arrays, which are not coupled to each other."""
    rows, first, count = [], 0, station.antennas
    for array in station:
        block = _root(link, array, points[..., first : first + array.antennas, :])
        block = torch.eye(array.antennas, device=points.device) + 0j if block is None else block
        rows.append(torch.nn.functional.pad(block, (first, count - first - array.antennas)))
        first += array.antennas
    batch = np.broadcast_shapes(*(row.shape[:-2] for row in rows))
    return torch.cat([row.expand(*batch, -1, -1) for row in rows], -2)
