"""One run of Adam on many layouts, each of which keeps the best point that it visits."""

from collections.abc import Generator
from typing import NamedTuple

import torch
from torch import Tensor

from fastorch.solvers.adam import Adam
from fastorch.solvers.baselines.gradient.gradients import GradientOracle
from fastorch.solvers.baselines.gradient.parametrisations import Parametrisation

_MOMENTUM = 0.8
_RESTART_MOMENTUM = 0.5
"""The momentum after a restart. With more, an antenna could not turn back within its few steps."""


class Starts(NamedTuple):
    """Layouts `[S, B, A, 2]`, with their scores `[S, B]` and their covariance factors."""

    points: Tensor
    values: Tensor
    factor: Tensor

    def take(self, index: Tensor) -> "Starts":
        """Select starts by `index`, which is `[S', B]`, or `[S', 1]` for all samples alike."""
        samples = torch.arange(self.values.shape[1], device=index.device)
        return Starts._make(tensor[index, samples] for tensor in self)

    def best(self, count: int) -> "Starts":
        """The `count` best starts of each sample."""
        return self.take(self.values.topk(count, dim=0).indices)


Step = tuple[Tensor, Tensor]
"""The scores `[S, B]` and the layouts `[S, B, A, 2]` of the starts that are still ascending."""


def ascend(
    parametrisation: Parametrisation,
    oracle: GradientOracle,
    starts: Starts,
    rates: list[float],
    restarted: bool = False,
) -> Generator[Step, None, Starts]:
    """Take one step at each of the learning `rates`, yield each, and return the best points.

    Adam moves every coordinate about equally far, which would disturb a layout that has nearly
    converged. So in `restarted` layouts, only the steepest coordinate moves at the full rate.
    """
    momentum = _RESTART_MOMENTUM if restarted else _MOMENTUM
    (raw, place), factor, best = parametrisation(starts.points), starts.factor, starts
    for step, rate in enumerate(rates):
        points, pull_back = place(raw)
        values, factor, gradients = oracle.differentiate(points, factor)
        current = Starts(points, values, factor)
        best = _better(current, best) if step else current
        yield values, points
        if step + 1 == len(rates):
            break

        gradient = pull_back(gradients[0]).flatten(2)
        width = gradient.shape[-1]
        if len(gradients) > 1:
            gradient = torch.cat([gradient, gradients[1].flatten(2)], -1)
        if not step:
            adam = Adam(gradient, momentum)
        move, length = adam.step(gradient, rate, per_row=restarted)
        if len(gradients) > 1:
            factor = factor.add(move[..., width:].view_as(factor), alpha=length)
            move = move[..., :width]
        raw = raw.add(move.view_as(raw), alpha=length)
    return best


def _better(new: Starts, old: Starts) -> Starts:
    wins = new.values > old.values
    return Starts._make(
        torch.where(wins.view(*wins.shape, *[1] * (a.ndim - 2)), a, b)
        for a, b in zip(new, old, strict=True)
    )
