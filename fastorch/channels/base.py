"""What every kind of channel provides."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, Self

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from fastorch.geometry.ends import Ends
from fastorch.tensors import as_array, moved, narrow, read_target, squared, widen

Index = int | slice | Tensor | list[int]


class Channel(ABC):
    """A batch of channels between U users and a base station: the base of every kind.

    A subclass gives its tensors to `__init__` by name, each `[B, U, ...]`, finds them in `data`,
    and writes `matrix`. Indexing by sample, devices, precision, ensembles, coupling and every
    general method follow from those two. For a plain function, `ChannelModel` needs no class.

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
    """Whether each entry of G depends on its own two antennas alone. If so, `matrix` may be asked
    for any number of them, and the compiled search runs on a table of its answers."""
    _count = 1
    """The members of each sample."""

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

    def _table(self, ends: Ends, places: Tensor, bs_places: Tensor) -> Tensor:
        """`matrix` at all the ports that the arrays have, in their order, if it is `local`."""
        return self.matrix(ends, places, bs_places)

    def _energy(self, ends: Ends) -> NDArray[np.float64]:
        """`[..., U]`: the usual |G|² of an entry."""
        return as_array(squared(self.matrix(ends, *ends._spread())).mean((-2, -1)))

    def _bytes(self, ends: Ends, whole: bool) -> int:
        """About the largest array that one sample needs: for its capacity, or for its `whole` G."""
        streams = len(ends.users) * ends.antennas
        return 16 * streams * max(ends.base_station.antennas, streams)

    def _map(self, change: Callable[[Tensor], Tensor], dtype: torch.dtype | None = None) -> Self:
        """The same change to all the tensors, without checking them again."""
        other = object.__new__(type(self))
        data = {name: change(t) for name, t in self.data.items()}
        vars(other).update(vars(self), data=data, _dtype=dtype or self._dtype)
        return other

    def _interleave(self, parts: Sequence[Self]) -> Self:
        """Batches of its kind and shape as one, with sample b of part k in row b·len(parts) + k."""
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
        """The data that a caller's objective and constraints may name."""
        return {}

    @property
    def shape(self) -> torch.Size:
        """That of its first tensor."""
        return next(iter(self.data.values())).shape

    @property
    def _lead(self) -> torch.Size:
        """`[B, U]`, or `[U]` if unbatched."""
        return self.shape[: 1 + self._batched]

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
        """That of its tensors, and of results."""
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
        """With the axis B, which an unbatched channel gains as 1.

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
        """On another device, in `torch.float32` or `torch.float64`, or both; as a tensor's `to`.

        Examples:
            >>> ft.random_paths().to(torch.float32).gain.dtype
            torch.complex64
        """
        if target is torch.float64 and not (dtype or named):
            return self._map(widen, target)
        device, dtype = read_target(target, dtype, **named)
        return self._map(lambda t: moved(t, device, dtype), dtype)
