"""The receive side of a uniform line, as a triangular factor whose size does not grow with M."""

import cmath
import math

import numpy as np
from numpy.typing import NDArray

from fastorch.kernels.runtime import entry, routine, share_out


def factorise(
    cycles: NDArray[np.float64], gain: NDArray[np.complex128], antennas: int, threads: int
) -> tuple[NDArray[np.complex128], NDArray[np.bool_]]:
    """Rows `[B, P, P]` with the same inner products as the P paths' weighted receive vectors.

    `cycles` `[B, P]` is each path's phase step from one antenna to the next. The second result
    marks the samples whose paths are linearly dependent to rounding; their rows are not valid.
    """
    rows = np.empty((*gain.shape, gain.shape[1]), np.complex128)
    singular = np.empty(len(gain), bool)
    share_out(_factorise, lambda: (cycles, gain, antennas, rows, singular), len(gain), threads, 128)
    return rows, singular


@entry
def _factorise(
    cycles: NDArray[np.float64],
    gain: NDArray[np.complex128],
    antennas: int,
    rows: NDArray[np.complex128],
    singular: NDArray[np.bool_],
    begin: int,
    end: int,
) -> None:
    """Seen from the line's centre the Gram matrix is real, and so is its Cholesky factor."""
    paths = gain.shape[1]
    lower = np.zeros((paths, paths))
    for sample in range(begin, end):
        singular[sample] = False
        for i in range(paths):
            for j in range(i + 1):
                total = 0.0
                # Padding often repeats one direction, so it is kept apart from every other path.
                if i == j or (gain[sample, i] != 0 and gain[sample, j] != 0):
                    total = _overlap(cycles[sample, i] - cycles[sample, j], antennas)
                for k in range(j):
                    total -= lower[i, k] * lower[j, k]
                if j < i:
                    lower[i, j] = total / lower[j, j]
                elif total > 0:
                    lower[i, i] = math.sqrt(total)
                else:
                    lower[i, i], singular[sample] = 1.0, True
            to_centre = cmath.rect(1.0, -math.pi * (antennas - 1) * cycles[sample, i])
            weight = gain[sample, i] * to_centre
            for k in range(paths):
                rows[sample, i, k] = weight * lower[i, k]


@routine
def _overlap(cycles: float, antennas: int) -> float:
    """sin(π M c) / sin(π c). Whole cycles only change the sign, and are taken out first."""
    whole = np.rint(cycles)
    angle = math.pi * (cycles - whole)
    ratio = math.sin(antennas * angle) / math.sin(angle) if angle else float(antennas)
    return -ratio if int(whole) & (antennas - 1) & 1 else ratio
