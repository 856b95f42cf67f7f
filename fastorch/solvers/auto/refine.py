"""Continuous refinement of all antennas at once. Arrays with ports stand still."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from fastorch import limits
from fastorch.geometry.layout import Layout
from fastorch.kernels.climb import Freedom
from fastorch.kernels.lanes import LANES
from fastorch.model.evaluator import Evaluator
from fastorch.objectives import waterfill


class Refined(NamedTuple):
    points: Tensor
    capacity: Tensor
    converged: Tensor
    steps: Tensor


def refine(evaluator: Evaluator, points: Tensor, samples: Tensor, tolerance: float) -> Refined:
    """Climb from feasible layouts `[R, A, 2]` of `samples` `[R]`.

    A layout has converged when a step promises less than `tolerance` times its capacity.
    """
    layout = evaluator.layout
    movable = layout.extent > 0
    for region, part in layout.fluid():
        movable[part] &= not region.ports
    max_steps = 500 + 20 * int(movable.sum())
    fill_tolerance = max(tolerance / 30, waterfill.TOLERANCE)
    if not evaluator.compiled:
        return _ascend(evaluator, points, samples, movable, max(tolerance, 1e-7), max_steps)
    freedom = _freedom(layout, movable, tolerance, max_steps)
    rows = evaluator.run_kernel(points, samples, fill_tolerance, freedom)
    return Refined(
        layout.project(torch.from_numpy(rows.points).view(points.shape), points),
        torch.from_numpy(rows.nats / math.log(2)),
        torch.from_numpy(rows.converged),
        torch.from_numpy(rows.steps),
    )


def _freedom(layout: Layout, movable: Tensor, tolerance: float, max_steps: int) -> Freedom:
    free = np.flatnonzero(movable.numpy())
    limits.check_bytes("the refinement", 8 * LANES * len(free) ** 2, "use fewer users or antennas")
    slots = np.full(movable.numel(), -1)
    slots[free] = np.arange(len(free))
    pairs, gaps = [np.zeros((0, 2), np.int64)], [np.zeros(0)]
    for region, part in layout.fluid():
        if region.spaced and not region.ports:
            pairs.append(np.column_stack(np.triu_indices(region.antennas, 1)) + part.start)
            gaps.append(np.full(len(pairs[-1]), region.gap))
    upper = layout.extent.numpy().ravel()[free]
    return Freedom(
        free, slots, upper, np.concatenate(pairs), np.concatenate(gaps), tolerance, max_steps
    )


def _ascend(
    evaluator: Evaluator,
    points: Tensor,
    samples: Tensor,
    movable: Tensor,
    tolerance: float,
    max_steps: int,
) -> Refined:
    """In torch, for other devices: projected gradient ascent with Barzilai–Borwein steps."""

    def evaluate(at: Tensor, of: Tensor) -> tuple[Tensor, Tensor]:
        value, slope = evaluator.slope(at, of)
        return value, slope * movable

    def dot(a: Tensor, b: Tensor) -> Tensor:
        return (a * b).sum((1, 2))

    points, steps = points.clone(), torch.zeros_like(samples)
    value, slope = evaluate(points, samples)
    rate = 0.1 / value.clamp(1e-12, 1)
    rows = torch.arange(len(points), device=points.device)
    for _ in range(max_steps):
        step = (rate[rows, None, None] * slope[rows]).clamp(-0.25, 0.25)
        trial = evaluator.layout.project(points[rows] + step, points[rows])
        promising = dot(step, slope[rows]) > tolerance * value[rows] + 1e-15
        rows, trial = rows[promising], trial[promising]
        if not len(rows):
            break
        new_value, new_slope = evaluate(trial, samples[rows])
        shift, better = trial - points[rows], new_value > value[rows] * (1 + tolerance / 10)
        curvature = dot(shift, slope[rows] - new_slope)
        spectral = torch.where(curvature > 0, dot(shift, shift) / curvature, 2 * rate[rows])
        rate[rows] = torch.where(better, spectral.clamp_max(1e12), rate[rows] / 4)
        steps[rows] += 1
        moved = rows[better]
        points[moved], value[moved], slope[moved] = (
            trial[better],
            new_value[better],
            new_slope[better],
        )
    converged = torch.ones_like(value, dtype=torch.bool).index_fill(0, rows, False)
    return Refined(points, value, converged, steps)
