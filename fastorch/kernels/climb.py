"""Continuous refinement of one layout, by sequential quadratic programming with BFGS.

This is plain scalar code: the caller evaluates many layouts at once and advances each by one step.
The plane that touches an antenna's exclusion disc lies outside it, so every step is feasible.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fastorch.kernels.lanes import LANES
from fastorch.kernels.runtime import entry, uncounted

Vector = NDArray[np.float64]

_LONGEST_STEP = 0.25
"""In wavelengths, along any one coordinate: well within one ripple of the landscape."""
_FIRST_INVERSE = 0.3
"""For a caller in Python, whose scores bend by a few units a squared wavelength."""
_LEAST_SHRINK = 0.1
"""A step that failed is cut to no less than this, since its parabola may be a poor model."""
_CONCAVE = 1e-4
"""The least cosine between a step and the slope's fall at which BFGS stays well conditioned."""


class Freedom(NamedTuple):
    """What may move. Coordinates list each antenna's x, then its y."""

    free: NDArray[np.int64]
    """The coordinates that may change."""
    slots: NDArray[np.int64]
    """Each coordinate's place in `free`, or −1."""
    upper: Vector
    """Each free coordinate stays between 0 and this."""
    pairs: NDArray[np.int64]
    """`[P, 2]`: antennas that must keep their distance."""
    gaps: Vector
    tolerance: float
    """Stop once a step promises less than this share of the capacity."""
    max_steps: int


class Climbers(NamedTuple):
    """The state of several climbs, and shared working space."""

    point: Vector  # [lanes, coordinates]: the best so far
    slope: Vector  # [lanes, n]
    step: Vector  # [lanes, n]
    inverse: Vector  # [lanes, n, n]: of minus the Hessian
    value: Vector  # [lanes]
    normals: Vector  # [n + 1, n]: the binding constraints
    images: Vector  # [n + 1, n]: inverse @ normals
    factor: Vector  # [n + 1, n + 1]
    vectors: Vector  # [5, n + 1]


def allocate(coordinates: int, n: int, lanes: int = LANES) -> Climbers:
    """For layouts of so many `coordinates`, of which n are free."""
    shapes = [(lanes, coordinates), (lanes, n), (lanes, n), (lanes, n, n), (lanes,)]
    return Climbers(*map(np.zeros, [*shapes, (n + 1, n), (n + 1, n), (n + 1, n + 1), (5, n + 1)]))


@entry
def advance_rows(
    freedom: Freedom,
    state: Climbers,
    rows: NDArray[np.int64],
    trials: Vector,
    values: Vector,
    slopes: Vector,
    steps: int,
    promises: Vector,
) -> None:
    """`advance` for a caller in Python. All arrays but `state` run over the listed `rows`."""
    for i in range(len(rows)):
        for j in range(0 if steps else len(freedom.free)):
            state.inverse[rows[i], j, j] = _FIRST_INVERSE
        promises[i] = advance(freedom, state, rows[i], trials[i], values[i], slopes[i], steps)


@uncounted
def advance(
    freedom: Freedom,
    state: Climbers,
    lane: int,
    trial: Vector,
    value: float,
    slope: Vector,
    steps: int,
) -> float:
    """Take in the evaluation of `trial`, overwrite it with the next, and return its promise.

    At the first step, the lane's `inverse` must have been set.
    """
    first = steps == 0
    free, n = freedom.free, len(freedom.free)
    point, known, step, inverse = (
        state.point[lane],
        state.slope[lane],
        state.step[lane],
        state.inverse[lane],
    )
    if first or value > state.value[lane]:
        if not first:
            change = state.vectors[0]
            for i in range(n):
                change[i] = known[i] - slope[free[i]]
            _update(inverse, step, change, state.vectors[1])
        state.value[lane] = value
        for i in range(len(point)):
            point[i] = trial[i]
        for i in range(n):
            known[i] = slope[free[i]]
        _best_step(freedom, state, point, known, inverse, step)
        shrink = 1.0
        for i in range(n):
            shrink = min(shrink, _LONGEST_STEP / (abs(step[i]) + 1e-300))
    else:  # to the top of the parabola through what is known
        rise = _dot(known, step, n)
        shrink = max(_LEAST_SHRINK, 0.5 * rise / (rise + state.value[lane] - value))
    for i in range(n):
        step[i] *= shrink
        trial[free[i]] = point[free[i]] + step[i]
    return _dot(known, step, n)


@uncounted
def _dot(a: Vector, b: Vector, n: int) -> float:
    total = 0.0
    for i in range(n):
        total += a[i] * b[i]
    return total


@uncounted
def _multiply(out: Vector, matrix: Vector, vector: Vector) -> None:
    """With a symmetric matrix, whose rows can stand for its columns."""
    n = len(matrix)
    for i in range(n):
        out[i] = 0.0
    for j in range(n):
        weight = vector[j]
        for i in range(n if weight != 0 else 0):
            out[i] += weight * matrix[j, i]


@uncounted
def _update(inverse: Vector, step: Vector, change: Vector, image: Vector) -> None:
    """BFGS. Where the slope did not fall the surface is convex, and that direction is stretched."""
    n = len(step)
    curvature, length = _dot(step, change, n), _dot(step, step, n)
    _multiply(image, inverse, change)
    if curvature > _CONCAVE * math.sqrt(length * _dot(change, change, n)):
        weight = (1 + _dot(image, change, n) / curvature) / 2
        for i in range(n):
            image[i] = (weight * step[i] - image[i]) / curvature
    else:
        _multiply(image, inverse, step)
        weight = _dot(image, step, n) / (length * length + 1e-300)
        for i in range(n):
            image[i] = weight * step[i]
    for i in range(n):
        for j in range(n):
            inverse[i, j] += step[i] * image[j] + image[i] * step[j]


@uncounted
def _worst_violation(freedom: Freedom, point: Vector, step: Vector, normal: Vector) -> float:
    """By how much `step` breaks its worst constraint, whose inward normal goes in `normal`."""
    free, slots, upper, pairs, gaps = (
        freedom.free,
        freedom.slots,
        freedom.upper,
        freedom.pairs,
        freedom.gaps,
    )
    worst, wall, pair = 0.0, -1, -1
    for i in range(len(free)):
        normal[i] = 0.0
        end = point[free[i]] + step[i]
        if max(-end, end - upper[i]) > worst:
            worst, wall = max(-end, end - upper[i]), i
    for p in range(len(pairs)):
        a, b = 2 * pairs[p, 0], 2 * pairs[p, 1]
        square = closing = 0.0
        for axis in range(2):
            offset = point[a + axis] - point[b + axis]
            square += offset * offset
            if slots[a + axis] >= 0:
                closing -= offset * (step[slots[a + axis]] - step[slots[b + axis]])
        excess = gaps[p] + (closing - square) / math.sqrt(square)
        if excess > worst:
            worst, pair = excess, p
    if pair >= 0:
        a, b = 2 * pairs[pair, 0], 2 * pairs[pair, 1]
        distance = math.hypot(point[a] - point[b], point[a + 1] - point[b + 1])
        for axis in range(2):
            if slots[a + axis] >= 0:
                normal[slots[a + axis]] = (point[a + axis] - point[b + axis]) / distance
                normal[slots[b + axis]] = -normal[slots[a + axis]]
    elif wall >= 0:
        normal[wall] = 1.0 if point[free[wall]] + step[wall] < 0 else -1.0
    return worst


@uncounted
def _best_step(
    freedom: Freedom, state: Climbers, point: Vector, slope: Vector, inverse: Vector, step: Vector
) -> None:
    """The feasible maximum of the quadratic model, by Goldfarb and Idnani's dual method."""
    n, normals, images, factor = len(step), state.normals, state.images, state.factor
    prices, trade, direction = state.vectors[2], state.vectors[3], state.vectors[4]
    _multiply(step, inverse, slope)
    count, factored, excess = 0, 0, 0.0
    for _ in range(20 * n + 20):
        if excess == 0:
            excess = _worst_violation(freedom, point, step, normals[count])
            if excess < 1e-10:
                return
            _multiply(images[count], inverse, normals[count])
            prices[count] = 0.0
        # Cholesky rows of normals @ images^T; the last belongs to the constraint coming in.
        for i in range(factored, count + 1):
            for j in range(i + 1):
                entry = _dot(normals[i], images[j], n) - _dot(factor[i], factor[j], j)
                factor[i, j] = math.sqrt(max(entry, 0.0)) if i == j else entry / factor[j, j]
        rate, dropped = factor[count, count] ** 2, -1
        independent = count < n and rate > 1e-11 * _dot(normals[count], images[count], n)
        length = excess / rate if independent else math.inf
        for i in range(n):
            direction[i] = images[count, i]
        for j in range(count - 1, -1, -1):
            trade[j] = factor[count, j]
            for later in range(j + 1, count):
                trade[j] -= factor[later, j] * trade[later]
            trade[j] /= factor[j, j]
            for i in range(n):
                direction[i] -= trade[j] * images[j, i]
            if trade[j] > 1e-12 and prices[j] / trade[j] < length:
                length, dropped = prices[j] / trade[j], j
        if length == math.inf:
            break
        for i in range(n):
            step[i] += length * direction[i]
        for j in range(count):
            prices[j] -= length * trade[j]
        prices[count] += length
        if dropped < 0:
            count, factored, excess = count + 1, count + 1, 0.0
            continue
        for j in range(dropped, count):
            prices[j] = prices[j + 1]
            for i in range(n):
                normals[j, i], images[j, i] = normals[j + 1, i], images[j + 1, i]
        count, factored, excess = count - 1, dropped, max(excess - length * rate, 1e-300)
    if _worst_violation(freedom, point, step, direction) > 1e-8:  # jammed: no step is feasible
        for i in range(n):
            step[i] = 0.0
