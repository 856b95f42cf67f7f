"""`auto` for every other problem: search, refine the finalists, and keep the best."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from fastorch.channels.draws import derive_seed
from fastorch.model.problem import Problem, as_uplink_capacity, strongest_paths
from fastorch.model.scorer import Scorer
from fastorch.objectives.sum_rate import WeightedRates
from fastorch.solvers.auto import (
    capacity,
    capacity_compiled,
    capacity_torch,
    general_compiled,
    general_torch,
)
from fastorch.solvers.auto.effort import EFFORTS, effort_for
from fastorch.solvers.auto.refine import refine_any
from fastorch.solvers.placement import Placement

_MANY_MEMBERS = 64
"""So many members smooth the landscape, and a search needs one round fewer."""


def place(
    problem: Problem,
    effort: str,
    start: Tensor | None,
    search_paths: int | None,
    backend: str,
    seed: int,
) -> Placement:
    scorer = searcher = Scorer(problem, backend == "compiled")
    layout, count = scorer.layout, len(problem)
    if search_paths is not None:
        searcher = Scorer(strongest_paths(problem, search_paths), backend == "compiled")
    if not count or not layout.extent.any():
        return Placement(layout.start.expand(count, -1, -1))
    plan = effort_for(effort, layout)
    if problem._members > _MANY_MEMBERS and plan.rounds > 1:
        plan = replace(plan, rounds=plan.rounds - 1)
    given = [] if start is None else [start]
    line, grid = layout.start, layout.where_feasible(layout.fixed_planar)
    half_wave = [line] if torch.equal(line, grid) else [line, grid]
    floors = torch.stack([*given, *(points.expand(count, -1, -1) for points in half_wave)], 1)
    rule, compiled = (
        problem._goal.rule(len(problem.users), problem.downlink),
        searcher.evaluator.compiled,
    )
    if problem._uplink_capacity:
        engine = capacity_compiled if compiled else capacity_torch
        found = engine.search(searcher, floors, plan, seed)
    elif rule and problem.antennas == 1 and compiled:
        found = general_compiled.search(searcher, rule, floors, plan, seed)
    else:
        guides = _capacity_layouts(searcher.problem, effort, backend, seed)
        floors = torch.cat([floors, *guides], 1)
        found = general_torch.search(searcher, floors, plan, seed, bool(guides))
    finalists = torch.cat([layout.project(found), floors[:, : len(given)]], 1)

    def samples(layouts: Tensor) -> Tensor:
        return torch.arange(count, device=layouts.device).repeat_interleave(layouts.shape[1])

    refined = refine_any(scorer, finalists.flatten(0, 1), samples(finalists), plan.tolerance)
    points, score, converged, steps = (t.unflatten(0, (count, -1)) for t in refined)
    floor_scores = scorer.scores(floors.flatten(0, 1), samples(floors)).view(count, -1)
    rows, best = samples(floors[:, :1]), score.argmax(1)
    winner = torch.cat([score, floor_scores], 1).argmax(1)
    return Placement(
        torch.cat([points, floors], 1)[rows, winner],
        converged=converged[rows, best],
        iterations=steps[rows, best],
    )


def _capacity_layouts(problem: Problem, effort: str, backend: str, seed: int) -> list[Tensor]:
    """Good starts `[B, 1, A, 2]` for a sum rate: what suits the capacity at equal powers."""
    if not isinstance(problem._goal, WeightedRates):
        return []
    share = len(problem.users) if problem.downlink else 1
    even = as_uplink_capacity(problem, problem.snr_db - 10 * math.log10(share))
    seeds = [seed, *(derive_seed(seed, run) for run in range(1, EFFORTS[effort].finalists))]
    place_even = capacity.place if even._plain else place
    return [place_even(even, effort, None, None, backend, own).points[:, None] for own in seeds]
