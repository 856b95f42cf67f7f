"""The base class of all channels, and what a channel may declare about itself."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, Self, TypeVar

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from fastorch import limits
from fastorch.calls import Callee
from fastorch.declarations import Declarations
from fastorch.geometry.arrays import channel_rows, has_feeds
from fastorch.geometry.ends import Ends, spread_ends
from fastorch.tensors import as_array, moved, narrow, read_target, same_value, squared, widen

Index = int | slice | Tensor | list[int]
Kind = TypeVar("Kind", bound="Channel")

DECLARATIONS = Declarations(
    claims=("local", "plane_waves", "_is_table", "_energy"), harmless=("check", "from_cosines")
)


class Channel(ABC):
    """A batch of channels between U users and a base station: the base of every kind.

    A subclass gives its tensors to `__init__` by name, each `[B, U, ...]`, finds them in `data`,
    and writes `matrix`. Indexing by sample, devices, precision, ensembles, coupling and every
    general method follow from those two. For a plain function, `ChannelModel` needs no class.

    Whatever differs between samples or between the members of an ensemble must be in `data`. Any
    other attribute is shared by all of them.

    A subclass may declare `local` or `plane_waves`, which allow quicker searches and proofs. A
    subclass that overrides a method such as `matrix` loses what its parent declared. It may declare
    that again, or keep it all with `class Child(Parent, keeps_declarations=True)`.

    Examples:
        A link whose amplitude falls with the user's distance from the origin:

        >>> class Falling(ft.Channel):
        ...     local = True
        ...     def matrix(self, ends, points, bs_points):
        ...         falls = self.data["gain"][..., None] / (1 + points.norm(dim=-1))
        ...         return falls[..., None, :] + 0j * bs_points[..., None, :, :1]
        >>> channel = Falling(gain=torch.tensor([[6.0]], dtype=torch.float64))
        >>> problem = ft.Problem(channel, ft.FluidArray(1, size=4), ft.FixedArray(2))
        >>> ft.channel(problem, [[2.0]]).abs().tolist()
        [[[[2.0], [2.0]]]]
    """

    local = False
    """Declare True if each entry of G depends on the places of its own two antennas alone. Then
    `matrix` may be asked for any number of antennas, the compiled search runs on a table of its
    answers, and `optimal` may rely on the antennas of an array being interchangeable."""
    _may_be_local = False
    """Whether a search should test at a few layouts if an undeclared channel is local."""
    _ports_only = False
    """Whether G exists only at the arrays' ports, so that it has no gradient in the positions."""
    _is_table = False
    """Whether G is read from `values`, a table of all the ports."""
    _reads_variables = False
    """Whether `matrix` may depend on the problem's variables."""
    _is_placeholder = False
    """Whether it only stands in for the channel of a problem that has none."""
    _count = 1
    """The number of members of each sample."""
    _managed: tuple[str, ...] = ("data", "_batched", "_dtype")
    """The attributes that fastorch keeps up to date itself. All others are the user's."""

    def __init_subclass__(cls, keeps_declarations: bool = False, **others: Any) -> None:
        super().__init_subclass__(**others)
        DECLARATIONS.withdraw_inherited(cls, Channel, keeps_declarations)

    def __init__(self, **data: Tensor) -> None:
        self.data, self._batched = data, True
        double = any(t.dtype in (torch.float64, torch.complex128) for t in data.values())
        self._dtype = torch.float64 if double else torch.float32

    @abstractmethod
    def matrix(self, ends: Ends, points: Tensor, bs_points: Tensor) -> Tensor:
        """G `[..., U, M, N]` in complex128, without coupling. A subclass writes it.

        Args:
            ends: the arrays, as `ends.users` and `ends.base_station`.
            points: the users' antennas `[..., U, N, 2]`, in wavelengths and float64. The leading
                axes broadcast against the batch.
            bs_points: the base station's `[..., M, 2]`, likewise.
        """

    def check(self, ends: Ends) -> None:  # noqa: B027
        """Raise a `ValueError` for arrays that it does not describe. `Problem` calls it."""

    def plane_waves(self) -> Any:
        """Declare `Paths` that give exactly this channel's `matrix`. By default there are none.

        A channel with plane waves gets the compiled search, the bounds and the paper's methods.
        """
        return None

    def _table(self, ends: Ends, places: Tensor, bs_places: Tensor) -> Tensor:
        """G `[B, U, M', N']` between the users' `places` `[U, N', 2]` and `bs_places` `[M', 2]`.

        It is the true channel only if the entries are local. A channel that has not declared that
        may rely on the sizes of its arrays, so it is asked in blocks of those sizes.
        """
        if self.local:
            return self.matrix(ends, places, bs_places)
        columns = _blocks(places, ends.antennas)
        rows = _blocks(bs_places, ends.base_station.antennas)
        step = limits.chunk_size(len(self) * len(columns) * self._bytes(ends, True))
        values = torch.cat(
            [self.matrix(ends, columns[:, None], part[:, None, None]) for part in rows.split(step)]
        )
        values = values.permute(2, 3, 0, 4, 1, 5).flatten(4).flatten(2, 3)
        return values[..., : bs_places.shape[-2], : places.shape[-2]]

    def _columns(self, ends: Ends, user: int, places: Tensor, bs_points: Tensor) -> Tensor:
        """The columns `[..., M, C]` of one user's antenna at `places` `[..., C, 2]`, if `local`."""
        everyone = places[..., None, :, :].expand(*places.shape[:-2], len(ends.users), -1, -1)
        return self.matrix(ends, everyone, bs_points)[..., user, :, :]

    def _energy(self, ends: Ends) -> NDArray[np.float64]:
        """The typical |G|² of one entry, `[..., U]`."""
        return energy_at(self, ends, *spread_ends(ends))

    def _bytes(self, ends: Ends, whole: bool) -> int:
        """Estimate the bytes of one sample's largest array, for its capacity or its `whole` G."""
        streams = len(ends.users) * ends.antennas
        return (
            16 * streams * max(ends.base_station.antennas, channel_rows(ends.base_station), streams)
        )

    def _map(self, change: Callable[[Tensor], Tensor], dtype: torch.dtype | None = None) -> Self:
        """Apply the same change to all the tensors, without checking them again."""
        other = object.__new__(type(self))
        data = {name: change(t) for name, t in self.data.items()}
        vars(other).update(vars(self), data=data, _dtype=dtype or self._dtype)
        return other

    def _interleave(self, parts: Sequence[Self]) -> Self:
        """Join batches of one kind and shape, with sample b of part k in row b·len(parts) + k."""
        _check_shared(parts)
        joined = copy.copy(self)
        double = any(part.dtype == torch.float64 for part in parts)
        joined._dtype = torch.float64 if double else torch.float32
        joined.data = {
            name: torch.stack([narrow(p.data[name], joined._dtype) for p in parts], 1).flatten(0, 1)
            for name in self.data
            if all(name in part.data for part in parts)
        }
        return joined

    @property
    def _named(self) -> dict[str, Tensor]:
        """The data that the user's objective and constraints may name."""
        return {}

    @property
    def _callees(self) -> list[Callee]:
        """The user's functions that give its matrix."""
        return []

    @property
    def _member(self) -> "Channel":
        """The channel itself, or all the members of an ensemble as one batch."""
        return self

    @property
    def shape(self) -> torch.Size:
        """The shape of the channel's first tensor."""
        return next(iter(self.data.values())).shape

    @property
    def batched(self) -> bool:
        """Whether it has the axis B. If not, results lack it too."""
        return self._batched

    @property
    def dtype(self) -> torch.dtype:
        """The real dtype of results: float64 or float32."""
        return self._dtype

    @property
    def device(self) -> torch.device:
        """The device of the channel's tensors, and of results."""
        return next(iter(self.data.values())).device

    def __len__(self) -> int:
        """The number of samples; 1 if unbatched."""
        return self.shape[0] if self._batched else 1

    def __getitem__(self, index: Index) -> Self:
        """Some of the samples. One integer gives an unbatched channel."""
        if isinstance(index, tuple):
            raise ValueError(
                f"index {type(self).__name__} by sample only; for users, index its tensors"
            )
        batch = self.as_batch()
        part = batch._map(lambda t: t[index])
        part._batched = len(part.shape) == len(batch.shape)
        return part

    def as_batch(self) -> Self:
        """Return the channel with the batch axis B. An unbatched channel gets B = 1.

        Examples:
            >>> ft.random_paths(None, users=2, paths=5).as_batch().shape
            torch.Size([1, 2, 5])
        """
        if self._batched:
            return self
        batch = self._map(lambda t: t[None])
        batch._batched = True
        return batch

    def detach(self) -> Self:
        """A copy without a graph.

        Examples:
            >>> gain = torch.ones(1, 1, requires_grad=True)
            >>> ft.Paths(gain, [[0]], [[0]]).detach().gain.requires_grad
            False
        """
        return self._map(lambda t: t.detach().clone())

    def to(self, target: Any = None, dtype: torch.dtype | None = None, **named: Any) -> Self:
        """Return the channel on another device, in another precision, or both, as `Tensor.to` does.

        The precision is `torch.float32` or `torch.float64`.

        Examples:
            >>> ft.random_paths().to(torch.float32).gain.dtype
            torch.complex64
        """
        if target is torch.float64 and not (dtype or named):
            return self._map(widen, target)
        device, dtype = read_target(target, dtype, **named)
        return self._map(lambda t: moved(t, device, dtype), dtype)


def expected_rows(ends: Ends, bs_points: Tensor) -> int:
    """The rows that G must have: the base station's feeds, or else one for each of `bs_points`."""
    return channel_rows(ends.base_station) if has_feeds(ends.base_station) else bs_points.shape[-2]


def feeds_advice(ends: Ends, rows: int) -> str:
    """What to tell a user whose channel has this wrong number of rows."""
    if has_feeds(ends.base_station):
        return "With feeds=, M counts the base station's feeds, and not its moving elements"
    return (
        "If the base station's moving elements share their signals, give FluidArray(..., "
        f"feeds={rows})"
    )


def energy_at(
    channel: Channel, ends: Ends, points: Tensor, bs_points: Tensor
) -> NDArray[np.float64]:
    """The mean |G|² of an entry at one layout, `[..., U]`. A wrong number of rows is refused."""
    matrices, rows = channel.matrix(ends, points, bs_points), expected_rows(ends, bs_points)
    if matrices.shape[-2] != rows:
        raise ValueError(
            f"{type(channel).__name__}.matrix returned shape {list(matrices.shape)}; it must "
            f"return [..., U, M, N], and here M is {rows}. {feeds_advice(ends, matrices.shape[-2])}"
        )
    return as_array(squared(matrices).mean((-2, -1)))


def batch_shape(channel: Channel) -> torch.Size:
    """The channel's batch shape: `[B]`, or `[]` if it is unbatched."""
    return channel.shape[: channel.batched]


def users_shape(channel: Channel) -> torch.Size:
    """The shape of the channel's samples and users: `[B, U]`, or `[U]` if it is unbatched."""
    return channel.shape[: 1 + channel.batched]


def map_tensors(
    channel: Kind, change: Callable[[Tensor], Tensor], dtype: torch.dtype | None = None
) -> Kind:
    """The channel with the same `change` made to each of its tensors. Nothing is checked again."""
    return channel._map(change, dtype)


def attributes_of(channel: Channel) -> dict[str, Any]:
    """The attributes that a user's subclass keeps beside `data`, which all its samples share."""
    return {name: value for name, value in vars(channel).items() if name not in channel._managed}


def _check_shared(members: Sequence[Channel]) -> None:
    """Refuse members whose attributes differ, because the joined batch keeps the first's."""
    first, kind = attributes_of(members[0]), type(members[0]).__name__
    for number, member in enumerate(members[1:], 1):
        other = attributes_of(member)
        for name in first | other:
            if not same_value(first.get(name), other.get(name)):
                raise ValueError(
                    f"members 0 and {number} differ in the attribute {name!r}, but an ensemble of "
                    f"{kind} shares its attributes; give {name} to Channel.__init__ as a tensor "
                    "[B, U, ...], and read it from self.data"
                )


def _blocks(places: Tensor, size: int) -> Tensor:
    """Split `[..., P, 2]` into `[blocks, ..., size, 2]`. The first places pad the last block."""
    count = places.shape[-2]
    index = torch.arange(-(-count // size) * size, device=places.device) % count
    return places[..., index, :].unflatten(-2, (-1, size)).movedim(-3, 0)
