"""Continuous refinement of all antennas at once, by local ascent. Arrays with ports do not move."""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from fastorch import limits
from fastorch.geometry.search_layout import SearchLayout
from fastorch.geometry.space import Space
from fastorch.kernels import local_ascent as kernel
from fastorch.kernels.lanes import LANES
from fastorch.kernels.local_ascent import AscentSettings
from fastorch.model.memory import scene_bytes
from fastorch.model.scoring.scorer import Scorer
from fastorch.objectives.allocation import waterfill
from fastorch.objectives.base import TOLERANCE

HalfPlanes = Callable[[Tensor, Tensor], np.ndarray]
"""A function of layouts `[R, A, 2]` and their samples, to the kernel's half-planes `[R, W, 4]`."""

_CORRECTIONS, _OUTSIDE = 4, 1e-9
"""How often a trial point may be moved back across a curved boundary, and how far outside that
boundary it may then remain, in wavelengths."""
_DEFLECTION = 0.1
"""A step counts as deflected if moving it back inside changed it by this share of its length."""
_PROBE = 0.01
"""The step along the gradient that measures the curvature, in wavelengths. It is far shorter than
any fading period."""
_SMOOTHED_SLACK = (10_000, 3000, 1000)
"""The factors on the tolerance for each smooth approximation in turn. An approximation's maximum is
not the true one, so reaching it exactly gains nothing."""
_LOOSEST = 1e-3
"""The largest tolerance. A larger one would stop an ascent before its first step."""
_FEW_COORDINATES = 16
"""Above this many free coordinates, the kernel's tolerance grows as their square. Otherwise the
last 0.005 bit of 20 users would take half of the time."""
_MANY_COORDINATES, _EASIER = 24, 100
"""Above this many free coordinates, the tolerance for gradients from torch grows by this factor.
Otherwise the last 0.002 bit would take longer than the search."""
_CURVATURE_SHARE = 0.15
"""A typical direction's curvature, as a share of that along the gradient. The gradient tends to
point where the curvature is greatest."""


class Refined(NamedTuple):
    """The layouts `[R, A, 2]` after refinement, with the score, status and steps `[R]` of each."""

    points: Tensor
    score: Tensor
    converged: Tensor
    steps: Tensor


def refine_in_kernel(
    scorer: Scorer, points: Tensor, samples: Tensor, tolerance: float, held: int = 0
) -> Refined:
    """Ascend from feasible layouts `[R, A, 2]` of `samples` `[R]`. The last `held` are only scored.

    A layout has converged when a step's predicted gain is under `tolerance` times its capacity. The
    points may need a `project`, for rounding and to separate antennas that met.
    """
    settings = ascent_settings(scorer.layout, False)
    tolerance *= max(1.0, len(settings.free) / _FEW_COORDINATES) ** 2
    fill_tolerance = max(tolerance / 30, waterfill.TOLERANCE)
    settings = settings._replace(tolerance=tolerance)
    rows = scorer.kernel.run_kernel(points, samples, fill_tolerance, settings, held=held)
    return Refined(
        torch.from_numpy(rows.points.reshape(points.shape)),
        torch.from_numpy(rows.nats / math.log(2)),
        torch.from_numpy(rows.converged),
        torch.from_numpy(rows.steps),
    )


def refine(
    scorer: Scorer,
    points: Tensor,
    samples: Tensor,
    tolerance: float,
    half_planes: HalfPlanes | None = None,
) -> Refined:
    """Ascend from layouts `[R, A, 2]` of `samples` `[R]`, for any problem.

    The scorer gives the gradients, and the compiled code of `refine_in_kernel` takes the steps.
    With `half_planes`, each antenna also stays within its allowed region.
    """
    layout, settings = scorer.layout, ascent_settings(scorer.layout, True)
    if not len(settings.free):
        done = torch.ones_like(samples, dtype=torch.bool)
        return Refined(points, scorer.scores(points, samples), done, torch.zeros_like(samples))
    row_bytes = max(8 * len(settings.free) ** 2, scene_bytes(scorer.problem))
    smoothed, parts = scorer.smoothed(), []
    if len(smoothed) == 1 and len(settings.free) > _MANY_COORDINATES:
        tolerance *= _EASIER
    stages = list(zip(smoothed, _SMOOTHED_SLACK if len(smoothed) > 1 else (1,), strict=True))
    for rows in torch.arange(len(points)).split(limits.chunk_size(row_bytes)):
        current, steps, factor = points[rows], torch.zeros_like(samples[rows]), None
        for stage, slack in stages:
            stage_settings = settings._replace(tolerance=min(slack * tolerance, _LOOSEST))
            current, converged, taken, factor = ascend_locally(
                stage, current, samples[rows], factor, stage_settings, half_planes
            )
            steps += taken
        parts.append((current, converged, steps))
    reached, converged, steps = map(torch.cat, zip(*parts, strict=True))
    reached = layout.project(reached, points)
    return Refined(reached, scorer.scores(reached, samples), converged, steps)


def ascend_locally(
    scorer: Any,
    points: Tensor,
    samples: Tensor,
    factor: Tensor | None,
    settings: AscentSettings,
    half_planes: HalfPlanes | None,
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Ascend to local maxima. Return the points, whether they converged, their steps and factors.

    The scorer needs only `gradient` and `space`. Scores are measured from the start's and divided
    by their curvature, so that the ascent does not depend on the objective's unit.
    """
    inner_tolerance = max(settings.tolerance / 30, TOLERANCE)
    start_score, gradient, factor = scorer.gradient(points, samples, factor, inner_tolerance)
    gradient = gradient * scorer.space.free
    gradient_norm = gradient.flatten(1).norm(dim=1)
    probe = points + gradient * (_PROBE / gradient_norm.clamp_min(1e-300))[:, None, None]
    probe_gradient = scorer.gradient(
        scorer.space.project(probe, points), samples, factor, inner_tolerance
    )[1]
    curvature = (probe_gradient * scorer.space.free - gradient).flatten(1).norm(dim=1) / _PROBE
    unit = torch.maximum(_CURVATURE_SHARE * curvature, gradient_norm)
    least_gain = (settings.tolerance * torch.maximum(start_score.abs(), unit) / unit).cpu().numpy()

    planes = half_planes(points, samples) if half_planes else np.zeros((len(points), 0, 4))
    state = kernel.allocate(len(settings.slots), len(settings.free), *planes.shape[:2])
    state.half_planes[:] = planes
    stalled, deflected = torch.zeros(2, len(points), dtype=torch.bool, device=points.device)
    steps = torch.zeros_like(samples)
    origin = scorer.space.origin * scorer.space.free  # the kernel measures positions from it
    state.point[:] = trials = (points - origin).flatten(1).cpu().numpy().copy()
    rows = ((gradient_norm > 0) & start_score.isfinite()).nonzero()[:, 0]
    score, gradient, tried = start_score[rows], gradient[rows], factor[rows]
    for step in range(settings.max_steps):
        index, scale = rows.cpu().numpy(), unit[rows]
        values = (1 + (score - start_score[rows]) / scale).cpu().numpy()
        better = torch.from_numpy(values > state.value[index]).to(rows.device)
        factor[rows[better]] = tried[better]
        following, predicted_gains = trials[index], np.empty(len(index))
        gradients = (gradient.flatten(1) / scale[:, None]).cpu().numpy()
        kernel.advance_rows(
            settings, state, index, following, values, gradients, step, predicted_gains
        )
        trials[index], running = following, predicted_gains > least_gain[index]
        goes_on = torch.from_numpy(running).to(rows.device)
        if half_planes:  # a failed step that was deflected has met a boundary that is not modelled
            stalled[rows] = ~better & (stalled[rows] | deflected[rows])
        rows = rows[goes_on]
        if not len(rows):
            break
        steps[rows] += 1
        trial = torch.from_numpy(following[running]).to(points).view(len(rows), -1, 2) + origin
        if half_planes:
            index = index[running]
            state.half_planes[index] = _move_inside(
                trial, samples[rows], origin, settings, half_planes
            )
            trials[index] = (trial - origin).flatten(1).numpy(force=True)
            planned, taken = (
                state.step[index],
                (trials[index] - state.point[index])[:, settings.free],
            )
            state.step[index] = taken
            outside = (state.half_planes[index, :, 3] < -_OUTSIDE).any(1)
            bent = abs(taken - planned).max(1) > _DEFLECTION * abs(planned).max(1)
            deflected[rows] = torch.from_numpy(outside | bent).to(rows.device)
        score, gradient, tried = scorer.gradient(
            trial, samples[rows], factor[rows], inner_tolerance
        )
        if half_planes:
            score[torch.from_numpy(outside)] = -math.inf
    converged = (~stalled).index_fill(0, rows, False)
    return (
        torch.from_numpy(state.point).to(points).view_as(points) + origin,
        converged,
        steps,
        factor,
    )


def _move_inside(
    trials: Tensor,
    samples: Tensor,
    origin: Tensor,
    settings: AscentSettings,
    half_planes: HalfPlanes,
) -> np.ndarray:
    """Project `trials` onto the allowed regions in place, and return the half-planes there.

    A step along the tangent of a curved boundary leaves the region. With a zero gradient, the
    kernel's step is the shortest one back that also keeps the spacing.
    """
    planes = half_planes(trials, samples)
    for _ in range(_CORRECTIONS):
        if not len(index := np.flatnonzero((planes[..., 3] < -_OUTSIDE).any(1))):
            break
        rows, count = torch.from_numpy(index), len(index)
        state = kernel.allocate(len(settings.slots), len(settings.free), count, planes.shape[1])
        state.half_planes[:] = planes[index]
        moved = (trials[rows] - origin).flatten(1).numpy(force=True)
        level = np.zeros(count), np.zeros_like(moved)
        kernel.advance_rows(settings, state, np.arange(count), moved, *level, 0, np.empty(count))
        trials[rows] = torch.from_numpy(moved).to(trials).view(count, -1, 2) + origin
        planes[index] = half_planes(trials[rows], samples[rows])
    return planes


@lru_cache(32)
def ascent_settings(layout: SearchLayout | Space, apart: bool) -> AscentSettings:
    """The local ascent's settings for a layout, with the tolerance left at 0.

    With `apart`, even antennas without a spacing are kept from meeting.
    """
    movable = layout.free
    free = np.flatnonzero(movable.cpu().numpy())
    limits.check_bytes("the refinement", 8 * LANES * len(free) ** 2, "use fewer users or antennas")
    slots = np.full(movable.numel(), -1)
    slots[free] = np.arange(len(free))
    pairs, gaps = [np.zeros((0, 2), np.int64)], [np.zeros(0)]
    for region, part in layout.fluid():
        if (apart or region.spaced) and not region.ports:
            pairs.append(np.column_stack(np.triu_indices(region.antennas, 1)) + part.start)
            gaps.append(np.full(len(pairs[-1]), region.gap))
    upper = layout.extent.cpu().numpy().ravel()[free]
    max_steps = 500 + 20 * len(free)  # a few for each coordinate, and room for flat ridges
    return AscentSettings(
        free, slots, upper, np.concatenate(pairs), np.concatenate(gaps), 0.0, max_steps
    )
