"""Compute (Γ + diag(ridge))^-1, and update it as one antenna or stream leaves or joins.

Either change has rank one, and costs one matrix-vector product. An update that would cancel too
many digits is refused, and the caller then inverts from scratch.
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

_ZF_RIDGE = 1e-9
"""Zero forcing's ridge, relative to `strength`. It keeps Γ invertible with an antenna removed."""
_MIN_REMAINING, _MIN_REMAINING_EXACT = 1e-4, 1e-10
"""The smallest fraction of a number that may survive cancellation in an update, per unit of
`condition`, in float32 and in float64."""
_CONDITION_MARGIN = 100.0
"""What is added to `condition` for the rounding errors that accumulate between two inversions."""


@routine
def invert(state: State, rule: Rule) -> None:
    """Compute `inverse` from `rows` and the current powers, and leave the factor in `root`."""
    (rows, streams), matrix, inverse = state.rows.shape, state.matrix, state.inverse
    diagonal = state.scratch[1]
    set_diagonal(matrix, streams, 0.0)
    add_outer(matrix, state.rows, rows, streams, 1.0)
    for i in range(streams):
        zf_ridge = _ZF_RIDGE * state.strength[i] + TINY
        state.ridge[i] = zf_ridge if rule.nulling else 1 / state.current.power[i]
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
        # This form of the maximum keeps a NaN in `growth`.
        state.condition[0] = where(growth < state.condition[0], state.condition[0], growth)


@routine
def _apply(inverse: Block, x: Block, y: Block) -> Any:
    """Set y = inverse x, and return x^H y."""
    form = constant(y[0], 0)
    for i in range(inverse.shape[0]):
        total = zero(form)
        for j in range(inverse.shape[0]):
            total += inverse[i, j] * x[j]
        y[i], form = total, form + dot(total, x[i])
    return form


@routine
def update(state: State, antenna: int, stream: int, joins: bool) -> bool:
    """Update `inverse` as a row of `rows` joins or leaves, and return whether that was safe.

    With `antenna` −1 it is the column `stream` that joins or leaves. A stream that has left has
    zeros in the inverse.
    """
    (rows, streams), inverse = state.rows.shape, state.inverse
    x, y = state.matrix[0], state.root[0]
    if antenna >= 0:
        form = _apply(inverse, state.rows[antenna], y)
        remaining = 1 / (1 + form) if joins else 1 - form
        scale = -remaining if joins else 1 / remaining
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
        remaining, y[stream] = 1 / (energy * (scale if joins else -scale)), -1.0 if joins else 0.0
    threshold = (state.condition[0] + _CONDITION_MARGIN) * (
        _MIN_REMAINING_EXACT if state.exact else _MIN_REMAINING
    )
    if any_lane(where(remaining > threshold, remaining, 0) < threshold):
        return False
    for i in range(streams):
        scaled = y[i] * scale
        for j in range(streams):
            inverse[i, j] = fma(scaled, conj(y[j]), inverse[i, j])
    return True
