"""A solution's channel, and its tensors of a caller's naming, as arrays and entries of a header."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from fastorch.calls import Absent, name_of
from fastorch.channels.base import Channel
from fastorch.channels.ensemble import Ensemble
from fastorch.channels.function import ChannelModel
from fastorch.channels.paths import Paths
from fastorch.channels.ports import PortChannels
from fastorch.io.files import PathLike
from fastorch.io.store.archives import Arrays, stored_names
from fastorch.io.store.channels import MODEL, from_arrays, paths_to_arrays
from fastorch.io.store.port_tables import PLACES

_MEMBER, _FRESH = "member_", "fresh_"
_WIDER = {torch.bfloat16: torch.float32, torch.complex32: torch.complex64}
"""NumPy lacks the first of each pair."""
_DTYPES = {str(own): own for own in vars(torch).values() if isinstance(own, torch.dtype)}


def pack(arrays: Arrays, prefix: str, tensors: Mapping[str, Tensor]) -> dict[str, Any]:
    """Add them to `arrays`, and return each one's array and dtype for the header."""
    keys = stored_names(prefix, tensors)
    for name, own in tensors.items():
        arrays[keys[name]] = own.to(_WIDER.get(own.dtype, own.dtype)).numpy(force=True)
    return {name: [keys[name], str(own.dtype)] for name, own in tensors.items()}


def unpack(arrays: Arrays, entry: Mapping[str, Any]) -> dict[str, Tensor]:
    return {n: torch.from_numpy(arrays[key]).to(_DTYPES[kind]) for n, (key, kind) in entry.items()}


def pack_channel(arrays: Arrays, channel: Channel) -> dict[str, Any]:
    """Add it to `arrays`, and return its entries for the header.

    An ensemble's arrays are `[B, S, ...]`, but for the places that all members share.
    """
    if not isinstance(channel, Ensemble):
        return {"ensemble": None, MODEL: _pack_one(arrays, channel)}
    entries: dict[str, Any] = {
        "ensemble": {"quantile": channel.quantile, "batched": channel.batched}
    }
    for prefix, own in ((_MEMBER, channel), (_FRESH, channel._fresh)):
        if own is None:
            continue
        flat: Arrays = {} if own._stretch is None else {"stretch": own._stretch.numpy(force=True)}
        entries[prefix + MODEL], lead = _pack_one(flat, own._flat), (len(own), own._count)
        for name, a in flat.items():
            arrays[prefix + name] = a if name in PLACES else a.reshape(*lead, *a.shape[1:])
    return entries


def _pack_one(arrays: Arrays, channel: Any) -> dict[str, Any] | None:
    if type(channel).matrix in (Paths.matrix, PortChannels.matrix):
        arrays |= paths_to_arrays(channel)
        return None
    if type(channel).matrix is not ChannelModel.matrix:
        raise ValueError(
            "an .npz or .mat file holds Paths or PortChannels or a ChannelModel, and could not "
            f"rebuild a {type(channel).__name__}; save the positions as .csv"
        )
    *batch, users = channel.shape
    arrays[MODEL] = torch.ones(batch, dtype=torch.bool).numpy()
    about = {"function": name_of(channel.function), "users": users, "dtype": str(channel.dtype)}
    return about | {"data": pack(arrays, MODEL, channel._named)}


def unpack_channel(path: PathLike, arrays: Arrays, header: dict[str, Any]) -> Channel:
    if not header.get("ensemble"):
        return _unpack_one(path, arrays, header.get(MODEL))
    ensemble = _unpack_members(path, arrays, header, _MEMBER)
    if any(name.startswith(_FRESH) for name in arrays):
        ensemble._fresh = _unpack_members(path, arrays, header, _FRESH)
    return ensemble


def _unpack_members(
    path: PathLike, arrays: Arrays, header: dict[str, Any], prefix: str
) -> Ensemble:
    own = {n.removeprefix(prefix): a for n, a in arrays.items() if n.startswith(prefix)}
    samples, count = own[next((n for n in (MODEL, "H") if n in own), "gain")].shape[:2]
    flat = {
        name: a if name in PLACES else a.reshape(samples * count, *a.shape[2:])
        for name, a in own.items()
    }
    about = header["ensemble"]
    ensemble = Ensemble([_unpack_one(path, flat, header.get(prefix + MODEL))], about["quantile"])
    ensemble._count, ensemble._batched = count, about["batched"]
    ensemble._stretch = torch.from_numpy(flat["stretch"]) if "stretch" in flat else None
    return ensemble


def _unpack_one(path: PathLike, arrays: Arrays, about: dict[str, Any] | None) -> Channel:
    if about is None:
        return from_arrays(path, arrays)
    batch, data = arrays[MODEL].shape, unpack(arrays, about["data"])
    data = data if batch else {name: own[None] for name, own in data.items()}
    model = ChannelModel(Absent(str(about["function"])), about["users"], **data)
    model._dtype = _DTYPES[about["dtype"]]
    if not batch:
        return model[0]
    return model if data else model[[0] * batch[0]]
