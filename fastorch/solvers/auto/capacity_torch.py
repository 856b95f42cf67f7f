"""The search for the sum capacity of an uplink in torch, for devices other than the CPU.

It makes the same moves as the compiled search, but on the grid only and from independent starts.
"""

import torch
from torch import Tensor

from fastorch import limits
from fastorch.channels.matrix import receive_factor, sample_bytes, steering, transmit_matrix
from fastorch.geometry.arrays import Region
from fastorch.geometry.layout import Layout
from fastorch.model.evaluator import Evaluator
from fastorch.model.problem import Problem
from fastorch.objectives.waterfill import streams_capacity, water_fill, whitened_gram
from fastorch.solvers.auto.effort import Effort, candidates
from fastorch.solvers.reciprocal import place_scores, reciprocal_form, remaining_form
from fastorch.tensors import generator_for

_SWEEPS = 6


def search(evaluator: Evaluator, firsts: Tensor, effort: Effort, seed: int) -> Tensor:
    """The best layouts `[B, A, 2]`. `firsts` `[B, F, A, 2]` join the random starts."""
    problem, layout = evaluator.problem, evaluator.layout
    drawn = layout.draw((16 * (1 + effort.rounds),), generator_for(seed))
    grids = [candidates(r, effort.step / 2).to(drawn) if r else None for r in layout.regions]
    width = max(len(problem.users) * problem.paths.shape[-1], layout.count)
    each = 16 * width * max((len(grid) for grid in grids if grid is not None), default=1)
    needed = len(drawn) * max(each, sample_bytes(problem))
    limits.check_bytes("the search", 4 * needed, "lower size, or set search_paths")
    step = limits.chunk_size(needed)
    found = []
    for first in range(0, len(problem), step):
        part = problem[first : first + step]
        points = torch.cat([firsts[first : first + step], drawn.expand(len(part), -1, -1, -1)], 1)
        found.append(_halving(part, grids, points.transpose(0, 1).clone()))
    return torch.cat(found)


def _halving(problem: Problem, grids: list[Tensor | None], points: Tensor) -> Tensor:
    """Sweep layouts `[S, B, A, 2]`, and drop the worse half after every sweep but the first."""
    layout, users = Layout(problem), len(problem.users)
    factor = problem.paths.gain.new_zeros(*points.shape[:2], users, *[problem.antennas] * 2)
    for sweep in range(_SWEEPS):
        values = _sweep(problem, layout, grids, points, factor)
        count = max(len(points) // (2 if sweep else 1), 1)
        keep = values.topk(count, dim=0).indices, torch.arange(len(problem))
        points, factor = points[keep], factor[keep]
    return points[0]


def _sweep(
    problem: Problem, layout: Layout, grids: list[Tensor | None], points: Tensor, factor: Tensor
) -> Tensor:
    """Move every antenna once, changing `points` and `factor`. Returns the capacities `[S, B]`."""
    paths, users = problem.paths, len(problem.users)
    ends = layout.ends(points)
    receive, transmit = receive_factor(problem, ends[1]), transmit_matrix(problem, ends[0])
    for u in range(users):
        gram = whitened_gram(receive[..., u, :, :], receive @ transmit @ factor, u)
        power = problem.power[:, u]
        region, grid, own = layout.regions[u], grids[u], points[..., layout.slices[u], :]
        if region and grid is not None:
            form = reciprocal_form(gram, transmit[..., u, :, : region.antennas], power, extend=True)
            _exchange(region, grid, paths.departure[:, u], form, own)
            transmit[..., u, :, : region.antennas] = steering(paths.departure[:, u], own)
        columns = transmit[..., u, :, :]
        factor[..., u, :, :] = water_fill(columns.mH @ gram @ columns, power)
    region, grid = layout.regions[-1], grids[-1]
    if layout.fluid_base_station and region and grid is not None:
        beams = paths.gain[..., None] * (transmit @ factor)
        form = torch.diag_embed((beams @ beams.mH).movedim(-3, -1), dim1=-4, dim2=-2)
        own = points[..., layout.slices[-1], :]
        _exchange(region, grid, paths.arrival.flatten(1, 2), form.flatten(-4, -3).flatten(-2), own)
        receive = receive_factor(problem, own)
    return streams_capacity(receive @ transmit @ factor)


def _exchange(
    region: Region, grid: Tensor, directions: Tensor, form: Tensor, points: Tensor
) -> None:
    table = steering(directions, grid)
    for n in range(region.antennas):
        others = torch.cat([points[..., :n, :], points[..., n + 1 :, :]], -2)
        left = remaining_form(form, steering(directions, others))
        crowded = ((grid[:, None] - others[..., None, :, :]).norm(dim=-1) < region.gap - 1e-11).any(
            -1
        )
        score, best = place_scores(left, table).masked_fill(crowded, -torch.inf).max(-1)
        current = place_scores(left, steering(directions, points[..., n : n + 1, :]))
        points[..., n, :] = torch.where(score[..., None] > current, grid[best], points[..., n, :])
