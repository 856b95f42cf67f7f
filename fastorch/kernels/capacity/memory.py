"""The memory that the search works in."""

from typing import NamedTuple

import numpy as np

from fastorch.kernels.blocks import Block
from fastorch.kernels.capacity.exchange import Scratch
from fastorch.kernels.capacity.uplink import Uplink
from fastorch.kernels.lanes import LANES


class Memory(NamedTuple):
    scratch: Scratch
    tables: Block  # [arrays, G / 16, pairs]; on a table, one array's vectors [1, G, W]
    places: Block  # [arrays, G / 16]
    kept_points: Block  # [N]
    old_points: Block  # [N]
    kept_weights: Block  # [R, N]
    rivals: Block  # [arrays, N]: each lane's own layouts, once the lanes follow one leader
    dice: Block  # [5]


def allocate_memory(link: Uplink, candidates: int, members: tuple[int, ...] = ()) -> Memory:
    """`members` is the leading shape of what each member of an ensemble has for itself."""
    number, whole = (np.float64, np.complex128) if link.exact else (np.float32, np.complex64)
    arrays, most, width = link.steering.shape[-3:]
    pairs = max(1, width * (width - 1) // 2)
    tables = (*members, arrays, candidates // LANES, pairs)
    if link.ports:  # members take turns in one
        tables = (*[1] * len(members), 1, candidates, width)
    if link.coupling:  # a place's vector depends on the other antennas, so none is kept
        tables = (arrays, 0, 0)
    return Memory(
        Scratch(
            forms=Block(whole, *members, (most - 1).bit_length() + 1, width, width),
            pairs=Block(whole, *members, pairs),
            crowd=Block(whole, candidates),
            row=Block(whole, width),
        ),
        tables=Block(whole, *tables),
        places=Block(whole, arrays, candidates // LANES),
        kept_points=Block(whole, most),
        old_points=Block(whole, most),
        kept_weights=Block(whole, *members, *link.weights.shape[-2:]),
        rivals=Block(whole, arrays, most),
        dice=Block(number, 5),
    )
