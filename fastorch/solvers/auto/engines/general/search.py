"""The engine for problems with variables or constraints, and the variables for given antennas."""

from dataclasses import replace

import torch
from torch import Tensor

from fastorch.model.scoring.scorer import Scorer
from fastorch.model.work import Work
from fastorch.solvers.auto.effort import EFFORTS, Effort
from fastorch.solvers.auto.engines.base import Engine, Request
from fastorch.solvers.auto.engines.general.exploration import CFG, explore
from fastorch.solvers.auto.engines.general.lagrangian import Incumbent, Population
from fastorch.solvers.auto.engines.general.refinement import refine_finalists
from fastorch.solvers.auto.engines.starts import half_wave_starts
from fastorch.solvers.placement import Placement
from fastorch.solvers.tolerant import despite_failures

_SECONDS = 5e-3
_Found = tuple[Scorer, Population, Incumbent]


class GeneralSearch(Engine):
    """Any problem with variables or constraints."""

    def covers(self, scorer: Scorer) -> bool:
        return scorer.problem.joint or (CFG.get("force", 0) and scorer.is_nonsmooth)

    def starts(self, problem: Work, request: Request, given: list[Tensor]) -> list[Tensor]:
        return [problem.space().with_neutral(p) for p in (*given, *half_wave_starts(problem))]

    def effort(self, problem: Work, name: str) -> Effort:
        return EFFORTS[name]

    def seconds(self, problem: Work, name: str) -> float:
        return _SECONDS * problem.members.count * problem.space().count * (1 + EFFORTS[name].rounds)

    def search(self, scorer: Scorer, starts: Tensor, effort: Effort, seed: int) -> list[_Found]:
        held = getattr(scorer.space, "held", False)
        found = []
        for rows, part in scorer.problem.chunks(64):
            each = Scorer(part, scorer.may_compile, held, general=True)
            points = each.space.with_neutral(starts[rows])
            incumbent = Incumbent(points[:, 0])
            found.append((each, explore(each, points, incumbent, effort, seed), incumbent))
        return found

    def refine(
        self,
        scorer: Scorer,
        found: list[_Found],
        starts: list[Tensor],
        given: list[Tensor],
        effort: Effort,
    ) -> Placement:
        import time

        t = time.process_time()
        parts = [refine_finalists(*chunk, effort.tolerance) for chunk in found]
        CFG["local"] = time.process_time() - t
        points, converged, steps = map(torch.cat, zip(*parts, strict=True))
        return Placement(points, converged=converged, iterations=steps)


def best_variables(problem: Work, points: Tensor, effort: str, seed: int) -> Placement:
    """The best variables for the antennas of `points` `[B, A or A + K, 2]`, which stay put."""
    engine, scorer = GeneralSearch(), Scorer(problem, held=True)
    if not len(problem):
        return Placement(scorer.space.with_neutral(points))

    def search() -> Placement:
        found = engine.search(scorer, points[:, None], EFFORTS[effort], seed)
        return engine.refine(scorer, found, [], [], EFFORTS[effort])

    return despite_failures(problem, search)


def completed(
    problem: Work, answer: Placement, effort: str = "balanced", seed: int = 0
) -> Placement:
    """An answer that gives only antennas, with the best variables for them."""
    if not problem.variables or answer.points.shape[1] > problem.layout.count:
        return answer
    found = best_variables(problem, answer.points, effort, seed)
    flags = [flag for flag in (answer.converged, found.converged) if flag is not None]
    converged = torch.stack(flags).all(0) if flags else None
    return replace(answer, points=found.points, converged=converged, optimal=None)
