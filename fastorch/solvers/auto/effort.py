"""How hard `auto` tries."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from fastorch.model import limits, packing
from fastorch.model.arrays import Region
from fastorch.model.layout import Layout


@dataclass(frozen=True)
class Effort:
    step: float
    """The candidate grid, in wavelengths. The finest ripple has a period of half a wavelength."""
    rounds: int
    """Rounds of disturbing and mending, for up to eight antennas."""
    finalists: int
    """Layouts refined for each channel."""
    tolerance: float
    """Refinement stops when a step promises less than this share of the capacity."""

    def trials(self, layout: Layout) -> int:
        """More antennas get more rounds, up to four times as many."""
        moving = sum(region.antennas for region, _ in layout.fluid())
        return math.ceil(self.rounds * min(max(moving / 8, 1), 4))


EFFORTS = {
    "fast": Effort(step=1 / 7, rounds=0, finalists=1, tolerance=1e-5),
    "balanced": Effort(step=1 / 7, rounds=3, finalists=1, tolerance=1e-8),
    "thorough": Effort(step=1 / 10, rounds=40, finalists=4, tolerance=1e-10),
}


def candidates(region: Region, step: float) -> Tensor:
    """The places `[G, 2]` that an exchange move tries: the ports, or a grid of at most `step`."""
    x, y = region.ports or (math.ceil(length / step - 1e-9) + 1 for length in region.extent)
    limits.check_bytes("the search grid", 1024 * x * y, "lower size, or use ports")
    return torch.from_numpy(packing.grid(region.extent, (x, y)))
