"""Properties that a search would like to assume of the user's code, tested at a few layouts.

These checks may speed a search up. They prove nothing, so `optimal` never rests on them.
"""

import torch
from torch import Tensor

from fastorch import limits
from fastorch.channels.matrices import uncoupled_table
from fastorch.geometry.arrays import spread_points
from fastorch.model.memory import scene_bytes
from fastorch.model.scenes import declares_interchangeable
from fastorch.model.scoring.scorer import Scorer
from fastorch.model.work import Work
from fastorch.tensors import generator_for, uniform

_LAYOUTS = 8
"""The number of trial layouts."""
_SAME = 1e-9
"""The relative tolerance within which two results count as equal."""


def _trials(problem: Work) -> Tensor:
    """Return packed, spread and random layouts `[T, A, 2]`. An effect may show only up close."""
    layout = problem.layout
    drawn = layout.draw((_LAYOUTS - 2,), generator_for(0))
    return torch.cat([layout.project(layout.origin)[None], layout.spread[None], drawn])


def seems_local(problem: Work) -> bool:
    """Whether each entry of G seems to depend only on the positions of its own two antennas.

    If so, the table at the shuffled positions of many layouts holds each of those layouts' G.
    """
    if problem.offers.local or problem.variables or not problem.offers.may_be_local:
        return problem.offers.local
    step = limits.chunk_size(_LAYOUTS**2 * scene_bytes(problem))
    return all(_table_holds(part.flat) for _, part in problem.chunks(step))


def _table_holds(flat: Work) -> bool:
    layout, generator = flat.layout, generator_for(0)
    users, station = layout.ends(_trials(flat))
    fixed_station = spread_points(flat.base_station).to(users)

    def pooled(points: Tensor, moves: bool) -> tuple[Tensor, Tensor]:
        """An end's places `[..., P, 2]`, and where each layout's antennas `[T, n]` are in them."""
        count = points.shape[-2]
        if not moves:
            return points[0], torch.arange(count).expand(_LAYOUTS, -1)
        order = torch.randperm(_LAYOUTS * count, generator=generator)
        return points.movedim(0, -3).flatten(-3, -2)[..., order, :], order.argsort().view(-1, count)

    places, columns = pooled(users, any(layout.regions[: len(flat.users)]))
    bs_places, rows = pooled(
        fixed_station[None] if station is None else station, station is not None
    )
    direct = flat.paths.matrix(
        flat, users[:, None], fixed_station if station is None else station[:, None]
    )
    try:
        table = uncoupled_table(flat, places, bs_places)
    except ValueError:  # the model may reject positions that no real layout has
        return False
    looked_up = table[..., rows[:, :, None], columns[:, None]].movedim(2, 0)
    errors, sizes = (
        (matrices * flat.mask[:, None]).abs().amax((0, 3, 4))
        for matrices in (looked_up - direct, direct)
    )
    return bool((errors <= _SAME * sizes).all())


def is_interchangeable(problem: Work) -> bool:
    """Whether it is certain that the order of each array's antennas does not matter."""
    single = all(region.antennas == 1 for region, _ in problem.layout.fluid())
    return single or declares_interchangeable(problem)


def seems_interchangeable(problem: Work) -> bool:
    """Whether the antennas of each array may swap places, with no change to the score."""
    if is_interchangeable(problem):
        return True
    points, generator = _trials(problem), generator_for(0)
    swapped = points.clone()
    for region, part in problem.layout.fluid():
        order = uniform((_LAYOUTS, region.antennas), generator).argsort().to(points.device)
        order[0] = torch.arange(region.antennas).roll(1)
        swapped[:, part] = points[:, part].take_along_dim(order[..., None], 1)
    scorer, samples = Scorer(problem), torch.arange(len(problem), device=points.device)
    if problem.variables:
        points = scorer.space.redrawn(points, (_LAYOUTS,), generator)
        swapped = torch.cat([swapped, points[:, problem.layout.count :]], 1)
    before, after = (
        scorer.measured(layouts.repeat(len(problem), 1, 1), samples.repeat_interleave(_LAYOUTS))
        for layouts in (points, swapped)
    )
    seen = before.score.view(-1, _LAYOUTS).isfinite().any(1).all()
    pairs = (before.score, after.score), (before.slack, after.slack)
    return bool(seen) and all(torch.allclose(*pair, _SAME, 0) for pair in pairs)
