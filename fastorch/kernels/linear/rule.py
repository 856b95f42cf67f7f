"""How an objective describes itself to the linear search. This module loads without Numba."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

RATES, WORST, DETERMINANT = range(3)
"""The kinds of score for a move. `RATES` is Σ weight · log(1 + SINR), `WORST` is minus the SINRs'
shortfalls weighted by their Lagrange multipliers, and `DETERMINANT` is log det."""

FULL, WATER, WMMSE, SHARES, BALANCED, CAPPED, TARGET = range(7)
"""The kinds of power update between moves. `FULL` keeps every user at their budget, `WATER`
water-fills, `WMMSE` uses interference pricing, and `SHARES` follows each user's share of the
determinant. `BALANCED` equalises the SINRs under a total budget and `CAPPED` under each user's own.
`TARGET` meets given SINRs."""


class Rule(NamedTuple):
    """An objective as the linear search needs it: a kind of score and a kind of power update."""

    score: int
    powers: int
    nulling: bool
    """Whether the SINRs are those of zero forcing, and not of MMSE."""
    weights: NDArray[np.float64]
    """`[U]`: the weights of the rates, or for `TARGET` the target SINRs."""
    squarings: int = 0
    """For `CAPPED`, the k for which the powers' 2^k-norm approximates their maximum."""
