"""How an objective describes itself to the search. This file loads without Numba."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

RATES, WORST, DETERMINANT = range(3)
"""A move's score: Σ weight · log(1 + SINR); minus the priced shortfall of SINRs; log det."""

FULL, WATER, PRICED, SHARES, BALANCED, CAPPED, TARGET = range(7)
"""How powers follow between moves: all at their budget; water-filled; against the price of their
interference; by their part of the determinant; to equal SINRs under a total, or under each user's
budget; to given SINRs."""


class Rule(NamedTuple):
    score: int
    powers: int
    nulling: bool
    """Zero-forcing SINRs, and not MMSE ones."""
    weights: NDArray[np.float64]
    """`[U]`: of the rates; for `TARGET`, the SINRs."""
    squarings: int = 0
    """For `CAPPED`: k, where the powers' 2^k-norm stands for their maximum."""
