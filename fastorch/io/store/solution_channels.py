"""Storing a solution's channel, and the tensors that the user names, as arrays and a header."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from fastorch.channels.base import Channel
from fastorch.channels.capabilities import has_channel
from fastorch.channels.ensemble import Ensemble, MemberRows, put_together, taken_apart
from fastorch.channels.no_channel import NoChannel
from fastorch.channels.records import ChannelRecord, channel_from, is_built_in_channel, record_of
from fastorch.io.files import PathLike
from fastorch.io.store.archives import Arrays, stored_names
from fastorch.io.store.channels import MODEL, from_arrays, paths_to_arrays
from fastorch.io.store.port_tables import PLACES
from fastorch.tensors import plain_values

_MEMBER, _FRESH, _ATTRIBUTE = "member_", "fresh_", "attribute"
_WIDER = {torch.bfloat16: torch.float32, torch.complex32: torch.complex64}
"""The dtypes that NumPy lacks, each with the wider one in which it is stored."""
_DTYPES = {str(dtype): dtype for dtype in vars(torch).values() if isinstance(dtype, torch.dtype)}


def pack(arrays: Arrays, prefix: str, tensors: Mapping[str, Tensor]) -> dict[str, Any]:
    """Add `tensors` to `arrays`, and return each one's array name and dtype for the header."""
    keys = stored_names(prefix, tensors)
    for name, tensor in tensors.items():
        arrays[keys[name]] = tensor.to(_WIDER.get(tensor.dtype, tensor.dtype)).numpy(force=True)
    return {name: [keys[name], str(tensor.dtype)] for name, tensor in tensors.items()}


def unpack(arrays: Arrays, entry: Mapping[str, Any]) -> dict[str, Tensor]:
    """The reverse of `pack`, where `entry` is what that returned."""
    return {n: torch.from_numpy(arrays[key]).to(_DTYPES[kind]) for n, (key, kind) in entry.items()}


def pack_channel(arrays: Arrays, channel: Channel) -> dict[str, Any]:
    """Add the channel to `arrays`, and return its entries for the header.

    An ensemble's arrays are `[B, S, ...]`, except for those that all its members share.
    """
    if not isinstance(channel, Ensemble):
        return {"ensemble": None, MODEL: _pack_one(arrays, channel)}
    entries: dict[str, Any] = {
        "ensemble": {"quantile": channel.quantile, "batched": channel.batched}
    }
    for prefix, rows in zip((_MEMBER, _FRESH), taken_apart(channel), strict=True):
        if rows is None:
            continue
        flat: Arrays = {} if rows.stretch is None else {"stretch": rows.stretch.numpy(force=True)}
        entries[prefix + MODEL] = _pack_one(flat, rows.channel)
        for name, array in flat.items():
            lead = len(channel), rows.per_sample
            arrays[prefix + name] = (
                array if _shared(name) else array.reshape(lead + array.shape[1:])
            )
    return entries


def _shared(name: str) -> bool:
    """Whether the array of this name is the same for all samples and members."""
    return name in PLACES or name.startswith(_ATTRIBUTE)


def _pack_one(arrays: Arrays, channel: Any) -> dict[str, Any] | None:
    if not has_channel(channel):
        arrays[MODEL] = np.ones(channel.shape[:-1], bool)
        return {"none": True, "users": channel.shape[-1], "dtype": str(channel.dtype)}
    if is_built_in_channel(channel):
        arrays |= paths_to_arrays(channel)
        return None
    record = record_of(channel)
    arrays[MODEL] = np.ones(record.shape[:-1], bool)
    about = {
        "function" if record.is_function else "class": record.name,
        "users": record.shape[-1],
        "dtype": str(record.dtype),
        "data": pack(arrays, MODEL, record.data),
    }
    if record.is_function:
        return about
    tensors = {
        name: torch.as_tensor(value.copy() if isinstance(value, np.ndarray) else value)
        for name, value in record.attributes.items()
        if isinstance(value, Tensor)
        or (isinstance(value, np.ndarray) and value.dtype.kind in "biufc")
    }
    plain = plain_values({n: v for n, v in record.attributes.items() if n not in tensors})
    return about | {"attributes": plain, "tensors": pack(arrays, _ATTRIBUTE, tensors)}


def unpack_channel(path: PathLike, arrays: Arrays, header: dict[str, Any]) -> Channel:
    """The reverse of `pack_channel`. `path` names the file in messages."""
    if not (about := header.get("ensemble")):
        return _unpack_one(path, arrays, header.get(MODEL))
    has_fresh = any(name.startswith(_FRESH) for name in arrays)
    fresh = _unpack_members(path, arrays, header, _FRESH) if has_fresh else None
    members = _unpack_members(path, arrays, header, _MEMBER)
    return put_together(members, fresh, about["quantile"], about["batched"])


def _unpack_members(
    path: PathLike, arrays: Arrays, header: dict[str, Any], prefix: str
) -> MemberRows:
    stored = {n.removeprefix(prefix): a for n, a in arrays.items() if n.startswith(prefix)}
    samples, count = stored[next((n for n in (MODEL, "H") if n in stored), "gain")].shape[:2]
    flat = {
        name: array if _shared(name) else array.reshape(samples * count, *array.shape[2:])
        for name, array in stored.items()
    }
    stretch = torch.from_numpy(flat["stretch"]) if "stretch" in flat else None
    return MemberRows(_unpack_one(path, flat, header.get(prefix + MODEL)), count, stretch)


def _unpack_one(path: PathLike, arrays: Arrays, about: dict[str, Any] | None) -> Channel:
    if about is None:
        return from_arrays(path, arrays)
    if about.get("none"):
        placeholder = NoChannel(about["users"]).to(_DTYPES[about["dtype"]])
        return placeholder[[0] * len(arrays[MODEL])] if arrays[MODEL].ndim else placeholder[0]
    record = ChannelRecord(
        name=str(about["function" if "function" in about else "class"]),
        is_function="function" in about,
        shape=(*arrays[MODEL].shape, about["users"]),
        dtype=_DTYPES[about["dtype"]],
        data=unpack(arrays, about["data"]),
        attributes=about.get("attributes", {}) | unpack(arrays, about.get("tensors", {})),
    )
    return channel_from(record)
