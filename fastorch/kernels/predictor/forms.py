"""Small dense linear algebra in plain loops, which compile far faster than array expressions."""

import math
from typing import Any

from numpy.typing import NDArray

from fastorch.kernels.runtime import uncounted

Numbers = NDArray[Any]


@uncounted
def product(out: Numbers, left: Numbers, right: Numbers) -> None:
    """Set out = left @ right."""
    for i in range(left.shape[0]):
        for j in range(right.shape[1]):
            out[i, j] = 0
        for k in range(left.shape[1]):
            factor = left[i, k]
            for j in range(right.shape[1]):
                out[i, j] += factor * right[k, j]


@uncounted
def layer(out: Numbers, weights: Numbers, inputs: Numbers, bias: Numbers, floor: float) -> None:
    """Apply a linear layer to the columns of `inputs`. A `floor` of 0 adds a ReLU; −inf none."""
    product(out, weights, inputs)
    for i in range(weights.shape[0]):
        for j in range(inputs.shape[1]):
            out[i, j] = max(out[i, j] + bias[i], floor)


@uncounted
def add_antenna(form: Numbers, cosines: Numbers, position: float, work: Numbers) -> None:
    """Replace T = `form` by (T⁻¹ + e e^H)⁻¹, for the steering vector e at `position`."""
    size, inner = len(cosines), 1.0
    for i in range(size):
        work[0, i] = phasor(cosines[i] * position)
    for i in range(size):
        work[1, i] = 0
        for j in range(size):
            work[1, i] += form[i, j] * work[0, j]
        inner += (work[0, i].conjugate() * work[1, i]).real
    for i in range(size):
        for j in range(size):
            form[i, j] -= work[1, i] * work[1, j].conjugate() * (1 / inner)


@uncounted
def phasor(cycles: float) -> complex:
    """Return exp(j2π cycles)."""
    return complex(math.cos(2 * math.pi * cycles), math.sin(2 * math.pi * cycles))


@uncounted
def solve_in_place(matrix: Numbers, right: Numbers) -> None:
    """Replace `right` by matrix⁻¹ right, by Gauss-Jordan elimination. `matrix` is overwritten."""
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
    """Put e^H T e in `out` for each of the `columns` e, and T e in `images`."""
    product(images, form, columns)
    for g in range(len(out)):
        total = 0.0
        for i in range(len(form)):
            total += (columns[i, g].conjugate() * images[i, g]).real
        out[g] = max(total, 0.0)


@uncounted
def moments(values: Numbers) -> tuple[float, float]:
    """Return the mean and the sample standard deviation."""
    mean = square = 0.0
    for value in values:
        mean += value / len(values)
    for value in values:
        square += (value - mean) * (value - mean)
    return mean, math.sqrt(square / (len(values) - 1))
