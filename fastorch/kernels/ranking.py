"""Ordering the 16 layouts of a search."""

import numpy as np
from numpy.typing import NDArray

from fastorch.kernels.blocks import Block
from fastorch.kernels.lanes import LANES
from fastorch.kernels.runtime import routine

_SAME = 2e-5
"""Values within this share of each other are one layout, found twice in float32."""


@routine
def rank_lanes(values: Block, ranking: NDArray[np.int64]) -> int:
    """Lanes from best to worst, then those that repeat another. Returns how many are distinct."""
    for lane in range(LANES):
        place = lane
        while place > 0 and values[0, ranking[place - 1]] < values[0, lane]:
            ranking[place] = ranking[place - 1]
            place -= 1
        ranking[place] = lane
    place = 1
    for _ in range(LANES - 1):
        lane, above = ranking[place], values[0, ranking[place - 1]]
        if above - values[0, lane] < _SAME * abs(above):
            for later in range(place, LANES - 1):
                ranking[later] = ranking[later + 1]
            ranking[LANES - 1] = lane
        else:
            place += 1
    return place
