"""One run of Adam on many layouts, each of which keeps the best that it passes."""

from collections.abc import Generator
from typing import NamedTuple

import torch
from torch import Tensor

from fastorch.solvers.adam import Adam
from fastorch.solvers.baselines.gradient.gradients import Sender
from fastorch.solvers.baselines.gradient.parametrisations import Chart

_MOMENTUM = 0.8
_MENDING_MOMENTUM = 0.5
"""With more, a restarted antenna could not turn back within its few steps."""


class Starts(NamedTuple):
    """Layouts `[S, B, A, 2]`, with their scores `[S, B]` and their sender's factors."""

    points: Tensor
    values: Tensor
    factor: Tensor

    def take(self, index: Tensor) -> "Starts":
        """`index` `[S', B]` names starts for each sample, or `[S', 1]` for all alike."""
        samples = torch.arange(self.values.shape[1], device=index.device)
        return Starts._make(own[index, samples] for own in self)

    def best(self, count: int) -> "Starts":
        return self.take(self.values.topk(count, dim=0).indices)


Step = tuple[Tensor, Tensor]
"""The scores and the layouts of the live starts."""


def ascend(
    chart: Chart, sender: Sender, starts: Starts, rates: list[float], mending: bool = False
) -> Generator[Step, None, Starts]:
    """Yields once for each of the steps' `rates`.

    Adam moves every coordinate about as far, which would shake a layout that is nearly settled.
    So when `mending` such layouts, only the steepest coordinate moves at the full rate.
    """
    momentum = _MENDING_MOMENTUM if mending else _MOMENTUM
    (raw, place), factor, best = chart(starts.points), starts.factor, starts
    for step, rate in enumerate(rates):
        points, pulled_back = place(raw)
        values, factor, slopes = sender.differentiate(points, factor)
        here = Starts(points, values, factor)
        best = _better(here, best) if step else here
        yield values, points
        if step + 1 == len(rates):
            break

        slope = pulled_back(slopes[0]).flatten(2)
        width = slope.shape[-1]
        if len(slopes) > 1:
            slope = torch.cat([slope, slopes[1].flatten(2)], -1)
        if not step:
            adam = Adam(slope, momentum)
        move, length = adam.step(slope, rate, per_row=mending)
        if len(slopes) > 1:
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
