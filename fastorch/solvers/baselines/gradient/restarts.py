"""The course of the ascent: all starts scout, the best restart antennas, and one finishes."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from fastorch.geometry.search_layout import SearchLayout
from fastorch.model.scoring.scorer import Scorer
from fastorch.solvers.baselines.gradient.ascent import Starts, Step, ascend
from fastorch.solvers.baselines.gradient.gradients import Sender, in_kernel, sender_of
from fastorch.solvers.baselines.gradient.parametrisations import Chart, Lines, chart_of
from fastorch.tensors import uniform

_SCOUTING = 12
"""Steps that bring a start near enough to its peak to rank it. Without restarts, an eighth."""
_FINISH = 24
"""The fewest steps that settle a layout. A long run gives a fifth, and a short one no restarts."""


class _Pace(NamedTuple):
    round: int
    """Steps after a restart. Many short rounds gain more than a few long ones."""
    thinning: int
    """One in so many starts goes on after scouting. Twice as many add about a point of share."""
    draws: int
    """Random restarts scored for each one that ascends. A score is cheaper than a slope."""


_IN_TORCH = _Pace(round=5, thinning=4, draws=4)
_IN_KERNEL = _Pace(round=10, thinning=2, draws=6)
"""The kernel takes 16 layouts in the time of one, and there a restart costs more than a step."""


def search(
    scorer: Scorer, points: Tensor, steps: int, rate: float, generator: torch.Generator
) -> Iterator[Step]:
    """Yields `steps` times, from the starts `points` `[S, B, A, 2]`."""
    chart, sender = chart_of(scorer.layout), sender_of(scorer)
    # Where nothing needs autograd, even its bookkeeping is a tenth of one channel's time.
    untraced = isinstance(chart, Lines) and in_kernel(scorer)
    course = torch.inference_mode()(_course) if untraced else _course
    pace = _IN_KERNEL if in_kernel(scorer) else _IN_TORCH
    return course(scorer.layout, chart, sender, pace, points, steps, rate, generator)


def _course(
    layout: SearchLayout,
    chart: Chart,
    sender: Sender,
    pace: _Pace,
    points: Tensor,
    steps: int,
    rate: float,
    generator: torch.Generator,
) -> Iterator[Step]:
    count = len(points)
    spare = max(steps - _SCOUTING - max(steps // 5, _FINISH), 0)
    rounds = spare // pace.round if count > 1 and layout.extent.any() else 0
    scouting = _SCOUTING if rounds else steps // 8
    pool = Starts(points, *sender.first(points))
    pool = yield from ascend(chart, sender, pool, [rate] * scouting)
    live, mending_rates = -(-count // pace.thinning), _decay(rate, pace.round)
    for done in range(rounds):
        # Parents have two children each at first, and in the end the best has them all.
        parents = pool.best(max(1, round((live / 2) ** (1 - done / rounds))))
        family = torch.arange(live, device=points.device) % len(parents.points)
        children = _restart(layout, sender, parents.take(family[:, None]), pace.draws, generator)
        children = yield from ascend(chart, sender, children, mending_rates, mending=True)
        pool = _heirs(parents, children, family)
    pool = pool.best(1 if rounds else live)
    left = steps - scouting - rounds * pace.round
    yield from ascend(chart, sender, pool, _decay(rate / 2 if rounds else rate, left))


def _decay(rate: float, steps: int) -> list[float]:
    return [rate * (1 + math.cos(math.pi * step / steps)) / 2 for step in range(steps)]


def _restart(
    layout: SearchLayout, sender: Sender, starts: Starts, draws: int, generator: torch.Generator
) -> Starts:
    """Each layout with one antenna put anywhere: the best of a few random draws."""
    extent, shape = layout.extent, (draws, *starts.values.shape)
    movable = extent.any(-1).nonzero()[:, 0]
    antenna = movable[(uniform(shape, generator) * len(movable)).long()]
    moved = antenna[..., None] == torch.arange(layout.count, device=antenna.device)
    places = layout.origin + uniform((*shape, 1, 2), generator).to(extent) * extent
    drawn = layout.project(torch.where(moved[..., None], places, starts.points), starts.points)
    drawn = drawn.flatten(0, 1)
    trials = Starts(drawn, *sender.begin(drawn))
    own = torch.arange(shape[1], device=drawn.device)[:, None]
    return trials.take(trials.values.view(shape).argmax(0) * shape[1] + own)


def _heirs(parents: Starts, children: Starts, family: Tensor) -> Starts:
    """The best of each parent and its own children, so that one family never fills the pool."""
    everyone = Starts._make(map(torch.cat, zip(parents, children, strict=True)))
    heads = torch.arange(len(parents.points), device=family.device)
    related = heads[:, None] == torch.cat([heads, family])
    return everyone.take(torch.where(related[..., None], everyone.values, -torch.inf).argmax(1))
