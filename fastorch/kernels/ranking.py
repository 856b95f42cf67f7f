"""Rank the 16 layouts of a search."""

import numpy as np
from numpy.typing import NDArray

from fastorch.kernels.blocks import Block
from fastorch.kernels.lanes import LANES
from fastorch.kernels.runtime import routine

_DUPLICATE_TOLERANCE = 2e-5
"""The relative difference below which two values count as one layout, found twice in float32."""


@routine
def rank_lanes(values: Block, ranking: NDArray[np.int64]) -> int:
    """Put the lanes in `ranking` from best to worst, duplicates last. Return the distinct count."""
    for lane in range(LANES):
        position = lane
        while position > 0 and values[0, ranking[position - 1]] < values[0, lane]:
            ranking[position] = ranking[position - 1]
            position -= 1
        ranking[position] = lane
    position = 1
    for _ in range(LANES - 1):
        lane, above = ranking[position], values[0, ranking[position - 1]]
        if above - values[0, lane] < _DUPLICATE_TOLERANCE * abs(above):
            for later in range(position, LANES - 1):
                ranking[later] = ranking[later + 1]
            ranking[LANES - 1] = lane
        else:
            position += 1
    return position
