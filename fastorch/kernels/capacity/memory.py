"""The memory that the search works in."""

from typing import NamedTuple

from fastorch.kernels.blocks import Block
from fastorch.kernels.capacity.exchange import Scratch


class Memory(NamedTuple):
    scratch: Scratch
    tables: Block  # [arrays, G / 16, pairs]
    places: Block  # [arrays, G / 16]
    kept_points: Block  # [N]
    kept_weights: Block  # [R, N]
    dice: Block  # [5]
