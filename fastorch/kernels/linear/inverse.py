"""(Γ + diag(ridge))^-1: afresh, and as one antenna or one stream leaves or joins.

Either changes it by rank one, at the cost of a product with a vector. Where that would cancel too
many digits the update is refused, and the caller starts afresh.
"""

from typing import Any

from fastorch.kernels.algebra import (
    TINY,
    add_outer,
    cholesky,
    dot,
    set_diagonal,
    solve_rows,
    zero,
)
from fastorch.kernels.blocks import Block
from fastorch.kernels.lanes import any_lane, conj, constant, fma, real, where
from fastorch.kernels.linear.rule import Rule
from fastorch.kernels.linear.state import State
from fastorch.kernels.runtime import routine

_NULLING = 1e-9
"""Zero forcing's ridge over the user's strength: it keeps Γ invertible with an antenna out."""
_LEAST_LEFT, _LEAST_LEFT_EXACT = 1e-4, 1e-10
"""Times the strain: the least share of a number that an update may leave, in either precision."""
_USUAL_STRAIN = 100.0
"""Added to the strain, for the rounding that gathers over the updates between two inversions."""


@routine
def invert(state: State, rule: Rule) -> None:
    """`inverse` for `rows` and today's powers. Leaves its factor in `root`."""
    (rows, streams), matrix, inverse = state.rows.shape, state.matrix, state.inverse
    diagonal = state.spare[1]
    set_diagonal(matrix, streams, 0.0)
    add_outer(matrix, state.rows, rows, streams, 1.0)
    for i in range(streams):
        nulled = _NULLING * state.strength[i] + TINY
        state.ridge[i] = nulled if rule.nulling else 1 / state.now.power[i]
        matrix[i, i] = diagonal[i] = real(matrix[i, i]) + state.ridge[i]
    cholesky(state.root, matrix, streams, TINY)
    set_diagonal(matrix, streams, 1.0)
    solve_rows(matrix, state.root, matrix, streams, streams)
    for i in range(streams):
        for j in range(i + 1):
            total = zero(matrix[0, 0])
            for k in range(i, streams):
                total += conj(matrix[i, k]) * matrix[j, k]
            inverse[j, i], inverse[i, j] = conj(total), total
        growth = real(inverse[i, i]) * diagonal[i]
        state.strain[0] = where(growth < state.strain[0], state.strain[0], growth)  # keeps a NaN


@routine
def _apply(inverse: Block, x: Block, y: Block) -> Any:
    """y = inverse x. Returns x^H y."""
    form = constant(y[0], 0)
    for i in range(inverse.shape[0]):
        total = zero(form)
        for j in range(inverse.shape[0]):
            total += inverse[i, j] * x[j]
        y[i], form = total, form + dot(total, x[i])
    return form


@routine
def update(state: State, antenna: int, stream: int, joins: bool) -> bool:
    """For a row of `rows`, or with `antenna` −1 for a column. Returns whether it was safe.

    A stream that has left has zeros in the inverse.
    """
    (rows, streams), inverse = state.rows.shape, state.inverse
    x, y = state.matrix[0], state.root[0]
    if antenna >= 0:
        form = _apply(inverse, state.rows[antenna], y)
        left = 1 / (1 + form) if joins else 1 - form
        scale = -left if joins else 1 / left
    else:
        for k in range(streams):
            total = zero(y[0])
            for m in range(rows):
                total += state.rows[m, k] * conj(state.rows[m, stream])
            x[k], y[k] = total, inverse[k, stream]
            inverse[k, stream] = inverse[stream, k] = 0
        energy, scale = real(x[stream]) + state.ridge[stream], -1 / real(y[stream])
        if joins:
            scale = 1 / (energy - _apply(inverse, x, y))
        left, y[stream] = 1 / (energy * (scale if joins else -scale)), -1.0 if joins else 0.0
    least = (state.strain[0] + _USUAL_STRAIN) * (_LEAST_LEFT_EXACT if state.exact else _LEAST_LEFT)
    if any_lane(where(left > least, left, 0) < least):
        return False
    for i in range(streams):
        scaled = y[i] * scale
        for j in range(streams):
            inverse[i, j] = fma(scaled, conj(y[j]), inverse[i, j])
    return True
