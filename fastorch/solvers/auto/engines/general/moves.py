"""The changes that take a candidate out of its local maximum, or to better discrete values.

Every sample gets the same random numbers, so that no answer depends on the rest of its batch.
"""

import torch
from torch import Tensor

from fastorch.geometry.discrete import Subset
from fastorch.geometry.space import Space
from fastorch.model.scoring.scorer import Scorer
from fastorch.solvers.auto.engines.general.lagrangian import Lagrangian
from fastorch.tensors import uniform

_MOST_VALUES = 8
"""The most values that one move of a discrete coordinate tries."""
_NEARBY = 0.3
"""The share of tried places that lie near the antenna's own, at distances of every scale."""
_REDRAWN = 0.25
"""The share of the variables' coordinates that a partial restart draws anew."""


def moving_antennas(space: Space) -> Tensor:
    """The indices of the antennas that can move."""
    return space.extent[: space.layout.count].any(-1).nonzero()[:, 0]


def _tried(lagrangian: Lagrangian, trials: Tensor) -> tuple[Lagrangian, Tensor]:
    """The Lagrangian with a row for each of the `trials` `[R, T, A + K, 2]`, and those rows."""
    rows = torch.arange(len(trials), device=trials.device).repeat_interleave(trials.shape[1])
    return Lagrangian(lagrangian.scorer, lagrangian.population.at(rows), lagrangian.weight), rows


def best_trials(lagrangian: Lagrangian, trials: Tensor) -> Tensor:
    """The best of each candidate's `trials` `[R, T, A + K, 2]`, with its powers held."""
    population, count = lagrangian.population, trials.shape[1]
    rows = torch.arange(len(trials), device=trials.device)
    each = rows.repeat_interleave(count)
    measured = lagrangian.scorer.measured(
        trials.flatten(0, 1), population.samples[each], population.factor[each], None
    )
    values = lagrangian.value(measured, each).nan_to_num(-torch.inf)
    return trials[rows, values.view(-1, count).argmax(1)]


def exchanged(
    lagrangian: Lagrangian, size: int, tries: int, restarts: float, generator: torch.Generator
) -> Tensor:
    """Each candidate's point after one large change, for `size` candidates of each sample.

    One antenna goes to the best of `tries` random places, with new values for its own variables.
    A share `restarts` of the candidates instead draws some or all of the variables anew.
    """
    space = lagrangian.scorer.space
    movers, shape = moving_antennas(space), (size, tries)
    points = lagrangian.population.points.unflatten(0, (-1, size))[:, :, None]
    chances = uniform((3, size, 1, 1, 1), generator).to(points)
    restarted = (chances[0] < restarts * bool(space.variables)) | (not len(movers))
    antenna = movers[(chances[1] * len(movers)).long()] if len(movers) else chances[1].long()
    antenna = antenna.where(~restarted, -2)
    moved = antenna == torch.arange(space.count, device=points.device)[:, None]
    some = uniform((size, 1, space.count, 1), generator).to(points) < _REDRAWN
    redrawn = (restarted & (some | (chances[2] < 0.5))) | (space.owners == antenna)
    trials = torch.where(redrawn, space.redrawn(points, shape, generator), points)
    trials = space.project(trials.where(~moved, _places(space, points, shape, generator)), points)
    weights = ((space.owners == antenna) & space.weights).expand_as(trials).flatten(0, 1)
    trials = trials.flatten(0, 1)
    return best_trials(
        lagrangian, _fitted(lagrangian, trials, weights) if weights.any() else trials
    )


def _places(
    space: Space, points: Tensor, shape: tuple[int, int], generator: torch.Generator
) -> Tensor:
    """Random places for every antenna of `points`. On a long aperture some lie near its own."""
    chance = uniform((*shape, 1, 2), generator).to(points)
    anywhere = space.origin + chance * space.extent
    if (longest := space.extent[: space.layout.count].max()) <= 30:
        return anywhere
    kind = uniform((*shape, 1, 1), generator).to(points) / 0.75
    return anywhere.where(kind >= 1, points + (chance - 0.5) * longest**kind * (space.extent > 0))


def _fitted(lagrangian: Lagrangian, trials: Tensor, weights: Tensor) -> Tensor:
    """The trials with the moved antenna's beam `weights` along their gradient at zero.

    Random weights would make even the best place look poor.
    """
    each, flat, weights = _tried(lagrangian, trials)[0], trials.flatten(0, 1), weights.flatten(0, 1)
    gradient = (
        each.gradient(flat.masked_fill(weights, 0), each.population.factor, None)[1] * weights
    )
    wanted, length = (t.flatten(1).norm(dim=1)[:, None, None] for t in (flat * weights, gradient))
    return flat.where(~weights | (length == 0), gradient * (wanted / length)).view_as(trials)


def swept(lagrangian: Lagrangian, generator: torch.Generator) -> Tensor:
    """The population's points after each discrete coordinate in turn has taken its best value.

    An entry of a `Subset` that takes another entry's index hands that entry its old one.
    """
    space, points = lagrangian.scorer.space, lagrangian.population.points
    for part in space.parts:
        columns = range(part.span.start, part.span.stop)
        if not (levels := int(space.levels.flatten()[part.span.start])):
            continue
        for column in columns:
            shifts = torch.arange(levels)
            if levels > _MOST_VALUES:  # the present value, its two neighbours and random others
                far = (uniform((_MOST_VALUES - 3,), generator) * levels).long()
                shifts = torch.cat([torch.tensor([0, 1, levels - 1]), far])
            trials = points.flatten(1)[:, None].repeat(1, len(shifts), 1)
            before = trials[:, :, column, None].clone()
            after = (before + shifts.to(points)[:, None]).remainder(levels)
            if isinstance(part.variable, Subset):
                first = column - (column - part.span.start) % part.variable.size
                entries = trials[:, :, first : first + part.variable.size]
                entries.copy_(entries.where(entries != after, before))
            trials[:, :, column] = after[..., 0]
            points = best_trials(lagrangian, trials.unflatten(-1, (-1, 2)))
    return points


def in_better_order(scorer: Scorer, drawn: Tensor) -> Tensor:
    """Random points `[B, P, A + K, 2]`, with their antennas sorted where that breaks the
    constraints less. An ascent cannot mend a wrong order, since antennas block each other."""
    if not scorer.problem.subject_to:
        return drawn
    count, order = scorer.layout.count, scorer.layout.order(drawn[0, :, : scorer.layout.count])
    ascending = drawn.clone()
    ascending[:, :, :count] = drawn[0, :, :count].take_along_dim(order[..., None], 1)
    samples = torch.arange(len(drawn), device=drawn.device).repeat_interleave(drawn.shape[1])
    shuffled, ordered = (
        scorer.shortfall(scorer.measured(p.flatten(0, 1), samples, None, 1e-2).slack, samples).sum(
            1
        )
        for p in (drawn, ascending)
    )
    return ascending.where((ordered < shuffled).view(len(drawn), -1, 1, 1), drawn)
