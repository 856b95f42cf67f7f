"""A uniform linear receiver, reduced to a triangular factor whose size does not grow with M."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastorch.kernels.algebra import TINY, phasor
from fastorch.kernels.blocks import Block
from fastorch.kernels.calling import reused
from fastorch.kernels.lanes import LANES, constant, fma, imag, nearest, sqrt, where
from fastorch.kernels.runtime import entry, inlined, run_in_spans

_MIN_SPAN = 32 * LANES
"""The fewest samples that justify another thread."""


def factorise(
    cycles: NDArray[np.float64], gain: NDArray[np.complex128], antennas: int, threads: int
) -> tuple[NDArray[np.complex128], NDArray[np.bool_]]:
    """Return rows `[B, P, P]` with the inner products of the P paths' weighted receive vectors.

    `cycles` `[B, P]` is each path's phase step from one antenna to the next. The second result
    `[B]` marks the samples whose paths are linearly dependent to rounding; their rows are not
    valid.
    """
    rows = np.empty((*gain.shape, gain.shape[1]), np.complex128)
    singular = np.empty(len(gain), bool)
    inputs = cycles, gain, antennas, rows, singular
    run_in_spans(_factorise, lambda: inputs + _memory(gain.shape[1]), len(gain), threads, _MIN_SPAN)
    return rows, singular


@reused
def _memory(paths: int) -> tuple[Block, Block, Block]:
    return Block(np.float64, paths, paths), Block(np.float64, 3, paths), Block(np.complex128, paths)


@entry
def _factorise(
    cycles: NDArray[np.float64],
    gain: NDArray[np.complex128],
    antennas: int,
    rows: NDArray[np.complex128],
    singular: NDArray[np.bool_],
    lower: Block,
    lists: Block,
    weights: Block,
    begin: int,
    end: int,
) -> None:
    """Run `factorise` on a span. About the line's centre, the Gram matrix and factor are real."""
    paths, steps, live, failed = gain.shape[1], lists[0], lists[1], lists[2]
    for first in range(begin, end, LANES):
        count = min(LANES, end - first)
        for lane in range(count):
            for i in range(paths):
                steps[i, lane], weights[i, lane] = cycles[first + lane, i], gain[first + lane, i]
                live[i, lane] = gain[first + lane, i] != 0
        failed[0] = 0
        for i in range(paths):
            pivot = constant(steps[i], antennas)
            for j in range(i):
                # Padding often repeats one direction, so it is kept apart from every other path.
                total = _overlap(steps[i] - steps[j], antennas) * live[i] * live[j]
                for k in range(j):
                    total = fma(-lower[i, k], lower[j, k], total)
                lower[i, j] = total = total / lower[j, j]
                pivot = fma(-total, total, pivot)
            lower[i, i], failed[0] = (
                sqrt(where(pivot > 0, pivot, 1)),
                where(pivot > 0, failed[0], 1),
            )
            weights[i] *= phasor(steps[i] * (0.5 * (1 - antennas)), True)
        for lane in range(count):
            singular[first + lane] = failed[0, lane] > 0
            for i in range(paths):
                weight = weights[i, lane]
                for k in range(paths):
                    size = lower[i, k, lane] if k <= i else 0.0
                    rows[first + lane, i, k] = complex(weight.real * size, weight.imag * size)


@inlined
def _overlap(cycles: Any, antennas: int) -> Any:
    """Return sin(π M c) / sin(π c). Whole cycles only change the sign, and are removed first."""
    whole_cycles = nearest(cycles)
    half, turns = 0.5 * abs(cycles - whole_cycles) + TINY, whole_cycles * (0.5 * (antennas - 1))
    sign = 1 - 4 * abs(turns - nearest(turns))
    return sign * imag(phasor(half * antennas, True)) / imag(phasor(half, True))
