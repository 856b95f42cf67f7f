"""The working memory of the capacity search."""

from typing import NamedTuple

import numpy as np

from fastorch.kernels.blocks import Block
from fastorch.kernels.capacity.exchange import Scratch
from fastorch.kernels.capacity.uplink import Uplink
from fastorch.kernels.lanes import LANES


class Memory(NamedTuple):
    """What one thread's search needs besides its `Uplink`."""

    scratch: Scratch
    tables: Block  # [arrays, G / 16, pairs]; on a port table, one array's vectors [1, G, W]
    places: Block  # [arrays, G / 16]: the candidate positions
    kept_points: Block  # [N]: restored if a trial is no better
    old_points: Block  # [N]: the layout being perturbed
    kept_weights: Block  # [R, N]
    lane_layouts: Block  # [arrays, N]: each lane's own layouts during the contests
    uniforms: Block  # [5]: a perturbation's random numbers


def allocate_memory(link: Uplink, candidates: int, members: tuple[int, ...] = ()) -> Memory:
    """Return the memory for a search. `members` is the leading shape of an ensemble's arrays."""
    real_type, complex_type = (
        (np.float64, np.complex128) if link.exact else (np.float32, np.complex64)
    )
    arrays, n_max, width = link.steering.shape[-3:]
    pairs = max(1, width * (width - 1) // 2)
    tables = (*members, arrays, candidates // LANES, pairs)
    if link.ports:  # the members share one buffer
        tables = (*[1] * len(members), 1, candidates, width)
    if link.coupling:  # a candidate's vector depends on the other antennas, so none is stored
        tables = (arrays, 0, 0)
    return Memory(
        Scratch(
            forms=Block(complex_type, *members, (n_max - 1).bit_length() + 1, width, width),
            pairs=Block(complex_type, *members, pairs),
            conflicts=Block(complex_type, candidates),
            row=Block(complex_type, width),
        ),
        tables=Block(complex_type, *tables),
        places=Block(complex_type, arrays, candidates // LANES),
        kept_points=Block(complex_type, n_max),
        old_points=Block(complex_type, n_max),
        kept_weights=Block(complex_type, *members, *link.weights.shape[-2:]),
        lane_layouts=Block(complex_type, arrays, n_max),
        uniforms=Block(real_type, 5),
    )
