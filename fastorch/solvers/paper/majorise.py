"""The MM iteration that Algorithms 2 and 3 share, and the mapping from Ĵ back to positions."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from fastorch.geometry.arrays import Region
from fastorch.solvers.grids import too_near
from fastorch.solvers.paper.subproblem import Subproblem
from fastorch.solvers.reciprocal import place_scores

Backend = Callable[[Subproblem, Tensor, float], tuple[Tensor, Tensor]]
"""Solves a convex step from a warm start W to a tolerance. Returns W and whether it succeeded."""


@dataclass(frozen=True)
class MMSettings:
    """The back end and the checked options of `penalty_mm` that the MM iteration uses."""

    backend: Backend
    tau: float
    tau_growth: float
    tolerance: float
    solver_tolerance: float
    max_steps: int


@dataclass(frozen=True)
class Relaxed:
    """Where the iteration ended, for B samples with K blocks each."""

    task: Subproblem
    matrices: Tensor
    """J `[B, K, L, L]` with a unit diagonal, and zeros for padded paths."""
    history: Tensor
    """`[B, T]`: the penalised objective at the start and after each convex step."""
    residual: Tensor
    """`[B]`: the largest (‖J‖_* − ‖J‖_2) / ‖J‖_* of any block; 0 means rank one."""
    steps: Tensor
    converged: Tensor
    failed: Tensor


def majorise(
    columns: Tensor,
    live: Tensor,
    factors_for: Callable[[Tensor, Tensor], Tensor],
    diagonal: float,
    nested: bool,
    settings: MMSettings,
) -> Relaxed:
    """Iterate the convex step from J = e e^H, for the steering vectors `columns` `[B, K, L]`.

    Args:
        live: `[B, K, L]` or `[B, 1, L]`, False for padded paths.
        factors_for: a function that gives S for some samples, from their row numbers and their J.
        diagonal: the diagonal of the paper's Ĵ, which scales its penalty.
        nested: whether S depends on J (through F), and so is renewed each time MM converges.

    Each sample advances through the two loops separately, so none waits for another's inner loop.
    """
    rows = everyone = torch.arange(len(columns), device=columns.device)
    mask = live[..., None] & live[..., None, :]
    factor = torch.nn.functional.pad(columns[..., None], (columns.shape[-1] - 1, 0))
    matrices = factor @ factor.mH * mask
    task = Subproblem(
        factors_for(rows, matrices),
        columns * live / live.sum(-1, True).clamp_min(1).double().sqrt(),
    )
    leading, excess = task.penalty_vectors, columns.real.new_zeros(columns.shape[:2])
    penalty = torch.full_like(excess[:, 0], settings.tau * diagonal)
    value = task.log_det(matrices)
    history, outer = [value.clone()], value.clone()
    steps, failed = torch.zeros_like(rows), torch.zeros_like(rows, dtype=torch.bool)

    def objective(of: Tensor) -> Tensor:
        return task.take(of).log_det(matrices[of]) - penalty[of] * excess[of].sum(-1)

    for _ in range(settings.max_steps):
        step = Subproblem(task.factors[rows], leading[rows] * penalty[rows, None, None].sqrt())
        found, solved = settings.backend(step, factor[rows], settings.solver_tolerance)
        steps[rows] += 1
        failed[rows], rows, found = ~solved, rows[solved], found[solved]
        factor[rows], matrices[rows] = found, found @ found.mH * mask[rows]
        values, vectors = torch.linalg.eigh(matrices[rows])
        leading[rows], excess[rows] = (
            vectors[..., -1] * live[rows],
            values[..., :-1].sum(-1).clamp_min(0),
        )
        before, value[rows] = value[rows], objective(rows)
        history.append(value.clone())
        running = value[rows] - before >= settings.tolerance
        if nested:
            again = ~running & ((value[rows] - outer[rows]).abs() >= settings.tolerance)
            if again.any():
                renewed = rows[again]
                task.factors[renewed], outer[renewed] = (
                    factors_for(renewed, matrices[renewed]),
                    value[renewed],
                )
            running |= again
        rows = rows[running]
        if not len(rows):
            break
        penalty[rows] = (penalty[rows] * settings.tau_growth).clamp_max(max(1e3, settings.tau))
        value[rows] = objective(rows)
    residual = (excess / live.sum(-1).clamp_min(1)).amax(-1)
    converged = ~torch.isin(everyone, rows) & ~failed
    return Relaxed(task, matrices, torch.stack(history, 1), residual, steps, converged, failed)


def map_to_grid(
    relaxed: Relaxed, grids: list[Tensor], tables: list[Tensor], mapping: str, line: Region | None
) -> Tensor:
    """Map each block in turn to a position, `[B, K]`. `tables` hold each grid's steering vectors.

    "frobenius" is the paper's: the least ‖J(w) − Ĵ‖, which is the greatest e^H Ĵ e. "capacity"
    takes the place that adds most to the log-det, beside the blocks already mapped and those still
    relaxed. If the blocks are antennas on one `line`, they keep its spacing while there is room.
    """
    matrices, task = relaxed.matrices.clone(), relaxed.task
    positions = matrices.real.new_zeros(matrices.shape[:2])
    for block, (grid, table) in enumerate(zip(grids, tables, strict=True)):
        form = matrices[:, block].clone()
        if mapping == "capacity":
            matrices[:, block] = 0
            factor = task.factors[:, min(block, task.factors.shape[1] - 1)]
            form = factor.mH @ torch.linalg.solve(task.received(matrices), factor)
        scores = place_scores(form, table)
        if line:
            scores = scores.masked_fill(too_near(grid, positions[:, :block], line), -torch.inf)
        best = scores.argmax(-1)
        column = table.take_along_dim(best[:, None, None], -1)
        positions[:, block], matrices[:, block] = grid[best], column * column.mH
    return positions
