"""The ascent's schedule: all starts explore, the best restart single antennas, and one finishes."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from fastorch.geometry.search_layout import SearchLayout
from fastorch.model.scoring.scorer import Scorer
from fastorch.solvers.baselines.gradient.ascent import Starts, Step, ascend
from fastorch.solvers.baselines.gradient.gradients import GradientOracle, in_kernel, oracle_for
from fastorch.solvers.baselines.gradient.parametrisations import (
    Lines,
    Parametrisation,
    parametrisation_of,
)
from fastorch.tensors import uniform

_EXPLORING_STEPS = 12
"""The steps that bring a start near enough to its local maximum to rank it. A run without restarts
explores for an eighth of its steps instead."""
_FINAL_STEPS = 24
"""The fewest steps in which the winner converges. A long run gives it a fifth of its steps, and a
run that is too short has no restarts."""


class _Schedule(NamedTuple):
    round: int
    """The steps after each restart. Many short rounds gain more than a few long ones."""
    thinning: int
    """One in this many starts goes on after exploring. Keeping twice as many adds about one
    percentage point to the share of the attainable gain."""
    draws: int
    """The random restarts scored for each one that ascends. A score is cheaper than a gradient."""


_IN_TORCH = _Schedule(round=5, thinning=4, draws=4)
_IN_KERNEL = _Schedule(round=10, thinning=2, draws=6)
"""The kernel's schedule. It takes 16 layouts in the time of one, and a restart costs more than a
step there."""


def search(
    scorer: Scorer, points: Tensor, steps: int, rate: float, generator: torch.Generator
) -> Iterator[Step]:
    """Ascend from the starts `points` `[S, B, A, 2]`, and yield each of the `steps`."""
    parametrisation, oracle = parametrisation_of(scorer.layout), oracle_for(scorer)
    # Where nothing needs autograd, even its bookkeeping is a tenth of one channel's time.
    untraced = isinstance(parametrisation, Lines) and in_kernel(scorer)
    run = torch.inference_mode()(_run) if untraced else _run
    schedule = _IN_KERNEL if in_kernel(scorer) else _IN_TORCH
    return run(scorer.layout, parametrisation, oracle, schedule, points, steps, rate, generator)


def _run(
    layout: SearchLayout,
    parametrisation: Parametrisation,
    oracle: GradientOracle,
    schedule: _Schedule,
    points: Tensor,
    steps: int,
    rate: float,
    generator: torch.Generator,
) -> Iterator[Step]:
    count = len(points)
    spare = max(steps - _EXPLORING_STEPS - max(steps // 5, _FINAL_STEPS), 0)
    rounds = spare // schedule.round if count > 1 and layout.extent.any() else 0
    exploring = _EXPLORING_STEPS if rounds else steps // 8
    pool = Starts(points, *oracle.first(points))
    pool = yield from ascend(parametrisation, oracle, pool, [rate] * exploring)
    live, restart_rates = -(-count // schedule.thinning), _decay(rate, schedule.round)
    for done in range(rounds):
        # Each parent has two children at first. In the end all children come from the best one.
        parents = pool.best(max(1, round((live / 2) ** (1 - done / rounds))))
        family = torch.arange(live, device=points.device) % len(parents.points)
        children = _restart(
            layout, oracle, parents.take(family[:, None]), schedule.draws, generator
        )
        children = yield from ascend(
            parametrisation, oracle, children, restart_rates, restarted=True
        )
        pool = _survivors(parents, children, family)
    pool = pool.best(1 if rounds else live)
    left = steps - exploring - rounds * schedule.round
    yield from ascend(parametrisation, oracle, pool, _decay(rate / 2 if rounds else rate, left))


def _decay(rate: float, steps: int) -> list[float]:
    """Learning rates that decay from `rate` along a cosine."""
    return [rate * (1 + math.cos(math.pi * step / steps)) / 2 for step in range(steps)]


def _restart(
    layout: SearchLayout,
    oracle: GradientOracle,
    starts: Starts,
    draws: int,
    generator: torch.Generator,
) -> Starts:
    """Move one random antenna of each layout to a random place, keeping the best of `draws`."""
    extent, shape = layout.extent, (draws, *starts.values.shape)
    movable = extent.any(-1).nonzero()[:, 0]
    antenna = movable[(uniform(shape, generator) * len(movable)).long()]
    moved = antenna[..., None] == torch.arange(layout.count, device=antenna.device)
    places = layout.origin + uniform((*shape, 1, 2), generator).to(extent) * extent
    drawn = layout.project(torch.where(moved[..., None], places, starts.points), starts.points)
    drawn = drawn.flatten(0, 1)
    trials = Starts(drawn, *oracle.begin(drawn))
    index = torch.arange(shape[1], device=drawn.device)[:, None]
    return trials.take(trials.values.view(shape).argmax(0) * shape[1] + index)


def _survivors(parents: Starts, children: Starts, family: Tensor) -> Starts:
    """Keep the best of each parent and its children, so that one family never fills the pool."""
    everyone = Starts._make(map(torch.cat, zip(parents, children, strict=True)))
    heads = torch.arange(len(parents.points), device=family.device)
    related = heads[:, None] == torch.cat([heads, family])
    return everyone.take(torch.where(related[..., None], everyone.values, -torch.inf).argmax(1))
