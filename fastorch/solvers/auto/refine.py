"""Continuous refinement of all antennas at once. Arrays with ports stand still."""

import math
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

_PROBE = 0.01
"""In wavelengths: a step along the slope, short beside any ripple, that measures the curvature."""
_STAND_IN_SLACK = (10_000, 3000, 1000)
"""Times the tolerance. A stand-in's peak is not the true one, so there is no use in reaching it."""
_LOOSEST = 1e-3
"""A tolerance past this would stop a climb before its first step."""
_FEW_COORDINATES = 16
"""With more, the tolerance grows as their square: the last 0.005 bit of 20 users would take half of
the time."""
_MANY_COORDINATES, _EASIER = 24, 100
"""The same for slopes from torch, where the last 0.002 bit would take longer than the search."""
_BEND_SHARE = 0.15
"""The slope leans towards the stiffest direction, so a typical one bends less than it."""


class Refined(NamedTuple):
    points: Tensor
    score: Tensor
    converged: Tensor
    steps: Tensor


def refine_in_kernel(
    scorer: Scorer, points: Tensor, samples: Tensor, tolerance: float, held: int = 0
) -> Refined:
    """Climb from feasible layouts `[R, A, 2]` of `samples` `[R]`; the last `held` are only scored.

    A layout has converged when a step promises less than `tolerance` times its capacity. The
    points may need a `project`, for rounding and to part antennas that met.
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


def refine(scorer: Scorer, points: Tensor, samples: Tensor, tolerance: float) -> Refined:
    """For any problem: the scorer gives the slopes, and the same compiled code takes the steps."""
    layout, settings = scorer.layout, ascent_settings(scorer.layout, True)
    if not len(settings.free):
        done = torch.ones_like(samples, dtype=torch.bool)
        return Refined(points, scorer.scores(points, samples), done, torch.zeros_like(samples))
    each = max(8 * len(settings.free) ** 2, scene_bytes(scorer.problem))
    smoothed, parts = scorer.smoothed(), []
    if len(smoothed) == 1 and len(settings.free) > _MANY_COORDINATES:
        tolerance *= _EASIER
    stages = list(zip(smoothed, _STAND_IN_SLACK if len(smoothed) > 1 else (1,), strict=True))
    for rows in torch.arange(len(points)).split(limits.chunk_size(each)):
        here, steps, factor = points[rows], torch.zeros_like(samples[rows]), None
        for stage, slack in stages:
            own = settings._replace(tolerance=min(slack * tolerance, _LOOSEST))
            here, converged, taken, factor = ascend_locally(stage, here, samples[rows], factor, own)
            steps += taken
        parts.append((here, converged, steps))
    reached, converged, steps = map(torch.cat, zip(*parts, strict=True))
    reached = layout.project(reached, points)
    return Refined(reached, scorer.scores(reached, samples), converged, steps)


def ascend_locally(
    scorer: Any, points: Tensor, samples: Tensor, factor: Tensor | None, settings: AscentSettings
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The points reached, whether they converged, their steps, and their factors.

    The scorer needs only `gradient`, and a `space`. Scores are measured from the start in
    units of their own curvature, so any unit climbs alike.
    """
    inner = max(settings.tolerance / 30, TOLERANCE)
    first, slope, factor = scorer.gradient(points, samples, factor, inner)
    slope = slope * scorer.space.free
    steepness = slope.flatten(1).norm(dim=1)
    probe = points + slope * (_PROBE / steepness.clamp_min(1e-300))[:, None, None]
    turned = scorer.gradient(scorer.space.project(probe, points), samples, factor, inner)[1]
    bend = (turned * scorer.space.free - slope).flatten(1).norm(dim=1) / _PROBE
    unit = torch.maximum(_BEND_SHARE * bend, steepness)
    enough = (settings.tolerance * torch.maximum(first.abs(), unit) / unit).cpu().numpy()

    state = kernel.allocate(len(settings.slots), len(settings.free), len(points))
    steps = torch.zeros_like(samples)
    origin = scorer.space.origin * scorer.space.free  # the kernel counts from there
    state.point[:] = trials = (points - origin).flatten(1).cpu().numpy().copy()
    rows = ((steepness > 0) & first.isfinite()).nonzero()[:, 0]
    score, slope, tried = first[rows], slope[rows], factor[rows]
    for step in range(settings.max_steps):
        index, scale = rows.cpu().numpy(), unit[rows]
        values = (1 + (score - first[rows]) / scale).cpu().numpy()
        better = torch.from_numpy(values > state.value[index]).to(rows.device)
        factor[rows[better]] = tried[better]
        following, promises = trials[index], np.empty(len(index))
        slopes = (slope.flatten(1) / scale[:, None]).cpu().numpy()
        kernel.advance_rows(settings, state, index, following, values, slopes, step, promises)
        trials[index], going = following, promises > enough[index]
        rows = rows[torch.from_numpy(going).to(rows.device)]
        if not len(rows):
            break
        steps[rows] += 1
        trial = torch.from_numpy(following[going]).to(points).view(len(rows), -1, 2) + origin
        score, slope, tried = scorer.gradient(trial, samples[rows], factor[rows], inner)
    converged = torch.ones_like(first, dtype=torch.bool).index_fill(0, rows, False)
    return (
        torch.from_numpy(state.point).to(points).view_as(points) + origin,
        converged,
        steps,
        factor,
    )


@lru_cache(32)
def ascent_settings(layout: SearchLayout | Space, apart: bool) -> AscentSettings:
    """With `apart`, even antennas without a spacing never meet. The tolerance is left at 0."""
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
