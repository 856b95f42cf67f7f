"""Choose each user's best port under FAMA, in one pass over the table."""

import math

import numpy as np
from numpy.typing import NDArray

from fastorch.kernels.runtime import entry, run_in_spans

_MIN_ENTRIES_PER_THREAD = 2**17
"""The fewest table entries that justify another thread."""


def best_ports(
    table: NDArray[np.complex128], noise: NDArray[np.float64], threads: int
) -> NDArray[np.int64]:
    """Return the ports `[B, U]` with the highest mean rate over the S members.

    `table` is `[B, S, U, U, P]` and `noise` is `[B, S, U]`.
    """
    count, _, users, _, ports = table.shape
    best = np.empty((count, users), np.int64)
    inputs = np.ascontiguousarray(table), np.ascontiguousarray(noise), best
    min_span = max(1, _MIN_ENTRIES_PER_THREAD // math.prod(table.shape[1:]))
    run_in_spans(
        _choose, lambda: (*inputs, np.empty(ports), np.empty(ports)), count, threads, min_span
    )
    return best


@entry
def _choose(
    table: NDArray[np.complex128],
    noise: NDArray[np.float64],
    best: NDArray[np.int64],
    interference: NDArray[np.float64],
    score: NDArray[np.float64],
    begin: int,
    end: int,
) -> None:
    _, members, users, _, ports = table.shape
    for row in range(begin, end):
        for u in range(users):
            for p in range(ports):
                score[p] = 0.0
            for s in range(members):
                for p in range(ports):
                    interference[p] = noise[row, s, u]
                for v in range(users):
                    for p in range(ports if v != u else 0):
                        z = table[row, s, u, v, p]
                        interference[p] += z.real * z.real + z.imag * z.imag
                for p in range(ports):
                    z = table[row, s, u, u, p]
                    sinr = (z.real * z.real + z.imag * z.imag) / interference[p]
                    score[p] += math.log1p(sinr) if members > 1 else sinr
            chosen, best_score = 0, score[0]
            for p in range(1, ports):
                if score[p] > best_score:
                    chosen, best_score = p, score[p]
            best[row, u] = chosen
