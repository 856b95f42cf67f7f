"""How an array's capacity changes as its antennas move.

With the covariance held on the receiver's side, an array gains log det(I + E Φ E^H). Its slope is
the capacity's (Danskin). Its curvature leaves out how the covariances and the other arrays answer,
and how any coupling changes, but is near enough for BFGS to start from. Both need only
T = (Φ^-1 + E^H E)^-1.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fastorch.kernels.algebra import add_outer, cholesky, copy_rows, solve_rows, zero
from fastorch.kernels.blocks import Block
from fastorch.kernels.capacity.uplink import Uplink, antennas_of, paths_of, project_form, rank_of
from fastorch.kernels.climb import Climbers, Freedom, Vector
from fastorch.kernels.lanes import conj, imag
from fastorch.kernels.runtime import adaptable, routine

_DAMPING = 0.02
"""Of the mean curvature: the least that any direction is taken to bend."""
_FLAT = 0.1
"""Nats a squared wavelength, for each nat up to one: less curvature than this is not trusted."""


class Derivatives(NamedTuple):
    residual: Block  # [arrays, W, W]: each array's T, lower triangle
    slopes: Block  # [arrays, N]
    rows: NDArray[np.complex128]  # [6, N, W]: of one lane, e and its two derivatives; then times T


@routine
def differentiate(link: Uplink, array: int, out: Derivatives) -> None:
    """Set the array's `residual` and `slopes`, given its Φ in `form`."""
    paths, rank = paths_of(link, array), rank_of(link, array)
    residual, images = out.residual[array], link.images
    project_form(link, array)
    for i in range(rank):
        link.gram[i, i] += 1
    cholesky(link.vectors, link.gram, rank, 1.0)
    for i in range(rank):
        for path in range(paths):
            link.basis[path, i] = images[i, path]
    solve_rows(link.basis, link.vectors, link.basis, paths, rank)
    for i in range(rank):
        for path in range(paths):
            images[i, path] = conj(link.basis[path, i])
    copy_rows(residual, link.form, paths, paths)
    add_outer(residual, images, rank, paths, -1.0)
    set_slopes(link, array, residual, out.slopes[array])


@adaptable
def set_slopes(link: Uplink, array: int, residual: Block, slopes: Block) -> None:
    directions, steering, paths = (
        link.directions[array],
        link.steering[array],
        paths_of(link, array),
    )
    for n in range(antennas_of(link, array)):
        slope = zero(link.value[0])
        for i in range(paths):
            for j in range(i):
                term = steering[n, i] * residual[i, j] * conj(steering[n, j])
                slope += (directions[i] - directions[j]) * imag(term)
        slopes[n] = -4 * math.pi * slope


@routine
def read_slope(link: Uplink, derivatives: Derivatives, lane: int, slope: Vector) -> None:
    column = 0
    for array in range(link.points.shape[0]):
        for n in range(antennas_of(link, array)):
            pull = derivatives.slopes[array, n, lane]
            slope[column], slope[column + 1] = pull.real, pull.imag
            column += 2


@routine
def seed_climb(
    link: Uplink, derivatives: Derivatives, freedom: Freedom, state: Climbers, lane: int
) -> None:
    """Set a lane's `inverse` from each array's own curvature."""
    inverse, column, first = state.inverse[lane], 0, 0
    for i in range(len(inverse)):
        for j in range(len(inverse)):
            inverse[i, j] = 0.0
    flat = _FLAT * min(max(link.value[0, lane], 1e-12), 1.0)
    for array in range(link.points.shape[0]):
        size, end = 0, column + 2 * antennas_of(link, array)
        while first + size < len(inverse) and freedom.free[first + size] < end:
            size += 1
        if size:
            _tabulate(link, derivatives, array, lane)
        for q in range(size):
            for p in range(q + 1):
                one, other = freedom.free[first + q] - column, freedom.free[first + p] - column
                state.normals[q, p] = _bend(link, derivatives.rows, array, lane, one, other)
        _invert(inverse, first, size, state.normals, state.factor, flat)
        column, first = end, first + size


@routine
def _tabulate(link: Uplink, derivatives: Derivatives, array: int, lane: int) -> None:
    """The derivatives lack their factor j2π."""
    rows, residual, paths = derivatives.rows, derivatives.residual[array], paths_of(link, array)
    for n in range(antennas_of(link, array)):
        for i in range(paths):
            own, way = link.steering[array, n, i, lane], link.directions[array, i, lane]
            rows[0, n, i], rows[1, n, i], rows[2, n, i] = own, own * way.real, own * way.imag
        for j in range(paths):
            plain = along = across = 0j
            for i in range(paths):
                entry = residual[i, j, lane] if i >= j else residual[j, i, lane].conjugate()
                plain += rows[0, n, i] * entry
                along += rows[1, n, i] * entry
                across += rows[2, n, i] * entry
            rows[3, n, j], rows[4, n, j], rows[5, n, j] = plain, along, across


@routine
def _bend(
    link: Uplink, rows: NDArray[np.complex128], array: int, lane: int, one: int, other: int
) -> float:
    """Minus the second derivative in two of the array's coordinates."""
    n, a, m, b = one >> 1, one & 1, other >> 1, other & 1
    second = both = overlap = there = back = 0j
    for i in range(paths_of(link, array)):
        way, own = link.directions[array, i, lane], rows[0, n, i].conjugate()
        second += rows[1 + a, n, i] * (way.imag if b else way.real) * rows[3, n, i].conjugate()
        both += rows[4 + a, n, i] * rows[1 + b, m, i].conjugate()
        overlap += rows[3, m, i] * own
        there += rows[4 + a, n, i] * rows[0, m, i].conjugate()
        back += rows[4 + b, m, i] * own
    same = 1.0 if n == m else 0.0
    return 8 * math.pi**2 * (same * (second - both) + both * overlap - there * back).real


@routine
def _invert(out: Vector, first: int, size: int, bends: Vector, factor: Vector, flat: float) -> None:
    """Into a diagonal block of `out`, after raising the curvature until it is safely positive."""
    shift, j = flat, 0
    for i in range(size):
        shift += _DAMPING * abs(bends[i, i]) / size
    while j < size:  # Cholesky, column by column
        for i in range(j, size):
            entry = bends[i, j] + shift * (i == j)
            for k in range(j):
                entry -= factor[i, k] * factor[j, k]
            if i == j and entry < shift / 2:
                shift, j = 4 * shift, -1
                break
            factor[i, j] = math.sqrt(entry) if i == j else entry / factor[j, j]
        j += 1
    for j in range(size):  # row j of `bends` becomes column j of the factor's inverse
        for i in range(j, size):
            entry = 1.0 * (i == j)
            for k in range(j, i):
                entry -= factor[i, k] * bends[j, k]
            bends[j, i] = entry / factor[i, i]
    for i in range(size):
        for j in range(i + 1):
            entry = 0.0
            for k in range(i, size):
                entry += bends[i, k] * bends[j, k]
            out[first + i, first + j] = out[first + j, first + i] = entry
