"""The global part of the search: Adam from many starts, and then from changed copies of the best."""

import math
from typing import Any

import torch
from torch import Tensor

from fastorch.channels.draws import derive_seed
from fastorch.kernels.progress import advance
from fastorch.model.scoring.scorer import Scorer
from fastorch.solvers.adam import Adam
from fastorch.solvers.auto.engines.general.lagrangian import (
    RANKING_TOLERANCE,
    Incumbent,
    Lagrangian,
    Population,
    assessed,
)
from fastorch.solvers.auto.engines.general.moves import (
    exchanged,
    in_better_order,
    moving_antennas,
    swept,
)
from fastorch.tensors import generator_for

CFG: dict[str, Any] = dict(
    starts=48,
    steps=60,
    thin=3,
    rate=0.08,
    rounds=1.5,
    size=16,
    parents=4,
    round_steps=20,
    round_rate=0.05,
    tries=12,
    restarts=0.2,
    w0=1.0,
    w1=8.0,
    w2=15.0,
    s0=0.5,
    s1=0.1,
    s2=0.04,
    spell=10,
    mom=0.8,
    mem=0.95,
    final=2,
    norm=1,
    box=0.5,
    last=30,
    lastn=6,
    floor=0.0,
)


class Ascent:
    """Adam on a population's Lagrangian, with the multipliers updated every few steps."""

    def __init__(
        self, scorer: Scorer, incumbent: Incumbent | None, generator: torch.Generator
    ) -> None:
        self.scorer, self.incumbent, self.generator = scorer, incumbent, generator
        space = scorer.space
        self.discrete, self.continuous = bool(space.levels.any()), bool(space.free.any())
        boxed = (space.extent == 1) & (torch.arange(space.count)[:, None] >= space.layout.count)
        self.reach = torch.where(boxed.to(space.free.device), CFG["box"], 1.0) * space.free

    def run(
        self,
        population: Population,
        steps: int,
        rates: tuple[float, float],
        weights: tuple[float, float],
        softness: tuple[float, float],
    ) -> Population:
        scorer, space = self.scorer, self.scorer.space
        points, factor, samples = population.points, population.factor, population.samples
        adam = Adam(points, CFG["mom"], CFG["mem"])
        constrained = population.multipliers.shape[1] > 0
        spell = CFG["spell"]
        for first in range(0, steps, spell):
            done = first / max(steps - spell, 1)
            weight = weights[0] * (weights[1] / weights[0]) ** done
            soft = scorer.softened(softness[0] * (softness[1] / softness[0]) ** done)
            lagrangian = Lagrangian(soft, population._replace(points=points, factor=factor), weight)
            if self.discrete and first % (2 * spell) == 0:
                points = swept(Lagrangian(scorer, lagrangian.population, weight), self.generator)
            for step in range(first, min(first + spell, steps)) if self.continuous else ():
                _, gradient, (_, _, factor) = lagrangian.gradient(points, factor, RANKING_TOLERANCE)
                if CFG["norm"]:
                    gradient = gradient / gradient.abs().amax((1, 2), True).clamp_min(1e-300)
                cosine = (1 + math.cos(math.pi * step / steps)) / 2
                move, length = adam.step(gradient, rates[1] + (rates[0] - rates[1]) * cosine)
                points = space.project(points.addcmul(move, self.reach, value=length), points)
            if constrained or first + spell >= steps:
                population = assessed(scorer, points, samples, self.incumbent, lagrangian, factor)
                factor = population.factor
        return population


def explore(
    scorer: Scorer, starts: Tensor, incumbent: Incumbent, effort: Any, seed: int
) -> Population:
    c = CFG
    space, count, generator = scorer.space, len(starts), generator_for(derive_seed(seed, 0))
    ascent = Ascent(scorer, incumbent, generator)
    if space.held:
        drawn = space.redrawn(starts[:, :1], (8,), generator)
    else:
        drawn = space.draw((c["starts"],), generator).expand(count, -1, -1, -1)
        drawn = in_better_order(scorer, drawn)
    points = torch.cat([starts, space.normalised(drawn)], 1)
    samples = torch.arange(count, device=points.device).repeat_interleave(points.shape[1])
    population = assessed(scorer, points.flatten(0, 1), samples, incumbent)
    size = 8 if space.held else c["size"]
    half = (c["w0"] * c["w1"]) ** 0.5, (c["s0"] * c["s1"]) ** 0.5
    population = ascent.run(
        population,
        c["steps"] // 2,
        (c["rate"], c["rate"] / 3),
        (c["w0"], half[0]),
        (c["s0"], half[1]),
    )
    population = population.best_of(count, max(points.shape[1] // c["thin"], size))
    population = ascent.run(
        population, c["steps"] // 2, (c["rate"] * 0.7, 0), (half[0], c["w1"]), (half[1], c["s1"])
    )
    rounds = round(c["rounds"] * max(len(moving_antennas(space)), 2)) if not space.held else 0
    for _ in range(min(rounds, c.get("most", 99))):
        parents = population.best_of(count, c["parents"])
        family = torch.arange(size, device=points.device) % c["parents"]
        rows = (
            c["parents"] * torch.arange(count, device=points.device)[:, None] + family
        ).flatten()
        lagrangian = Lagrangian(scorer, parents.at(rows), c["w1"])
        moved = exchanged(lagrangian, size, c["tries"], c["restarts"], generator)
        keep = (torch.arange(size) < c["parents"] * c.get("keep", 0)).repeat(count)
        moved = moved.where(~keep[:, None, None], lagrangian.population.points)
        children = assessed(scorer, moved, lagrangian.population.samples, None)
        children = children._replace(multipliers=lagrangian.population.multipliers)
        children = ascent.run(
            children,
            c["round_steps"],
            (c["round_rate"], 0),
            (c.get("rw", c["w1"]), c["w1"]),
            (c.get("rs", c["s1"]), c["s1"]),
        )
        population = parents.beside(children, count)
        advance(count / rounds)
    population = population.best_of(count, c["lastn"])
    if c["last"]:
        population = ascent.run(
            population, c["last"], (c["round_rate"] / 2, 0), (c["w1"], c["w2"]), (c["s1"], c["s2"])
        )
    return population.best_of(count, c["final"])
