"""A few layouts of each sample evolve side by side.

In a round, each but the leader moves one antenna to the best of some random places, or begins its
variables afresh. Then all its coordinates climb, and it keeps the change if it has gained. The
worst give way to the best. In the end the leaders climb on, while the constraints stiffen.
"""

from dataclasses import replace

import torch
from torch import Tensor

from fastorch import limits
from fastorch.channels.draws import derive_seed
from fastorch.kernels.progress import advance
from fastorch.model.memory import scene_bytes
from fastorch.model.scoring.scorer import Scorer
from fastorch.model.work import Work
from fastorch.solvers.auto.effort import EFFORTS, Effort
from fastorch.solvers.auto.engines.base import Engine, Request
from fastorch.solvers.auto.engines.general.merit import STIFFNESS, Best, Crowd, Merit, crowd_at
from fastorch.solvers.auto.engines.starts import half_wave_starts
from fastorch.solvers.auto.refine import ascend_locally, ascent_settings
from fastorch.solvers.placement import Placement
from fastorch.tensors import generator_for, uniform

_CROWD, _TRIES = 8, 16
"""Layouts of a sample, and the random changes from which each picks one in a round."""
_ROUNDS = 4
"""For each of the effort's rounds, and every two antennas that move; half as many again under
constraints."""
_AFRESH = 0.2
"""The share of changes that draw all the variables anew."""
_STEPS = 10
"""Of a round's climb, and one more for every four coordinates."""
_ROUGH = 1e-5
_ASTRAY = 0.1
"""A sample's constraints stiffen when a climb leaves its leader so far outside, or loses many."""
_LOST = 0.9
"""So far outside, a layout has no slope that leads back: one that sends nothing, say. It is given
up if another has met the constraints."""
_STIFFEST = 50.0
_PASSES = 14
"""The most times that the last climbs renew their prices."""
_SECONDS = 5e-3
"""The time for each pair of coordinates, in each of the effort's rounds."""

_Finalists = tuple[Scorer, Crowd, Best, Tensor]


class GeneralSearch(Engine):
    """Any problem with variables or constraints."""

    def covers(self, scorer: Scorer) -> bool:
        return scorer.problem.joint

    def starts(self, problem: Work, request: Request, given: list[Tensor]) -> list[Tensor]:
        """The layouts of `fixed` come with their best variables."""
        layouts = map(Placement, [*half_wave_starts(problem), *given])
        return [completed(problem, each, request.effort, request.seed).points for each in layouts]

    def effort(self, problem: Work, name: str) -> Effort:
        return EFFORTS[name]

    def seconds(self, problem: Work, name: str) -> float:
        return _SECONDS * problem.members.count * problem.space().count * (1 + EFFORTS[name].rounds)

    def search(self, scorer: Scorer, starts: Tensor, effort: Effort, seed: int) -> list[_Finalists]:
        """The finalists of each chunk of samples, with their Lagrange multipliers."""
        problem, starts = scorer.problem, scorer.space.with_neutral(starts)
        free = int(scorer.space.free.sum())
        each = 2 * _CROWD * max(_TRIES * scene_bytes(problem) // 4, 2 * free**2)
        limits.check_bytes("the search", each, "use fewer variables, antennas or members")
        return [
            _search(Scorer(part, scorer.may_compile, scorer.space.held), starts[rows], effort, seed)
            for rows, part in problem.chunks(limits.chunk_size(each))
        ]

    def refine(
        self,
        scorer: Scorer,
        found: list[_Finalists],
        starts: list[Tensor],
        given: list[Tensor],
        effort: Effort,
    ) -> Placement:
        parts = [polish(*finalists, tolerance=effort.tolerance) for finalists in found]
        points, converged, steps = map(torch.cat, zip(*parts, strict=True))
        return Placement(points, converged=converged, iterations=steps)


def best_variables(problem: Work, points: Tensor, effort: str, seed: int) -> Placement:
    """The best variables for the antennas of `points` `[B, A or A + K, 2]`, which stay put."""
    engine, scorer = GeneralSearch(), Scorer(problem, held=True)
    if not len(problem):
        return Placement(scorer.space.with_neutral(points))
    found = engine.search(scorer, points[:, None], EFFORTS[effort], seed)
    return engine.refine(scorer, found, [], [], EFFORTS[effort])


def _search(joint: Scorer, firsts: Tensor, effort: Effort, seed: int) -> _Finalists:
    space, count, generator = joint.space, len(firsts), generator_for(derive_seed(seed, 0))
    size = _CROWD * (2 if effort.runs > 1 else 1)
    if space.held:
        size //= 2
        drawn = space.redrawn(firsts[:, :1], (2 * size,), generator)
    else:
        drawn = space.draw((2 * size,), generator).expand(count, -1, -1, -1)
    points, best = torch.cat([firsts, drawn], 1), Best(firsts[:, 0])
    everyone = torch.arange(count, device=points.device)[:, None]
    samples = everyone.expand(-1, points.shape[1]).flatten()
    crowd = crowd_at(joint, points.flatten(0, 1), samples, _ROUGH)
    crowd = _climbed(Merit(joint, crowd, samples, STIFFNESS, 0.0, best), crowd)[0]
    stiffness = torch.full_like(best.merit, STIFFNESS)
    samples, movers = everyone.expand(-1, size).flatten(), len(_movers(joint))
    constrained = bool(crowd.prices.shape[1])
    rounds = (1 + effort.rounds * _ROUNDS) * max(movers, 2) * (2 + constrained) // 4
    for _ in range(rounds):
        parents = _ranked(crowd, count, size, size // 4)
        stiff = stiffness[samples, None]
        children = _disturbed(Merit(joint, parents, samples, stiff, 0.0), parents, size, generator)
        children, outside = _climbed(Merit(joint, children, samples, stiff, 0.0, best), children)
        lost = children.worth.isneginf().view(count, size)
        astray = (outside[::size] > _ASTRAY) | (lost.sum(1) > size // 4)
        stiffness = (stiffness * 2.0**astray).clamp_max(_STIFFEST)
        keeps = (children.worth > parents.worth).view(count, size)
        # The leader's prices have moved on, and its old worth with them; its copy's too.
        for leader in (0, -(size // 4))[: 1 + constrained]:
            keeps[:, leader] |= ~lost[:, leader]
        both = Crowd._make(map(torch.cat, zip(parents, children, strict=True)))
        crowd = both.at(
            torch.arange(count * size, device=keeps.device) + count * size * keeps.flatten()
        )
        advance(count / rounds)
    return joint, _ranked(crowd, count, effort.finalists, 0), best, stiffness


def _movers(joint: Scorer) -> Tensor:
    return joint.space.extent[: joint.space.layout.count].any(-1).nonzero()[:, 0]


def _ranked(crowd: Crowd, count: int, size: int, replaced: int) -> Crowd:
    """The best `size` of each sample's, of which the last few give way to the first."""
    order = crowd.worth.view(count, -1).argsort(dim=1, descending=True, stable=True)
    first = order.shape[1] * torch.arange(count, device=order.device)[:, None]
    return crowd.at(
        (first + torch.cat([order[:, : size - replaced], order[:, :replaced]], 1)).flatten()
    )


def _climbed(merit: Merit, crowd: Crowd) -> tuple[Crowd, Tensor]:
    """The crowd after a round's climb, and how far outside the constraints each layout is left."""
    settings = ascent_settings(merit.space, True)
    settings = settings._replace(tolerance=_ROUGH, max_steps=_STEPS + len(settings.free) // 4)
    rows = torch.arange(len(crowd.points), device=crowd.points.device)
    points, _, _, factor = ascend_locally(merit, crowd.points, rows, crowd.factor, settings)
    crowd, found = merit.settled(points, factor, _ROUGH)
    outside = merit.outside(found.slack)
    lost = (outside >= _LOST) & merit.has_met
    return crowd._replace(worth=crowd.worth.masked_fill(lost, -torch.inf)), outside


def _disturbed(merit: Merit, crowd: Crowd, size: int, generator: torch.Generator) -> Crowd:
    """All samples draw alike, so that no answer depends on its batch."""
    joint, samples = merit.joint, merit.samples
    space, movers = joint.space, _movers(joint)
    points, shape = crowd.points.unflatten(0, (-1, size))[:, :, None], (size, _TRIES)
    chances = uniform((2, size, 1, 1, 1), generator).to(points)
    afresh = (chances[0] < _AFRESH * bool(space.variables)) | (not len(movers))
    antenna = movers[(chances[1] * len(movers)).long()] if len(movers) else chances[1].long()
    antenna = antenna.where(~afresh, -2)
    places = space.origin + uniform((*shape, 1, 2), generator).to(points) * space.extent
    moved = antenna == torch.arange(space.count, device=points.device)[:, None]
    own = space.owners == antenna
    trials = torch.where(afresh | own, space.redrawn(points, shape, generator), points)
    trials = space.project(torch.where(moved, places, trials), points)
    rows = torch.arange(len(samples), device=samples.device).repeat_interleave(_TRIES)
    factor, weights = crowd.factor[rows], (own & space.weights).expand_as(trials).flatten(0, 2)
    trials = trials.flatten(0, 2)
    if weights.any():  # held weights fit the old place, so the new place's follow their slope
        slope = merit.gradient(trials.masked_fill(weights, 0), rows, factor, None)[1] * weights
        lengths = [own.flatten(1).norm(dim=1)[:, None, None] for own in (trials * weights, slope)]
        trials = torch.where(weights & (lengths[1] > 0), slope * (lengths[0] / lengths[1]), trials)
    values = merit.held(trials, rows, factor).nan_to_num(-torch.inf).view(-1, _TRIES)
    chosen = trials.unflatten(0, (-1, _TRIES))[rows[::_TRIES], values.argmax(1)]
    chosen[::size] = crowd.points[::size]
    # Afresh, since a user who was left out of the parent's transmission would stay out.
    return crowd._replace(points=chosen, factor=crowd_at(joint, chosen, samples, _ROUGH).factor)


def polish(
    joint: Scorer, crowd: Crowd, best: Best, stiffness: Tensor, tolerance: float
) -> tuple[Tensor, Tensor, Tensor]:
    """Each sample's best points, whether they have converged, and the steps that this took."""
    count, space = len(best.points), joint.space
    everyone = torch.arange(count, device=best.points.device)
    own = crowd_at(joint, best.points.clone(), everyone, _ROUGH)
    samples = torch.cat([everyone.repeat_interleave(len(crowd.points) // count), everyone])
    leader = crowd.prices[:: len(crowd.points) // count]
    crowd = Crowd._make(map(torch.cat, zip(crowd, own._replace(prices=leader), strict=True)))
    converged, steps = torch.zeros_like(everyone, dtype=torch.bool), torch.zeros_like(everyone)
    settings = ascent_settings(space, True)
    constrained = bool(crowd.prices.shape[1])
    settings = settings._replace(max_steps=60 + len(settings.free)) if constrained else settings
    for turn in range(_PASSES if constrained else 1):
        merit = Merit(
            joint,
            crowd,
            samples,
            stiffness[samples, None] * 2.0 ** (turn + 1),
            1e-3 * 0.3**turn,
            best,
        )
        rows = torch.arange(len(samples), device=samples.device)
        # What is left by now is a last small violation, which is worth next to nothing.
        finer = settings._replace(tolerance=max(tolerance / 10 ** max(turn - 2, 1), 1e-16))
        points, done, taken, factor = ascend_locally(merit, crowd.points, rows, crowd.factor, finer)
        crowd, found = merit.settled(space.project(points, crowd.points), factor, tolerance)
        best.note(crowd.points, samples, found)
        steps += torch.zeros_like(steps).scatter_reduce(0, samples, taken, "amax")
        # A layout is done when it would not beat the best, even with its slack spent and its
        # violations mended at half their price.
        promise = found.score + (crowd.prices * found.slack.maximum(found.slack / 2)).sum(1)
        behind = promise - best.merit[samples] <= 100 * tolerance * promise.abs()
        going = ~(behind & (done | (turn > 2)))
        converged = torch.ones_like(converged).index_fill(0, samples[going], False)
        crowd, samples = crowd.at(going), samples[going]
        if not len(samples):
            break
    return space.project(best.points, best.points), converged, steps


def completed(
    problem: Work, answer: Placement, effort: str = "balanced", seed: int = 0
) -> Placement:
    """An answer that gives only antennas, with the best variables for them."""
    if not problem.variables or answer.points.shape[1] > problem.layout.count:
        return answer
    found = best_variables(problem, answer.points, effort, seed)
    flags = [own for own in (answer.converged, found.converged) if own is not None]
    converged = torch.stack(flags).all(0) if flags else None
    return replace(answer, points=found.points, converged=converged, optimal=None)
