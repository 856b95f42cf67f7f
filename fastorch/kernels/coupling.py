"""The Cholesky factor F of an array's coupling matrix C, built one antenna at a time.

Both searches need the channel only as F^-1 times the antennas' vectors. Row n of that product
depends on the first n + 1 antennas alone, so the last antenna can move without changing the others.
"""

import math
from typing import Any

from fastorch.kernels.algebra import TINY, phasor, squared
from fastorch.kernels.blocks import Block
from fastorch.kernels.lanes import constant, fma, imag, maximum, real, sqrt
from fastorch.kernels.runtime import inlined

_MIN_PIVOT = 1e-12
"""The smallest Cholesky pivot, for lossless antennas. A layout that comes this near to singular is
refused before the search."""


@inlined
def overlap(offset: Any, exact: bool) -> tuple[Any, Any]:
    """Return sinc(2d) and cos(2πd), for antennas at the distance d = |offset|."""
    distance = sqrt(squared(offset) + TINY)
    wave = phasor(distance, exact)
    return imag(wave) / (2 * math.pi * distance), real(wave)


@inlined
def extend_factor(
    factor: Block, points: Block, n: int, others: int, point: Any, efficiency: Any, exact: bool
) -> Any:
    """Compute row n of F, for an antenna at `point` that is coupled to the first `others` points.

    F's diagonal entries are stored as their reciprocals, and this row's is returned.
    """
    pivot = constant(point, 1)
    for m in range(others):
        entry = efficiency * overlap(point - points[m], exact)[0]
        for k in range(m):
            entry = fma(-factor[m, k], factor[n, k], entry)
        factor[n, m] = entry = entry * factor[m, m]
        pivot = fma(-entry, entry, pivot)
    factor[n, n] = scale = 1 / sqrt(maximum(pivot, maximum(1 - efficiency, _MIN_PIVOT)))
    return scale
