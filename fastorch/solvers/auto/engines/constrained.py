"""The engine for constraints on a built-in objective, which tries the quick searches first.

1. It solves the problem without the constraints, and keeps the answers that meet them.
2. Constraints that confine each antenna separately become a list of allowed places. The quick
   searches run on those, and the answer is refined up to the boundaries of the allowed regions.
3. The general search takes the samples that remain, and starts from those earlier answers too.
"""

from contextlib import suppress
from dataclasses import replace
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
from fastorch.solvers.auto.allowed_regions import AllowedRegions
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
        answer = replace(answer, points=_ascending(problem, answer.points))
        if history:
            stages = _merit_of_starts(scorer, given), scorer.best_merit(answer.points[:, None])
            answer = replace(answer, history=torch.stack(stages, 1))
        rest, starts = (~scorer.meets_constraints(answer.points)).nonzero()[:, 0], [answer.points]
        if len(rest) and (regions := _regions_of(problem[rest], answer.points[rest])):
            with suppress(FunctionFailure), listening(None):
                part = Scorer(problem[rest], request.compiled)
                points = _search_within(part.problem, regions, request, answer.points[rest])
                found = _refine_within(part, regions, request, points, [s[rest] for s in given])
                if answer.history is not None:
                    last = part.best_merit(found.points[:, None])[:, None]
                    found = replace(found, history=torch.cat([answer.history[rest], last], 1))
                answer = replaced(answer, rest, found)
                assert found.converged is not None
                rest, starts = rest[~found.converged], [*starts, answer.points]
        if not len(rest):
            return answer
        part, starts = Scorer(problem[rest], request.compiled), [s[rest] for s in given + starts]
        return replaced(answer, rest, super().run(part, request, starts, history))


def _merit_of_starts(scorer: Scorer, given: list[Tensor]) -> Tensor:
    """`[B]`: the merit that an answer must not fall below."""
    return scorer.best_merit(torch.stack([*given, *half_wave_starts(scorer.problem)], 1))


def _ascending(problem: Work, points: Tensor) -> Tensor:
    """Sort each array's antennas if only the constraints could tell, as those often expect it."""
    if not declares_interchangeable(problem.without_constraints()):
        return points
    return points.take_along_dim(problem.layout.order(points)[..., None], 1)


def _regions_of(problem: Work, layouts: Tensor) -> AllowedRegions | None:
    """The allowed regions, unless the ports are a table's or a function is known to fail."""
    usable = not problem.offers.ports_only and active_failures() is None
    return AllowedRegions(problem, layouts) if usable else None


def _search_within(
    problem: Work, regions: AllowedRegions, request: Request, fallback: Tensor
) -> Tensor:
    """The best layouts on the allowed places, or `fallback` where the antennas do not fit there."""
    points, layout, users = fallback.clone(), problem.layout, len(problem.users)
    lists = [regions.places(region, part) for region, part in layout.fluid()]
    groups: dict[tuple[bytes, ...], list[int]] = {}
    for sample, places in enumerate(zip(*lists, strict=True)):
        groups.setdefault(tuple(listed.tobytes() for listed in places), []).append(sample)
    for key, samples in groups.items():
        listed = iter(key)
        try:
            arrays = [
                _on_places(array, next(listed)) if isinstance(array, FluidArray) else array
                for array in layout.arrays
            ]
        except ValueError:
            continue
        parts = arrays[users:] or [problem.base_station]
        station = Assembly(parts) if len(parts) > 1 else parts[0]
        rows = torch.tensor(samples, device=points.device)
        restricted = problem[rows].without_constraints().with_arrays(arrays[:users], station)
        points[rows] = request.place(restricted, request).points
    return _ascending(problem, points)


@lru_cache(32)  # the searches cache their plans by array, so a loop of solves builds them once
def _on_places(array: FluidArray, points: bytes) -> Array:
    """The array with its antennas kept to the places whose coordinates `[P, 2]` are given."""
    places = np.frombuffer(points).reshape(-1, 2).copy()
    listed = places if array.planar else places[:, 0]
    return replace(array, size=None, ports=None, origin=None, places=listed)


def _refine_within(
    scorer: Scorer, regions: AllowedRegions, request: Request, points: Tensor, given: list[Tensor]
) -> Placement:
    """Ascend from the best of `points` and the `given` starts, within the allowed regions.

    A sample counts as converged only if it meets every constraint, and no start is better.
    """
    merit, points = scorer.best_merit(points[:, None]), points.clone()
    for start in given:
        better = scorer.best_merit(start[:, None]) > merit
        points[better] = start[better]
        merit = scorer.best_merit(points[:, None])
    converged, steps = merit > INFEASIBLE, torch.zeros_like(merit, dtype=torch.int64)
    if len(rows := converged.nonzero()[:, 0]):
        free = Scorer(scorer.problem.without_constraints(), request.compiled)
        tolerance = EFFORTS[request.effort].tolerance
        refined = refine(free, points[rows], rows, tolerance, regions.half_planes)
        after = scorer.scores(refined.points, rows)
        gained = after >= merit[rows]
        points[rows[gained]], merit[rows[gained]] = refined.points[gained], after[gained]
        converged[rows], steps[rows] = refined.converged & (after > INFEASIBLE), refined.steps
    converged &= merit >= _merit_of_starts(scorer, [])
    return Placement(points, converged=converged, iterations=steps)
