"""Alternating position selection, the coordinate search that papers use as a baseline."""

import math

import torch
from torch import Tensor

from fastorch import limits
from fastorch.errors import check_integer, check_number
from fastorch.geometry.arrays import Region, port_points
from fastorch.model.baselines import baseline_values
from fastorch.model.scoring.scorer import Scorer, as_history
from fastorch.model.work import Work
from fastorch.solvers.auto.engines.general.search import best_variables
from fastorch.solvers.baselines.simple import half_wave_points
from fastorch.solvers.grids import GRID_ROUNDING, grid_size
from fastorch.solvers.placement import Placement

_RANKING_TOLERANCE = 1e-7
"""The inner solver's tolerance while places are ranked. The best place is then scored exactly."""


def aps(
    problem: Work,
    *,
    step: float = 0.1,
    intervals: int | None = None,
    max_iterations: int = 50,
    tolerance: float = 1e-9,
    start: Tensor | None = None,
    seed: int = 0,
    effort: str = "balanced",
) -> Placement:
    """Move one antenna at a time to its best free place, until a sweep over all gains nothing.

    The places are an array's ports, or else a grid from edge to edge. Each is scored at its best
    powers, with any variables held. The variables are optimised first, and after each sweep.
    `history` has the value at the start and after each sweep. `converged` means that no single
    antenna has a better place on the grid.

    Args:
        step: the widest spacing of the grid, in wavelengths.
        intervals: divide each side into this many intervals instead.
        max_iterations: the most sweeps.
        tolerance: a move must gain more than this fraction of the value.
        start: the first layout, in place of the half-wave array.
    """
    max_iterations = check_integer("max_iterations", max_iterations)
    tolerance = check_number("tolerance", tolerance, 0)
    layout, scorer = problem.layout, Scorer(problem)
    counts = {region: _grid_counts(region, step, intervals) for region, _ in layout.fluid()}
    if start is None:
        start = layout.where_feasible(half_wave_points(problem, False)).expand(len(problem), -1, -1)
    everyone = torch.arange(len(problem), device=start.device)
    variables_converged = torch.ones_like(everyone, dtype=torch.bool)
    if problem.variables and start.shape[1] == layout.count:
        found = best_variables(problem, _with_baselines(problem, start), effort, seed)
        start, variables_converged = found.points, _converged(found)
    if not len(problem):
        return Placement(start)
    points, merits = start.clone(), scorer.scores(start, everyone)

    def keep_better(trials: Tensor, samples: Tensor, margin: float) -> Tensor:
        """Keep the trials that gain over `margin` of the merit, and return their samples."""
        new, old = scorer.scores(trials, samples), merits[samples]
        better = new > old + margin * old.abs().nan_to_num(posinf=0)
        points[samples[better]], merits[samples[better]] = trials[better], new[better]
        return samples[better]

    active, iterations, history = everyone, torch.zeros_like(everyone), [merits.clone()]
    for _ in range(max_iterations):
        moved = torch.zeros_like(variables_converged)
        for region, part in layout.fluid():
            places = (port_points(region) if region.ports else region.grid(counts[region])).to(
                points
            )
            for antenna in range(part.start, part.stop):
                trials = _best_move(scorer, points[active], active, antenna, places)
                moved[keep_better(trials, active, tolerance)] = True
        iterations[active] += 1
        active = everyone[moved]
        if problem.variables and len(active):
            found = best_variables(problem[active], points[active], effort, seed)
            keep_better(found.points, active, 0.0)
            variables_converged[active] = _converged(found)
        history.append(merits.clone())
        if not len(active):
            break
    return Placement(
        points,
        converged=variables_converged & ~moved,
        iterations=iterations,
        history=problem.goal.sign * as_history(torch.stack(history, 1)),
    )


def _grid_counts(region: Region, step: float, intervals: int | None) -> tuple[int, int]:
    """The number of places along each axis of the region."""
    counts = grid_size(region, *((1, step) if intervals is None else (intervals, None)))
    if math.prod(counts) > limits.PORTS + 1:
        raise ValueError(
            f"method 'aps' would try {math.prod(counts):,} places for each antenna, past "
            f"{limits.PORTS:,}; raise step, or lower intervals"
        )
    return counts


def _with_baselines(problem: Work, antennas: Tensor) -> Tensor:
    """Append the variables, each at its `baseline` if it has one, so as not to lose to `fixed`."""
    space = problem.space()
    neutral = space.values(space.with_neutral(antennas), problem.power)
    return space.join(antennas, neutral | baseline_values(problem), problem.power)


def _converged(found: Placement) -> Tensor:
    if found.converged is None:
        return found.points.new_ones(len(found.points), dtype=torch.bool)
    return found.converged.clone()


def _best_move(
    scorer: Scorer, points: Tensor, samples: Tensor, antenna: int, places: Tensor
) -> Tensor:
    """The layouts with this antenna at the best of `places`. Where none is free, it stays."""
    array = scorer.layout.array_of(antenna)
    region, part = scorer.layout.regions[array], scorer.layout.slices[array]
    assert region is not None
    neighbours = points[:, [n for n in range(part.start, part.stop) if n != antenna]]
    best, best_merit = points.clone(), points.new_full((len(points),), -torch.inf)
    # Trials are built a block at a time, so that memory does not grow with the grid.
    for block in places.split(limits.chunk_size(64 * points.numel())):
        distances = (block[:, None] - neighbours[:, None]).norm(dim=-1)
        rows, columns = (distances >= region.gap - GRID_ROUNDING).all(-1).nonzero().unbind(1)
        if not len(rows):
            continue
        trials = points[rows]
        trials[:, antenna] = block[columns]
        merits = points.new_full((len(points), len(block)), -torch.inf)
        merits[rows, columns] = scorer.scores(trials, samples[rows], _RANKING_TOLERANCE)
        merit, place = merits.masked_fill(merits.isnan(), -torch.inf).max(1)
        better = merit > best_merit
        best[better, antenna], best_merit[better] = block[place[better]], merit[better]
    return best
