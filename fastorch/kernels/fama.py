"""Each user's best port under FAMA, in one pass over the table."""

import math

import numpy as np
from numpy.typing import NDArray

from fastorch.kernels.runtime import entry, share_out

_WORTH_A_THREAD = 2**17
"""Entries of tables."""


def best_ports(
    table: NDArray[np.complex128], noise: NDArray[np.float64], threads: int
) -> NDArray[np.int64]:
    """`[B, U]`, by the mean rate of the S members of `[B, S, U, U, P]`. Noise is `[B, S, U]`."""
    count, _, users, _, ports = table.shape
    best = np.empty((count, users), np.int64)
    given = np.ascontiguousarray(table), np.ascontiguousarray(noise), best
    least = max(1, _WORTH_A_THREAD // math.prod(table.shape[1:]))
    share_out(_choose, lambda: (*given, np.empty(ports), np.empty(ports)), count, threads, least)
    return best


@entry
def _choose(
    table: NDArray[np.complex128],
    noise: NDArray[np.float64],
    best: NDArray[np.int64],
    unwanted: NDArray[np.float64],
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
                    unwanted[p] = noise[row, s, u]
                for v in range(users):
                    for p in range(ports if v != u else 0):
                        z = table[row, s, u, v, p]
                        unwanted[p] += z.real * z.real + z.imag * z.imag
                for p in range(ports):
                    z = table[row, s, u, u, p]
                    sinr = (z.real * z.real + z.imag * z.imag) / unwanted[p]
                    score[p] += math.log1p(sinr) if members > 1 else sinr
            chosen, most = 0, score[0]
            for p in range(1, ports):
                if score[p] > most:
                    chosen, most = p, score[p]
            best[row, u] = chosen
