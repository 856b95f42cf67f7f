"""One run of Adam on many layouts, each of which keeps the best that it passes."""

from collections.abc import Generator
from typing import NamedTuple

import torch
from torch import Tensor

from fastorch.geometry.folding import constrained, unconstrained
from fastorch.geometry.layout import Layout
from fastorch.solvers.gradient.senders import Sender

_MOMENTUM, _MEMORY = 0.8, 0.95
"""Adam's betas: short memories, since a peak is only a few steps wide."""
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
    layout: Layout, sender: Sender, starts: Starts, rates: list[float], mending: bool = False
) -> Generator[Step, None, Starts]:
    """Yields once for each of the steps' `rates`.

    Adam moves every coordinate about as far, which would shake a layout that is nearly settled.
    So when `mending` such layouts, only the steepest coordinate moves at the full rate.
    """
    momentum = _MENDING_MOMENTUM if mending else _MOMENTUM
    order = layout.order(starts.points)[..., None].expand_as(starts.points)
    first, labels = starts.points.gather(-2, order), order.argsort(-2)
    raw, factor, best = unconstrained(layout, first), starts.factor, starts
    mean: Tensor | float = 0.0
    square: Tensor | float = 0.0
    for step, rate in enumerate(rates):
        with torch.enable_grad():
            raw = raw.detach().requires_grad_()
            # Back in the order given, which is that of the factors' rows.
            points = constrained(layout, raw, first).gather(-2, labels)
        values, factor, slopes = sender.differentiate(points, factor)
        if points.requires_grad:  # unless every array is fixed
            slopes[0] = torch.autograd.grad(points, raw, slopes[0])[0]
        here = Starts(points.detach(), values, factor)
        best = _better(here, best) if step else here
        yield values, here.points

        slope = torch.cat([own.flatten(2) for own in slopes], -1)
        mean = momentum * mean + (1 - momentum) * slope
        square = _MEMORY * square + (1 - _MEMORY) * slope.square()
        size = square / (1 - _MEMORY ** (step + 1))
        size = (size.amax(-1, True) if mending else size).sqrt()
        move = (mean / (1 - momentum ** (step + 1)) / size).nan_to_num(0, 0, 0)  # no slope, no move
        move *= rate
        width = 2 * layout.count
        raw = raw + move[..., :width].view_as(raw)
        if len(slopes) > 1:
            factor = factor + move[..., width:].view_as(factor)
    return best


def _better(new: Starts, old: Starts) -> Starts:
    wins = new.values > old.values
    return Starts._make(
        torch.where(wins.view(*wins.shape, *[1] * (a.ndim - 2)), a, b)
        for a, b in zip(new, old, strict=True)
    )
