"""Unconstrained parameters for layouts `[S, B, A, 2]`, so that an ascent is always feasible."""

from collections.abc import Callable

import torch
from torch import Tensor

from fastorch.geometry.folding import constrained, unconstrained
from fastorch.geometry.search_layout import SearchLayout

Mapped = tuple[Tensor, Callable[[Tensor], Tensor]]
"""Feasible points, and the map from a gradient in the points to one in their parameters."""
Place = Callable[[Tensor], Mapped]
Parametrisation = Callable[[Tensor], tuple[Tensor, Place]]
"""Gives the parameters of feasible points, and the map back, which keeps the antennas' order."""


def parametrisation_of(layout: SearchLayout) -> Parametrisation:
    """`Lines` where only lines without ports move, and otherwise `Folded`."""
    lines = all(region.axis is not None and not region.ports for region, _ in layout.fluid())
    return Lines(layout) if lines else Folded(layout)


def _sorted(layout: SearchLayout, points: Tensor) -> tuple[Tensor, Tensor]:
    """The points with each array's antennas sorted, and the indices that undo the sorting."""
    order = layout.order(points)[..., None].expand_as(points)
    return points.gather(-2, order), order.argsort(-2)


class Folded:
    """The parametrisation of any layout, differentiated by autograd through `constrained`."""

    def __init__(self, layout: SearchLayout) -> None:
        self._layout = layout

    def __call__(self, start: Tensor) -> tuple[Tensor, Place]:
        first, labels = _sorted(self._layout, start)

        def place(raw: Tensor) -> Mapped:
            with torch.enable_grad():
                raw = raw.detach().requires_grad_()
                points = constrained(self._layout, raw, first).gather(-2, labels)
            return points.detach(), lambda gradient: torch.autograd.grad(points, raw, gradient)[0]

        return unconstrained(self._layout, first), place


class Lines:
    """The map of `Folded` for lines without ports, applied to all arrays at once.

    It only reflects and sorts, so gradients only change sign and order, and need no autograd.
    """

    def __init__(self, layout: SearchLayout) -> None:
        self._layout, self._slack = layout, torch.zeros_like(layout.spread)
        self._low, self._high = layout.spread.clone(), layout.spread.clone()
        for region, part in layout.fluid():
            origin, steps = self._slack.new_tensor(region.origin), torch.arange(region.antennas)
            self._low[part], self._high[part] = origin, origin + origin.new_tensor(region.extent)
            self._low[part, region.axis] += region.stride * steps.to(origin)
            self._slack[part, region.axis] = max(region.slack, 0)
        self._period = 2 * self._slack.clamp_min(1e-300)
        self._forward = (self._slack > 0).to(self._slack)
        # One sort serves all the arrays, if their keys lie in separate ranges.
        arrays = [layout.array_of(antenna) for antenna in range(layout.count)]
        self._key_offset = self._slack.new_tensor(arrays) * (self._slack.max() + 1)

    def __call__(self, start: Tensor) -> tuple[Tensor, Place]:
        (first, labels), back = _sorted(self._layout, start), -self._forward

        def place(raw: Tensor) -> Mapped:
            beyond = raw.remainder(self._period).sub_(self._slack)
            offsets = self._slack - beyond.abs()
            order = offsets.sum(-1).add_(self._key_offset).argsort(dim=-1, stable=True)
            source = order[..., None].expand_as(raw).gather(-2, labels)
            points = offsets.gather(-2, source).add_(low).clamp_max_(self._high)
            signs = torch.where(beyond > 0, back, self._forward)
            return points, lambda gradient: gradient.scatter(-2, source, gradient).mul_(signs)

        low = self._low.expand_as(start).gather(-2, labels)
        return first - self._low, place
