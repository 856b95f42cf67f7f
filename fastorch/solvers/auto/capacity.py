"""`auto` for the sum capacity of an uplink: closed forms where exact, or search and refine."""

import numpy as np
import torch
from torch import Tensor

from fastorch.geometry import regions
from fastorch.geometry.arrays import FixedArray
from fastorch.geometry.layout import Layout
from fastorch.model.problem import Problem, strongest_paths
from fastorch.model.scorer import Scorer
from fastorch.solvers.auto import capacity_compiled, capacity_torch
from fastorch.solvers.auto.effort import effort_for
from fastorch.solvers.auto.plan import settle
from fastorch.solvers.auto.refine import refine
from fastorch.solvers.exact import exact_points, has_exact_answer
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
    exact = has_exact_answer(problem)
    if len(problem) and not exact.numpy(force=True).any():
        points, converged, steps = _search(problem, effort, start, search_paths, backend, seed)
        return Placement(points, converged=converged, iterations=steps, optimal=exact)
    points, rest = exact_points(problem), (~exact).nonzero()[:, 0]
    converged, steps = torch.ones_like(exact), torch.zeros_like(exact, dtype=torch.int64)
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
    plan = effort_for(effort, layout, station_runs=2)
    floors = [layout._start.expand(count, -1, -1), *([] if start is None else [start])]
    if _half_wave_station_fits(layout):
        # Starting from the answer for a fixed base station, freeing it can never lose.
        held = problem._with(base_station=FixedArray(problem.base_station.antennas))
        users = place(held, effort, None, search_paths, backend, seed)
        floors[0] = torch.cat([users.points, floors[0][:, layout.slices[-1]]], 1)
    if search_paths is not None:
        searcher = Scorer(strongest_paths(problem, search_paths), backend == "compiled")
    engine = capacity_compiled if searcher.evaluator.compiled else capacity_torch
    firsts = torch.stack(floors, 1)
    found = settle(layout, engine.search(searcher, firsts, plan, seed).flatten(0, 1))

    # The floors are scored in the same call, where a lone channel has lanes to spare.
    each, width = np.arange(count), len(found) // count
    owners = np.concatenate([each.repeat(width), *[each] * len(floors)])
    samples = torch.from_numpy(owners).to(found.device)
    layouts = torch.cat([found, *floors])
    refined = refine(evaluator, layouts, samples, plan.tolerance, held=count * len(floors))
    scores = refined.score.numpy(force=True)
    best = each * width + scores[: len(found)].reshape(count, -1).argmax(1)
    winners = torch.from_numpy(best).to(found.device) if width > 1 else slice(count)
    points, _, converged, steps = (own[winners] for own in refined)
    points = settle(layout, points, found[winners])
    for floor, own in zip(floors, scores[len(found) :].reshape(-1, count), strict=True):
        # Refinement's own values are rough, so near a floor the choice is made on exact ones.
        if len(close := (own > scores[best] * (1 - _NEAR)).nonzero()[0]):
            near = torch.from_numpy(close).to(found.device)
            climbed = refine(evaluator, floor[near], near, plan.tolerance)
            higher = settle(layout, climbed.points, floor[near])
            choices = torch.stack([points[near], higher, floor[near]])
            exact = evaluator.fill(choices.flatten(0, 1), near.repeat(3)).capacity.view(3, -1)
            choice = exact.argmax(0)
            points[near] = choices[choice, torch.arange(len(near))]
            converged[near] = torch.where(choice > 0, climbed.converged, converged[near])
            steps[near] = torch.where(choice > 0, climbed.steps, steps[near])
    return points, converged, steps


def _half_wave_station_fits(layout: Layout) -> bool:
    region = layout.regions[-1] if layout.fluid_base_station else None
    return bool(region and regions.fits(region, layout.fixed[layout.slices[-1]], 1e-11))
