"""Small dense linear algebra on blocks. Sizes are arguments, so one buffer serves any user."""

import math
from typing import Any

import numpy as np

from fastorch.kernels.blocks import Block
from fastorch.kernels.lanes import (
    LANES,
    any_lane,
    conj,
    constant,
    exponent,
    fma,
    imag,
    make_complex,
    mantissa,
    maximum,
    nearest,
    polynomial,
    real,
    sqrt,
    where,
)
from fastorch.kernels.runtime import inlined, routine

TINY = 1e-30
"""A guard against division by zero, which is still a normal number in float32."""
_MAX_SWEEPS = 30
"""The limit on Jacobi sweeps. They converge quadratically, in under ten, so it only guards NaN."""
_SINE = tuple((-1) ** k * math.pi ** (2 * k + 1) / math.factorial(2 * k + 1) for k in range(11))[
    ::-1
]
_COSINE = tuple((-1) ** k * math.pi ** (2 * k) / math.factorial(2 * k) for k in range(11))[::-1]
_ROUGH_SINE, _ROUGH_COSINE = _SINE[4:], _COSINE[4:]
_NODES = (1 - np.cos(np.pi * np.arange(1, 7) / 6)) / 2
_LOG = tuple(np.polyfit(_NODES, np.log1p(_NODES) / _NODES, 5).tolist())
"""A polynomial for log(1 + x) / x on [0, 1]. It is exact at 1, so that `log` has no jumps."""


@inlined
def squared(z: Any) -> Any:
    """Return |z|²."""
    return fma(real(z), real(z), imag(z) * imag(z))


@inlined
def dot(a: Any, b: Any) -> Any:
    """Return the inner product of two planar vectors x + jy, which is Re(a conj(b))."""
    return fma(real(a), real(b), imag(a) * imag(b))


@inlined
def zero(like: Any) -> Any:
    """Return a complex zero in the precision of `like`."""
    return make_complex(constant(like, 0), 0)


@inlined
def phasor(cycles: Any, exact: bool) -> Any:
    """Return exp(j2π cycles), to 1e-15 if `exact` and else to 1e-7.

    It is computed as the square of the Taylor series at half the angle.
    """
    x = cycles - nearest(cycles)
    if exact:
        sine, cosine = x * polynomial(_SINE, x * x), polynomial(_COSINE, x * x)
    else:
        sine, cosine = x * polynomial(_ROUGH_SINE, x * x), polynomial(_ROUGH_COSINE, x * x)
    return make_complex(cosine * cosine - sine * sine, 2 * sine * cosine)


@inlined
def log(x: Any) -> Any:
    """Return the natural logarithm of a positive number, to 1e-5."""
    fraction = mantissa(x) - 1
    return fma(polynomial(_LOG, fraction), fraction, exponent(x) * math.log(2))


@routine
def steer(
    out: Block, directions: Block, points: Block, count: int, paths: int, exact: bool
) -> None:
    """out[n, l] = exp(j2π points[n]·directions[l]). Points and directions are x + jy."""
    for n in range(count):
        for path in range(paths):
            out[n, path] = phasor(dot(points[n], directions[path]), exact)


@routine
def combine(out: Block, weights: Block, rows: Block, count: int, inner: int, width: int) -> None:
    """out = weights @ rows, of shape [count, inner] @ [inner, width]."""
    for i in range(count):
        for j in range(0, width, 2):
            other = min(j + 1, width - 1)
            first = second = zero(out[0, 0])
            for k in range(inner):
                first = fma(weights[i, k], rows[k, j], first)
                second = fma(weights[i, k], rows[k, other], second)
            out[i, j], out[i, other] = first, second


@routine
def overlaps(out: Block, a: Block, b: Block, count: int, others: int, width: int) -> None:
    """out[i, j] = a[i]·conj(b[j]) for `count` rows of a and `others` rows of b."""
    for i in range(count):
        for j in range(others):
            total = zero(out[0, 0])
            for k in range(width):
                total = fma(a[i, k], conj(b[j, k]), total)
            out[i, j] = total


@inlined
def _two_sums(matrix: Block, i: int, j: int, j2: int, width: int) -> Any:
    """Return the inner products of row i with the conjugates of rows j and j2.

    One sum at a time waits for the cache, and four at a time do not fit AVX2's registers.
    """
    first = second = zero(matrix[0, 0])
    for k in range(width):
        first = fma(matrix[i, k], conj(matrix[j, k]), first)
        second = fma(matrix[i, k], conj(matrix[j2, k]), second)
    return first, second


@routine
def hermitian_overlaps(out: Block, a: Block, b: Block, count: int, width: int) -> None:
    """Compute `overlaps` with half the work, where the result is known to be Hermitian."""
    for i in range(count):
        for j in range(i + 1):
            total = zero(out[0, 0])
            for k in range(width):
                total = fma(a[i, k], conj(b[j, k]), total)
            out[j, i], out[i, j] = conj(total), total


@routine
def add_outer(matrix: Block, rows: Block, count: int, width: int, sign: float) -> None:
    """Add sign · x x^H for each of the rows x to the lower triangle of `matrix`."""
    for i in range(width % 2, width, 2):
        for j in range(i + 2):
            upper = lower = zero(matrix[0, 0])
            for k in range(count):
                other = conj(rows[k, j])
                upper, lower = fma(rows[k, i], other, upper), fma(rows[k, i + 1], other, lower)
            if j <= i:
                matrix[i, j] += sign * upper
            matrix[i + 1, j] += sign * lower
    for k in range(count * (width % 2)):
        matrix[0, 0] += sign * squared(rows[k, 0])


@routine
def set_diagonal(matrix: Block, size: int, value: float) -> None:
    """Set the leading `size` × `size` block of `matrix` to `value` times the identity."""
    for i in range(size):
        for j in range(size):
            matrix[i, j] = value if i == j else 0.0


@routine
def copy_rows(out: Block, rows: Block, count: int, width: int) -> None:
    """Copy the leading `count` × `width` block of `rows` to `out`."""
    for i in range(count):
        for j in range(width):
            out[i, j] = rows[i, j]


@routine
def cholesky(out: Block, matrix: Block, size: int, floor: float) -> None:
    """Put the lower Cholesky factor of `matrix` in `out`. Only the lower triangle is read.

    Each diagonal entry d is stored as d + j/d, so that solving needs no division. `floor` is a
    known lower bound on the pivots, which keeps rounding from breaking the factorisation.
    """
    for j in range(0, size, 2):
        j2 = min(j + 1, size - 1)
        first, _ = _two_sums(out, j, j, j, j)
        root = sqrt(maximum(real(matrix[j, j] - first), floor))
        inverse = 1 / root
        out[j, j] = make_complex(root, inverse)
        if j2 == j:
            break
        first, second = _two_sums(out, j2, j, j2, j)
        below = (matrix[j2, j] - first) * inverse
        root = sqrt(maximum(real(matrix[j2, j2] - second) - squared(below), floor))
        inverse2 = 1 / root
        out[j2, j], out[j2, j2] = below, make_complex(root, inverse2)
        for i in range(j + 2, size):
            first, second = _two_sums(out, i, j, j2, j)
            out[i, j] = first = (matrix[i, j] - first) * inverse
            out[i, j2] = fma(-first, conj(below), matrix[i, j2] - second) * inverse2


@routine
def solve_rows(out: Block, factor: Block, rows: Block, count: int, size: int) -> None:
    """out[r] = factor^-1 rows[r], for a factor from `cholesky`."""
    for i in range(0, size, 2):
        i2 = min(i + 1, size - 1)
        for r in range(count):
            first, second = rows[r, i], rows[r, i2]
            for k in range(i):
                first = fma(-factor[i, k], out[r, k], first)
                second = fma(-factor[i2, k], out[r, k], second)
            first *= imag(factor[i, i])
            out[r, i2] = (second - factor[i2, i] * first) * imag(factor[i2, i2])
            out[r, i] = first


@routine
def log_det(out: Block, factor: Block, size: int) -> None:
    """out[0] = log det(C C^H) in nats, for a factor C from `cholesky`."""
    for lane in range(LANES):
        total, product = 0.0, 1.0
        for i in range(size):
            product *= factor[i, i, lane].real
            if product > 1e200:
                total, product = total + math.log(product), 1.0
        out[0, lane] = 2 * (total + math.log(product))


@routine
def diagonalise(matrix: Block, vectors: Block, size: int, tolerance: float) -> None:
    """Diagonalise the Hermitian `matrix` A in place, by Jacobi's method.

    `vectors` gets the V for which V A V^H is the diagonal result. Pairs are taken round-robin, so
    that consecutive rotations do not wait for each other.
    """
    set_diagonal(vectors, size, 1.0)
    trace = constant(matrix[0, 0], 0)
    for i in range(size):
        trace += real(matrix[i, i])
    noise = tolerance * tolerance * trace + 1e-15
    for _ in range(_MAX_SWEEPS):
        rotated = False
        for total in range(1, 2 * size - 2):
            for p in range(max(0, total - size + 1), (total + 1) // 2):
                q = total - p
                a, b, cross = real(matrix[p, p]), real(matrix[q, q]), matrix[p, q]
                cross_squared = squared(cross)
                rotate = cross_squared > tolerance * tolerance * abs(a * b) + noise * noise
                if not any_lane(rotate):
                    continue
                rotated = True
                half = 0.5 * (a - b)
                root = sqrt(half * half + cross_squared)
                ratio = where(rotate, 1 / (half + where(half < 0, -root, root)), 0)
                cosine = 1 / sqrt(1 + ratio * ratio * cross_squared)
                sine = cross * (ratio * cosine)
                back = -conj(sine)
                for k in range(size):
                    x, y = vectors[p, k], vectors[q, k]
                    vectors[p, k], vectors[q, k] = (
                        fma(cosine, x, sine * y),
                        fma(cosine, y, back * x),
                    )
                    if k != p and k != q:
                        x, y = matrix[p, k], matrix[q, k]
                        x, y = fma(cosine, x, sine * y), fma(cosine, y, back * x)
                        matrix[p, k], matrix[q, k] = x, y
                        matrix[k, p], matrix[k, q] = conj(x), conj(y)
                matrix[p, p], matrix[q, q] = a + ratio * cross_squared, b - ratio * cross_squared
                matrix[p, q] = cross * where(rotate, constant(a, 0), 1)
                matrix[q, p] = conj(matrix[p, q])
        if not rotated:
            break
