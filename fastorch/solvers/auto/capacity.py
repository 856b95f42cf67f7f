"""`auto` for the sum capacity of an uplink: closed forms where exact, or search and refine."""

import torch
from torch import Tensor

from fastorch.channels.draws import derive_seed
from fastorch.geometry import regions
from fastorch.geometry.arrays import FixedArray
from fastorch.geometry.layout import Layout
from fastorch.model.problem import Problem, strongest_paths
from fastorch.model.scorer import Scorer
from fastorch.solvers.auto import capacity_compiled, capacity_torch
from fastorch.solvers.auto.effort import EFFORTS
from fastorch.solvers.auto.refine import refine
from fastorch.solvers.exact import exact_points
from fastorch.solvers.placement import Placement

_NEAR = 1e-3
"""Within this share of the answer, a floor could win once both are scored exactly."""


def place(
    problem: Problem,
    effort: str,
    start: Tensor | None,
    search_paths: int | None,
    backend: str,
    seed: int,
) -> Placement:
    points, exact = exact_points(problem)
    converged, steps = torch.ones_like(exact), torch.zeros_like(exact, dtype=torch.int64)
    rest = (~exact).nonzero()[:, 0]
    if len(rest):
        own_start = start if start is None else start[rest]
        points[rest], converged[rest], steps[rest] = _search(
            problem[rest], effort, own_start, search_paths, backend, seed
        )
    return Placement(points, converged=converged, iterations=steps, optimal=exact)


def _search(
    problem: Problem,
    effort: str,
    start: Tensor | None,
    search_paths: int | None,
    backend: str,
    seed: int,
) -> tuple[Tensor, Tensor, Tensor]:
    """The best points, whether their refinement converged, and its steps."""
    searcher = Scorer(problem, backend == "compiled")
    evaluator = searcher.evaluator
    layout, count = evaluator.layout, len(problem)
    # A fluid base station couples every antenna to every other, so one search often settles low.
    plan = EFFORTS[effort].suited_to(layout, station_runs=2)
    floors = [layout.start.expand(count, -1, -1), *([] if start is None else [start])]
    if _half_wave_station_fits(layout):
        # Starting from the answer for a fixed base station, freeing it can never lose.
        held = problem._with(base_station=FixedArray(problem.base_station.antennas))
        users = place(held, effort, None, search_paths, backend, seed)
        floors[0] = torch.cat([users.points, floors[0][:, layout.slices[-1]]], 1)
    if search_paths is not None:
        searcher = Scorer(strongest_paths(problem, search_paths), backend == "compiled")
    engine = capacity_compiled if searcher.evaluator.compiled else capacity_torch
    firsts = torch.stack(floors, 1)
    runs = [
        engine.search(searcher, firsts[:, :0] if run else firsts, plan, derive_seed(seed, run))
        for run in range(plan.runs)
    ]
    found = torch.cat(runs, 1)

    samples = torch.arange(count, device=found.device)
    finalists = layout.project(found.flatten(0, 1))
    refined = refine(evaluator, finalists, samples.repeat_interleave(plan.runs), plan.tolerance)
    winners = samples * plan.runs + refined.score.view(count, -1).argmax(1)
    points, value, converged, steps = (t[winners] for t in refined)
    for floor in floors:
        # Refinement's own values are rough, so near a floor the choice is made on exact ones.
        near = (evaluator.fill(floor, None, 1e-6).capacity > value * (1 - _NEAR)).nonzero()[:, 0]
        if len(near):
            climbed = refine(evaluator, floor[near], near, plan.tolerance)
            choices = torch.stack([points[near], climbed.points, floor[near]])
            exact = evaluator.fill(choices.flatten(0, 1), near.repeat(3)).capacity.view(3, -1)
            value[near], choice = exact.max(0)
            points[near] = choices[choice, torch.arange(len(near))]
            converged[near] = torch.where(choice > 0, climbed.converged, converged[near])
            steps[near] = torch.where(choice > 0, climbed.steps, steps[near])
    return points, converged, steps


def _half_wave_station_fits(layout: Layout) -> bool:
    region, line = layout.regions[-1], layout.fixed[layout.slices[-1]]
    return bool(layout.fluid_base_station and region and regions.fits(region, line, 1e-11))
