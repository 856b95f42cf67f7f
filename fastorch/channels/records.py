"""A user's own channel as a file holds it: its name and its data, and never its code."""

from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from fastorch.calls import Absent, name_of
from fastorch.channels.base import DECLARATIONS, Channel, attributes_of, users_shape
from fastorch.channels.capabilities import member_channel
from fastorch.channels.function import ChannelModel
from fastorch.channels.paths import Paths
from fastorch.channels.ports import PortChannels
from fastorch.geometry.ends import Ends


class ChannelRecord(NamedTuple):
    """All that is stored of a channel function or of a user's subclass of `Channel`."""

    name: str
    is_function: bool
    """Whether the name is that of a `ChannelModel`'s function, and not that of a class."""
    shape: tuple[int, ...]
    """`[B, U]`, or `[U]` if unbatched."""
    dtype: torch.dtype
    data: dict[str, Tensor]
    attributes: dict[str, Any]
    """What a subclass keeps beside `data`."""


class AbsentChannel(Channel):
    """A placeholder for a user's subclass in a loaded solution. It has data, but no `matrix`."""

    _managed = (*Channel._managed, "_users")

    def __init__(self, record: ChannelRecord) -> None:
        super().__init__()
        self.data, self._dtype = record.data, record.dtype
        self._batched, self._users = len(record.shape) > 1, record.shape[-1]
        self.name, self.attributes = record.name, record.attributes

    @property
    def shape(self) -> torch.Size:
        return torch.Size([*super().shape[: self._batched], self._users])

    def matrix(self, ends: Ends, points: Tensor, bs_points: Tensor) -> Tensor:
        raise ValueError(
            f"the channel {self.name!r} is a class, and files hold only its name and data; give "
            "it again with problem.replace(paths=...)"
        )

    def _energy(self, ends: Ends) -> NDArray[np.float64]:
        return np.zeros(self.shape)

    def __repr__(self) -> str:
        return f"{self.name}(without its code, data=[{', '.join(self.data)}])"


def is_built_in_channel(channel: Channel) -> bool:
    """Whether the channel behaves as `Paths` or `PortChannels`, so that numbers describe it."""
    return DECLARATIONS.defining_class(type(member_channel(channel))) in (Paths, PortChannels)


def record_of(channel: Channel) -> ChannelRecord:
    """The record of a channel that is not built in, and is no ensemble."""
    shape, dtype = tuple(users_shape(channel)), channel.dtype
    if isinstance(channel, AbsentChannel):
        return ChannelRecord(channel.name, False, shape, dtype, channel.data, channel.attributes)
    if DECLARATIONS.defining_class(type(channel)) is ChannelModel:
        name = name_of(channel._callees[0].function)
        return ChannelRecord(name, True, shape, dtype, channel._named, {})
    name = type(channel).__name__
    return ChannelRecord(name, False, shape, dtype, channel.data, attributes_of(channel))


def channel_from(record: ChannelRecord) -> Channel:
    """A channel with the record's data, which asks for its code when it is evaluated."""
    if not record.is_function:
        return AbsentChannel(record)
    *batch, users = record.shape
    data = record.data if batch else {name: t[None] for name, t in record.data.items()}
    model = ChannelModel(Absent(record.name), users, **data)
    model._dtype = record.dtype
    if not batch:
        return model[0]
    return model if data else model[[0] * batch[0]]
