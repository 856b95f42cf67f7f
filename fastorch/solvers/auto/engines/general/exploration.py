"""The global part of the search: Adam from many starts, then from changed copies of the best."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from fastorch.channels.draws import derive_seed
from fastorch.kernels.progress import advance
from fastorch.model.scoring.scorer import Scorer
from fastorch.solvers.adam import Adam
from fastorch.solvers.auto.engines.general import hopping
from fastorch.solvers.auto.engines.general.lagrangian import (
    RANKING_TOLERANCE,
    Incumbent,
    Lagrangian,
    Population,
    assessed,
)
from fastorch.solvers.auto.engines.general.moves import exchanged, in_better_order, swept
from fastorch.solvers.auto.engines.general.plan import Plan
from fastorch.tensors import generator_for


class Phase(NamedTuple):
    """How the learning rate, the penalty weight and the softness change in a run of Adam."""

    rates: tuple[float, float]
    weights: tuple[float, float]
    softness: tuple[float, float]


_SCOUTING = Phase(rates=(0.1, 0.03), weights=(2.0, 4.5), softness=(0.5, 0.22))
_SETTLING = Phase(rates=(0.07, 0.0), weights=(4.5, 10.0), softness=(0.22, 0.1))
_ROUND = Phase(rates=(0.05, 0.0), weights=(10.0, 10.0), softness=(0.1, 0.1))
_SPELL = 10
"""The steps between two updates of the multipliers. Discrete values are tried every other spell."""
_PARENTS = 4
"""The best candidates of a sample, from which each round's children are made."""
_HELD_COPIES = 3
"""How many sets of variables are tried on each given layout, whose antennas at first stay put."""
_BOX_REACH = 0.5
"""A `Box` takes shorter steps than a position, because its whole range is only 1."""
_NOTABLE = 0.01
"""A round has gained if it adds this share of the spread that the starts' values had."""
_BLOCKED, _BLOCKED_SHARE = 0.5, 0.6
"""Moving single antennas is pointless if this share of the moves ends so far outside the
constraints, as under a speed limit."""


class Explorer:
    """The exploration of one chunk of samples."""

    def __init__(self, scorer: Scorer, plan: Plan, incumbent: Incumbent, seed: int) -> None:
        self.scorer, self.space, self.plan, self.incumbent = scorer, scorer.space, plan, incumbent
        self.count, self.seed = len(incumbent.points), seed
        self.generator = generator_for(derive_seed(seed, 0))
        self._antennas = torch.arange(self.space.count)[:, None] < self.space.layout.count
        self._antennas = self._antennas.to(self.space.free.device)
        boxed = (self.space.extent == 1) & ~self._antennas
        self._reach = torch.where(boxed, _BOX_REACH, 1.0).double() * self.space.free

    def finalists(self, starts: Tensor) -> Population:
        """Each sample's best candidates, given `starts` `[B, F, A + K, 2]` beside random ones."""
        population, reach = self._first_population(starts)
        size, half = len(population.points) // self.count, self.plan.steps // 2
        population = self._ascend(population, half, _SCOUTING, reach)
        values = population.estimate.view(self.count, -1)
        spread = (values.amax(1) - values.median(1).values).nan_to_num(0, 0, 0)
        kept = min(size, max(size // self.plan.thinning, 2 * _PARENTS))
        population = population.best_of(self.count, kept)
        population = self._ascend(population, half, _SETTLING, self._reach)
        if self.plan.hops:
            best = population.best_of(self.count, min(kept, hopping.STARTS))
            return hopping.hopped(self.scorer, best, self.plan, self.incumbent, self.seed)
        parents = self._evolve(population.best_of(self.count, _PARENTS), _NOTABLE * spread)
        return parents.best_of(self.count, self.plan.finalists)

    def _first_population(self, starts: Tensor) -> tuple[Population, Tensor]:
        """The starts and random points, with how far each coordinate of each may step."""
        space, shape = self.space, (self.plan.starts,)
        if space.held:
            given, drawn = starts, space.redrawn(starts[:, :1], shape, self.generator)
        else:
            copies = _HELD_COPIES * bool(space.variables)
            again = space.redrawn(starts[:, :, None], (copies,), self.generator).flatten(1, 2)
            given = torch.cat([starts, space.normalised(again)], 1)
            drawn = space.draw(shape, self.generator).expand(self.count, -1, -1, -1)
            drawn = in_better_order(self.scorer, drawn)
        points = torch.cat([given, space.normalised(drawn)], 1)
        number = torch.arange(points.shape[1], device=points.device).repeat(self.count)
        samples = torch.arange(self.count, device=points.device).repeat_interleave(points.shape[1])
        held = ((number < given.shape[1]) & bool(space.variables))[:, None, None] & self._antennas
        population = assessed(self.scorer, points.flatten(0, 1), samples, self.incumbent)
        return population, self._reach * ~held

    def _evolve(self, parents: Population, notable: Tensor) -> Population:
        """The parents after the rounds. A sample stops once rounds no longer gain `notable`."""
        plan, device = self.plan, parents.points.device
        idle = torch.zeros(self.count, dtype=torch.int64, device=device)
        places = torch.arange(_PARENTS, device=device)
        family = torch.arange(plan.children, device=device) % _PARENTS
        for number in range(plan.rounds):
            if not len(active := (idle < plan.patience).nonzero()[:, 0]):
                break
            rows = (_PARENTS * active[:, None] + places).flatten()
            copies = parents.at((_PARENTS * active[:, None] + family).flatten())
            lagrangian = Lagrangian(self.scorer, copies, _ROUND.weights[0])
            moved, distance = exchanged(lagrangian, plan.children, plan.tries, self.generator)
            if not number and not self.space.variables:
                blocked = (distance > _BLOCKED).view(len(active), -1).double().mean(1)
                idle[active[blocked > _BLOCKED_SHARE]] = plan.rounds + plan.patience
                if (blocked > _BLOCKED_SHARE).all():
                    break
            children = assessed(self.scorer, moved, copies.samples, None)
            children = children._replace(multipliers=copies.multipliers)
            children = self._ascend(children, plan.round_steps, _ROUND, self._reach)
            heirs = parents.at(rows).beside(children, len(active)).best_of(len(active), _PARENTS)
            gained = (
                heirs.estimate[::_PARENTS] > parents.estimate[rows[::_PARENTS]] + notable[active]
            )
            idle[active] = (idle[active] + 1) * ~gained
            parents = parents.with_rows(rows, heirs)
            advance(self.count / plan.rounds)
        return parents

    def _ascend(
        self, population: Population, steps: int, phase: Phase, reach: Tensor
    ) -> Population:
        """Run Adam on the population's Lagrangian, with discrete moves and multiplier updates."""
        scorer, space, (points, samples, factor) = self.scorer, self.space, population[:3]
        adam, constrained = Adam(points), population.multipliers.shape[1] > 0
        continuous, discrete = bool(space.free.any()), bool(space.levels.any())
        for first in range(0, steps, _SPELL):
            done = first / max(steps - _SPELL, 1)
            weight, softness = (a * (b / a) ** done for a, b in phase[1:])
            current = population._replace(points=points, factor=factor)
            lagrangian = Lagrangian(scorer.softened(softness), current, weight)
            if discrete and first % (2 * _SPELL) == 0:
                points = swept(Lagrangian(scorer, current, weight), self.generator)
            for step in range(first, min(first + _SPELL, steps)) if continuous else ():
                _, gradient, (_, _, factor) = lagrangian.gradient(points, factor, RANKING_TOLERANCE)
                # Only the gradient's direction counts, since its size may change by many decades.
                gradient = gradient / gradient.abs().amax((1, 2), True).clamp_min(1e-300)
                cosine = (1 + math.cos(math.pi * step / steps)) / 2
                move, length = adam.step(gradient, np.interp(cosine, (0, 1), phase.rates[::-1]))
                points = space.project(points.addcmul(move, reach, value=length), points)
            if discrete and continuous and first + _SPELL >= steps:
                current = population._replace(points=points, factor=factor)
                points = swept(Lagrangian(scorer, current, weight), self.generator)
            if constrained or first + _SPELL >= steps:
                population = assessed(scorer, points, samples, self.incumbent, lagrangian, factor)
                factor = population.factor
        return population
