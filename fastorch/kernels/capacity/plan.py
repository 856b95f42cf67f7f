"""What a search is given, and the memory that it works in."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fastorch.kernels.aperture import Aperture
from fastorch.kernels.blocks import Block
from fastorch.kernels.capacity.exchange import Scratch
from fastorch.kernels.runtime import routine


class Plan(NamedTuple):
    """What to search. Points are x + jy from each aperture's centre."""

    apertures: NDArray[np.float64]
    """`[arrays, 5]`: the fields of `Aperture`. An array without candidates stands still."""
    places: NDArray[np.complex128]
    """`[arrays, G]`, G a multiple of 16: one of each pair ±p of candidates."""
    pitch: NDArray[np.complex128]
    """`[arrays]`: the distance between ports; 0 without ports."""
    centres: NDArray[np.complex128]
    pool: NDArray[np.complex128]
    """`[S, arrays, N]`: random feasible layouts."""
    draws: NDArray[np.float64]
    """Uniform random numbers. Every channel reads the same, so none depends on its batch."""
    rounds: NDArray[np.int64]
    """`[rounds, 3]`: whether to disturb, passes of exchange moves, and layouts to replace (≤ 8)."""


class Memory(NamedTuple):
    scratch: Scratch
    tables: Block  # [arrays, G / 16, pairs]
    places: Block  # [arrays, G / 16]
    kept_points: Block  # [N]
    kept_weights: Block  # [R, N]
    dice: Block  # [5]


@routine
def aperture_of(plan: Plan, array: int) -> Aperture:
    row = plan.apertures[array]
    return Aperture(row[0], row[1], row[2], row[3], int(row[4]))
