"""The engine for problems with variables or constraints, and the variables for given antennas."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from fastorch import limits
from fastorch.model.baselines import baseline_values
from fastorch.model.scoring.scorer import INFEASIBLE, Scorer
from fastorch.model.work import Work
from fastorch.objectives.constraints import MET
from fastorch.objectives.registry import is_built_in_objective
from fastorch.solvers.auto.effort import EFFORTS, Effort
from fastorch.solvers.auto.engines.base import Engine, Request
from fastorch.solvers.auto.engines.general.exploration import Explorer
from fastorch.solvers.auto.engines.general.flatness import warn_of_flatness
from fastorch.solvers.auto.engines.general.lagrangian import (
    Incumbent,
    Lagrangian,
    Population,
    assessed,
)
from fastorch.solvers.auto.engines.general.moves import swept
from fastorch.solvers.auto.engines.general.plan import Plan, plan_for
from fastorch.solvers.auto.engines.general.refinement import Refined, refine_finalists
from fastorch.solvers.auto.engines.starts import half_wave_starts
from fastorch.solvers.placement import Placement, concatenate
from fastorch.solvers.tolerant import despite_failures
from fastorch.tensors import generator_for

_SECONDS = 5e-3
"""The time for each pair of coordinates, in each of the effort's rounds."""
_CHUNK_BYTES, _BYTES_PER_NUMBER = 2**27, 12
"""The memory of a chunk's starts, and what each number in their evaluation needs of it."""
_MANY_ANTENNAS = 8
"""With more, a non-smooth objective of the positions alone needs this search's smoothing."""
_MOST_ENUMERATED = 4096
"""Discrete variables with no more values than this are enumerated for given antennas."""
_MEMBER_STARTS = 2
"""The random starts of each member's own variables, for each of the effort's finalists."""
_JOINT_PASSES = 3
"""The passes that refine all members together, before each member is refined by itself."""


class _Chunk(NamedTuple):
    """The state of some samples between the exploration and the refinement."""

    scorer: Scorer
    plan: Plan
    finalists: Population
    incumbent: Incumbent
    seed: int


class GeneralSearch(Engine):
    """Any problem with variables or constraints, and a non-smooth objective of many antennas."""

    def covers(self, scorer: Scorer) -> bool:
        if scorer.problem.joint or is_built_in_objective(scorer.goal):
            return scorer.problem.joint
        many = int(scorer.layout.free.any(-1).sum()) > _MANY_ANTENNAS
        return many and len(scorer.problem) > 0 and scorer.profile.has_extrema

    def starts(self, problem: Work, request: Request, given: list[Tensor]) -> list[Tensor]:
        """The given points, and those of `fixed`."""
        space, layouts = problem.space(), half_wave_starts(problem)
        points = [space.with_neutral(layout) for layout in layouts]
        if baselines := baseline_values(problem):
            values = space.values(points[0], problem.power) | baselines
            points = [space.join(layout, values, problem.power) for layout in layouts]
        return [*given, *points]

    def effort(self, problem: Work, name: str) -> Effort:
        return EFFORTS[name]

    def seconds(self, problem: Work, name: str) -> float:
        pairs = problem.layout.count + sum(v.size for v in problem.variables.values()) / 2
        return _SECONDS * problem.members.count * math.ceil(pairs) * (1 + EFFORTS[name].rounds)

    def search(self, scorer: Scorer, starts: Tensor, effort: Effort, seed: int) -> list[_Chunk]:
        """Each chunk's finalists, with their Lagrange multipliers."""
        scorer = Scorer(scorer.problem, scorer.may_compile, general=True)
        return _explore(scorer, starts, effort, seed)

    def refine(
        self, scorer: Scorer, found: Any, starts: list[Tensor], given: list[Tensor], effort: Effort
    ) -> Placement:
        return _refine(found, effort)


def _explore(scorer: Scorer, starts: Tensor, effort: Effort, seed: int) -> list[_Chunk]:
    plan, chunks = plan_for(scorer, effort), []
    each = _BYTES_PER_NUMBER * max(scorer.profile.work, scorer.space.count) * plan.starts
    limits.check_bytes("the search", each, "use fewer variables, antennas or members")
    for rows, problem in scorer.problem.chunks(max(1, _CHUNK_BYTES // each)):
        part, points = scorer.for_samples(problem), starts[rows]
        samples = torch.arange(len(points), device=points.device).repeat_interleave(points.shape[1])
        incumbent, given = Incumbent(points[:, 0]), points.flatten(0, 1)
        # A start that a solution would call feasible must count as feasible here too.
        incumbent.offer(given, samples, part.merit(part.measured(given, samples), samples, MET))
        finalists = Explorer(part, plan, incumbent, seed).finalists(points)
        chunks.append(_Chunk(part, plan, finalists, incumbent, seed))
        if not part.space.held:
            _try_given_layouts(part, points, incumbent, effort, seed)
    return chunks


def _try_given_layouts(
    scorer: Scorer, starts: Tensor, incumbent: Incumbent, effort: Effort, seed: int
) -> None:
    """Where nothing feasible has been found, search the variables in full at each given layout."""
    for points in starts.unbind(1) if scorer.problem.variables else ():
        if not len(rows := (incumbent.merit <= INFEASIBLE).nonzero()[:, 0]):
            return
        found = _held(scorer.problem[rows], points[rows], effort, seed).points
        incumbent.offer(found, rows, scorer.scores(found, rows))


def _refine(chunks: list[_Chunk], effort: Effort) -> Placement:
    flat = warn_of_flatness(chunks[0].scorer)
    points, converged, steps = map(
        torch.cat, zip(*(_refined(c, effort) for c in chunks), strict=True)
    )
    history = concatenate([torch.stack(chunk.incumbent.history, 1) for chunk in chunks])
    return Placement(points, converged=converged & (not flat), iterations=steps, history=history)


def _refined(chunk: _Chunk, effort: Effort) -> Refined:
    scorer, plan, finalists, incumbent, seed = chunk
    space, count = scorer.space, len(incumbent.points)
    everyone = torch.arange(count, device=finalists.samples.device)
    leaders = finalists.best_of(count, 1)
    # The best feasible point may not be a finalist, as when a given start is excellent.
    if (other := (incumbent.merit > leaders.estimate) & (incumbent.merit > INFEASIBLE)).any():
        kept = assessed(scorer, incumbent.points[other], everyone[other], None)
        kept = kept._replace(multipliers=leaders.multipliers[other])
        finalists = finalists.with_rows(
            (everyone[other] + 1) * (len(finalists.points) // count) - 1, kept
        )
    if (space.member >= 0).any():
        return _refined_by_member(chunk._replace(finalists=finalists.best_of(count, 1)), effort)
    result = refine_finalists(scorer, finalists, incumbent, plan.tolerance)
    for _ in range(_JOINT_PASSES if space.levels.any() else 0):  # until no discrete move gains
        best = assessed(scorer, result.points.clone(), everyone, None)
        best = best._replace(multipliers=leaders.multipliers)
        moved = swept(Lagrangian(scorer, best, 1e3), generator_for(seed))
        if moved.equal(best.points):
            break
        before = incumbent.merit
        best = assessed(scorer, moved, everyone, incumbent)._replace(multipliers=best.multipliers)
        again = refine_finalists(scorer, best, incumbent, plan.tolerance)
        converged = again.converged.where(incumbent.merit > before, result.converged)
        result = Refined(again.points, converged, result.steps + again.steps)
    return result


def _refined_by_member(chunk: _Chunk, effort: Effort) -> Refined:
    """Given the shared coordinates, the members are independent and have local maxima of their own.

    So each member's variables are searched by themselves, before and after a joint refinement.
    """
    scorer, plan, finalists, incumbent, seed = chunk
    space, samples = scorer.space, finalists.samples

    def by_member(points: Tensor, starts: int) -> tuple[Tensor, Tensor]:
        values = space.values(points, scorer.problem.power)
        shared = {part.name: values[part.name] for part in space.parts if part.copies == 1}
        flat = Scorer(scorer.problem.bound(shared).flat, held=True, general=True)
        members = space.of_members(points)
        best, rows = Incumbent(members), torch.arange(len(members), device=members.device)
        found = assessed(flat, members, rows, best)
        if starts:
            few = replace(plan, starts=starts, steps=40, rounds=0, finalists=1)
            found = Explorer(flat, few, best, seed).finalists(members[:, None])
        if starts and (space.free & (space.member < 0)).any() and not scorer.problem.subject_to:
            return space.with_members(points, best.points), rows >= 0
        refined = _refined(_Chunk(flat, plan, found, best, seed), effort)
        points = space.with_members(points, refined.points)
        incumbent.offer(points, samples, scorer.scores(points, samples))
        return points, scorer.members.by_sample(refined.converged).all(1)

    points, converged = by_member(finalists.points, _MEMBER_STARTS * effort.finalists)
    steps = torch.zeros_like(samples)
    if (space.free & (space.member < 0)).any():
        joint = assessed(scorer, points, samples, incumbent)._replace(
            multipliers=finalists.multipliers
        )
        points, _, steps = refine_finalists(
            scorer, joint, incumbent, 100 * plan.tolerance, _JOINT_PASSES
        )
        converged = by_member(points.clone(), 0)[1]
    return Refined(incumbent.points, converged, steps)


def _held(problem: Work, points: Tensor, effort: Effort, seed: int) -> Placement:
    scorer = Scorer(problem, held=True)
    space, points = scorer.space, scorer.space.with_neutral(points)
    if 0 < space.combinations <= _MOST_ENUMERATED:
        incumbent, samples = Incumbent(points), torch.arange(len(points), device=points.device)
        for numbers in torch.arange(space.combinations).split(max(1, scorer.chunk // len(points))):
            rows = samples.repeat_interleave(len(numbers))
            trials = space.enumerated(
                points[rows, : space.layout.count], numbers.repeat(len(points))
            )
            incumbent.offer(trials, rows, scorer.scores(trials, rows))
        return Placement(incumbent.points)
    return replace(_refine(_explore(scorer, points[:, None], effort, seed), effort), history=None)


def best_variables(problem: Work, points: Tensor, effort: str, seed: int) -> Placement:
    """The best variables for the antennas of `points` `[B, A or A + K, 2]`, which stay put."""
    if not len(problem):
        return Placement(problem.space().with_neutral(points))
    return despite_failures(problem, lambda: _held(problem, points, EFFORTS[effort], seed))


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


def refine_nonsmooth(
    scorer: Scorer, finalists: Tensor, starts: Tensor, effort: Effort
) -> Placement:
    """Refine another engine's `finalists` `[B, W, A, 2]`, to an answer that is never below the
    `starts` `[B, F, A, 2]`. Plain quasi-Newton steps would stall where the objective is not smooth.
    """
    scorer = Scorer(scorer.problem, scorer.may_compile, general=True)
    incumbent, everyone = Incumbent(starts[:, 0]), torch.arange(len(starts), device=starts.device)
    points = torch.cat([finalists, starts], 1)
    population = assessed(
        scorer, points.flatten(0, 1), everyone.repeat_interleave(points.shape[1]), incumbent
    )
    best = population.best_of(len(starts), finalists.shape[1])
    points, converged, steps = refine_finalists(scorer, best, incumbent, effort.tolerance)
    return Placement(points, converged=converged, iterations=steps)
