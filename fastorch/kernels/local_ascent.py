"""Local ascent of one layout, by sequential quadratic programming with BFGS.

This is plain scalar code: the caller evaluates many layouts at once and advances each by one step.
A spacing constraint is linearised as the tangent to an antenna's exclusion disc. That half-plane
lies outside the disc, so every step is feasible.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fastorch.kernels.lanes import LANES
from fastorch.kernels.runtime import entry, uncounted

Vector = NDArray[np.float64]

_LONGEST_STEP = 0.25
"""The longest step along any coordinate, in wavelengths: well within one ripple of the objective.
"""
_INITIAL_INVERSE = 0.3
"""The diagonal of the first inverse Hessian in `advance_rows`, whose callers scale their scores to
a curvature of a few units per squared wavelength."""
_MIN_SHRINK = 0.1
"""The smallest factor on a failed step in backtracking, since its parabola may be a poor model."""
_MIN_COSINE = 1e-4
"""The smallest cosine between a step and the decrease of the gradient at which the BFGS update
stays well conditioned."""


class AscentSettings(NamedTuple):
    """The free coordinates, constraints and stopping rule of a local ascent.

    Coordinates list each antenna's x, then its y, in wavelengths.
    """

    free: NDArray[np.int64]
    """`[n]`: the indices of the coordinates that may change."""
    slots: NDArray[np.int64]
    """Each coordinate's index in `free`, or −1 if it is fixed."""
    upper: Vector
    """`[n]`: each free coordinate's upper bound. The lower bound is 0."""
    pairs: NDArray[np.int64]
    """`[P, 2]`: the pairs of antennas that must keep their distance."""
    gaps: Vector
    """`[P]`: each pair's minimum distance."""
    tolerance: float
    """The ascent stops once a step's predicted gain is below this fraction of the capacity."""
    max_steps: int


class AscentState(NamedTuple):
    """The state of several local ascents, and the working memory that they share."""

    point: Vector  # [lanes, coordinates]: the best so far
    gradient: Vector  # [lanes, n]
    step: Vector  # [lanes, n]
    inverse: Vector  # [lanes, n, n]: the inverse of minus the Hessian
    value: Vector  # [lanes]
    half_planes: Vector  # [lanes, W, 4]: further constraints on single antennas; see `allocate`
    normals: Vector  # [n + 1, n]: of the active constraints
    images: Vector  # [n + 1, n]: inverse @ normals
    factor: Vector  # [n + 1, n + 1]
    vectors: Vector  # [5, n + 1]


def allocate(coordinates: int, n: int, lanes: int = LANES, half_planes: int = 0) -> AscentState:
    """Return a zeroed state for layouts with `coordinates` coordinates, of which n are free.

    Each of a lane's `half_planes` is an antenna's number, the x and y of the inward normal, and the
    antenna's distance from the boundary. The caller sets them for each trial point.
    """
    shapes = [(lanes, coordinates), (lanes, n), (lanes, n), (lanes, n, n), (lanes,)]
    shared = [(n + 1, n), (n + 1, n), (n + 1, n + 1), (5, n + 1)]
    return AscentState(*map(np.zeros, [*shapes, (lanes, half_planes, 4), *shared]))


@entry
def advance_rows(
    freedom: AscentSettings,
    state: AscentState,
    rows: NDArray[np.int64],
    trials: Vector,
    values: Vector,
    gradients: Vector,
    steps: int,
    predicted_gains: Vector,
) -> None:
    """Run `advance` on each of `rows`, for callers in Python.

    `state` is indexed by row number. The other arrays have one entry for each element of `rows`.
    """
    for i in range(len(rows)):
        for j in range(0 if steps else len(freedom.free)):
            state.inverse[rows[i], j, j] = _INITIAL_INVERSE
        predicted_gains[i] = advance(
            freedom, state, rows[i], trials[i], values[i], gradients[i], steps
        )


@uncounted
def advance(
    freedom: AscentSettings,
    state: AscentState,
    lane: int,
    trial: Vector,
    value: float,
    gradient: Vector,
    steps: int,
) -> float:
    """Take the value and gradient at `trial`, and overwrite `trial` with the next point to try.

    Returns the gain that the gradient predicts for that step. When `steps` is 0, the lane's
    `inverse` must already be set.
    """
    first = steps == 0
    free, n = freedom.free, len(freedom.free)
    point, best_gradient, step, inverse = (
        state.point[lane],
        state.gradient[lane],
        state.step[lane],
        state.inverse[lane],
    )
    if first or value > state.value[lane]:
        if not first:
            change = state.vectors[0]
            for i in range(n):
                change[i] = best_gradient[i] - gradient[free[i]]
            _bfgs_update(inverse, step, change, state.vectors[1])
        state.value[lane] = value
        for i in range(len(point)):
            point[i] = trial[i]
        for i in range(n):
            best_gradient[i] = gradient[free[i]]
        _best_step(freedom, state, state.half_planes[lane], point, best_gradient, inverse, step)
        shrink = 1.0
        for i in range(n):
            shrink = min(shrink, _LONGEST_STEP / (abs(step[i]) + 1e-300))
    else:  # backtrack to the maximum of the interpolating parabola
        predicted = _dot(best_gradient, step, n)
        shrink = max(_MIN_SHRINK, 0.5 * predicted / (predicted + state.value[lane] - value))
    for i in range(n):
        step[i] *= shrink
        trial[free[i]] = point[free[i]] + step[i]
    return _dot(best_gradient, step, n)


@uncounted
def _dot(a: Vector, b: Vector, n: int) -> float:
    total = 0.0
    for i in range(n):
        total += a[i] * b[i]
    return total


@uncounted
def _multiply(out: Vector, matrix: Vector, vector: Vector) -> None:
    """Set out = matrix @ vector. The matrix is symmetric, so rows are read in place of columns."""
    n = len(matrix)
    for i in range(n):
        out[i] = 0.0
    for j in range(n):
        weight = vector[j]
        for i in range(n if weight != 0 else 0):
            out[i] += weight * matrix[j, i]


@uncounted
def _bfgs_update(inverse: Vector, step: Vector, change: Vector, image: Vector) -> None:
    """Apply the BFGS update to `inverse`, where `change` is the decrease of the gradient.

    If the gradient did not decrease along the step, the objective is convex there, and `inverse` is
    enlarged in that direction instead.
    """
    n = len(step)
    curvature, length = _dot(step, change, n), _dot(step, step, n)
    _multiply(image, inverse, change)
    if curvature > _MIN_COSINE * math.sqrt(length * _dot(change, change, n)):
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
def _worst_violation(
    freedom: AscentSettings, planes: Vector, point: Vector, step: Vector, normal: Vector
) -> float:
    """Return the largest constraint violation of `step`, and put its inward normal in `normal`."""
    free, slots, upper, pairs, gaps = (
        freedom.free,
        freedom.slots,
        freedom.upper,
        freedom.pairs,
        freedom.gaps,
    )
    worst, bound, pair = 0.0, -1, -1
    for i in range(len(free)):
        normal[i] = 0.0
        end = point[free[i]] + step[i]
        if max(-end, end - upper[i]) > worst:
            worst, bound = max(-end, end - upper[i]), i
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
    plane = -1
    for w in range(len(planes)):
        excess, a = -planes[w, 3], 2 * int(planes[w, 0])
        for axis in range(2):
            if slots[a + axis] >= 0:
                excess -= planes[w, 1 + axis] * step[slots[a + axis]]
        if excess > worst:
            worst, plane = excess, w
    if plane >= 0:
        a = 2 * int(planes[plane, 0])
        for axis in range(2):
            if slots[a + axis] >= 0:
                normal[slots[a + axis]] = planes[plane, 1 + axis]
    elif pair >= 0:
        a, b = 2 * pairs[pair, 0], 2 * pairs[pair, 1]
        distance = math.hypot(point[a] - point[b], point[a + 1] - point[b + 1])
        for axis in range(2):
            if slots[a + axis] >= 0:
                normal[slots[a + axis]] = (point[a + axis] - point[b + axis]) / distance
                normal[slots[b + axis]] = -normal[slots[a + axis]]
    elif bound >= 0:
        normal[bound] = 1.0 if point[free[bound]] + step[bound] < 0 else -1.0
    return worst


@uncounted
def _best_step(
    freedom: AscentSettings,
    state: AscentState,
    planes: Vector,
    point: Vector,
    gradient: Vector,
    inverse: Vector,
    step: Vector,
) -> None:
    """Set `step` to the quadratic model's feasible maximum (Goldfarb and Idnani's dual method)."""
    n, normals, images, factor = len(step), state.normals, state.images, state.factor
    multipliers, dual_step, direction = state.vectors[2], state.vectors[3], state.vectors[4]
    _multiply(step, inverse, gradient)
    count, factored, excess = 0, 0, 0.0
    for _ in range(20 * n + 20):
        if excess == 0:
            excess = _worst_violation(freedom, planes, point, step, normals[count])
            if excess < 1e-10:
                return
            _multiply(images[count], inverse, normals[count])
            multipliers[count] = 0.0
        # Cholesky rows of normals @ images^T; the last belongs to the entering constraint.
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
            dual_step[j] = factor[count, j]
            for later in range(j + 1, count):
                dual_step[j] -= factor[later, j] * dual_step[later]
            dual_step[j] /= factor[j, j]
            for i in range(n):
                direction[i] -= dual_step[j] * images[j, i]
            if dual_step[j] > 1e-12 and multipliers[j] / dual_step[j] < length:
                length, dropped = multipliers[j] / dual_step[j], j
        if length == math.inf:
            break
        for i in range(n):
            step[i] += length * direction[i]
        for j in range(count):
            multipliers[j] -= length * dual_step[j]
        multipliers[count] += length
        if dropped < 0:
            count, factored, excess = count + 1, count + 1, 0.0
            continue
        for j in range(dropped, count):
            multipliers[j] = multipliers[j + 1]
            for i in range(n):
                normals[j, i], images[j, i] = normals[j + 1, i], images[j + 1, i]
        count, factored, excess = count - 1, dropped, max(excess - length * rate, 1e-300)
    if _worst_violation(freedom, planes, point, step, direction) > 1e-8:  # no step is feasible
        for i in range(n):
            step[i] = 0.0
