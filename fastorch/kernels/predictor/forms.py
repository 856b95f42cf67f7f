"""Small dense algebra, in plain loops, which compile far sooner than array expressions."""

import math
from typing import Any

from numpy.typing import NDArray

from fastorch.kernels.runtime import uncounted

Numbers = NDArray[Any]


@uncounted
def product(out: Numbers, left: Numbers, right: Numbers) -> None:
    for i in range(left.shape[0]):
        for j in range(right.shape[1]):
            out[i, j] = 0
        for k in range(left.shape[1]):
            factor = left[i, k]
            for j in range(right.shape[1]):
                out[i, j] += factor * right[k, j]


@uncounted
def layer(out: Numbers, weights: Numbers, inputs: Numbers, bias: Numbers, floor: float) -> None:
    """A linear layer on the columns of `inputs`; with a `floor` of 0, a ReLU follows."""
    product(out, weights, inputs)
    for i in range(weights.shape[0]):
        for j in range(inputs.shape[1]):
            out[i, j] = max(out[i, j] + bias[i], floor)


@uncounted
def take_out(form: Numbers, cosines: Numbers, position: float, work: Numbers) -> None:
    """T becomes (T⁻¹ + e e^H)⁻¹, for an antenna at `position`."""
    size, inner = len(cosines), 1.0
    for i in range(size):
        work[0, i] = turn(cosines[i] * position)
    for i in range(size):
        work[1, i] = 0
        for j in range(size):
            work[1, i] += form[i, j] * work[0, j]
        inner += (work[0, i].conjugate() * work[1, i]).real
    for i in range(size):
        for j in range(size):
            form[i, j] -= work[1, i] * work[1, j].conjugate() * (1 / inner)


@uncounted
def turn(cycles: float) -> complex:
    return complex(math.cos(2 * math.pi * cycles), math.sin(2 * math.pi * cycles))


@uncounted
def solve_in_place(matrix: Numbers, right: Numbers) -> None:
    """`right` becomes matrix⁻¹ right, by Gauss-Jordan elimination with pivoting."""
    size = len(matrix)
    for k in range(size):
        best = k
        for i in range(k, size):
            if abs(matrix[i, k]) > abs(matrix[best, k]):
                best = i
        scale = matrix[best, k].conjugate() * (1 / abs(matrix[best, k]) ** 2)
        for j in range(size):
            matrix[best, j], matrix[k, j] = matrix[k, j], matrix[best, j] * scale
            right[best, j], right[k, j] = right[k, j], right[best, j] * scale
        for i in range(size):
            factor = matrix[i, k]
            for j in range(size if i != k else 0):
                matrix[i, j] -= factor * matrix[k, j]
                right[i, j] -= factor * right[k, j]


@uncounted
def score_places(out: Numbers, form: Numbers, columns: Numbers, images: Numbers) -> None:
    """e^H T e for each of the `columns` e. Leaves T e in `images`."""
    product(images, form, columns)
    for g in range(len(out)):
        total = 0.0
        for i in range(len(form)):
            total += (columns[i, g].conjugate() * images[i, g]).real
        out[g] = max(total, 0.0)


@uncounted
def moments(values: Numbers) -> tuple[float, float]:
    """The mean, and the standard deviation of a sample."""
    mean = square = 0.0
    for value in values:
        mean += value / len(values)
    for value in values:
        square += (value - mean) * (value - mean)
    return mean, math.sqrt(square / (len(values) - 1))
