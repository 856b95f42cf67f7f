"""The gradient and Hessian of an array's capacity in its antennas' positions.

With the covariance fixed on the receiver's side, an array contributes log det(I + E Φ E^H). The
gradient of that is the capacity's, by Danskin's theorem. Its Hessian leaves out how the covariances
and the other arrays respond, and how any coupling changes, but is close enough to start BFGS from.
Both need only T = (Φ^-1 + E^H E)^-1.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fastorch.kernels.algebra import add_outer, cholesky, copy_rows, solve_rows, zero
from fastorch.kernels.blocks import Block
from fastorch.kernels.capacity.uplink import Uplink, antennas_of, paths_of, project_form, rank_of
from fastorch.kernels.lanes import conj, imag
from fastorch.kernels.local_ascent import AscentSettings, AscentState, Vector
from fastorch.kernels.runtime import adaptable, routine

_DAMPING = 0.02
"""The damping added to the curvature in every direction, as a fraction of the mean curvature."""
_MIN_CURVATURE = 0.1
"""The smallest curvature that is trusted, in nats per squared wavelength. For a capacity below one
nat it is scaled down in proportion."""


class Derivatives(NamedTuple):
    """The gradients of all arrays, and the working memory for their Hessians."""

    residual: Block  # [arrays, W, W]: each array's T, lower triangle
    gradients: Block  # [arrays, N]: x + jy, in nats per wavelength
    rows: NDArray[np.complex128]  # [6, N, W]: one lane's e, ∂e/∂x, ∂e/∂y, then each times T


@routine
def differentiate(link: Uplink, array: int, out: Derivatives) -> None:
    """Set the array's `residual` and `gradients`, given its Φ in `form`."""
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
    set_gradients(link, array, residual, out.gradients[array])


@adaptable
def set_gradients(link: Uplink, array: int, residual: Block, gradients: Block) -> None:
    """Put the gradient for each of an array's antennas in `gradients` `[N]`, given its T."""
    directions, steering, paths = (
        link.directions[array],
        link.steering[array],
        paths_of(link, array),
    )
    for n in range(antennas_of(link, array)):
        gradient = zero(link.value[0])
        for i in range(paths):
            for j in range(i):
                term = steering[n, i] * residual[i, j] * conj(steering[n, j])
                gradient += (directions[i] - directions[j]) * imag(term)
        gradients[n] = -4 * math.pi * gradient


@routine
def read_gradient(link: Uplink, derivatives: Derivatives, lane: int, gradient: Vector) -> None:
    """Copy a lane's gradients into `gradient` `[2 A]`, as x and y of each antenna in turn."""
    column = 0
    for array in range(link.points.shape[0]):
        for n in range(antennas_of(link, array)):
            entry = derivatives.gradients[array, n, lane]
            gradient[column], gradient[column + 1] = entry.real, entry.imag
            column += 2


@routine
def init_inverse_hessian(
    link: Uplink, derivatives: Derivatives, freedom: AscentSettings, state: AscentState, lane: int
) -> None:
    """Set a lane's `inverse` for BFGS, with a diagonal block from each array's own Hessian."""
    inverse, column, first = state.inverse[lane], 0, 0
    for i in range(len(inverse)):
        for j in range(len(inverse)):
            inverse[i, j] = 0.0
    floor = _MIN_CURVATURE * min(max(link.value[0, lane], 1e-12), 1.0)
    for array in range(link.points.shape[0]):
        size, end = 0, column + 2 * antennas_of(link, array)
        while first + size < len(inverse) and freedom.free[first + size] < end:
            size += 1
        if size:
            _tabulate(link, derivatives, array, lane)
        for q in range(size):
            for p in range(q + 1):
                one, other = freedom.free[first + q] - column, freedom.free[first + p] - column
                state.normals[q, p] = _curvature(link, derivatives.rows, array, lane, one, other)
        _invert(inverse, first, size, state.normals, state.factor, floor)
        column, first = end, first + size


@routine
def _tabulate(link: Uplink, derivatives: Derivatives, array: int, lane: int) -> None:
    """Fill `derivatives.rows` for one lane and array. The derivatives omit their factor j2π."""
    rows, residual, paths = derivatives.rows, derivatives.residual[array], paths_of(link, array)
    for n in range(antennas_of(link, array)):
        for i in range(paths):
            phase, direction = link.steering[array, n, i, lane], link.directions[array, i, lane]
            rows[0, n, i], rows[1, n, i], rows[2, n, i] = (
                phase,
                phase * direction.real,
                phase * direction.imag,
            )
        for j in range(paths):
            plain = by_x = by_y = 0j
            for i in range(paths):
                entry = residual[i, j, lane] if i >= j else residual[j, i, lane].conjugate()
                plain += rows[0, n, i] * entry
                by_x += rows[1, n, i] * entry
                by_y += rows[2, n, i] * entry
            rows[3, n, j], rows[4, n, j], rows[5, n, j] = plain, by_x, by_y


@routine
def _curvature(
    link: Uplink, rows: NDArray[np.complex128], array: int, lane: int, one: int, other: int
) -> float:
    """Return minus the second derivative in two of the array's coordinates."""
    n, a, m, b = one >> 1, one & 1, other >> 1, other & 1
    second = both = overlap = cross_nm = cross_mn = 0j
    for i in range(paths_of(link, array)):
        direction, conjugate = link.directions[array, i, lane], rows[0, n, i].conjugate()
        second += (
            rows[1 + a, n, i]
            * (direction.imag if b else direction.real)
            * rows[3, n, i].conjugate()
        )
        both += rows[4 + a, n, i] * rows[1 + b, m, i].conjugate()
        overlap += rows[3, m, i] * conjugate
        cross_nm += rows[4 + a, n, i] * rows[0, m, i].conjugate()
        cross_mn += rows[4 + b, m, i] * conjugate
    same = 1.0 if n == m else 0.0
    return 8 * math.pi**2 * (same * (second - both) + both * overlap - cross_nm * cross_mn).real


@routine
def _invert(
    out: Vector, first: int, size: int, curvature: Vector, factor: Vector, floor: float
) -> None:
    """Invert `curvature` into a diagonal block of `out`, damped to be safely positive definite."""
    shift, j = floor, 0
    for i in range(size):
        shift += _DAMPING * abs(curvature[i, i]) / size
    while j < size:  # Cholesky, column by column
        for i in range(j, size):
            entry = curvature[i, j] + shift * (i == j)
            for k in range(j):
                entry -= factor[i, k] * factor[j, k]
            if i == j and entry < shift / 2:
                shift, j = 4 * shift, -1
                break
            factor[i, j] = math.sqrt(entry) if i == j else entry / factor[j, j]
        j += 1
    for j in range(size):  # row j of `curvature` becomes column j of the factor's inverse
        for i in range(j, size):
            entry = 1.0 * (i == j)
            for k in range(j, i):
                entry -= factor[i, k] * curvature[j, k]
            curvature[j, i] = entry / factor[i, i]
    for i in range(size):
        for j in range(i + 1):
            entry = 0.0
            for k in range(i, size):
                entry += curvature[i, k] * curvature[j, k]
            out[first + i, first + j] = out[first + j, first + i] = entry
