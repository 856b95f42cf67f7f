"""The engine for constraints on a built-in objective, which tries the quick searches first.

1. It solves the problem without the constraints, and keeps the answers that meet them.
2. Constraints that confine each antenna separately become a list of allowed places. The quick
   searches run on those, and the answer is refined up to the boundaries of the allowed regions.
3. The general search takes the samples that remain, and starts from those earlier answers too.
"""

import dataclasses
from collections.abc import Iterator
from contextlib import suppress
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from fastorch.failures import FunctionFailure, active_failures
from fastorch.geometry.arrays import Array, Assembly, FluidArray
from fastorch.kernels.progress import listening
from fastorch.model.scenes import declares_interchangeable
from fastorch.model.scoring.scorer import INFEASIBLE, Scorer
from fastorch.model.work import Work
from fastorch.objectives.registry import is_built_in_objective
from fastorch.solvers.auto.allowed_regions import AllowedRegions, grid_of
from fastorch.solvers.auto.effort import EFFORTS
from fastorch.solvers.auto.engines.base import Request
from fastorch.solvers.auto.engines.general.search import GeneralSearch
from fastorch.solvers.auto.engines.starts import half_wave_starts
from fastorch.solvers.auto.refine import refine
from fastorch.solvers.placement import Placement, replaced


class ConstraintsLast(GeneralSearch):
    """A built-in objective with constraints, and without variables."""

    def covers(self, scorer: Scorer) -> bool:
        problem = scorer.problem
        return problem.joint and not problem.variables and is_built_in_objective(problem.goal)

    def run(
        self, scorer: Scorer, request: Request, given: list[Tensor], history: bool
    ) -> Placement:
        problem = scorer.problem
        with listening(None):
            answer = request.place(problem.without_constraints(), request, *given)
        answer = dataclasses.replace(answer, points=_ascending(problem, answer.points))
        if history:
            first = scorer.best_merit(torch.stack([*given, *half_wave_starts(problem)], 1))
            stages = torch.stack([first, scorer.best_merit(answer.points[:, None])], 1)
            answer = dataclasses.replace(answer, history=stages)
        rest, starts = (~scorer.meets_constraints(answer.points)).nonzero()[:, 0], [answer.points]
        if len(rest) and (
            found := _within_regions(
                problem[rest], request, answer.points[rest], [start[rest] for start in given]
            )
        ):
            assert found.converged is not None
            answer = replaced(answer, rest, _with_history(scorer, answer, rest, found))
            rest, starts = rest[~found.converged], [*starts, answer.points]
        if len(rest):
            part = Scorer(problem[rest], request.compiled)
            found = super().run(part, request, [start[rest] for start in given + starts], history)
            answer = replaced(answer, rest, found)
        return answer


def _with_history(scorer: Scorer, before: Placement, rows: Tensor, found: Placement) -> Placement:
    """`found` for these `rows`, whose history continues that of the answer `before`, if any."""
    if before.history is None:
        return found
    last = scorer.scores(found.points, rows)[:, None]
    return dataclasses.replace(found, history=torch.cat([before.history[rows], last], 1))


def _ascending(problem: Work, points: Tensor) -> Tensor:
    """Sort each array's antennas if only the constraints could tell, as those often expect it."""
    if not declares_interchangeable(problem.without_constraints()):
        return points
    return points.take_along_dim(problem.layout.order(points)[..., None], 1)


def _within_regions(
    problem: Work, request: Request, unconstrained: Tensor, given: list[Tensor]
) -> Placement | None:
    """Search and refine within the allowed regions, or return None if there are none.

    A sample counts as converged only if it meets every constraint, and no start is better.
    """
    if problem.offers.ports_only or active_failures() is not None:
        return None
    if not (regions := AllowedRegions(problem, unconstrained)):
        return None
    scorer, free = Scorer(problem, request.compiled), problem.without_constraints()
    with suppress(FunctionFailure), listening(None):
        points = unconstrained.clone()
        for rows, part in _on_allowed_places(free, regions):
            points[rows] = request.place(part, request).points
        searched = scorer.meets_constraints(points := _ascending(problem, points))
        if not len(rows := searched.nonzero()[:, 0]):
            return Placement(points, converged=searched, iterations=searched.long())
        starts = torch.stack([points, *given], 1)[rows]
        best = (
            scorer.scores(starts.flatten(0, 1), rows.repeat_interleave(starts.shape[1]))
            .view(len(rows), -1)
            .argmax(1)
            if given
            else 0
        )
        tolerance = EFFORTS[request.effort].tolerance
        refined = refine(
            Scorer(free, request.compiled),
            starts[torch.arange(len(rows)), best],
            rows,
            tolerance,
            regions.half_planes,
        )
        converged, steps = searched.clone(), searched.long()
        points[rows], converged[rows], steps[rows] = (
            refined.points,
            refined.converged,
            refined.steps,
        )
        merit = scorer.best_merit(points[:, None])
        fixed = scorer.best_merit(torch.stack([*given, *half_wave_starts(problem)], 1))
        converged &= (merit > INFEASIBLE) & (merit >= fixed)
        return Placement(points, converged=converged, iterations=steps)
    return None


def _on_allowed_places(free: Work, regions: AllowedRegions) -> Iterator[tuple[Tensor, Work]]:
    """Yield each group of samples with equal regions, and their problem on the allowed places.

    A group whose antennas do not fit on those places is left out.
    """
    layout, users = free.layout, len(free.users)
    masks = [regions.on_grid(region, part).numpy(force=True) for region, part in layout.fluid()]
    groups: dict[bytes, list[int]] = {}
    for sample, key in enumerate(np.concatenate(masks, 1)):
        groups.setdefault(key.tobytes(), []).append(sample)
    for samples in groups.values():
        allowed = (mask[samples[0]] for mask in masks)
        try:
            arrays = [
                _on_places(array, grid_of(region).numpy()[next(allowed)].tobytes())
                if region
                else array
                for array, region in zip(layout.arrays, layout.regions, strict=True)
            ]
        except ValueError:
            continue
        moving = arrays[users:]
        station = Assembly(moving) if moving[1:] else moving[0] if moving else free.base_station
        rows = torch.tensor(samples, device=free.paths.device)
        yield rows, free[rows].with_arrays(arrays[:users], station)


@lru_cache(32)  # the searches cache their plans by array, so a loop of solves builds them once
def _on_places(array: FluidArray, points: bytes) -> Array:
    """The array with its antennas kept to the places whose coordinates `[P, 2]` are given."""
    places = np.frombuffer(points).reshape(-1, 2).copy()
    listed = places if array.planar else places[:, 0]
    return dataclasses.replace(array, size=None, ports=None, origin=None, places=listed)
